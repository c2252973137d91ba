// SPDX-License-Identifier: GPL-2.0

//! Pixel conversion. The expected bytes follow the layouts in `drm_fourcc.h`.

use crate::{
    driver::display::{
        format::{Format, Packing, PRIMARY_FORMATS},
        gamma::Gamma,
        paint::blend,
    },
    kapi::uapi::drm_color_lut,
};
use kernel::prelude::*;

fn decoded(format: Format, bytes: &[u8]) -> u32 {
    let mut pixel = [0];
    format.decode(bytes, &mut pixel);
    pixel[0] & 0xff_ffff
}

fn encoded(packing: Packing, pixel: u32) -> u32 {
    let mut bytes = [0; 4];
    packing.encode(&[pixel], &mut bytes[..packing.bytes()]);
    u32::from_le_bytes(bytes)
}

fn table(level: impl Fn(u16) -> [u16; 3]) -> Result<KVec<drm_color_lut>> {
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
        assert_eq!(
            cases.map(|(name, _)| u32::from_le_bytes(*name)),
            PRIMARY_FORMATS
        );
        for (name, bytes) in cases {
            assert_eq!(
                decoded(
                    Format::from_fourcc(u32::from_le_bytes(*name)).ok_or(EINVAL)?,
                    bytes
                ),
                0x10_2031
            );
        }
        Ok(())
    }

    #[test]
    fn rgb565_expands_to_full_range_and_back() {
        for word in 0..=u16::MAX {
            let [red, green, blue] = [word >> 11, (word >> 5) & 63, word & 31].map(u32::from);
            let expected = ((red * 33 / 4) << 16) | ((green * 65 / 16) << 8) | (blue * 33 / 4);
            assert_eq!(decoded(Format::Rgb565, &word.to_le_bytes()), expected);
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
        assert_eq!(blend(0x0000_0000, 0x12_3456), 0x12_3456);
        assert_eq!(blend(0xffab_cdef, 0x12_3456), 0xab_cdef);
        assert_eq!(blend(0x8080_0000, 0x00_ff40), 0x80_7f20);
        // A colour above its alpha adds light, and must not spill into the next channel.
        assert_eq!(blend(0x0000_ffff, 0x00_ffff), 0x00_ffff);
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
}
