// SPDX-License-Identifier: GPL-2.0

//! `ochrectl seat`: its commands, with udev, and under a display manager.

mod commands;
mod logins;
mod native;
mod rebooted;
mod rendering;
mod udev;
mod usb;

use std::fs;

use harness::Test;
use serde_json::{Map, Value};

use crate::ochrectl::{ochrectl, succeeds};

const STORED: &str = "/etc/ochre/seats.conf";
const BOOT_RULES: &str = "/etc/udev/rules.d/82-ochre-seats.rules";
const STORED_RULES: &str = "/etc/udev/rules.d/73-ochre-stored-seats.rules";
const SEAT_RULES: &str = "/run/udev/rules.d/73-ochre-seats.rules";

pub fn tests() -> Vec<Test> {
    let all = [
        commands::tests(),
        udev::tests(),
        usb::tests(),
        rendering::tests(),
        native::tests(),
        logins::tests(),
        rebooted::tests(),
    ];
    all.into_iter().flatten().collect()
}

fn seat(arguments: &str) -> String {
    succeeds(&mut ochrectl(&format!("seat {arguments}")))
}

/// One key of `seat list --json`, for each seat by its name.
fn listed(key: &str) -> Value {
    let list: Value = serde_json::from_str(&seat("list --json")).expect("JSON");
    let seats = list["seats"].as_array().expect("seats").iter();
    let entry = |seat: &Value| {
        (
            seat["name"].as_str().expect("a name").into(),
            seat[key].clone(),
        )
    };
    Map::from_iter(seats.map(entry)).into()
}

/// The text of each file that `ochrectl seat` writes.
fn files() -> [Option<String>; 4] {
    [STORED, BOOT_RULES, STORED_RULES, SEAT_RULES].map(|path| fs::read_to_string(path).ok())
}

/// Leaves no seat to the next test, however this one ends.
struct Tidy;

impl Drop for Tidy {
    fn drop(&mut self) {
        let _ = fs::remove_file(STORED);
        let names = listed("name");
        for name in names.as_object().expect("seats").keys().skip(1) {
            for arguments in ["reclaim".into(), format!("seat remove {name} --persist")] {
                let _ = ochrectl(&arguments).output();
            }
        }
        for rules in [BOOT_RULES, STORED_RULES, SEAT_RULES] {
            let _ = fs::remove_file(rules);
        }
    }
}
