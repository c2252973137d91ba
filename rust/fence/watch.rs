// SPDX-License-Identifier: GPL-2.0

//! Hearing of a fence without sleeping on it.

use super::Fence;
use crate::kapi::{bindings, wait_queue::WaitQueue};
use kernel::{prelude::*, sync::Arc, types::Opaque};

/// A fence callback that wakes a wait queue.
#[repr(C)]
pub(in crate::kapi) struct Waker {
    callback: Opaque<bindings::dma_fence_cb>,
    wait_queue: *const WaitQueue,
}

impl Waker {
    pub(in crate::kapi) fn new(wait_queue: &WaitQueue) -> Self {
        Self {
            callback: Opaque::zeroed(),
            wait_queue,
        }
    }

    /// The callback to pass along with [`wake`].
    pub(in crate::kapi) fn as_raw(&self) -> *mut bindings::dma_fence_cb {
        core::ptr::from_ref(self).cast_mut().cast()
    }
}

/// # Safety
///
/// `callback` is the first field of a live [`Waker`], whose wait queue is live too.
pub(in crate::kapi) unsafe extern "C" fn wake(
    _: *mut bindings::dma_fence,
    callback: *mut bindings::dma_fence_cb,
) {
    // SAFETY: The callback is the first field of a waker, which stays until it is removed.
    let wait_queue = unsafe { (*callback.cast::<Waker>()).wait_queue };
    // SAFETY: So does the wait queue.
    unsafe { &*wait_queue }.wake_all();
}

/// Wakes a wait queue when a fence signals.
///
/// # Invariants
///
/// `waker` points to `_wait_queue`, and has been passed to `dma_fence_add_callback()` for `fence`.
pub(crate) struct Watch {
    fence: Fence,
    waker: KBox<Waker>,
    _wait_queue: Arc<WaitQueue>,
}

// SAFETY: The fence's lock protects the callback, and the wait queue is `Sync`.
unsafe impl Send for Watch {}

impl Watch {
    pub(crate) fn new(fence: Fence, wait_queue: Arc<WaitQueue>) -> Result<Self> {
        let waker = KBox::new(Waker::new(&wait_queue), GFP_KERNEL_ACCOUNT)?;
        // If the fence has already signalled, the callback is still safe to remove.
        // SAFETY: The fence is live. The waker and the wait queue stay until `drop()` removes it.
        unsafe { bindings::dma_fence_add_callback(fence.as_raw(), waker.as_raw(), Some(wake)) };
        Ok(Self {
            fence,
            waker,
            _wait_queue: wait_queue,
        })
    }

    pub(crate) fn is_signaled(&self) -> bool {
        self.fence.is_signaled()
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        // SAFETY: By the type invariant it was added. This takes the lock under which it runs.
        unsafe { bindings::dma_fence_remove_callback(self.fence.as_raw(), self.waker.as_raw()) };
    }
}
