// SPDX-License-Identifier: GPL-2.0

//! The part of a screen or of a layer that differs from what was last shown.

use super::rect::Rect;
use kernel::prelude::*;

/// The most rectangles that are kept apart.
pub(crate) const MAX_RECTS: usize = 64;

/// What one more rectangle costs, in pixels copied. On virtio it is two commands.
pub(crate) const RECT_COST: usize = 1024;

/// A few rectangles that cover all that was added, and little else. They may overlap.
///
/// Adding cannot fail: without memory for more rectangles, there are fewer and larger ones.
#[derive(Default)]
pub(crate) struct Damage {
    /// The only rectangle, while `many` is empty. The common case thus needs no allocation.
    only: Option<Rect>,
    many: KVec<Rect>,
}

impl Extend<Rect> for Damage {
    fn extend<I: IntoIterator<Item = Rect>>(&mut self, rects: I) {
        rects.into_iter().for_each(|rect| self.add(rect));
    }
}

impl Damage {
    pub(crate) fn rects(&self) -> &[Rect] {
        match &self.only {
            Some(rect) => core::slice::from_ref(rect),
            None => &self.many,
        }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.rects().is_empty()
    }

    pub(crate) fn area(&self) -> usize {
        self.rects().iter().map(|rect| rect.area()).sum()
    }

    pub(crate) fn clear(&mut self) {
        self.only = None;
        self.many.clear();
    }

    fn remove(&mut self, index: usize) -> Option<Rect> {
        self.only.take().or_else(|| self.many.remove(index).ok())
    }

    /// Returns whether there was memory for the rectangle.
    fn push(&mut self, rect: Rect) -> bool {
        if self.is_empty() {
            self.only = Some(rect);
            return true;
        }
        let room = MAX_RECTS - self.many.len();
        if self.many.reserve(room, GFP_KERNEL).is_err() {
            return false;
        }
        let mut rects = [self.only.take(), Some(rect)].into_iter().flatten();
        rects.all(|rect| self.many.push_within_capacity(rect).is_ok())
    }

    /// Adds a rectangle, and merges it with others where that is cheaper than keeping it apart.
    pub(crate) fn add(&mut self, mut rect: Rect) {
        if rect.is_empty() {
            return;
        }
        loop {
            // What is copied for nothing if two rectangles become one.
            let waste = |other: &Rect| {
                rect.union(*other)
                    .area()
                    .saturating_sub(rect.area() + other.area())
            };
            let wastes = self.rects().iter().map(waste).enumerate();
            match wastes.min_by_key(|(_, waste)| *waste) {
                Some((index, waste)) if waste <= RECT_COST || self.many.len() == MAX_RECTS => {
                    rect = self.remove(index).map_or(rect, |other| rect.union(other));
                }
                _ => break,
            }
        }
        let pushed = self.push(rect);

        // Rectangles that cross each other can add up to more than the box around them all.
        let bounds = self.rects().iter().copied().fold(rect, Rect::union);
        if !pushed || self.area() >= bounds.area() {
            self.clear();
            self.only = Some(bounds);
        }
    }
}
