// SPDX-License-Identifier: GPL-2.0

//! What the driver may rely on in each host. `Documentation/hosts.rst` has the reasons.

use crate::driver::display::{format::Format, rect::Rect};

/// The implementation of the device.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Host {
    Qemu,
    QemuVirgl,
    VhostUserGpu,
    /// Gets only the commands that mean the same to every host.
    Unknown,
}

/// How a host is made to hide its cursor.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Hiding {
    /// `UPDATE_CURSOR` with resource 0.
    Update,
    /// `MOVE_CURSOR` with resource 0.
    Move,
    /// A transparent image, and then as `Move`.
    Blank,
}

/// The rectangles that a command is sent for.
pub(super) enum Cover<'a> {
    Each(&'a [Rect]),
    Merged(Option<Rect>),
}

impl Cover<'_> {
    pub(super) fn rects(&self) -> &[Rect] {
        match self {
            Self::Each(rects) => rects,
            Self::Merged(rect) => rect.as_slice(),
        }
    }

    pub(super) fn area(&self) -> usize {
        self.rects().iter().map(|rect| rect.area()).sum()
    }
}

impl Host {
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Qemu => "QEMU",
            Self::QemuVirgl => "QEMU with virgl",
            Self::VhostUserGpu => "vhost-user-gpu",
            Self::Unknown => "unknown",
        }
    }

    /// Whether a transfer's offset is that of its first pixel, and a scanout may be a part of its
    /// resource. If not, a frame must be at the start of its backing, and have no padding.
    pub(crate) fn takes_any_layout(self) -> bool {
        self != Self::Unknown
    }

    /// Whether a resource in `format` comes out in the right colours.
    pub(super) fn shows(self, format: Format) -> bool {
        self == Self::Qemu || format == Format::Xrgb
    }

    pub(super) fn transfers(self, damage: &[Rect]) -> Cover<'_> {
        if self.takes_any_layout() {
            return Cover::Each(damage);
        }
        // Hosts agree on the offset only where it is 0, and the rectangle starts in the corner.
        Cover::Merged(bounds(damage).map(|bounds| bounds.union(Rect::default())))
    }

    pub(super) fn flushes(self, damage: &[Rect]) -> Cover<'_> {
        match self {
            Self::Qemu => Cover::Each(damage),
            // Each flush is a whole present, or a round trip to another process.
            _ => Cover::Merged(bounds(damage)),
        }
    }

    pub(super) fn hiding(self) -> Hiding {
        match self {
            Self::Qemu | Self::QemuVirgl => Hiding::Update,
            Self::VhostUserGpu => Hiding::Move,
            Self::Unknown => Hiding::Blank,
        }
    }
}

fn bounds(rects: &[Rect]) -> Option<Rect> {
    rects.iter().copied().reduce(Rect::union)
}
