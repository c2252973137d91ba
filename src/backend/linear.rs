// SPDX-License-Identifier: GPL-2.0

//! Hardware that scans one frame out of video memory.
//!
//! Clients' buffers stay in system memory, and damage is copied. So video memory needs room for
//! one frame only, however many buffers a client has, and is never read.

use crate::driver::{
    device::Card,
    display::{
        backend::{Backend, Completion},
        compose::{Canvas, Composer},
        frame::{Frame, PlaneMask},
        monitor::Monitor,
        packing::Packing,
        rect::Rect,
    },
    hardware::Hardware,
};
use crate::kapi::{
    drm::{
        kms::{HeadConfig, PanicScreen, Size},
        DrmDevice,
    },
    vram::Vram,
};
use kernel::{device::Device, prelude::*, sync::Arc};

/// The most pixels that are composed on a client's own thread.
const QUICK_PIXELS: usize = 256 * 256;

/// The display controller, which scans the frame out.
pub(super) trait Controller: Send + 'static {
    /// See [`Backend::describe`].
    fn describe(&self, overlays: usize) -> HeadConfig;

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
    fn describe(&self, overlays: usize) -> HeadConfig {
        self.controller.describe(overlays)
    }

    fn monitor(&mut self) -> Result<Monitor> {
        self.controller.monitor()
    }

    fn is_quick(&mut self, frame: &Frame, damage: &[Rect]) -> bool {
        let area: usize = damage.iter().map(|rect| rect.area()).sum();
        frame.size.is_some() && frame.size == self.size && area <= QUICK_PIXELS
    }

    fn present(&mut self, _: &DrmDevice, frame: &Frame, damage: &[Rect]) -> Result<Completion> {
        if frame.size != self.size {
            // Not all hardware can stop scanning out, so off is also a black frame.
            if let (None, Some(old)) = (frame.size, self.size) {
                self.compose(frame, old, &[Rect::whole(old)])?;
            }
            self.controller.set_mode(frame.size)?;
            self.size = frame.size;
        }
        if let Some(size) = frame.size {
            self.compose(frame, size, damage)?;
        }
        Ok(Completion::Shown)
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
    packing: Packing,
    vram: Vram,
    controller: impl Controller,
) -> Result<Card> {
    let hardware = Hardware {
        depth: if packing == Packing::RGB565 { 16 } else { 24 },
        ..Hardware::new(kind)?
    };
    let head = Linear {
        controller,
        vram: Arc::new(vram, GFP_KERNEL)?,
        packing,
        composer: Composer::new()?,
        size: None,
    };
    Card::new(parent, hardware, [head])
}
