// SPDX-License-Identifier: GPL-2.0

//! Running a closure where signals cannot interrupt it.

use super::bindings;
use core::cell::UnsafeCell;
use kernel::{prelude::*, types::Opaque};

/// The system's unbound workqueue, which lives for ever.
pub(super) fn system_queue() -> *mut bindings::workqueue_struct {
    // SAFETY: The pointer is written once, early in boot.
    unsafe { bindings::system_dfl_wq }
}

/// A work item on the stack of the task that waits for it.
#[repr(C)]
struct OnStackWork<'a> {
    work: Opaque<bindings::work_struct>,
    closure: UnsafeCell<&'a mut (dyn FnMut() + Send)>,
}

/// # Safety
///
/// `work` is the first field of a live [`OnStackWork`] whose closure nothing else is using.
unsafe extern "C" fn run_closure(work: *mut bindings::work_struct) {
    // SAFETY: The struct is `repr(C)`, so it starts where its first field does, and it is live.
    let item = unsafe { &*work.cast::<OnStackWork<'_>>() };
    // SAFETY: The closure's owner sleeps until this returns.
    let closure = unsafe { &mut *item.closure.get() };
    closure();
}

/// Runs `task` in a worker, and waits for it.
///
/// The atomic helpers give up when a signal is pending, as one is in a process that was killed.
/// Clean-up that has to happen anyway goes through here.
pub(super) fn uninterrupted(mut task: impl FnMut() -> Result + Send) -> Result {
    let mut result = Ok(());
    let mut run = || result = task();
    let item = OnStackWork {
        work: Opaque::uninit(),
        closure: UnsafeCell::new(&mut run),
    };
    let work = core::ptr::from_ref(&item).cast_mut().cast();
    // SAFETY: The work is on this stack, and is the first field of what `run_closure()` expects.
    unsafe { bindings::ochre_init_work_onstack(work, Some(run_closure)) };
    // SAFETY: `item` stays in place and untouched until it has been flushed.
    unsafe { bindings::ochre_queue_work(system_queue(), work) };
    // SAFETY: The work is initialised.
    unsafe { bindings::flush_work(work) };
    // SAFETY: The worker is done with it, and it is not queued again.
    unsafe { bindings::ochre_destroy_work_on_stack(work) };
    result
}
