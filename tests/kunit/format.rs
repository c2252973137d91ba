// SPDX-License-Identifier: GPL-2.0

//! Pixel conversion. The expected bytes follow the layouts in `drm_fourcc.h`.

use super::fixture::{frame_of, size, Rig};
use crate::{
    driver::display::{
        color::{Ctm, Gamma},
        compose::{blend::over, sampler::from_rgb565, yuv::YuvMatrix, Canvas, Composer},
        format::Format,
        frame::PlaneMask,
        packing::Packing,
        rect::Rect,
    },
    kapi::{
        drm::kms::{ColorEncoding::*, ColorRange::*},
        memory::Sink,
        uapi::drm_color_lut,
    },
};
use kernel::prelude::*;

/// What a screen of one pixel shows of a framebuffer with these bytes.
fn decoded(rig: &Rig, format: Format, bytes: &[u8]) -> Result<u32> {
    let (layer, mut pixel) = (rig.layer(format, size(1, 1))?, [0u32]);
    layer
        .buffer
        .mapping()
        .ok_or(EINVAL)?
        .sink()
        .write(0, bytes)?;
    let canvas = Canvas {
        memory: &Sink::from(pixel.as_mut_bytes()),
        pitch: 4,
        packing: Packing::XRGB,
    };
    let frame = frame_of(size(1, 1), [layer])?;
    Composer::new()?.compose(&frame, PlaneMask::ALL, &[Rect::whole(size(1, 1))], &canvas)?;
    Ok(pixel[0] & 0xff_ffff)
}

fn encoded(packing: Packing, pixel: u32) -> u32 {
    let mut bytes = [0; 4];
    packing.encode(&[pixel], &mut bytes[..packing.bytes()]);
    u32::from_le_bytes(bytes)
}

pub(super) fn table(level: impl FnMut(u16) -> [u16; 3]) -> Result<KVec<drm_color_lut>> {
    let mut entries = KVec::new();
    for [red, green, blue] in (0..256).map(level) {
        entries.push(
            drm_color_lut {
                red,
                green,
                blue,
                reserved: 0,
            },
            GFP_KERNEL,
        )?;
    }
    Ok(entries)
}

#[kunit_tests(ochre_format)]
mod tests {
    use super::*;

    #[test]
    fn every_format_decodes() -> Result {
        let cases: [(&[u8; 4], &[u8]); 9] = [
            (b"XR24", &[0x31, 0x20, 0x10, 0x99]),
            (b"AR24", &[0x31, 0x20, 0x10, 0x99]),
            (b"XB24", &[0x10, 0x20, 0x31, 0x99]),
            (b"AB24", &[0x10, 0x20, 0x31, 0x99]),
            (b"RX24", &[0x99, 0x31, 0x20, 0x10]),
            (b"RA24", &[0x99, 0x31, 0x20, 0x10]),
            (b"BX24", &[0x99, 0x10, 0x20, 0x31]),
            (b"BA24", &[0x99, 0x10, 0x20, 0x31]),
            (b"RG16", &[0x06, 0x11]),
        ];
        let rig = Rig::blank()?;
        assert_eq!(
            cases.map(|(name, _)| u32::from_le_bytes(*name)),
            Format::fourccs(false, false)[..9]
        );
        for (name, bytes) in cases {
            let format = Format::from_fourcc(u32::from_le_bytes(*name)).ok_or(EINVAL)?;
            assert_eq!(decoded(&rig, format, bytes)?, 0x10_2031);
        }
        assert_eq!(decoded(&rig, Format::C8, &[0x31])?, 0x31_3131);
        // BT.601's red, in the limited range.
        assert_eq!(decoded(&rig, Format::Yuyv, &[81, 90, 0, 240])?, 0xfe_0000);
        Ok(())
    }

    #[test]
    fn rgb565_expands_to_full_range_and_back() {
        for word in 0..=u16::MAX {
            let [red, green, blue] = [word >> 11, (word >> 5) & 63, word & 31].map(u32::from);
            let expected = ((red * 33 / 4) << 16) | ((green * 65 / 16) << 8) | (blue * 33 / 4);
            assert_eq!(from_rgb565(word), expected);
            assert_eq!(encoded(Packing::RGB565, expected), u32::from(word));
        }
    }

    #[test]
    fn every_packing_encodes() -> Result {
        for (bytes, channels, expected) in [
            (4, [(0, 8), (8, 8), (16, 8)], 0x0008_80ff),
            (4, [(24, 8), (16, 8), (8, 8)], 0xff80_0800),
            (
                4,
                [(20, 10), (10, 10), (0, 10)],
                (1023 << 20) | (514 << 10) | 32,
            ),
            (3, [(16, 8), (8, 8), (0, 8)], 0xff_8008),
            (3, [(0, 8), (8, 8), (16, 8)], 0x08_80ff),
            (2, [(10, 5), (5, 5), (0, 5)], (31 << 10) | (16 << 5) | 1),
            (2, [(0, 5), (5, 6), (11, 5)], (1 << 11) | (32 << 5) | 31),
        ] {
            assert_eq!(
                encoded(Packing::new(bytes, channels)?, 0x77ff_8008),
                expected
            );
        }
        Ok(())
    }

    #[test]
    fn blending_is_premultiplied() {
        assert_eq!(over(0x0000_0000, 0x12_3456), 0x12_3456);
        assert_eq!(over(0xffab_cdef, 0x12_3456), 0xab_cdef);
        assert_eq!(over(0x8080_0000, 0x00_ff40), 0x80_7f20);
        // A colour above its alpha adds light, and must not spill into the next channel.
        assert_eq!(over(0x0000_ffff, 0x00_ffff), 0x00_ffff);
    }

    #[test]
    fn gamma_is_skipped_only_when_it_changes_nothing() -> Result {
        assert!(Gamma::new(&table(|level| [level << 8; 3])?)?.is_none());
        assert!(Gamma::new(&table(|level| [level * 0x101; 3])?)?.is_none());
        let gamma = Gamma::new(&table(|level| {
            [(255 - level) << 8, level << 8, level << 7]
        })?)?
        .ok_or(EINVAL)?;
        let mut pixels = [0xaa10_2030];
        gamma.apply(&mut pixels);
        assert_eq!(pixels, [0xef_2018]);
        Ok(())
    }

    /// The codes are those of the colour bars in each standard, at 100%.
    #[test]
    fn yuv_gives_the_colour_bars() {
        let bars = [0xff_ffffu32, 0x00_0000, 0xff_0000, 0x00_ff00, 0x00_00ff];
        for (encoding, range, codes) in [
            (
                Bt601,
                Limited,
                [
                    [235, 128, 128],
                    [16, 128, 128],
                    [81, 90, 240],
                    [145, 54, 34],
                    [41, 240, 110],
                ],
            ),
            (
                Bt709,
                Limited,
                [
                    [235, 128, 128],
                    [16, 128, 128],
                    [63, 102, 240],
                    [173, 42, 26],
                    [32, 240, 118],
                ],
            ),
            (
                Bt2020,
                Limited,
                [
                    [235, 128, 128],
                    [16, 128, 128],
                    [74, 97, 240],
                    [164, 47, 25],
                    [29, 240, 119],
                ],
            ),
            (
                Bt601,
                Full,
                [
                    [255, 128, 128],
                    [0, 128, 128],
                    [76, 85, 255],
                    [150, 44, 21],
                    [29, 255, 107],
                ],
            ),
            (
                Bt709,
                Full,
                [
                    [255, 128, 128],
                    [0, 128, 128],
                    [54, 99, 255],
                    [182, 30, 12],
                    [18, 255, 116],
                ],
            ),
        ] {
            for (bar, [y, cb, cr]) in bars.into_iter().zip(codes) {
                let seen = YuvMatrix::new(encoding, range)
                    .to_rgb(y, cb, cr)
                    .to_le_bytes();
                // The codes are rounded, and a step in them is worth up to two levels.
                assert!(seen
                    .iter()
                    .zip(bar.to_le_bytes())
                    .all(|(seen, level)| seen.abs_diff(level) <= 1));
            }
        }
    }

    #[test]
    fn the_matrix_has_a_sign_bit_and_saturates() -> Result {
        const ONE: u64 = 1 << 32;
        const MINUS: u64 = 1 << 63;
        assert!(Ctm::new(&[ONE, 0, MINUS, 0, ONE, 0, 0, 0, ONE]).is_none());
        let mut pixels = [0xaa80_4020];
        let ctm = Ctm::new(&[0, ONE / 2, ONE, ONE, MINUS | (ONE / 4), 0, u64::MAX, 0, 0]);
        ctm.ok_or(EINVAL)?.apply(&mut pixels);
        assert_eq!(pixels, [0x40_7000]);
        Ctm::new(&[!MINUS; 9]).ok_or(EINVAL)?.apply(&mut pixels);
        assert_eq!(pixels, [0xff_ffff]);
        Ok(())
    }
}
