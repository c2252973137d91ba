// SPDX-License-Identifier: GPL-2.0

//! Waiting without modeset locks.
//!
//! Several ioctls take the locks of every head, even `OBJ_GETPROPERTIES`. So whoever sleeps under
//! any one of them can stop all heads, and a lessee chooses what its commits wait for.
//!
//! A commit that would have to wait for fences, or for the commit before it, therefore backs out,
//! as it would for a signal. Its task waits once the core has dropped the locks, and starts again.
//! A blocking commit that does go ahead is carried out at that point too.

use super::{fence::Fences, tail::InlineTail};
use crate::kapi::{
    bindings,
    drm::{refuse, Core},
    signal::jiffies,
};
use core::{cell::Cell, ptr::NonNull};
use kernel::{
    error::to_result,
    prelude::*,
    time::{Delta, Instant, Monotonic},
};

/// How long the helpers wait for a commit.
const COMMIT_TIMEOUT: Delta = Delta::from_secs(10);

/// The progress of a commit on one CRTC.
///
/// # Invariants
///
/// This owns a reference to the struct.
pub(super) struct CrtcCommit(NonNull<bindings::drm_crtc_commit>);

impl CrtcCommit {
    /// # Safety
    ///
    /// `raw` is null or live.
    pub(super) unsafe fn get(raw: *mut bindings::drm_crtc_commit) -> Option<Self> {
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

    /// Whether a nonblocking commit may follow.
    pub(super) fn is_flip_done(&self) -> bool {
        // SAFETY: By the type invariant, the struct is live.
        let flip_done = unsafe { &raw mut (*self.0.as_ptr()).flip_done };
        // SAFETY: The completion is initialised, and lives as long as `self`.
        unsafe { bindings::completion_done(flip_done) }
    }

    fn wait_for_hw_done(&self) -> Result {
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

/// What keeps a commit from going ahead.
pub(super) enum Obstacle {
    Commit(CrtcCommit),
    Fences(Fences),
}

/// What a task has left to do once it has dropped its modeset locks.
#[derive(Default)]
pub(in crate::kapi::drm) struct Unlocked {
    obstacle: Cell<Option<Obstacle>>,
    tail: Cell<Option<InlineTail>>,
    /// Set by the first wait for fences, so that all attempts share one limit.
    fence_deadline: Cell<Option<Instant<Monotonic>>>,
}

impl Unlocked {
    /// Returns the error with which the commit has to back out.
    pub(super) fn retry_after(&self, obstacle: Obstacle) -> Error {
        self.obstacle.set(Some(obstacle));
        EAGAIN
    }

    pub(super) fn run_later(&self, mut tail: InlineTail) {
        tail.arm_fallback();
        self.tail.set(Some(tail));
    }

    /// Carries out the commit that was left for later, if there is one.
    pub(super) fn finish(&self) {
        drop(self.tail.take());
    }

    pub(super) fn has_given_up_on_fences(&self) -> bool {
        let deadline = self.fence_deadline.get();
        deadline.is_some_and(|deadline| !deadline.elapsed().is_negative())
    }

    /// Repeats `attempt` until its commit has met no obstacle, and then carries that out.
    pub(in crate::kapi::drm) fn drive(
        &self,
        device: &Core,
        mut attempt: impl FnMut() -> Result,
    ) -> Result {
        loop {
            let result = attempt();
            self.finish();
            match self.obstacle.take().filter(|_| result == Err(EAGAIN)) {
                None => return result,
                Some(_) if current!().signal_pending() => return Err(ERESTARTSYS),
                Some(Obstacle::Commit(previous)) => previous.wait_for_hw_done()?,
                Some(Obstacle::Fences(mut fences)) => {
                    fences.deadline = self.fence_deadline.get().unwrap_or(fences.deadline);
                    let signalled = fences.wait(device, true)?;
                    let deadline = if signalled {
                        fences.deadline
                    } else {
                        Instant::now()
                    };
                    self.fence_deadline.set(Some(deadline));
                }
            }
        }
    }
}
