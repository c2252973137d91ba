// SPDX-License-Identifier: GPL-2.0

//! Running a closure where signals cannot interrupt it.

use super::bindings;
use core::cell::UnsafeCell;
use kernel::{prelude::*, types::Opaque};

#[repr(C)]
struct Errand<'a> {
    work: Opaque<bindings::work_struct>,
    run: UnsafeCell<&'a mut (dyn FnMut() + Send)>,
}

/// # Safety
///
/// `work` is the first field of a live [`Errand`] whose closure nothing else is using.
unsafe extern "C" fn run_errand(work: *mut bindings::work_struct) {
    // SAFETY: By the contract, and because `Errand` is `repr(C)`.
    let run = unsafe { &mut *(*work.cast::<Errand<'_>>()).run.get() };
    run();
}

/// Runs `task` in a worker, and waits for it.
///
/// The atomic helpers give up when a signal is pending, as one is in a process that was killed.
/// Clean-up that has to happen anyway goes through here.
pub(super) fn uninterrupted(mut task: impl FnMut() -> Result + Send) -> Result {
    let mut result = Ok(());
    let mut run = || result = task();
    let errand = Errand {
        work: Opaque::uninit(),
        run: UnsafeCell::new(&mut run),
    };
    let work = core::ptr::from_ref(&errand)
        .cast_mut()
        .cast::<bindings::work_struct>();
    // SAFETY: `errand` stays in place and untouched until `flush_work()` has returned, and the
    // worker is done with it by then. The system's queue lives for ever.
    unsafe {
        bindings::ochre_init_work_onstack(work, Some(run_errand));
        bindings::ochre_queue_work(bindings::system_dfl_wq, work);
        bindings::flush_work(work);
        bindings::ochre_destroy_work_on_stack(work);
    }
    result
}
