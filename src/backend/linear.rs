// SPDX-License-Identifier: GPL-2.0

//! Hardware that scans one frame out of video memory.
//!
//! Clients' buffers stay in system memory, and damage is copied. So video memory needs room for
//! one frame only, however many buffers a client has, and is never read.

use crate::{
    driver::{
        device::Card,
        display::{
            backend::{Backend, Hardware},
            compose::{Canvas, Composer},
            frame::{Frame, PlaneMask},
            monitor::{ModeRange, Monitor},
            packing::Packing,
            rect::Rect,
        },
        stats::Stats,
    },
    kapi::{
        drm::{
            kms::{PanicScreen, Size},
            Core,
        },
        vram::Vram,
    },
};
use kernel::{device::Device, prelude::*, sync::Arc};

/// The most pixels that are composed on a client's own thread.
const QUICK_PIXELS: usize = 256 * 256;

/// The display controller, which scans the frame out.
pub(super) trait Controller: Send + 'static {
    fn monitor(&mut self) -> Result<Monitor>;

    /// The pitch of the frame in a mode of `size`.
    fn pitch(&self, size: Size) -> usize;

    /// Starts scanning out in a mode of `size`, or stops if it can.
    fn set_mode(&mut self, size: Option<Size>) -> Result;
}

struct Linear<S> {
    controller: S,
    vram: Arc<Vram>,
    packing: Packing,
    composer: Composer,
    /// The mode that has been set.
    size: Option<Size>,
}

impl<S: Controller> Linear<S> {
    fn compose(&mut self, frame: &Frame, size: Size, rects: &[Rect]) -> Result {
        let canvas = Canvas {
            memory: &*self.vram,
            pitch: self.controller.pitch(size),
            packing: self.packing,
        };
        self.composer.compose(frame, PlaneMask::ALL, rects, &canvas)
    }
}

impl<S: Controller> Backend for Linear<S> {
    fn monitor(&mut self) -> Result<Monitor> {
        self.controller.monitor()
    }

    fn present(&mut self, _: &Core, frame: &Frame, damage: &[Rect]) -> Result {
        if frame.size != self.size {
            // Not all hardware can stop scanning out, so off is also a black frame.
            if let (None, Some(old)) = (frame.size, self.size) {
                self.compose(frame, old, &[Rect::whole(old)])?;
            }
            self.controller.set_mode(frame.size)?;
            self.size = frame.size;
        }
        frame
            .size
            .map_or(Ok(()), |size| self.compose(frame, size, damage))
    }

    fn try_present(&mut self, _: &Core, frame: &Frame, damage: &[Rect]) -> Result {
        let area: usize = damage.iter().map(|rect| rect.area()).sum();
        match frame.size {
            Some(size) if frame.size == self.size && area <= QUICK_PIXELS => {
                self.compose(frame, size, damage)
            }
            _ => Err(EAGAIN),
        }
    }

    fn panic_screen(&self) -> Option<PanicScreen> {
        let size = self.size?;
        let pitch = self.controller.pitch(size).try_into().ok()?;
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

/// Registers a device whose one head is `controller`. `kind` is one of `DRM_OCHRE_BACKEND_*`.
pub(super) fn card(
    parent: &Device,
    kind: u32,
    modes: ModeRange,
    packing: Packing,
    vram: Vram,
    controller: impl Controller,
) -> Result<Card> {
    let hardware = Hardware {
        kind,
        modes,
        depth: if packing == Packing::RGB565 { 16 } else { 24 },
        cursor_hotspot: false,
        dma: None,
        renderer: None,
        stats: Arc::new(Stats::default(), GFP_KERNEL)?,
    };
    let head = Linear {
        controller,
        vram: Arc::new(vram, GFP_KERNEL)?,
        packing,
        composer: Composer::new()?,
        size: None,
    };
    let mut heads = KVec::<KBox<dyn Backend>>::new();
    heads.push(KBox::new(head, GFP_KERNEL)?, GFP_KERNEL)?;
    Card::new(parent, hardware, heads)
}
