// SPDX-License-Identifier: GPL-2.0

//! Which of the native device's objects a file sees.

use super::Native;
use crate::kapi::{bindings, drm::kms::internals::master, list};
use core::ptr::{null_mut, NonNull};
use kernel::{error::to_result, prelude::*, sync::Arc};

/// A lessee of the native device, which any number of files can share. The core lists only its
/// objects to those files, and lets them look up no others.
///
/// # Invariants
///
/// This owns a reference to `master`, a lessee of `native`'s owner. It is in none of the owner's
/// lists, so the core never revokes it.
pub(crate) struct View {
    pub(super) native: Arc<Native>,
    pub(super) master: NonNull<bindings::drm_master>,
}

// SAFETY: A master's reference count is atomic, and the rest is constant or locked.
unsafe impl Send for View {}
// SAFETY: As above.
unsafe impl Sync for View {}

impl View {
    /// A view of nothing.
    pub(crate) fn new(native: &Arc<Native>) -> Result<Self> {
        let master = master::allocate(native.as_raw())?;
        // SAFETY: `native` owns a reference, so the count is not zero.
        let lessor = unsafe { bindings::drm_master_get(native.owner) };
        // SAFETY: No one else knows of the new master. Its destructor gives the reference up.
        unsafe { (*master.as_ptr()).lessor = lessor };
        // INVARIANT: The result owns the first reference.
        Ok(Self {
            native: native.clone(),
            master,
        })
    }

    fn with_table<R>(&self, task: impl FnOnce(*mut bindings::idr) -> R) -> R {
        // SAFETY: The device is live.
        let mutex = unsafe { &raw mut (*self.native.config()).idr_mutex };
        // SAFETY: The mutex is initialised, and lives as long as the device.
        let _lock = unsafe { list::lock(mutex) };
        // SAFETY: The master is live.
        task(unsafe { &raw mut (*self.master.as_ptr()).leases })
    }

    /// Makes room for an object, so that [`View::show`] cannot fail.
    pub(crate) fn reserve(&self, id: u32) -> Result {
        let (mut slot, flags) = (id, bindings::GFP_KERNEL);
        // SAFETY: The table's lock is held. A null entry counts as none.
        let added = self.with_table(|table| unsafe {
            bindings::idr_alloc_u32(table, null_mut(), &mut slot, id as c_ulong, flags)
        });
        to_result(added).or_else(|error| (error == ENOSPC).then_some(()).ok_or(error))
    }

    /// Shows or hides an object. One that has no room stays hidden.
    pub(crate) fn show(&self, id: u32, is_visible: bool) {
        let entry = if is_visible {
            self.master.as_ptr().cast()
        } else {
            null_mut()
        };
        // SAFETY: The table's lock is held. The core only compares an entry with null.
        self.with_table(|table| unsafe { bindings::idr_replace(table, entry, id as c_ulong) });
    }
}

impl Drop for View {
    fn drop(&mut self) {
        // SAFETY: This gives up the reference that `self` owns, while the device is still live.
        unsafe { bindings::drm_master_put(&mut self.master.as_ptr()) };
    }
}
