// SPDX-License-Identifier: GPL-2.0

//! Composing layers in software.
//!
//! Damage is cut into tiles at the layers' edges, so that each tile has one stack of layers. Those
//! that an opaque layer hides are not read, and a tile of one plain layer is simply copied.

pub(crate) mod blend;
pub(crate) mod direct;
pub(crate) mod sampler;
pub(crate) mod yuv;

use super::{
    color::{Ctm, Gamma},
    frame::{Frame, PlaneMask},
    packing::Packing,
    rect::Rect,
    renderer::Shadow,
};
use crate::kapi::{
    drm::kms::MAX_PLANES_PER_HEAD,
    memory::{Drawable, Sink},
};
use core::ops::Range;
use kernel::{prelude::*, task::might_sleep};
use sampler::Sampler;

/// The most pixels that are blended at once. They stay in the first-level cache.
const RUN: usize = 2048;
/// About how many pixels are composed before the CPU is offered to others.
const TILE_PIXELS: usize = 1 << 16;

/// Memory to compose into.
pub(crate) struct Canvas<'a> {
    pub(crate) memory: &'a dyn Drawable,
    pub(crate) pitch: usize,
    pub(crate) packing: Packing,
}

impl Canvas<'_> {
    fn offset(&self, x: usize, y: usize) -> usize {
        y * self.pitch + x * self.packing.bytes()
    }
}

/// The layers that are being composed, from the bottom up, and what happens after blending them.
struct Stack<'a> {
    samplers: [Option<Sampler<'a>>; MAX_PLANES_PER_HEAD],
    ctm: Option<&'a Ctm>,
    gamma: Option<&'a Gamma>,
}

impl<'a> Stack<'a> {
    fn meeting(&self, rect: Rect) -> impl Iterator<Item = &Sampler<'a>> {
        let samplers = self.samplers.iter().map_while(Option::as_ref);
        samplers.filter(move |sampler| !sampler.destination.intersection(rect).is_empty())
    }

    /// Splits the `span` of `rect` at each layer's edges, into pieces no longer than `limit`.
    fn cuts(
        &self,
        rect: Rect,
        span: fn(Rect) -> Range<usize>,
        limit: usize,
    ) -> impl Iterator<Item = Range<usize>> + use<'_, 'a> {
        let Range { mut start, end } = span(rect);
        core::iter::from_fn(move || {
            let edges = self
                .meeting(rect)
                .map(|sampler| span(sampler.destination))
                .flat_map(|span| [span.start, span.end]);
            let cut = edges
                .filter(|edge| *edge > start)
                .fold(end.min(start + limit), usize::min);
            (start < end).then(|| core::mem::replace(&mut start, cut)..cut)
        })
    }
}

/// The room for blending one run of pixels.
struct Blender {
    blended: KVec<u32>,
    /// A layer's pixels, and in the end those of the canvas.
    scratch: KVec<u32>,
}

/// Composes frames, and owns the room that it needs for that.
pub(crate) struct Composer {
    blender: Blender,
    /// For the two buffers of each layer in the stack.
    shadows: KBox<[[Shadow; 2]; MAX_PLANES_PER_HEAD]>,
}

impl Composer {
    pub(crate) fn new() -> Result<Self> {
        Ok(Self {
            blender: Blender {
                blended: KVec::zeroed(RUN, GFP_KERNEL)?,
                scratch: KVec::zeroed(RUN, GFP_KERNEL)?,
            },
            shadows: KBox::new(Default::default(), GFP_KERNEL)?,
        })
    }

    /// Composes `planes` of a frame within `rects`. It writes each of their pixels once, and
    /// nothing else. A frame that is off is black.
    pub(crate) fn compose(
        &mut self,
        frame: &Frame,
        planes: PlaneMask,
        rects: &[Rect],
        canvas: &Canvas<'_>,
    ) -> Result {
        let table = frame.color.gamma.as_deref();
        let mut stack = Stack {
            samplers: Default::default(),
            ctm: frame.color.ctm.as_ref(),
            gamma: table.filter(|_| !frame.has_palette()),
        };
        if let Some(size) = frame.size {
            let damaged = frame.layers_of(planes).filter_map(|layer| {
                let parts = rects
                    .iter()
                    .map(|rect| rect.intersection(layer.destination(size)));
                Some((
                    layer,
                    parts.filter(|part| !part.is_empty()).reduce(Rect::union)?,
                ))
            });
            let places = stack.samplers.iter_mut().zip(self.shadows.iter_mut());
            for ((sampler, shadows), (layer, needed)) in places.zip(damaged) {
                *sampler = Some(Sampler::new(layer, size, needed, table, shadows)?);
            }
        }
        for rect in rects {
            let tallest = TILE_PIXELS.checked_div(rect.columns().len()).unwrap_or(1);
            // Turned layers are copied several rows at a time.
            let tallest = tallest.next_multiple_of(8);
            for rows in stack.cuts(*rect, Rect::rows, tallest) {
                let band = Rect::spanning(rect.columns(), rows.clone());
                for columns in stack.cuts(band, Rect::columns, RUN) {
                    let tile = Rect::spanning(columns, rows.clone());
                    canvas
                        .memory
                        .draw(&mut |sink| self.blender.compose_tile(&stack, tile, sink, canvas))?;
                }
                might_sleep();
            }
        }
        Ok(())
    }
}

impl Blender {
    /// Each layer covers all of `tile` or none of it.
    fn compose_tile(
        &mut self,
        stack: &Stack<'_>,
        tile: Rect,
        sink: Sink<'_>,
        canvas: &Canvas<'_>,
    ) -> Result {
        let (mut visible, mut count) = ([None; MAX_PLANES_PER_HEAD], 0);
        for sampler in stack.meeting(tile) {
            count = if sampler.layer.is_opaque() { 0 } else { count };
            *visible.get_mut(count).ok_or(EINVAL)? = Some(sampler);
            count += 1;
        }
        let (bottom, above) = match visible.get(..count).unwrap_or(&[]) {
            [Some(bottom), above @ ..] if bottom.layer.keeps_colors_on_black() => {
                (Some(*bottom), above)
            }
            all => (None, all),
        };
        let (columns, rows) = (tile.columns(), tile.rows());
        let is_plain = above.is_empty() && stack.ctm.is_none() && stack.gamma.is_none();
        let plain = bottom.filter(|_| is_plain).and_then(|sampler| {
            let (source, offset) = sampler.rows(columns.start, rows.start)?;
            Some((
                source,
                offset,
                sampler.layer.buffer.pitch,
                sampler.layer.format.packing()?,
            ))
        });

        let is_alike = |sampler: &&Sampler<'_>| {
            let packing = sampler.layer.format.packing();
            is_plain
                && packing == Some(canvas.packing)
                && canvas.packing.bytes() == size_of::<u32>()
        };
        let turned = bottom
            .filter(is_alike)
            .and_then(|sampler| sampler.grid(columns.start, rows.start));
        if let Some(from) = turned {
            let to = (canvas.offset(columns.start, rows.start), canvas.pitch);
            if sink.copy_turned(to, from, (columns.len(), rows.len()))? {
                return Ok(());
            }
        }
        let scaled = bottom.filter(|_| above.is_empty() && plain.is_none());

        for (row, y) in rows.enumerate() {
            let mut x = columns.start;
            if let Some((source, offset, pitch, format)) = plain {
                let to = (sink, canvas.offset(x, y), canvas.packing);
                x += direct::transfer(to, (source, offset + row * pitch, format), columns.len())?;
                if x == columns.end {
                    continue;
                }
            }
            let pixels = self.blended.get_mut(..columns.end - x).ok_or(EINVAL)?;
            let scratch = self.scratch.get_mut(..pixels.len()).ok_or(EINVAL)?;
            if row == 0 || !scaled.is_some_and(|sampler| sampler.repeats_row(y)) {
                match bottom {
                    Some(sampler) => sampler.read(x, y, pixels)?,
                    None => pixels.fill(0),
                }
                for sampler in above.iter().flatten() {
                    sampler.read(x, y, scratch)?;
                    let layer = sampler.layer;
                    blend::blend(pixels, scratch, layer.blend_mode(), layer.properties.alpha);
                }
                stack.ctm.inspect(|ctm| ctm.apply(pixels));
                stack.gamma.inspect(|gamma| gamma.apply(pixels));
            }

            if canvas.packing == Packing::XRGB {
                sink.write(canvas.offset(x, y), pixels.as_mut_bytes())?;
            } else {
                let bytes = scratch
                    .as_mut_bytes()
                    .get_mut(..pixels.len() * canvas.packing.bytes())
                    .ok_or(EINVAL)?;
                canvas.packing.encode(pixels, bytes);
                sink.write(canvas.offset(x, y), bytes)?;
            }
        }
        Ok(())
    }
}
