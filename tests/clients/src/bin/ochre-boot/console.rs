// SPDX-License-Identifier: GPL-2.0

//! Logging in at the first virtual terminal, with the host's keyboard and eyes.

use std::fs::{self, File};
use std::os::fd::AsRawFd;

use anyhow::{Context, ensure};
use harness::host::{self, json};
use harness::{Picture, Result, machine, wait_until};

use crate::run;

/// The account that `tools/package/guest/set-up` makes.
const USER: &str = "tester";
const PASSWORD: &str = "picture";

/// Logs in, and waits until some head shows just what the terminal holds.
pub fn log_in() -> Result {
    answer("login:", USER)?;
    answer("Password:", PASSWORD)?;
    answer("$", "id")?;
    wait_until("the shell's answer", || {
        Ok(Terminal::read()?.text().contains(&format!("({USER}) gid=")))
    })?;
    let sessions = run("loginctl list-sessions --no-legend")?;
    let is_ours = |line: &str| [USER, "seat0", "tty1"].iter().all(|w| line.contains(w));
    ensure!(sessions.lines().any(is_ours), "{sessions}");

    let font = Font::read()?;
    let shown = wait_until("the terminal's text on a screen", || {
        let terminal = Terminal::read()?;
        for head in 0..machine().cards {
            if terminal.is_shown_by(&host::screen(head)?, &font) {
                return Ok(true);
            }
        }
        Ok(false)
    });
    let saved = host::save_screen(0, "login")?;
    shown.with_context(|| format!("see {saved}"))
}

fn wait_for_prompt(prompt: &str) -> Result {
    let mut text = String::new();
    wait_until(prompt, || {
        text = Terminal::read()?.text();
        Ok(text.trim_end().ends_with(prompt))
    })
    .with_context(|| format!("the terminal holds:\n{}", text.trim_end()))
}

fn answer(prompt: &str, letters: &str) -> Result {
    wait_for_prompt(prompt)?;
    for key in letters.chars().map(String::from).chain(["ret".into()]) {
        // Both at once: on a busy host, a key that is held repeats.
        let events = [true, false].map(|down| {
            json!({ "type": "key", "data": { "down": down, "key": { "type": "qcode", "data": key } } })
        });
        host::qmp("input-send-event", json!({ "events": events }))?;
    }
    Ok(())
}

struct Terminal {
    columns: usize,
    cursor: usize,
    glyphs: Vec<u8>,
}

impl Terminal {
    fn read() -> Result<Self> {
        let bytes = fs::read("/dev/vcsa1")?;
        let (&[_, columns, x, y], cells) = bytes.split_first_chunk().context("no header")?;
        let columns = usize::from(columns);
        Ok(Self {
            columns,
            cursor: usize::from(y) * columns + usize::from(x),
            glyphs: cells.iter().step_by(2).copied().collect(),
        })
    }

    fn text(&self) -> String {
        let line = |row| format!("{}\n", String::from_utf8_lossy(row).trim_end());
        self.glyphs.chunks(self.columns).map(line).collect()
    }

    /// Whether each pixel is lit just if its glyph says so. The cursor blinks, and does not count.
    fn is_shown_by(&self, picture: &Picture, font: &Font) -> bool {
        let rows = self.glyphs.len() / self.columns;
        let fits = (picture.width / Font::WIDTH) as usize == self.columns
            && (picture.height / font.height) as usize == rows;
        let is_drawn = |(cell, &glyph): (usize, &u8)| {
            let left = (cell % self.columns) as u32 * Font::WIDTH;
            let top = (cell / self.columns) as u32 * font.height;
            let is_lit = |x, y| picture.at(left + x, top + y) & 0xff_ffff != 0;
            cell == self.cursor
                || (0..font.height)
                    .all(|y| (0..Font::WIDTH).all(|x| is_lit(x, y) == font.is_set(glyph, x, y)))
        };
        fits && self.glyphs.iter().enumerate().all(is_drawn)
    }
}

struct Font {
    height: u32,
    rows: Vec<u8>,
}

/// `struct console_font_op` of `<linux/kd.h>`.
#[repr(C)]
struct FontOperation {
    operation: u32,
    flags: u32,
    width: u32,
    height: u32,
    count: u32,
    data: *mut u8,
}

impl Font {
    const WIDTH: u32 = 8;
    /// The rows that the kernel pads each glyph to.
    const PITCH: u32 = 32;

    fn read() -> Result<Self> {
        const KDFONTOP: libc::Ioctl = 0x4b72;
        const KD_FONT_OP_GET: u32 = 1;
        const GLYPHS: u32 = 256;
        let terminal = File::open("/dev/tty1")?;
        let mut rows = vec![0; (GLYPHS * Self::PITCH) as usize];
        let mut request = FontOperation {
            operation: KD_FONT_OP_GET,
            flags: 0,
            width: Self::WIDTH,
            height: Self::PITCH,
            count: GLYPHS,
            data: rows.as_mut_ptr(),
        };
        // SAFETY: The kernel refuses a font that is larger than `request` says, and `rows` has
        // room for one of that size.
        guest::check(unsafe { libc::ioctl(terminal.as_raw_fd(), KDFONTOP, &mut request) })
            .context("cannot read the console's font")?;
        let height = request.height;
        Ok(Self { height, rows })
    }

    fn is_set(&self, glyph: u8, x: u32, y: u32) -> bool {
        self.rows[(u32::from(glyph) * Self::PITCH + y) as usize] & (0x80 >> x) != 0
    }
}
