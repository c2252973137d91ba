// SPDX-License-Identifier: GPL-2.0

//! Adding, changing, storing and removing monitors.

use std::fs;

use guest::system::Uevents;
use guest::{Node, Outcome, case, mode_size, process};
use harness::{Device, Driver, Test, driver, wait_until};
use rustix::process::Signal;
use serde_json::json;

use super::{Shown, Tidy, camera, card_node, listed, monitor};
use crate::ochrectl::{fails, ochrectl, succeeds};
use crate::program::{Program, command};

pub fn tests() -> Vec<Test> {
    let tests = [
        case!(each_change_is_a_hotplug),
        case!(sixteen_of_any_size_and_rate),
        case!(bad_input_names_the_cause),
        case!(a_real_edid_and_hdr),
        case!(one_goes_with_its_program),
        case!(stored_ones_come_back),
        case!(seats_and_leases_work_on_them),
    ];
    let tests = tests.map(|test| test.once().on(|m| m.driver == Driver::Ochre));
    let alone = case!(kmscube_needs_no_display).everywhere();
    let alone = alone.on(|m| m.device == Device::None);
    tests.into_iter().chain([alone]).collect()
}

fn kmscube_needs_no_display() -> Outcome {
    let _tidy = Tidy;
    assert!(!fs::exists("/dev/dri/card0")?);
    monitor("add cube --mode 320x240");
    let recorder = camera("cube")?;
    let stream = recorder.stream()?;
    let mut cube = Program::start(&mut command("kmscube"))?;
    wait_until("a cube", || Ok(stream.frame()?.picture().colours() > 500))?;
    cube.end(Signal::TERM).map(drop)
}

fn each_change_is_a_hotplug() -> Outcome {
    let (_tidy, cards) = (Tidy, Node::all().len());
    assert_eq!(monitor("list"), "");
    assert_eq!(Node::all().len(), cards);
    assert_eq!(
        monitor("add tablet --mode 641x480@50"),
        "tablet (Virtual-3): 641x480@50, camera /dev/v4l/by-id/ochre-tablet for user 0\n"
    );
    let shown = Shown::new(card_node(), 0, 1)?;
    let recorder = camera("tablet")?;
    shown.expect_in(&recorder)?;
    let status = succeeds(&mut ochrectl("status --device card1"));
    assert!(
        status.contains("641x480@50, camera /dev/v4l/by-id/ochre-tablet"),
        "{status}"
    );

    let connector = |head: usize| shown.card.connector(shown.card.heads()[head].connector);
    for (change, head, size) in [
        ("set tablet --mode 800x600", 0, Some((800, 600))),
        ("add phone --mode 360x800", 1, Some((360, 800))),
        ("remove phone", 1, None),
    ] {
        let uevents = Uevents::listen()?;
        monitor(change);
        uevents.expect(&["HOTPLUG=1"]);
        assert_eq!(
            connector(head)?.preferred_mode().as_ref().map(mode_size),
            size
        );
    }
    assert_eq!(connector(0)?.millimetres, (220, 160));
    recorder.format()?;
    monitor("remove tablet");
    guest::refused!(recorder.format(), NODEV);
    assert!(!connector(0)?.connected && !fs::exists("/dev/v4l/by-id/ochre-tablet")?);
    Ok(())
}

fn sixteen_of_any_size_and_rate() -> Outcome {
    let _tidy = Tidy;
    let sizes = [(64, 64), (2361, 1641), (5120, 1440), (8192, 8192)];
    let modes = sizes
        .map(|size| [10, 60, 165, 1000].map(|rate| (size, rate)))
        .concat();
    for (index, ((width, height), rate)) in modes.iter().enumerate() {
        monitor(&format!("add m{index} --mode {width}x{height}@{rate}"));
    }
    fails(&mut ochrectl("monitor add more"), 1, "at most 16 monitors");
    let card = card_node().open();
    for (head, wanted) in card.heads().iter().zip(modes) {
        let mode = card.connector(head.connector)?.modes[0];
        assert_eq!((mode_size(&mode), mode.vrefresh), wanted);
    }
    Ok(())
}

fn bad_input_names_the_cause() -> Outcome {
    let (_tidy, cards) = (Tidy, Node::all().len());
    for (arguments, cause) in [
        ("add a/b", "a monitor's name has 1 to 31"),
        ("add Virtual-1", "is the name of an output"),
        (
            "add a --mode 9000x100",
            "each side must have 64 to 8192 pixels",
        ),
        ("add a --mode 800x600@5", "from 10 to 1000 Hz"),
        ("add a --mode big", "no mode like"),
        (
            "add a --edid /etc/passwd",
            "is no EDID: it lacks the header",
        ),
        ("add a --edid /dev/zero", "is no EDID"),
        ("add a --user no-one", "there is no user"),
        ("add a --persist -- true", "cannot be stored"),
        ("set a --mode 800x600", "there is no monitor"),
        ("remove a", "there is no monitor"),
    ] {
        fails(&mut ochrectl(&format!("monitor {arguments}")), 1, cause);
    }
    assert_eq!(Node::all().len(), cards);
    monitor("add a");
    fails(&mut ochrectl("monitor add a"), 1, "exists already");

    let control = fs::File::open("/dev/ochre-monitors")?;
    let name = guest::seat::field("b");
    let good = guest::with!(guest::uapi::SetMonitor {
        name,
        width: 64,
        height: 64,
        refresh_hz: 60,
        head: 1
    });
    let set = |change: fn(&mut guest::uapi::SetMonitor)| {
        let mut request = good;
        change(&mut request);
        guest::uapi::SET_MONITOR.call(&control, request)
    };
    guest::refused!(set(|it| it.width = 0x1_0040), RANGE);
    guest::refused!(set(|it| it.flags = 4), INVAL);
    guest::refused!(set(|it| it.flags = 1), NOENT);
    guest::refused!(set(|it| it.name[0] = b'a'), EXIST);
    guest::refused!(set(|it| it.head = 0), NOSPC);
    guest::refused!(set(|it| it.head = 16), NXIO);
    guest::refused!(set(|it| it.user = u32::MAX), INVAL);
    guest::refused!(set(|it| it.edid_size = 128), FAULT);
    guest::refused!(set(|it| it.edid_size = u32::MAX), INVAL);
    let add_card =
        |flags| guest::uapi::ADD_CARD.call(&control, guest::uapi::AddCard { flags, card: 99 });
    assert_eq!(add_card(0)?.card, card_node().0);
    guest::refused!(add_card(1), INVAL);
    let _nobody = process::Unprivileged::with_access_to(card_node())?;
    guest::refused!(set(|_| ()), ACCESS);
    guest::refused!(add_card(0), ACCESS);
    assert_eq!(listed().len(), 1);
    Ok(())
}

fn a_real_edid_and_hdr() -> Outcome {
    let _tidy = Tidy;
    let real = fs::read("/sys/class/drm/card0-Virtual-1/edid")?;
    fs::write("/tmp/real.edid", &real)?;
    monitor("add a --edid /tmp/real.edid");
    monitor("set a --user 7");
    let edid = || fs::read("/sys/class/drm/card1-Virtual-3/edid");
    assert_eq!(
        (edid()?, &listed()[0]["mode"]),
        (real, &json!("1024x768@75"))
    );

    monitor("set a --hdr");
    let hdr = edid()?.split_off(128);
    monitor("set a --mode 320x240");
    assert_eq!(edid()?.split_off(128), hdr);
    let Shown { card, head, .. } = &Shown::new(card_node(), 0, 2)?;
    const BT2020_RGB: u32 = 9;
    let commit = card.commit().set(head.connector, "Colorspace", BT2020_RGB);
    Ok(commit
        .set_blob(head.connector, "HDR_OUTPUT_METADATA", &[0u32; 8])
        .modeset()?)
}

fn one_goes_with_its_program() -> Outcome {
    let _tidy = Tidy;
    let mut add = ochrectl("monitor add a --mode 64x64 -- sh -c");
    fails(
        add.arg("ls -L $OCHRE_CAMERA && echo $OCHRE_OUTPUT >&2; exit 7"),
        7,
        "Virtual-3",
    );
    assert_eq!(monitor("list"), "");
    for signal in [Signal::TERM, Signal::KILL] {
        let mut program = Program::start(&mut ochrectl("monitor add a -- sleep 1000"))?;
        wait_until("the monitor", || Ok(camera("a").is_ok()))?;
        program.end(signal)?;
        assert_eq!(monitor("list"), "");
    }
    Ok(())
}

fn stored_ones_come_back() -> Outcome {
    const FILES: [&str; 3] = [
        "/etc/ochre/monitors.json",
        "/etc/systemd/system/ochre-monitors.service",
        "/etc/systemd/system/multi-user.target.wants/ochre-monitors.service",
    ];
    let _tidy = Tidy;
    monitor("add passing");
    monitor("add kept --mode 800x600@30 --user 7 --hdr --persist");
    let (before, unit) = (listed().remove(1), fs::read_to_string(FILES[2])?);
    let line = unit
        .lines()
        .find_map(|line| line.strip_prefix("ExecStart="));
    driver::reload("")?;
    for _ in 0..2 {
        succeeds(&mut command(line.expect("a command")));
        assert_eq!(listed(), [before.clone()]);
    }
    monitor("remove kept --persist");
    assert_eq!(
        FILES.map(|path| fs::symlink_metadata(path).is_ok()),
        [false; 3]
    );
    Ok(())
}

fn seats_and_leases_work_on_them() -> Outcome {
    let _tidy = Tidy;
    monitor("add remote --mode 320x240");
    let recorder = camera("remote")?;
    let stream = recorder.stream()?;
    succeeds(&mut ochrectl("seat add seat1 --output remote"));
    let shown = Shown::new(Node(card_node().0 + 1), 0, 3)?;
    assert_eq!(
        stream.fresh_frame()?.picture().difference(&shown.picture),
        None
    );
    drop(shown);
    succeeds(&mut ochrectl("seat remove seat1"));

    let mut cube = Program::start(&mut ochrectl(
        "run --output remote -- kmscube -D /dev/dri/card1",
    ))?;
    wait_until("a cube", || Ok(stream.frame()?.picture().colours() > 500))?;
    cube.end(Signal::TERM).map(drop)
}
