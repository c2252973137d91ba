// SPDX-License-Identifier: GPL-2.0

//! The core's framebuffer ioctls that depend on lease terms.

use super::{enforce, privacy};
use crate::driver::{Caller, Framebuffer, Ochre};
use crate::kapi::{
    drm::{ioctl::Handler, kms::Layout, refuse},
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

/// Fills in the answer to `GETFB`, but for the handle. `planes` is how many the format has.
pub(crate) fn describe(
    reply: &mut drm_mode_fb_cmd,
    layout: &Layout,
    planes: usize,
    depth_and_bpp: (u32, u32),
) -> Result {
    if planes > 1 {
        let id = reply.fb_id;
        return Err(refuse!(
            Kms,
            EINVAL,
            "[FB:{id}] has several planes, and needs GETFB2"
        ));
    }
    (reply.width, reply.height, reply.pitch) = (layout.width, layout.height, layout.pitches[0]);
    (reply.depth, reply.bpp) = depth_and_bpp;
    Ok(())
}

impl Handler<Ochre> for drm_mode_fb_cmd {
    fn handle(&mut self, caller: &Caller) -> Result {
        caller.with_framebuffer(self.fb_id, |framebuffer| {
            let planes = framebuffer.buffers().count();
            describe(
                self,
                &framebuffer.layout(),
                planes,
                framebuffer.depth_and_bpp(),
            )?;
            [self.handle, ..] = handles(caller, framebuffer)?;
            Ok(())
        })
    }
}

/// The argument of `GETFB2`: `drm_mode_fb_cmd2`, with its padding spelled out.
#[derive(Default, FromBytes, IntoBytes)]
#[repr(C)]
pub(crate) struct FramebufferCommand2 {
    pub(crate) fb_id: u32,
    width: u32,
    height: u32,
    pixel_format: u32,
    flags: u32,
    pub(crate) handles: [u32; 4],
    pitches: [u32; 4],
    offsets: [u32; 4],
    padding: u32,
    modifier: [u64; 4],
}

static_assert!(size_of::<FramebufferCommand2>() == size_of::<drm_mode_fb_cmd2>());

impl FramebufferCommand2 {
    /// `planes` is how many the format has.
    pub(crate) fn describe(&mut self, layout: &Layout, planes: usize, has_modifiers: bool) {
        *self = Self {
            fb_id: self.fb_id,
            width: layout.width,
            height: layout.height,
            pixel_format: layout.fourcc,
            flags: if has_modifiers {
                DRM_MODE_FB_MODIFIERS
            } else {
                0
            },
            ..Self::default()
        };
        for plane in 0..planes.min(self.handles.len()) {
            (self.pitches[plane], self.offsets[plane]) =
                (layout.pitches[plane], layout.offsets[plane]);
            self.modifier[plane] = if has_modifiers { layout.modifier } else { 0 };
        }
    }
}

impl Handler<Ochre> for FramebufferCommand2 {
    fn handle(&mut self, caller: &Caller) -> Result {
        caller.with_framebuffer(self.fb_id, |framebuffer| {
            self.describe(&framebuffer.layout(), framebuffer.buffers().count(), true);
            self.handles = handles(caller, framebuffer)?;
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
