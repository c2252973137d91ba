// SPDX-License-Identifier: GPL-2.0

//! The private ioctls, and those of the core that the driver has a say in.

use super::{buffer, display, lease, Caller, Ochre};
use crate::kapi::{
    drm::ioctl::{Handler, Ioctl, Request, Table, ANYONE, AUTH, MASTER, RENDER_ALLOW, ROOT_ONLY},
    uapi::{self, command::*, *},
};
use kernel::prelude::*;

#[rustfmt::skip]
pub(crate) const TABLE: Table<Ochre> = Table::new(&[
    Ioctl::new::<GET_PARAM, drm_ochre_get_param>(c"GET_PARAM", RENDER_ALLOW),
    Ioctl::new::<GEM_CREATE, drm_ochre_gem_create>(c"GEM_CREATE", AUTH | RENDER_ALLOW),
    Ioctl::new::<GEM_MMAP_OFFSET, drm_ochre_gem_mmap_offset>(c"MMAP_OFFSET", AUTH | RENDER_ALLOW),
    Ioctl::new::<RECLAIM, drm_ochre_reclaim>(c"RECLAIM", ROOT_ONLY),
    Ioctl::new::<CHANGE_LEASE, drm_ochre_change_lease>(c"CHANGE_LEASE", MASTER),
]);

/// Picks out the core's ioctls that lease terms bear on. Those that it serves keep their gates.
pub(super) fn route(request: &Request<'_, Ochre>) -> Result {
    if request.is(RMFB) {
        request.serve::<FramebufferId>(ANYONE)
    } else if request.is(GETFB) {
        request.serve::<drm_mode_fb_cmd>(ANYONE)
    } else if request.is(GETFB2) {
        request.serve::<FramebufferCommand2>(ANYONE)
    } else if request.is(REVOKE_LEASE) {
        request.serve::<drm_mode_revoke_lease>(MASTER)
    } else if request.is(CREATE_LEASE) {
        request.serve::<drm_mode_create_lease>(MASTER)
    } else {
        lease::forward(request)
    }
}

fn must_be_zero(reserved: u32) -> Result {
    if reserved == 0 {
        Ok(())
    } else {
        Err(EINVAL)
    }
}

impl Handler<Ochre> for drm_ochre_get_param {
    fn handle(&mut self, caller: &Caller) -> Result {
        must_be_zero(self.pad)?;
        let device = caller.device();
        self.value = match self.param {
            uapi::DRM_OCHRE_PARAM_UAPI_VERSION => DRM_OCHRE_UAPI_VERSION.into(),
            uapi::DRM_OCHRE_PARAM_BACKEND => device.hardware.kind.into(),
            uapi::DRM_OCHRE_PARAM_HEADS => device.heads.len() as u64,
            uapi::DRM_OCHRE_PARAM_MAX_BUFFER_SIZE => buffer::MAX_SIZE as u64,
            uapi::DRM_OCHRE_PARAM_MAX_WIDTH => display::MAX_FRAMEBUFFER.width.into(),
            uapi::DRM_OCHRE_PARAM_MAX_HEIGHT => display::MAX_FRAMEBUFFER.height.into(),
            uapi::DRM_OCHRE_PARAM_MAX_LEASE_DEPTH => lease::rules::MAX_DEPTH as u64,
            uapi::DRM_OCHRE_PARAM_OPEN_HANDLES => device.handles().count() as u64,
            uapi::DRM_OCHRE_PARAM_IS_SINGULAR => caller.is_singular().into(),
            _ => return Err(EINVAL),
        };
        Ok(())
    }
}

impl Handler<Ochre> for drm_ochre_gem_create {
    fn handle(&mut self, caller: &Caller) -> Result {
        must_be_zero(self.flags)?;
        let size = buffer::size(self.size)?;
        self.handle = caller.create_buffer(size)?;
        self.size = size as u64;
        Ok(())
    }
}

impl Handler<Ochre> for drm_ochre_gem_mmap_offset {
    fn handle(&mut self, caller: &Caller) -> Result {
        must_be_zero(self.pad)?;
        self.offset = caller.mmap_offset(self.handle)?;
        Ok(())
    }
}

impl Handler<Ochre> for drm_ochre_reclaim {
    fn handle(&mut self, caller: &Caller) -> Result {
        must_be_zero(self.flags | self.pad)?;
        lease::reclaim(caller.device());
        Ok(())
    }
}

impl Handler<Ochre> for drm_ochre_change_lease {
    fn handle(&mut self, caller: &Caller) -> Result {
        must_be_zero(self.pad)?;
        let terms = lease::rules::Terms::from_flags(self.flags)?;
        if self.object_count as usize > caller.device().core().objects().iter().count() {
            return Err(EINVAL);
        }
        let ids = lease::IdList::new(self.object_ids, self.object_count)?;
        lease::change(caller, self.lessee_id, ids, terms)
    }
}

impl Handler<Ochre> for drm_mode_create_lease {
    fn handle(&mut self, caller: &Caller) -> Result {
        use kernel::fs::file::flags::{O_CLOEXEC, O_NONBLOCK};
        must_be_zero(self.flags & !(O_CLOEXEC | O_NONBLOCK))?;
        let ids = lease::IdList::new(self.object_ids, self.object_count)?;
        (self.fd, self.lessee_id) = lease::create(caller, ids, self.flags)?;
        Ok(())
    }
}

impl Handler<Ochre> for drm_mode_revoke_lease {
    fn handle(&mut self, caller: &Caller) -> Result {
        lease::revoke(caller, self.lessee_id)
    }
}

/// The argument of `RMFB`.
#[derive(FromBytes, IntoBytes)]
#[repr(transparent)]
struct FramebufferId(u32);

impl Handler<Ochre> for FramebufferId {
    fn handle(&mut self, caller: &Caller) -> Result {
        caller.close_framebuffer(Some(self.0), |framebuffer| {
            lease::take_down(caller, framebuffer)
        })
    }
}

impl Handler<Ochre> for drm_mode_fb_cmd {
    fn handle(&mut self, caller: &Caller) -> Result {
        caller.with_framebuffer(self.fb_id, |framebuffer| {
            let layout = framebuffer.layout();
            (self.width, self.height, self.pitch) = (layout.width, layout.height, layout.pitch);
            (self.depth, self.bpp) = framebuffer.depth_and_bpp();
            self.handle = 0;
            if lease::may_have_handles(caller, framebuffer) {
                self.handle = caller.create_handle(framebuffer.buffer())?;
            }
            Ok(())
        })
    }
}

/// The argument of `GETFB2`: `drm_mode_fb_cmd2`, with its padding spelled out.
#[derive(Default, FromBytes, IntoBytes)]
#[repr(C)]
struct FramebufferCommand2 {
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
                pitches: [layout.pitch, 0, 0, 0],
                offsets: [layout.offset, 0, 0, 0],
                modifier: [layout.modifier, 0, 0, 0],
                ..Self::default()
            };
            if lease::may_have_handles(caller, framebuffer) {
                self.handles[0] = caller.create_handle(framebuffer.buffer())?;
            }
            Ok(())
        })
    }
}
