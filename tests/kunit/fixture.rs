// SPDX-License-Identifier: GPL-2.0

//! What several suites share.

use crate::{
    driver::{
        device::Ochre,
        display::{
            backend::{Backend, Vacant},
            format::Format,
            frame::{Buffer, Frame, Layer, Pixels},
        },
        hardware::Hardware,
    },
    kapi::drm::{
        gem::Mapping,
        kms::{PlaneProperties, PlaneType, Size, MAX_OVERLAYS},
        Device, Driver,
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

/// A device that is not registered, and so runs no deferred work.
pub(super) struct Rig {
    pub(super) device: ARef<Device<Ochre>>,
    _parent: faux::Registration,
}

impl Rig {
    pub(super) fn new(
        hardware: Hardware,
        backends: impl ExactSizeIterator<Item = impl Backend + 'static>,
    ) -> Result<Self> {
        let overlays = if backends.len() == 1 { MAX_OVERLAYS } else { 0 };
        let parent = faux::Registration::new(c"ochre-kunit", None)?;
        let device = Ochre::create(parent.as_ref().as_ref(), hardware, backends, overlays)?;
        Ok(Self {
            device,
            _parent: parent,
        })
    }

    pub(super) fn with_backend(backend: impl Backend + 'static) -> Result<Self> {
        Self::new(Hardware::new(0)?, [backend].into_iter())
    }

    /// A rig whose one head shows nothing.
    pub(super) fn blank() -> Result<Self> {
        Self::with_backend(Vacant)
    }

    fn buffer(&self, pitch: usize, rows: usize) -> Result<Buffer> {
        let mapping = Mapping::allocate(
            self.device.drm(),
            pitch * rows,
            self.device.hardware.dma.as_ref(),
        )?;
        Ok(Buffer {
            pixels: Pixels::Mapped(Arc::new(mapping, GFP_KERNEL)?),
            pitch,
            offset: 0,
            rows,
        })
    }

    /// A primary layer that shows all of a zeroed framebuffer, in the top left corner.
    pub(super) fn layer(&self, format: Format, size: Size) -> Result<Layer> {
        let (width, height) = (usize::from(size.width), usize::from(size.height));
        let chroma = (format == Format::Nv12)
            .then(|| self.buffer(width.next_multiple_of(2), height.div_ceil(2)));
        let mut layer = Layer {
            slot: 0,
            plane_type: PlaneType::Primary,
            framebuffer: 0,
            creator: None,
            author: crate::kapi::user::User::root(),
            format,
            buffer: self.buffer(width * format.bytes(), height)?,
            chroma: chroma.transpose()?,
            properties: PlaneProperties::DEFAULT,
            clip: crate::driver::display::rect::Rect::whole(
                crate::driver::display::MAX_FRAMEBUFFER,
            ),
            damage: Default::default(),
        };
        crop(&mut layer, (0, 0), size);
        Ok(layer)
    }

    /// A cursor layer, like [`Rig::layer`].
    pub(super) fn cursor(&self, size: Size) -> Result<Layer> {
        let mut layer = self.layer(Format::Argb, size)?;
        (layer.slot, layer.plane_type) = (CURSOR_SLOT, PlaneType::Cursor);
        layer.properties.zpos = CURSOR_SLOT as u32;
        Ok(layer)
    }
}

pub(super) const CURSOR_SLOT: usize = MAX_OVERLAYS + 1;

/// Has a layer show `size` pixels of its framebuffer, unscaled, from `corner` on.
pub(super) fn crop(layer: &mut Layer, corner: (u16, u16), size: Size) {
    layer.properties.source =
        [corner.0, corner.1, size.width, size.height].map(|edge| u32::from(edge) << 16);
    layer.properties.size = (size.width.into(), size.height.into());
}

pub(super) fn frame_of(size: Size, layers: impl IntoIterator<Item = Layer>) -> Result<Frame> {
    let mut frame = Frame::new()?;
    frame.size = Some(size);
    layers.into_iter().for_each(|layer| frame.insert(layer));
    Ok(frame)
}

impl Drop for Rig {
    fn drop(&mut self) {
        Ochre::unplug(&self.device);
    }
}
