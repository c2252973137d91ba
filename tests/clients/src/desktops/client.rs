// SPDX-License-Identifier: GPL-2.0

//! Starts each client so that it shows a known picture and nothing else.

use std::fs;
use std::process::Command;

use guest::session::Session;
use guest::{Card, Outcome, Picture, paint, vt};
use harness::{Device, host, machine};

use crate::program::{Program, patiently, save_png, wallpaper};

#[derive(Clone, Copy, Debug)]
pub enum Client {
    Weston,
    /// It draws into dumb buffers and reports damage, which plain Weston leaves to Mesa.
    WestonPixman,
    Sway,
    Xorg {
        depth: u32,
    },
    Mpv,
}

pub struct Running {
    pub program: Program,
    picture: Picture,
}

impl Running {
    pub fn picture(&self) -> &Picture {
        &self.picture
    }

    pub fn expect_on(&self, head: u32) -> Outcome {
        patiently(|| host::expect_screen(head, &self.picture))
    }
}

impl Client {
    /// Starts it on the active VT or, if `wrapper` is not empty, under that command.
    pub fn start(self, session: &Session, wrapper: &str, seed: u32) -> Outcome<Running> {
        let program = Program::start(&mut self.command(session, wrapper, seed)?)?;
        self.adopt(program, session, seed)
    }

    /// Takes on a program that was started from [`Client::command`].
    pub fn adopt(self, program: Program, session: &Session, seed: u32) -> Outcome<Running> {
        let picture = match self {
            Self::Xorg { depth: 16 } => through_gamma_table(&draw_grid(session, seed)?)?,
            Self::Xorg { .. } => draw_grid(session, seed)?,
            _ => wallpaper(seed),
        };
        Ok(Running { program, picture })
    }

    pub fn command(self, session: &Session, wrapper: &str, seed: u32) -> Outcome<Command> {
        let (image, config) = (
            session.path(&format!("{seed}.png")),
            session.path(&format!("{seed}.conf")),
        );
        save_png(&wallpaper(seed), &image)?;
        let (image, config_name) = (image.display(), config.display());
        let vt = vt::active()?;
        // A microvm has no keyboard, without which a compositor stops on any driver.
        let without_input = |words| match machine().device {
            Device::VirtioMmio => words,
            _ => "",
        };
        let device = machine().device;
        // Sway and Xorg name their renderer only when asked.
        let verbose = |words| if device.has_3d() { words } else { "" };
        let line = match self {
            Self::Weston | Self::WestonPixman => {
                // A window that is fading out when its output goes stays, faintly, for good.
                let shell = "background-type=tile\npanel-position=none\n\
                    startup-animation=none\nclose-animation=none";
                fs::write(
                    &config,
                    format!("[shell]\nbackground-image={image}\n{shell}\n[input-method]\npath=\n"),
                )?;
                let renderer = match self {
                    Self::WestonPixman => "--renderer=pixman",
                    _ => "",
                };
                let input = without_input("--continue-without-input");
                format!("weston {renderer} {input} --config={config_name} --idle-time=0")
            }
            Self::Sway => {
                fs::write(
                    &config,
                    format!("xwayland disable\nswaynag_command -\noutput * bg {image} tile\n"),
                )?;
                let input = without_input("WLR_LIBINPUT_NO_DEVICES=1");
                // On virtio it draws with llvmpipe, and flips while that one's threads are still at
                // work. The host then keeps a half-drawn frame, from the C driver as from Ochre.
                let threads = if device.is_virtio() && !device.has_3d() {
                    "LP_NUM_THREADS=0"
                } else {
                    ""
                };
                let verbose = verbose("--verbose");
                format!("env {input} {threads} sway {verbose} --config {config_name}")
            }
            Self::Xorg { depth } => {
                let share = if wrapper.is_empty() {
                    ""
                } else {
                    "-sharevts -novtswitch"
                };
                let verbose = verbose("-verbose 3");
                format!(
                    "Xorg :{seed} vt{vt} {share} {verbose} -depth {depth} -nocursor -noreset -s 0 -logfile /tmp/Xorg.log"
                )
            }
            Self::Mpv => {
                // It follows VT switches through its controlling terminal.
                let terminal = if wrapper.is_empty() {
                    format!("setsid openvt --exec --force --console {vt} --")
                } else {
                    String::new()
                };
                format!(
                    "{terminal} mpv --no-config --vo=drm --load-scripts=no --osc=no --osd-level=0 --quiet --image-display-duration=inf {image}"
                )
            }
        };
        Ok(session.command(&format!("{wrapper} {line}")))
    }
}

/// What the first head makes of a picture.
///
/// At depth 16, Xorg works its table out in ten bits and rounds down. Some greens so come out one
/// level low, such as the two of the grid.
fn through_gamma_table(picture: &Picture) -> Outcome<Picture> {
    let card = Card::open();
    let blob = card.property(card.heads()[0].crtc, "GAMMA_LUT")?;
    let table = card.blob(blob.try_into()?)?;
    // An entry is red, green, blue and a spare, in 16 bits each.
    let level = |channel: usize, level: u8| table[8 * usize::from(level) + 2 * channel + 1];
    Ok(paint::map(picture, |pixel| {
        let [_, red, green, blue] = pixel.to_be_bytes();
        u32::from_be_bytes([0, level(0, red), level(1, green), level(2, blue)])
    }))
}

/// Puts a grid on an X display's root window, in colours that depth 16 has too.
fn draw_grid(session: &Session, display: u32) -> Outcome<Picture> {
    const LINES: u32 = 0xff_8200;
    const FIELD: u32 = 0x10_41c6;
    let line = format!("xsetroot -display :{display} -mod 8 4 -fg #{LINES:06x} -bg #{FIELD:06x}");
    patiently(|| {
        harness::wait_until("the X server", || {
            Ok(session.command(&line).output()?.status.success())
        })
    })?;
    let (width, height) = machine().size;
    Ok(Picture::from_fn(width, height, |x, y| {
        if x % 8 == 0 || y % 4 == 0 {
            LINES
        } else {
            FIELD
        }
    }))
}
