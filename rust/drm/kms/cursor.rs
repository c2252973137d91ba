// SPDX-License-Identifier: GPL-2.0

//! Moving the cursor without a commit.
//!
//! A mouse reports up to a thousand times a second. A move changes only two numbers, but a commit
//! would spend most of its time copying and checking whole states.

use super::{
    crtc_commit::CrtcCommit, Callbacks, KmsDriver, ModeObject, ObjectSet, Plane, PlaneProperties,
};
use crate::kapi::{bindings, drm::Device};
use kernel::prelude::*;

impl Plane {
    /// Moves a plane that is visible before and after, and returns whether it has.
    ///
    /// # Safety
    ///
    /// The plane is of a `Device<T>`. This task holds its lock and that of its CRTC, and borrows
    /// neither state.
    unsafe fn try_move<T: KmsDriver>(&self, (x, y): (i32, i32)) -> bool {
        // SAFETY: The caller vouches for the type of the device.
        let device = unsafe { Device::<T>::from_raw(self.device().as_raw()) };
        // SAFETY: This task holds the plane's lock.
        let state = unsafe { self.state() };
        // SAFETY: The state is plain data, and the copy is never destroyed as one.
        let mut moved = unsafe { core::ptr::read(state) };
        // SAFETY: The state holds a reference to its commit.
        let commit = unsafe { CrtcCommit::get(moved.commit) };
        let is_settled = moved.visible && commit.is_none_or(|commit| commit.is_hw_done());
        let Some(crtc) = device.drm().crtc(self.head()) else {
            return false;
        };
        let objects = ObjectSet::from(self.object()) | ModeObject::Crtc(self.head());
        if !is_settled || device.drm().is_unplugged() || !(T::OPTIONS.may_change)(device, objects) {
            return false;
        }
        (moved.crtc_x, moved.crtc_y) = (x, y);
        // SAFETY: This task holds the CRTC's lock.
        let crtc = unsafe { crtc.state() };
        // SAFETY: The copy is ours, and the original keeps what it points to alive. A visible plane
        // is on the CRTC of its head.
        let checked = unsafe { self.check_state(&mut moved, crtc) };
        if checked != 0 || !moved.visible || !(T::OPTIONS.move_cursor)(device, self.head(), (x, y))
        {
            return false;
        }
        // SAFETY: This task holds the plane's lock.
        let state = unsafe { (*self.as_raw()).state };
        // SAFETY: The plane is locked, and the commit that made its state is done with it.
        let state = unsafe { &mut *state };
        (state.crtc_x, state.crtc_y, state.src, state.dst) = (x, y, moved.src, moved.dst);
        true
    }
}

impl<T: KmsDriver> Callbacks<T> {
    /// # Safety
    ///
    /// Called by the core, as `drm_plane_funcs::update_plane` of a cursor plane of a `Device<T>`.
    pub(super) unsafe extern "C" fn update_cursor(
        plane: *mut bindings::drm_plane,
        crtc: *mut bindings::drm_crtc,
        framebuffer: *mut bindings::drm_framebuffer,
        x: c_int,
        y: c_int,
        width: c_uint,
        height: c_uint,
        src_x: u32,
        src_y: u32,
        src_w: u32,
        src_h: u32,
        context: *mut bindings::drm_modeset_acquire_ctx,
    ) -> c_int {
        // SAFETY: Only a `Plane` has this callback.
        let cursor = unsafe { Plane::from_raw(plane) };
        // SAFETY: The core holds the locks of the plane and of the CRTC.
        let state = unsafe { cursor.state() };
        let PlaneProperties { source, size, .. } = PlaneProperties::load(state);
        let is_move = (state.crtc, state.fb) == (crtc, framebuffer)
            && (source, size) == ([src_x, src_y, src_w, src_h], (width, height));
        // SAFETY: As above, and `state` is not used again. The caller vouches for the device.
        if is_move && unsafe { cursor.try_move::<T>((x, y)) } {
            return 0;
        }
        let update = bindings::drm_atomic_helper_update_plane;
        // SAFETY: The helper is written to be this callback.
        unsafe {
            update(
                plane,
                crtc,
                framebuffer,
                x,
                y,
                width,
                height,
                src_x,
                src_y,
                src_w,
                src_h,
                context,
            )
        }
    }
}
