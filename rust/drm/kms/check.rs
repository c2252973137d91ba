// SPDX-License-Identifier: GPL-2.0

//! The atomic check.

use super::{state::AtomicCommit, Callbacks, Kms};
use crate::kapi::{
    bindings,
    drm::{refuse, Caller, Device},
};
use kernel::{
    error::{from_result, to_result},
    prelude::*,
};

/// `helpers` is what the helpers' own check has said. A lease's refusal comes before it.
fn check<T: Kms>(commit: &AtomicCommit<'_, T>, helpers: Result) -> Result {
    // The caller has to back off and try again, whatever else is wrong.
    if helpers == Err(EDEADLK) {
        return helpers;
    }
    let core = commit.device.core();
    let call = core.calls.current();
    // Once unplugged, all that is left to do is for the kernel to switch things off.
    let switches_on = || {
        commit
            .crtc_states()
            .any(|state| state.size.is_some() && state.modeset)
    };
    if core.is_unplugged() && (call.is_some() || switches_on()) {
        return Err(refuse!(Atomic, ENODEV, "the device is unplugged"));
    }
    if let Some((file, moved)) = call {
        // SAFETY: This task is in an ioctl on that file, which is one of this device's.
        let caller = unsafe { Caller::<T>::from_raw(file) };
        T::authorize(caller, commit.objects, moved)?;
        commit
            .new_framebuffers()
            .try_for_each(|framebuffer| T::authorize_framebuffer(caller, framebuffer))?;
    }
    helpers?;
    commit
        .crtc_states()
        .try_for_each(|state| T::check(commit.device, &state))
}

impl<T: Kms> Callbacks<T> {
    /// # Safety
    ///
    /// Called by the core, as `drm_mode_config_funcs::atomic_check` of a `Device<T>`.
    pub(super) unsafe extern "C" fn atomic_check(
        device: *mut bindings::drm_device,
        commit: *mut bindings::drm_atomic_commit,
    ) -> c_int {
        // SAFETY: The helper is written to be this callback.
        let helpers = to_result(unsafe { bindings::drm_atomic_helper_check(device, commit) });
        // SAFETY: The caller vouches for the type of the device.
        let device = unsafe { Device::<T>::from_raw(device) };
        // SAFETY: This task holds the commit's locks, and the helper has added all that it will.
        let commit = unsafe { AtomicCommit::new(device, commit) };
        from_result(|| check(&commit, helpers).map(|()| 0))
    }
}
