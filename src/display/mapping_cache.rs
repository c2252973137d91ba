// SPDX-License-Identifier: GPL-2.0

//! Buffers that stay mapped for a moment after they were shown.
//!
//! A client flips between a few buffers, and mapping one costs more than showing it does.

use crate::kapi::drm::gem::{self, Mapping};
use kernel::{
    prelude::*,
    sync::Arc,
    time::{Delta, Instant, Monotonic},
};

/// How long a buffer stays mapped, at least, after it has left the screen.
pub(super) const LIFETIME: Delta = Delta::from_millis(300);

/// How many buffers a plane is expected to take turns with.
const SWAP_CHAIN: usize = 4;

pub(super) struct MappingCache {
    /// With the time at which each left the screen, oldest first.
    entries: KVec<(Arc<Mapping>, Instant<Monotonic>)>,
    limit: usize,
}

impl MappingCache {
    pub(super) fn new(overlays: usize) -> Result<Self> {
        // One more is for a cursor that changes.
        let limit = SWAP_CHAIN * (1 + overlays) + 1;
        Ok(Self {
            entries: KVec::with_capacity(limit, GFP_KERNEL)?,
            limit,
        })
    }

    pub(super) fn mappings(&self) -> impl Iterator<Item = &Arc<Mapping>> {
        self.entries.iter().map(|(mapping, _)| mapping)
    }

    /// Keeps a buffer that has just left the screen, in place of the oldest if there is no room.
    pub(super) fn keep(&mut self, mapping: &Arc<Mapping>) {
        self.release_mapping(mapping);
        if self.entries.len() == self.limit {
            let _ = self.entries.remove(0);
        }
        let _ = self
            .entries
            .push_within_capacity((mapping.clone(), Instant::now()));
    }

    pub(super) fn release_mapping(&mut self, mapping: &Arc<Mapping>) {
        self.entries.retain(|(kept, _)| !Arc::ptr_eq(kept, mapping));
    }

    pub(super) fn release_buffer(&mut self, buffer: &gem::Object) {
        self.entries.retain(|(mapping, _)| !mapping.is_of(buffer));
    }

    pub(super) fn release_idle(&mut self) {
        self.entries.retain(|(_, since)| since.elapsed() < LIFETIME);
    }

    pub(super) fn clear(&mut self) {
        self.entries.clear();
    }
}
