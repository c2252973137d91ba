// SPDX-License-Identifier: GPL-2.0

//! The fences that a commit waits for.
//!
//! The helpers wait without limit, and user space can make a fence that never signals. These waits
//! end at a deadline, or when the head is needed for something else.

use super::{state::AtomicCommit, Crtc, KmsDriver, Plane, MAX_PLANES_PER_HEAD};
use crate::kapi::{
    bindings,
    drm::DrmDevice,
    fence::{wake, Fence, Waker},
    wait_queue::WaitQueue,
};
use core::ptr::null_mut;
use kernel::{
    error::to_result,
    prelude::*,
    sync::atomic::Acquire,
    time::{Delta, Instant, Monotonic},
};

/// How long a commit waits, from its submission. The helpers give up on a commit after 10 s.
pub(crate) const FENCE_TIMEOUT: Delta = Delta::from_secs(5);

/// Takes a plane's explicit and implicit fences out of a commit, as one.
fn take_fence<T: KmsDriver>(
    commit: &mut AtomicCommit<'_, T>,
    plane: &Plane,
) -> Result<Option<Fence>> {
    // SAFETY: The new state is ours, and `&mut` shows that it is not borrowed.
    let Some(state) = (unsafe { commit.new_plane_state(plane).as_mut() }) else {
        return Ok(None);
    };
    // Without a framebuffer, the helper leaks a reference to the explicit fence.
    if !state.fb.is_null() {
        // SAFETY: The state is that plane's, and its framebuffer has GEM objects.
        to_result(unsafe { bindings::drm_gem_plane_helper_prepare_fb(plane.as_raw(), state) })?;
    }
    // SAFETY: The state's reference passes to the result.
    Ok(unsafe { Fence::from_raw(core::mem::replace(&mut state.fence, null_mut())) })
}

/// The fences of one head's planes.
pub(super) struct Fences {
    head: usize,
    fences: [Option<Fence>; MAX_PLANES_PER_HEAD],
    pub(super) deadline: Instant<Monotonic>,
    /// The CRTC's count when the commit was submitted.
    cancellations: u32,
}

impl Fences {
    pub(super) fn take<T: KmsDriver>(
        commit: &mut AtomicCommit<'_, T>,
        crtc: &Crtc,
    ) -> Result<Self> {
        let mut this = Self {
            head: crtc.head(),
            fences: Default::default(),
            deadline: Instant::now() + FENCE_TIMEOUT,
            cancellations: crtc.cancellations.load(Acquire),
        };
        let planes = crtc.device().planes_of(crtc.head());
        for (fence, plane) in this.fences.iter_mut().zip(planes) {
            *fence = take_fence(commit, plane)?;
        }
        Ok(this)
    }

    pub(super) fn are_signaled(&self) -> bool {
        self.fences.iter().flatten().all(Fence::is_signaled)
    }

    /// Waits until the commit may go ahead, and returns whether all fences have signalled. It
    /// fails only if `interruptible`, with `ERESTARTSYS`.
    pub(super) fn wait(&self, device: &DrmDevice, interruptible: bool) -> Result<bool> {
        let (wait_queue, crtc) = (&device.fences, device.crtc(self.head).ok_or(EINVAL)?);
        let sleep = if interruptible {
            WaitQueue::wait_interruptible
        } else {
            WaitQueue::wait
        };
        for fence in self.fences.iter().flatten() {
            let (raw, waker) = (fence.as_raw(), Waker::new(wait_queue));
            let callback = waker.as_raw();
            // SAFETY: The fence is live, and `waker` stays in place until the callback is removed.
            if unsafe { bindings::dma_fence_add_callback(raw, callback, Some(wake)) } != 0 {
                continue;
            }
            let mut waited = Ok(());
            while waited.is_ok() {
                let seen = wait_queue.wake_count();
                if fence.is_signaled() || crtc.cancellations.load(Acquire) != self.cancellations {
                    break;
                }
                waited = sleep(wait_queue, seen, self.deadline);
            }
            // SAFETY: It was added above. This takes the lock under which the callback runs.
            unsafe { bindings::dma_fence_remove_callback(raw, callback) };
            if waited == Err(ERESTARTSYS) {
                return Err(ERESTARTSYS);
            }
        }
        Ok(self.are_signaled())
    }
}
