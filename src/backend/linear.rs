// SPDX-License-Identifier: GPL-2.0

//! Hardware that scans one frame out of video memory.
//!
//! Clients' buffers stay in system memory, and damage is copied. So video memory needs room for
//! one frame only, however many buffers a client has, and is never read.

use super::{Backend, Hardware};
use crate::{
    driver::{
        device::Card,
        display::{
            format::Packing,
            monitor::{ModeRange, Monitor},
            paint::{Canvas, Painter},
            rect::Rect,
            scene::{Changes, Scene},
        },
        stats::Stats,
    },
    kapi::{
        drm::{
            kms::{PanicScreen, Size},
            Core,
        },
        memory::Drawable,
        vram::Vram,
    },
};
use kernel::{device::Device, prelude::*, sync::Arc};

/// What scans the frame out.
pub(super) trait Scanner: Send + 'static {
    fn monitor(&mut self) -> Result<Monitor>;

    /// The pitch of the frame in a mode of `size`.
    fn pitch(&self, size: Size) -> usize;

    /// Starts scanning out in a mode of `size`, or stops if it can.
    fn set_mode(&mut self, size: Option<Size>) -> Result;
}

struct Linear<S> {
    scanner: S,
    vram: Arc<Vram>,
    packing: Packing,
    painter: Painter,
    /// The mode that has been set.
    size: Option<Size>,
}

impl<S: Scanner> Linear<S> {
    fn paint(&mut self, scene: &Scene, size: Size, rects: &[Rect]) -> Result {
        let canvas = Canvas {
            memory: self.vram.sink(),
            pitch: self.scanner.pitch(size),
            packing: self.packing,
        };
        self.painter.paint(scene, true, rects, &canvas)
    }
}

impl<S: Scanner> Backend for Linear<S> {
    fn monitor(&mut self) -> Result<Monitor> {
        self.scanner.monitor()
    }

    fn present(&mut self, _: &Core, scene: &Scene, changes: &Changes) -> Result {
        if scene.size != self.size {
            // Not all hardware can stop scanning out, so off is also a black frame.
            if let (None, Some(old)) = (scene.size, self.size) {
                self.paint(scene, old, &[Rect::whole(old)])?;
            }
            self.scanner.set_mode(scene.size)?;
            self.size = scene.size;
        }
        scene.size.map_or(Ok(()), |size| {
            self.paint(scene, size, changes.damage.rects())
        })
    }

    fn panic_screen(&self) -> Option<PanicScreen> {
        let size = self.size?;
        let pitch = self.scanner.pitch(size).try_into().ok()?;
        Some(PanicScreen {
            memory: self.vram.clone(),
            origin: 0,
            pitch,
            size,
            fourcc: self.packing.panic_fourcc(),
            flush: None,
        })
    }
}

/// Registers a device whose one head is `scanner`. `kind` is one of `DRM_OCHRE_BACKEND_*`.
pub(super) fn card(
    parent: &Device,
    kind: u32,
    modes: ModeRange,
    packing: Packing,
    vram: Vram,
    scanner: impl Scanner,
) -> Result<Card> {
    let hardware = Hardware {
        kind,
        modes,
        depth: if packing == Packing::RGB565 { 16 } else { 24 },
        host_cursor: false,
        dma: None,
        stats: Arc::new(Stats::default(), GFP_KERNEL)?,
    };
    let head = Linear {
        scanner,
        vram: Arc::new(vram, GFP_KERNEL)?,
        packing,
        painter: Painter::new()?,
        size: None,
    };
    let mut heads = KVec::<KBox<dyn Backend>>::new();
    heads.push(KBox::new(head, GFP_KERNEL)?, GFP_KERNEL)?;
    Card::new(parent, hardware, heads)
}
