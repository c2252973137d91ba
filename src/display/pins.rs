// SPDX-License-Identifier: GPL-2.0

//! Buffers that stay mapped for a moment after they were shown.
//!
//! A client flips between a few buffers, and mapping one costs more than showing it does.

use crate::kapi::drm::gem::{Mapping, Object};
use kernel::{
    sync::Arc,
    time::{Delta, Instant, Monotonic},
};

/// How long a buffer stays mapped, at least, after it has left the screen.
pub(super) const LINGER: Delta = Delta::from_millis(300);

/// Enough for four buffers in turn, and a cursor that changes.
const CAPACITY: usize = 5;

#[derive(Default)]
pub(super) struct Pins([Option<(Arc<Mapping>, Instant<Monotonic>)>; CAPACITY]);

impl Pins {
    pub(super) fn mappings(&self) -> impl Iterator<Item = &Arc<Mapping>> {
        self.0.iter().flatten().map(|(mapping, _)| mapping)
    }

    /// Keeps a buffer that has just left the screen, in place of the oldest if there is no room.
    pub(super) fn keep(&mut self, mapping: Arc<Mapping>) {
        self.release(|kept, _| core::ptr::eq(kept, &*mapping));
        if let Some(slot) = self.0.iter_mut().max_by_key(|slot| {
            slot.as_ref()
                .map_or(i64::MAX, |(_, since)| since.elapsed().as_nanos())
        }) {
            *slot = Some((mapping, Instant::now()));
        }
    }

    pub(super) fn release_buffer(&mut self, buffer: &Object) {
        self.release(|mapping, _| mapping.is_of(buffer));
    }

    pub(super) fn release_idle(&mut self) {
        self.release(|_, since| since.elapsed() >= LINGER);
    }

    fn release(&mut self, unwanted: impl Fn(&Mapping, Instant<Monotonic>) -> bool) {
        for slot in &mut self.0 {
            slot.take_if(|(mapping, since)| unwanted(mapping, *since));
        }
    }
}
