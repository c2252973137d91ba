// SPDX-License-Identifier: GPL-2.0

//! The core's framebuffer ioctls that depend on lease terms.

use super::{enforce, privacy};
use crate::driver::{Caller, Framebuffer, Ochre};
use crate::kapi::{
    drm::{ioctl::Handler, refuse},
    uapi::{drm_mode_fb_cmd, drm_mode_fb_cmd2, DRM_MODE_FB_MODIFIERS},
};
use kernel::prelude::*;

/// The argument of `RMFB`.
#[derive(FromBytes, IntoBytes)]
#[repr(transparent)]
pub(super) struct FramebufferId(u32);

impl Handler<Ochre> for FramebufferId {
    fn handle(&mut self, caller: &Caller) -> Result {
        caller
            .close_framebuffer(Some(self.0), |framebuffer| {
                enforce::disable_planes(caller, framebuffer)
            })
            .map_err(|_| refuse!(Kms, ENOENT, "the file has no framebuffer {}", self.0))
    }
}

impl Handler<Ochre> for drm_mode_fb_cmd {
    fn handle(&mut self, caller: &Caller) -> Result {
        caller.with_framebuffer(self.fb_id, |framebuffer| {
            let layout = framebuffer.layout();
            if framebuffer.buffers().count() > 1 {
                return Err(refuse!(
                    Kms,
                    EINVAL,
                    "[FB:{}] has several planes, and needs GETFB2",
                    self.fb_id
                ));
            }
            (self.width, self.height, self.pitch) =
                (layout.width, layout.height, layout.pitches[0]);
            (self.depth, self.bpp) = framebuffer.depth_and_bpp();
            [self.handle, ..] = handles(caller, framebuffer)?;
            Ok(())
        })
    }
}

/// The argument of `GETFB2`: `drm_mode_fb_cmd2`, with its padding spelled out.
#[derive(Default, FromBytes, IntoBytes)]
#[repr(C)]
pub(super) struct FramebufferCommand2 {
    fb_id: u32,
    width: u32,
    height: u32,
    pixel_format: u32,
    flags: u32,
    handles: [u32; 4],
    pitches: [u32; 4],
    offsets: [u32; 4],
    padding: u32,
    modifier: [u64; 4],
}

static_assert!(size_of::<FramebufferCommand2>() == size_of::<drm_mode_fb_cmd2>());

impl Handler<Ochre> for FramebufferCommand2 {
    fn handle(&mut self, caller: &Caller) -> Result {
        caller.with_framebuffer(self.fb_id, |framebuffer| {
            let layout = framebuffer.layout();
            *self = Self {
                fb_id: self.fb_id,
                width: layout.width,
                height: layout.height,
                pixel_format: layout.fourcc,
                flags: DRM_MODE_FB_MODIFIERS,
                handles: handles(caller, framebuffer)?,
                ..Self::default()
            };
            for plane in 0..framebuffer.buffers().count() {
                (self.pitches[plane], self.offsets[plane]) =
                    (layout.pitches[plane], layout.offsets[plane]);
                self.modifier[plane] = layout.modifier;
            }
            Ok(())
        })
    }
}

/// A new handle for each of a framebuffer's buffers, or zeroes if the caller may have none.
fn handles(caller: &Caller, framebuffer: &Framebuffer) -> Result<[u32; 4]> {
    let mut handles = [0; 4];
    if !privacy::may_have_handles(caller, framebuffer) {
        return Ok(refuse!(
            Kms,
            handles,
            "[FB:{}] gives this file no handles",
            framebuffer.id()
        ));
    }
    for (plane, buffer) in framebuffer.buffers().enumerate() {
        let mut earlier = framebuffer.buffers().zip(handles).take(plane);
        let shared = earlier.find(|(other, _)| core::ptr::eq(*other, buffer));
        handles[plane] = match shared {
            Some((_, handle)) => handle,
            None => caller.create_handle(buffer).inspect_err(|_| {
                handles
                    .iter()
                    .for_each(|handle| caller.close_handle(*handle))
            })?,
        };
    }
    Ok(handles)
}
