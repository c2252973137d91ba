// SPDX-License-Identifier: GPL-2.0

//! What a device tree says of the panel behind its framebuffer.

use crate::kapi::{
    drm::kms::{Orientation, Size},
    of::Node,
};
use kernel::prelude::*;

/// How the panel is mounted. `rotation` is in degrees, counter-clockwise.
pub(super) fn orientation(framebuffer: &Node) -> Orientation {
    match number(framebuffer, c"rotation") {
        Some(0) => Orientation::Normal,
        Some(90) => Orientation::RightUp,
        Some(180) => Orientation::BottomUp,
        Some(270) => Orientation::LeftUp,
        _ => Orientation::Unknown,
    }
}

/// Where no size is given, this takes 96 pixels to the inch, as the C drivers do.
pub(super) fn millimetres(framebuffer: Option<&Node>, pixels: Size) -> Size {
    let side = |property, pixels: u16| {
        let given = framebuffer.and_then(|node| number(node, property)?.try_into().ok());
        let estimate = (u32::from(pixels) * 254 / 960) as u16;
        given.filter(|length| *length != 0).unwrap_or(estimate)
    };
    Size {
        width: side(c"width-mm", pixels.width),
        height: side(c"height-mm", pixels.height),
    }
}

fn number(framebuffer: &Node, property: &CStr) -> Option<u32> {
    framebuffer.follow(c"panel")?.number(property)
}
