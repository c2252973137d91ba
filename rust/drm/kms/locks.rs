// SPDX-License-Identifier: GPL-2.0

//! Taking modeset locks in any order, for a commit that the kernel makes itself.

use crate::kapi::bindings;
use kernel::{
    prelude::*,
    types::{Opaque, ScopeGuard},
};

/// Runs `attempt` with a context to take locks in, and again whenever it has to back off.
pub(in crate::kapi::drm) fn with_context(
    mut attempt: impl FnMut(*mut bindings::drm_modeset_acquire_ctx) -> Result,
) -> Result {
    let context = Opaque::<bindings::drm_modeset_acquire_ctx>::uninit();
    let context = context.get();
    // SAFETY: The context stays in place until it is finished.
    unsafe { bindings::drm_modeset_acquire_init(context, 0) };
    let _locks = ScopeGuard::new(|| {
        // SAFETY: The context is initialised.
        unsafe { bindings::drm_modeset_drop_locks(context) };
        // SAFETY: It holds no locks any more.
        unsafe { bindings::drm_modeset_acquire_fini(context) };
    });
    loop {
        match attempt(context) {
            // SAFETY: The context has met a lock that it must back off from.
            Err(error) if error == EDEADLK => unsafe { bindings::drm_modeset_backoff(context) },
            result => return result,
        };
    }
}

/// Passes `task` an empty commit that takes its locks in `context`, and then drops the commit.
///
/// # Safety
///
/// `device` is live and has atomic states, and `context` is initialised.
pub(in crate::kapi::drm) unsafe fn with_commit(
    device: *mut bindings::drm_device,
    context: *mut bindings::drm_modeset_acquire_ctx,
    task: impl FnOnce(*mut bindings::drm_atomic_commit) -> Result,
) -> Result {
    // SAFETY: The caller vouches for the device.
    let commit = unsafe { bindings::drm_atomic_commit_alloc(device) };
    if commit.is_null() {
        return Err(ENOMEM);
    }
    // SAFETY: The commit is ours alone.
    unsafe { (*commit).acquire_ctx = context };
    let result = task(commit);
    // SAFETY: This gives up the first reference, before the context drops its locks.
    unsafe { bindings::ochre_drm_atomic_commit_put(commit) };
    result
}
