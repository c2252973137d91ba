// SPDX-License-Identifier: GPL-2.0

//! Counts of the work that the host has been given, for debugfs.

crate::driver::stats::counters!(Stats {
    commands,
    notifications,
    /// Answers that were first seen after their time-out.
    late_answers,
    transferred_bytes,
    flushed_pixels,
    /// What the host has allocated for the heads at this moment.
    host_bytes,
    read_back_bytes,
    /// The 3D contexts and resources that the host has at this moment.
    contexts,
    resources,
});
