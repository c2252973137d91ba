// SPDX-License-Identifier: GPL-2.0

//! The ioctls of `virtgpu_drm.h`. Their errors are those of `virtio_gpu`.
//!
//! On a host without 3D, a resource is a plain buffer, of which the host hears only when a plane
//! shows it.

mod context_init;
mod execbuffer;
mod resources;

use super::{protocol::Commands, Context, Features, HAS_3D};
use crate::driver::{
    ioctl::{self, at_most, user_slice},
    Caller, Ochre,
};
use crate::kapi::{
    drm::{
        ioctl::{Handler, Ioctl, Table, RENDER_ALLOW},
        refuse,
    },
    uapi::virtgpu::*,
};
use kernel::{prelude::*, sizes::SZ_4M, time::Delta};

/// The most bytes of commands in one call.
const MAX_COMMANDS: usize = SZ_4M;

/// How long `WAIT` waits before it gives `EBUSY`, on which Mesa calls it again.
const WAIT_LIMIT: Delta = Delta::from_secs(15);

/// Ochre's own ioctls, and these.
#[rustfmt::skip]
pub(crate) const TABLE: Table<Ochre> = ioctl::TABLE.with(&[
    Ioctl::new::<drm_virtgpu_map>(DRM_VIRTGPU_MAP, c"MAP", RENDER_ALLOW),
    Ioctl::new::<drm_virtgpu_execbuffer>(DRM_VIRTGPU_EXECBUFFER, c"EXECBUFFER", RENDER_ALLOW),
    Ioctl::new::<drm_virtgpu_getparam>(DRM_VIRTGPU_GETPARAM, c"GETPARAM", RENDER_ALLOW),
    Ioctl::new::<drm_virtgpu_resource_create>(
        DRM_VIRTGPU_RESOURCE_CREATE, c"RESOURCE_CREATE", RENDER_ALLOW),
    Ioctl::new::<drm_virtgpu_resource_info>(
        DRM_VIRTGPU_RESOURCE_INFO, c"RESOURCE_INFO", RENDER_ALLOW),
    Ioctl::new::<drm_virtgpu_3d_transfer_from_host>(
        DRM_VIRTGPU_TRANSFER_FROM_HOST, c"TRANSFER_FROM_HOST", RENDER_ALLOW),
    Ioctl::new::<drm_virtgpu_3d_transfer_to_host>(
        DRM_VIRTGPU_TRANSFER_TO_HOST, c"TRANSFER_TO_HOST", RENDER_ALLOW),
    Ioctl::new::<drm_virtgpu_3d_wait>(DRM_VIRTGPU_WAIT, c"WAIT", RENDER_ALLOW),
    Ioctl::new::<drm_virtgpu_get_caps>(DRM_VIRTGPU_GET_CAPS, c"GET_CAPS", RENDER_ALLOW),
    Ioctl::new::<drm_virtgpu_resource_create_blob>(
        DRM_VIRTGPU_RESOURCE_CREATE_BLOB, c"RESOURCE_CREATE_BLOB", RENDER_ALLOW),
    Ioctl::new::<drm_virtgpu_context_init>(DRM_VIRTGPU_CONTEXT_INIT, c"CONTEXT_INIT", RENDER_ALLOW),
]);

/// The caller's context, if the host renders.
fn context(caller: &Caller) -> Option<&Context> {
    let render = caller.state().render.as_ref().filter(|_| HAS_3D)?;
    render.as_any().downcast_ref()
}

/// The argument of an ioctl that depends on whether the host renders.
trait Call {
    /// The error by which user space knows that the host has no 3D.
    const ERROR_IN_2D: Error = ENOSYS;

    fn serve(&mut self, caller: &Caller, context: &Context) -> Result;

    fn serve_2d(&mut self, _caller: &Caller) -> Result {
        Err(refuse!(Driver, Self::ERROR_IN_2D, "the card has no 3D"))
    }
}

impl<A: Call + FromBytes + IntoBytes> Handler<Ochre> for A {
    fn handle(&mut self, caller: &Caller) -> Result {
        let Some(context) = context(caller) else {
            return self.serve_2d(caller);
        };
        context.is_used.set();
        self.serve(caller, context)
    }
}

impl Handler<Ochre> for drm_virtgpu_map {
    fn handle(&mut self, caller: &Caller) -> Result {
        self.offset = caller.mmap_offset(self.handle)?;
        caller.with_buffer(self.handle, |buffer| {
            if let Some(context) = context(caller) {
                context.renderer.prepare_mmap(buffer);
            }
            Ok(())
        })
    }
}

impl Handler<Ochre> for drm_virtgpu_3d_wait {
    fn handle(&mut self, caller: &Caller) -> Result {
        let limit = match self.flags & WAIT_NOWAIT {
            0 => WAIT_LIMIT,
            _ => Delta::ZERO,
        };
        caller.with_buffer(self.handle, |buffer| buffer.wait_idle(true, limit))
    }
}

fn read_commands(address: u64, size: u32) -> Result<Commands> {
    let size = at_most(size, MAX_COMMANDS, "bytes of commands")?;
    let mut next = address;
    Commands::read(size, |part, length| {
        let address = next;
        next = next.wrapping_add(length as u64);
        user_slice(address, length)?.read_all(part, GFP_KERNEL_ACCOUNT)
    })
}

/// Answers `GETPARAM`. Despite its name, the call's `value` is the address of an `int`.
fn get_param(call: &drm_virtgpu_getparam, context: Option<&Context>) -> Result {
    let renderer = context.map(|context| &*context.renderer);
    let features = renderer.map_or(Features::default(), |renderer| renderer.features);
    let value: u32 = match u32::try_from(call.param) {
        Ok(PARAM_CAPSET_QUERY_FIX) => 1,
        Ok(PARAM_3D_FEATURES) => renderer.is_some().into(),
        Ok(PARAM_RESOURCE_BLOB) => features.blobs.into(),
        Ok(PARAM_HOST_VISIBLE) => renderer.is_some_and(|host| host.window.is_some()).into(),
        Ok(PARAM_CROSS_DEVICE) => features.uuids.into(),
        Ok(PARAM_CONTEXT_INIT | PARAM_EXPLICIT_DEBUG_NAME) => features.context_init.into(),
        Ok(PARAM_SUPPORTED_CAPSET_IDS) => renderer.map_or(0, |host| host.capset_mask() as u32),
        Ok(PARAM_BLOB_ALIGNMENT) => features
            .blob_alignment
            .ok_or_else(|| refuse!(Driver, ENOENT, "the host names no alignment"))?,
        _ => return Err(refuse!(Driver, EINVAL, "no parameter {}", call.param)),
    };
    user_slice(call.value, size_of_val(&value))?
        .writer()
        .write(&value)
}

impl Call for drm_virtgpu_getparam {
    fn serve(&mut self, _: &Caller, context: &Context) -> Result {
        get_param(self, Some(context))
    }

    fn serve_2d(&mut self, _: &Caller) -> Result {
        get_param(self, None)
    }
}

impl Call for drm_virtgpu_get_caps {
    fn serve(&mut self, _: &Caller, context: &Context) -> Result {
        if context.renderer.capsets.is_empty() {
            return Err(refuse!(Driver, ENOSYS, "the host has no capsets"));
        }
        if self.size == 0 {
            return Err(refuse!(Driver, EINVAL, "there is no room for the capset"));
        }
        let mut bytes = context.renderer.capset(self.cap_set_id, self.cap_set_ver)?;
        bytes.truncate(self.size as usize);
        user_slice(self.addr, bytes.len())?
            .writer()
            .write_slice(&bytes)
    }
}
