// SPDX-License-Identifier: GPL-2.0

//! The few mode sets that the kernel makes on the native device, with calls that every driver has.

use super::{Connector, Framebuffer, Native};
use crate::kapi::{
    bindings,
    drm::kms::{bit, crtc_commit::CrtcCommit, locks, ObjectSet},
    list,
};
use core::{mem::offset_of, ptr::null_mut};
use kernel::{
    error::{from_err_ptr, to_result},
    prelude::*,
    types::ScopeGuard,
};

/// Those of `all` whose index is in `mask`.
fn chosen<T>(all: impl Iterator<Item = T>, mask: u32) -> impl Iterator<Item = T> {
    all.enumerate()
        .filter_map(move |(index, item)| (mask & bit(index) != 0).then_some(item))
}

impl Native {
    fn is_atomic(&self) -> bool {
        // SAFETY: The device is live.
        unsafe { bindings::ochre_drm_drv_uses_atomic_modeset(self.as_raw()) }
    }

    /// Runs `task` under every lock, as a driver that is not atomic needs.
    fn with_all_locks(&self, task: impl FnOnce() -> Result) -> Result {
        // SAFETY: The device is live, and this task holds no modeset lock.
        unsafe { bindings::drm_modeset_lock_all(self.as_raw()) };
        let result = task();
        // SAFETY: They were locked above.
        unsafe { bindings::drm_modeset_unlock_all(self.as_raw()) };
        result
    }

    /// # Safety
    ///
    /// All that `set` points to is live, and of this device.
    unsafe fn set_config(&self, mut set: bindings::drm_mode_set) -> Result {
        if !self.is_atomic() {
            // SAFETY: The caller vouches for `set`, and the locks are held.
            let apply = || to_result(unsafe { bindings::drm_mode_set_config_internal(&mut set) });
            return self.with_all_locks(apply);
        }
        // SAFETY: The CRTC is live, and its functions never change.
        let functions = unsafe { (*set.crtc).funcs };
        // SAFETY: They are constant, and live as long as the driver.
        let set_config = unsafe { (*functions).set_config }.ok_or(EOPNOTSUPP)?;
        // SAFETY: The caller vouches for `set`, and an atomic driver takes the locks that it needs.
        locks::with_context(|context| to_result(unsafe { set_config(&mut set, context) }))
    }

    /// Turns the CRTCs and planes of `objects` off, and resets their colours and rotation.
    pub(crate) fn turn_off(&self, objects: ObjectSet) -> Result {
        self.clear(objects)?;
        chosen(self.raw_crtcs(), objects.crtcs).try_for_each(|crtc| {
            // SAFETY: The CRTC is of this device, and the rest is null.
            unsafe {
                self.set_config(bindings::drm_mode_set {
                    crtc,
                    ..Default::default()
                })
            }
        })?;
        // A primary plane can be reset only once it is off.
        self.clear(objects)
    }

    /// As [`Native::turn_off`], but leaves the CRTCs and their primary planes on.
    pub(crate) fn clear(&self, objects: ObjectSet) -> Result {
        if objects.is_empty() {
            return Ok(());
        }
        if !self.is_atomic() {
            // SAFETY: The locks are held.
            return self.with_all_locks(|| unsafe { self.clear_legacy(objects) });
        }
        let build = |commit| {
            for plane in chosen(self.raw_planes(), objects.planes) {
                // SAFETY: The commit is ours, and the plane is of its device.
                unsafe { clear_plane(commit, plane) }?;
            }
            for crtc in chosen(self.raw_crtcs(), objects.crtcs) {
                // SAFETY: As above.
                unsafe { clear_colours(commit, crtc) }?;
            }
            // SAFETY: The commit is ours, and its context holds the locks of its states.
            to_result(unsafe { bindings::drm_atomic_commit(commit) })
        };
        // SAFETY: The device is live and atomic, and the context is initialised.
        locks::with_context(|context| unsafe { locks::with_commit(self.as_raw(), context, build) })
    }

    /// # Safety
    ///
    /// The driver is not atomic, and this task holds all the locks.
    unsafe fn clear_legacy(&self, objects: ObjectSet) -> Result {
        for plane in chosen(self.raw_planes(), objects.planes) {
            // SAFETY: The plane is live, and its type is constant.
            if unsafe { (*plane).type_ } != bindings::drm_plane_type_DRM_PLANE_TYPE_PRIMARY {
                // SAFETY: The caller vouches for the driver and the locks.
                unsafe { bindings::drm_plane_force_disable(plane) };
            }
        }
        chosen(self.raw_crtcs(), objects.crtcs).try_for_each(|crtc| {
            // SAFETY: The CRTC is live, and its functions never change.
            let functions = unsafe { (*crtc).funcs };
            // SAFETY: They are constant, and live as long as the driver.
            let functions = unsafe { &*functions };
            to_result(match (functions.cursor_set2, functions.cursor_set) {
                // SAFETY: The locks are held. Handle 0 hides the cursor, and needs no file.
                (Some(set), _) => unsafe { set(crtc, null_mut(), 0, 0, 0, 0, 0) },
                // SAFETY: As above.
                (None, Some(set)) => unsafe { set(crtc, null_mut(), 0, 0, 0) },
                (None, None) => 0,
            })
        })
    }

    /// The latest commit of each CRTC in the mask, unless it has been cleaned up.
    fn latest_commits(&self, crtcs: u32) -> impl Iterator<Item = CrtcCommit> + '_ {
        chosen(self.raw_crtcs(), crtcs).filter_map(|crtc| {
            // SAFETY: The CRTC lives as long as the device.
            let lock = unsafe { &raw mut (*crtc).commit_lock };
            // SAFETY: As above.
            let commits = unsafe { &raw mut (*crtc).commit_list };
            let link = offset_of!(bindings::drm_crtc_commit, commit_entry);
            // SAFETY: The lock was initialised with the CRTC.
            unsafe { bindings::spin_lock(lock) };
            // SAFETY: That is how commits are linked, newest first, and the lock protects the list.
            let latest = unsafe { list::entries(commits, link) }.next();
            // SAFETY: A listed commit is live.
            let latest = latest.and_then(|commit| unsafe { CrtcCommit::get(commit) });
            // SAFETY: It was locked above.
            unsafe { bindings::spin_unlock(lock) };
            latest
        })
    }

    /// Whether any CRTC in the mask has a commit that is not on the screen yet.
    pub(crate) fn is_flipping(&self, crtcs: u32) -> bool {
        self.latest_commits(crtcs)
            .any(|commit| !commit.is_flip_done())
    }

    /// Waits for those commits, up to a time-out.
    pub(crate) fn wait_for_flips(&self, crtcs: u32) {
        self.latest_commits(crtcs)
            .for_each(|commit| commit.wait_for_flip_done());
    }
}

/// # Safety
///
/// `commit` is the caller's, and `plane` is of its device.
unsafe fn clear_plane(
    commit: *mut bindings::drm_atomic_commit,
    plane: *mut bindings::drm_plane,
) -> Result {
    // SAFETY: The caller vouches for both.
    let state = from_err_ptr(unsafe { bindings::drm_atomic_get_plane_state(commit, plane) })?;
    // SAFETY: The plane is live, and its type is constant.
    let is_primary = unsafe { (*plane).type_ } == bindings::drm_plane_type_DRM_PLANE_TYPE_PRIMARY;
    if !is_primary {
        // SAFETY: The new state is the commit's.
        to_result(unsafe { bindings::drm_atomic_set_crtc_for_plane(state, null_mut()) })?;
        // SAFETY: As above.
        unsafe { bindings::drm_atomic_set_fb_for_plane(state, null_mut()) };
    }
    // SAFETY: The new state is the commit's, and nothing else borrows it.
    let state = unsafe { &mut *state };
    // A quarter turn would change the size of a picture that stays.
    if state.fb.is_null() {
        state.rotation = bindings::DRM_MODE_ROTATE_0;
    }
    Ok(())
}

/// # Safety
///
/// `commit` is the caller's, and `crtc` is of its device.
unsafe fn clear_colours(
    commit: *mut bindings::drm_atomic_commit,
    crtc: *mut bindings::drm_crtc,
) -> Result {
    // SAFETY: The caller vouches for both.
    let state = from_err_ptr(unsafe { bindings::drm_atomic_get_crtc_state(commit, crtc) })?;
    // SAFETY: The new state is the commit's, and nothing else borrows it.
    let state = unsafe { &mut *state };
    let mut is_changed = false;
    for blob in [&mut state.degamma_lut, &mut state.ctm, &mut state.gamma_lut] {
        // SAFETY: The state owns a reference to each blob that it has.
        is_changed |= unsafe { bindings::drm_property_replace_blob(blob, null_mut()) };
    }
    state.set_color_mgmt_changed(is_changed);
    Ok(())
}

impl Connector {
    /// Asks the hardware for the connector's status and modes.
    pub(crate) fn probe(&self) {
        let config = self.native.config();
        // SAFETY: The connector is live, and its functions never change.
        let functions = unsafe { (*self.as_raw()).funcs };
        // SAFETY: They are constant, and live as long as the driver.
        let Some(fill_modes) = (unsafe { (*functions).fill_modes }) else {
            return;
        };
        // SAFETY: The device is live, and its limits are constant.
        let width = unsafe { (*config).max_width };
        // SAFETY: As above.
        let height = unsafe { (*config).max_height };
        let _lock = self.lock_modes();
        // SAFETY: The connector is live, and the lock is held.
        unsafe { fill_modes(self.as_raw(), width, height) };
    }

    fn lock_modes(&self) -> impl Sized + '_ {
        // SAFETY: The device is live.
        let mutex = unsafe { &raw mut (*self.native.config()).mutex };
        // SAFETY: The mutex is initialised, and lives as long as the device.
        unsafe { list::lock(mutex) }
    }

    /// A copy of the mode that `video=` asks for or else of the best one, among those that fit.
    fn copy_best_mode(
        &self,
        (width, height): (u32, u32),
    ) -> Result<*mut bindings::drm_display_mode> {
        let _lock = self.lock_modes();
        // SAFETY: The connector is live.
        let modes = unsafe { &raw mut (*self.as_raw()).modes };
        let link = offset_of!(bindings::drm_display_mode, head);
        // SAFETY: That is how modes are linked, best first, and the lock protects the list.
        let modes = unsafe { list::entries::<bindings::drm_display_mode>(modes, link) };
        // SAFETY: The lock protects the modes too, and outlives the references.
        let best = modes.map(|mode| unsafe { &*mode });
        let best = best
            .filter(|mode| u32::from(mode.hdisplay) <= width && u32::from(mode.vdisplay) <= height)
            .min_by_key(|mode| u32::from(mode.type_) & bindings::DRM_MODE_TYPE_USERDEF == 0);
        let best = best.ok_or(ERANGE)?;
        // SAFETY: The device and the mode are live.
        let copy = unsafe { bindings::drm_mode_duplicate(self.native.as_raw(), best) };
        (!copy.is_null()).then_some(copy).ok_or(ENOMEM)
    }

    /// Shows the top left of `framebuffer` through the CRTC with this index.
    pub(crate) fn show(&self, crtc: usize, framebuffer: &Framebuffer<'_>) -> Result {
        let native = &*self.native;
        let crtc = native.raw_crtcs().nth(crtc);
        let crtc = crtc
            .filter(|_| core::ptr::eq(native, framebuffer.native))
            .ok_or(EINVAL)?;
        let layout = framebuffer.layout();
        let mode = self.copy_best_mode((layout.width, layout.height))?;
        // SAFETY: The copy is ours, and is freed after its last use.
        let free_mode = || unsafe { bindings::drm_mode_destroy(native.as_raw(), mode) };
        let _mode = ScopeGuard::new(free_mode);
        let mut connector = self.as_raw();
        let set = bindings::drm_mode_set {
            fb: framebuffer.as_raw(),
            crtc,
            mode,
            connectors: &raw mut connector,
            num_connectors: 1,
            ..Default::default()
        };
        // SAFETY: All of it is live, and of this device.
        unsafe { native.set_config(set) }
    }
}
