// SPDX-License-Identifier: GPL-2.0

//! How far a commit has got on one CRTC.

use crate::kapi::{bindings, drm::refuse, wait_queue::jiffies};
use core::ptr::NonNull;
use kernel::{error::to_result, prelude::*, time::Delta};

/// How long the helpers wait for a commit.
const COMMIT_TIMEOUT: Delta = Delta::from_secs(10);

/// # Invariants
///
/// This owns a reference to the struct.
pub(in crate::kapi::drm) struct CrtcCommit(NonNull<bindings::drm_crtc_commit>);

impl CrtcCommit {
    /// # Safety
    ///
    /// `raw` is null or live.
    pub(in crate::kapi::drm) unsafe fn get(raw: *mut bindings::drm_crtc_commit) -> Option<Self> {
        let commit = NonNull::new(raw)?;
        // SAFETY: The caller vouches that the count is not zero.
        unsafe { bindings::ochre_drm_crtc_commit_get(raw) };
        // INVARIANT: The result owns the new reference.
        Some(Self(commit))
    }

    fn hw_done(&self) -> *mut bindings::completion {
        // SAFETY: By the type invariant, the struct is live.
        unsafe { &raw mut (*self.0.as_ptr()).hw_done }
    }

    /// Whether the commit is done with its states, so that another may replace them.
    pub(super) fn is_hw_done(&self) -> bool {
        // SAFETY: The completion is initialised, and lives as long as `self`.
        unsafe { bindings::completion_done(self.hw_done()) }
    }

    fn flip_done(&self) -> *mut bindings::completion {
        // SAFETY: By the type invariant, the struct is live.
        unsafe { &raw mut (*self.0.as_ptr()).flip_done }
    }

    /// Whether a nonblocking commit may follow.
    pub(in crate::kapi::drm) fn is_flip_done(&self) -> bool {
        // SAFETY: The completion is initialised, and lives as long as `self`.
        unsafe { bindings::completion_done(self.flip_done()) }
    }

    /// Also returns after a time-out, and if the task is killed.
    #[cfg(CONFIG_DRM_OCHRE_PROXY)]
    pub(in crate::kapi::drm) fn wait_for_flip_done(&self) {
        let timeout = jiffies(COMMIT_TIMEOUT);
        // SAFETY: The completion is initialised, and lives as long as `self`.
        unsafe { bindings::wait_for_completion_killable_timeout(self.flip_done(), timeout) };
    }

    pub(super) fn wait_for_hw_done(&self) -> Result {
        let timeout = jiffies(COMMIT_TIMEOUT);
        // SAFETY: The completion is initialised, and lives as long as `self`.
        match unsafe {
            bindings::wait_for_completion_interruptible_timeout(self.hw_done(), timeout)
        } {
            0 => Err(refuse!(
                Atomic,
                EBUSY,
                "the previous commit has not finished"
            )),
            left => to_result(left.min(0) as c_int),
        }
    }

    /// Waits until the commit is on the screen, or the helpers give it up.
    pub(super) fn wait(&self) {
        // SAFETY: By the type invariant, the struct is live.
        unsafe { bindings::drm_crtc_commit_wait(self.0.as_ptr()) };
    }
}

impl Drop for CrtcCommit {
    fn drop(&mut self) {
        // SAFETY: By the type invariant, there is a reference to give up.
        unsafe { bindings::ochre_drm_crtc_commit_put(self.0.as_ptr()) };
    }
}
