// SPDX-License-Identifier: GPL-2.0

//! From Y, Cb and Cr to RGB, by `COLOR_ENCODING` and `COLOR_RANGE`.

use crate::kapi::drm::kms::{ColorEncoding, ColorRange};

/// The factors of the conversion, in 16.16.
#[derive(Clone, Copy)]
pub(crate) struct YuvMatrix {
    black: i32,
    luma: i32,
    red_of_cr: i32,
    green_of_cb: i32,
    green_of_cr: i32,
    blue_of_cb: i32,
}

impl YuvMatrix {
    pub(crate) fn new(encoding: ColorEncoding, range: ColorRange) -> Self {
        // The weights of red and blue in the luma, from ITU-R BT.601, BT.709 and BT.2020.
        const WHOLE: i64 = 10_000;
        let (red, blue) = match encoding {
            ColorEncoding::Bt601 => (2990, 1140),
            ColorEncoding::Bt709 => (2126, 722),
            ColorEncoding::Bt2020 => (2627, 593),
        };
        let green = WHOLE - red - blue;
        let (black, luma_levels, chroma_levels) = match range {
            ColorRange::Limited => (16, 219, 224),
            ColorRange::Full => (0, 255, 255),
        };
        let fixed = |numerator: i64, denominator: i64| {
            (((255 * numerator) << 16) + denominator / 2) / denominator
        };
        let chroma = |weight: i64, share: i64, of: i64| {
            fixed(2 * (WHOLE - weight) * share, WHOLE * of * chroma_levels) as i32
        };
        Self {
            black,
            luma: fixed(1, luma_levels) as i32,
            red_of_cr: chroma(red, 1, 1),
            green_of_cb: chroma(blue, blue, green),
            green_of_cr: chroma(red, red, green),
            blue_of_cb: chroma(blue, 1, 1),
        }
    }

    /// Returns `0x00RRGGBB`.
    #[inline(always)]
    pub(crate) fn to_rgb(self, y: u8, cb: u8, cr: u8) -> u32 {
        // No factor is above 3, so nothing here comes near overflowing.
        let (cb, cr) = (i32::from(cb) - 128, i32::from(cr) - 128);
        let luma = self
            .luma
            .wrapping_mul(i32::from(y).wrapping_sub(self.black))
            .wrapping_add(1 << 15);
        let level = |chroma: i32| (luma.wrapping_add(chroma) >> 16).clamp(0, 255) as u32;
        let green = self
            .green_of_cb
            .wrapping_mul(-cb)
            .wrapping_sub(self.green_of_cr.wrapping_mul(cr));
        (level(self.red_of_cr.wrapping_mul(cr)) << 16)
            | (level(green) << 8)
            | level(self.blue_of_cb.wrapping_mul(cb))
    }
}
