// SPDX-License-Identifier: GPL-2.0

//! Pictures as the host shows them.

use std::fmt;

use anyhow::ensure;

use crate::Result;

/// Rows of `0x00RRGGBB` pixels, top first. A cursor has its alpha in the high byte.
#[derive(Clone, Default, Eq, PartialEq)]
pub struct Picture {
    pub width: u32,
    pub height: u32,
    pub pixels: Vec<u32>,
}

impl Picture {
    /// A picture of one colour.
    pub fn filled(width: u32, height: u32, colour: u32) -> Self {
        let pixels = vec![colour; width as usize * height as usize];
        Self {
            width,
            height,
            pixels,
        }
    }

    /// A picture whose pixel at `(x, y)` is `colour(x, y)`.
    pub fn from_fn(width: u32, height: u32, mut colour: impl FnMut(u32, u32) -> u32) -> Self {
        let mut pixels = Vec::with_capacity(width as usize * height as usize);
        for y in 0..height {
            pixels.extend((0..width).map(|x| colour(x, y)));
        }
        Self {
            width,
            height,
            pixels,
        }
    }

    /// Reads little-endian pixels.
    pub fn from_bytes(width: u32, height: u32, bytes: &[u8]) -> Result<Self> {
        ensure!(
            bytes.len() as u128 == u128::from(width) * u128::from(height) * 4,
            "{} bytes are not a {width}x{height} picture",
            bytes.len()
        );
        let pixel = |b: &[u8]| u32::from_le_bytes([b[0], b[1], b[2], b[3]]);
        let pixels = bytes.chunks_exact(4).map(pixel).collect();
        Ok(Self {
            width,
            height,
            pixels,
        })
    }

    /// The pixels, little-endian.
    pub fn to_bytes(&self) -> Vec<u8> {
        self.pixels.iter().flat_map(|p| p.to_le_bytes()).collect()
    }

    /// Width and height.
    pub fn size(&self) -> (u32, u32) {
        (self.width, self.height)
    }

    /// The pixel at `(x, y)`, which must be inside.
    pub fn at(&self, x: u32, y: u32) -> u32 {
        self.pixels[self.index(x, y)]
    }

    /// Sets the pixel at `(x, y)`, which must be inside.
    pub fn set(&mut self, x: u32, y: u32, colour: u32) {
        let index = self.index(x, y);
        self.pixels[index] = colour;
    }

    /// How many different pixels there are.
    pub fn colours(&self) -> usize {
        let mut colours = self.pixels.clone();
        colours.dedup();
        colours.sort_unstable();
        colours.dedup();
        colours.len()
    }

    fn index(&self, x: u32, y: u32) -> usize {
        assert!(
            x < self.width && y < self.height,
            "({x}, {y}) is outside {self:?}"
        );
        y as usize * self.width as usize + x as usize
    }

    /// Says how the colours differ from `expected`, if they do. High bytes do not count.
    pub fn difference(&self, expected: &Self) -> Option<String> {
        if self.size() != expected.size() {
            return Some(format!("it is {self:?}, not {expected:?}"));
        }
        let pairs = self.pixels.iter().zip(&expected.pixels).enumerate();
        let mut wrong = pairs.filter(|(_, (a, b))| (*a ^ *b) & 0xff_ffff != 0);
        let (index, (seen, wanted)) = wrong.next()?;
        Some(format!(
            "{} pixels differ; the first, at ({}, {}), is {:06x}, not {:06x}",
            wrong.count() + 1,
            index % self.width as usize,
            index / self.width as usize,
            seen & 0xff_ffff,
            wanted & 0xff_ffff,
        ))
    }
}

impl fmt::Debug for Picture {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "a {}x{} picture", self.width, self.height)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn difference_finds_one_pixel_and_ignores_the_high_byte() {
        let expected = Picture::filled(3, 2, 0xff10_2030);
        let mut seen = Picture::filled(3, 2, 0x10_2030);
        assert_eq!(seen.difference(&expected), None);
        seen.set(2, 1, 0x10_2031);
        let said = seen.difference(&expected).unwrap();
        assert_eq!(
            said,
            "1 pixels differ; the first, at (2, 1), is 102031, not 102030"
        );
    }

    #[test]
    fn a_transposed_picture_differs() {
        assert!(
            Picture::filled(3, 2, 0)
                .difference(&Picture::filled(2, 3, 0))
                .is_some()
        );
    }
}
