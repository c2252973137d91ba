// SPDX-License-Identifier: GPL-2.0

//! What the driver knows of a framebuffer.

use crate::kapi::drm::kms::{ObjectSet, Plane};
use kernel::sync::atomic::{Atomic, Relaxed};

pub(crate) struct FramebufferData {
    /// Unlike the framebuffer's id and address, this is never used again.
    pub(super) serial: u64,
    /// The client id of the file that made it. The console has none.
    pub(crate) creator: Option<u64>,
    /// The planes that changed hands while they had this framebuffer.
    handed_over: Atomic<u64>,
}

impl FramebufferData {
    pub(super) fn new(serial: u64, creator: Option<u64>) -> Self {
        Self {
            serial,
            creator,
            handed_over: Atomic::new(0),
        }
    }

    pub(crate) fn hand_over(&self, plane: &Plane) {
        let bit = ObjectSet::from(plane.object()).bits();
        let mut seen = 0;
        while let Err(bits) = self.handed_over.cmpxchg(seen, seen | bit, Relaxed) {
            seen = bits;
        }
    }

    pub(crate) fn was_handed_over(&self, plane: &Plane) -> bool {
        ObjectSet::from_bits(self.handed_over.load(Relaxed)).contains(plane.object())
    }
}
