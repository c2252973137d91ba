// SPDX-License-Identifier: GPL-2.0

//! What udev is told of a seat's card and input devices.

use std::fs::{self, File, Permissions};
use std::io::{BufRead, BufReader, Read};
use std::os::unix::fs::PermissionsExt;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::Context;
use guest::session::Session;
use guest::{Outcome, case};
use harness::{Test, driver, wait_until};
use rustix::event::{PollFd, PollFlags, poll};
use rustix::process::Signal;
use serde_json::json;

use super::{Tidy, files, listed, seat};
use crate::desktops::client::Client;
use crate::login::input::{self, KEYBOARD};
use crate::ochrectl::{fails, ochrectl, succeeds};
use crate::program::{Program, command};

const PORT: &str = "platform-i8042-serio-0";

pub fn tests() -> Vec<Test> {
    let tests = [
        case!(devices_are_tagged_and_taken_from_their_readers),
        case!(a_device_on_any_bus_is_closed_to_its_old_seat),
        case!(the_device_that_is_used_next_is_identified),
        case!(a_reload_that_udev_never_ends_is_asked_for_again),
        case!(stored_seats_return_with_the_hardware),
        case!(compositors_run_on_a_lease_of_a_seat),
    ];
    tests.map(|test| test.once().slow().limit(400)).into()
}

/// As logind and libinput tell it.
pub fn seat_of(node: &str) -> String {
    let line = format!("udevadm info --query=property --property=ID_SEAT --value {node}");
    match succeeds(&mut command(&line)).trim() {
        "" => "seat0".into(),
        seat => seat.into(),
    }
}

/// Whether the file's device has been taken from it.
pub fn is_closed(file: &File) -> bool {
    let mut files = [PollFd::new(file, PollFlags::empty())];
    poll(&mut files, Some(&Default::default())).is_ok_and(|ready| ready == 1)
}

/// Runs a command with `--identify`, and calls `answer` with the number of each of its questions.
pub fn identify(mut command: Command, mut answer: impl FnMut(usize) -> Outcome) -> Outcome {
    let mut program = Program::start(command.stderr(Stdio::piped()))?;
    let questions = BufReader::new(program.0.stderr.take().context("no pipe")?);
    for (number, question) in questions.lines().enumerate() {
        let question = question?;
        assert!(question.contains("press a key or a button"), "{question}");
        answer(number)?;
    }
    assert!(program.wait()?.success());
    Ok(())
}

fn devices_are_tagged_and_taken_from_their_readers() -> Outcome {
    let (_session, _tidy) = (Session::new()?, Tidy);
    let before = files();
    for (device, cause) in [
        ("/dev/null", "/dev/null is not an input device"),
        ("/dev/input/event99", "cannot find /dev/input/event99"),
        ("keyboard", r#""keyboard" is not a port"#),
    ] {
        let mut add = ochrectl(&format!("seat add seat1 -o Virtual-2 --input {device}"));
        fails(&mut add, 1, cause);
        assert!(files() == before && !fs::exists("/dev/dri/card1")?);
    }

    let keyboard = input::node_of(KEYBOARD)?;
    let mut reader = File::open(&keyboard)?;
    seat(&format!("add seat1 --output Virtual-2 --input {keyboard}"));
    let refusal = reader
        .read(&mut [0; 64])
        .expect_err("the former seat reads on");
    assert_eq!(refusal.raw_os_error(), Some(libc::ENODEV));
    assert_eq!(listed("inputs")["seat1"], json!([PORT]));
    let keyboard = input::node_of(KEYBOARD)?;
    for node in ["/dev/dri/card1", &keyboard] {
        assert_eq!(seat_of(node), "seat1", "{node}");
    }
    for node in ["/dev/dri/card0", &input::node_of("Power Button")?] {
        assert_eq!(seat_of(node), "seat0", "{node}");
    }

    seat(&format!(
        "add seat-b-seat1 --output Virtual-1 --input {PORT}"
    ));
    for node in ["/dev/dri/card2", &input::node_of(KEYBOARD)?] {
        assert_eq!(seat_of(node), "seat-b-seat1", "{node}");
    }
    seat("remove seat-b-seat1");
    assert_eq!(seat_of(&input::node_of(KEYBOARD)?), "seat0");
    Ok(())
}

/// The power button is on neither HID, PS/2 nor virtio.
fn a_device_on_any_bus_is_closed_to_its_old_seat() -> Outcome {
    let (_session, _tidy) = (Session::new()?, Tidy);
    let button = input::node_of("Power Button")?;
    let reader = File::open(&button)?;
    seat(&format!("add seat1 --output Virtual-2 --input {button}"));
    assert!(is_closed(&reader));
    assert_eq!(seat_of(&input::node_of("Power Button")?), "seat1");
    Ok(())
}

fn the_device_that_is_used_next_is_identified() -> Outcome {
    let (_session, _tidy) = (Session::new()?, Tidy);
    let add = ochrectl("seat add seat1 --output Virtual-2 --identify");
    identify(add, |_| input::press("shift"))?;
    assert_eq!(listed("inputs")["seat1"], json!([PORT]));
    assert_eq!(seat_of(&input::node_of(KEYBOARD)?), "seat1");
    Ok(())
}

/// The race in udev is too rare to wait for, so a script acts out `udevadm`'s side of it, once.
fn a_reload_that_udev_never_ends_is_asked_for_again() -> Outcome {
    const UDEVADM: &str = r#"#!/bin/sh
if [ "$2" = --reload ] && mkdir "$0.stalled" 2>/dev/null; then
    seconds=${3#--timeout=}
    sleep "${seconds:-60}"
    exit 1
fi
exec /usr/bin/udevadm "$@"
"#;
    let (_session, _tidy) = (Session::new()?, Tidy);
    let dir = tempfile::tempdir()?;
    let script = dir.path().join("udevadm");
    fs::write(&script, UDEVADM)?;
    fs::set_permissions(&script, Permissions::from_mode(0o755))?;
    let mut add = ochrectl("seat add seat1 --output Virtual-2");
    let path = format!("{}:{}", dir.path().display(), std::env::var("PATH")?);
    let start = Instant::now();
    succeeds(add.env("PATH", path));
    assert!(start.elapsed() < Duration::from_secs(40));
    assert!(fs::exists(script.with_extension("stalled"))?);
    assert_eq!(seat_of("/dev/dri/card1"), "seat1");
    Ok(())
}

fn stored_seats_return_with_the_hardware() -> Outcome {
    let (_session, _tidy) = (Session::new()?, Tidy);
    seat("add seat1 --output Virtual-2 --persist");
    driver::reload("")?;
    wait_until("the seat's card", || Ok(fs::exists("/dev/dri/card1")?))?;
    succeeds(&mut command("udevadm settle"));
    assert_eq!(listed("outputs")["seat1"], json!(["Virtual-2"]));
    assert_eq!(seat_of("/dev/dri/card1"), "seat1");

    // An event that is played again undoes no change.
    seat("move --output Virtual-2 --to seat0");
    succeeds(&mut command(
        "udevadm trigger --action=add --subsystem-match=drm --settle",
    ));
    assert_eq!(listed("outputs")["seat1"], json!([]));
    Ok(())
}

fn compositors_run_on_a_lease_of_a_seat() -> Outcome {
    let (session, _tidy) = (Session::new()?, Tidy);
    seat(&format!("add seat1 --output Virtual-2 --input {PORT}"));
    for (seed, client) in (1..).zip([Client::WestonPixman, Client::Sway]) {
        let mut running = client.start(&session, "ochrectl run --output Virtual-2 --", seed)?;
        running.expect_on(1)?;
        running.program.end(Signal::TERM)?;
    }
    Ok(())
}
