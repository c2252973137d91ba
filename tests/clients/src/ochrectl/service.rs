// SPDX-License-Identifier: GPL-2.0

//! Owners under systemd.

use std::fs;

use guest::{Outcome, case};
use harness::{Test, wait_until};

use super::examples::{self, OCHRECTL};
use super::{Painter, expect_painted, fails, holders, succeeds};
use crate::program::command;

const UNIT: &str = include_str!("../../../../tools/ochrectl/ochrectl@.service");
const BUILT: &str = "/usr/local/bin/ochrectl";

pub fn tests() -> Vec<Test> {
    let tests = [
        case!(it_serves_the_video_group),
        case!(an_owner_outlives_the_unit_that_started_it),
    ];
    let place = |test: Test| test.in_desktop_image().on(|m| m.heads >= 2).limit(400);
    tests.map(place).into()
}

fn an_owner_outlives_the_unit_that_started_it() -> Outcome {
    let sign = "systemd-run --unit sign --collect ochrectl run -o Virtual-2 -- sleep 1000";
    succeeds(&mut command(sign));
    wait_until("the first sign", || Ok(holders()[1] == "sleep"))?;
    let mut neighbour = Painter::showing(0, "neighbour", 1)?;
    succeeds(&mut command("systemctl stop sign"));
    wait_until("its output to be free", || Ok(holders()[1].is_null()))?;
    assert_eq!(holders()[0], "neighbour");
    assert_eq!(neighbour.paint(2), "Virtual-1");
    expect_painted(0, 2)?;
    neighbour.finish()
}

/// Installs the unit as `make install` does.
pub fn install(dir: &str) -> Outcome {
    let unit = UNIT.replace("/usr/bin/ochrectl", BUILT);
    Ok(fs::write(format!("{dir}/ochrectl@.service"), unit)?)
}

fn it_serves_the_video_group() -> Outcome {
    install("/usr/lib/systemd/system")?;
    let [enable] = examples::block(OCHRECTL, "systemctl enable");
    succeeds(&mut command(enable));
    wait_until("the owner", || Ok(fs::exists("/run/ochrectl/card0.sock")?))?;

    let run = |groups| {
        command(&format!(
            "setpriv --reuid user --regid user {groups} ochrectl run -o Virtual-2 --"
        ))
    };
    fails(
        run("--clear-groups").arg("true"),
        125,
        "it serves the group video",
    );
    let mut painter = Painter::start(run("--groups video"))?;
    assert_eq!(painter.open(), "Virtual-2");
    painter.paint(1);
    expect_painted(1, 1)?;
    painter.finish()?;
    succeeds(&mut command(&enable.replace("enable", "disable")));
    Ok(())
}
