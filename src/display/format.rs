// SPDX-License-Identifier: GPL-2.0

//! Pixel formats, and conversion between them and `0x??RRGGBB`.

use kernel::prelude::*;

const fn fourcc(code: &[u8; 4]) -> u32 {
    u32::from_le_bytes(*code)
}

/// A format that a primary plane takes, named from the high bits of a little-endian word down.
///
/// Alpha is premultiplied and the background is black, so alpha makes no difference there.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Format {
    Xrgb,
    Xbgr,
    Rgbx,
    Bgrx,
    Rgb565,
}

const FOURCCS: [(u32, Format); 9] = [
    (fourcc(b"XR24"), Format::Xrgb),
    (fourcc(b"AR24"), Format::Xrgb),
    (fourcc(b"XB24"), Format::Xbgr),
    (fourcc(b"AB24"), Format::Xbgr),
    (fourcc(b"RX24"), Format::Rgbx),
    (fourcc(b"RA24"), Format::Rgbx),
    (fourcc(b"BX24"), Format::Bgrx),
    (fourcc(b"BA24"), Format::Bgrx),
    (fourcc(b"RG16"), Format::Rgb565),
];

pub(crate) const PRIMARY_FORMATS: [u32; FOURCCS.len()] = {
    let (mut codes, mut index) = ([0; FOURCCS.len()], 0);
    while index < codes.len() {
        codes[index] = FOURCCS[index].0;
        index += 1;
    }
    codes
};

pub(crate) const CURSOR_FORMAT: u32 = fourcc(b"AR24");

fn swap_red_and_blue(pixel: u32) -> u32 {
    pixel.swap_bytes() >> 8
}

impl Format {
    pub(crate) fn from_fourcc(code: u32) -> Option<Self> {
        FOURCCS
            .into_iter()
            .find(|(known, _)| *known == code)
            .map(|(_, format)| format)
    }

    pub(crate) const fn packing(self) -> Packing {
        match self {
            Self::Xrgb => Packing::known(4, [(16, 8), (8, 8), (0, 8)]),
            Self::Xbgr => Packing::known(4, [(0, 8), (8, 8), (16, 8)]),
            Self::Rgbx => Packing::known(4, [(24, 8), (16, 8), (8, 8)]),
            Self::Bgrx => Packing::known(4, [(8, 8), (16, 8), (24, 8)]),
            Self::Rgb565 => Packing::known(2, [(11, 5), (5, 6), (0, 5)]),
        }
    }

    pub(crate) fn bytes(self) -> usize {
        self.packing().bytes()
    }

    /// Converts pixels of this format, in `bytes`, to `0x??RRGGBB`.
    pub(crate) fn decode(self, bytes: &[u8], pixels: &mut [u32]) {
        match self {
            Self::Xrgb => decode(bytes, pixels, u32::from_le_bytes),
            Self::Xbgr => decode(bytes, pixels, |word| {
                swap_red_and_blue(u32::from_le_bytes(word))
            }),
            Self::Rgbx => decode(bytes, pixels, |word| u32::from_le_bytes(word) >> 8),
            Self::Bgrx => decode(bytes, pixels, u32::from_be_bytes),
            Self::Rgb565 => decode(bytes, pixels, |word| {
                let word = u32::from(u16::from_le_bytes(word));
                let (ends, green) = (
                    ((word & 0xf800) << 8) | ((word & 0x1f) << 3),
                    (word & 0x7e0) << 5,
                );
                // Each channel's top bits are repeated below it, so that white stays white.
                ends | ((ends >> 5) & 0x07_0007) | green | ((green >> 6) & 0x300)
            }),
        }
    }
}

#[inline(always)]
fn decode<const N: usize>(bytes: &[u8], pixels: &mut [u32], convert: impl Fn([u8; N]) -> u32) {
    for (pixel, word) in pixels.iter_mut().zip(bytes.chunks_exact(N)) {
        *pixel = word.try_into().map_or(0, &convert);
    }
}

#[inline(always)]
fn encode<const N: usize>(pixels: &[u32], bytes: &mut [u8], convert: impl Fn(u32) -> u32) {
    for (word, pixel) in bytes.chunks_exact_mut(N).zip(pixels) {
        word.copy_from_slice(&convert(*pixel).to_le_bytes()[..N]);
    }
}

/// How hardware wants its pixels: 2, 3 or 4 little-endian bytes, with red, green and blue in runs
/// of 1 to 16 bits that do not overlap.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Packing {
    bytes: u8,
    /// The lowest bit and the number of bits of each channel.
    channels: [(u8, u8); 3],
}

impl Packing {
    pub(crate) const XRGB: Self = Format::Xrgb.packing();
    pub(crate) const RGB565: Self = Format::Rgb565.packing();
    pub(super) const XBGR: Self = Format::Xbgr.packing();
    pub(super) const RGB888: Self = Self::known(3, Self::XRGB.channels);
    const BGR888: Self = Self::known(3, Self::XBGR.channels);
    const XRGB1555: Self = Self::known(2, [(10, 5), (5, 5), (0, 5)]);
    const XRGB2101010: Self = Self::known(4, [(20, 10), (10, 10), (0, 10)]);

    const fn known(bytes: u8, channels: [(u8, u8); 3]) -> Self {
        Self { bytes, channels }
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
        Ok(Self { bytes, channels })
    }

    pub(crate) const fn bytes(self) -> usize {
        self.bytes as usize
    }

    /// The nearest format that the panic screen can be drawn in. Its text is white on black, so
    /// the order of the channels hardly matters.
    pub(crate) fn panic_fourcc(self) -> u32 {
        fourcc(match self {
            Self::XBGR => b"XB24",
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
                .fold(0, |word, (level, (shift, count))| {
                    word | ((level >> (16 - count)) << shift)
                })
        };
        match self {
            Self::XBGR => encode::<4>(pixels, bytes, swap_red_and_blue),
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
