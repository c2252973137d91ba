// SPDX-License-Identifier: GPL-2.0

//! Real clients as lessees under `ochrectl run`, and as lessors.

mod as_written;
mod inside;

use std::fs;
use std::path::Path;

use anyhow::Context;
use guest::session::Session;
use guest::{Card, Format, Outcome, node, screen, test, uapi, vt};
use harness::{Test, host};
use rustix::process::{Pid, PidfdFlags, PidfdGetfdFlags, Signal, pidfd_getfd, pidfd_open};

use super::client::Client;
use crate::kmscube;
use crate::ochrectl::{CARD, Painter, expect_off, expect_painted, ochrectl, succeeds};
use crate::program::{Program, wallpaper};

pub fn tests() -> Vec<Test> {
    let mut tests = Vec::new();
    let name = |what| format!("desktops/leases/{what}");
    for (label, client) in [
        ("weston", Client::Weston),
        ("sway", Client::Sway),
        ("xorg", Client::Xorg { depth: 24 }),
        ("mpv", Client::Mpv),
    ] {
        tests.push(test(name(format!("{label}_beside_kmscube")), move || {
            beside_kmscube(client)
        }));
    }
    for (label, client) in [("weston", Client::Weston), ("sway", Client::Sway)] {
        tests.push(test(name(format!("{label}_as_lessor")), move || {
            as_lessor(client)
        }));
        tests.push(test(name(format!("{label}_lends_an_output")), move || {
            lends_an_output(client)
        }));
        tests.push(test(
            name(format!("{label}_follows_its_lease")),
            move || follows_its_lease(client),
        ));
    }
    tests.extend(inside::tests());
    tests.extend(as_written::tests());
    tests.into_iter().map(Test::once).collect()
}

fn beside_kmscube(client: Client) -> Outcome {
    let session = Session::new()?;
    let mut running = client.start(&session, "ochrectl run --output Virtual-2 --", 1)?;
    running.expect_on(1)?;
    let _cube = Program::start(&mut ochrectl(
        "run --output Virtual-1 -- kmscube -v 640x480",
    ))?;
    kmscube::expect_spinning(0, (640, 480))?;
    running.expect_on(1)?;
    running.program.end(Signal::TERM)?;
    kmscube::expect_spinning(0, (640, 480))
}

fn lends_an_output(client: Client) -> Outcome {
    let session = Session::new()?;
    let wrapper = "ochrectl run --output Virtual-1,Virtual-2 --name desktop --";
    let compositor = client.start(&session, wrapper, 1)?;
    compositor.expect_on(1)?;
    succeeds(&mut ochrectl("revoke --output Virtual-2"));
    let borrower = Client::Mpv.start(&session, "ochrectl run --output Virtual-2 --", 2)?;
    borrower.expect_on(1)?;
    expect_to_animate(&session, 0)?;
    borrower.expect_on(1)?;
    succeeds(&mut ochrectl("move --output Virtual-2 --to desktop"));
    compositor.expect_on(1)?;
    compositor.expect_on(0)
}

/// It starts on the second head, so a lease that hid the first would renumber its CRTC.
fn follows_its_lease(client: Client) -> Outcome {
    let session = Session::new()?;
    let wrapper = "ochrectl run --output Virtual-2 --name desktop --";
    let mut compositor = client.start(&session, wrapper, 1)?;
    compositor.expect_on(1)?;
    let change = |arguments| succeeds(&mut ochrectl(arguments));
    change("grant --output Virtual-1 --to desktop");
    compositor.expect_on(0)?;
    compositor.expect_on(1)?;

    change("revoke --output Virtual-2");
    expect_off(1)?;
    expect_to_animate(&session, 0)?;

    // It is left with nothing, and then gets both at once.
    let mut painter = Painter::showing(1, "painter", 2)?;
    change("move --output Virtual-1 --to painter");
    assert_eq!(painter.paint(3), "Virtual-1,Virtual-2");
    expect_painted(0, 3)?;
    change("move --output Virtual-1,Virtual-2 --to desktop");
    compositor.expect_on(0)?;
    compositor.expect_on(1)?;

    change("revoke --output Virtual-1");
    expect_to_animate(&session, 1)?;
    let ending = compositor.program.end(Signal::TERM)?;
    assert!(ending.success(), "{ending}");
    Ok(())
}

/// Checks that the compositor, which has only this head, still shows new frames.
fn expect_to_animate(session: &Session, head: u32) -> Outcome {
    let mut client = session.command("weston-simple-shm");
    let mut animation = Program::start(client.env("WAYLAND_DISPLAY", "wayland-1"))?;
    let mut last = host::screen(head)?;
    for _ in 0..10 {
        last = host::wait_screen(head, "the compositor's next frame", |seen| *seen != last)?;
    }
    animation.end(Signal::TERM).map(drop)
}

/// A compositor has no command for these lease terms, so the test borrows its file.
fn master_file_of(program: &Program) -> Outcome<Card> {
    let process = pidfd_open(Pid::from_child(&program.0), PidfdFlags::empty())?;
    let dir = format!("/proc/{}/fd", program.pid());
    let is_card = |fd: &String| {
        fs::read_link(format!("{dir}/{fd}")).is_ok_and(|path| path == Path::new(CARD))
    };
    let borrow =
        |fd: String| pidfd_getfd(&process, fd.parse().ok()?, PidfdGetfdFlags::empty()).ok();
    let mut cards = node::names_in(&dir)
        .into_iter()
        .filter(is_card)
        .filter_map(borrow)
        .map(Card::from);
    Ok(cards
        .find(|card| {
            card.resources().is_ok_and(|all| all.crtcs.len() == 2) && card.lessees().is_ok()
        })
        .context("no master file")?)
}

fn as_lessor(client: Client) -> Outcome {
    let session = Session::new()?;
    vt::switch_to(2)?;
    let mut compositor = client.start(&session, "", 1)?;
    compositor.expect_on(0)?;
    compositor.expect_on(1)?;

    let head = Card::open().heads()[1];
    let lessor = master_file_of(&compositor.program)?;
    let lease = lessor.lease_with(&head.objects(), uapi::LEASE_EXCLUSIVE)?;
    let picture = wallpaper(2);
    lease.show(
        &head,
        &lease.preferred_mode(&head),
        &lease.framebuffer_of(&picture, Format::Xrgb8888),
    )?;

    expect_to_animate(&session, 0)?;
    screen::expect(&head, &picture)?;

    lessor.change_lease(lease.id, &[], 0)?;
    compositor.expect_on(1)?;
    compositor.expect_on(0)?;
    compositor.program.end(Signal::TERM)?;
    Ok(())
}
