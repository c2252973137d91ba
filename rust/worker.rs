// SPDX-License-Identifier: GPL-2.0

//! Work that anyone can ask for, from any context, and that stops before the module goes.
//!
//! ```
//! use crate::kapi::worker::{Job, Running, Worker};
//! use kernel::sync::Arc;
//!
//! /// Runs `job` once now, and again whenever `worker` is woken, until the result is dropped.
//! fn start(worker: Arc<Worker>, job: Arc<dyn Job>) -> Running {
//!     let running = Running::new(worker.clone(), job);
//!     worker.wake();
//!     running
//! }
//! ```

use super::{bindings, work::system_queue};
use kernel::{
    prelude::*,
    sync::{new_mutex, Arc, Mutex},
    types::Opaque,
};

pub(crate) trait Job: Send + Sync {
    fn run(&self);
}

/// # Invariants
///
/// `work` is initialised, and is cancelled before it is freed.
#[pin_data(PinnedDrop)]
#[repr(C)]
pub(crate) struct Worker {
    #[pin]
    work: Opaque<bindings::work_struct>,
    #[pin]
    job: Mutex<Option<Arc<dyn Job>>>,
}

// SAFETY: The workqueue locks the work, which belongs to no thread.
unsafe impl Send for Worker {}
// SAFETY: As above.
unsafe impl Sync for Worker {}

impl Worker {
    pub(crate) fn new() -> Result<Arc<Self>> {
        let worker = pin_init!(Self {
            work <- Opaque::ffi_init(|work| {
                // SAFETY: The work is pinned, and is the first field of what `run()` expects.
                unsafe { bindings::ochre_init_worker_work(work, Some(Self::run)) }
            }),
            job <- new_mutex!(None),
        });
        Arc::pin_init(worker, GFP_KERNEL)
    }

    /// Has the job run soon, if there is one.
    pub(crate) fn wake(&self) {
        // SAFETY: By the type invariant.
        unsafe { bindings::ochre_queue_work(system_queue(), self.work.get()) };
    }

    /// # Safety
    ///
    /// `work` is that of a live [`Worker`].
    unsafe extern "C" fn run(work: *mut bindings::work_struct) {
        // SAFETY: The work is the first field, and dropping the worker waits for this function.
        let job = unsafe { &*work.cast::<Self>() }.job.lock().clone();
        job.inspect(|job| job.run());
    }
}

#[pinned_drop]
impl PinnedDrop for Worker {
    fn drop(self: Pin<&mut Self>) {
        // SAFETY: The work is initialised.
        unsafe { bindings::cancel_work_sync(self.work.get()) };
    }
}

/// A worker that has its job. Dropping this waits for the job, which never runs again.
pub(crate) struct Running(Arc<Worker>);

impl Running {
    pub(crate) fn new(worker: Arc<Worker>, job: Arc<dyn Job>) -> Self {
        *worker.job.lock() = Some(job);
        Self(worker)
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        // SAFETY: The work is initialised.
        unsafe { bindings::disable_work_sync(self.0.work.get()) };
        let _job = self.0.job.lock().take();
    }
}
