// SPDX-License-Identifier: GPL-2.0

//! Finishing the commits of objects that have changed hands.

use crate::kapi::{
    bindings,
    drm::{
        kms::{crtc_commit::CrtcCommit, framebuffer, Crtc, Framebuffer, ObjectSet, Plane},
        Device, Driver,
    },
};
use core::ptr::null_mut;

/// Runs `task` with one modeset lock held. The caller must hold no other.
///
/// # Safety
///
/// `lock` is initialised.
unsafe fn with_lock<R>(lock: *mut bindings::drm_modeset_lock, task: impl FnOnce() -> R) -> R {
    // SAFETY: The lock is initialised. Without a context, locking cannot fail.
    unsafe { bindings::drm_modeset_lock(lock, null_mut()) };
    let result = task();
    // SAFETY: It was locked above.
    unsafe { bindings::drm_modeset_unlock(lock) };
    result
}

impl Crtc {
    /// Gets the latest commit onto the screen, without waiting for its fences.
    fn drain(&self) {
        let latest = || {
            self.cancel_fence_waits();
            // SAFETY: This runs under the CRTC's lock.
            let state = unsafe { self.state() };
            // SAFETY: The lock keeps the state in place.
            let latest = unsafe { (*state).commit };
            // SAFETY: The state holds a reference to it.
            unsafe { CrtcCommit::get(latest) }
        };
        // SAFETY: An initialised CRTC has its lock.
        unsafe { with_lock(self.lock(), latest) }.inspect(CrtcCommit::wait);
    }
}

impl<T: Driver> Device<T> {
    /// Finishes what has been submitted to `objects`, which have just changed hands.
    ///
    /// Afterwards, every commit that involves them is either on the screen, or has yet to pass
    /// [`LeaseTerms::authorize`](super::LeaseTerms::authorize). `left_on` is called for each
    /// framebuffer that is on one of the planes. Do not call this from a commit.
    pub(crate) fn drain_commits(
        &self,
        objects: ObjectSet,
        left_on: impl Fn(&Plane, &Framebuffer<T>),
    ) {
        let drm = self.drm();
        drm.calls.note_moved(objects);
        let crtcs = || {
            drm.crtcs()
                .filter(|crtc| objects.intersects(drm.objects_of(crtc.head())))
        };
        // A commit that is waiting for its fences has to look at the leases again.
        crtcs().for_each(Crtc::cancel_fence_waits);

        // A commit holds its objects' locks from its check until it has replaced their states.
        if objects.intersects(ObjectSet::CONNECTORS) {
            // SAFETY: The device is live.
            let lock = unsafe { &raw mut (*drm.as_raw()).mode_config.connection_mutex };
            // SAFETY: The lock was initialised with the mode configuration.
            unsafe { with_lock(lock, || ()) };
        }
        for plane in drm.planes_in(objects) {
            let look = || {
                // SAFETY: This runs under the plane's lock.
                let framebuffer = unsafe { plane.state() }.fb;
                // SAFETY: The state holds a reference to it, and the plane is of a `Device<T>`.
                if let Some(framebuffer) = unsafe { Framebuffer::from_raw(framebuffer) } {
                    left_on(plane, framebuffer);
                }
            };
            // SAFETY: An initialised plane has its lock.
            unsafe { with_lock(plane.lock(), look) };
        }
        crtcs().for_each(Crtc::drain);
    }

    /// Passes `task` the framebuffer of a plane's latest commit. No lock is held meanwhile, and the
    /// caller must hold no modeset lock.
    pub(crate) fn with_framebuffer_of(
        &self,
        plane: usize,
        task: impl FnOnce(Option<&Framebuffer<T>>),
    ) {
        let Some(plane) = self.drm().planes().nth(plane) else {
            return task(None);
        };
        let take = || {
            // SAFETY: This runs under the plane's lock.
            let raw = unsafe { plane.state() }.fb;
            if !raw.is_null() {
                // SAFETY: The state holds a reference, so the count is not zero.
                unsafe { framebuffer::get(raw) };
            }
            raw
        };
        // SAFETY: An initialised plane has its lock.
        let raw = unsafe { with_lock(plane.lock(), take) };
        // SAFETY: The plane is of a `Device<T>`, and the reference is held until below.
        task(unsafe { Framebuffer::from_raw(raw) });
        if !raw.is_null() {
            // SAFETY: This gives it up, after its last use.
            unsafe { framebuffer::put(raw) };
        }
    }
}
