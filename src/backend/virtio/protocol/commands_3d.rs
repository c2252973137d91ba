// SPDX-License-Identifier: GPL-2.0

//! The commands of hosts that render. Each is a message of its own, for a job.

use super::*;
use crate::kapi::{drm::gem::Pinned, uapi::virtgpu::drm_virtgpu_resource_create};
use kernel::{alloc::flags::__GFP_NOWARN, sizes::SZ_32K};

/// The id of the shared memory in which the host shows blobs.
pub(crate) const HOST_VISIBLE: u8 = 1;
/// The room for a context's name.
pub(crate) const NAME_SIZE: usize = 64;

/// A message for the host, or why there is none.
pub(crate) type NewMessage = Result<KBox<Message>>;

pub(crate) fn get_capset_info(capset_index: u32) -> NewMessage {
    let command = virtio_gpu_get_capset_info {
        hdr: Command::GetCapsetInfo.header(NO_CONTEXT),
        capset_index,
        padding: 0,
    };
    Request(command, size_of::<virtio_gpu_resp_capset_info>()).message()
}

pub(crate) fn get_capset(capset_id: u32, capset_version: u32, size: usize) -> NewMessage {
    let command = virtio_gpu_get_capset {
        hdr: Command::GetCapset.header(NO_CONTEXT),
        capset_id,
        capset_version,
    };
    Request(command, HEADER_SIZE + size).message()
}

pub(crate) fn assign_uuid(resource: u32) -> NewMessage {
    let Request(command, _) = on_resource(Command::AssignUuid, NO_CONTEXT, resource);
    Request(command, size_of::<virtio_gpu_resp_resource_uuid>()).message()
}

pub(crate) fn map_blob(resource_id: u32, offset: usize) -> NewMessage {
    let command = virtio_gpu_resource_map_blob {
        hdr: Command::MapBlob.header(NO_CONTEXT),
        resource_id,
        padding: 0,
        offset: offset as u64,
    };
    Request(command, size_of::<virtio_gpu_resp_map_info>()).message()
}

pub(crate) fn create_context(context: u32, capset: u32, name: &[u8]) -> NewMessage {
    let command = virtio_gpu_ctx_create {
        hdr: Command::CreateContext.header(context),
        nlen: name.len().min(NAME_SIZE) as u32,
        context_init: capset,
        debug_name: core::array::from_fn(|index| name.get(index).copied().unwrap_or(0)),
    };
    Request::new(command).message()
}

pub(crate) fn destroy_context(context: u32) -> NewMessage {
    Request::new(Command::DestroyContext.header(context)).message()
}

pub(crate) fn create_3d(resource_id: u32, wanted: &drm_virtgpu_resource_create) -> NewMessage {
    let command = virtio_gpu_resource_create_3d {
        hdr: Command::Create3d.header(NO_CONTEXT),
        resource_id,
        target: wanted.target,
        format: wanted.format,
        bind: wanted.bind,
        width: wanted.width,
        height: wanted.height,
        depth: wanted.depth,
        array_size: wanted.array_size,
        last_level: wanted.last_level,
        nr_samples: wanted.nr_samples,
        flags: wanted.flags,
        padding: 0,
    };
    Request::new(command).message()
}

/// How many entries describe `pages`, and those entries.
fn entries(pages: &Pinned) -> Result<(u32, KVec<KVec<u8>>)> {
    let count = pages.segment_count();
    let payload = write_entries(KVec::new(), count, pages.segments(), GFP_KERNEL);
    // Memory that is too fragmented counts as out of memory.
    Ok((count.try_into()?, payload.map_err(|_| ENOMEM)?))
}

fn with_payload(mut message: KBox<Message>, payload: KVec<KVec<u8>>) -> NewMessage {
    message.payload = payload;
    Ok(message)
}

pub(crate) fn attach_backing(resource: u32, pages: &Pinned) -> NewMessage {
    let (count, payload) = entries(pages)?;
    with_payload(attach(resource, count).message()?, payload)
}

/// What `RESOURCE_CREATE_BLOB` asks for, in numbers that the ioctl and the command share.
#[derive(Clone, Copy)]
pub(crate) struct Blob {
    pub(crate) memory: u32,
    pub(crate) flags: u32,
    pub(crate) id: u64,
}

pub(crate) fn create_blob(
    context: u32,
    resource_id: u32,
    blob: Blob,
    size: usize,
    pages: Option<&Pinned>,
) -> NewMessage {
    let (nr_entries, payload) = pages.map(entries).transpose()?.unwrap_or_default();
    let command = virtio_gpu_resource_create_blob {
        hdr: Command::CreateBlob.header(context),
        resource_id,
        blob_mem: blob.memory,
        blob_flags: blob.flags,
        nr_entries,
        blob_id: blob.id,
        size: size as u64,
    };
    with_payload(Request::new(command).message()?, payload)
}

/// A part of a resource, and where its backing has that.
#[derive(Clone, Copy, Default)]
pub(crate) struct Transfer {
    /// x, y, z, width, height and depth.
    pub(crate) region: [u32; 6],
    pub(crate) level: u32,
    pub(crate) offset: u64,
    /// With 0, rows and layers follow one another as in the resource.
    pub(crate) stride: u32,
    pub(crate) layer_stride: u32,
}

pub(crate) fn transfer(
    direction: Command,
    context: u32,
    resource_id: u32,
    part: &Transfer,
) -> NewMessage {
    let [x, y, z, w, h, d] = part.region;
    let command = virtio_gpu_transfer_host_3d {
        hdr: direction.header(context),
        box_: virtio_gpu_box { x, y, z, w, h, d },
        offset: part.offset,
        resource_id,
        level: part.level,
        stride: part.stride,
        layer_stride: part.layer_stride,
    };
    Request::new(command).message()
}

/// A client's commands, of which the driver reads none.
pub(crate) struct Commands(KVec<KVec<u8>>);

impl Commands {
    /// Reads `size` bytes in parts, by calling `append` with each part and its length.
    pub(crate) fn read(
        size: usize,
        mut append: impl FnMut(&mut KVec<u8>, usize) -> Result,
    ) -> Result<Self> {
        // Parts are no larger than they have to be, since each is contiguous.
        let longest = size
            .div_ceil(MAX_PAYLOAD_PARTS)
            .next_power_of_two()
            .max(SZ_32K);
        let mut parts = KVec::with_capacity(size.div_ceil(longest), GFP_KERNEL)?;
        for start in (0..size).step_by(longest) {
            let length = longest.min(size - start);
            let mut part = KVec::with_capacity(length, GFP_KERNEL_ACCOUNT | __GFP_NOWARN)?;
            append(&mut part, length)?;
            parts.push(part, GFP_KERNEL)?;
        }
        Ok(Self(parts))
    }
}

pub(crate) fn submit(context: u32, Commands(parts): Commands) -> NewMessage {
    let size: usize = parts.iter().map(|part| part.len()).sum();
    let command = virtio_gpu_cmd_submit {
        hdr: Command::Submit.header(context),
        size: size.try_into()?,
        padding: 0,
    };
    with_payload(Request::new(command).message()?, parts)
}
