// SPDX-License-Identifier: GPL-2.0

//! Reading the PPM files that QEMU's `screendump` writes.

use harness::Picture;

pub fn parse(file: &[u8]) -> Option<Picture> {
    let mut fields = file.splitn(5, u8::is_ascii_whitespace).skip(1);
    let mut number = || {
        std::str::from_utf8(fields.next()?)
            .ok()?
            .parse::<u32>()
            .ok()
    };
    let (width, height, _maximum) = (number()?, number()?, number()?);
    let colour = |rgb: &[u8]| u32::from_be_bytes([0, rgb[0], rgb[1], rgb[2]]);
    // QEMU 10.0 pads each row to four bytes, which the format does not allow.
    let (bytes, row) = (fields.next()?, 3 * width as usize);
    let pitch = bytes.len().checked_div(height as usize)?;
    let rows = bytes
        .chunks_exact(pitch.max(1))
        .filter(|_| [row, row.next_multiple_of(4)].contains(&pitch));
    let pixels: Vec<u32> = rows
        .flat_map(|bytes| bytes[..row].chunks_exact(3))
        .map(colour)
        .collect();
    (pixels.len() == width as usize * height as usize).then_some(Picture {
        width,
        height,
        pixels,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pixels_that_look_like_white_space_are_kept() {
        let picture = parse(b"P6\n2 1\n255\n\n \t\x01\x02\x03").unwrap();
        assert_eq!(picture.pixels, [0x0a2009, 0x010203]);
        assert!(parse(b"P6\n2 1\n255\n\x01\x02\x03").is_none());
    }

    #[test]
    fn padding_is_left_out() {
        let picture = parse(b"P6\n1 2\n255\n\x01\x02\x03\xff\x04\x05\x06\xff").unwrap();
        assert_eq!(picture.pixels, [0x010203, 0x040506]);
    }
}
