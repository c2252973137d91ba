// SPDX-License-Identifier: GPL-2.0

//! `run --rotate`, `ochrectl output` and `ochrectl screenshot`.

use std::fs::{self, File};

use guest::{Outcome, Picture, Rect, case, paint};
use harness::{Test, driver, host, machine};
use serde_json::json;

use super::owner::{VIDEO, as_user, serve};
use super::{Painter, expect_off, expect_painted, fails, holders, ochrectl, status, succeeds};
use crate::program::{load_png, wallpaper};

pub fn tests() -> Vec<Test> {
    vec![
        case!(a_program_gets_a_portrait_monitor),
        case!(a_mount_goes_with_its_program).once(),
        case!(bad_ones_are_named).once(),
        case!(the_console_is_refitted),
        case!(a_screenshot_is_for_root_and_the_holder).once(),
    ]
}

fn first_output() -> String {
    format!("{}-1", machine().connector_type())
}

fn portrait(seed: u32) -> Picture {
    paint::pattern((machine().size.1, machine().size.0), seed)
}

fn start(options: &str, seed: u32) -> Outcome<Painter> {
    let mut painter = Painter::start(ochrectl(&format!("run {options} --")))?;
    painter.open();
    painter.paint(seed);
    Ok(painter)
}

fn screenshot(mut command: std::process::Command) -> Outcome<Picture> {
    let output = command.output()?;
    assert!(output.status.success(), "{output:?}");
    load_png(&output.stdout)
}

fn a_program_gets_a_portrait_monitor() -> Outcome {
    let output = first_output();
    let painter = start(&format!("-o {output} --rotate 90"), 1)?;
    host::expect_screen(0, &paint::turn(&portrait(1), 90))?;
    assert_eq!(status()["heads"][0]["mount"], json!({ "rotate": 90 }));
    let file = tempfile::NamedTempFile::new()?;
    succeeds(ochrectl(&format!("screenshot --output {output}")).arg(file.path()));
    assert_eq!(load_png(&fs::read(file)?)?.difference(&portrait(1)), None);
    painter.finish()?;
    Painter::showing(0, "upright", 2)?.finish()
}

fn a_mount_goes_with_its_program() -> Outcome {
    let mut plain = Painter::showing(1, "plain", 1)?;
    let mut small = start(
        "-o Virtual-1 --name small --mode 640x400 --margins 20,0,0,10",
        2,
    )?;
    let area = Rect::new((20, 0), (620, 390));
    let inset = |seed| paint::stretch(&paint::pattern((640, 400), seed), area, (640, 400));
    host::expect_screen(0, &inset(2))?;
    assert_eq!(status()["heads"][0]["modes"], json!(["640x400"]));

    succeeds(&mut ochrectl("move -o Virtual-1 --to plain"));
    plain.paint(3);
    expect_painted(0, 3)?;
    succeeds(&mut ochrectl("move -o Virtual-2 --to small"));
    small.paint(4);
    host::expect_screen(1, &inset(4))?;
    small.finish()?;
    expect_off(1)?;
    assert!(status()["heads"][1]["mount"].is_null());
    plain.finish()
}

fn bad_ones_are_named() -> Outcome {
    let painter = Painter::showing(1, "holder", 1)?;
    for (arguments, code, cause) in [
        ("run -o Virtual-1 --rotate 45 -- true", 2, "0, 90, 180, 270"),
        ("run -o Virtual-1 --mode 720p -- true", 125, "is no mode"),
        (
            "run -o Virtual-1 --margins 1,2 -- true",
            125,
            "LEFT,RIGHT,TOP,BOTTOM",
        ),
        (
            "run -o Virtual-1 --margins 600 -- true",
            125,
            "reaches the middle",
        ),
        ("run -o Virtual-1 --persist -- true", 125, "needs systemd"),
        ("output set -o Virtual-1", 1, "give --rotate"),
        ("output set -o Virtual-2 --rotate 90", 1, "it is leased"),
        (
            "output set -o HDMI-1 --rotate 90",
            1,
            "the device has Virtual-1, Virtual-2",
        ),
        (
            "screenshot -o Virtual-2 /none/a.png",
            1,
            "cannot write /none/a.png",
        ),
    ] {
        fails(&mut ochrectl(arguments), code, cause);
    }
    let fbdev = File::options().read(true).write(true).open("/dev/fb0")?;
    let _mapped = guest::Mapping::new(fbdev, 0, 4096)?;
    fails(
        &mut ochrectl("output set -o Virtual-1 --rotate 90"),
        1,
        "has the console's /dev/fb open",
    );
    assert_eq!(holders(), json!([null, "holder"]));
    assert!(status()["heads"][0]["mode"].is_object());
    succeeds(&mut ochrectl("run -o Virtual-1 -- true"));
    fails(
        &mut ochrectl("screenshot -o Virtual-1 -"),
        1,
        "Virtual-1 is off",
    );
    expect_painted(1, 1)?;
    painter.finish()
}

fn the_console_is_refitted() -> Outcome {
    const RED: u32 = 0xaa_0000;
    driver::disturb();
    let (output, (width, height)) = (first_output(), machine().size);
    // With a second head, the console has what both can show.
    let rows = if machine().heads == 1 { width } else { height } / 16;
    let last_line_is = |area: Rect| {
        fs::write(
            "/dev/tty1",
            "\x1bc\x1b[?25l\x1b[999;1H\x1b[41m\x1b[2K\x1b[0m",
        )?;
        let black = Picture::filled(width, height, 0);
        let bar = Picture::filled(area.width, area.height, 0xff00_0000 | RED);
        host::expect_screen(
            0,
            &paint::compose(&black, &bar, (area.x as i32, area.y as i32)),
        )
    };
    let said = succeeds(&mut ochrectl(&format!(
        "output set -o {output} --rotate 90"
    )));
    assert_eq!(said, format!("{output}: mounted with --rotate 90\n"));
    last_line_is(Rect::new((width - 16 * rows, 0), (16, height)))?;

    // A program's own options leave the rest as it is.
    let painter = start(&format!("-o {output} --margins 0"), 1)?;
    host::expect_screen(0, &paint::turn(&portrait(1), 90))?;
    painter.finish()?;

    succeeds(&mut ochrectl(&format!("output reset -o {output}")));
    last_line_is(Rect::new((0, height / 16 * 16 - 16), (width, 16)))?;
    Ok(fs::write("/dev/tty1", "\x1bc")?)
}

fn a_screenshot_is_for_root_and_the_holder() -> Outcome {
    const SCREENSHOT: &str = "screenshot --output Virtual-2 -";
    let mut owner = serve("--group video")?;
    let mut painter = Painter::start(as_user(1000, VIDEO, "run --output Virtual-2 --"))?;
    painter.open();
    painter.paint(1);
    for command in [ochrectl(SCREENSHOT), as_user(1000, VIDEO, SCREENSHOT)] {
        assert_eq!(screenshot(command)?.difference(&wallpaper(1)), None);
    }
    fails(
        &mut as_user(1001, VIDEO, SCREENSHOT),
        1,
        "belongs to user 1000",
    );
    painter.finish()?;
    assert!(owner.end(rustix::process::Signal::TERM)?.success());
    Ok(())
}
