// SPDX-License-Identifier: GPL-2.0

//! The text console.

use std::fs;

use guest::{Outcome, Picture, case};
use harness::{Test, host, machine};

/// The kernel's default font.
const CELL: (u32, u32) = (8, 16);
/// The console's palette, which is the VGA's.
const BLUE: u32 = 0x00_00aa;
const GREEN: u32 = 0x00_aa00;
const RED: u32 = 0xaa_0000;

pub fn tests() -> Vec<Test> {
    vec![case!(it_draws_and_scrolls)]
}

/// A blue screen with a red bar of ten cells in one row, and a green one in the next.
fn bars_from(row: u32) -> Picture {
    let (width, height) = machine().size;
    Picture::from_fn(width, height, |x, y| match (x / CELL.0, y / CELL.1) {
        // What is left below the last whole line is margin.
        (_, line) if line == height / CELL.1 => 0,
        (0..10, line) if line == row => RED,
        (0..10, line) if line == row + 1 => GREEN,
        _ => BLUE,
    })
}

/// Draws on the VT in front, and returns what it then shows.
pub fn paint() -> Outcome<Picture> {
    let reset_and_hide_cursor = "\x1bc\x1b[?25l";
    let bar = " ".repeat(10);
    fs::write(
        "/dev/tty0",
        format!(
            "{reset_and_hide_cursor}\x1b[44m\x1b[2J\x1b[4;1H\x1b[41m{bar}\x1b[5;1H\x1b[42m{bar}\x1b[44m"
        ),
    )?;
    let picture = bars_from(3);
    host::expect_screen(0, &picture)?;
    Ok(picture)
}

fn it_draws_and_scrolls() -> Outcome {
    paint()?;
    fs::write("/dev/tty1", "\x1b[999;1H\n\n")?;
    host::expect_screen(0, &bars_from(1))?;
    Ok(fs::write("/dev/tty1", "\x1bc")?)
}
