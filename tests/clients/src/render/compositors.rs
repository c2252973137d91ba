// SPDX-License-Identifier: GPL-2.0

//! Display servers that render on the host, and a client whose buffers they import.

use guest::session::Session;
use guest::{Outcome, test, vt};
use harness::{Test, host};
use rustix::process::Signal;

use super::{Log, expect_to_show, without_copies_or_leaks};
use crate::desktops::client::Client;
use crate::desktops::console;
use crate::program::{save_png, wallpaper};

pub fn tests() -> Vec<Test> {
    let case = |name, client| {
        test(format!("render/compositors/{name}"), move || {
            without_copies_or_leaks(|| shows_and_leaves(client))
        })
    };
    [
        case("weston", Client::Weston),
        case("sway", Client::Sway),
        case("xorg", Client::Xorg { depth: 24 }),
    ]
    .map(|test| test.on(|m| m.device.has_3d()).slow().limit(600))
    .into()
}

fn shows_and_leaves(client: Client) -> Outcome {
    let console = console::paint()?;
    let session = Session::new()?;
    vt::switch_to(2)?;
    let (program, log) = Log::start(&mut client.command(&session, "", 1)?)?;
    let mut running = client.adopt(program, &session, 1)?;
    running.expect_on(0)?;
    if let Client::Xorg { .. } = client {
        log.expect_virgl("glamor X acceleration enabled on")?;
    } else {
        log.expect_virgl("GL renderer:")?;
        shows_an_opengl_window(&session)?;
        running.expect_on(0)?;
    }

    vt::switch_to(1)?;
    host::expect_screen(0, &console)?;
    vt::switch_to(2)?;
    running.expect_on(0)?;

    running.program.end(Signal::TERM)?;
    vt::switch_to(1)?;
    Ok(host::expect_screen(0, &console)?)
}

/// The window's buffers are rendered in one context, and reach another as dma-bufs.
fn shows_an_opengl_window(session: &Session) -> Outcome {
    let (picture, image) = (wallpaper(2), session.path("window.png"));
    save_png(&picture, &image)?;
    let mut mpv = session.command(
        "mpv --no-config --vo=gpu --gpu-context=wayland --profile=fast --fullscreen \
         --fs-screen-name=Virtual-1 --load-scripts=no --osc=no --osd-level=0 --quiet \
         --msg-level=vo=v --image-display-duration=inf",
    );
    let (mut program, log) = Log::start(mpv.arg(image).env("WAYLAND_DISPLAY", "wayland-1"))?;
    expect_to_show(&mut program, &picture)?;
    program.end(Signal::TERM)?;
    log.expect_virgl("GL_RENDERER=")
}
