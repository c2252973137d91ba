// SPDX-License-Identifier: GPL-2.0

//! The display pipeline: from a commit to what a backend is asked to show.

pub(crate) mod backend;
pub(crate) mod check;
pub(crate) mod color;
pub(crate) mod compose;
mod crc;
pub(crate) mod damage;
pub(crate) mod format;
pub(crate) mod frame;
mod framebuffer;
mod head;
mod mapping_cache;
pub(crate) mod monitor;
pub(crate) mod mount;
pub(crate) mod packing;
mod pending;
pub(crate) mod rect;
pub(crate) mod renderer;
mod snapshot;
mod tracker;
mod transform;
mod update;

pub(crate) use framebuffer::FramebufferData;
pub(crate) use head::{Head, Listener, Mounts};
pub(crate) use update::Update;

use crate::kapi::drm::kms::Size;

pub(crate) const MAX_FRAMEBUFFER: Size = Size::new(8192, 8192);
/// The longest side that a plane's destination can have. Most of that would be off the screen.
const MAX_DESTINATION: u32 = 1 << 15;
