// SPDX-License-Identifier: GPL-2.0

//! The commands that every host has.

use super::*;
use crate::driver::display::{rect::Rect, renderer::ScanoutSource};

impl From<Rect> for virtio_gpu_rect {
    fn from(rect: Rect) -> Self {
        let [x, y, width, height] = rect.to_xywh();
        Self {
            x,
            y,
            width,
            height,
        }
    }
}

/// A command that names only a resource. Each has a struct of its own, with this same layout.
pub(crate) fn on_resource(
    command: Command,
    context: u32,
    resource_id: u32,
) -> Request<virtio_gpu_ctx_resource> {
    Request::new(virtio_gpu_ctx_resource {
        hdr: command.header(context),
        resource_id,
        padding: 0,
    })
}

pub(crate) fn unref(resource: u32) -> Request<virtio_gpu_ctx_resource> {
    on_resource(Command::Unref, NO_CONTEXT, resource)
}

pub(crate) fn detach_backing(resource: u32) -> Request<virtio_gpu_ctx_resource> {
    on_resource(Command::DetachBacking, NO_CONTEXT, resource)
}

pub(crate) fn get_display_info() -> Request<Header> {
    let command = Command::GetDisplayInfo.header(NO_CONTEXT);
    Request(command, size_of::<virtio_gpu_resp_display_info>())
}

pub(crate) fn get_edid(scanout: u32) -> Request<virtio_gpu_cmd_get_edid> {
    let command = virtio_gpu_cmd_get_edid {
        hdr: Command::GetEdid.header(NO_CONTEXT),
        scanout,
        padding: 0,
    };
    Request(command, size_of::<virtio_gpu_resp_edid>())
}

pub(crate) fn create_2d(
    resource_id: u32,
    format: u32,
    (width, height): (u32, u32),
) -> Request<virtio_gpu_resource_create_2d> {
    Request::new(virtio_gpu_resource_create_2d {
        hdr: Command::Create2d.header(NO_CONTEXT),
        resource_id,
        format,
        width,
        height,
    })
}

/// Its payload lists the entries.
pub(super) fn attach(
    resource_id: u32,
    nr_entries: u32,
) -> Request<virtio_gpu_resource_attach_backing> {
    Request::new(virtio_gpu_resource_attach_backing {
        hdr: Command::AttachBacking.header(NO_CONTEXT),
        resource_id,
        nr_entries,
    })
}

/// Shows an area of a resource. Resource 0 turns the scanout off.
pub(crate) fn set_scanout(
    scanout_id: u32,
    resource_id: u32,
    area: Rect,
) -> Request<virtio_gpu_set_scanout> {
    Request::new(virtio_gpu_set_scanout {
        hdr: Command::SetScanout.header(NO_CONTEXT),
        r: area.into(),
        scanout_id,
        resource_id,
    })
}

/// Shows a blob. Every host refuses one that has no layout.
pub(crate) fn set_scanout_blob(
    scanout_id: u32,
    blob: &ScanoutSource,
) -> Result<Request<virtio_gpu_set_scanout_blob>> {
    let (r, (format, pitch, offset)) = (
        virtio_gpu_rect::from(blob.area),
        blob.layout.unwrap_or_default(),
    );
    Ok(Request::new(virtio_gpu_set_scanout_blob {
        hdr: Command::SetScanoutBlob.header(NO_CONTEXT),
        scanout_id,
        resource_id: blob.id,
        width: r.x + r.width,
        height: r.y + r.height,
        r,
        format,
        padding: 0,
        strides: [pitch.try_into()?, 0, 0, 0],
        offsets: [offset.try_into()?, 0, 0, 0],
    }))
}

/// Copies `area` of a resource from its backing, where the area's top left pixel is at `offset`.
pub(crate) fn transfer_2d(
    resource_id: u32,
    area: impl Into<virtio_gpu_rect>,
    offset: usize,
) -> Request<virtio_gpu_transfer_to_host_2d> {
    Request::new(virtio_gpu_transfer_to_host_2d {
        hdr: Command::TransferToHost2d.header(NO_CONTEXT),
        r: area.into(),
        offset: offset as u64,
        resource_id,
        padding: 0,
    })
}

pub(crate) fn flush(resource_id: u32, area: Rect) -> Request<virtio_gpu_resource_flush> {
    Request::new(virtio_gpu_resource_flush {
        hdr: Command::Flush.header(NO_CONTEXT),
        r: area.into(),
        resource_id,
        padding: 0,
    })
}

#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) struct CursorPlace {
    pub(crate) position: (i32, i32),
    pub(crate) hotspot: (u32, u32),
}

/// A command for the cursor queue, which has no replies. Resource 0 hides the cursor.
pub(crate) fn cursor(
    command: Command,
    scanout_id: u32,
    resource_id: u32,
    place: CursorPlace,
) -> Request<virtio_gpu_update_cursor> {
    let command = virtio_gpu_update_cursor {
        hdr: command.header(NO_CONTEXT),
        pos: virtio_gpu_cursor_pos {
            scanout_id,
            x: place.position.0 as u32,
            y: place.position.1 as u32,
            padding: 0,
        },
        resource_id,
        hot_x: place.hotspot.0,
        hot_y: place.hotspot.1,
        padding: 0,
    };
    Request(command, 0)
}
