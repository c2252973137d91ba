// SPDX-License-Identifier: GPL-2.0

//! Owners and programs that end and start again, and monitors that come late.

use std::fs;
use std::time::Duration;

use guest::{Outcome, case};
use harness::{Test, host, wait_until};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::json;

use super::owner::serve;
use super::{Painter, expect_off, expect_painted, holders, ochrectl, status, succeeds};
use crate::program::{Program, wallpaper};

pub fn tests() -> Vec<Test> {
    let tests = [
        case!(programs_pass_from_owner_to_owner),
        case!(an_owner_on_demand_comes_back_or_makes_way),
        case!(a_program_that_ends_between_owners_frees_its_output),
        case!(a_run_that_is_reclaimed_with_no_owner_fails),
        case!(a_run_that_gets_no_next_owner_fails),
        case!(the_last_picture_stays_for_the_same_program),
        case!(a_picture_does_not_outlast_its_owner_for_good),
        case!(a_run_waits_for_its_monitor),
    ];
    tests.map(Test::once).into()
}

fn kill(pid: &serde_json::Value, signal: Signal) -> Outcome {
    let pid = pid.as_i64().and_then(|pid| Pid::from_raw(pid as i32));
    Ok(kill_process(pid.expect("a process"), signal)?)
}

/// A change would be on the screen by now.
#[track_caller]
fn assert_still_painted(head: u32, seed: u32) -> Outcome {
    std::thread::sleep(Duration::from_millis(100));
    assert_eq!(host::screen(head)?.difference(&wallpaper(seed)), None);
    Ok(())
}

fn programs_pass_from_owner_to_owner() -> Outcome {
    let mut owner = serve("")?;
    let mut first = Painter::showing(0, "first", 1)?;
    let mut late = Painter::start(ochrectl("run --output Virtual-2 --name late --"))?;
    assert_eq!(late.ask("input-close"), "done");
    for (seed, signal) in [(1, Signal::TERM), (2, Signal::KILL)] {
        owner.end(signal)?;
        assert_still_painted(0, seed)?;
        assert_eq!(first.paint(seed + 1), "Virtual-1");
        expect_painted(0, seed + 1)?;
        owner = serve("")?;
        assert_eq!(holders(), json!(["first", "late"]));
        assert_still_painted(0, seed + 1)?;
    }
    // The new owner makes leases, and changes those of the old.
    assert_eq!(late.open(), "Virtual-2");
    succeeds(&mut ochrectl("move --output Virtual-1 --to late"));
    assert_eq!(first.ask("outputs"), "");
    assert_eq!(late.paint(4), "Virtual-1,Virtual-2");
    late.finish()?;
    first.finish()?;
    wait_until("both to be free", || Ok(holders() == json!([null, null])))?;
    assert!(owner.end(Signal::TERM)?.success());
    Ok(())
}

fn an_owner_on_demand_comes_back_or_makes_way() -> Outcome {
    let painter = Painter::showing(0, "sign", 1)?;
    let killed = status()["owner_pid"].clone();
    kill(&killed, Signal::KILL)?;
    wait_until("another owner", || {
        Ok(![json!(null), killed.clone()].contains(&status()["owner_pid"]))
    })?;
    let mut lasting = Program::start(&mut ochrectl("serve"))?;
    wait_until("the lasting owner", || {
        Ok(status()["owner_pid"] == lasting.pid())
    })?;
    assert_eq!(holders(), json!(["sign", null]));
    assert_still_painted(0, 1)?;
    painter.finish()?;
    expect_off(0)?;
    assert!(lasting.end(Signal::TERM)?.success());
    Ok(())
}

fn a_program_that_ends_between_owners_frees_its_output() -> Outcome {
    let mut owner = serve("")?;
    let (stays, goes) = (
        Painter::showing(0, "stays", 1)?,
        Painter::showing(1, "goes", 2)?,
    );
    owner.end(Signal::KILL)?;
    goes.finish()?;
    let mut owner = serve("")?;
    assert_eq!(holders(), json!(["stays", null]));
    Painter::showing(1, "next", 3)?.finish()?;
    assert_still_painted(0, 1)?;
    stays.finish()?;
    assert!(owner.end(Signal::TERM)?.success());
    Ok(())
}

fn a_run_that_is_reclaimed_with_no_owner_fails() -> Outcome {
    let mut owner = serve("")?;
    // This one outlasts SIGTERM, and so can tell that its lease is revoked.
    let mut run = ochrectl("run --output Virtual-1 -- env --ignore-signal=TERM");
    let log = tempfile::NamedTempFile::new()?;
    run.stderr(log.reopen()?);
    let mut stubborn = Painter::start(run)?;
    assert_eq!(stubborn.open(), "Virtual-1");
    owner.end(Signal::KILL)?;
    succeeds(&mut ochrectl("reclaim"));
    assert_eq!(stubborn.ask("outputs"), "");
    Painter::showing(0, "successor", 1)?.finish()?;
    assert_eq!(stubborn.program.wait()?.code(), Some(125));
    assert!(fs::read_to_string(log)?.contains("has lost its outputs"));
    Ok(())
}

fn a_run_that_gets_no_next_owner_fails() -> Outcome {
    let mut owner = serve("")?;
    let mut late = Painter::start(ochrectl("run --output Virtual-1 --"))?;
    assert_eq!(late.ask("input-close"), "done");
    owner.end(Signal::TERM)?;
    let status = harness::with_patience(3, || late.program.wait())?;
    assert_eq!(status.code(), Some(125));
    Ok(())
}

fn the_last_picture_stays_for_the_same_program() -> Outcome {
    let start = |name: &str, seconds: u32| {
        let run = format!("run --output Virtual-1 --name {name} --linger {seconds} --");
        let mut painter = Painter::start(ochrectl(&run))?;
        assert_eq!(painter.open(), "Virtual-1");
        Outcome::Ok(painter)
    };
    let mut crashing = start("sign", 60)?;
    crashing.paint(1);
    kill(&status()["programs"][0]["pid"], Signal::KILL)?;
    assert_eq!(crashing.program.wait()?.code(), Some(137));
    assert_eq!(holders(), json!([null, null]));
    assert_still_painted(0, 1)?;

    let mut again = start("sign", 60)?;
    assert_still_painted(0, 1)?;
    again.paint(2);
    again.finish()?;
    assert_still_painted(0, 2)?;

    let mut other = start("other", 1)?;
    expect_off(0)?;
    other.paint(3);
    other.finish()?;
    Ok(wait_until("the owner to end with the picture", || {
        Ok(status()["owner_pid"].is_null())
    })?)
}

fn a_picture_does_not_outlast_its_owner_for_good() -> Outcome {
    let mut owner = serve("")?;
    let _keeps_the_console_away = guest::Node::first().open_render();
    let mut sign = Painter::start(ochrectl("run --output Virtual-1 --linger 60 --"))?;
    sign.open();
    sign.paint(1);
    sign.finish()?;
    owner.end(Signal::KILL)?;
    let mut other = Painter::on("Virtual-1", "other")?;
    expect_off(0)?;
    other.paint(2);
    other.finish()
}

fn a_run_waits_for_its_monitor() -> Outcome {
    host::disconnect(1)?;
    wait_until("the monitor to go", || {
        Ok(status()["heads"][1]["connected"] == false)
    })?;
    let (mut run, log) = (
        ochrectl("run --wait --output Virtual-2 --"),
        tempfile::NamedTempFile::new()?,
    );
    run.stderr(log.reopen()?);
    let mut painter = Painter::start(run)?;
    let waited = wait_until("it to say why it waits", || {
        Ok(fs::read_to_string(&log)?.contains("waiting: Virtual-2 is not connected"))
    });
    let is_free = holders() == json!([null, null]);
    host::connect(1)?;
    waited?;
    assert!(is_free);
    assert_eq!(painter.open(), "Virtual-2");
    painter.paint(1);
    expect_painted(1, 1)?;
    painter.finish()
}
