// SPDX-License-Identifier: GPL-2.0

//! Recognises kmscube on the screen.

use guest::{Outcome, Picture};
use harness::host;

use crate::program::patiently;

/// A coloured cube in the middle of a field of half grey.
pub fn is_cube(seen: &Picture, size: (u32, u32)) -> bool {
    let is_field = |pixel: u32| matches!(pixel & 0xff_ffff, 0x7f_7f7f | 0x80_8080);
    let is_coloured = |pixel: u32| (pixel ^ (pixel >> 8)) & 0xffff != 0;
    let (width, height) = size;
    seen.size() == size
        && (0..height).all(|y| is_field(seen.at(0, y)) && is_field(seen.at(width - 1, y)))
        && is_coloured(seen.at(width / 2, height / 2))
}

/// Waits until a head shows the cube at this size, and then shows it turned further.
pub fn expect_spinning(head: u32, size: (u32, u32)) -> Outcome {
    let first = patiently(|| host::wait_screen(head, "kmscube", |seen| is_cube(seen, size)))?;
    host::wait_screen(head, "the cube to turn", |seen| {
        is_cube(seen, size) && *seen != first
    })?;
    Ok(())
}
