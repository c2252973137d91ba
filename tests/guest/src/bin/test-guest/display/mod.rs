// SPDX-License-Identifier: GPL-2.0

//! Mode setting, and what reaches the screen.

mod boot;
mod console;
mod cursor;
mod device_tree;
mod edid;
mod fences;
mod gamma;
mod hotplug;
mod margins;
mod modes;
mod mounts;
mod overlays;
mod pixels;
mod planes;
mod programs;
mod refusals;
mod topology;
mod vblank;

pub fn tests() -> impl Iterator<Item = harness::Test> {
    [
        topology::tests(),
        pixels::tests(),
        planes::tests(),
        overlays::tests(),
        modes::tests(),
        margins::tests(),
        mounts::tests(),
        edid::tests(),
        boot::tests(),
        device_tree::tests(),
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
