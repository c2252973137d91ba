// SPDX-License-Identifier: GPL-2.0

//! Putting a layer's pixels over those below, by the formulas of `pixel blend mode`.
//!
//! Each product is rounded to the nearest of 256 levels, and sums stop at the highest.

use crate::kapi::drm::kms::BlendMode;

/// The four channels of a pixel, each with a byte of room above it.
const LANES: u64 = 0x00ff_00ff_00ff_00ff;
const ONES: u64 = 0x0001_0001_0001_0001;
const OPAQUE: u32 = 0xff00_0000;

#[inline(always)]
fn spread(pixel: u32) -> u64 {
    (u64::from(pixel) | (u64::from(pixel) << 24)) & LANES
}

#[inline(always)]
fn gather(lanes: u64) -> u32 {
    (lanes | (lanes >> 24)) as u32
}

/// Multiplies each lane by `level / 255`.
#[inline(always)]
fn scale(lanes: u64, level: u32) -> u64 {
    let product = lanes.wrapping_mul(level.into()).wrapping_add(0x80 * ONES);
    (product.wrapping_add((product >> 8) & LANES) >> 8) & LANES
}

/// Puts a premultiplied ARGB pixel over an opaque one.
#[inline(always)]
pub(crate) fn over(top: u32, below: u32) -> u32 {
    match top {
        OPAQUE.. => top & !OPAQUE,
        0 => below & !OPAQUE,
        _ => {
            let sum = spread(top).wrapping_add(scale(spread(below), !top >> 24));
            // A colour above its alpha adds light, and can overflow.
            gather((sum | ((sum >> 8) & ONES).wrapping_mul(0xff)) & LANES) & !OPAQUE
        }
    }
}

#[inline(always)]
fn blend_with(below: &mut [u32], top: &[u32], alpha: u32, premultiply: impl Fn(u32) -> u32) {
    let pairs = below.iter_mut().zip(top);
    if alpha == 0xff {
        pairs.for_each(|(below, top)| *below = over(premultiply(*top), *below));
    } else {
        pairs.for_each(|(below, top)| {
            *below = over(gather(scale(spread(premultiply(*top)), alpha)), *below)
        });
    }
}

/// Blends ARGB pixels onto `below`, with the plane's `alpha` property.
pub(super) fn blend(below: &mut [u32], top: &[u32], mode: BlendMode, alpha: u16) {
    let alpha = (u32::from(alpha) * 0xff + 0x7fff) / 0xffff;
    match mode {
        BlendMode::Premultiplied => blend_with(below, top, alpha, |pixel| pixel),
        BlendMode::None => blend_with(below, top, alpha, |pixel| pixel | OPAQUE),
        BlendMode::Coverage => blend_with(below, top, alpha, |pixel| {
            gather(scale(spread(pixel | OPAQUE), pixel >> 24))
        }),
    }
}
