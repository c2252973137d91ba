// SPDX-License-Identifier: GPL-2.0

//! `ochrectl run`.

use std::fs;
use std::os::unix::fs::symlink;

use guest::{Card, Outcome, case};
use harness::{Test, wait_until};
use rustix::process::Signal;
use serde_json::json;

use super::{
    CARD, Painter, expect_off, expect_painted, fails, holders, ochrectl, status, succeeds,
};
use crate::kmscube;
use crate::program::{Program, command, show_wallpaper};

pub fn tests() -> Vec<Test> {
    vec![
        case!(a_lease_shows_and_the_card_is_free_afterwards),
        case!(two_kmscubes_side_by_side).once().limit(400),
        case!(an_output_is_free_and_clean_when_its_program_ends).once(),
        case!(every_way_to_open_gives_the_lease).once(),
        case!(each_open_is_a_new_file).once(),
        case!(the_seat_gives_no_more_than_was_handed).once(),
        case!(arguments_status_and_signals_pass_through).once(),
        case!(a_child_that_stays_keeps_its_files_but_not_the_output).once(),
        case!(bad_input_names_the_cause).once(),
        case!(a_card_can_be_given_by_its_name).once(),
        case!(drawing_to_fbdev_is_refused_with_the_reason).once(),
    ]
}

fn a_lease_shows_and_the_card_is_free_afterwards() -> Outcome {
    Painter::showing(0, "only", 1)?.finish()?;
    show_wallpaper(&Card::open(), 2)
}

/// They start together, so they also race to start the owner. The modes tell them apart.
fn two_kmscubes_side_by_side() -> Outcome {
    let mut legacy = Program::start(&mut ochrectl(
        "run --output Virtual-1 -- kmscube -v 640x480",
    ))?;
    let _atomic = Program::start(&mut ochrectl(
        "run --output Virtual-2 -- kmscube -A -v 800x600",
    ))?;
    kmscube::expect_spinning(0, (640, 480))?;
    kmscube::expect_spinning(1, (800, 600))?;
    legacy.end(Signal::TERM)?;
    expect_off(0)?;
    kmscube::expect_spinning(1, (800, 600))
}

fn an_output_is_free_and_clean_when_its_program_ends() -> Outcome {
    let _neighbour = Painter::showing(0, "neighbour", 1)?;
    let mut first = Painter::showing(1, "first", 2)?;
    assert_eq!(first.ask("invert"), "Virtual-2");
    fails(
        &mut ochrectl("run --output Virtual-2 -- true"),
        125,
        "Virtual-2 is held by first (pid ",
    );
    first.finish()?;
    assert_eq!(holders(), json!(["neighbour", null]));
    expect_off(1)?;

    // The picture is exact only if the gamma table has gone.
    let mut second = Painter::showing(1, "second", 3)?;
    let pid = status()["programs"][1]["pid"].clone();
    second.program.end(Signal::KILL)?;
    wait_until("the output to be free", || {
        Ok(holders() == json!(["neighbour", null]))
    })?;
    wait_until("the program to die with its supervisor", || {
        Ok(fs::read_link(format!("/proc/{pid}/exe")).is_err())
    })?;
    Painter::showing(1, "third", 4)?;
    expect_painted(0, 1)
}

fn every_way_to_open_gives_the_lease() -> Outcome {
    let dir = tempfile::tempdir()?;
    symlink(CARD, dir.path().join("a link"))?;
    let mut run = ochrectl("run --output virtual-2 --");
    run.current_dir(&dir);
    let mut painter = Painter::start(run)?;
    for way in [
        "open /dev/dri/../dri//card0",
        "open a link",
        "openat card0",
        "openat2 /dev/dri/card0",
        // Only there can a 64-bit program make a 32-bit call.
        #[cfg(target_arch = "x86_64")]
        "open32 /dev/dri/card0",
        "seat /dev/dri/card0",
    ] {
        assert_eq!(painter.ask(way), "Virtual-2", "{way}");
        assert_eq!(painter.ask("close"), "closed");
    }
    assert!(
        painter
            .ask("open /dev/dri/card0/")
            .contains("Not a directory")
    );
    assert!(painter.ask("open /dev/dri/none").contains("No such file"));
    painter.open();
    assert_eq!(painter.ask("flags"), "nonblocking=false cloexec=true");
    painter.ask("open-nonblocking /dev/dri/card0");
    assert_eq!(painter.ask("flags"), "nonblocking=true cloexec=false");
    painter.finish()
}

fn each_open_is_a_new_file() -> Outcome {
    let mut painter = Painter::showing(1, "prober", 1)?;
    assert_eq!(painter.ask("leave-event"), "true");
    for _ in 0..30 {
        painter.ask("close");
        assert_eq!(painter.open(), "Virtual-2");
    }
    assert_eq!(painter.ask("has-event"), "false");
    assert_eq!(painter.ask("buffer"), "1");

    assert_eq!(painter.open(), "", "a second file has no outputs");
    assert_eq!(painter.ask("buffer"), "1", "and handles of its own");
    painter.ask("close");
    assert_eq!(painter.paint(2), "Virtual-2");
    expect_painted(1, 2)
}

fn the_seat_gives_no_more_than_was_handed() -> Outcome {
    const INPUT: &str = "input-seat /dev/input/event0";
    const DENIED: &str = "Permission denied";
    let mut painter = Painter::on("Virtual-1", "seated")?;
    assert_eq!(painter.ask(INPUT), "done");
    assert!(painter.ask("input-seat /etc/passwd").contains(DENIED));
    assert!(painter.ask("input-seat /dev/null").contains(DENIED));

    let environment =
        fs::read_to_string(format!("/proc/{}/environ", status()["programs"][0]["pid"]))?;
    let mut stranger = command("env");
    stranger.args(
        environment
            .split('\0')
            .filter(|entry| entry.starts_with("SEATD_SOCK=")),
    );
    assert_eq!(
        Painter::start(stranger)?.ask("seat /dev/dri/card0"),
        "error no seat"
    );

    for wrapper in [
        "--no-input --",
        "-- setpriv --reuid 65534 --regid 65534 --clear-groups",
    ] {
        let mut limited = Painter::start(ochrectl(&format!("run --output Virtual-2 {wrapper}")))?;
        assert!(limited.ask(INPUT).contains(DENIED), "{wrapper}");
        assert_eq!(limited.ask("seat /dev/dri/card0"), "Virtual-2");
        limited.finish()?;
    }
    Ok(())
}

fn arguments_status_and_signals_pass_through() -> Outcome {
    let words = ["a b", "$HOME", "'\"", "x,y", "--json", ""];
    let printed = succeeds(ochrectl("run --output Virtual-1 printf %s|").args(words));
    assert_eq!(printed, words.join("|") + "|");
    fails(
        ochrectl("run --output Virtual-1 -- sh -c").arg("echo oops >&2; exit 42"),
        42,
        "oops",
    );
    let mut painter = Painter::on("Virtual-1", "signalled")?;
    assert_eq!(
        painter.program.end(Signal::TERM)?.code(),
        Some(128 + libc::SIGTERM)
    );
    Ok(())
}

fn a_child_that_stays_keeps_its_files_but_not_the_output() -> Outcome {
    let mut parent = ochrectl("run --output Virtual-1 -- sh -c");
    parent.args([r#"exec 3<&0; "$@" <&3 & exec sleep 1000"#, "sh"]);
    let mut child = Painter::start(parent)?;
    child.open();
    assert_eq!(child.paint(1), "Virtual-1");
    child.program.end(Signal::TERM)?;
    assert_eq!(child.ask("outputs"), "");
    assert!(child.ask("open /no/such/file").contains("No such file"));
    Painter::showing(0, "next", 2)?.finish()
}

fn bad_input_names_the_cause() -> Outcome {
    for (arguments, code, cause) in [
        (
            "run --output HDMI-1 -- true",
            125,
            r#"no output "HDMI-1"; the device has Virtual-1, Virtual-2"#,
        ),
        ("run --output Virtual-1, -- true", 125, r#"no output """#),
        (
            "run --output Virtual-1 --name= -- true",
            125,
            "name must be 1 to 64 bytes",
        ),
        (
            "run --output Virtual-1 -- no-such-program",
            127,
            r#"cannot run "no-such-program""#,
        ),
        (
            "run --output Virtual-1 -- /etc/passwd",
            126,
            "Permission denied",
        ),
        (
            "run -o Virtual-1 -- ochrectl run -o Virtual-2 -- true",
            125,
            "under another",
        ),
        ("run -- true", 2, "--output"),
        (
            "status --device /dev/null",
            1,
            "/dev/null is not a DRM card node",
        ),
        (
            "status --device /dev/dri/renderD128",
            1,
            "not a DRM card node",
        ),
        (
            "status --json --device /dev/dri/card9",
            1,
            r#"{"error":"cannot find /dev/dri/card9: "#,
        ),
        ("revoke --output Virtual-1", 1, "no program is running"),
    ] {
        fails(&mut ochrectl(arguments), code, cause);
    }
    let _master = Card::open();
    let busy = format!(
        "another program is the DRM master of {CARD}, which is open in test-clients (pid {}). End \
         that program, or run `ochrectl reclaim` if it has died and left leases. For a second login \
         beside it, use `ochrectl seat add`",
        std::process::id()
    );
    fails(&mut ochrectl("run --output Virtual-1 -- true"), 125, &busy);
    Ok(())
}

fn a_card_can_be_given_by_its_name() -> Outcome {
    let printed = succeeds(&mut ochrectl("status --device card0"));
    // On a native driver, that name leads to the proxy.
    let card = format!("{}: ", guest::Node::first().primary_path().display());
    assert!(printed.starts_with(&card), "{printed}");
    succeeds(ochrectl("run --output Virtual-1 -- true").env("OCHRECTL_DEVICE", "card0"));
    fails(
        &mut ochrectl("status --device card9"),
        1,
        "cannot find /dev/dri/card9",
    );
    Ok(())
}

fn drawing_to_fbdev_is_refused_with_the_reason() -> Outcome {
    let on_lease = |dd: &str| ochrectl(&format!("run --output Virtual-2 -- dd count=1 {dd}"));
    for cause in ["the text console's picture", "Device or resource busy"] {
        fails(&mut on_lease("if=/dev/zero of=/dev/fb0"), 1, cause);
    }
    succeeds(&mut on_lease("if=/dev/fb0 of=/dev/null"));
    Ok(())
}
