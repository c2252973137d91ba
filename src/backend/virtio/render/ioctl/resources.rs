// SPDX-License-Identifier: GPL-2.0

//! The ioctls that make, describe and copy resources.

use super::{
    super::{
        protocol::{Blob, Command, Transfer},
        VirtioRenderer,
    },
    read_commands, Call, Caller, Context,
};
use crate::driver::MAX_BUFFER_SIZE;
use crate::kapi::{
    drm::{gem, refuse},
    uapi::virtgpu::*,
};
use kernel::{prelude::*, sizes::SZ_1G};

/// The size of the largest resource: a quarter of the device's `mmap()` offsets.
const MAX_SIZE: usize = 256 * SZ_1G;
/// Gallium's `PIPE_TEXTURE_2D`.
const TARGET_2D: u32 = 2;

/// Makes a buffer, has `create` give it a resource, and returns the handle and the resource's id.
fn create_buffer(
    caller: &Caller,
    context: &Context,
    size: usize,
    create: impl FnOnce(&gem::Object) -> Result,
) -> Result<(u32, u32)> {
    let scheduler = &context.renderer.scheduler;
    context.queue_with_room()?;
    scheduler.wait_for_room(&scheduler.device_queue)?;
    gem::with_new_object(caller.device().drm(), size, |buffer| {
        create(buffer)?;
        let resource = context.renderer.resource(buffer).ok_or(EINVAL)?;
        let handle = caller.create_handle(buffer)?;
        if resource.is_fenced_at_birth() {
            caller
                .buffer_list(&[handle])
                .and_then(|buffer| context.fence_buffer(&buffer))
                .inspect_err(|_| caller.close_handle(handle))?;
        }
        Ok((handle, resource.id()))
    })
}

impl Call for drm_virtgpu_resource_create {
    fn serve(&mut self, caller: &Caller, context: &Context) -> Result {
        let size = gem::checked_size(self.size.max(1).into(), MAX_SIZE)?;
        (self.bo_handle, self.res_handle) = create_buffer(caller, context, size, |buffer| {
            VirtioRenderer::create_texture(&context.renderer, buffer, self)
        })?;
        Ok(())
    }

    fn serve_2d(&mut self, caller: &Caller) -> Result {
        let counts = [
            self.depth,
            self.array_size,
            self.last_level,
            self.nr_samples,
        ];
        if self.target != TARGET_2D || counts.iter().any(|count| *count > 1) {
            return Err(refuse!(
                Driver,
                EINVAL,
                "without 3D, a resource is one 2D image"
            ));
        }
        let size = gem::checked_size(self.size.max(1).into(), MAX_BUFFER_SIZE)?;
        self.bo_handle = caller.create_buffer(size)?;
        self.res_handle = caller.with_buffer(self.bo_handle, |buffer| Ok(buffer.id()))?;
        Ok(())
    }
}

/// What is wrong with a request for a blob, if anything is.
fn blob_fault(
    wanted: &drm_virtgpu_resource_create_blob,
    renderer: &VirtioRenderer,
) -> Option<&'static str> {
    const FLAGS: u32 =
        BLOB_FLAG_USE_MAPPABLE | BLOB_FLAG_USE_SHAREABLE | BLOB_FLAG_USE_CROSS_DEVICE;
    let features = &renderer.features;
    let has = |flag: u32| wanted.blob_flags & flag != 0;
    let is_misaligned = |alignment: u32| wanted.size % u64::from(alignment) != 0;
    Some(match wanted.blob_mem {
        _ if !features.blobs => "the host has no blobs",
        _ if has(!FLAGS) => "unknown flags",
        _ if has(BLOB_FLAG_USE_CROSS_DEVICE) && !features.uuids => "the host has no UUIDs",
        _ if features.blob_alignment.is_some_and(is_misaligned) => "the size is not aligned",
        _ if wanted.cmd_size % 4 != 0 => "the commands are not whole words",
        BLOB_MEM_GUEST if wanted.blob_id != 0 || wanted.cmd_size != 0 => {
            "a guest's blob takes no id and no commands"
        }
        BLOB_MEM_HOST3D if has(BLOB_FLAG_USE_MAPPABLE) && renderer.window.is_none() => {
            "the host has no window to map it in"
        }
        BLOB_MEM_GUEST | BLOB_MEM_HOST3D | BLOB_MEM_HOST3D_GUEST => return None,
        _ => "unknown kind of memory",
    })
}

impl Call for drm_virtgpu_resource_create_blob {
    const ERROR_IN_2D: Error = EINVAL;

    fn serve(&mut self, caller: &Caller, context: &Context) -> Result {
        if let Some(fault) = blob_fault(self, &context.renderer) {
            return Err(refuse!(Driver, EINVAL, "no blob: {fault}"));
        }
        let size = gem::checked_size(self.size, MAX_SIZE)?;
        let commands = (self.cmd_size != 0).then(|| read_commands(self.cmd, self.cmd_size));
        let commands = commands.transpose()?;
        let blob = Blob {
            memory: self.blob_mem,
            flags: self.blob_flags,
            id: self.blob_id,
        };
        (self.bo_handle, self.res_handle) = create_buffer(caller, context, size, |buffer| {
            context.create_blob(buffer, blob, commands)
        })?;
        Ok(())
    }
}

impl Call for drm_virtgpu_resource_info {
    fn serve(&mut self, caller: &Caller, context: &Context) -> Result {
        caller.with_buffer(self.bo_handle, |buffer| {
            let resource = context.resource(buffer)?;
            // Mesa treats the size as a lower bound.
            let size = buffer.size().try_into().unwrap_or(u32::MAX);
            (self.res_handle, self.size) = (resource.id(), size);
            self.blob_mem = resource.blob().map_or(self.blob_mem, |blob| blob.memory);
            Ok(())
        })
    }

    fn serve_2d(&mut self, caller: &Caller) -> Result {
        (self.res_handle, self.size) = caller.with_buffer(self.bo_handle, |buffer| {
            Ok((buffer.id(), buffer.size().try_into()?))
        })?;
        Ok(())
    }
}

/// The two transfers have the same fields, in structs of their own.
macro_rules! transfers {
    ($($argument:ty => $direction:ident,)*) => {$(
        impl Call for $argument {
            fn serve(&mut self, caller: &Caller, context: &Context) -> Result {
                let region = &self.box_;
                let part = Transfer {
                    region: [region.x, region.y, region.z, region.w, region.h, region.d],
                    level: self.level,
                    offset: self.offset.into(),
                    stride: self.stride,
                    layer_stride: self.layer_stride,
                };
                context.transfer(Command::$direction, &caller.buffer_list(&[self.bo_handle])?, &part)
            }

            /// Without 3D an upload does nothing: the next flip or `DIRTYFB` reads the buffer.
            fn serve_2d(&mut self, caller: &Caller) -> Result {
                match Command::$direction {
                    Command::TransferToHost => caller.with_buffer(self.bo_handle, |_| Ok(())),
                    _ => Err(refuse!(Driver, ENOSYS, "the card has no 3D")),
                }
            }
        }
    )*};
}

transfers! {
    drm_virtgpu_3d_transfer_to_host => TransferToHost,
    drm_virtgpu_3d_transfer_from_host => TransferFromHost,
}
