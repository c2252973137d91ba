// SPDX-License-Identifier: GPL-2.0

//! Waiting without modeset locks.
//!
//! Several ioctls take the locks of every head, even `OBJ_GETPROPERTIES`. So whoever sleeps under
//! any one of them can stop all heads, and a lessee chooses what its commits wait for.
//!
//! So a commit that would have to wait for fences, or for the previous commit, backs out as it
//! would for a signal. Its task waits once the core has dropped the locks, and starts again. A
//! blocking commit that does go ahead is also carried out after the locks are dropped.

use crate::kapi::{
    bindings,
    drm::{
        kms::{crtc_commit::CrtcCommit, fence::Fences, tail::InlineTail},
        DrmDevice,
    },
    wait_queue::jiffies,
    work::system_queue,
};
use core::cell::Cell;
use kernel::{
    prelude::*,
    time::{Delta, Instant, Monotonic},
};

/// How long a tail waits for its own task before a worker carries it out.
const OVERDUE: Delta = Delta::from_millis(100);

/// A tail that a worker carries out if its own task is held up.
///
/// An ioctl writes its argument back after its commit, and the client decides how long that page
/// fault takes. The kernel's own commits would wait for the tail without limit, under locks.
struct WatchedTail(InlineTail);

impl WatchedTail {
    fn new(tail: InlineTail) -> Self {
        let work = tail.work.cast();
        // SAFETY: The work is unused, and is the first field of the tail, as the function expects.
        unsafe { bindings::ochre_init_overdue_commit_work(work, Some(tail.carry_out)) };
        // SAFETY: Nothing else touches the tail until `drop()` has cancelled the work.
        unsafe { bindings::ochre_queue_delayed_work(system_queue(), work, jiffies(OVERDUE)) };
        Self(tail)
    }
}

impl Drop for WatchedTail {
    fn drop(&mut self) {
        // SAFETY: `new()` initialised the work.
        unsafe { bindings::cancel_delayed_work_sync(self.0.work.cast()) };
    }
}

/// What keeps a commit from going ahead.
pub(super) enum Blocker {
    Commit(CrtcCommit),
    Fences(Fences),
}

/// What a task has left to do once it has dropped its modeset locks.
#[derive(Default)]
pub(super) struct Unlocked {
    blocker: Cell<Option<Blocker>>,
    tail: Cell<Option<WatchedTail>>,
    /// Set by the first wait for fences, so that all attempts share one time-out.
    fence_deadline: Cell<Option<Instant<Monotonic>>>,
}

impl Unlocked {
    /// Returns the error with which the commit has to back out.
    pub(super) fn retry_after(&self, blocker: Blocker) -> Error {
        self.blocker.set(Some(blocker));
        EAGAIN
    }

    pub(super) fn run_later(&self, tail: InlineTail) {
        self.tail.set(Some(WatchedTail::new(tail)));
    }

    /// Carries out the commit that was left for later, if there is one.
    pub(super) fn finish(&self) {
        drop(self.tail.take());
    }

    pub(super) fn has_given_up_on_fences(&self) -> bool {
        let deadline = self.fence_deadline.get();
        deadline.is_some_and(|deadline| !deadline.elapsed().is_negative())
    }

    /// Repeats `attempt` until its commit meets no [`Blocker`], and then carries the commit out.
    pub(super) fn drive(&self, device: &DrmDevice, mut attempt: impl FnMut() -> Result) -> Result {
        loop {
            let result = attempt();
            self.finish();
            match self.blocker.take().filter(|_| result == Err(EAGAIN)) {
                None => return result,
                Some(_) if current!().signal_pending() => return Err(ERESTARTSYS),
                Some(Blocker::Commit(previous)) => previous.wait_for_hw_done()?,
                Some(Blocker::Fences(mut fences)) => {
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
