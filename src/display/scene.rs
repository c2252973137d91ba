// SPDX-License-Identifier: GPL-2.0

//! What a head shows, in terms that need no DRM state.

use super::{damage::Damage, format::Format, gamma::Gamma, rect::Rect};
use crate::kapi::drm::{gem::Mapping, kms::Size};
use kernel::sync::Arc;

/// The part of a framebuffer that a plane shows.
#[derive(Clone)]
pub(crate) struct Layer {
    pub(crate) pixels: Arc<Mapping>,
    pub(crate) format: Format,
    pub(crate) pitch: usize,
    /// The offset of the part's top left pixel in the buffer.
    pub(crate) origin: usize,
    /// The position of that pixel in the framebuffer.
    pub(crate) corner: (u16, u16),
    /// The serial number of the framebuffer's surface.
    pub(crate) surface: u64,
}

impl Layer {
    /// The offset of a pixel of the part in the buffer.
    pub(crate) fn offset(&self, x: usize, y: usize) -> usize {
        self.origin + y * self.pitch + x * self.format.bytes()
    }

    /// Where a rectangle of the framebuffer is, on a screen that this layer fills.
    pub(super) fn on_screen(&self, [left, top, right, bottom]: [i32; 4], size: Size) -> Rect {
        let shift = |edge: i32, by: u16| i64::from(edge) - i64::from(by);
        let (x, y) = self.corner;
        Rect::clipped(
            [
                shift(left, x),
                shift(top, y),
                shift(right, x),
                shift(bottom, y),
            ],
            size,
        )
    }
}

/// A cursor, in premultiplied ARGB.
#[derive(Clone)]
pub(crate) struct Cursor {
    pub(crate) layer: Layer,
    pub(crate) size: Size,
    /// Where its top left pixel is, which may be off the screen.
    pub(crate) position: (i32, i32),
    pub(crate) hotspot: (i32, i32),
}

impl Cursor {
    /// The part of a screen that it covers.
    pub(crate) fn on_screen(&self, screen: Size) -> Rect {
        let (x, y) = (i64::from(self.position.0), i64::from(self.position.1));
        Rect::clipped(
            [
                x,
                y,
                x + i64::from(self.size.width),
                y + i64::from(self.size.height),
            ],
            screen,
        )
    }
}

/// All that a head shows.
#[derive(Clone, Default)]
pub(crate) struct Scene {
    /// The size of the mode. A head without one is off, and has nothing else either.
    pub(crate) size: Option<Size>,
    /// This fills the screen. Without it, the screen is black.
    pub(crate) primary: Option<Layer>,
    pub(crate) cursor: Option<Cursor>,
    pub(crate) gamma: Option<Arc<Gamma>>,
}

/// How a scene differs from the one that a backend showed last.
#[derive(Default)]
pub(crate) struct Changes {
    /// Includes the cursor, unless a host draws that.
    pub(crate) damage: Damage,
    /// Whether the cursor's pixels may differ.
    pub(crate) cursor_image: bool,
}
