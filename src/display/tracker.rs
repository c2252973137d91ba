// SPDX-License-Identifier: GPL-2.0

//! Working out what has to be composed again, from one frame to the next.

use super::{
    color::Color,
    damage::Damage,
    frame::{Frame, Layer, PlaneMask},
    rect::Rect,
    transform::Transform,
};
use crate::kapi::drm::kms::{PlaneProperties, Size, MAX_PLANES_PER_HEAD};

/// Remembers where the layers of the last frame were, and holds none of their buffers.
#[derive(Default)]
pub(crate) struct DamageTracker {
    size: Option<Size>,
    color: Color,
    has_palette: bool,
    layers: [Option<(PlaneProperties, Rect)>; MAX_PLANES_PER_HEAD],
    damage: Damage,
    /// Whether `damage` has yet to be composed.
    is_postponed: bool,
}

/// A layer's own damage, on the screen.
fn on_screen(layer: &Layer, screen: Size) -> impl Iterator<Item = Rect> + '_ {
    layer.damage.rects().iter().map(move |rect| {
        // Neighbours share their chroma.
        let block = if layer.format.is_yuv() { 2 } else { 1 };
        let widen = |span: core::ops::Range<usize>| {
            span.start / block * block..span.end.next_multiple_of(block)
        };
        let rect = Rect::spanning(widen(rect.columns()), widen(rect.rows()));
        Transform::new(&layer.properties).on_screen(rect, screen)
    })
}

impl DamageTracker {
    /// Makes the next frame differ everywhere.
    pub(crate) fn reset(&mut self) {
        self.size = None;
    }

    /// Makes the last frame's damage a part of the next one's.
    pub(crate) fn postpone(&mut self) {
        self.is_postponed = true;
    }

    /// Where composing `planes` of this frame gives something else than it did for the last one.
    pub(crate) fn advance(&mut self, frame: &Frame, planes: PlaneMask) -> &Damage {
        let is_postponed = core::mem::take(&mut self.is_postponed);
        if !is_postponed || frame.size.is_none() || self.size != frame.size {
            self.damage.clear();
        }
        let Some(size) = frame.size else {
            self.reset();
            self.color = Color::default();
            return &self.damage;
        };
        let has_palette = frame.color.gamma.is_some() && frame.has_palette();
        if (self.size, &self.color, self.has_palette) != (frame.size, &frame.color, has_palette) {
            (self.size, self.color, self.has_palette) =
                (frame.size, frame.color.clone(), has_palette);
            self.damage.add(Rect::whole(size));
        }
        let mut by_slot = [None; MAX_PLANES_PER_HEAD];
        for layer in frame.layers_of(planes) {
            if let Some(place) = by_slot.get_mut(layer.slot) {
                *place = Some(layer);
            }
        }
        let slots = self.layers.iter_mut().zip(by_slot);
        for (known, layer) in slots.filter(|(known, layer)| known.is_some() || layer.is_some()) {
            let new = layer.map(|layer| (layer.properties, layer.destination(size)));
            if *known == new {
                layer.inspect(|layer| self.damage.extend(on_screen(layer, size)));
            } else {
                let both = [core::mem::replace(known, new), new].into_iter().flatten();
                self.damage
                    .extend(both.map(|(_, rect)| rect.intersection(Rect::whole(size))));
            }
        }
        &self.damage
    }
}
