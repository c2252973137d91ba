// SPDX-License-Identifier: GPL-2.0

//! How a mode's picture sits on the monitor: turned, scaled and inset.
//!
//! Clients, cameras and screenshots see the frame as it was committed. Just before a backend gets
//! it, its layers are moved to their places on the monitor, and the composer does the rest.

use super::{
    frame::{Frame, Layer},
    rect::Rect,
};
use crate::kapi::drm::kms::{Margins, ModeRange, Size};

/// The smallest mode that is scaled up for hardware with one size.
const SMALLEST_SCALED: Size = Size::new(320, 200);

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Mount {
    /// Counter-clockwise, as for a plane, and from 0 to 3.
    pub(crate) quarter_turns: u8,
    /// The only mode that clients are offered.
    pub(crate) mode: Option<Size>,
    /// They add to the connector's.
    pub(crate) margins: Margins,
}

impl ModeRange {
    pub(super) fn is_fixed(&self) -> bool {
        self.smallest == self.largest
    }
}

impl Mount {
    pub(super) fn is_sideways(&self) -> bool {
        self.quarter_turns % 2 == 1
    }

    /// A mode's size on the monitor, or the monitor's size to a client.
    pub(super) fn turn(&self, size: Size) -> Size {
        match self.is_sideways() {
            true => Size::new(size.height, size.width),
            false => size,
        }
    }

    /// The mode that clients should prefer, on a monitor that prefers `native`.
    pub(super) fn preferred(&self, native: Size) -> Size {
        self.mode.unwrap_or(self.turn(native))
    }

    pub(crate) fn has_modes_of(&self, other: &Self) -> bool {
        (self.is_sideways(), self.mode) == (other.is_sideways(), other.mode)
    }

    pub(super) fn offers(&self, hardware: &ModeRange, size: Size) -> bool {
        let scaled = ModeRange::between(SMALLEST_SCALED, hardware.largest);
        match (self.mode, self.turn(size)) {
            (Some(only), _) => size == only,
            (None, size) => {
                hardware.contains(size) || (hardware.is_fixed() && scaled.contains(size))
            }
        }
    }

    /// Whether the hardware can show `frame` as it is.
    pub(super) fn keeps(&self, hardware: &ModeRange, frame: &Frame) -> bool {
        let none = Margins::default();
        (self.quarter_turns, self.margins, frame.margins) == (0, none, none)
            && frame.size.is_none_or(|size| hardware.contains(size))
    }

    /// Makes `frame` one that the hardware can show. A mode that it cannot set is scaled to `native`.
    pub(crate) fn place(&self, hardware: &ModeRange, native: Size, frame: &mut Frame) {
        let Some(mode) = frame.size.filter(|_| !self.keeps(hardware, frame)) else {
            return;
        };
        let turned = self.turn(mode);
        let screen = if hardware.contains(turned) {
            turned
        } else {
            native
        };
        let (fitted, own, more) = (fit(turned, screen), self.margins, frame.margins);
        let across = Span::new(
            (turned.width, fitted.width, screen.width),
            [[own.left, more.left], [own.right, more.right]],
        );
        let down = Span::new(
            (turned.height, fitted.height, screen.height),
            [[own.top, more.top], [own.bottom, more.bottom]],
        );
        let map = |[left, top, right, bottom]: [i64; 4]| {
            [
                across.map(left),
                down.map(top),
                across.map(right),
                down.map(bottom),
            ]
        };
        let whole = [0, 0, turned.width.into(), turned.height.into()];
        for layer in frame.layers_mut() {
            layer.clip = Rect::clipped(map(whole), screen);
            let [left, top, right, bottom] = map(self.turned_edges(layer, mode));
            // A visible layer is within `MAX_DESTINATION` of the screen, so these all fit.
            let properties = &mut layer.properties;
            properties.position = (left as i32, top as i32);
            properties.size = ((right - left) as u32, (bottom - top) as u32);
            let turns = &mut properties.rotation.quarter_turns;
            *turns = (*turns + self.quarter_turns) % 4;
        }
        frame.size = Some(screen);
    }

    /// A layer's left, top, right and bottom edges, once the mode has been turned.
    fn turned_edges(&self, layer: &Layer, mut mode: Size) -> [i64; 4] {
        let ((x, y), (width, height)) = (layer.properties.position, layer.properties.size);
        let (x, y) = (i64::from(x), i64::from(y));
        let mut edges = [x, y, x + i64::from(width), y + i64::from(height)];
        for _ in 0..self.quarter_turns {
            // The right edge comes to the top, and the top edge to the left.
            let ([left, top, right, bottom], width) = (edges, i64::from(mode.width));
            edges = [top, width - right, bottom, width - left];
            mode = Size::new(mode.height, mode.width);
        }
        edges
    }
}

/// The largest size within `screen` that has the shape of `picture`.
fn fit(picture: Size, screen: Size) -> Size {
    let scale = |side: u16, to: u16, from: u16| {
        let scaled = u32::from(side) * u32::from(to) / u32::from(from.max(1));
        u16::try_from(scaled.max(1)).unwrap_or(u16::MAX)
    };
    let width = scale(picture.width, screen.height, picture.height);
    let height = scale(picture.height, screen.width, picture.width);
    Size::new(width.min(screen.width), height.min(screen.height))
}

/// Where a picture lies on the screen, in one direction.
struct Span {
    start: i64,
    length: i64,
    /// The picture's own pixels.
    pixels: i64,
}

impl Span {
    /// Centres `fitted` pixels on the screen, and then squeezes the screen between its margins.
    /// Neither side's margins take more than half of it.
    fn new((pixels, fitted, screen): (u16, u16, u16), margins: [[u16; 2]; 2]) -> Self {
        let [pixels, fitted, screen] = [pixels, fitted, screen].map(|side| i64::from(side.max(1)));
        let total = |[own, more]: [u16; 2]| i64::from(own) + i64::from(more);
        let [before, after] = margins.map(|side| total(side).min((screen - 1) / 2));
        let room = screen - before - after;
        let length = (fitted * room / screen).max(1);
        Self {
            start: before + (room - length) / 2,
            length,
            pixels,
        }
    }

    /// Where an edge between the picture's pixels lands, to the nearest edge of the screen's.
    fn map(&self, edge: i64) -> i64 {
        self.start + (edge * self.length + self.pixels / 2).div_euclid(self.pixels)
    }
}
