// SPDX-License-Identifier: GPL-2.0

//! Pixel formats, as `drm_fourcc.h` defines them.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    Xrgb8888,
    Argb8888,
    Xbgr8888,
    Abgr8888,
    Rgbx8888,
    Rgba8888,
    Bgrx8888,
    Bgra8888,
    Rgb565,
}

use Format::*;

fn store<const N: usize>(pixels: &[u32], bytes: &mut [u8], encode: impl Fn(u32) -> [u8; N]) {
    for (slot, &pixel) in bytes[..pixels.len() * N].chunks_exact_mut(N).zip(pixels) {
        slot.copy_from_slice(&encode(pixel));
    }
}

impl Format {
    /// All that a primary plane takes.
    pub const ALL: [Format; 9] = [
        Xrgb8888, Argb8888, Xbgr8888, Abgr8888, Rgbx8888, Rgba8888, Bgrx8888, Bgra8888, Rgb565,
    ];

    pub fn fourcc(self) -> u32 {
        u32::from_le_bytes(*match self {
            Xrgb8888 => b"XR24",
            Argb8888 => b"AR24",
            Xbgr8888 => b"XB24",
            Abgr8888 => b"AB24",
            Rgbx8888 => b"RX24",
            Rgba8888 => b"RA24",
            Bgrx8888 => b"BX24",
            Bgra8888 => b"BA24",
            Rgb565 => b"RG16",
        })
    }

    pub fn bytes(self) -> u32 {
        if self == Rgb565 { 2 } else { 4 }
    }

    /// Writes `0xAARRGGBB` pixels. A format's name lists its channels from the top bit of a
    /// little-endian word down. Alpha also goes where X is, which a display must ignore.
    pub fn encode(self, pixels: &[u32], bytes: &mut [u8]) {
        match self {
            Xrgb8888 | Argb8888 => store(pixels, bytes, u32::to_le_bytes),
            Bgrx8888 | Bgra8888 => store(pixels, bytes, u32::to_be_bytes),
            Rgbx8888 | Rgba8888 => store(pixels, bytes, |argb| argb.rotate_left(8).to_le_bytes()),
            Xbgr8888 | Abgr8888 => store(pixels, bytes, |argb| argb.rotate_left(8).to_be_bytes()),
            Rgb565 => store(pixels, bytes, |argb| {
                (((argb >> 8) & 0xf800 | (argb >> 5) & 0x07e0 | (argb >> 3) & 0x001f) as u16)
                    .to_le_bytes()
            }),
        }
    }

    /// The colour that a pixel has after a trip through this format. Narrow channels come back
    /// to full range by repeating their top bits.
    pub fn quantize(self, argb: u32) -> u32 {
        match self {
            Rgb565 => argb & 0xfff8_fcf8 | (argb >> 5) & 0x07_0007 | (argb >> 6) & 0x0300,
            _ => argb,
        }
    }
}
