// SPDX-License-Identifier: GPL-2.0

//! What several suites share.

use crate::{
    driver::{
        backend::{Backend, Hardware},
        device::Ochre,
        display::{
            format::Format,
            monitor::{ModeRange, Monitor},
            scene::{Changes, Layer, Scene},
        },
    },
    kapi::drm::{
        gem::Mapping,
        kms::{PanicScreen, Size},
        Core, Device, Driver,
    },
};
use kernel::{
    faux,
    prelude::*,
    sync::{aref::ARef, Arc},
};

/// A seeded xorshift generator, so that a failure happens again.
pub(super) struct Random(pub(super) u64);

impl Random {
    pub(super) fn word(&mut self) -> u32 {
        self.0 ^= self.0 << 13;
        self.0 ^= self.0 >> 7;
        self.0 ^= self.0 << 17;
        (self.0 >> 32) as u32
    }

    pub(super) fn below(&mut self, limit: usize) -> usize {
        ((u64::from(self.word()) * limit as u64) >> 32) as usize
    }

    pub(super) fn one_in(&mut self, chances: usize) -> bool {
        self.below(chances) == 0
    }
}

pub(super) const fn size(width: u16, height: u16) -> Size {
    Size { width, height }
}

struct Blank;

impl Backend for Blank {
    fn monitor(&mut self) -> Result<Monitor> {
        Ok(Monitor::default())
    }

    fn present(&mut self, _: &Core, _: &Scene, _: &Changes) -> Result {
        Ok(())
    }

    fn panic_screen(&self) -> Option<PanicScreen> {
        None
    }
}

/// A device that user space never sees. It runs no deferred work.
pub(super) struct Rig {
    pub(super) device: ARef<Device<Ochre>>,
    _parent: faux::Registration,
}

impl Rig {
    pub(super) fn new(hardware: Hardware, backends: KVec<KBox<dyn Backend>>) -> Result<Self> {
        let parent = faux::Registration::new(c"ochre-kunit", None)?;
        let device = Ochre::create(parent.as_ref().as_ref(), hardware, backends)?;
        Ok(Self {
            device,
            _parent: parent,
        })
    }

    /// A rig whose one head shows nothing.
    pub(super) fn blank() -> Result<Self> {
        let hardware = Hardware {
            kind: 0,
            modes: ModeRange::only(size(64, 64)),
            depth: 24,
            host_cursor: false,
            dma: None,
            stats: Arc::new(Default::default(), GFP_KERNEL)?,
        };
        let mut backends = KVec::<KBox<dyn Backend>>::new();
        backends.push(KBox::new(Blank, GFP_KERNEL)?, GFP_KERNEL)?;
        Self::new(hardware, backends)
    }

    /// A zeroed layer of `size` pixels.
    pub(super) fn layer(&self, format: Format, size: Size, surface: u64) -> Result<Layer> {
        let pitch = usize::from(size.width) * format.bytes();
        let bytes = pitch * usize::from(size.height);
        let pixels =
            Mapping::allocate(self.device.core(), bytes, self.device.hardware.dma.as_ref())?;
        Ok(Layer {
            pixels: Arc::new(pixels, GFP_KERNEL)?,
            format,
            pitch,
            origin: 0,
            corner: (0, 0),
            surface,
        })
    }
}

impl Drop for Rig {
    fn drop(&mut self) {
        Ochre::unplug(&self.device);
    }
}
