// SPDX-License-Identifier: GPL-2.0

//! The messages of virtio-gpu, from section 5.7 of the virtio 1.3 specification.
//!
//! They are the structs of `virtio_gpu.h`. Every field is little-endian, as is every kernel that
//! Ochre builds for. Replies are not trusted.

mod batch;
mod commands_2d;
mod commands_3d;
mod replies;

pub(super) use batch::Batch;
pub(crate) use commands_2d::*;
pub(crate) use commands_3d::*;
pub(crate) use replies::*;

use crate::driver::display::format::Format;
use crate::kapi::{
    drm::gem::Mapping,
    uapi::virtio_gpu::*,
    virtio::{Message, MAX_PAYLOAD_PARTS},
};
use core::mem::offset_of;
use kernel::{alloc::Flags, prelude::*};
use zerocopy::Immutable;

/// Feature bits.
pub(super) mod feature {
    pub(crate) const VIRGL: u32 = 0;
    pub(crate) const EDID: u32 = 1;
    pub(crate) const RESOURCE_UUID: u32 = 2;
    pub(crate) const RESOURCE_BLOB: u32 = 3;
    pub(crate) const CONTEXT_INIT: u32 = 4;
    pub(crate) const BLOB_ALIGNMENT: u32 = 5;
}

/// Offsets in the configuration space.
pub(super) mod config {
    use super::{offset_of, virtio_gpu_config as Config};

    pub(crate) const EVENTS_READ: u32 = offset_of!(Config, events_read) as u32;
    pub(crate) const EVENTS_CLEAR: u32 = offset_of!(Config, events_clear) as u32;
    pub(crate) const NUM_SCANOUTS: u32 = offset_of!(Config, num_scanouts) as u32;
    pub(crate) const NUM_CAPSETS: u32 = offset_of!(Config, num_capsets) as u32;
    /// Only a device with the feature of that name has this field.
    pub(crate) const BLOB_ALIGNMENT: u32 = offset_of!(Config, blob_alignment) as u32;
    pub(crate) const SIZE: u32 = size_of::<Config>() as u32;
}

/// The `type` of a command.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Command {
    GetDisplayInfo = 0x100,
    Create2d,
    Unref,
    SetScanout,
    Flush,
    TransferToHost2d,
    AttachBacking,
    DetachBacking,
    GetCapsetInfo,
    GetCapset,
    GetEdid,
    AssignUuid,
    CreateBlob,
    SetScanoutBlob,
    CreateContext = 0x200,
    DestroyContext,
    AttachResource,
    DetachResource,
    Create3d,
    TransferToHost,
    TransferFromHost,
    Submit,
    MapBlob,
    UnmapBlob,
    UpdateCursor = 0x300,
    MoveCursor,
}

type Header = virtio_gpu_ctrl_hdr;
pub(crate) const HEADER_SIZE: usize = size_of::<Header>();
/// The context of commands that belong to none.
pub(super) const NO_CONTEXT: u32 = 0;
/// Makes the device finish a command before it answers.
const FLAG_FENCE: u32 = 1;
/// Puts the fence on a ring of the command's context.
const FLAG_RING: u32 = 2;

/// The entries in one allocation, which stays within `PAGE_ALLOC_COSTLY_ORDER`.
const ENTRIES_PER_PART: usize = 2048;
/// The most parts that a list of entries has. Their entries add up to QEMU's limit.
const MAX_ENTRY_PARTS: usize = 8;
const MAX_SEGMENTS: usize = MAX_ENTRY_PARTS * ENTRIES_PER_PART;
static_assert!(MAX_ENTRY_PARTS <= MAX_PAYLOAD_PARTS);

/// The format of a cursor: `B8G8R8A8_UNORM`.
pub(super) const CURSOR_FORMAT: u32 = 1;

impl Command {
    fn header(self, ctx_id: u32) -> Header {
        Header {
            type_: self as u32,
            ctx_id,
            ..Default::default()
        }
    }
}

/// A command, with the number of bytes that its reply may have.
pub(crate) struct Request<C>(C, usize);

impl<C: IntoBytes + Immutable> Request<C> {
    /// A command whose reply is only a header.
    fn new(command: C) -> Self {
        Self(command, HEADER_SIZE)
    }

    /// Writes the command over an old message, whose memory it keeps.
    fn write(&self, message: &mut Message, flags: Flags) -> Result {
        set_length(&mut message.request, size_of::<C>(), flags)?;
        message.request.copy_from_slice(self.0.as_bytes());
        set_length(&mut message.reply, self.1, flags)?;
        message.reply.fill(0);
        Ok(())
    }

    /// A message of its own, which is charged to the calling task.
    pub(crate) fn message(&self) -> Result<KBox<Message>> {
        let mut message = KBox::new(Message::default(), GFP_KERNEL_ACCOUNT)?;
        self.write(&mut message, GFP_KERNEL_ACCOUNT)?;
        Ok(message)
    }
}

/// Resizes bytes that are about to be overwritten. `resize` alone would write each new one in turn.
fn set_length(bytes: &mut KVec<u8>, length: usize, flags: Flags) -> Result {
    if bytes.capacity() < length {
        *bytes = KVec::zeroed(length, flags)?;
    }
    Ok(bytes.resize(length, 0, flags)?)
}

fn edit_header(message: &mut Message, edit: impl FnOnce(&mut Header)) {
    if let Ok((mut header, _)) = Header::read_from_prefix(&message.request) {
        edit(&mut header);
        // Cannot fail: the header was just read from the same bytes.
        let _ = header.write_to_prefix(&mut message.request);
    }
}

/// Gives a command the fence id that `next` returns, if it is fenced.
pub(super) fn number_fence(message: &mut Message, next: impl FnOnce() -> u64) {
    edit_header(message, |header| {
        if header.flags & FLAG_FENCE != 0 {
            header.fence_id = next();
        }
    });
}

/// Makes a command fenced: on the device's own timeline, or on a `ring` of its context.
pub(super) fn ask_for_fence(message: &mut Message, ring: Option<u8>) {
    edit_header(message, |header| {
        header.flags = FLAG_FENCE | ring.map_or(0, |_| FLAG_RING);
        header.ring_idx = ring.unwrap_or(0);
    });
}

/// The device's name for a format, which lists the bytes in the order of their addresses.
pub(crate) fn host_format(format: Format) -> Option<u32> {
    match format {
        Format::Xrgb => Some(2),
        Format::Bgrx => Some(4),
        Format::Rgbx => Some(68),
        Format::Xbgr => Some(134),
        _ => None,
    }
}

/// Whether a buffer can be the backing of a resource.
pub(super) fn can_attach(buffer: &Mapping) -> bool {
    buffer
        .segment_count()
        .is_some_and(|count| count <= MAX_SEGMENTS)
}

/// Lists `count` pieces of memory, each an address and a length, in the memory of an old payload.
fn write_entries(
    mut payload: KVec<KVec<u8>>,
    count: usize,
    mut segments: impl Iterator<Item = (u64, u32)>,
    flags: Flags,
) -> Result<KVec<KVec<u8>>> {
    const ENTRY_SIZE: usize = size_of::<virtio_gpu_mem_entry>();
    if count > MAX_SEGMENTS {
        return Err(E2BIG);
    }
    payload.truncate(count.div_ceil(ENTRIES_PER_PART));
    for (index, first) in (0..count).step_by(ENTRIES_PER_PART).enumerate() {
        if index == payload.len() {
            payload.push(KVec::new(), flags)?;
        }
        let part = payload.get_mut(index).ok_or(EINVAL)?;
        let length = ENTRIES_PER_PART.min(count - first) * ENTRY_SIZE;
        set_length(part, length, flags)?;
        for (bytes, (addr, length)) in part.chunks_exact_mut(ENTRY_SIZE).zip(&mut segments) {
            let entry = virtio_gpu_mem_entry {
                addr,
                length,
                padding: 0,
            };
            bytes.copy_from_slice(entry.as_bytes());
        }
    }
    Ok(payload)
}
