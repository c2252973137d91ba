// SPDX-License-Identifier: GPL-2.0

//! Frame CRCs, by which a test tells whether two pictures are the same.
//!
//! CRCs are taken from a copy of the screen, which is updated with the same frames and damage as
//! the backend. So incomplete damage shows in the CRC, as it would on the screen.

use super::{
    compose::{Canvas, Composer},
    frame::{Frame, PlaneMask},
    packing::Packing,
    rect::Rect,
    tracker::DamageTracker,
};
use crate::kapi::memory::Sink;
use kernel::{prelude::*, task::might_sleep};

pub(super) struct CrcScreen {
    composer: Composer,
    pub(super) tracker: DamageTracker,
    screen: KVVec<u32>,
    /// The checksum of each row, so that small damage costs little.
    rows: KVVec<u32>,
}

/// Each step is reversible, so a change in any one word changes the result.
fn checksum(words: impl Iterator<Item = u32>) -> u32 {
    words.fold(1, |sum, word| {
        (sum ^ word).wrapping_mul(0x9e37_79b1).rotate_left(13)
    })
}

impl CrcScreen {
    pub(super) fn new() -> Result<KBox<Self>> {
        let source = Self {
            composer: Composer::new()?,
            tracker: DamageTracker::default(),
            screen: KVVec::new(),
            rows: KVVec::new(),
        };
        Ok(KBox::new(source, GFP_KERNEL)?)
    }

    /// Takes the next frame, and returns its CRC, or `None` if it is off or cannot be read.
    pub(super) fn advance(&mut self, frame: &Frame) -> Option<u32> {
        self.compute(frame)
            .inspect_err(|_| self.tracker.reset())
            .ok()
    }

    fn compute(&mut self, frame: &Frame) -> Result<u32> {
        let whole = Rect::whole(frame.size.ok_or(ENODATA)?);
        let (width, height) = (whole.columns().len(), whole.rows().len());
        if (self.screen.len(), self.rows.len()) != (whole.area(), height) {
            self.screen = KVVec::zeroed(whole.area(), GFP_KERNEL)?;
            self.rows = KVVec::zeroed(height, GFP_KERNEL)?;
        }
        let damage = self.tracker.advance(frame, PlaneMask::ALL).rects();
        let canvas = Canvas {
            memory: &Sink::from(self.screen.as_mut_bytes()),
            pitch: width * Packing::XRGB.bytes(),
            packing: Packing::XRGB,
        };
        self.composer
            .compose(frame, PlaneMask::ALL, damage, &canvas)?;
        let pixels = self.screen.chunks(width.max(1));
        for (y, (sum, row)) in self.rows.iter_mut().zip(pixels).enumerate() {
            if damage.iter().any(|rect| rect.rows().contains(&y)) {
                *sum = checksum(row.iter().map(|pixel| pixel & 0xff_ffff));
                might_sleep();
            }
        }
        Ok(checksum(self.rows.iter().copied()))
    }
}
