// SPDX-License-Identifier: GPL-2.0

//! Rectangles on a screen, or in a framebuffer.

use crate::kapi::drm::kms::Size;
use core::ops::Range;

/// A rectangle of pixels. The right and bottom edges lie just outside it, and never before the
/// left and top ones.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Rect {
    left: u16,
    top: u16,
    right: u16,
    bottom: u16,
}

impl Rect {
    pub(crate) fn whole(size: Size) -> Self {
        Self {
            left: 0,
            top: 0,
            right: size.width,
            bottom: size.height,
        }
    }

    /// The part of a rectangle, given by its edges in any range, that is on a screen of `size`.
    pub(crate) fn clipped([left, top, right, bottom]: [i64; 4], size: Size) -> Self {
        let clip = |edge: i64, limit: u16| edge.clamp(0, limit.into()) as u16;
        let (left, top) = (clip(left, size.width), clip(top, size.height));
        Self {
            left,
            top,
            right: clip(right, size.width).max(left),
            bottom: clip(bottom, size.height).max(top),
        }
    }

    /// Edges beyond the largest that a rectangle can have are moved in.
    pub(crate) fn spanning(columns: Range<usize>, rows: Range<usize>) -> Self {
        let narrow = |edge: usize| u16::try_from(edge).unwrap_or(u16::MAX);
        Self {
            left: narrow(columns.start),
            top: narrow(rows.start),
            right: narrow(columns.end.max(columns.start)),
            bottom: narrow(rows.end.max(rows.start)),
        }
    }

    pub(crate) fn columns(self) -> Range<usize> {
        self.left.into()..self.right.into()
    }

    pub(crate) fn rows(self) -> Range<usize> {
        self.top.into()..self.bottom.into()
    }

    /// The left edge, the top edge, the width and the height.
    pub(crate) fn to_xywh(self) -> [u32; 4] {
        let (width, height) = (self.right - self.left, self.bottom - self.top);
        [self.left, self.top, width, height].map(u32::from)
    }

    pub(crate) fn area(self) -> usize {
        self.columns().len() * self.rows().len()
    }

    pub(crate) fn is_empty(self) -> bool {
        self.left == self.right || self.top == self.bottom
    }

    pub(crate) fn intersection(self, other: Self) -> Self {
        let (left, top) = (self.left.max(other.left), self.top.max(other.top));
        Self {
            left,
            top,
            right: self.right.min(other.right).max(left),
            bottom: self.bottom.min(other.bottom).max(top),
        }
    }

    /// The smallest rectangle that covers both.
    pub(crate) fn union(self, other: Self) -> Self {
        Self {
            left: self.left.min(other.left),
            top: self.top.min(other.top),
            right: self.right.max(other.right),
            bottom: self.bottom.max(other.bottom),
        }
    }
}
