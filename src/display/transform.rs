// SPDX-License-Identifier: GPL-2.0

//! Between the pixels of a screen and those of a framebuffer: position, scale and rotation.
//!
//! A pixel of the screen shows the one pixel of the framebuffer that lies under its centre.

use super::rect::Rect;
use crate::kapi::drm::kms::{PlaneProperties, Size};
use core::ops::Range;

/// The bits after the point in a coordinate of the framebuffer. Steps are rounded up, and with
/// this many bits their error never reaches the next pixel within [`super::MAX_DESTINATION`].
const FRACTION: u32 = 48;

/// One direction of the screen, and the direction of the framebuffer that is shown along it.
#[derive(Clone, Copy)]
pub(crate) struct Axis {
    /// Where the layer starts on the screen, and how many pixels it has there.
    start: i64,
    length: i64,
    /// The lowest coordinate that is sampled, and the distance to the next.
    origin: u64,
    step: u64,
    reversed: bool,
}

impl Axis {
    /// `source` is a start and a length in 16.16, within a framebuffer.
    fn new(start: i32, length: u32, source: (u32, u32), reversed: bool) -> Self {
        let [first, span] = [source.0, source.1].map(|fixed| u64::from(fixed) << (FRACTION - 16));
        let pixels = u64::from(length.max(1));
        Self {
            start: start.into(),
            length: length.into(),
            origin: first.wrapping_add((span / 2).div_ceil(pixels)),
            step: span.div_ceil(pixels).max(1),
            reversed,
        }
    }

    pub(crate) fn is_unscaled(&self) -> bool {
        self.step == 1 << FRACTION
    }

    pub(crate) fn is_reversed(&self) -> bool {
        self.reversed
    }

    /// The coordinates that the screen shows from `position` on, as long as that is in the layer.
    #[inline(always)]
    pub(crate) fn samples(&self, position: usize) -> impl Iterator<Item = usize> {
        let index = position as i64 - self.start;
        let (index, step) = if self.reversed {
            (self.length - 1 - index, self.step.wrapping_neg())
        } else {
            (index, self.step)
        };
        let first = self
            .origin
            .wrapping_add((index as u64).wrapping_mul(self.step));
        core::iter::successors(Some(first), move |at| Some(at.wrapping_add(step)))
            .map(|at| (at >> FRACTION) as usize)
    }

    pub(crate) fn sample(&self, position: usize) -> usize {
        self.samples(position).next().unwrap_or(0)
    }

    /// The edges of the part of the screen that shows any of `coordinates`.
    fn showing(&self, coordinates: Range<usize>) -> (i64, i64) {
        let samples_below = |coordinate: usize| {
            let distance = ((coordinate as u64) << FRACTION).saturating_sub(self.origin);
            distance.div_ceil(self.step).min(self.length as u64) as i64
        };
        let low = samples_below(coordinates.start);
        let high = samples_below(coordinates.end);
        let end = self.start + self.length;
        match self.reversed {
            true => (end - high, end - low),
            false => (self.start + low, self.start + high),
        }
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Transform {
    pub(crate) across: Axis,
    pub(crate) down: Axis,
    /// Whether the screen's rows are the framebuffer's columns.
    pub(crate) transposed: bool,
}

impl Transform {
    pub(crate) fn new(properties: &PlaneProperties) -> Self {
        let PlaneProperties {
            source: [left, top, width, height],
            position,
            size,
            rotation,
            ..
        } = *properties;
        // A quarter turn brings the right edge to the top, and the top edge to the left.
        let x = (
            (left, width),
            rotation.reflect_x != matches!(rotation.quarter_turns, 1 | 2),
        );
        let y = (
            (top, height),
            rotation.reflect_y != matches!(rotation.quarter_turns, 2 | 3),
        );
        let transposed = rotation.quarter_turns % 2 == 1;
        let (across, down) = if transposed { (y, x) } else { (x, y) };
        Self {
            across: Axis::new(position.0, size.0, across.0, across.1),
            down: Axis::new(position.1, size.1, down.0, down.1),
            transposed,
        }
    }

    /// The column and row of the framebuffer that a pixel of the layer's destination shows.
    pub(crate) fn source_of(&self, x: usize, y: usize) -> (usize, usize) {
        let (across, down) = (self.across.sample(x), self.down.sample(y));
        if self.transposed {
            (down, across)
        } else {
            (across, down)
        }
    }

    /// The part of a screen that shows any of a rectangle of the framebuffer.
    pub(crate) fn on_screen(&self, source: Rect, screen: Size) -> Rect {
        let (across, down) = if self.transposed {
            (source.rows(), source.columns())
        } else {
            (source.columns(), source.rows())
        };
        let ((left, right), (top, bottom)) = (self.across.showing(across), self.down.showing(down));
        Rect::clipped([left, top, right, bottom], screen)
    }
}
