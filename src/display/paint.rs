// SPDX-License-Identifier: GPL-2.0

//! Composing a scene in software.

use super::{
    direct,
    format::{Format, Packing},
    rect::Rect,
    scene::{Cursor, Layer, Scene},
    MAX_CURSOR,
};
use crate::kapi::memory::{Sink, Source};
use core::ops::Range;
use kernel::prelude::*;

/// The most pixels that are converted at once. They stay in the first-level cache.
const RUN: usize = 2048;

/// Memory to paint into.
pub(crate) struct Canvas<'a> {
    pub(crate) memory: Sink<'a>,
    pub(crate) pitch: usize,
    pub(crate) packing: Packing,
}

/// Puts a premultiplied ARGB pixel over an opaque one.
pub(crate) fn blend(over: u32, under: u32) -> u32 {
    let transparency = 255 - (over >> 24);
    [0, 8, 16].into_iter().fold(0, |pixel, shift| {
        let level =
            ((over >> shift) & 0xff) + (((under >> shift) & 0xff) * transparency + 127) / 255;
        pixel | (level.min(0xff) << shift)
    })
}

/// A scene whose buffers are open for reading.
pub(crate) struct Reader<'a> {
    scene: &'a Scene,
    primary: Option<(&'a Layer, Source<'a>)>,
    cursor: Option<(&'a Cursor, Rect, Source<'a>)>,
}

impl Reader<'_> {
    /// Opens the buffers of `scene` for `read`.
    pub(crate) fn open<R>(
        scene: &Scene,
        with_cursor: bool,
        read: impl FnOnce(&Reader<'_>) -> R,
    ) -> R {
        fn open_layer<R>(layer: Option<&Layer>, read: impl FnOnce(Option<Source<'_>>) -> R) -> R {
            match layer {
                Some(layer) => layer.pixels.read(|source| read(Some(source))),
                None => read(None),
            }
        }
        let cursor = scene
            .cursor
            .as_ref()
            .zip(scene.size)
            .filter(|_| with_cursor);
        open_layer(scene.primary.as_ref(), |primary| {
            open_layer(cursor.map(|(cursor, _)| &cursor.layer), |image| {
                let cursor = cursor
                    .zip(image)
                    .map(|((cursor, screen), image)| (cursor, cursor.on_screen(screen), image));
                read(&Reader {
                    scene,
                    primary: scene.primary.as_ref().zip(primary),
                    cursor,
                })
            })
        })
    }

    /// The columns, among `columns`, that the cursor covers in row `y`.
    fn cursor_span(&self, y: usize, columns: &Range<usize>) -> Range<usize> {
        match self.cursor {
            Some((_, rect, _)) if rect.rows().contains(&y) => {
                let clamp = |column: usize| column.clamp(columns.start, columns.end);
                clamp(rect.columns().start)..clamp(rect.columns().end)
            }
            _ => columns.end..columns.end,
        }
    }

    /// Fills `pixels` with the `0x??RRGGBB` that the screen has in row `y`, from column `x` on.
    /// `scratch` needs four bytes for each.
    pub(crate) fn compose(
        &self,
        x: usize,
        y: usize,
        pixels: &mut [u32],
        scratch: &mut [u8],
    ) -> Result {
        match self.primary {
            Some((layer, source)) if layer.format == Format::Xrgb => {
                source.read(layer.offset(x, y), pixels.as_mut_bytes())?
            }
            Some((layer, source)) => {
                let bytes = scratch
                    .get_mut(..pixels.len() * layer.format.bytes())
                    .ok_or(EINVAL)?;
                source.read(layer.offset(x, y), bytes)?;
                layer.format.decode(bytes, pixels);
            }
            None => pixels.fill(0),
        }

        let span = self.cursor_span(y, &(x..x + pixels.len()));
        if let (Some((cursor, _, source)), false) = (self.cursor, span.is_empty()) {
            let within =
                |screen: usize, start: i32| usize::try_from(screen as i64 - i64::from(start));
            let offset = cursor.layer.offset(
                within(span.start, cursor.position.0)?,
                within(y, cursor.position.1)?,
            );
            let mut image = [0u32; MAX_CURSOR.width as usize];
            let image = image.get_mut(..span.len()).ok_or(EINVAL)?;
            source.read(offset, image.as_mut_bytes())?;
            for (pixel, over) in pixels.iter_mut().skip(span.start - x).zip(image) {
                *pixel = blend(*over, *pixel);
            }
        }

        if let Some(gamma) = &self.scene.gamma {
            gamma.apply(pixels);
        }
        Ok(())
    }
}

/// Paints scenes, and owns the room that it needs for that.
pub(crate) struct Painter {
    pixels: KVec<u32>,
    bytes: KVec<u8>,
}

impl Painter {
    pub(crate) fn new() -> Result<Self> {
        Ok(Self {
            pixels: KVec::zeroed(RUN, GFP_KERNEL)?,
            bytes: KVec::zeroed(RUN * size_of::<u32>(), GFP_KERNEL)?,
        })
    }

    /// Paints `rects` of the scene. It writes each of their pixels once, and nothing else.
    pub(crate) fn paint(
        &mut self,
        scene: &Scene,
        with_cursor: bool,
        rects: &[Rect],
        canvas: &Canvas<'_>,
    ) -> Result {
        Reader::open(scene, with_cursor, |reader| {
            let plain = reader.primary.filter(|_| scene.gamma.is_none());
            for rect in rects {
                let columns = rect.columns();
                for y in rect.rows() {
                    let Some((layer, source)) = plain else {
                        self.convert(reader, y, columns.clone(), canvas)?;
                        continue;
                    };
                    let covered = reader.cursor_span(y, &columns);
                    for span in [columns.start..covered.start, covered.end..columns.end] {
                        if !span.is_empty() {
                            let done = direct::transfer(
                                (canvas.memory, canvas.offset(span.start, y), canvas.packing),
                                (source, layer.offset(span.start, y), layer.format),
                                span.len(),
                            )?;
                            self.convert(reader, y, span.start + done..span.end, canvas)?;
                        }
                    }
                    self.convert(reader, y, covered, canvas)?;
                }
            }
            Ok(())
        })
    }

    fn convert(
        &mut self,
        reader: &Reader<'_>,
        y: usize,
        columns: Range<usize>,
        canvas: &Canvas<'_>,
    ) -> Result {
        for x in columns.clone().step_by(RUN) {
            let pixels = &mut self.pixels[..RUN.min(columns.end - x)];
            reader.compose(x, y, pixels, &mut self.bytes)?;
            if canvas.packing == Packing::XRGB {
                canvas
                    .memory
                    .write(canvas.offset(x, y), pixels.as_mut_bytes())?;
            } else {
                let bytes = &mut self.bytes[..pixels.len() * canvas.packing.bytes()];
                canvas.packing.encode(pixels, bytes);
                canvas.memory.write(canvas.offset(x, y), bytes)?;
            }
        }
        Ok(())
    }
}

impl Canvas<'_> {
    fn offset(&self, x: usize, y: usize) -> usize {
        y * self.pitch + x * self.packing.bytes()
    }
}
