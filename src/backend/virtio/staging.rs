// SPDX-License-Identifier: GPL-2.0

//! Where frames that the host cannot read are composed.

use super::{gpu::Gpu, protocol};
use crate::driver::display::{
    compose::{Canvas, Composer},
    frame::{Frame, PlaneMask},
    packing::Packing,
    rect::Rect,
};
use crate::kapi::drm::{gem::Mapping, DrmDevice};
use kernel::{prelude::*, sync::Arc};

/// While it is a resource's backing, it holds the whole frame: hosts read more than the damage.
pub(super) struct Staging {
    pub(super) memory: Arc<Mapping>,
    composer: Composer,
}

impl Staging {
    pub(super) fn new(gpu: &Gpu, device: &DrmDevice, bytes: usize) -> Result<Self> {
        let memory = Mapping::allocate(device, bytes, Some(&gpu.dma))?;
        if !protocol::can_attach(&memory) {
            return Err(ENOMEM);
        }
        Ok(Self {
            memory: Arc::new(memory, GFP_KERNEL)?,
            composer: Composer::new()?,
        })
    }

    /// Composes `rects` of a frame in XRGB, and hands them to the device.
    pub(super) fn compose(
        &mut self,
        frame: &Frame,
        planes: PlaneMask,
        rects: &[Rect],
        pitch: usize,
    ) -> Result {
        let canvas = Canvas {
            memory: &*self.memory,
            pitch,
            packing: Packing::XRGB,
        };
        self.composer.compose(frame, planes, rects, &canvas)?;
        self.memory.sync_where(|bytes| {
            let mut rows = rects.iter().map(|rect| rect.rows());
            rows.any(|rows| rows.start * pitch < bytes.end && bytes.start < rows.end * pitch)
        });
        Ok(())
    }
}
