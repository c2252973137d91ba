// SPDX-License-Identifier: GPL-2.0
//! Making the EDID of a virtual monitor, and checking one that comes from a file.
//!
//! The layouts are those of E-EDID 1.4, CTA-861 and DisplayID 1.3.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, ensure};

use crate::mode::Mode;

const BLOCK: usize = 128;
const MAX_BYTES: usize = 256 * BLOCK;
const HEADER: [u8; 8] = [0, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0];
/// `LNX`, the Linux Foundation's id, in five bits a letter.
const VENDOR: [u8; 2] = [0x31, 0xd8];
const SRGB_PRIMARIES: [u8; 10] = [0xee, 0x91, 0xa3, 0x54, 0x4c, 0x99, 0x26, 0x0f, 0x50, 0x54];
const FIRST_DESCRIPTOR: usize = 54;
const EXTENSION_COUNT: usize = 126;
/// The front porch and the sync pulse, in pixels or in lines.
const PULSE: (u32, u32) = (8, 8);

/// A mode with its blanking.
struct Timing {
    mode: Mode,
    blank_columns: u32,
    blank_rows: u32,
    /// In units of 10 kHz.
    clock: u32,
}

impl Timing {
    fn of(mode: Mode) -> Self {
        /// Readers take a slower clock than 10 MHz for an error.
        const SLOWEST: u64 = 10_000_000;
        let (mut blank_columns, mut blank_rows) = (80, 30);
        let hertz = |columns: u32, rows: u32| {
            u64::from(mode.width + columns) * u64::from(mode.height + rows) * u64::from(mode.rate)
        };
        while hertz(blank_columns, blank_rows) < SLOWEST {
            (blank_columns, blank_rows) = (blank_columns + 8, blank_rows + 8);
        }
        Self {
            mode,
            blank_columns,
            blank_rows,
            clock: hertz(blank_columns, blank_rows).div_ceil(10_000) as u32,
        }
    }

    fn fits_a_descriptor(&self) -> bool {
        self.mode.width < 1 << 12 && self.mode.height < 1 << 12 && self.clock < 1 << 16
    }

    fn descriptor(&self, (across, down): (u32, u32)) -> [u8; 18] {
        const SEPARATE_POSITIVE_SYNC: u32 = 0x1e;
        let high = |first: u32, second: u32| ((first >> 8) << 4) | (second >> 8);
        let (Mode { width, height, .. }, (porch, sync)) = (self.mode, PULSE);
        let (columns, rows) = (self.blank_columns, self.blank_rows);
        #[rustfmt::skip]
        let fields = [
            self.clock, self.clock >> 8,
            width, columns, high(width, columns),
            height, rows, high(height, rows),
            porch, sync, (porch << 4) | sync, 0,
            across, down, high(across, down),
            0, 0, SEPARATE_POSITIVE_SYNC,
        ];
        fields.map(|field| field as u8)
    }

    /// A preferred timing of DisplayID's type I, which has room for any.
    fn of_type_one(&self) -> Vec<u8> {
        const PREFERRED_OF_NO_STANDARD_SHAPE: u8 = 0x88;
        let (Mode { width, height, .. }, (porch, sync)) = (self.mode, PULSE);
        let mut bytes = (self.clock - 1).to_le_bytes()[..3].to_vec();
        bytes.push(PREFERRED_OF_NO_STANDARD_SHAPE);
        let (columns, rows) = (self.blank_columns, self.blank_rows);
        for field in [width, columns, porch, sync, height, rows, porch, sync] {
            bytes.extend((field as u16 - 1).to_le_bytes());
        }
        bytes
    }
}

/// A DisplayID extension for a timing that the base block cannot hold, with the blocks that every
/// display must have. They repeat what the base block says.
fn display_id(timing: &Timing, serial: u32, (across, down): (u32, u32), is_hdr: bool) -> Vec<u8> {
    const STANDALONE_DISPLAY: u8 = 3;
    const PROPRIETARY_DIGITAL_LINK: u8 = 0xb1;
    let Mode { width, height, .. } = timing.mode;
    let product = [&b"LNX"[..], &[1, 0], &serial.to_le_bytes(), &[0xff, 20, 0]].concat();
    let sizes = [across * 10, down * 10, width, height].map(|it| (it as u16).to_le_bytes());
    let aspect = (100 * width.max(height) / width.min(height) - 100).min(255) as u8;
    let (depth, link_depths) = if is_hdr { (0x99, 0x06) } else { (0x77, 0x02) };
    let parameters = [sizes.as_flattened(), &[0, 120, aspect, depth]].concat();
    let mut interface = vec![PROPRIETARY_DIGITAL_LINK, 0, link_depths];
    interface.resize(10, 0);
    let blocks = [
        (0x00, 0, product),
        (0x01, 0, parameters),
        (0x03, 1, timing.of_type_one()),
        (0x0f, 0, interface),
    ];
    let blocks =
        blocks.map(|(tag, revision, it)| [vec![tag, revision, it.len() as u8], it].concat());
    let blocks = blocks.concat();
    let mut section = [
        vec![0x13, blocks.len() as u8, STANDALONE_DISPLAY, 0],
        blocks,
    ]
    .concat();
    section.push(checksum(&section));
    [vec![0x70], section].concat()
}

/// The byte that brings the sum to zero.
fn checksum(bytes: &[u8]) -> u8 {
    bytes.iter().fold(0, |rest, byte| rest.wrapping_sub(*byte))
}

fn text_descriptor(tag: u8, text: &str) -> Vec<u8> {
    let ending = (!text.is_empty()).then_some(b'\n').into_iter();
    let padding = std::iter::repeat(if text.is_empty() { 0 } else { b' ' });
    let text = text.bytes().chain(ending).chain(padding).take(13);
    [0, 0, 0, tag, 0].into_iter().chain(text).collect()
}

/// A CTA extension for BT.2020 with the PQ curve, up to 1000 cd/m².
fn hdr_extension(native_timings: u8) -> Vec<u8> {
    const BLOCKS: [&[u8]; 3] = [
        // Any range of levels, and no overscan.
        &[0xe2, 0x00, 0x4a],
        // Colorimetry.
        &[0xe3, 0x05, 0x80, 0x00],
        // Static metadata: the curves, its type, and the peak, average and least luminance.
        &[0xe6, 0x06, 0x05, 0x01, 139, 96, 18],
    ];
    let blocks = BLOCKS.concat();
    let header = [0x02, 0x03, 4 + blocks.len() as u8, 0x80 | native_timings];
    [&header, &blocks[..]].concat()
}

/// Desktops know a monitor by its serial number, which depends only on `name`. It has 96 pixels to
/// the inch.
pub fn generate(name: &str, mode: Mode, is_hdr: bool) -> Vec<u8> {
    let fnv = |hash: u32, byte: u8| (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193);
    let serial = name.bytes().fold(0x811c_9dc5, fnv);
    let millimetres = |pixels: u32| (pixels * 254).div_ceil(960);
    let (across, down) = (millimetres(mode.width), millimetres(mode.height));
    let (wanted, mut listed) = (Timing::of(mode), Timing::of(mode));
    while !listed.fits_a_descriptor() {
        let Mode {
            width,
            height,
            rate,
        } = listed.mode;
        listed = Timing::of(match rate > Mode::USUAL.rate {
            true => Mode {
                width,
                height,
                rate: Mode::USUAL.rate,
            },
            false => Mode {
                width: (width / 2).max(64),
                height: (height / 2).max(64),
                rate,
            },
        });
    }
    let is_listed = wanted.fits_a_descriptor();
    let mut extensions = Vec::from_iter(is_hdr.then(|| hdr_extension(is_listed.into())));
    extensions.extend((!is_listed).then(|| display_id(&wanted, serial, (across, down), is_hdr)));

    let mut base = [&HEADER[..], &VENDOR, &[1, 0], &serial.to_le_bytes()].concat();
    // The model year 2020, version 1.4, and a digital input of ten or eight bits.
    base.extend([0xff, 30, 1, 4, if is_hdr { 0xb0 } else { 0xa0 }]);
    base.extend([across, down].map(|side| side.div_ceil(10) as u8));
    // A gamma of 2.2, sRGB, and whether the first timing is the native one.
    base.extend([120, 0x04 | (u8::from(is_listed) << 1)]);
    base.extend(SRGB_PRIMARIES);
    // CTA asks for 640x480 among the established timings. There are no standard ones.
    base.extend([if is_hdr { 0x20 } else { 0 }, 0, 0]);
    base.resize(FIRST_DESCRIPTOR, 1);
    base.extend(listed.descriptor((across, down)));
    for (tag, text) in [(0xfc, name), (0x10, ""), (0x10, "")] {
        base.extend(text_descriptor(tag, text));
    }
    base.push(extensions.len() as u8);
    let seal = |mut block: Vec<u8>| {
        block.resize(BLOCK - 1, 0);
        block.push(checksum(&block));
        block
    };
    [base]
        .into_iter()
        .chain(extensions)
        .flat_map(seal)
        .collect()
}

pub fn read(path: &Path) -> Result<Vec<u8>> {
    let (mut bytes, shown) = (Vec::new(), path.display());
    let limited = File::open(path).map(|file| file.take(MAX_BYTES as u64 + 1));
    let length = limited.and_then(|mut file| file.read_to_end(&mut bytes));
    length.with_context(|| format!("cannot read {shown}"))?;
    check(&bytes).with_context(|| format!("{shown} is no EDID"))?;
    Ok(bytes)
}

pub fn check(bytes: &[u8]) -> Result<()> {
    ensure!(!bytes.is_empty(), "it is empty");
    ensure!(
        bytes.starts_with(&HEADER),
        "it lacks the header. If it is text, `edid-decode FILE out.bin` makes it binary"
    );
    let wanted = BLOCK * (1 + usize::from(*bytes.get(EXTENSION_COUNT).unwrap_or(&0)));
    let length = bytes.len();
    ensure!(length == wanted, "it has {length} bytes, not {wanted}");
    match bytes.chunks(BLOCK).position(|block| checksum(block) != 0) {
        Some(block) => anyhow::bail!("the checksum of block {block} is wrong"),
        None => Ok(()),
    }
}

/// The first detailed timing of an EDID that [`check`] has passed.
pub fn preferred_mode(edid: &[u8]) -> Result<Mode> {
    let field = |index: usize| u32::from(edid[FIRST_DESCRIPTOR + index]);
    let split = |low: usize, high: usize| {
        let active = field(low) | ((field(high) >> 4) << 8);
        (
            active,
            active + (field(low + 1) | ((field(high) & 0xf) << 8)),
        )
    };
    let ((width, columns), (height, rows)) = (split(2, 4), split(5, 7));
    let hertz = f64::from(field(0) | (field(1) << 8)) * 1e4;
    ensure!(
        hertz != 0.0,
        "the EDID prefers no mode; give one with --mode"
    );
    let rate = (hertz / f64::from(columns * rows)).round() as u32;
    let mode = Mode {
        width,
        height,
        rate,
    };
    mode.checked().context("the EDID's mode cannot be shown")
}

#[cfg(test)]
mod tests {
    use std::io::Write;
    use std::process::Command;

    use super::*;

    #[test]
    fn edid_decode_passes_every_kind_of_monitor() -> Result<()> {
        let sizes = [
            "64x64",
            "1365x767",
            "2360x1640",
            "4095x2160",
            "5120x1440",
            "8192x8192",
            "64x8192",
        ];
        for (size, rate) in sizes
            .into_iter()
            .flat_map(|size| [10, 60, 144, 1000].map(|it| (size, it)))
        {
            for (name, is_hdr) in [("a", false), ("thirteen_long_and_more", true)] {
                let mode: Mode = format!("{size}@{rate}").parse()?;
                let edid = generate(name, mode, is_hdr);
                check(&edid)?;
                let mut file = tempfile::NamedTempFile::new()?;
                file.write_all(&edid)?;
                let output = Command::new("edid-decode")
                    .arg("--check")
                    .arg(file.path())
                    .output()?;
                let report = String::from_utf8(output.stdout)?;
                assert!(output.status.success(), "{report}");
                let is_it = |line: &str| {
                    let mut words = line.split_whitespace().skip_while(|word| *word != size);
                    let hertz = words.nth(1).and_then(|word| word.parse::<f64>().ok());
                    hertz.is_some_and(|hertz| (hertz / f64::from(rate) - 1.0).abs() < 0.002)
                };
                assert!(report.lines().any(is_it), "no {mode} in {report}");
                assert_eq!(report.contains("SMPTE ST2084"), is_hdr);
            }
        }
        Ok(())
    }

    #[test]
    fn a_damaged_edid_is_refused_with_the_cause() -> Result<()> {
        let good = generate("tablet", Mode::USUAL, true);
        assert_eq!(preferred_mode(&good)?, Mode::USUAL);
        let mut flipped = good.clone();
        flipped[200] ^= 1;
        for (bytes, cause) in [
            (&good[..0], "empty"),
            (b"00 ff ff ff ff ff ff 00", "header"),
            (&good[..100], "100 bytes, not 128"),
            (&good[..BLOCK], "128 bytes, not 256"),
            (&flipped, "block 1"),
        ] {
            assert!(
                check(bytes).is_err_and(|error| error.to_string().contains(cause)),
                "{cause}"
            );
        }
        Ok(())
    }
}
