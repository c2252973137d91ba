// SPDX-License-Identifier: GPL-2.0

//! Programs that render through GBM, and flip for themselves.

use std::fs;
use std::io::Write;
use std::os::unix::fs::symlink;

use anyhow::Context;
use guest::{Card, Outcome, case, edid, paint};
use harness::{Driver, Machine, Test, host, machine, wait_until};
use rustix::process::Signal;

use super::{Log, expect_to_show, without_copies_or_leaks};
use crate::kmscube::expect_spinning;
use crate::ochrectl::{ochrectl, succeeds};
use crate::program::{Program, command, load_png, save_png};

pub fn tests() -> Vec<Test> {
    let has_3d = |m: &Machine| m.device.has_3d();
    vec![
        case!(kmscube).on(has_3d),
        case!(kmscube_with_fences).on(has_3d).slow(),
        case!(glmark2_shows_a_texture).on(has_3d).slow().limit(300),
        case!(a_turned_cube_and_its_screenshot)
            .on(|m| m.device.has_3d() && m.driver == Driver::Ochre),
        case!(two_lessees)
            .on(|m| m.device.has_3d() && m.heads >= 2 && m.driver == Driver::Ochre)
            .slow()
            .limit(300),
    ]
}

struct Cube {
    program: Program,
    log: Log,
}

impl Cube {
    fn start(line: &str) -> Outcome<Self> {
        let (program, log) = Log::start(&mut command(line))?;
        Ok(Self { program, log })
    }

    /// It quits on any input, and only then flushes what it has printed.
    fn quit(mut self) -> Outcome {
        let input = self.program.0.stdin.as_mut().context("no input")?;
        input.write_all(b"\n")?;
        self.program.wait()?;
        self.log.expect_virgl("renderer:")
    }
}

fn spins(line: &str) -> Outcome {
    without_copies_or_leaks(|| {
        let cube = Cube::start(line)?;
        expect_spinning(0, machine().size)?;
        cube.quit()
    })
}

fn kmscube() -> Outcome {
    spins("kmscube")
}

/// Its atomic mode passes a fence file each way between the renderer and the display.
fn kmscube_with_fences() -> Outcome {
    spins("kmscube --atomic")
}

fn a_turned_cube_and_its_screenshot() -> Outcome {
    for degrees in [0, 90] {
        let cube = Cube::start(&format!(
            "ochrectl run -o Virtual-1 --rotate {degrees} -- kmscube"
        ))?;
        expect_spinning(0, machine().size)?;
        succeeds(&mut command("pkill -STOP --exact kmscube"));
        let same = wait_until("the screenshot to be what the host shows", || {
            let png = ochrectl("screenshot -o Virtual-1 -").output()?.stdout;
            let picture = paint::turn(&load_png(&png).map_err(|failure| failure.0)?, degrees);
            Ok(picture.colours() > 100 && host::screen(0)?.difference(&picture).is_none())
        });
        succeeds(&mut command("pkill -CONT --exact kmscube"));
        same?;
        cube.quit()?;
    }
    Ok(())
}

fn two_lessees() -> Outcome {
    let lessee = |output, (width, height)| {
        Cube::start(&format!(
            "ochrectl run --output Virtual-{output} -- kmscube -v {width}x{height}"
        ))
    };
    // The sizes tell whose cube a head shows.
    let sizes = [(640, 480), (800, 600)];
    without_copies_or_leaks(|| {
        let first = lessee(1, sizes[0])?;
        expect_spinning(0, sizes[0])?;
        let second = lessee(2, sizes[1])?;
        expect_spinning(1, sizes[1])?;
        expect_spinning(0, sizes[0])?;
        first.quit()?;
        expect_spinning(1, sizes[1])?;
        second.quit()
    })
}

/// Leaves the first head one mode while it lives, since glmark2 takes the largest: 5120x2160.
struct OneMode;

impl OneMode {
    /// In 800x600, its default size, it never makes its window.
    const SIZE: (u32, u32) = (640, 480);
    const OVERRIDE: &str = "/sys/kernel/debug/dri/0/Virtual-1/edid_override";

    fn set() -> Outcome<Self> {
        fs::write(Self::OVERRIDE, edid::with_one_mode(Self::SIZE))?;
        let this = Self;
        // The C driver reads an EDID only when the host reports a change.
        host::resize(0, Self::SIZE.0, Self::SIZE.1)?;
        let card = Card::open();
        let connector = card.heads()[0].connector;
        wait_until("one mode", || {
            Ok(card.connector(connector)?.modes.len() == 1)
        })?;
        Ok(this)
    }
}

impl Drop for OneMode {
    fn drop(&mut self) {
        let _ = fs::write(Self::OVERRIDE, "reset");
    }
}

/// Its `effect2d` scene, with the default kernel, draws one texture over the whole screen.
fn glmark2_shows_a_texture() -> Outcome {
    let _mode = OneMode::set()?;
    let (data, picture) = (tempfile::tempdir()?, paint::pattern(OneMode::SIZE, 1));
    for folder in ["models", "shaders"] {
        let own = format!("/usr/share/glmark2/{folder}");
        symlink(own, data.path().join(folder))?;
    }
    fs::create_dir(data.path().join("textures"))?;
    save_png(&picture, &data.path().join("textures/effect-2d.png"))?;
    without_copies_or_leaks(|| {
        // The C driver cannot show its first choice, ARGB8888.
        let mut glmark2 = command(
            "glmark2-es2-drm --visual-config alpha=0 --benchmark effect2d:duration=3600 --data-path",
        );
        let (mut program, log) = Log::start(glmark2.arg(data.path()))?;
        expect_to_show(&mut program, &picture)?;
        program.end(Signal::INT)?;
        log.expect_virgl("GL_RENDERER:")
    })
}
