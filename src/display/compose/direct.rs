// SPDX-License-Identifier: GPL-2.0

//! Moving pixels from a buffer to a canvas in one pass, for the usual pairs of formats.
//!
//! Each word here holds two `0x??RRGGBB` pixels, the left one in its low half.

use crate::driver::display::packing::{Packing, OPAQUE};
use crate::kapi::memory::{Sink, Source};
use core::array::from_fn;
use kernel::prelude::*;

/// The words that are converted in one turn of a loop. More would not fit in registers.
const WORDS: usize = 4;
const PIXELS: usize = 2 * WORDS;

const fn both(mask: u32) -> u64 {
    ((mask as u64) << 32) | mask as u64
}

#[inline(always)]
fn to_xbgr(pair: u64) -> u64 {
    (pair.swap_bytes().rotate_left(32) >> 8) & both(0xff_ffff)
}

#[inline(always)]
fn from_xrgb2101010(pair: u64) -> u64 {
    ((pair >> 6) & both(0xff_0000)) | ((pair >> 4) & both(0xff00)) | ((pair >> 2) & both(0xff))
}

#[inline(always)]
fn to_rgb565(pair: u64) -> u64 {
    let apart =
        ((pair >> 8) & both(0xf800)) | ((pair >> 5) & both(0x7e0)) | ((pair >> 3) & both(0x1f));
    (apart | (apart >> 16)) & 0xffff_ffff
}

#[inline(always)]
fn to_rgb888(pair: u64) -> u64 {
    (pair & 0xff_ffff) | ((pair >> 8) & 0xffff_ff00_0000)
}

/// Converts as many of `count` pixels as a fast path can, from the left, and returns how many.
pub(crate) fn transfer(
    (sink, to, packing): (Sink<'_>, usize, Packing),
    (source, from, format): (Source<'_>, usize, Packing),
    count: usize,
) -> Result<usize> {
    let runs = count / PIXELS;
    let done = match (format, packing) {
        _ if format == packing => {
            sink.copy(to, source, from, count * packing.bytes())?;
            return Ok(count);
        }
        (Packing::XRGB2101010, Packing::XRGB) => {
            sink.convert::<WORDS, WORDS>(to, source, from, runs, |pairs| {
                from_fn(|word| from_xrgb2101010(pairs[word]))
            })
        }
        // The composer would cut the rest of the row down to eight bits.
        (Packing::XRGB2101010, Packing::ARGB2101010) => {
            const ALPHA: u32 = 3 << 30;
            let done = sink.convert::<WORDS, WORDS>(to, source, from, runs, |pairs| {
                from_fn(|word| pairs[word] | both(ALPHA))
            })?;
            for offset in (done * PIXELS..count).map(|pixel| 4 * pixel) {
                let pixel = source.load::<u32>(from + offset)? | ALPHA;
                sink.write(to + offset, &pixel.to_le_bytes())?;
            }
            return Ok(count);
        }
        (Packing::XRGB, Packing::XBGR) => {
            sink.convert::<WORDS, WORDS>(to, source, from, runs, |pairs| {
                from_fn(|word| to_xbgr(pairs[word]))
            })
        }
        (Packing::XRGB, Packing::ARGB) => {
            sink.convert::<WORDS, WORDS>(to, source, from, runs, |pairs| {
                from_fn(|word| pairs[word] | both(OPAQUE))
            })
        }
        (Packing::XRGB, Packing::ABGR) => {
            sink.convert::<WORDS, WORDS>(to, source, from, runs, |pairs| {
                from_fn(|word| to_xbgr(pairs[word]) | both(OPAQUE))
            })
        }
        (Packing::XRGB, Packing::RGB565) => {
            sink.convert::<WORDS, { WORDS / 2 }>(to, source, from, runs, |pairs| {
                from_fn(|word| to_rgb565(pairs[2 * word]) | (to_rgb565(pairs[2 * word + 1]) << 32))
            })
        }
        (Packing::XRGB, Packing::RGB888) => {
            sink.convert::<WORDS, { WORDS / 4 * 3 }>(to, source, from, runs, |pairs| {
                // Four pairs of 48 bits make three words.
                from_fn(|word| {
                    let (first, used) = (word + word / 3, word % 3 * 16);
                    (to_rgb888(pairs[first]) >> used) | (to_rgb888(pairs[first + 1]) << (48 - used))
                })
            })
        }
        _ => Ok(0),
    }?;
    Ok(done * PIXELS)
}
