// SPDX-License-Identifier: GPL-2.0

//! What the driver knows of a framebuffer.

use super::format::Format;
use crate::kapi::drm::kms::{Layout, Object, ObjectSet};
use kernel::{
    prelude::*,
    sync::atomic::{Atomic, Relaxed},
};

/// The layout of a framebuffer, all of whose pixels lie within its buffer.
pub(crate) struct Surface {
    /// Unlike the framebuffer's id and address, this is never used again.
    pub(super) serial: u64,
    pub(super) format: Format,
    pub(super) pitch: usize,
    pub(super) offset: usize,
    /// The planes that changed hands while they had this framebuffer.
    handed_over: Atomic<u64>,
}

impl Surface {
    pub(crate) fn new(serial: u64, layout: &Layout, buffer_size: usize) -> Result<Self> {
        let format = Format::from_fourcc(layout.fourcc)
            .filter(|_| layout.modifier == Layout::LINEAR)
            .ok_or(EINVAL)?;
        let row = u64::from(layout.width) * format.bytes() as u64;
        let last_row =
            u64::from(layout.height.checked_sub(1).ok_or(EINVAL)?) * u64::from(layout.pitch);
        let end = last_row
            .checked_add(row + u64::from(layout.offset))
            .ok_or(EINVAL)?;
        if row > layout.pitch.into() || end > buffer_size as u64 {
            return Err(EINVAL);
        }
        Ok(Self {
            serial,
            format,
            pitch: layout.pitch.try_into()?,
            offset: layout.offset.try_into()?,
            handed_over: Atomic::new(0),
        })
    }

    pub(crate) fn hand_over(&self, plane: Object) {
        let bit = ObjectSet::of(plane.head, plane.kind).bits();
        let mut seen = 0;
        while let Err(bits) = self.handed_over.cmpxchg(seen, seen | bit, Relaxed) {
            seen = bits;
        }
    }

    pub(crate) fn was_handed_over(&self, plane: Object) -> bool {
        ObjectSet::from_bits(self.handed_over.load(Relaxed)).has(plane.head, plane.kind)
    }
}
