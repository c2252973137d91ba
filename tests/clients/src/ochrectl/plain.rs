// SPDX-License-Identifier: GPL-2.0

//! `ochrectl run` on the C driver without Ochre, with the DRM core's plain leases.

use std::fs;

use guest::uapi::PARAM_MAX_LEASE_DEPTH;
use guest::{Card, Node, Outcome, test};
use harness::{Driver, Test, machine, wait_until};
use rustix::process::Signal;

use super::c_driver::take_back;
use super::{Painter, expect_off, expect_painted, fails, ochrectl, succeeds};
use crate::kmscube;
use crate::program::{Program, show_wallpaper};

pub fn tests() -> Vec<Test> {
    let case = |name, check: fn() -> Outcome| {
        let test = test(format!("ochrectl/plain/{name}"), move || {
            on_the_c_driver(check)
        });
        test.once().on(|m| m.device.is_virtio() && m.heads == 2)
    };
    vec![
        case("two_programs_share_a_card", two_programs_share_a_card),
        case("two_kmscubes", two_kmscubes).slow().limit(400),
    ]
}

/// While this lives, the module is not loaded, and cannot be.
pub struct WithoutOchre;

const BLOCK: &str = "/etc/modprobe.d/without-ochre.conf";

impl WithoutOchre {
    pub fn new() -> Outcome<Self> {
        fs::write(BLOCK, "install ochre /bin/false\n")?;
        let this = Self;
        wait_until("Ochre to unload", || {
            let _ = guest::process::run("rmmod", &["ochre"]);
            Ok(!fs::exists("/sys/module/ochre")?)
        })?;
        Ok(this)
    }
}

impl Drop for WithoutOchre {
    fn drop(&mut self) {
        let _ = fs::remove_file(BLOCK);
    }
}

pub fn on_the_c_driver(check: impl FnOnce() -> Outcome) -> Outcome {
    // An Ochre that is built without lease terms has plain leases too.
    let depth = || Node::first().open_render().param(PARAM_MAX_LEASE_DEPTH);
    if machine().driver == Driver::Ochre && depth() == Ok(1) {
        return check();
    }
    let without_ochre = || {
        let _without = WithoutOchre::new()?;
        check()
    };
    if machine().driver == Driver::Upstream {
        return without_ochre();
    }
    succeeds(&mut ochrectl("hand-back"));
    without_ochre()?;
    take_back()
}

fn two_programs_share_a_card() -> Outcome {
    let mut left = Painter::showing(0, "left", 1)?;
    let mut right = Painter::showing(1, "right", 2)?;
    assert_eq!(right.open(), "", "a second file has no outputs");
    for (arguments, status, cause) in [
        (
            "run -o Virtual-2 -- true",
            125,
            "Virtual-2 is held by right",
        ),
        ("run -o DP-1 -- true", 125, "has Virtual-1, Virtual-2"),
        ("move -o Virtual-2 --to left", 1, "need Ochre"),
    ] {
        fails(&mut ochrectl(arguments), status, cause);
    }
    right.finish()?;
    expect_off(1)?;
    Painter::showing(1, "next", 3)?.finish()?;

    left.ask("close");
    assert_eq!(left.open(), "Virtual-1");
    left.paint(4);
    expect_painted(0, 4)?;
    left.finish()?;
    show_wallpaper(&Card::open(), 5)
}

fn two_kmscubes() -> Outcome {
    let start = |arguments| Program::start(&mut ochrectl(arguments));
    let mut legacy = start("run --output Virtual-1 -- kmscube -v 640x480")?;
    let mut atomic = start("run --output Virtual-2 -- kmscube -A -v 800x600")?;
    kmscube::expect_spinning(0, (640, 480))?;
    kmscube::expect_spinning(1, (800, 600))?;
    legacy.end(Signal::TERM)?;
    expect_off(0)?;
    kmscube::expect_spinning(1, (800, 600))?;
    atomic.end(Signal::TERM).map(drop)
}
