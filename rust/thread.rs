// SPDX-License-Identifier: GPL-2.0

//! A kernel thread that runs whenever a wait queue is woken.
//!
//! ```
//! use crate::kapi::{wait_queue::WaitQueue, thread::Thread};
//! use kernel::{sync::Arc, time::Delta};
//!
//! /// Runs `poll` at each wake-up, and at least once a second, until the result is dropped.
//! fn keep_polling(wait_queue: Arc<WaitQueue>, poll: fn()) -> Result<Thread> {
//!     Thread::spawn(c"poller", wait_queue, move || {
//!         poll();
//!         Some(Delta::from_secs(1))
//!     })
//! }
//! ```

use super::{bindings, wait_queue::WaitQueue};
use core::ptr::NonNull;
use kernel::{error::from_err_ptr, prelude::*, sync::Arc, task::might_sleep, time::Delta};

/// The nice value of the high-priority workqueues, since other tasks wait for the thread.
const NICE: c_long = -20;

struct Body {
    wait_queue: Arc<WaitQueue>,
    step: KBox<dyn FnMut() -> Option<Delta> + Send>,
}

/// A running thread. Dropping this waits for its current step.
///
/// # Invariants
///
/// `task` is a thread that has not been stopped. Until it is, only it uses the boxed `body`.
pub(crate) struct Thread {
    task: NonNull<bindings::task_struct>,
    body: *mut Body,
}

// SAFETY: Any task may stop the thread, and the body is `Send`.
unsafe impl Send for Thread {}
// SAFETY: Nothing can be done with a shared reference.
unsafe impl Sync for Thread {}

/// # Safety
///
/// This is a kernel thread, and has the [`Body`] to itself until it returns.
unsafe extern "C" fn run(body: *mut c_void) -> c_int {
    // SAFETY: The body is this thread's alone.
    let body = unsafe { &mut *body.cast::<Body>() };
    // SAFETY: This is a kernel thread.
    while !unsafe { bindings::kthread_should_stop() } {
        let seen = body.wait_queue.wake_count();
        let pause = (body.step)();
        might_sleep();
        // SAFETY: As above.
        unsafe { body.wait_queue.wait_in_thread(seen, pause) };
    }
    0
}

impl Thread {
    /// Runs `step` now, whenever `wait_queue` is woken, and after the delay that it last returned.
    pub(crate) fn spawn(
        name: &CStr,
        wait_queue: Arc<WaitQueue>,
        step: impl FnMut() -> Option<Delta> + Send + 'static,
    ) -> Result<Self> {
        let step = KBox::new(step, GFP_KERNEL)?;
        let body = KBox::into_raw(KBox::new(Body { wait_queue, step }, GFP_KERNEL)?);
        let (format, name) = (c"%s".as_char_ptr(), name.as_char_ptr());
        // SAFETY: The name is copied, and the body stays until the thread has been stopped.
        let task = from_err_ptr(unsafe {
            bindings::kthread_create_on_node(
                Some(run),
                body.cast(),
                bindings::NUMA_NO_NODE,
                format,
                name,
            )
        })
        .and_then(|task| NonNull::new(task).ok_or(ENOMEM))
        // SAFETY: The body came from a box, and no thread will run it.
        .inspect_err(|_| drop(unsafe { KBox::from_raw(body) }))?;
        // SAFETY: The thread exists, and does not end before it is stopped.
        unsafe { bindings::set_user_nice(task.as_ptr(), NICE) };
        // SAFETY: As above.
        unsafe { bindings::wake_up_process(task.as_ptr()) };
        Ok(Self { task, body })
    }
}

impl Drop for Thread {
    fn drop(&mut self) {
        // SAFETY: By the type invariant, the thread has not been stopped. This waits for its end.
        unsafe { bindings::kthread_stop(self.task.as_ptr()) };
        // SAFETY: The body came from a box, and its thread has ended.
        drop(unsafe { KBox::from_raw(self.body) });
    }
}
