// SPDX-License-Identifier: GPL-2.0

//! What a head shows: a list of layers, in terms that need no DRM state.

use super::{
    color::Color,
    damage::Damage,
    format::Format,
    rect::Rect,
    renderer::{RenderedImage, Shadow},
    transform::Transform,
};
use crate::kapi::drm::{
    gem::{CpuAccess, Mapping},
    kms::{BlendMode, Margins, PlaneProperties, PlaneType, Rotation, Size, MAX_PLANES_PER_HEAD},
};
use crate::kapi::user::User;
use core::ops::Not;
use kernel::{prelude::*, sync::Arc};

/// Some of a head's planes, by their slots.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct PlaneMask(u8);

impl PlaneMask {
    pub(crate) const NONE: Self = Self(0);
    pub(crate) const ALL: Self = Self(u8::MAX);

    pub(crate) fn with(self, slot: usize) -> Self {
        Self(self.0 | 1u8.checked_shl(slot as u32).unwrap_or(0))
    }

    pub(crate) fn without(self, slot: usize) -> Self {
        !(!self).with(slot)
    }

    pub(crate) fn contains(self, slot: usize) -> bool {
        self.0 & Self::NONE.with(slot).0 != 0
    }
}

impl Not for PlaneMask {
    type Output = Self;

    fn not(self) -> Self {
        Self(!self.0)
    }
}

/// Where a buffer's picture is.
#[derive(Clone)]
pub(crate) enum Pixels {
    Mapped(Arc<Mapping>),
    Rendered(Arc<dyn RenderedImage>),
    /// In guest memory. Only a frame that is being checked has such a buffer.
    Unmapped,
}

/// One plane of a format.
#[derive(Clone)]
pub(crate) struct Buffer {
    pub(crate) pixels: Pixels,
    pub(crate) pitch: usize,
    /// Where the framebuffer's top left pixel is.
    pub(crate) offset: usize,
    pub(crate) rows: usize,
}

impl Buffer {
    pub(crate) fn mapping(&self) -> Option<&Arc<Mapping>> {
        match &self.pixels {
            Pixels::Mapped(mapping) => Some(mapping),
            _ => None,
        }
    }

    pub(crate) fn image(&self) -> Option<&Arc<dyn RenderedImage>> {
        match &self.pixels {
            Pixels::Rendered(image) => Some(image),
            _ => None,
        }
    }

    /// Opens `area` of the framebuffer for the CPU. What a host has rendered goes through `shadow`.
    pub(crate) fn begin_read<'a>(
        &'a self,
        format: Format,
        area: Rect,
        shadow: &'a mut Shadow,
    ) -> Result<CpuAccess<'a>> {
        match &self.pixels {
            Pixels::Mapped(mapping) => Ok(mapping.begin_read()),
            Pixels::Rendered(image) => {
                Ok(image.read_back(self, format, area, shadow)?.begin_read())
            }
            Pixels::Unmapped => Err(EINVAL),
        }
    }
}

/// What one plane shows.
pub(crate) struct Layer {
    pub(crate) slot: usize,
    pub(crate) plane_type: PlaneType,
    /// The serial number of the framebuffer.
    pub(crate) framebuffer: u64,
    /// The client id of the file that made the framebuffer. The console has none.
    pub(crate) creator: Option<u64>,
    /// The user who made it.
    pub(crate) author: User,
    pub(crate) format: Format,
    pub(crate) buffer: Buffer,
    /// The second plane of a format that has two.
    pub(crate) chroma: Option<Buffer>,
    pub(crate) properties: PlaneProperties,
    /// The part of the screen outside which nothing of it is shown.
    pub(crate) clip: Rect,
    /// Where the pixels differ from those that the backend saw last, in the framebuffer.
    pub(crate) damage: Damage,
}

impl Layer {
    /// A copy that has no damage.
    pub(crate) fn duplicate(&self) -> Self {
        Self {
            buffer: self.buffer.clone(),
            chroma: self.chroma.clone(),
            damage: Damage::default(),
            ..*self
        }
    }

    fn buffers(&self) -> impl Iterator<Item = &Buffer> {
        [Some(&self.buffer), self.chroma.as_ref()]
            .into_iter()
            .flatten()
    }

    pub(crate) fn mappings(&self) -> impl Iterator<Item = &Arc<Mapping>> {
        self.buffers().filter_map(Buffer::mapping)
    }

    /// Whether the CPU can read its pixels without waiting for a host or for another driver.
    pub(crate) fn is_local(&self) -> bool {
        self.buffers().all(|buffer| {
            buffer
                .mapping()
                .is_some_and(|mapping| !mapping.is_imported())
        })
    }

    /// Whether the CPU can read its pixels at all.
    pub(crate) fn is_readable(&self) -> bool {
        self.buffers()
            .filter_map(Buffer::image)
            .all(|image| image.is_readable())
    }

    /// The pixels of the framebuffer that it takes to draw `rect` of the screen, or more.
    pub(crate) fn source_for(&self, rect: Rect) -> Rect {
        if !self.is_untransformed() || rect.is_empty() {
            return self.source();
        }
        let (columns, rows) = (rect.columns(), rect.rows());
        let (x, y) = Transform::new(&self.properties).source_of(columns.start, rows.start);
        Rect::spanning(x..x + columns.len(), y..y + rows.len()).intersection(self.source())
    }

    /// The pixels of the framebuffer that the layer may show.
    pub(crate) fn source(&self) -> Rect {
        let [left, top, width, height] = self.properties.source.map(|edge| edge as usize);
        let span = |start: usize, length: usize| start >> 16..(start + length).div_ceil(1 << 16);
        Rect::spanning(span(left, width), span(top, height))
    }

    /// The part of a screen that the layer covers.
    pub(crate) fn destination(&self, screen: Size) -> Rect {
        let PlaneProperties { position, size, .. } = self.properties;
        let (x, y) = (i64::from(position.0), i64::from(position.1));
        Rect::clipped([x, y, x + i64::from(size.0), y + i64::from(size.1)], screen)
            .intersection(self.clip)
    }

    /// Adds damage, given by its edges in any range.
    pub(crate) fn add_damage(&mut self, edges: [i32; 4]) {
        let clip = Rect::clipped(edges.map(i64::from), super::MAX_FRAMEBUFFER);
        self.damage.add(clip.intersection(self.source()));
    }

    pub(crate) fn damage_all(&mut self) {
        self.damage.clear();
        self.damage.add(self.source());
    }

    /// Formats without alpha have nothing for a blend mode to apply to.
    pub(crate) fn blend_mode(&self) -> BlendMode {
        if self.format.has_alpha() {
            self.properties.blend_mode
        } else {
            BlendMode::None
        }
    }

    /// Whether the layer hides what is below it.
    pub(crate) fn is_opaque(&self) -> bool {
        self.properties.alpha == u16::MAX && self.blend_mode() == BlendMode::None
    }

    /// Whether blending the layer onto black leaves its colours as they are.
    pub(crate) fn keeps_colors_on_black(&self) -> bool {
        self.properties.alpha == u16::MAX && self.blend_mode() != BlendMode::Coverage
    }

    /// Whether the layer is neither scaled, rotated nor reflected.
    pub(crate) fn is_untransformed(&self) -> bool {
        let PlaneProperties {
            source,
            size,
            rotation,
            ..
        } = self.properties;
        let [.., width, height] = source.map(u64::from);
        rotation == Rotation::default()
            && (width, height) == (u64::from(size.0) << 16, u64::from(size.1) << 16)
    }

    /// The offset in the layer's buffer of what is shown at a pixel of the screen.
    pub(crate) fn offset_at(&self, x: usize, y: usize) -> usize {
        self.offset_of(Transform::new(&self.properties).source_of(x, y))
    }

    /// The offset in the layer's buffer of a pixel of the framebuffer.
    pub(super) fn offset_of(&self, (column, row): (usize, usize)) -> usize {
        self.buffer.offset + row * self.buffer.pitch + column * self.format.bytes()
    }
}

/// All that a head shows. Where there is no layer, the screen is black.
#[derive(Default)]
pub(crate) struct Frame {
    /// The size of the mode. A head without one is off, and has no layers.
    pub(crate) size: Option<Size>,
    pub(crate) color: Color,
    /// Those of the connector, which [`Mount::place`](super::mount::Mount::place) applies.
    pub(crate) margins: Margins,
    /// From the bottom up.
    layers: KVec<Layer>,
}

impl Frame {
    /// A frame that is off. Unlike the default frame, it has room for a layer from every plane.
    pub(crate) fn new() -> Result<Self> {
        Self::with_capacity(MAX_PLANES_PER_HEAD)
    }

    pub(crate) fn with_capacity(layers: usize) -> Result<Self> {
        Ok(Self {
            layers: KVec::with_capacity(layers, GFP_KERNEL)?,
            ..Self::default()
        })
    }

    pub(crate) fn layers(&self) -> &[Layer] {
        &self.layers
    }

    pub(crate) fn layers_mut(&mut self) -> &mut [Layer] {
        &mut self.layers
    }

    pub(crate) fn layers_of(&self, planes: PlaneMask) -> impl DoubleEndedIterator<Item = &Layer> {
        self.layers
            .iter()
            .filter(move |layer| planes.contains(layer.slot))
    }

    pub(crate) fn cursor(&self) -> Option<&Layer> {
        self.layers
            .last()
            .filter(|layer| layer.plane_type == PlaneType::Cursor)
    }

    /// Puts a layer in its place in the stack. There must be room, and none from the same plane.
    pub(crate) fn insert(&mut self, layer: Layer) {
        // As in the core, if two planes have the same `zpos`, the later one is on top.
        let height = |layer: &Layer| (layer.properties.zpos, layer.slot);
        let below = self
            .layers
            .partition_point(|other| height(other) < height(&layer));
        let _ = self.layers.insert_within_capacity(below, layer);
    }

    pub(crate) fn remove(&mut self, slot: usize) -> Option<Layer> {
        let index = self.layers.iter().position(|layer| layer.slot == slot)?;
        self.layers.remove(index).ok()
    }

    /// Turns the frame off, and keeps its room.
    pub(crate) fn clear(&mut self) {
        (self.size, self.color) = (None, Color::default());
        self.layers.clear();
    }

    /// Becomes a copy of `other` that has no damage. There must be room.
    pub(crate) fn copy_from(&mut self, other: &Self) {
        (self.size, self.color, self.margins) = (other.size, other.color.clone(), other.margins);
        self.layers.clear();
        for layer in &other.layers {
            let _ = self.layers.push_within_capacity(layer.duplicate());
        }
    }

    /// Whether the gamma table is a palette, and so corrects nothing.
    pub(crate) fn has_palette(&self) -> bool {
        self.layers.iter().any(|layer| layer.format == Format::C8)
    }

    /// The colour correction, without a table that is a palette.
    pub(crate) fn correction(&self) -> Color {
        Color {
            ctm: self.color.ctm,
            gamma: self.color.gamma.clone().filter(|_| !self.has_palette()),
        }
    }

    /// The RGB layer that can be shown unchanged in place of composing `planes`, if there is one.
    pub(crate) fn lone_layer(&self, planes: PlaneMask) -> Option<&Layer> {
        let size = self.size?;
        let mut layers = self.layers_of(planes).rev();
        let top = layers.next()?;
        let is_alone = top.is_opaque() || (top.keeps_colors_on_black() && layers.next().is_none());
        let is_plain = top.format.packing().is_some()
            && top.is_untransformed()
            && self.color == Color::default();
        (is_alone && is_plain && top.destination(size) == Rect::whole(size)).then_some(top)
    }
}
