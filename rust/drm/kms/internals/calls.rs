// SPDX-License-Identifier: GPL-2.0

//! The mode-setting calls that are running.
//!
//! The core does not tell an atomic check which file it is for, and has no hook for the moment at
//! which a commit's locks have been dropped. This list gives both, by the task.

use super::unlocked::Unlocked;
use crate::kapi::{
    bindings,
    drm::{kms::ObjectSet, Caller, Device, Driver, DrmDevice},
};
use core::{cell::Cell, ptr::null};
use kernel::{
    prelude::*,
    sync::{new_spinlock, SpinLock},
    task::Task,
};

/// A running call, on its task's stack. The list's lock protects `next`, `moved` and
/// `ignored`, and only the task itself uses `unlocked`.
struct Call {
    next: Cell<*const Call>,
    task: *mut bindings::task_struct,
    /// Null if the driver is making a commit of its own.
    file: *mut bindings::drm_file,
    moved: Cell<ObjectSet>,
    ignored: Cell<ObjectSet>,
    unlocked: Unlocked,
}

/// # Invariants
///
/// Every pointer in the chain is null or points to a live [`Call`].
struct Chain(Cell<*const Call>);

// SAFETY: Other tasks reach a call only through the lock around the chain.
unsafe impl Send for Chain {}

impl Chain {
    fn iter(&self) -> impl Iterator<Item = &Call> {
        // SAFETY: By the type invariant; a call leaves the chain under the lock, before it ends.
        let follow = |link: &Cell<*const Call>| unsafe { link.get().as_ref() };
        core::iter::successors(follow(&self.0), move |call| follow(&call.next))
    }

    fn current(&self) -> Option<&Call> {
        self.iter().find(|call| call.task == Task::current_raw())
    }
}

#[pin_data]
pub(in crate::kapi::drm) struct Calls {
    #[pin]
    chain: SpinLock<Chain>,
}

impl Calls {
    pub(in crate::kapi::drm) fn new() -> impl PinInit<Self> {
        pin_init!(Self { chain <- new_spinlock!(Chain(Cell::new(null()))) })
    }

    /// Passes `task` the place for work that has to wait until the locks are dropped, if the
    /// current task is within [`DrmDevice::call`].
    pub(super) fn with_unlocked<R>(&self, task: impl FnOnce(Option<&Unlocked>) -> R) -> R {
        let unlocked = self
            .chain
            .lock()
            .current()
            .map_or(null(), |call| &call.unlocked);
        // SAFETY: The call is further up this task's stack, so it outlives `task`.
        task(unsafe { unlocked.as_ref() })
    }

    /// Swaps the set of ignored objects, which the current task's check passes on to its commit.
    pub(super) fn replace_ignored(&self, objects: ObjectSet) -> ObjectSet {
        let chain = self.chain.lock();
        chain
            .current()
            .map_or(ObjectSet::EMPTY, |call| call.ignored.replace(objects))
    }

    /// Notes, in every running ioctl, that `objects` have changed hands.
    pub(super) fn note_moved(&self, objects: ObjectSet) {
        for call in self.chain.lock().iter() {
            call.moved.set(call.moved.get() | objects);
        }
    }
}

impl DrmDevice {
    /// Runs `attempt`, which takes and drops modeset locks, with the current task listed as calling
    /// on `file`. It runs again if its commit had to wait for something.
    pub(in crate::kapi::drm) fn call(
        &self,
        file: *mut bindings::drm_file,
        attempt: impl FnMut() -> Result,
    ) -> Result {
        let call = Call {
            next: Cell::new(null()),
            task: Task::current_raw(),
            file,
            moved: Cell::new(ObjectSet::EMPTY),
            ignored: Cell::new(ObjectSet::EMPTY),
            unlocked: Unlocked::default(),
        };
        {
            let chain = self.calls.chain.lock();
            // INVARIANT: `call` is unlinked below. The kernel does not unwind.
            call.next.set(chain.0.replace(&call));
        }
        let result = call.unlocked.drive(self, attempt);
        let chain = self.calls.chain.lock();
        let mut links =
            Iterator::chain([&chain.0].into_iter(), chain.iter().map(|call| &call.next));
        if let Some(link) = links.find(|link| core::ptr::eq(link.get(), &call)) {
            link.set(call.next.get());
        }
        result
    }
}

impl<T: Driver> Device<T> {
    /// Passes `task` the file that the current task is calling on, if there is one, with the
    /// objects that have changed hands since its ioctl began.
    pub(super) fn with_caller<R>(
        &self,
        task: impl FnOnce(Option<(&Caller<T>, ObjectSet)>) -> R,
    ) -> R {
        let chain = self.drm().calls.chain.lock();
        let call = chain.current().filter(|call| !call.file.is_null());
        // SAFETY: This task is in an ioctl on that file of this device, until after `task`.
        let call = call.map(|call| (unsafe { Caller::from_raw(call.file) }, call.moved.get()));
        drop(chain);
        task(call)
    }
}
