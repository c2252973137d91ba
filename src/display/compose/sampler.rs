// SPDX-License-Identifier: GPL-2.0

//! Reading what a layer shows along a row of the screen, as ARGB.

use super::yuv::YuvMatrix;
use crate::driver::display::{
    color::Gamma,
    format::Format,
    frame::{Buffer, Layer},
    rect::Rect,
    renderer::Shadow,
    transform::Transform,
};
use crate::kapi::{
    drm::{gem::CpuAccess, kms::Size},
    memory::{Grid, Source},
};
use kernel::prelude::*;

/// Each channel's top bits are repeated below it, so that white stays white.
#[inline(always)]
pub(crate) fn from_rgb565(word: u16) -> u32 {
    let word = u32::from(word);
    let ends = ((word & 0xf800) << 8) | ((word & 0x1f) << 3);
    let green = (word & 0x7e0) << 5;
    ends | ((ends >> 5) & 0x07_0007) | green | ((green >> 6) & 0x300)
}

/// A layer whose buffers are open for reading.
pub(super) struct Sampler<'a> {
    pub(super) layer: &'a Layer,
    pub(super) destination: Rect,
    transform: Transform,
    is_untransformed: bool,
    pixels: CpuAccess<'a>,
    chroma: Option<(&'a Buffer, CpuAccess<'a>)>,
    palette: Option<&'a Gamma>,
}

impl<'a> Sampler<'a> {
    /// Opens a layer of which only `needed`, on the screen, will be read.
    pub(super) fn new(
        layer: &'a Layer,
        screen: Size,
        needed: Rect,
        palette: Option<&'a Gamma>,
        [shadow, chroma_shadow]: &'a mut [Shadow; 2],
    ) -> Result<Self> {
        let area = layer.source_for(needed);
        let open = |buffer: &'a Buffer, shadow| buffer.begin_read(layer.format, area, shadow);
        let chroma = layer.chroma.as_ref();
        Ok(Self {
            layer,
            destination: layer.destination(screen),
            transform: Transform::new(&layer.properties),
            is_untransformed: layer.is_untransformed(),
            pixels: open(&layer.buffer, shadow)?,
            chroma: chroma.zip(
                chroma
                    .map(|chroma| open(chroma, chroma_shadow))
                    .transpose()?,
            ),
            palette,
        })
    }

    /// The buffer, and the offset in it of a pixel of the screen, if the layer is untransformed.
    pub(super) fn rows(&self, x: usize, y: usize) -> Option<(Source<'_>, usize)> {
        self.is_untransformed
            .then(|| (self.pixels.source(), self.offset_at(x, y)))
    }

    /// Like [`Sampler::rows`], for a layer that is turned or mirrored, and not scaled.
    pub(super) fn grid(&self, x: usize, y: usize) -> Option<(Source<'_>, Grid)> {
        let Transform {
            across,
            down,
            transposed,
        } = self.transform;
        if self.is_untransformed || !across.is_unscaled() || !down.is_unscaled() {
            return None;
        }
        let pixel = self.layer.format.bytes() as isize;
        let row = isize::try_from(self.layer.buffer.pitch).ok()?;
        let steps = if transposed {
            (row, pixel)
        } else {
            (pixel, row)
        };
        let signed = |step: isize, is_reversed| if is_reversed { -step } else { step };
        let grid = Grid {
            corner: self.offset_at(x, y),
            across: signed(steps.0, across.is_reversed()),
            down: signed(steps.1, down.is_reversed()),
        };
        Some((self.pixels.source(), grid))
    }

    /// Whether row `y` of the screen shows the same as the one above, as when a layer is scaled up.
    pub(super) fn repeats_row(&self, y: usize) -> bool {
        let down = &self.transform.down;
        y.checked_sub(1)
            .is_some_and(|above| down.sample(above) == down.sample(y))
    }

    fn offset_at(&self, x: usize, y: usize) -> usize {
        self.layer.offset_of(self.transform.source_of(x, y))
    }

    /// Turns pixels that were read as a [`Sampler::run`] into the screen's order.
    fn orient(&self, pixels: &mut [u32]) {
        if self.transform.across.is_reversed() {
            pixels.reverse();
        }
    }

    /// Like [`Sampler::rows`], for `count` pixels that are adjacent in the buffer, in either order.
    /// The offset is that of the leftmost in the buffer.
    fn run(&self, x: usize, y: usize, count: usize) -> Option<(Source<'_>, usize)> {
        let Transform {
            across, transposed, ..
        } = self.transform;
        (!transposed && across.is_unscaled()).then(|| {
            let first = if across.is_reversed() {
                x + count.saturating_sub(1)
            } else {
                x
            };
            (self.pixels.source(), self.offset_at(first, y))
        })
    }

    /// Fills `pixels` with what `load` gives for each one's column and row in the framebuffer.
    #[inline(always)]
    fn gather(
        &self,
        x: usize,
        y: usize,
        pixels: &mut [u32],
        load: impl Fn(usize, usize) -> Result<u32>,
    ) -> Result {
        let fixed = self.transform.down.sample(y);
        let mut run = pixels.iter_mut().zip(self.transform.across.samples(x));
        if self.transform.transposed {
            run.try_for_each(|(pixel, row)| load(fixed, row).map(|color| *pixel = color))
        } else {
            run.try_for_each(|(pixel, column)| load(column, fixed).map(|color| *pixel = color))
        }
    }

    /// Reads a format in which each pixel is one `T`.
    #[inline(always)]
    fn read_words<T: FromBytes + Copy + 'static>(
        &self,
        x: usize,
        y: usize,
        pixels: &mut [u32],
        decode: impl Fn(T) -> u32,
    ) -> Result {
        if let Some((source, offset)) = self.run(x, y, pixels.len()) {
            let words = source.load_run(offset, pixels.len())?;
            pixels
                .iter_mut()
                .zip(words)
                .for_each(|(pixel, word)| *pixel = decode(word));
            self.orient(pixels);
            return Ok(());
        }
        let (source, &Buffer { offset, pitch, .. }) = (self.pixels.source(), &self.layer.buffer);
        self.gather(x, y, pixels, |column, row| {
            source
                .load(offset + row * pitch + column * size_of::<T>())
                .map(&decode)
        })
    }

    fn read_yuv(&self, x: usize, y: usize, pixels: &mut [u32]) -> Result {
        let properties = &self.layer.properties;
        let matrix = YuvMatrix::new(properties.color_encoding, properties.color_range);
        let (source, &Buffer { offset, pitch, .. }) = (self.pixels.source(), &self.layer.buffer);
        let Some((chroma, access)) = &self.chroma else {
            return self.gather(x, y, pixels, |column, row| {
                let [even, cb, odd, cr] = source
                    .load::<u32>(offset + row * pitch + column / 2 * 4)?
                    .to_le_bytes();
                Ok(matrix.to_rgb(if column % 2 == 0 { even } else { odd }, cb, cr))
            });
        };
        let (pairs, pairs_offset, pairs_pitch) = (access.source(), chroma.offset, chroma.pitch);
        self.gather(x, y, pixels, |column, row| {
            let [cb, cr] = pairs
                .load::<u16>(pairs_offset + row / 2 * pairs_pitch + column / 2 * 2)?
                .to_le_bytes();
            Ok(matrix.to_rgb(source.load(offset + row * pitch + column)?, cb, cr))
        })
    }

    /// Fills `pixels` with row `y` of the screen from column `x` on, which the layer has to cover.
    /// The alpha of a format that has none is undefined.
    pub(super) fn read(&self, x: usize, y: usize, pixels: &mut [u32]) -> Result {
        match self.layer.format {
            Format::Xrgb | Format::Argb => match self.run(x, y, pixels.len()) {
                Some((source, offset)) => source
                    .read(offset, pixels.as_mut_bytes())
                    .map(|()| self.orient(pixels)),
                None => self.read_words(x, y, pixels, |word: u32| word),
            },
            Format::Xbgr | Format::Abgr => {
                self.read_words(x, y, pixels, |word: u32| word.swap_bytes().rotate_right(8))
            }
            Format::Rgbx | Format::Rgba => {
                self.read_words(x, y, pixels, |word: u32| word.rotate_right(8))
            }
            Format::Bgrx | Format::Bgra => self.read_words(x, y, pixels, u32::swap_bytes),
            Format::Rgb565 => self.read_words(x, y, pixels, from_rgb565),
            Format::Xrgb2101010 => self.read_words(x, y, pixels, from_xrgb2101010),
            Format::C8 => match self.palette {
                Some(palette) => self.read_words(x, y, pixels, |index| palette.entry(index)),
                None => self.read_words(x, y, pixels, |grey: u8| u32::from(grey) * 0x01_0101),
            },
            Format::Nv12 | Format::Yuyv => self.read_yuv(x, y, pixels),
        }
    }
}

#[inline(always)]
fn from_xrgb2101010(word: u32) -> u32 {
    ((word >> 6) & 0xff_0000) | ((word >> 4) & 0xff00) | ((word >> 2) & 0xff)
}
