// SPDX-License-Identifier: GPL-2.0

//! The part of a screen that differs from what it last showed.

use super::rect::Rect;

/// The most rectangles that are kept apart.
pub(crate) const MAX_RECTS: usize = 64;

/// What one more rectangle costs, in pixels copied. On virtio it is two commands.
pub(crate) const RECT_COST: usize = 1024;

/// A few rectangles that cover all that was added, and little else. They may overlap.
pub(crate) struct Damage {
    rects: [Rect; MAX_RECTS],
    count: usize,
}

impl Default for Damage {
    fn default() -> Self {
        Self {
            rects: [Rect::default(); MAX_RECTS],
            count: 0,
        }
    }
}

impl Damage {
    pub(crate) fn rects(&self) -> &[Rect] {
        &self.rects[..self.count]
    }

    pub(crate) fn area(&self) -> usize {
        self.rects().iter().map(|rect| rect.area()).sum()
    }

    pub(crate) fn clear(&mut self) {
        self.count = 0;
    }

    /// Replaces this with `other`, which becomes empty.
    pub(crate) fn take_from(&mut self, other: &mut Self) {
        self.count = core::mem::take(&mut other.count);
        self.rects[..self.count].copy_from_slice(&other.rects[..self.count]);
    }

    /// Adds a rectangle, and merges it with others where that is cheaper than keeping it apart.
    pub(crate) fn add(&mut self, mut rect: Rect) {
        if rect.area() == 0 {
            return;
        }
        loop {
            // What is copied for nothing if two rectangles become one.
            let waste = |other: &Rect| {
                rect.union(*other)
                    .area()
                    .saturating_sub(rect.area() + other.area())
            };
            match self
                .rects()
                .iter()
                .map(waste)
                .enumerate()
                .min_by_key(|(_, waste)| *waste)
            {
                Some((index, waste)) if waste <= RECT_COST || self.count == MAX_RECTS => {
                    rect = rect.union(self.rects[index]);
                    self.count -= 1;
                    self.rects[index] = self.rects[self.count];
                }
                _ => break,
            }
        }
        self.rects[self.count] = rect;
        self.count += 1;

        // Rectangles that cross each other can add up to more than the box around them all.
        let bounds = self
            .rects()
            .iter()
            .fold(rect, |bounds, rect| bounds.union(*rect));
        if self.area() >= bounds.area() {
            (self.rects[0], self.count) = (bounds, 1);
        }
    }
}
