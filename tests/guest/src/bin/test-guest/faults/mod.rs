// SPDX-License-Identifier: GPL-2.0

//! Devices that go away, memory that runs out, and callers that talk nonsense.

pub mod allocation;
mod module;
mod races;
mod stress;
mod suspend;
mod unplug;

pub fn tests() -> impl Iterator<Item = harness::Test> {
    [
        module::tests(),
        unplug::tests(),
        allocation::tests(),
        races::tests(),
        stress::tests(),
        suspend::tests(),
    ]
    .into_iter()
    .flatten()
}
