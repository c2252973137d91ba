// SPDX-License-Identifier: GPL-2.0

//! Keeping the console's rotation to the console.
//!
//! On a panel that is upside down, the console rotates the primary plane if it can. The property
//! would stay set for the next client, which may not know of it, or may rotate its picture itself.
//! So the rotation is taken out of the state, and applies only to the console's framebuffer.

use super::{state::AtomicCommit, Framebuffer};
use crate::kapi::{bindings, drm::Driver};
use kernel::sync::atomic::{Atomic, Relaxed};

/// The plane's lock orders the accesses.
pub(super) struct ConsoleRotation(Atomic<u32>);

impl ConsoleRotation {
    pub(super) fn new() -> Self {
        Self(Atomic::new(bindings::DRM_MODE_ROTATE_0))
    }

    /// The rotation that `framebuffer` is shown with, if its plane's state has `own`.
    pub(super) fn apply<T: Driver>(&self, own: u32, framebuffer: Option<&Framebuffer<T>>) -> u32 {
        let is_console = framebuffer.is_some_and(|framebuffer| framebuffer.is_console);
        match own {
            bindings::DRM_MODE_ROTATE_0 if is_console => self.0.load(Relaxed),
            own => own,
        }
    }
}

impl<T: Driver> AtomicCommit<'_, T> {
    /// Takes the rotation out of the new state of each plane that shows the console.
    pub(super) fn take_console_rotation(&mut self) {
        for plane in self.device.drm().planes_in(self.objects) {
            // SAFETY: The plane's new state is ours, and `&mut self` shows that it is not borrowed.
            let new = unsafe { &mut *self.new_plane_state(plane) };
            // SAFETY: The state holds a reference to its framebuffer, which is of this device.
            let framebuffer = unsafe { Framebuffer::<T>::from_raw(new.fb) };
            let is_console = framebuffer.is_some_and(|framebuffer| framebuffer.is_console);
            if is_console && new.rotation != bindings::DRM_MODE_ROTATE_0 {
                let rotation = core::mem::replace(&mut new.rotation, bindings::DRM_MODE_ROTATE_0);
                plane.console_rotation.0.store(rotation, Relaxed);
            }
        }
    }
}
