// SPDX-License-Identifier: GPL-2.0

//! The native device's framebuffers.

use super::Native;
use crate::kapi::{
    bindings,
    drm::kms::{bit, Layout},
};
use core::ptr::{null_mut, NonNull};

/// While this lives, no other object can get the framebuffer's id.
///
/// # Invariants
///
/// This owns a reference to `raw`, which is a framebuffer of `native`.
pub(crate) struct Framebuffer<'a> {
    pub(super) native: &'a Native,
    raw: NonNull<bindings::drm_framebuffer>,
}

impl Native {
    /// The framebuffer with this id, whoever made it.
    pub(crate) fn framebuffer(&self, id: u32) -> Option<Framebuffer<'_>> {
        // SAFETY: The device is live, and the file is optional.
        let raw = unsafe { bindings::drm_framebuffer_lookup(self.as_raw(), null_mut(), id) };
        // INVARIANT: The lookup took a reference.
        NonNull::new(raw).map(|raw| Framebuffer { native: self, raw })
    }
}

impl Framebuffer<'_> {
    pub(super) fn as_raw(&self) -> *mut bindings::drm_framebuffer {
        self.raw.as_ptr()
    }

    pub(super) fn base(&self) -> *mut bindings::drm_mode_object {
        // SAFETY: The framebuffer is live.
        unsafe { &raw mut (*self.as_raw()).base }
    }

    pub(crate) fn id(&self) -> u32 {
        // SAFETY: The framebuffer is live.
        unsafe { super::native::id_of(self.base()) }
    }

    pub(crate) fn layout(&self) -> Layout {
        // SAFETY: The framebuffer is live.
        unsafe { Layout::of(self.as_raw()) }
    }

    fn format(&self) -> &bindings::drm_format_info {
        // SAFETY: The framebuffer is live, and its format never changes.
        let format = unsafe { (*self.as_raw()).format };
        // SAFETY: A format is constant, and lives as long as the driver.
        unsafe { &*format }
    }

    /// How many planes its format has.
    pub(crate) fn format_planes(&self) -> usize {
        self.format().num_planes.into()
    }

    /// The colour depth and the bits per pixel, as `GETFB` reports them.
    pub(crate) fn depth_and_bpp(&self) -> (u32, u32) {
        // SAFETY: Every format has a first plane.
        let bpp = unsafe { bindings::drm_format_info_bpp(self.format(), 0) };
        (self.format().depth.into(), bpp)
    }

    /// Which of the mask of `planes` show it. This waits for the blocking commits of those planes.
    pub(crate) fn planes_among(&self, planes: u32) -> u32 {
        let shows_it = |plane: *mut bindings::drm_plane| {
            // SAFETY: The plane lives as long as the device.
            let lock = unsafe { &raw mut (*plane).mutex };
            // SAFETY: The lock is initialised, and this task holds no other modeset lock.
            unsafe { bindings::drm_modeset_lock(lock, null_mut()) };
            // SAFETY: The lock protects the field.
            let state = unsafe { (*plane).state };
            let shown = match state.is_null() {
                // SAFETY: As above. A driver that is not atomic keeps it in the plane.
                true => unsafe { (*plane).fb },
                // SAFETY: The lock protects the state too.
                false => unsafe { (*state).fb },
            };
            // SAFETY: It was locked above.
            unsafe { bindings::drm_modeset_unlock(lock) };
            shown == self.as_raw()
        };
        let all = self.native.raw_planes().enumerate();
        all.filter(|&(index, plane)| planes & bit(index) != 0 && shows_it(plane))
            .fold(0, |mask, (index, _)| mask | bit(index))
    }
}

impl Drop for Framebuffer<'_> {
    fn drop(&mut self) {
        // SAFETY: This gives up the reference that `self` owns.
        unsafe { bindings::drm_mode_object_put(self.base()) };
    }
}
