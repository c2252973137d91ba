// SPDX-License-Identifier: GPL-2.0

//! The atomic check.

use super::{state::AtomicCommit, Callbacks, KmsDriver};
use crate::kapi::{
    bindings,
    drm::{refuse, Device},
};
use kernel::{
    error::{from_result, to_result},
    prelude::*,
};

/// Runs the helpers' check and the driver's. An error from `authorize` comes before theirs.
///
/// # Safety
///
/// The core is checking `raw`, a commit of `device` whose locks this task holds.
pub(super) unsafe fn check<T: KmsDriver>(
    device: &Device<T>,
    raw: *mut bindings::drm_atomic_commit,
    authorize: impl FnOnce(&AtomicCommit<'_, T>) -> Result,
) -> Result {
    let drm = device.drm();
    // SAFETY: The helper is written to be the core's check.
    let helpers = to_result(unsafe { bindings::drm_atomic_helper_check(drm.as_raw(), raw) });
    // The caller has to back off and try again, whatever else is wrong.
    if helpers == Err(EDEADLK) {
        return helpers;
    }
    // SAFETY: This task holds the commit's locks, and the helper has added all that it will.
    let commit = unsafe { AtomicCommit::new(device, raw) };
    // Once unplugged, all that is left to do is to switch things off.
    let mut states = commit.crtc_states();
    if drm.is_unplugged() && states.any(|state| state.size.is_some() && state.modeset) {
        return Err(refuse!(Atomic, ENODEV, "the device is unplugged"));
    }
    authorize(&commit).and(helpers)?;
    let mut states = commit.crtc_states();
    states.try_for_each(|state| T::check(device, &state))
}

impl<T: KmsDriver> Callbacks<T> {
    /// # Safety
    ///
    /// Called by the core, as `drm_mode_config_funcs::atomic_check` of a `Device<T>`.
    pub(super) unsafe extern "C" fn atomic_check(
        device: *mut bindings::drm_device,
        commit: *mut bindings::drm_atomic_commit,
    ) -> c_int {
        // SAFETY: The caller vouches for the type of the device.
        let device = unsafe { Device::<T>::from_raw(device) };
        // SAFETY: The core is checking the commit.
        from_result(|| unsafe { check(device, commit, |_| Ok(())) }.map(|()| 0))
    }
}
