// SPDX-License-Identifier: GPL-2.0

//! Makes the pictures that tests draw, and works out what the screen must then show.

use crate::{Format, Picture};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rect {
    pub x: u32,
    pub y: u32,
    pub width: u32,
    pub height: u32,
}

impl Rect {
    pub const fn new((x, y): (u32, u32), (width, height): (u32, u32)) -> Self {
        Self {
            x,
            y,
            width,
            height,
        }
    }

    pub const fn of_size(size: (u32, u32)) -> Self {
        Self::new((0, 0), size)
    }

    pub fn area(&self) -> u64 {
        u64::from(self.width) * u64::from(self.height)
    }

    /// Where its part of row `y` lies in a picture's pixels.
    pub(crate) fn span(&self, picture: &Picture, y: u32) -> std::ops::Range<usize> {
        let start = (y * picture.width + self.x) as usize;
        start..start + self.width as usize
    }
}

/// Noise in all four channels, so that no shift, swap or stale pixel goes unseen.
fn noise(x: u32, y: u32, seed: u32) -> u32 {
    let mixed = (x | (y << 16))
        .wrapping_add(seed.wrapping_mul(0x632b_e5ab))
        .wrapping_mul(0x9e37_79b1);
    mixed ^ (mixed >> 15)
}

/// A picture that is the same for the same seed, and unlike any other.
pub fn pattern((width, height): (u32, u32), seed: u32) -> Picture {
    Picture::from_fn(width, height, |x, y| noise(x, y, seed))
}

/// Paints an area as `pattern` would with this seed.
pub fn repaint(picture: &mut Picture, area: Rect, seed: u32) {
    for y in area.y..area.y + area.height {
        let span = area.span(picture, y);
        for (x, pixel) in (area.x..).zip(&mut picture.pixels[span]) {
            *pixel = noise(x, y, seed);
        }
    }
}

pub fn crop(picture: &Picture, area: Rect) -> Picture {
    let mut pixels = Vec::with_capacity(area.area() as usize);
    for y in area.y..area.y + area.height {
        pixels.extend_from_slice(&picture.pixels[area.span(picture, y)]);
    }
    Picture {
        width: area.width,
        height: area.height,
        pixels,
    }
}

pub fn map(picture: &Picture, change: impl Fn(u32) -> u32) -> Picture {
    let pixels = picture.pixels.iter().map(|&pixel| change(pixel)).collect();
    Picture { pixels, ..*picture }
}

/// The picture as a framebuffer of this format holds it.
pub fn quantize(picture: &Picture, format: Format) -> Picture {
    map(picture, |pixel| format.quantize(pixel))
}

/// A cursor whose pixels are opaque or clear, so that no rounding enters into composing it.
pub fn cursor(size: (u32, u32), seed: u32) -> Picture {
    map(&pattern(size, seed), |pixel| {
        if pixel >> 30 == 0 {
            0
        } else {
            pixel | 0xff00_0000
        }
    })
}

/// Composes a premultiplied image over a picture, rounding to nearest.
pub fn compose(picture: &Picture, image: &Picture, at: (i32, i32)) -> Picture {
    let mut result = picture.clone();
    let inside =
        |start: i32, step, limit: u32| u32::checked_add_signed(step, start).filter(|&n| n < limit);
    for (column, row) in (0..image.height).flat_map(|y| (0..image.width).map(move |x| (x, y))) {
        if let (Some(x), Some(y)) = (
            inside(at.0, column, picture.width),
            inside(at.1, row, picture.height),
        ) {
            let (over, under) = (
                image.at(column, row).to_le_bytes(),
                picture.at(x, y).to_le_bytes(),
            );
            let rest = |i: usize| (u32::from(under[i]) * u32::from(255 - over[3]) + 127) / 255;
            let blended = std::array::from_fn(|i| over[i].saturating_add(rest(i) as u8));
            result.set(x, y, u32::from_le_bytes(blended));
        }
    }
    result
}

/// The picture after a clockwise turn by a multiple of 90 degrees.
pub fn turn(picture: &Picture, degrees: u32) -> Picture {
    (0..degrees / 90).fold(picture.clone(), |old, _| {
        Picture::from_fn(old.height, old.width, |x, y| old.at(y, old.height - 1 - x))
    })
}

/// A black screen with the picture stretched over `area`. Each pixel shows what is under its centre.
pub fn stretch(picture: &Picture, area: Rect, (width, height): (u32, u32)) -> Picture {
    let sample = |at: u32, start: u32, length: u32, pixels: u32| {
        let index = at.checked_sub(start).filter(|index| *index < length)?;
        Some((2 * index + 1) * pixels / (2 * length))
    };
    Picture::from_fn(width, height, |x, y| {
        let column = sample(x, area.x, area.width, picture.width);
        let row = sample(y, area.y, area.height, picture.height);
        column.zip(row).map_or(0, |(x, y)| picture.at(x, y))
    })
}
