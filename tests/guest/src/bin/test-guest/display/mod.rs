// SPDX-License-Identifier: GPL-2.0

//! Mode setting, and what reaches the screen.

mod console;
mod cursor;
mod fences;
mod gamma;
mod hotplug;
mod modes;
mod pixels;
mod programs;
mod refusals;
mod topology;
mod vblank;

pub fn tests() -> impl Iterator<Item = harness::Test> {
    [
        topology::tests(),
        pixels::tests(),
        modes::tests(),
        cursor::tests(),
        gamma::tests(),
        console::tests(),
        vblank::tests(),
        fences::tests(),
        refusals::tests(),
        hotplug::tests(),
        programs::tests(),
    ]
    .into_iter()
    .flatten()
}
