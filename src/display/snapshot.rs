// SPDX-License-Identifier: GPL-2.0

//! The picture that a plane's former holder has left, in memory that only the driver can write to.
//!
//! The plane keeps its framebuffer, whose buffers the former holder may still have mapped. So when
//! a commit makes a layer from that framebuffer, the layer shows the copy instead.

use super::{
    format::Format,
    frame::{Buffer, Frame, Layer, Pixels},
    rect::Rect,
    renderer::Shadow,
};
use crate::driver::{Device, Framebuffer};
use crate::kapi::drm::gem::Mapping;
use kernel::{prelude::*, sync::Arc, task::might_sleep};

/// The first and any second plane of a format.
pub(super) type Buffers = (Buffer, Option<Buffer>);

pub(super) struct Snapshot {
    pub(super) slot: usize,
    /// The serial number of the framebuffer.
    pub(super) framebuffer: u64,
    pub(super) creator: Option<u64>,
    /// If no copy could be made, the plane shows nothing.
    copy: Option<Buffers>,
    /// The layer that the frame would have.
    replaced: Option<Layer>,
}

impl Snapshot {
    pub(super) fn new(slot: usize, framebuffer: &Framebuffer, copy: Option<Buffers>) -> Self {
        Self {
            slot,
            framebuffer: framebuffer.serial,
            creator: framebuffer.creator,
            copy,
            replaced: None,
        }
    }

    /// Replaces the plane's new layer. Returns `false` if the layer has another framebuffer.
    pub(super) fn replace_layer(&mut self, frame: &mut Frame) -> bool {
        self.replaced = None;
        let Some(mut layer) = frame.remove(self.slot) else {
            return true;
        };
        if layer.framebuffer != self.framebuffer {
            frame.insert(layer);
            return false;
        }
        self.replaced = Some(layer.duplicate());
        if let Some(copy) = self.copy.clone() {
            (layer.buffer, layer.chroma) = copy;
            frame.insert(layer);
        }
        true
    }

    /// Gives the frame the framebuffer's own layer back.
    pub(super) fn restore_layer(self, frame: &mut Frame) {
        if let Some(mut layer) = self.replaced {
            frame.remove(self.slot);
            layer.damage_all();
            frame.insert(layer);
        }
    }
}

/// Copies all of a framebuffer, since the next holder may show another part.
pub(super) fn copy(
    device: &Device,
    framebuffer: &Framebuffer,
    buffers: Buffers,
) -> Result<Buffers> {
    let layout = framebuffer.layout();
    let format = Format::from_fourcc(layout.fourcc).ok_or(EINVAL)?;
    let (width, height) = (layout.width as usize, layout.height as usize);
    let mut shadow = Shadow::default();
    let mut copy_rows = |buffer: Buffer, pitch: usize| -> Result<Buffer> {
        let (dma, rows) = (device.hardware.dma.as_ref(), buffer.rows);
        let copy = Mapping::allocate(device.drm(), pitch * rows, dma)?;
        let access = buffer.begin_read(format, Rect::spanning(0..width, 0..height), &mut shadow)?;
        for y in 0..rows {
            let from = buffer.offset + y * buffer.pitch;
            copy.sink().copy(y * pitch, access.source(), from, pitch)?;
            might_sleep();
        }
        Ok(Buffer {
            pixels: Pixels::Mapped(Arc::new(copy, GFP_KERNEL)?),
            pitch,
            offset: 0,
            rows,
        })
    };
    let first = copy_rows(buffers.0, width * format.bytes())?;
    let chroma = buffers
        .1
        .map(|chroma| copy_rows(chroma, width.next_multiple_of(2)));
    Ok((first, chroma.transpose()?))
}
