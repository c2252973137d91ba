// SPDX-License-Identifier: GPL-2.0

//! The resources that the host has for a head's frames.

use super::{
    gpu::{Gpu, HostMemory},
    protocol::{self, Batch},
};
use crate::driver::display::{
    format::Format,
    frame::{Frame, PlaneMask},
    rect::Rect,
};
use crate::kapi::drm::{
    gem::Mapping,
    kms::{PanicFlush, PanicScreen, Size},
};
use kernel::{prelude::*, sync::Arc};

/// The size of a pixel in every format that the host knows.
pub(super) const PIXEL: usize = 4;

/// The memory that a resource is filled from, and the offset of the top left pixel in it.
pub(super) type Backing = (Arc<Mapping>, usize);

/// What a resource has to be like for a frame.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Shape {
    pub(super) format: u32,
    /// The host takes the pitch of a backing from the width of its resource.
    pub(super) pitch: usize,
    pub(super) size: Size,
}

impl Shape {
    /// The shape for composing `planes` of a frame. If the host can read a lone layer as it is,
    /// this also gives its buffer, and the offset of the screen's top left pixel in that.
    pub(super) fn of(
        gpu: &Gpu,
        frame: &Frame,
        planes: PlaneMask,
    ) -> Result<(Self, Option<Backing>)> {
        let size = frame.size.ok_or(EINVAL)?;
        let row = usize::from(size.width) * PIXEL;
        let direct = frame.lone_layer(planes).and_then(|layer| {
            let (format, pitch) = (layer.format.without_alpha(), layer.buffer.pitch);
            let (memory, origin) = (layer.buffer.mapping()?, layer.offset_at(0, 0));
            let readable = gpu.host.shows(format)
                && (gpu.host.takes_any_layout() || (origin, pitch) == (0, row))
                && pitch % PIXEL == 0
                // The host allocates whole rows, shown or not.
                && pitch <= 3 * row
                && protocol::can_attach(memory);
            let format = protocol::host_format(format).filter(|_| readable)?;
            Some((format, pitch, Some((memory.clone(), origin))))
        });
        let composed = (
            protocol::host_format(Format::Xrgb).ok_or(EINVAL)?,
            row,
            None,
        );
        let (format, pitch, backing) = direct.unwrap_or(composed);
        Ok((
            Self {
                format,
                pitch,
                size,
            },
            backing,
        ))
    }

    pub(super) fn bytes(&self) -> usize {
        self.pitch * usize::from(self.size.height)
    }
}

pub(super) struct FrameResource {
    pub(super) gpu: Arc<Gpu>,
    pub(super) id: u32,
    pub(super) shape: Shape,
    pub(super) memory: HostMemory,
}

impl PanicFlush for FrameResource {
    fn flush(&self, screen: &PanicScreen) {
        screen.memory.sync_for_device();
        let (mut batch, whole) = (Batch::with_flags(GFP_ATOMIC), Rect::whole(screen.size));
        let transfer = batch.push(protocol::transfer_2d(self.id, whole, screen.origin));
        if transfer
            .and(batch.push(protocol::flush(self.id, whole)))
            .is_ok()
        {
            for message in batch.finish() {
                self.gpu.control.send_in_panic(message);
            }
        }
    }
}
