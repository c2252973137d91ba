// SPDX-License-Identifier: GPL-2.0

//! The formats of framebuffers.

use super::packing::Packing;

pub(super) const fn fourcc(code: &[u8; 4]) -> u32 {
    u32::from_le_bytes(*code)
}

/// A format of `drm_fourcc.h`. RGB ones are named from the high bits of a little-endian word down.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u32)]
pub(crate) enum Format {
    Xrgb2101010 = fourcc(b"XR30"),
    Xrgb = fourcc(b"XR24"),
    Argb = fourcc(b"AR24"),
    Xbgr = fourcc(b"XB24"),
    Abgr = fourcc(b"AB24"),
    Rgbx = fourcc(b"RX24"),
    Rgba = fourcc(b"RA24"),
    Bgrx = fourcc(b"BX24"),
    Bgra = fourcc(b"BA24"),
    Rgb565 = fourcc(b"RG16"),
    /// Indices into the gamma table.
    C8 = fourcc(b"C8  "),
    /// A plane of Y, and one of Cb and Cr at half the width and height.
    Nv12 = fourcc(b"NV12"),
    /// Y, Cb, Y and Cr for each two pixels.
    Yuyv = fourcc(b"YUYV"),
}

/// The codes of [`Format::ALL`].
static FOURCCS: [u32; Format::ALL.len()] = {
    let (mut codes, mut index) = ([0; Format::ALL.len()], 0);
    while index < codes.len() {
        codes[index] = Format::ALL[index] as u32;
        index += 1;
    }
    codes
};

impl Format {
    /// The deep format comes first, and the YUV formats last.
    pub(crate) const ALL: [Self; 13] = {
        use Format::*;
        [
            Xrgb2101010,
            Xrgb,
            Argb,
            Xbgr,
            Abgr,
            Rgbx,
            Rgba,
            Bgrx,
            Bgra,
            Rgb565,
            C8,
            Nv12,
            Yuyv,
        ]
    };

    /// What primary and overlay planes take. Desktops choose the deep format wherever it is
    /// offered, so hardware that would have to convert each frame offers it only on request.
    pub(crate) fn fourccs(with_deep: bool, with_yuv: bool) -> &'static [u32] {
        let offered = Self::ALL
            .iter()
            .filter(|format| with_yuv || !format.is_yuv());
        &FOURCCS[usize::from(!with_deep)..offered.count()]
    }

    pub(crate) fn from_fourcc(code: u32) -> Option<Self> {
        Self::ALL.into_iter().find(|format| *format as u32 == code)
    }

    pub(crate) fn is_yuv(self) -> bool {
        matches!(self, Self::Nv12 | Self::Yuyv)
    }

    /// The format that has the same colours in the same place, and no alpha.
    pub(crate) fn without_alpha(self) -> Self {
        match self {
            Self::Argb => Self::Xrgb,
            Self::Abgr => Self::Xbgr,
            Self::Rgba => Self::Rgbx,
            Self::Bgra => Self::Bgrx,
            opaque => opaque,
        }
    }

    pub(crate) fn has_alpha(self) -> bool {
        self != self.without_alpha()
    }

    /// The size of a pixel in the format's first plane.
    pub(crate) fn bytes(self) -> usize {
        match self {
            Self::C8 | Self::Nv12 => 1,
            Self::Rgb565 | Self::Yuyv => 2,
            _ => 4,
        }
    }

    /// Where an RGB format has its colours.
    pub(crate) fn packing(self) -> Option<Packing> {
        match self {
            Self::Xrgb | Self::Argb => Some(Packing::XRGB),
            Self::Xbgr | Self::Abgr => Some(Packing::XBGR),
            Self::Rgbx | Self::Rgba => Some(Packing::RGBX),
            Self::Bgrx | Self::Bgra => Some(Packing::BGRX),
            Self::Rgb565 => Some(Packing::RGB565),
            Self::Xrgb2101010 => Some(Packing::XRGB2101010),
            Self::C8 | Self::Nv12 | Self::Yuyv => None,
        }
    }
}
