// SPDX-License-Identifier: GPL-2.0

//! From RGB to YUYV and NV12: ITU-R BT.601, in limited range.

use crate::driver::display::rect::Rect;
use crate::kapi::{
    memory::Sink,
    v4l2::{Encoding, Format},
};
use kernel::{prelude::*, task::might_sleep};

/// The weights of red, green and blue, in units of 2^-16. They come from the standard's
/// Kr = 0.299 and Kb = 0.114, scaled by 219/255 for luma and by 224/255 for chroma.
const LUMA: [i32; 3] = [16829, 33039, 6416];
const BLUE_DIFFERENCE: [i32; 3] = [-9714, -19070, 28784];
const RED_DIFFERENCE: [i32; 3] = [28784, -24103, -4681];

/// `offset` plus the weighted sum of `channels`, divided by 2^`shift` and rounded.
#[inline(always)]
fn level(weights: [i32; 3], channels: [i32; 3], offset: i32, shift: u32) -> u8 {
    // Channels have at most ten bits, so nothing wraps; this spares the checks.
    let term = |index: usize| weights[index].wrapping_mul(channels[index]);
    let bias = (offset << shift) + (1 << (shift - 1));
    (term(0)
        .wrapping_add(term(1))
        .wrapping_add(term(2))
        .wrapping_add(bias)
        >> shift) as u8
}

#[inline(always)]
fn channels(pixel: u32) -> [i32; 3] {
    [16, 8, 0].map(|shift| i32::from((pixel >> shift) as u8))
}

/// Encodes two neighbouring `0x??RRGGBB`, which share the mean of their chroma.
#[inline(always)]
pub(crate) fn pair(left: u32, right: u32) -> [u8; 4] {
    let (left, right) = (channels(left), channels(right));
    let sum = [left[0] + right[0], left[1] + right[1], left[2] + right[2]];
    [
        level(LUMA, left, 16, 16),
        level(BLUE_DIFFERENCE, sum, 128, 17),
        level(LUMA, right, 16, 16),
        level(RED_DIFFERENCE, sum, 128, 17),
    ]
}

/// Encodes a square of four pixels. Returns the luma of each, and then the mean of their chroma.
#[inline(always)]
pub(crate) fn square(pixels: [u32; 4]) -> ([u8; 4], [u8; 2]) {
    let [a, b, c, d] = pixels.map(channels);
    let total = |index: usize| a[index] + b[index] + c[index] + d[index];
    let sum = [total(0), total(1), total(2)];
    let luma = |pixel| level(LUMA, pixel, 16, 16);
    let chroma = |weights| level(weights, sum, 128, 18);
    (
        [luma(a), luma(b), luma(c), luma(d)],
        [chroma(BLUE_DIFFERENCE), chroma(RED_DIFFERENCE)],
    )
}

/// Encodes `rect` of a picture into a frame. No edge of it parts pixels that share their chroma.
/// `room` has four bytes for each pixel of a row.
pub(super) fn convert(
    picture: &[u32],
    rect: Rect,
    room: &mut [u8],
    frame: Sink<'_>,
    format: Format,
) -> Result {
    let (width, left, count) = (
        usize::from(format.size.width),
        rect.columns().start,
        rect.columns().len(),
    );
    let row = |y: usize| picture.get(y * width + left..)?.get(..count);
    if format.encoding == Encoding::Yuyv {
        let bytes = room.get_mut(..2 * count).ok_or(EINVAL)?;
        return rect.rows().try_for_each(|y| {
            let pixels = row(y).ok_or(EINVAL)?;
            for x in 0..count / 2 {
                bytes[4 * x..][..4].copy_from_slice(&pair(pixels[2 * x], pixels[2 * x + 1]));
            }
            might_sleep();
            frame.write(2 * (y * width + left), bytes)
        });
    }
    let (upper, rest) = room.split_at_mut_checked(count).ok_or(EINVAL)?;
    let (lower, rest) = rest.split_at_mut_checked(count).ok_or(EINVAL)?;
    let chroma = rest.get_mut(..count).ok_or(EINVAL)?;
    let chroma_plane = Rect::whole(format.size).area();
    rect.rows().step_by(2).try_for_each(|y| {
        let (above, below) = Option::zip(row(y), row(y + 1)).ok_or(EINVAL)?;
        for x in (0..count / 2).map(|x| 2 * x) {
            let (luma, shared) = square([above[x], above[x + 1], below[x], below[x + 1]]);
            [upper[x], upper[x + 1], lower[x], lower[x + 1]] = luma;
            [chroma[x], chroma[x + 1]] = shared;
        }
        might_sleep();
        frame.write(y * width + left, upper)?;
        frame.write((y + 1) * width + left, lower)?;
        frame.write(chroma_plane + y / 2 * width + left, chroma)
    })
}
