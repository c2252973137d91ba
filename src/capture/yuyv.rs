// SPDX-License-Identifier: GPL-2.0

//! From RGB to YUYV: ITU-R BT.601, in limited range.

use core::cell::Cell;

/// The weights of red, green and blue, in units of 2^-16. They come from the standard's
/// Kr = 0.299 and Kb = 0.114, scaled by 219/255 for luma and by 224/255 for chroma.
const LUMA: [i32; 3] = [16829, 33039, 6416];
const BLUE_DIFFERENCE: [i32; 3] = [-9714, -19070, 28784];
const RED_DIFFERENCE: [i32; 3] = [28784, -24103, -4681];

/// `offset` plus the weighted sum of `channels`, divided by 2^`shift` and rounded.
#[inline(always)]
fn level(weights: [i32; 3], channels: [i32; 3], offset: i32, shift: u32) -> u8 {
    // Channels have at most nine bits, so nothing wraps; this spares the checks.
    let term = |index: usize| weights[index].wrapping_mul(channels[index]);
    let bias = (offset << shift) + (1 << (shift - 1));
    (term(0)
        .wrapping_add(term(1))
        .wrapping_add(term(2))
        .wrapping_add(bias)
        >> shift) as u8
}

/// Encodes two neighbouring `0x??RRGGBB`, which share the mean of their chroma.
#[inline(always)]
pub(crate) fn pair(left: u32, right: u32) -> [u8; 4] {
    let channels = |pixel: u32| [16, 8, 0].map(|shift| i32::from((pixel >> shift) as u8));
    let (left, right) = (channels(left), channels(right));
    let sum = [left[0] + right[0], left[1] + right[1], left[2] + right[2]];
    [
        level(LUMA, left, 16, 16),
        level(BLUE_DIFFERENCE, sum, 128, 17),
        level(LUMA, right, 16, 16),
        level(RED_DIFFERENCE, sum, 128, 17),
    ]
}

/// Encodes an even number of pixels into the first half of their own memory, and returns that.
pub(crate) fn encode(pixels: &mut [u32]) -> &mut [u32] {
    let cells = Cell::from_mut(&mut *pixels).as_slice_of_cells();
    for (word, both) in cells.iter().zip(cells.chunks_exact(2)) {
        word.set(u32::from_ne_bytes(pair(both[0].get(), both[1].get())));
    }
    let half = pixels.len() / 2;
    &mut pixels[..half]
}
