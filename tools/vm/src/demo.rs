// SPDX-License-Identifier: GPL-2.0

//! `make run`: a cube on every head, in windows or in a screenshot.

use anyhow::{bail, ensure};
use harness::{Picture, Result};

use crate::options::Options;
use crate::session::{Ending, Session};
use crate::{output, vnc};

/// A shaded cube has more colours than this; a console or a boot screen has far fewer.
const CUBE_COLOURS: usize = 500;
/// Pixels between heads in the screenshot, and heads in a row of it.
const GAP: u32 = 16;
const ROW: u32 = 4;
const HEADLESS_SECONDS: u32 = 240;

pub fn run(options: &Options) -> Result {
    let has_desktop = ["DISPLAY", "WAYLAND_DISPLAY"]
        .iter()
        .any(|name| std::env::var_os(name).is_some());
    let mut setup = options.setup(2)?;
    // QEMU's OpenGL windows after the first stay black, on any driver.
    if has_desktop && setup.machine.device.has_3d() {
        setup = options.setup(1)?;
    }
    setup.command = Some("ochre-demo".into());
    setup.window = has_desktop;
    if setup.window {
        eprintln!(">> close a window or press Ctrl-C to stop");
        match Session::start(&setup) {
            Ok(mut session) => {
                let ending = session.run(|_| Ok(false))?;
                ensure!(
                    matches!(ending, Ending::Down(_) | Ending::Exited(0)),
                    "kmscube failed"
                );
                return Ok(());
            }
            Err(error) => eprintln!(">> no window to be had ({error:#}): taking a screenshot"),
        }
        setup.window = false;
    }

    setup
        .timeout
        .get_or_insert(HEADLESS_SECONDS * setup.machine.kernel.slowdown());
    let mut screens = Vec::new();
    let ending = Session::start(&setup)?.run(|vm| {
        screens = vm.screens()?;
        Ok(screens.iter().all(|screen| screen.colours() > CUBE_COLOURS))
    })?;
    if ending != Ending::Stopped {
        bail!("kmscube ended before every head showed it");
    }
    println!(
        "The screen is saved as {}",
        output::save_png("screen", &side_by_side(&screens))?
    );
    Ok(())
}

fn side_by_side(screens: &[Picture]) -> Picture {
    let step_x = screens.iter().map(|screen| screen.width).max().unwrap_or(0) + GAP;
    let step_y = screens
        .iter()
        .map(|screen| screen.height)
        .max()
        .unwrap_or(0)
        + GAP;
    let count = screens.len() as u32;
    let mut sheet = Picture::filled(
        count.min(ROW) * step_x - GAP,
        count.div_ceil(ROW) * step_y - GAP,
        0,
    );
    for (n, screen) in (0..).zip(screens) {
        vnc::paste(&mut sheet, n % ROW * step_x, n / ROW * step_y, screen);
    }
    sheet
}
