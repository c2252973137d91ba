// SPDX-License-Identifier: GPL-2.0

//! Fences: the promise that some work will end.
//!
//! ```
//! use crate::kapi::fence::Fence;
//!
//! /// How many pieces of work a fence file is still waiting for.
//! fn unfinished(descriptor: i32) -> Result<usize> {
//!     let mut count = 0;
//!     Fence::from_file(descriptor).ok_or(EINVAL)?.for_each_unsignaled(|_| {
//!         count += 1;
//!         Ok(())
//!     })?;
//!     Ok(count)
//! }
//! ```

mod signaller;
mod watch;

pub(crate) use signaller::{Origin, Signaller, SyncFile, Timeline};
pub(crate) use watch::Watch;
pub(super) use watch::{wake, Waker};

use super::bindings;
use core::{mem::ManuallyDrop, ptr::NonNull};
use kernel::prelude::*;

/// A fence of any driver.
///
/// # Invariants
///
/// This owns a reference to the fence.
pub(crate) struct Fence(NonNull<bindings::dma_fence>);

// SAFETY: Fences may be used and released from any thread.
unsafe impl Send for Fence {}
// SAFETY: As above.
unsafe impl Sync for Fence {}

impl Fence {
    /// # Safety
    ///
    /// `raw` is null, or the caller gives up a reference to it.
    pub(super) unsafe fn from_raw(raw: *mut bindings::dma_fence) -> Option<Self> {
        NonNull::new(raw).map(Self)
    }

    pub(super) fn as_raw(&self) -> *mut bindings::dma_fence {
        self.0.as_ptr()
    }

    /// The fence of a `sync_file`, if the current task has one open under that number.
    pub(crate) fn from_file(descriptor: i32) -> Option<Self> {
        // SAFETY: The function checks the descriptor.
        let raw = unsafe { bindings::sync_file_get_fence(descriptor) };
        // SAFETY: It returns a new reference, or null.
        unsafe { Self::from_raw(raw) }
    }

    /// A fence that has signalled.
    #[cfg(CONFIG_DRM_OCHRE_PROXY)]
    pub(crate) fn stub() -> Result<Self> {
        // SAFETY: This has no precondition.
        let raw = unsafe { bindings::dma_fence_get_stub() };
        // SAFETY: It returns a new reference.
        unsafe { Self::from_raw(raw) }.ok_or(ENOMEM)
    }

    pub(crate) fn is_signaled(&self) -> bool {
        // SAFETY: By the type invariant, the fence is live.
        unsafe { bindings::ochre_dma_fence_is_signaled(self.as_raw()) }
    }

    /// How the work has ended, once it has.
    #[cfg(CONFIG_DRM_OCHRE_KUNIT_TEST)]
    pub(crate) fn outcome(&self) -> Option<Result> {
        // SAFETY: By the type invariant, the fence is live.
        let status = unsafe { bindings::dma_fence_get_status(self.as_raw()) };
        (status != 0).then(|| kernel::error::to_result(status))
    }

    /// Passes `task` each unsignalled fence that this one is made of, up to its first error.
    pub(crate) fn for_each_unsignaled(&self, mut task: impl FnMut(&Self) -> Result) -> Result {
        let (mut cursor, mut result) = (bindings::dma_fence_unwrap::default(), Ok(()));
        // SAFETY: The fence is live, and the cursor stays in place until the walk has ended.
        let mut raw = unsafe { bindings::dma_fence_unwrap_first(self.as_raw(), &mut cursor) };
        // Only the end of the walk gives up the cursor's reference.
        while let Some(part) = NonNull::new(raw) {
            // The cursor keeps the part alive until it moves, and its reference is not dropped.
            let part = ManuallyDrop::new(Self(part));
            if result.is_ok() && !part.is_signaled() {
                result = task(&part);
            }
            // SAFETY: The cursor was started above, and has not reached the end.
            raw = unsafe { bindings::dma_fence_unwrap_next(&mut cursor) };
        }
        result
    }
}

/// Runs `task`, for which fences are waiting. Lockdep checks that it never waits for reclaim.
pub(crate) fn while_signalling<R>(task: impl FnOnce() -> R) -> R {
    // The fakes of KUnit allocate under the locks of a queue.
    if cfg!(CONFIG_DRM_OCHRE_KUNIT_TEST) {
        return task();
    }
    // SAFETY: This only informs lockdep.
    let cookie = unsafe { bindings::ochre_dma_fence_begin_signalling() };
    let result = task();
    // SAFETY: This ends the section that was begun above, on the same task.
    unsafe { bindings::ochre_dma_fence_end_signalling(cookie) };
    result
}

impl Clone for Fence {
    fn clone(&self) -> Self {
        // SAFETY: By the type invariant, the count is not zero.
        unsafe { bindings::ochre_dma_fence_get(self.as_raw()) };
        // INVARIANT: The result owns the new reference.
        Self(self.0)
    }
}

impl Drop for Fence {
    fn drop(&mut self) {
        // SAFETY: By the type invariant, there is a reference to give up.
        unsafe { bindings::ochre_dma_fence_put(self.as_raw()) };
    }
}
