// SPDX-License-Identifier: GPL-2.0

//! `ochrectl seat` on a C driver's card.

use std::fs;

use guest::session::Session;
use guest::vkms::Vkms;
use guest::{Binding, Node, Outcome, case, node, process};
use harness::{Device, Driver, Test, driver, machine, wait_until};
use rustix::process::Signal;
use serde_json::{Value, json};

use super::udev::seat_of;
use super::{Tidy, files, listed, seat};
use crate::desktops::client::Client;
use crate::kmscube;
use crate::ochrectl::plain::WithoutOchre;
use crate::ochrectl::{Painter, expect_painted, fails, ochrectl, succeeds};
use crate::program::{Program, command, patiently, show_wallpaper};

pub fn tests() -> Vec<Test> {
    let quick = [
        case!(a_seat_comes_and_goes),
        case!(nothing_changes_under_a_running_program),
        case!(nor_without_the_module),
        case!(run_finds_the_seat_of_its_output),
        case!(a_seat_with_no_crtc_is_refused),
    ];
    let slow = [
        case!(udev_sees_only_the_proxies),
        case!(stored_seats_return_with_the_card),
        case!(outputs_move_between_compositors),
        case!(xorg_runs_on_each_seat),
    ];
    let slow = slow.map(|test| test.slow().limit(600));
    let in_2d = quick.into_iter().chain(slow).map(|test| {
        test.on(|m| m.driver == Driver::Upstream && m.heads == 2 && m.device == Device::Virtio)
    });
    let in_3d = case!(each_seat_renders_on_the_host).slow().limit(400);
    let in_3d = in_3d.everywhere();
    let in_3d = in_3d.on(|m| m.driver == Driver::Upstream && m.heads == 2 && m.device.has_3d());
    in_2d.chain([in_3d]).collect()
}

const NATIVE: Node = Node(0);

fn a_seat_comes_and_goes() -> Outcome {
    let (_tidy, _) = (Tidy, process::run("rmmod", &["ochre"]));
    assert_eq!(
        seat("list"),
        "seat0 (/dev/dri/card0): Virtual-1, Virtual-2\n"
    );
    assert_eq!(
        seat("add seat1 --output virtual-2"),
        "seat0 (/dev/dri/card1): Virtual-1\nseat1 (/dev/dri/card2): Virtual-2\n"
    );
    assert!(Binding::find().driver.ends_with("virtio_gpu"));
    let status = succeeds(&mut ochrectl("status"));
    for wanted in [
        "/dev/dri/card1: proxy backend",
        "Virtual-2: connected, on seat1",
    ] {
        assert!(status.contains(wanted), "{status}");
    }
    seat("move --output Virtual-1 --to seat1");
    let outputs = json!({ "seat0": [], "seat1": ["Virtual-1", "Virtual-2"] });
    assert_eq!(listed("outputs"), outputs);
    assert_eq!(
        seat("remove seat1"),
        "seat0 (/dev/dri/card0): Virtual-1, Virtual-2\n"
    );
    show_wallpaper(&NATIVE.open(), 1)
}

fn nothing_changes_under_a_running_program() -> Outcome {
    let (_tidy, before, card) = (Tidy, files(), NATIVE.open());
    // As a desktop does when its terminal is left.
    for _ in 0..2 {
        let cause = format!(
            "/dev/dri/card0 is open in test-clients (pid {})",
            std::process::id()
        );
        fails(
            &mut ochrectl("seat add seat1 --output Virtual-2 --persist"),
            1,
            &cause,
        );
        assert_eq!((NATIVE.proxy(), files()), (None, before.clone()));
        let _ = card.drop_master();
    }
    card.set_master()?;
    show_wallpaper(&card, 2)
}

fn nor_without_the_module() -> Outcome {
    let (_tidy, before, _without) = (Tidy, files(), WithoutOchre::new()?);
    let mut add = ochrectl("seat add seat1 --output Virtual-2 --persist");
    fails(&mut add, 1, "seats on /dev/dri/card0 need Ochre's module");
    assert_eq!(files(), before);
    show_wallpaper(&NATIVE.open(), 3)
}

fn run_finds_the_seat_of_its_output() -> Outcome {
    let _tidy = Tidy;
    seat("add seat1 --output Virtual-2");
    let painters = [
        Painter::showing(0, "left", 4)?,
        Painter::showing(1, "right", 5)?,
    ];
    let cause = "Virtual-2 is in use by a lease";
    fails(&mut ochrectl("seat remove seat1"), 1, cause);
    expect_painted(0, 4)?;
    painters.into_iter().try_for_each(Painter::finish)
}

/// The names of a `vkms` device's outputs, in the order of its wiring.
fn names_of(vkms: &Vkms) -> Vec<String> {
    let prefix = format!("card{}-", vkms.node.0);
    let entries = node::names_in(vkms.node.sysfs()).into_iter();
    let mut names =
        Vec::from_iter(entries.filter_map(|it| Some(it.strip_prefix(&prefix)?.to_owned())));
    names.sort();
    names
}

fn a_seat_with_no_crtc_is_refused() -> Outcome {
    let vkms = Vkms::create()?;
    let (_tidy, names, before) = (Tidy, names_of(&vkms), files());
    let mut add = ochrectl(&format!(
        "seat add seat1 --persist --output {}",
        names[2..].join(",")
    ));
    fails(&mut add, 1, "no CRTC is free for");
    assert_eq!((vkms.node.proxy(), files()), (None, before));
    Ok(())
}

fn udev_sees_only_the_proxies() -> Outcome {
    let (_session, _tidy) = (Session::new()?, Tidy);
    seat("add seat1 --output Virtual-2");
    let masters = || {
        let line =
            "udevadm trigger --dry-run --verbose --subsystem-match=drm --sysname-match=card?";
        let cards = succeeds(&mut command(line));
        let is_master = |path: &&str| {
            let info = succeeds(command("udevadm info").arg(path));
            let mut lines = info.lines();
            lines.any(|line| line.contains("CURRENT_TAGS=") && line.contains(":master-of-seat:"))
        };
        let names = cards
            .lines()
            .filter(is_master)
            .filter_map(|path| path.rsplit('/').next());
        let mut seats = Vec::from_iter(
            names.map(|name| format!("{name} {}", seat_of(&format!("/dev/dri/{name}")))),
        );
        seats.sort();
        seats
    };
    assert_eq!(masters(), ["card1 seat0", "card2 seat1"]);
    assert_eq!(seat_of("/dev/dri/card0"), "seat-ochre");
    assert_eq!(seat_of(&Node(2).render_path().to_string_lossy()), "seat1");
    seat("remove seat1");
    assert_eq!(masters(), ["card0 seat0"]);
    Ok(())
}

fn stored_seats_return_with_the_card() -> Outcome {
    let (_session, _tidy) = (Session::new()?, Tidy);
    seat("add seat1 --output Virtual-2 --persist");
    process::run("rmmod", &["ochre"])?;
    // `virtio_gpu` warns if it goes while the console draws.
    driver::bind_console(false)?;
    std::thread::sleep(std::time::Duration::from_secs(1));
    driver::reload("")?;
    succeeds(&mut command("udevadm settle"));
    let outputs = json!({ "seat0": ["Virtual-1"], "seat1": ["Virtual-2"] });
    assert_eq!(listed("outputs"), outputs);
    // Other drivers may have been loading, so Ochre is on no bus.
    assert!(!fs::exists("/sys/bus/virtio/drivers/ochre")?);
    Ok(())
}

/// sway has the first seat, and Weston the second.
fn outputs_move_between_compositors() -> Outcome {
    let (session, vkms) = (Session::new()?, Vkms::create()?);
    let (_tidy, names) = (Tidy, names_of(&vkms));
    (3..5).for_each(|connector| vkms.set_connected(connector, false));
    seat(&format!("add seat1 --output {}", names[1]));
    let card_of = |seat: &str| {
        let cards = listed("cards")[seat].clone();
        let last = cards
            .as_array()
            .and_then(|cards| cards.last())
            .and_then(Value::as_str);
        last.expect("a card").to_owned()
    };
    let mut sway = Client::Sway.command(&session, "", 6)?;
    sway.env("WLR_DRM_DEVICES", card_of("seat0"))
        .env("WLR_RENDERER", "pixman");
    let mut weston = Client::WestonPixman.command(&session, "", 7)?;
    weston
        .env("LIBSEAT_BACKEND", "noop")
        .args(["--seat=seat1", "--continue-without-input"]);
    let mut programs = [Program::start(&mut sway)?, Program::start(&mut weston)?];

    let expect = |wanted: [&str; 3]| {
        let painters = || Vec::from_iter(names[..3].iter().map(|it| painter_of(vkms.node, it)));
        let outcome = patiently(|| wait_until("the outputs", || Ok(painters() == wanted)));
        assert!(outcome.is_ok(), "{:?}, not {wanted:?}", painters());
    };
    expect(["sway", "weston", "sway"]);
    for (output, to, painters) in [
        (2, "seat1", ["sway", "weston", "weston"]),
        (1, "seat0", ["sway", "sway", "weston"]),
        (0, "seat1", ["weston", "sway", "weston"]),
        (2, "seat0", ["weston", "sway", "sway"]),
    ] {
        seat(&format!("move --output {} --to {to}", names[output]));
        expect(painters);
    }
    assert!(programs.iter_mut().all(Program::is_running));
    programs
        .iter_mut()
        .try_for_each(|it| it.end(Signal::TERM).map(drop))
}

/// The program whose framebuffer an output shows, by the device's own state.
fn painter_of(native: Node, output: &str) -> String {
    let state = native.debugfs("state").replace("\n\t", " ");
    let value = |line: &str, key: &str| {
        let (_, rest) = line.split_once(key)?;
        rest.split_whitespace().next().map(str::to_owned)
    };
    let mut lines = state.lines();
    let connector = lines.find(|line| line.contains(&format!("]: {output} ")));
    let crtc = connector.and_then(|line| value(line, " crtc="));
    let planes = state.lines().filter(|line| line.starts_with("plane["));
    let mut planes = planes.filter(|line| value(line, " crtc=") == crtc);
    planes
        .find_map(|line| value(line, "allocated by = "))
        .unwrap_or_default()
}

fn xorg_runs_on_each_seat() -> Outcome {
    let (session, _tidy) = (Session::new()?, Tidy);
    seat("add seat1 --output Virtual-2");
    let first = Client::Xorg { depth: 24 }.start(&session, "", 8)?;
    first.expect_on(0)?;
    let mut second = Client::Xorg { depth: 24 }.command(&session, "env", 9)?;
    let second = Program::start(second.args(["-seat", "seat1"]))?;
    let second = Client::Xorg { depth: 24 }.adopt(second, &session, 9)?;
    second.expect_on(1)?;
    first.expect_on(0)?;
    [second, first]
        .iter_mut()
        .try_for_each(|it| it.program.end(Signal::TERM).map(drop))
}

fn each_seat_renders_on_the_host() -> Outcome {
    let _tidy = Tidy;
    seat("add seat1 --output Virtual-2");
    let cube = |card| command(&format!("kmscube -D /dev/dri/card{card}"));
    for card in [1, 2] {
        let said = succeeds(cube(card).args(["-c", "1"]));
        assert!(said.contains("renderer: \"virgl"), "{said}");
    }
    let spins = |head| kmscube::expect_spinning(head, machine().size);
    let (mut first, mut second) = (Program::start(&mut cube(1))?, Program::start(&mut cube(2))?);
    spins(0)?;
    spins(1)?;
    first.end(Signal::KILL)?;
    spins(1)?;
    second.end(Signal::TERM).map(drop)
}
