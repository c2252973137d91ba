// SPDX-License-Identifier: GPL-2.0

//! Counts of the work that a device has done, for debugfs.

use kernel::{
    seq_file::SeqFile,
    sync::atomic::{Atomic, Relaxed},
};

pub(crate) struct Counter(Atomic<u64>);

impl Default for Counter {
    fn default() -> Self {
        Self(Atomic::new(0))
    }
}

impl Counter {
    pub(crate) fn add(&self, amount: usize) {
        self.0.add(amount as u64, Relaxed);
    }

    pub(crate) fn subtract(&self, amount: usize) {
        self.0.fetch_sub(amount as u64, Relaxed);
    }

    pub(crate) fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

/// A set of counters that debugfs can show.
pub(crate) trait Counters: Send + Sync {
    /// Prints a line for each: its name and its value.
    fn print(&self, out: &SeqFile);
}

/// Defines a struct of public [`Counter`]s that implements [`Counters`].
macro_rules! counters {
    ($set:ident { $($(#[$doc:meta])* $name:ident,)* }) => {
        #[derive(Default)]
        pub(crate) struct $set {
            $($(#[$doc])* pub(crate) $name: $crate::driver::stats::Counter,)*
        }

        impl $crate::driver::stats::Counters for $set {
            fn print(&self, out: &kernel::seq_file::SeqFile) {
                $(kernel::seq_print!(out, "{} {}\n", stringify!($name), self.$name.get());)*
            }
        }
    };
}
pub(crate) use counters;

counters!(Stats {
    frames,
    damaged_pixels,
    captured_frames,
    /// Frames for which the reader had queued no buffer.
    dropped_frames,
    /// The files that are open on V4L2 nodes at this moment.
    capture_files,
});
