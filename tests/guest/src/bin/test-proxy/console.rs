// SPDX-License-Identifier: GPL-2.0

//! The native driver's text console stays on the first seat.

use std::os::fd::AsRawFd;

use guest::process::Child;

use crate::fixture::*;
use crate::{Desktop, two_desktops};

pub fn tests() -> Vec<Test> {
    vec![
        case!(follows_a_logout_or_a_crash),
        case!(follows_a_vt_switch),
        case!(follows_sysrq),
        case!(gets_a_head_back),
    ]
}

fn follows_a_logout_or_a_crash() -> Outcome {
    let (shared, _, first, mut second) = two_desktops()?;
    let console = Console::clear_to(4);
    first.lit.expect_unchanged()?;
    drop(first);
    console.expect()?;
    second.lit.expect_unchanged()?;

    let first = Desktop::start(shared.first, 0, 830)?;
    first.lit.expect()?;
    Child::fork(move || {
        let Desktop { card, lit } = &{ first };
        loop {
            card.flip(&lit.head, lit.framebuffer.id)?;
        }
    })?
    .kill()?;
    console.expect()?;
    second.lit.expect_unchanged()?;
    second.advance(831)
}

/// As a seat manager does it: the desktop drops the master role, and its terminal is left.
fn follows_a_vt_switch() -> Outcome {
    const KDSETMODE: libc::Ioctl = 0x4b3a;
    let (_shared, _, mut first, mut second) = two_desktops()?;
    let terminal = std::fs::File::open("/dev/tty2")?;
    // SAFETY: this ioctl takes a number.
    let set_graphics = |on: u64| check(unsafe { libc::ioctl(terminal.as_raw_fd(), KDSETMODE, on) });
    vt::switch_to(2)?;
    set_graphics(1)?;
    first.card.drop_master()?;
    first.lit.expect_unchanged()?;
    set_graphics(0)?;
    vt::switch_to(1)?;
    Console::clear_to(2).expect()?;
    second.lit.expect_unchanged()?;

    first.card.set_master()?;
    first
        .card
        .show(&first.lit.head, &first.lit.mode, &first.lit.framebuffer)?;
    first.advance(832)?;
    second.advance(833)
}

fn follows_sysrq() -> Outcome {
    let (_shared, _, _first, second) = two_desktops()?;
    let console = Console::clear_to(1);
    node::write("/proc/sysrq-trigger", "v");
    console.expect()?;
    second.lit.expect_unchanged()
}

fn gets_a_head_back() -> Outcome {
    let shared = crate::Shared::machines_card()?;
    let desktop = Desktop::start(shared.admin().add_seat("seat1", 0b11)?, 0, 834)?;
    let console = Console::clear_to(5);
    desktop.lit.expect_unchanged()?;
    shared.admin().remove_seat("seat1")?;
    console.expect()?;
    drop((desktop, shared, console));
    Console::clear_to(6).expect()
}
