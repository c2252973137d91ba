// SPDX-License-Identifier: GPL-2.0

//! The frame that a head should show, with the damage that its backend has yet to see.

use super::{
    frame::{Frame, Layer, PlaneMask},
    mapping_cache::MappingCache,
    snapshot::Snapshot,
    Update,
};
use crate::driver::Framebuffer;
use crate::kapi::{
    drm::gem::{self, Mapping},
    uapi,
};
use kernel::{prelude::*, sync::Arc};

pub(super) struct PendingFrame {
    pub(super) frame: Frame,
    pub(super) cache: MappingCache,
    /// At most one for each plane.
    snapshots: KVec<Snapshot>,
    /// Whether the backend has anything to catch up on.
    stale: bool,
    /// Whether the backend has to redraw the whole screen.
    lost: bool,
    /// The planes whose framebuffer was drawn into after its commit, but before that commit was
    /// applied. The commit's damage is then incomplete.
    dirtied_early: PlaneMask,
}

impl PendingFrame {
    pub(super) fn new(overlays: usize) -> Result<Self> {
        Ok(Self {
            frame: Frame::new()?,
            cache: MappingCache::new(overlays)?,
            snapshots: KVec::with_capacity(overlays + 2, GFP_KERNEL)?,
            stale: false,
            lost: false,
            dirtied_early: PlaneMask::NONE,
        })
    }

    /// A mapping of `buffer`, if it is on the screen or was a moment ago.
    pub(super) fn mapping(&self, buffer: &gem::Object) -> Option<Arc<Mapping>> {
        let shown = self.frame.layers().iter().flat_map(Layer::mappings);
        Iterator::chain(shown, self.cache.mappings())
            .find(|mapping| mapping.is_of(buffer))
            .cloned()
    }

    /// Has the backend look at the frame again, although it is the same.
    pub(super) fn touch(&mut self) {
        self.stale = true;
    }

    pub(super) fn damage_all(&mut self) {
        (self.stale, self.lost) = (true, true);
        for layer in self.frame.layers_mut() {
            layer.damage_all();
        }
    }

    /// Lets go of every buffer.
    pub(super) fn clear(&mut self) {
        self.frame.clear();
        self.cache.clear();
        self.snapshots.clear();
    }

    pub(super) fn snapshot(&self, slot: usize) -> Option<&Snapshot> {
        self.snapshots.iter().find(|snapshot| snapshot.slot == slot)
    }

    /// Shows a snapshot for as long as its plane has its framebuffer.
    pub(super) fn add_snapshot(&mut self, mut snapshot: Snapshot) {
        self.remove_snapshot(snapshot.slot);
        if snapshot.replace_layer(&mut self.frame) {
            // The hardware may be reading the framebuffer's buffers in place.
            self.damage_all();
            let _ = self.snapshots.push_within_capacity(snapshot);
        }
    }

    /// Has a plane show its framebuffer itself.
    pub(super) fn remove_snapshot(&mut self, slot: usize) {
        let index = self.snapshots.iter().position(|kept| kept.slot == slot);
        if let Some(snapshot) = index.and_then(|index| self.snapshots.remove(index).ok()) {
            snapshot.restore_layer(&mut self.frame);
            self.stale = true;
        }
    }

    /// Lets go of what is kept for a framebuffer that has been destroyed.
    pub(super) fn forget(&mut self, framebuffer: &Framebuffer) {
        framebuffer
            .buffers()
            .for_each(|buffer| self.cache.release_buffer(buffer));
        self.snapshots
            .retain(|snapshot| snapshot.framebuffer != framebuffer.serial);
    }

    pub(super) fn apply(&mut self, update: Update) {
        let (modeset, planes) = (update.modeset, update.planes);
        self.stale = true;
        let cache = &mut self.cache;
        update.apply(&mut self.frame, |old| {
            old.mappings().for_each(|mapping| cache.keep(mapping))
        });
        let is_off = self.frame.size.is_none();
        if is_off {
            self.cache.clear();
        }
        self.snapshots.retain(|snapshot| {
            !(is_off || planes.contains(snapshot.slot)) || snapshot.replace_layer(&mut self.frame)
        });
        for layer in self.frame.layers_mut() {
            // What is on the screen needs no place in the cache.
            layer
                .mappings()
                .for_each(|mapping| self.cache.release_mapping(mapping));
            if planes.contains(layer.slot) && self.dirtied_early.contains(layer.slot) {
                self.dirtied_early = self.dirtied_early.without(layer.slot);
                layer.damage_all();
            }
        }
        if modeset {
            self.damage_all();
        }
    }

    /// Returns whether there is a cursor to move. A snapshot does not count: it has two layers.
    pub(super) fn move_cursor(&mut self, position: (i32, i32)) -> bool {
        let slot = self.frame.cursor().map(|cursor| cursor.slot);
        let has_cursor = slot.is_some_and(|slot| self.snapshot(slot).is_none());
        if let Some(cursor) = self.frame.layers_mut().last_mut().filter(|_| has_cursor) {
            (cursor.properties.position, self.stale) = (position, true);
        }
        has_cursor
    }

    /// Notes that the latest framebuffer of a plane was drawn into: at `clips`, or everywhere.
    pub(super) fn dirty(
        &mut self,
        slot: usize,
        framebuffer: u64,
        clips: impl ExactSizeIterator<Item = uapi::drm_clip_rect>,
    ) {
        let mut layers = self.frame.layers_mut().iter_mut();
        let Some(layer) =
            layers.find(|layer| (layer.slot, layer.framebuffer) == (slot, framebuffer))
        else {
            self.dirtied_early = self.dirtied_early.with(slot);
            return;
        };
        if clips.len() == 0 {
            layer.damage_all();
        }
        clips
            .for_each(|clip| layer.add_damage([clip.x1, clip.y1, clip.x2, clip.y2].map(i32::from)));
        self.stale |= !layer.damage.is_empty();
    }

    pub(super) fn is_stale(&self) -> bool {
        self.stale
    }

    pub(super) fn is_lost(&self) -> bool {
        self.lost
    }

    /// Notes that the backend has been given the frame as it is.
    pub(super) fn caught_up(&mut self) {
        self.stale = false;
        for layer in self.frame.layers_mut() {
            layer.damage.clear();
        }
    }

    /// Copies the frame to `copy` and moves its damage there, if the backend is behind. The result
    /// then says whether the whole screen has to be shown afresh.
    pub(super) fn take(&mut self, copy: &mut Frame) -> Option<bool> {
        core::mem::take(&mut self.stale).then(|| {
            copy.copy_from(&self.frame);
            for (to, from) in copy.layers_mut().iter_mut().zip(self.frame.layers_mut()) {
                core::mem::swap(&mut to.damage, &mut from.damage);
            }
            core::mem::take(&mut self.lost)
        })
    }
}
