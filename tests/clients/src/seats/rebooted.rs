// SPDX-License-Identifier: GPL-2.0

//! The boot after [`super::logins`], which has only the files that `--persist` wrote.

use std::fs;

use guest::{Node, Outcome, test};
use harness::{Test, host, wait_until};
use serde_json::json;

use super::logins::{DESKS, LIMIT_SECONDS, is_for_seats, is_native, look, second_card};
use super::{files, listed};
use crate::login::desktop::{wait_for_start, with_journal};
use crate::ochrectl::examples::{self, SEATS};
use crate::ochrectl::{expect_off, succeeds};
use crate::program::{command, patiently};

pub fn tests() -> Vec<Test> {
    let case = |name, check: fn() -> Outcome| {
        let test = test(format!("seats/rebooted/{name}"), move || {
            check().map_err(with_journal)
        });
        test.in_desktop_image()
            .everywhere()
            .on(is_for_seats)
            .limit(LIMIT_SECONDS)
    };
    vec![
        case("the_seats_are_back", the_seats_are_back),
        case(
            "removing_one_ends_its_session",
            removing_one_ends_its_session,
        ),
    ]
}

fn inputs_in_logind(seat: &str) -> [usize; 2] {
    let status = succeeds(command("loginctl --full seat-status").arg(seat));
    ["QEMU Virtio Keyboard", "QEMU Virtio Mouse"].map(|name| status.matches(name).count())
}

/// GDM's background is an even dark grey, which no console or wallpaper here is.
fn expect_greeter(head: u32) -> Outcome {
    wait_for_start(|| {
        let seen = host::screen(head)?;
        let corners = [8, seen.width - 8].map(|x| seen.at(x, seen.height - 8) & 0xff_ffff);
        Ok(corners == [0x22_2226; 2])
    })
}

fn the_seats_are_back() -> Outcome {
    succeeds(&mut command("udevadm settle"));
    let outputs = json!({ "seat0": ["Virtual-1", "Virtual-3"], "seat1": ["Virtual-2"] });
    assert_eq!(listed("outputs"), outputs);
    assert_eq!(["seat0", "seat1"].map(inputs_in_logind), [[1, 1]; 2]);
    expect_off(1)?;

    succeeds(&mut command("systemctl start gdm"));
    (0..3).try_for_each(expect_greeter)?;
    let pointer = |head| Ok::<_, anyhow::Error>(look(head)?.1);
    let before = [pointer(0)?, pointer(1)?];
    DESKS[1].move_mouse(-20)?;
    patiently(|| wait_until("the second pointer", || Ok(pointer(1)? != before[1])))?;
    assert_eq!(pointer(0)?, before[0]);
    Ok(())
}

fn removing_one_ends_its_session() -> Outcome {
    let [remove] = examples::block(SEATS, "seat remove");
    succeeds(&mut command(remove));
    assert_eq!(files(), [None, None, None, None]);
    assert!(!fs::exists(format!("/dev/dri/{}", second_card()))?);
    patiently(|| {
        wait_until("logind to drop the seat", || {
            let lists = ["loginctl list-seats", "loginctl list-sessions"];
            Ok(!lists
                .iter()
                .any(|list| succeeds(&mut command(list)).contains("seat1")))
        })
    })?;
    assert_eq!(inputs_in_logind("seat0"), [2, 2]);
    expect_greeter(1)?;
    if is_native() {
        succeeds(&mut command("systemctl stop gdm"));
        patiently(|| {
            wait_until("the card to be given back", || {
                Ok(Node(0).proxy().is_none())
            })
        })?;
        succeeds(&mut command("systemctl start gdm"));
        expect_greeter(1)?;
    }
    Ok(())
}
