// SPDX-License-Identifier: GPL-2.0

//! Two users on one card, by the manual: GNOME on the first seat, and sway on the second.
//!
//! `tools/test/seats` makes the machine. The tests run in order, and the sessions stay between them.

mod second;

use std::fs;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use guest::{Outcome, Picture, Rect, paint, test, vt};
use harness::{Driver, Machine, Test, host, machine};
use serde_json::json;

use super::udev::identify;
use super::{BOOT_RULES, STORED, STORED_RULES, listed};
use crate::login::desktop::{Desktop, as_user, wait_for_start, with_journal};
use crate::login::input::Desk;
use crate::login::scene;
use crate::ochrectl::examples::{self, SEATS};
use crate::ochrectl::{fails, succeeds};
use crate::program::{Program, command, patiently};

pub const DESKS: [Desk; 2] = [Desk(0), Desk(1)];
pub const LIMIT_SECONDS: u64 = 2400;
const GNOME: Desktop = Desktop::Gnome;
/// What the next boot finds in `/etc`.
const KEPT: &str = "/share";

pub fn is_for_seats(machine: &Machine) -> bool {
    machine.heads == 3 && Path::new(KEPT).exists()
}

/// Whether the card is the C driver's, with a proxy for each seat.
pub fn is_native() -> bool {
    machine().driver == Driver::Upstream
}

/// The card of the second seat.
pub fn second_card() -> &'static str {
    if is_native() { "card2" } else { "card1" }
}

pub fn tests() -> Vec<Test> {
    let case = |name, check: fn() -> Outcome| {
        let test = test(format!("seats/logins/{name}"), move || {
            check().map_err(with_journal)
        });
        test.in_desktop_image()
            .everywhere()
            .on(is_for_seats)
            .limit(LIMIT_SECONDS)
    };
    vec![
        case("a_second_user_logs_in", || {
            match is_native() {
                // The desktop restarts in the middle of it.
                true => GNOME
                    .with_session(|_| Ok(()))
                    .and_then(|()| a_second_user_logs_in()),
                false => GNOME.with_session(|_| a_second_user_logs_in()),
            }
        }),
        case("input_shows_on_its_own_screen", || {
            beside_sway(input_shows_on_its_own_screen)
        }),
        case("the_third_head_moves", || beside_sway(the_third_head_moves)),
        case("a_vt_switch_stops_no_one", || {
            beside_sway(a_vt_switch_stops_no_one)
        }),
        case(
            "one_is_killed_and_the_other_draws_on",
            one_is_killed_and_the_other_draws_on,
        ),
    ]
}

/// Both compositors must last through the check.
fn beside_sway(check: fn() -> Outcome) -> Outcome {
    let before = (GNOME.process(), second::compositor()?);
    assert!(before.0.is_some(), "GNOME has ended");
    check()?;
    assert_eq!((GNOME.process(), second::compositor()?), before);
    Ok(())
}

fn a_second_user_logs_in() -> Outcome {
    second::create()?;
    let [list, add, status] = examples::block(SEATS, "--identify");
    assert!(succeeds(&mut command(list)).contains("Virtual-1, Virtual-2, Virtual-3"));
    let (mut add, gnome) = (command(add), GNOME.process());
    if is_native() {
        fails(&mut add, 1, "add --restart-desktop to agree");
        assert_eq!(listed("cards"), json!({ "seat0": ["/dev/dri/card0"] }));
        assert_eq!(GNOME.process(), gnome);
        add.arg("--restart-desktop");
    }
    identify(add, |question| match question {
        0 => DESKS[1].press("shift"),
        _ => DESKS[1].move_mouse(5),
    })?;
    if is_native() {
        wait_for_start(|| Ok(GNOME.process().is_some_and(|now| Some(now) != gnome)))?;
        GNOME.leave_overview()?;
    }
    succeeds(command("cp --parents").args([STORED, BOOT_RULES, STORED_RULES, KEPT]));
    assert!(!fs::exists("/run/udev/gdm-machine-has-hardware-gpu")?);
    let status = succeeds(&mut command(status));
    for device in [
        &format!("drm:{}", second_card()),
        "QEMU Virtio Keyboard",
        "QEMU Virtio Mouse",
    ] {
        assert!(status.contains(device), "{status}");
    }
    second::log_in()?;
    second::expect_on(1)?;
    scene::expect(GNOME, machine().size)?;
    if machine().device.has_3d() {
        // A client renders on the device that its compositor names, and else in software.
        const EGLINFO: &str = "eglinfo.x86_64-linux-gnu -B -p wayland -a gles";
        let first = as_user(&format!("env WAYLAND_DISPLAY=wayland-0 {EGLINFO}"));
        for mut eglinfo in [first, second::command(EGLINFO)] {
            let said = succeeds(&mut eglinfo);
            assert!(said.contains("profile renderer: virgl"), "{said}");
        }
    }
    expect_gnome_on_the_third_head()
}

fn expect_gnome_on_the_third_head() -> Outcome {
    let wallpaper = scene::middle(&GNOME.wallpaper()?, machine().size);
    patiently(|| host::expect_screen(2, &wallpaper))
}

/// What a head shows below GNOME's clock, and where its pointer is.
pub fn look(head: u32) -> harness::Result<(Picture, (i32, i32))> {
    let (seen, top) = (host::screen(head)?, GNOME.bar_height());
    let below = Rect::new((0, top), (seen.width, seen.height - top));
    Ok((paint::crop(&seen, below), host::cursor(head)?.position))
}

/// Waits until neither of the first two heads has changed for a while.
fn settled() -> Outcome<[(Picture, (i32, i32)); 2]> {
    let both = || Ok::<_, anyhow::Error>([look(0)?, look(1)?]);
    patiently(|| {
        harness::wait_for("the screens to rest", || {
            let before = both()?;
            std::thread::sleep(Duration::from_secs(8));
            Ok((both()? == before).then_some(before))
        })
    })
}

fn input_shows_on_its_own_screen() -> Outcome {
    const LOGS: [&str; 2] = ["/tmp/typed-0", "/tmp/typed-1"];
    const WORDS: [&str; 2] = ["left", "right"];
    let terminal = |mut login: Command, log: &str| {
        let program = Program::start(login.args(["sh", "-c", &format!("cat >{log}")]))?;
        patiently(|| harness::wait_until("a terminal", || Ok(fs::exists(log)?)))?;
        Outcome::Ok(program)
    };
    let empty = settled()?;
    let _terminals = [
        terminal(
            as_user("env WAYLAND_DISPLAY=wayland-0 foot -w 400x300"),
            LOGS[0],
        )?,
        terminal(second::command("foot"), LOGS[1])?,
    ];
    let changes = |head: usize, from: &(Picture, (i32, i32))| {
        patiently(|| harness::wait_until("a change", || Ok(look(head as u32)? != *from)))
    };
    (0..2).try_for_each(|head| changes(head, &empty[head]))?;

    let mut before = settled()?;
    for (own, other) in [(0, 1), (1, 0)] {
        let uses: [&dyn Fn() -> Outcome; 2] = [&|| DESKS[own].enter(WORDS[own]), &|| {
            DESKS[own].move_mouse(20)
        }];
        for act in uses {
            act()?;
            changes(own, &before[own])?;
            let after = settled()?;
            assert!(
                after[other] == before[other],
                "head {other} has changed too"
            );
            before = after;
        }
    }
    for (log, word) in LOGS.into_iter().zip(WORDS) {
        assert_eq!(fs::read_to_string(log)?, format!("{word}\n"));
    }
    Ok(())
}

fn the_third_head_moves() -> Outcome {
    let [there, back] = examples::block(SEATS, "seat move");
    succeeds(&mut command(there));
    assert_eq!(
        listed("outputs")["seat1"],
        json!(["Virtual-2", "Virtual-3"])
    );
    second::expect_on(2)?;
    succeeds(&mut command(back));
    expect_gnome_on_the_third_head()?;
    second::expect_on(1)?;
    scene::expect(GNOME, machine().size)
}

fn a_vt_switch_stops_no_one() -> Outcome {
    const TEXT_VT: u32 = 12;
    let own = vt::active()?;
    second::draws_through(|| {
        vt::switch_to(TEXT_VT)?;
        std::thread::sleep(Duration::from_secs(5));
        vt::switch_to(own)
    })?;
    second::expect_on(1)?;
    scene::expect(GNOME, machine().size)
}

fn one_is_killed_and_the_other_draws_on() -> Outcome {
    let (gnome, sway) = (GNOME.process(), second::compositor()?);
    let pid = String::from_utf8(gnome.clone().expect("GNOME has ended"))?;
    second::draws_through(|| {
        succeeds(command("kill -KILL").arg(pid.trim()));
        patiently(|| harness::wait_until("GNOME to end", || Ok(GNOME.process() != gnome)))
    })?;
    assert_eq!(second::compositor()?, sway);
    second::expect_on(1)
}
