// SPDX-License-Identifier: GPL-2.0

//! Where scenes that the host cannot read are composed.

use super::{gpu::Gpu, protocol};
use crate::{
    driver::display::{
        format::Packing,
        paint::{Canvas, Painter},
        rect::Rect,
        scene::Scene,
    },
    kapi::{
        drm::{gem::Mapping, Core},
        memory::Drawable,
    },
};
use kernel::{prelude::*, sync::Arc};

/// While it is a resource's backing, it holds the whole frame: hosts read more than the damage.
pub(super) struct Staging {
    pub(super) memory: Arc<Mapping>,
    painter: Painter,
}

impl Staging {
    pub(super) fn new(gpu: &Gpu, device: &Core, bytes: usize) -> Result<Self> {
        let memory = Mapping::allocate(device, bytes, Some(&gpu.dma))?;
        if !protocol::can_attach(&memory) {
            return Err(ENOMEM);
        }
        Ok(Self {
            memory: Arc::new(memory, GFP_KERNEL)?,
            painter: Painter::new()?,
        })
    }

    /// Paints `rects` of a scene in XRGB, and hands them to the device.
    pub(super) fn paint(
        &mut self,
        gpu: &Gpu,
        scene: &Scene,
        rects: &[Rect],
        pitch: usize,
    ) -> Result {
        let canvas = Canvas {
            memory: self.memory.sink(),
            pitch,
            packing: Packing::XRGB,
        };
        self.painter
            .paint(scene, !gpu.draws_cursor, rects, &canvas)?;
        self.memory.sync_where(|bytes| {
            let mut rows = rects.iter().map(|rect| rect.rows());
            rows.any(|rows| rows.start * pitch < bytes.end && bytes.start < rows.end * pitch)
        });
        Ok(())
    }
}
