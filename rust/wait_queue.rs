// SPDX-License-Identifier: GPL-2.0

//! Waiting, with a deadline, for something that an interrupt handler announces.
//!
//! ```
//! use crate::kapi::wait_queue::WaitQueue;
//! use kernel::time::{Delta, Instant};
//!
//! fn wait_until(wait_queue: &WaitQueue, is_done: impl Fn() -> bool) -> Result {
//!     let deadline = Instant::now() + Delta::from_secs(1);
//!     loop {
//!         let seen = wait_queue.wake_count();
//!         if is_done() {
//!             return Ok(());
//!         }
//!         wait_queue.wait(seen, deadline)?;
//!     }
//! }
//! ```

use super::bindings;
use kernel::{
    prelude::*,
    sync::atomic::{Acquire, Atomic, Full},
    time::{msecs_to_jiffies, Delta, Instant, Jiffies, Monotonic},
    types::Opaque,
};

/// Converts a duration for the C timer functions, rounding up. A negative one becomes zero.
pub(super) fn jiffies(delta: Delta) -> Jiffies {
    msecs_to_jiffies(delta.as_millis_ceil().clamp(0, i32::MAX.into()) as u32)
}

/// Tells sleepers to look at their condition again.
///
/// A waiter takes a [`WakeCount`], checks its condition, and then waits with that count. It cannot
/// miss a [`WaitQueue::wake_all`] in between, and the check may itself sleep.
///
/// # Invariants
///
/// `queue` is an initialised wait queue.
#[pin_data]
pub(crate) struct WaitQueue {
    #[pin]
    queue: Opaque<bindings::wait_queue_head>,
    count: Atomic<u32>,
}

/// How often a [`WaitQueue`] had been woken at some moment.
#[derive(Clone, Copy)]
pub(crate) struct WakeCount(u32);

// SAFETY: A wait queue has its own lock, and belongs to no thread.
unsafe impl Send for WaitQueue {}
// SAFETY: As above.
unsafe impl Sync for WaitQueue {}

impl WaitQueue {
    pub(crate) fn new() -> impl PinInit<Self> {
        pin_init!(Self {
            // SAFETY: `slot` is pinned memory for a wait queue.
            queue <- Opaque::ffi_init(|slot| unsafe { bindings::ochre_init_waitqueue_head(slot) }),
            count: Atomic::new(0),
        })
    }

    pub(crate) fn wake_count(&self) -> WakeCount {
        WakeCount(self.count.load(Acquire))
    }

    /// Wakes all waiters. May be called in any context.
    pub(crate) fn wake_all(&self) {
        self.count.fetch_add(1, Full);
        // SAFETY: The queue is initialised, by the type invariant.
        unsafe { bindings::ochre_wake_up_all(self.queue.get()) };
    }

    /// Sleeps until the queue has been woken since `seen`, or until `deadline`. A call after
    /// `deadline` gives `ETIMEDOUT`.
    pub(crate) fn wait(&self, seen: WakeCount, deadline: Instant<Monotonic>) -> Result {
        self.sleep(bindings::ochre_wait_event_timeout, seen, deadline)
    }

    /// Like [`WaitQueue::wait`], but gives `ERESTARTSYS` if the task is interrupted.
    pub(crate) fn wait_interruptible(
        &self,
        seen: WakeCount,
        deadline: Instant<Monotonic>,
    ) -> Result {
        self.sleep(
            bindings::ochre_wait_event_interruptible_timeout,
            seen,
            deadline,
        )
    }

    /// Like [`WaitQueue::wait`], but gives `ERESTARTSYS` if the task is killed.
    pub(crate) fn wait_killable(&self, seen: WakeCount, deadline: Instant<Monotonic>) -> Result {
        self.sleep(bindings::ochre_wait_event_killable_timeout, seen, deadline)
    }

    /// Sleeps until the queue has been woken since `seen`, the thread is told to stop, or a `pause`
    /// has passed, which may be far shorter than a tick.
    ///
    /// # Safety
    ///
    /// The current task is a kernel thread.
    pub(super) unsafe fn wait_in_thread(&self, seen: WakeCount, pause: Option<Delta>) {
        let (queue, count) = (self.queue.get(), self.count.as_ptr());
        let pause = pause.map_or(i64::MAX, Delta::as_nanos);
        if pause > 0 {
            // SAFETY: This is a kernel thread. The rest is as in `sleep()`.
            unsafe { bindings::ochre_wait_event_in_kthread(queue, count, seen.0, pause) };
        }
    }

    fn sleep(
        &self,
        wait_event: unsafe extern "C" fn(
            *mut bindings::wait_queue_head,
            *const u32,
            u32,
            c_long,
        ) -> c_long,
        seen: WakeCount,
        deadline: Instant<Monotonic>,
    ) -> Result {
        let left = || jiffies(deadline - Instant::now());
        // Checked first, so that endless wake-ups cannot keep a waiter past its deadline.
        if left() == 0 {
            return Err(ETIMEDOUT);
        }
        // Jiffies lag behind the clock, so a time-out in them can end before the deadline.
        while let timeout @ 1.. = c_long::try_from(left())? {
            // SAFETY: `wait_event` is one of the shims above. The queue is initialised, and the
            // shims read the counter with `READ_ONCE()`, which is an atomic load.
            match unsafe { wait_event(self.queue.get(), self.count.as_ptr(), seen.0, timeout) } {
                ..0 => return Err(ERESTARTSYS),
                0 => (),
                _ => break,
            }
        }
        Ok(())
    }
}
