// SPDX-License-Identifier: GPL-2.0

//! The commands, on a machine without udev.

use std::fs;

use guest::{Outcome, case};
use harness::{Test, driver};
use serde_json::json;

use super::{STORED, Tidy, files, listed, seat};
use crate::ochrectl::examples::{self, SEATS};
use crate::ochrectl::{Painter, expect_off, expect_painted, fails, ochrectl, succeeds};
use crate::program::command;

pub fn tests() -> Vec<Test> {
    vec![
        case!(a_seat_is_a_card_with_its_outputs).once(),
        case!(a_refusal_names_its_cause_and_changes_nothing).once(),
        case!(only_what_is_persisted_is_stored).once(),
        case!(a_file_that_was_edited_is_restored).once(),
    ]
}

fn a_seat_is_a_card_with_its_outputs() -> Outcome {
    let _tidy = Tidy;
    assert_eq!(
        seat("add seat1 --output virtual-2"),
        "seat0 (/dev/dri/card0): Virtual-1\nseat1 (/dev/dri/card1): Virtual-2\n"
    );
    let mut painter = Painter::start(command("env"))?;
    assert_eq!(painter.ask("open /dev/dri/card1"), "Virtual-2");
    painter.paint(1);
    expect_painted(1, 1)?;
    for (card, line) in [
        ("card0", "Virtual-2: connected, on seat1 (/dev/dri/card1)\n"),
        ("card1", "Virtual-1: connected, on seat0 (/dev/dri/card0)\n"),
    ] {
        let status = succeeds(ochrectl("status --device").arg(card));
        assert!(status.contains(line), "{status}");
    }

    seat("move --output Virtual-1 --to seat1");
    assert_eq!(painter.paint(2), "Virtual-1,Virtual-2");
    expect_painted(0, 2)?;
    seat("move --output Virtual-1 --to seat0");
    assert_eq!(painter.ask("outputs"), "Virtual-2");
    painter.finish()?;

    // `run` finds the card that has the output.
    let mut lessee = Painter::start(ochrectl("run --output Virtual-2 --"))?;
    assert_eq!(lessee.ask("open /dev/dri/card1"), "Virtual-2");
    lessee.paint(3);
    expect_painted(1, 3)?;
    lessee.finish()?;
    expect_off(1)?;

    seat("remove seat1");
    assert_eq!(
        listed("outputs"),
        json!({ "seat0": ["Virtual-1", "Virtual-2"] })
    );
    assert!(!fs::exists("/dev/dri/card1")?);
    assert_eq!(files(), [None, None, None, None]);
    Ok(())
}

fn a_refusal_names_its_cause_and_changes_nothing() -> Outcome {
    let _tidy = Tidy;
    seat("add seat1 --output Virtual-2 --persist");
    let refuses = |user: u32, arguments: &str, cause: &str| {
        let before = (seat("list"), files());
        let line = format!("setpriv --reuid {user} ochrectl seat {arguments} --persist");
        fails(&mut command(&line), 1, cause);
        assert_eq!((seat("list"), files()), before, "{arguments}");
    };
    for (arguments, cause) in [
        (
            "add seat2 -o Virtual-1,DP-1",
            r#"no output "DP-1"; the device has Virtual-1, Virtual-2"#,
        ),
        ("add seat1 -o Virtual-1", "seat1 exists already"),
        ("add seat2", "needs an --output"),
        ("add desk -o Virtual-1", r#""desk" is not a seat's name"#),
        (
            "add seat2 -o Virtual-1 --input /dev/input/event0",
            "udev is not running",
        ),
        ("move -o Virtual-1 --to seat2", "there is no seat2"),
        ("remove seat2", "there is no seat2"),
        ("remove seat0", "seat0 cannot be removed"),
    ] {
        refuses(0, arguments, cause);
    }
    let changes = [
        "add seat2 -o Virtual-2",
        "move -o Virtual-2 --to seat0",
        "remove seat1",
    ];
    let mut lessee = Painter::start(ochrectl("run --output Virtual-2 --"))?;
    lessee.ask("open /dev/dri/card1");
    lessee.paint(1);
    for change in changes {
        refuses(1000, change, "only root may change seats");
        refuses(0, change, "Virtual-2 is in use by a lease");
    }
    expect_painted(1, 1)?;
    lessee.finish()?;

    for number in 2..8 {
        seat(&format!("add seat{number} -o Virtual-2"));
    }
    refuses(0, "add seat8 -o Virtual-2", "at most 8 seats");
    let before = (seat("list"), files());
    fails(
        &mut ochrectl("seat add seat8 -o Virtual-2"),
        1,
        "too many seats: there can be 8",
    );
    assert_eq!((seat("list"), files()), before);
    Ok(())
}

fn only_what_is_persisted_is_stored() -> Outcome {
    let _tidy = Tidy;
    seat("add seat1 --output Virtual-1,Virtual-2");
    assert!(!fs::exists(STORED)?);
    seat("move --output Virtual-1 --to seat0 --persist");
    assert_eq!(seat("check"), "seat1: Virtual-2\n");
    assert!(seat("remove seat1").ends_with("seat1 (no card): no outputs\n  at boot: Virtual-2\n"));
    assert!(seat("restore").ends_with("card1): Virtual-2\n  at boot: the same\n"));
    seat("remove seat1 --persist");
    assert_eq!(files(), [None, None, None, None]);
    Ok(())
}

fn a_file_that_was_edited_is_restored() -> Outcome {
    let _tidy = Tidy;
    let example = examples::block::<6>(SEATS, "version = 1").join("\r\n");
    let [check, restore] = examples::block(SEATS, "seat restore");
    fs::create_dir_all("/etc/ochre")?;
    fs::write(STORED, example.replace("output", "ouput"))?;
    for line in [check, restore] {
        fails(
            &mut command(line),
            1,
            "/etc/ochre/seats.conf: line 4: \"ouput",
        );
    }
    fs::write(STORED, example.replace("Virtual-2", "Virtual-9"))?;
    fails(
        &mut command(restore),
        1,
        r#"[seat1]: there is no output "Virtual-9""#,
    );
    assert!(!fs::exists("/dev/dri/card1")?);

    fs::write(STORED, &example)?;
    crate::ochrectl::succeeds(&mut command(restore));
    assert_eq!(listed("outputs")["seat1"], json!(["Virtual-2"]));
    assert_eq!(listed("inputs")["seat1"].as_array().map(Vec::len), Some(2));
    assert_eq!(fs::read_to_string(STORED)?, example);

    // Its input devices wait for the hardware to return, until it is removed.
    driver::reload("")?;
    assert_eq!(listed("cards")["seat1"], json!([]));
    seat("remove seat1 --persist");
    assert_eq!(files(), [None, None, None, None]);
    Ok(())
}
