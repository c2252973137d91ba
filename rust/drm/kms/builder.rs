// SPDX-License-Identifier: GPL-2.0

//! Commits that the driver makes itself.

use super::{locks, Connector, Crtc, Framebuffer, Plane, PlaneProperties, PlaneType, GAMMA_SIZE};
use crate::kapi::{
    bindings,
    drm::{Driver, DrmDevice},
    work,
};
use core::ptr::null_mut;
use kernel::{
    error::{from_err_ptr, to_result},
    prelude::*,
    sync::atomic::Relaxed,
};

/// A commit that is being put together.
///
/// # Invariants
///
/// `raw` is ours alone, and has `context`, which keeps the locks that it takes while this lives.
/// Every object that is passed to a method is of its device.
struct CommitBuilder {
    raw: *mut bindings::drm_atomic_commit,
    context: *mut bindings::drm_modeset_acquire_ctx,
    is_empty: bool,
}

impl CommitBuilder {
    /// Locks a plane, and returns its current state.
    fn lock_plane<'a>(&'a mut self, plane: &'a Plane) -> Result<&'a bindings::drm_plane_state> {
        // SAFETY: The lock and the context are initialised.
        to_result(unsafe { bindings::drm_modeset_lock(plane.lock(), self.context) })?;
        // SAFETY: The context keeps the lock for as long as `self` lives.
        Ok(unsafe { plane.state() })
    }

    fn new_plane_state(&mut self, plane: &Plane) -> Result<&mut bindings::drm_plane_state> {
        self.is_empty = false;
        // SAFETY: The commit is ours, and has a context to take the plane's lock with.
        let state = from_err_ptr(unsafe {
            bindings::drm_atomic_get_plane_state(self.raw, plane.as_raw())
        })?;
        // SAFETY: The state belongs to the commit, which is borrowed for as long.
        Ok(unsafe { &mut *state })
    }

    fn disable_plane(&mut self, plane: &Plane) -> Result {
        let state = self.new_plane_state(plane)?;
        // SAFETY: The state is part of a commit that has a context.
        to_result(unsafe { bindings::drm_atomic_set_crtc_for_plane(state, null_mut()) })?;
        // SAFETY: The state is ours, and owns its reference to the framebuffer.
        unsafe { bindings::drm_atomic_set_fb_for_plane(state, null_mut()) };
        Ok(())
    }

    /// Resets everything that a client can leave behind on a CRTC, except its mode.
    fn reset_crtc(&mut self, crtc: &Crtc) -> Result {
        let raw = crtc.as_raw();
        // SAFETY: The lock and the context are initialised.
        to_result(unsafe { bindings::drm_modeset_lock(crtc.lock(), self.context) })?;
        // SAFETY: The lock protects the legacy cursor position.
        unsafe { (*raw).cursor_x = 0 };
        // SAFETY: As above.
        unsafe { (*raw).cursor_y = 0 };
        // SAFETY: The legacy gamma table is allocated once, with the CRTC.
        let table = unsafe { (*raw).gamma_store };
        for index in (0..3 * GAMMA_SIZE).filter(|_| !table.is_null()) {
            // SAFETY: The table has three channels, and the lock protects it.
            unsafe {
                table
                    .wrapping_add(index)
                    .write(((index % GAMMA_SIZE) << 8) as u16)
            };
        }
        // SAFETY: The context keeps the lock for as long as `self` lives.
        let old = unsafe { crtc.state() };
        // SAFETY: The lock keeps the state in place, and its properties are constant.
        let has_gamma = !unsafe { (*old).gamma_lut }.is_null();
        // SAFETY: As above.
        let has_ctm = !unsafe { (*old).ctm }.is_null();
        // SAFETY: As above.
        if !(has_gamma || has_ctm || unsafe { (*old).vrr_enabled }) {
            return Ok(());
        }
        self.is_empty = false;
        // SAFETY: The commit is ours, and its context holds the CRTC's lock.
        let new = from_err_ptr(unsafe { bindings::drm_atomic_get_crtc_state(self.raw, raw) })?;
        // SAFETY: The state belongs to the commit.
        let new = unsafe { &mut *new };
        for blob in [&mut new.gamma_lut, &mut new.ctm] {
            // SAFETY: The state owns a reference to the blob, if there is one.
            unsafe { bindings::drm_property_replace_blob(blob, null_mut()) };
        }
        new.set_color_mgmt_changed(has_gamma || has_ctm);
        new.vrr_enabled = false;
        Ok(())
    }

    /// Gives a connector the margins of `video=` again.
    fn reset_margins(&mut self, connector: &Connector) -> Result {
        let raw = connector.as_raw();
        // SAFETY: The connector is live, and its device is constant.
        let device = unsafe { (*raw).dev };
        // SAFETY: The device outlives its connector.
        let lock = unsafe { &raw mut (*device).mode_config.connection_mutex };
        // SAFETY: The lock and the context are initialised.
        to_result(unsafe { bindings::drm_modeset_lock(lock, self.context) })?;
        // SAFETY: What `video=` said is constant.
        let wanted = unsafe { &(*raw).cmdline_mode.tv_margins };
        // SAFETY: The lock protects the pointer.
        let old = unsafe { (*raw).state };
        // SAFETY: The lock keeps the state in place, and its properties are constant.
        let old = unsafe { &(*old).tv.margins };
        let edges =
            |it: &bindings::drm_connector_tv_margins| [it.left, it.right, it.top, it.bottom];
        if edges(old) == edges(wanted) {
            return Ok(());
        }
        self.is_empty = false;
        // SAFETY: The commit is ours, and has a context to take the locks with.
        let new = from_err_ptr(unsafe { bindings::drm_atomic_get_connector_state(self.raw, raw) })?;
        // SAFETY: The state belongs to the commit.
        let new = unsafe { &mut (*new).tv.margins };
        [new.left, new.right, new.top, new.bottom] = edges(wanted);
        Ok(())
    }

    /// Resets everything that a client can leave on a plane, except a primary plane's picture.
    fn reset_plane(&mut self, plane: &Plane) -> Result {
        let state = self.lock_plane(plane)?;
        let (old, is_on) = (PlaneProperties::load(state), !state.fb.is_null());
        let mut new = plane.default_properties();
        if is_on && plane.plane_type() == PlaneType::Primary {
            (new.source, new.rotation) = (old.source, old.rotation);
            (new.position, new.size) = (old.position, old.size);
        } else if is_on {
            self.disable_plane(plane)?;
        }
        if new != old {
            new.store(self.new_plane_state(plane)?);
        }
        Ok(())
    }
}

impl DrmDevice {
    /// Takes locks, and commits what `build` asks for, if anything.
    fn try_commit(&self, build: &impl Fn(&mut CommitBuilder) -> Result) -> Result {
        locks::with_context(|context| {
            let submit = |raw| {
                let mut builder = CommitBuilder {
                    raw,
                    context,
                    is_empty: true,
                };
                build(&mut builder)?;
                match builder.is_empty {
                    true => Ok(()),
                    // SAFETY: The commit is ours, and its context holds the locks of its states.
                    false => to_result(unsafe { bindings::drm_atomic_commit(raw) }),
                }
            };
            // SAFETY: The device is live and atomic, and the context is initialised.
            unsafe { locks::with_commit(self.as_raw(), context, submit) }
        })
    }

    /// Makes a blocking commit in a worker, so that it is no file's commit and no signal stops it.
    /// `build` may run more than once.
    fn commit(&self, build: impl Fn(&mut CommitBuilder) -> Result + Sync) -> Result {
        let attempt = || self.try_commit(&build);
        #[cfg(CONFIG_DRM_OCHRE_LEASES)]
        let attempt = || self.call(null_mut(), attempt);
        work::uninterrupted(attempt)
    }

    /// Removes cursors, overlays and colour corrections, and resets margins and plane properties.
    pub(crate) fn restore_defaults(&self) -> Result {
        if !self.used.xchg(false, Relaxed) {
            return Ok(());
        }
        self.commit(|builder| {
            self.crtcs().try_for_each(|crtc| builder.reset_crtc(crtc))?;
            self.connectors()
                .try_for_each(|connector| builder.reset_margins(connector))?;
            self.planes()
                .try_for_each(|plane| builder.reset_plane(plane))
        })
        .inspect_err(|_| self.used.store(true, Relaxed))
    }
}

impl<T: Driver> Framebuffer<T> {
    /// Turns off the planes that have this framebuffer, if `allowed` agrees while it is locked.
    pub(crate) fn disable_planes(&self, allowed: impl Fn(&Plane) -> bool + Sync) -> Result {
        let (drm, planes) = (self.device().drm(), self.planes());
        if planes.is_empty() {
            return Ok(());
        }
        drm.commit(|builder| {
            for plane in drm.planes_in(planes) {
                if builder.lock_plane(plane)?.fb == self.as_raw() && allowed(plane) {
                    builder.disable_plane(plane)?;
                }
            }
            Ok(())
        })
    }
}
