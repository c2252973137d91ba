// SPDX-License-Identifier: GPL-2.0

//! The layouts of pixels that hardware scans out, and conversion to them from `0x??RRGGBB`.

use super::format::fourcc;
use kernel::prelude::*;

/// The alpha of an opaque pixel of four bytes.
pub(crate) const OPAQUE: u32 = 0xff00_0000;

fn swap_red_and_blue(pixel: u32) -> u32 {
    pixel.swap_bytes() >> 8
}

#[inline(always)]
fn encode<const N: usize>(pixels: &[u32], bytes: &mut [u8], convert: impl Fn(u32) -> u32) {
    // Zipping with `chunks_exact_mut` adds a panic call that objtool wrongly thinks returns.
    let count = pixels.len().min(bytes.len() / N);
    for (index, pixel) in pixels[..count].iter().enumerate() {
        bytes[index * N..][..N].copy_from_slice(&convert(*pixel).to_le_bytes()[..N]);
    }
}

/// How hardware wants its pixels: 2, 3 or 4 little-endian bytes, with red, green and blue in runs
/// of 1 to 16 bits that do not overlap.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Packing {
    bytes: u8,
    /// The lowest bit and the number of bits of each channel.
    channels: [(u8, u8); 3],
    /// What the other bits must be in an opaque pixel, if the hardware reads them.
    alpha: Option<u32>,
}

impl Packing {
    pub(crate) const XRGB: Self = Self::known(4, [(16, 8), (8, 8), (0, 8)]);
    pub(crate) const XBGR: Self = Self::known(4, [(0, 8), (8, 8), (16, 8)]);
    pub(super) const RGBX: Self = Self::known(4, [(24, 8), (16, 8), (8, 8)]);
    pub(super) const BGRX: Self = Self::known(4, [(8, 8), (16, 8), (24, 8)]);
    pub(crate) const RGB565: Self = Self::known(2, [(11, 5), (5, 6), (0, 5)]);
    pub(crate) const RGB888: Self = Self::known(3, Self::XRGB.channels);
    const BGR888: Self = Self::known(3, Self::XBGR.channels);
    const XRGB1555: Self = Self::known(2, [(10, 5), (5, 5), (0, 5)]);
    pub(super) const XRGB2101010: Self = Self::known(4, [(20, 10), (10, 10), (0, 10)]);
    pub(crate) const ARGB: Self = Self::XRGB.with_alpha(OPAQUE);
    pub(crate) const ABGR: Self = Self::XBGR.with_alpha(OPAQUE);
    const ARGB1555: Self = Self::XRGB1555.with_alpha(1 << 15);
    const RGBA5551: Self = Self::known(2, [(11, 5), (6, 5), (1, 5)]).with_alpha(1);
    pub(crate) const ARGB2101010: Self = Self::XRGB2101010.with_alpha(3 << 30);

    const fn known(bytes: u8, channels: [(u8, u8); 3]) -> Self {
        Self {
            bytes,
            channels,
            alpha: None,
        }
    }

    /// The same colours, for hardware that shows a pixel only if its other bits are `bits`.
    pub(crate) const fn with_alpha(self, bits: u32) -> Self {
        Self {
            alpha: Some(bits),
            ..self
        }
    }

    /// Checks a description that comes from outside.
    pub(crate) fn new(bytes: u8, channels: [(u8, u8); 3]) -> Result<Self> {
        let mut used = 0u64;
        for (shift, count) in channels {
            if !(2..=4).contains(&bytes)
                || !(1..=16).contains(&count)
                || u16::from(shift) + u16::from(count) > u16::from(bytes) * 8
            {
                return Err(EINVAL);
            }
            let mask = ((1 << count) - 1) << shift;
            if used & mask != 0 {
                return Err(EINVAL);
            }
            used |= mask;
        }
        Ok(Self::known(bytes, channels))
    }

    pub(crate) const fn bytes(self) -> usize {
        self.bytes as usize
    }

    /// The nearest format that the panic screen can be drawn in. Its text is white on black, so
    /// the order of the channels hardly matters.
    pub(crate) fn panic_fourcc(self) -> u32 {
        fourcc(match self {
            Self::XBGR => b"XB24",
            Self::ARGB => b"AR24",
            Self::ABGR => b"AB24",
            Self::ARGB1555 => b"AR15",
            Self::RGBA5551 => b"RA15",
            Self::ARGB2101010 => b"AR30",
            Self::XRGB1555 => b"XR15",
            Self::XRGB2101010 => b"XR30",
            Self { bytes: 2, .. } => b"RG16",
            Self { bytes: 3, .. } => b"RG24",
            _ => b"XR24",
        })
    }

    /// Converts `0x??RRGGBB` pixels to this packing, in `bytes`.
    pub(crate) fn encode(self, pixels: &[u32], bytes: &mut [u8]) {
        let any = |pixel: u32| {
            let levels = [pixel >> 16, pixel >> 8, pixel].map(|level| (level & 0xff) * 0x101);
            levels
                .into_iter()
                .zip(self.channels)
                .fold(self.alpha.unwrap_or(0), |word, (level, (shift, count))| {
                    word | ((level >> (16 - count)) << shift)
                })
        };
        match self {
            Self::XBGR => encode::<4>(pixels, bytes, swap_red_and_blue),
            Self::ARGB => encode::<4>(pixels, bytes, |pixel| pixel | OPAQUE),
            Self::ABGR => encode::<4>(pixels, bytes, |pixel| swap_red_and_blue(pixel) | OPAQUE),
            Self::RGB888 => encode::<3>(pixels, bytes, |pixel| pixel),
            Self::BGR888 => encode::<3>(pixels, bytes, swap_red_and_blue),
            Self::RGB565 => encode::<2>(pixels, bytes, |pixel| {
                ((pixel >> 8) & 0xf800) | ((pixel >> 5) & 0x7e0) | ((pixel >> 3) & 0x1f)
            }),
            Self { bytes: 2, .. } => encode::<2>(pixels, bytes, any),
            Self { bytes: 3, .. } => encode::<3>(pixels, bytes, any),
            _ => encode::<4>(pixels, bytes, any),
        }
    }
}
