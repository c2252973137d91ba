// SPDX-License-Identifier: GPL-2.0

//! Heads as V4L2 cameras.

mod files;
mod frames;

use guest::Outcome;

pub fn tests() -> impl Iterator<Item = harness::Test> {
    [files::tests(), frames::tests()].into_iter().flatten()
}

fn switch_on() -> Outcome {
    Ok(harness::driver::reload("capture=1")?)
}
