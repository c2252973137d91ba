// SPDX-License-Identifier: GPL-2.0

//! The mode-setting ioctls that are running.
//!
//! The core does not tell an atomic check which file it is for. This list does, by the task.

use crate::kapi::{bindings, drm::kms::ObjectSet};
use core::{cell::Cell, ptr::null};
use kernel::{
    prelude::*,
    sync::{new_spinlock, SpinLock},
    task::Task,
};

/// A running ioctl, on its task's stack. Its cells are protected by the list's lock.
struct Call {
    next: Cell<*const Call>,
    task: *mut bindings::task_struct,
    file: *mut bindings::drm_file,
    moved: Cell<ObjectSet>,
}

/// # Invariants
///
/// Every pointer in the chain is null or points to a live [`Call`].
struct Chain(Cell<*const Call>);

// SAFETY: The calls are only reached through the lock around the chain.
unsafe impl Send for Chain {}

impl Chain {
    fn iter(&self) -> impl Iterator<Item = &Call> {
        // SAFETY: By the type invariant; a call leaves the chain under the lock, before it ends.
        let follow = |link: &Cell<*const Call>| unsafe { link.get().as_ref() };
        core::iter::successors(follow(&self.0), move |call| follow(&call.next))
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

    /// Runs `ioctl`, with the current task listed as calling on `file`.
    pub(super) fn record<R>(&self, file: *mut bindings::drm_file, ioctl: impl FnOnce() -> R) -> R {
        let call = Call {
            next: Cell::new(null()),
            task: Task::current_raw(),
            file,
            moved: Cell::new(ObjectSet::EMPTY),
        };
        {
            let chain = self.chain.lock();
            // INVARIANT: `call` is unlinked below. The kernel does not unwind.
            call.next.set(chain.0.replace(&call));
        }
        let result = ioctl();
        let chain = self.chain.lock();
        let mut links =
            Iterator::chain([&chain.0].into_iter(), chain.iter().map(|call| &call.next));
        if let Some(link) = links.find(|link| core::ptr::eq(link.get(), &call)) {
            link.set(call.next.get());
        }
        result
    }

    /// The file that the current task is calling on, and the objects that moved since it began.
    /// The file stays open until that ioctl returns.
    pub(in crate::kapi::drm) fn current(&self) -> Option<(*mut bindings::drm_file, ObjectSet)> {
        let chain = self.chain.lock();
        let call = chain.iter().find(|call| call.task == Task::current_raw())?;
        Some((call.file, call.moved.get()))
    }

    /// Notes, in every running ioctl, that `objects` have changed hands.
    pub(in crate::kapi::drm) fn note_moved(&self, objects: ObjectSet) {
        self.chain
            .lock()
            .iter()
            .for_each(|call| call.moved.set(call.moved.get() | objects));
    }
}
