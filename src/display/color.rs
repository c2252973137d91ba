// SPDX-License-Identifier: GPL-2.0

//! A CRTC's colour correction: a matrix, and then a gamma table.

use crate::kapi::{drm::kms::GAMMA_SIZE, uapi};
use core::array::from_fn;
use kernel::{prelude::*, sync::Arc};

/// What each level of red, green and blue becomes.
pub(crate) struct Gamma([[u8; GAMMA_SIZE]; 3]);

/// Clients write the identity both as `i << 8` and as `i * 0x101`; only truncating keeps both.
fn levels(entry: &uapi::drm_color_lut) -> [u8; 3] {
    [entry.red, entry.green, entry.blue].map(|level| (level >> 8) as u8)
}

impl Gamma {
    /// Returns `None` for a table that changes nothing, so that it costs nothing either.
    pub(crate) fn new(entries: &[uapi::drm_color_lut]) -> Result<Option<Arc<Self>>> {
        let mut ramp = entries.iter().zip(0..=u8::MAX);
        if ramp.all(|(entry, level)| levels(entry) == [level; 3]) {
            return Ok(None);
        }
        let table = |channel: usize| {
            from_fn(|index| entries.get(index).map_or(0, |entry| levels(entry)[channel]))
        };
        Ok(Some(Arc::new(
            Self([table(0), table(1), table(2)]),
            GFP_KERNEL,
        )?))
    }

    /// The entry for a `C8` pixel, as `0x00RRGGBB`.
    pub(crate) fn entry(&self, index: u8) -> u32 {
        let [red, green, blue] = self.0.each_ref().map(|table| table[usize::from(index)]);
        u32::from_le_bytes([blue, green, red, 0])
    }

    pub(crate) fn apply(&self, pixels: &mut [u32]) {
        let [reds, greens, blues] = &self.0;
        for pixel in pixels {
            let [blue, green, red, _] = pixel.to_le_bytes().map(usize::from);
            *pixel = u32::from_le_bytes([blues[blue], greens[green], reds[red], 0]);
        }
    }
}

/// The `CTM` property: for red, green and blue in turn, the shares of all three, in 16.16.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Ctm([[i32; 3]; 3]);

impl Ctm {
    const ONE: i32 = 1 << 16;
    const IDENTITY: Self = Self([[Self::ONE, 0, 0], [0, Self::ONE, 0], [0, 0, Self::ONE]]);

    /// Takes nine coefficients in S31.32 with a sign bit, and cuts them off below 32768. Returns
    /// `None` for a matrix that changes nothing.
    pub(crate) fn new(coefficients: &[u64]) -> Option<Self> {
        let narrow = |wide: &u64| {
            let magnitude = i32::try_from(((wide << 1 >> 1) + (1 << 15)) >> 16).unwrap_or(i32::MAX);
            if wide >> 63 == 0 {
                magnitude
            } else {
                -magnitude
            }
        };
        let coefficient =
            |row: usize, column: usize| coefficients.get(3 * row + column).map_or(0, narrow);
        let matrix = Self(from_fn(|row| from_fn(|column| coefficient(row, column))));
        (matrix != Self::IDENTITY).then_some(matrix)
    }

    pub(crate) fn apply(&self, pixels: &mut [u32]) {
        for pixel in pixels {
            let [blue, green, red, _] = pixel.to_le_bytes().map(i64::from);
            *pixel = self.0.iter().fold(0, |pixel, row| {
                let [of_red, of_green, of_blue] = row.map(i64::from);
                let level = (of_red * red + of_green * green + of_blue * blue + (1 << 15)) >> 16;
                (pixel << 8) | level.clamp(0, 255) as u32
            });
        }
    }
}

/// The default changes nothing.
#[derive(Clone, Default)]
pub(crate) struct Color {
    pub(crate) ctm: Option<Ctm>,
    pub(crate) gamma: Option<Arc<Gamma>>,
}

impl Color {
    /// Corrects premultiplied ARGB pixels, which someone else will blend.
    pub(crate) fn apply_premultiplied(&self, pixels: &mut [u32]) {
        if self.ctm.is_none() && self.gamma.is_none() {
            return;
        }
        for pixel in pixels.iter_mut().filter(|pixel| **pixel >> 24 != 0) {
            let alpha = *pixel >> 24;
            let mut straight = [scale(*pixel, 0xff, alpha)];
            self.ctm.inspect(|ctm| ctm.apply(&mut straight));
            self.gamma
                .as_ref()
                .inspect(|gamma| gamma.apply(&mut straight));
            *pixel = (alpha << 24) | scale(straight[0], alpha, 0xff);
        }
    }
}

/// Multiplies red, green and blue by a fraction.
fn scale(pixel: u32, times: u32, over: u32) -> u32 {
    let level = |level: u8| ((u32::from(level) * times + over / 2) / over.max(1)).min(0xff) as u8;
    u32::from_le_bytes(pixel.to_le_bytes().map(level)) & 0xff_ffff
}

impl PartialEq for Color {
    fn eq(&self, other: &Self) -> bool {
        let table = |color: &Self| color.gamma.as_ref().map(Arc::as_ptr);
        self.ctm == other.ctm && table(self) == table(other)
    }
}
