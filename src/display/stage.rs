// SPDX-License-Identifier: GPL-2.0

//! The scene that a head should show, and how it differs from what the hardware has.

use super::{
    pins::Pins,
    rect::Rect,
    scene::{Changes, Layer, Scene},
    Update,
};
use crate::kapi::{
    drm::{
        gem::{Mapping, Object},
        kms::Kind,
    },
    uapi,
};
use kernel::sync::Arc;

#[derive(Default)]
pub(super) struct Stage {
    pub(super) scene: Scene,
    pub(super) pins: Pins,
    changes: Changes,
    /// Whether the backend has anything to catch up on.
    stale: bool,
    /// Whether a framebuffer was drawn into between its commit and its turn on the plane. The
    /// commit's damage then falls short.
    primary_overtaken: bool,
    cursor_overtaken: bool,
}

fn layers(scene: &Scene) -> impl Iterator<Item = &Layer> {
    [
        scene.primary.as_ref(),
        scene.cursor.as_ref().map(|cursor| &cursor.layer),
    ]
    .into_iter()
    .flatten()
}

impl Stage {
    /// A mapping of `buffer`, if it is on the screen or was a moment ago.
    pub(super) fn mapping(&self, buffer: &Object) -> Option<Arc<Mapping>> {
        let mut mappings = layers(&self.scene)
            .map(|layer| &layer.pixels)
            .chain(self.pins.mappings());
        mappings.find(|mapping| mapping.is_of(buffer)).cloned()
    }

    /// Has the backend look at the scene again, although it is the same.
    pub(super) fn touch(&mut self) {
        self.stale = true;
    }

    pub(super) fn damage_all(&mut self) {
        self.stale = true;
        self.changes.cursor_image = true;
        self.damage_screen();
    }

    fn damage_screen(&mut self) {
        self.changes.damage.clear();
        if let Some(size) = self.scene.size {
            self.changes.damage.add(Rect::whole(size));
        }
    }

    fn damage_cursor(&mut self, host_cursor: bool) {
        if let (Some(cursor), Some(size), false) =
            (&self.scene.cursor, self.scene.size, host_cursor)
        {
            self.changes.damage.add(cursor.on_screen(size));
        }
    }

    pub(super) fn apply(&mut self, update: Update, host_cursor: bool) {
        self.stale = true;
        if update.cursor.is_some() {
            self.damage_cursor(host_cursor);
        }
        let new = update.applied_to(&self.scene);
        let old = core::mem::replace(&mut self.scene, new);

        if update.primary.is_some() {
            // Damage is relative to the previous frame, whichever buffer held that, but only
            // while the same part of the framebuffer is shown in the same way.
            let view = |scene: &Scene| {
                scene
                    .primary
                    .as_ref()
                    .map(|layer| (layer.corner, layer.format))
            };
            let overtaken = core::mem::take(&mut self.primary_overtaken);
            match update
                .damage
                .filter(|_| view(&old) == view(&self.scene) && !overtaken)
            {
                Some(damage) => damage
                    .rects()
                    .iter()
                    .for_each(|rect| self.changes.damage.add(*rect)),
                None if old.primary.is_none() && self.scene.primary.is_none() => (),
                None => self.damage_screen(),
            }
        }
        if update.cursor.is_some() {
            let image = |scene: &Scene| {
                scene
                    .cursor
                    .as_ref()
                    .map(|cursor| (cursor.layer.surface, cursor.layer.origin, cursor.size))
            };
            let overtaken = core::mem::take(&mut self.cursor_overtaken);
            self.changes.cursor_image |=
                overtaken || !update.cursor_undrawn || image(&old) != image(&self.scene);
            self.damage_cursor(host_cursor);
        }
        if update.size.is_some()
            || (update.gamma.is_some() && (old.gamma.is_some() || self.scene.gamma.is_some()))
        {
            self.damage_all();
        }

        if self.scene.size.is_none() {
            self.pins = Pins::default();
            return;
        }
        for left in layers(&old)
            .filter(|old| !layers(&self.scene).any(|new| Arc::ptr_eq(&old.pixels, &new.pixels)))
        {
            self.pins.keep(left.pixels.clone());
        }
    }

    /// Notes that the latest framebuffer of a plane was drawn into: at `clips`, or everywhere.
    pub(super) fn dirty(
        &mut self,
        plane: Kind,
        surface: u64,
        clips: impl ExactSizeIterator<Item = uapi::drm_clip_rect>,
        host_cursor: bool,
    ) {
        let Some(size) = self.scene.size else {
            return;
        };
        match (plane, &self.scene.primary, &self.scene.cursor) {
            (Kind::Primary, Some(layer), _) if layer.surface == surface && clips.len() == 0 => {
                self.damage_screen()
            }
            (Kind::Primary, Some(layer), _) if layer.surface == surface => {
                for clip in clips {
                    self.changes.damage.add(
                        layer.on_screen([clip.x1, clip.y1, clip.x2, clip.y2].map(i32::from), size),
                    );
                }
            }
            (Kind::Primary, ..) => self.primary_overtaken = true,
            (_, _, Some(cursor)) if cursor.layer.surface == surface => {
                self.changes.cursor_image = true;
                self.damage_cursor(host_cursor);
            }
            _ => self.cursor_overtaken = true,
        }
        self.stale |= self.changes.cursor_image || !self.changes.damage.rects().is_empty();
    }

    pub(super) fn is_stale(&self) -> bool {
        self.stale
    }

    /// Hands the scene out, and moves its changes to `changes`, if the backend is behind.
    pub(super) fn take(&mut self, changes: &mut Changes) -> Option<Scene> {
        core::mem::take(&mut self.stale).then(|| {
            changes.damage.take_from(&mut self.changes.damage);
            changes.cursor_image = core::mem::take(&mut self.changes.cursor_image);
            self.scene.clone()
        })
    }
}
