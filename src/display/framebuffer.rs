// SPDX-License-Identifier: GPL-2.0

//! What the driver knows of a framebuffer.

use crate::driver::{Device, File, Framebuffer, Ochre};
use crate::kapi::drm::{
    gem,
    kms::{bit, DriverFramebuffer, Plane},
};
use crate::kapi::user::User;
use kernel::{
    prelude::*,
    sync::atomic::{Atomic, Relaxed},
};

pub(crate) struct FramebufferData {
    /// Unlike the framebuffer's id and address, the serial number is never reused.
    pub(super) serial: u64,
    /// The client id of the file that made it. The console has none.
    pub(crate) creator: Option<u64>,
    /// The user who made it.
    pub(super) author: User,
    /// The planes that changed hands while they had this framebuffer.
    handed_over: Atomic<u32>,
}

impl DriverFramebuffer<Ochre> for FramebufferData {
    fn new(device: &Device, file: Option<&File>) -> Self {
        Self {
            serial: device.framebuffers_ever.fetch_add(1, Relaxed),
            creator: file.map(|file| file.state().opener.client),
            author: User::current(),
            handed_over: Atomic::new(0),
        }
    }

    fn accept_buffer(device: &Device, buffer: &gem::Object) -> Result {
        match &device.hardware.renderer {
            Some(renderer) => renderer.accept_buffer(buffer),
            None if buffer.is_in_device() => Err(EINVAL),
            None => Ok(()),
        }
    }

    fn destroy(device: &Device, framebuffer: &Framebuffer) {
        for head in &device.heads {
            head.forget(framebuffer);
        }
    }
}

impl FramebufferData {
    pub(crate) fn hand_over(&self, plane: &Plane) {
        let added = bit(plane.index());
        let mut seen = 0;
        while let Err(bits) = self.handed_over.cmpxchg(seen, seen | added, Relaxed) {
            seen = bits;
        }
    }

    pub(crate) fn was_handed_over(&self, plane: &Plane) -> bool {
        self.handed_over.load(Relaxed) & bit(plane.index()) != 0
    }
}
