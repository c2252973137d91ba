// SPDX-License-Identifier: GPL-2.0

//! Desktops on the C driver's card extend to a monitor that is added while they run.

use std::process::Command;

use guest::session::Session;
use guest::{Format, Outcome, Picture, case};
use harness::{Driver, Machine, Test, machine, wait_until};
use rustix::process::Signal;

use super::{Tidy, card_node, listed, monitor};
use crate::desktops::client::Client;
use crate::login::desktop::{Desktop, as_user};
use crate::login::scene;
use crate::ochrectl::{ochrectl, succeeds};
use crate::program::{Program, command, patiently, wallpaper};

pub fn tests() -> Vec<Test> {
    let on_the_c_driver =
        |m: &Machine| m.driver == Driver::Upstream && m.device.is_virtio() && m.heads == 1;
    let alone = [
        case!(sway_has_a_seat_on_it),
        case!(kmsgrab_takes_the_framebuffer),
        case!(xorg_extends),
    ]
    .map(|test| test.slow().limit(400));
    let logins = [
        case!(gnome_extends),
        case!(kwin_extends),
        case!(kwin_offers_hdr),
    ];
    let logins = logins.map(|test| test.in_desktop_image().limit(1500));
    let all = alone.into_iter().chain(logins);
    all.map(|test| test.everywhere().on(on_the_c_driver))
        .collect()
}

fn add_tablet() {
    let (width, height) = machine().size;
    monitor(&format!("add tablet --mode {width}x{height}"));
}

fn ffmpeg() -> Command {
    command(
        "ffmpeg -v error -f v4l2 -input_format bgr0 -i /dev/v4l/by-id/ochre-tablet \
         -frames:v 1 -f rawvideo -",
    )
}

/// Waits until `recorder` prints exactly this picture.
#[track_caller]
fn expect_recorded(recorder: impl Fn() -> harness::Result<Vec<u8>>, picture: &Picture) -> Outcome {
    let mut fault = None;
    let outcome = patiently(|| {
        wait_until("the picture", || {
            std::thread::sleep(std::time::Duration::from_secs(1));
            let seen = Picture::from_bytes(picture.width, picture.height, &recorder()?)?;
            fault = seen.difference(picture);
            Ok(fault.is_none())
        })
    });
    assert_eq!(fault, None);
    outcome
}

fn by_ffmpeg() -> harness::Result<Vec<u8>> {
    Ok(ffmpeg().output()?.stdout)
}

/// wlroots 0.18 passes a buffer between cards only with a modifier, which `virtio_gpu` lacks.
fn sway_has_a_seat_on_it() -> Outcome {
    let (_tidy, session) = (Tidy, Session::new()?);
    add_tablet();
    succeeds(&mut ochrectl("seat add seat1 --output tablet"));
    let mut sway = Client::Sway.command(&session, "", 20)?;
    sway.env("LIBSEAT_BACKEND", "noop")
        .env("WLR_LIBINPUT_NO_DEVICES", "1");
    let mut sway = Program::start(sway.env("WLR_DRM_DEVICES", "/dev/dri/card2"))?;
    expect_recorded(by_ffmpeg, &wallpaper(20))?;
    sway.end(Signal::TERM)?;
    succeeds(&mut ochrectl("seat remove seat1"));
    Ok(())
}

fn kmsgrab_takes_the_framebuffer() -> Outcome {
    let _tidy = Tidy;
    add_tablet();
    let card = card_node().open();
    let (head, picture) = (card.heads()[0], wallpaper(22));
    let framebuffer = card.framebuffer_of(&picture, Format::Xrgb8888);
    card.show(&head, &card.preferred_mode(&head), &framebuffer)?;
    let grab = "ffmpeg -v error -f kmsgrab -device /dev/dri/card1 -i - -vf hwdownload,format=bgr0 \
                -frames:v 1 -f rawvideo -";
    expect_recorded(|| Ok(command(grab).output()?.stdout), &picture)
}

fn xorg_extends() -> Outcome {
    let (_tidy, session) = (Tidy, Session::new()?);
    let client = Client::Xorg { depth: 24 };
    let mut server = client.command(&session, "", 21)?;
    // Xorg draws for another card only with glamor, which it refuses on a renderer named llvmpipe.
    // The monitors' card still has to go without, as it does beside a real GPU.
    const NO_GLAMOR: &str = "Section \"OutputClass\"\nIdentifier \"monitors\"\n\
        MatchDriver \"ochre\"\nOption \"AccelMethod\" \"none\"\nEndSection\n";
    let config = session.path("monitors.conf");
    std::fs::write(&config, NO_GLAMOR)?;
    server.arg("-config").arg(config);
    // With threads, llvmpipe is still drawing when Xorg reports the damage.
    server.envs([("force_gl_renderer", "GPU"), ("LP_NUM_THREADS", "0")]);
    let mut xorg = client.adopt(Program::start(&mut server)?, &session, 21)?;
    xorg.expect_on(0)?;
    add_tablet();
    // Xorg leaves it to a desktop, or to the user, to light an output. It gives its own names.
    let xrandr = |words: &str| {
        session
            .command(&format!("xrandr -display :21 {words}"))
            .output()
    };
    let name = patiently(|| {
        harness::wait_for("the output", || {
            let list = String::from_utf8(xrandr("")?.stdout)?;
            let mut connected = list
                .lines()
                .filter_map(|line| line.split_once(" connected"));
            Ok(connected.nth(1).map(|(name, _)| name.to_owned()))
        })
    })?;
    let output = xrandr(&format!("--output {name} --auto --right-of Virtual-1"))?;
    assert!(output.status.success(), "{output:?}");
    // The grid repeats within the width of a screen.
    expect_recorded(by_ffmpeg, xorg.picture())?;
    xorg.program.end(Signal::TERM).map(drop)
}

fn extends(desktop: Desktop) -> Outcome {
    const GDM_FLAG: &str = "/run/udev/gdm-machine-has-hardware-gpu";
    // This guest loads its driver before udev starts, so GDM's rules have set it for the first card.
    let _ = std::fs::remove_file(GDM_FLAG);
    add_tablet();
    assert_eq!(listed().len(), 1);
    expect_recorded(
        by_ffmpeg,
        &scene::middle(&desktop.wallpaper()?, machine().size),
    )?;
    assert!(!std::fs::exists(GDM_FLAG)?);
    monitor("remove tablet");
    scene::expect(desktop, machine().size)
}

fn gnome_extends() -> Outcome {
    Desktop::Gnome.with_session(extends)
}

fn kwin_extends() -> Outcome {
    Desktop::Kwin.with_session(extends)
}

fn kwin_offers_hdr() -> Outcome {
    Desktop::Kwin.with_session(|_| {
        let (_tidy, (width, height)) = (Tidy, machine().size);
        monitor(&format!("add tablet --hdr --mode {width}x{height}"));
        let doctor = |words: &str| {
            let line = format!(
                "env WAYLAND_DISPLAY=wayland-0 QT_QPA_PLATFORM=wayland kscreen-doctor {words}"
            );
            succeeds(&mut as_user(&line))
        };
        patiently(|| {
            wait_until("the monitor", || {
                Ok(doctor("--outputs").contains("Virtual-2"))
            })
        })?;
        doctor("output.Virtual-2.hdr.enable output.Virtual-2.wcg.enable");
        let card = card_node().open();
        let head = card.heads()[0];
        let outcome = wait_until("HDR", || {
            let properties = card.properties(head.connector)?;
            Ok(properties["HDR_OUTPUT_METADATA"] != 0 && properties["Colorspace"] != 0)
        });
        Ok(outcome.inspect_err(|_| println!("{}", doctor("--outputs")))?)
    })
}
