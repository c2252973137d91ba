// SPDX-License-Identifier: GPL-2.0

//! Events that a client reads from its file.
//!
//! ```
//! use crate::kapi::drm::{Caller, Driver};
//!
//! /// Does `work` only if its end can be reported.
//! fn with_notice<T: Driver>(caller: &Caller<T>, work: impl FnOnce()) -> Result {
//!     let mut event = caller.reserve_event(0x8000_0000, [1, 2])?;
//!     work();
//!     event.send();
//!     Ok(())
//! }
//! ```

use super::{file::device_of, Caller, Driver, DrmDevice};
use crate::kapi::bindings;
use core::ptr::NonNull;
use kernel::{error::to_result, prelude::*, sync::aref::ARef};

/// The core frees this through a pointer to its first field.
#[repr(C)]
struct Pending<const WORDS: usize> {
    pending: bindings::drm_pending_event,
    header: bindings::drm_event,
    payload: [u32; WORDS],
}

/// An event that has its room in a file's queue, so that sending it cannot fail. If the file
/// closes first, sending does nothing.
///
/// # Invariants
///
/// `event`, until it is sent, is a reserved event of `device`, which `_keeper` keeps alive.
pub(crate) struct Reserved<K = ARef<DrmDevice>> {
    _keeper: K,
    device: *mut bindings::drm_device,
    event: Option<NonNull<bindings::drm_pending_event>>,
}

// SAFETY: The device's event lock protects the event.
unsafe impl<K: Send> Send for Reserved<K> {}

impl<K> Reserved<K> {
    /// # Safety
    ///
    /// `file` is open, and `keeper` keeps its device alive.
    pub(super) unsafe fn new<const WORDS: usize>(
        keeper: K,
        file: *mut bindings::drm_file,
        kind: u32,
        payload: [u32; WORDS],
    ) -> Result<Self> {
        let length = u32::try_from(size_of::<bindings::drm_event>() + size_of_val(&payload))?;
        let header = bindings::drm_event {
            type_: kind,
            length,
        };
        let pending = Pending {
            pending: Default::default(),
            header,
            payload,
        };
        let raw = KBox::into_raw(KBox::new(pending, GFP_KERNEL_ACCOUNT)?);
        // SAFETY: The file is open.
        let device = unsafe { device_of(file) };
        // SAFETY: `raw` came from a box just now.
        let header = unsafe { &raw mut (*raw).header };
        // SAFETY: The file and its device are live, and the payload directly follows the header.
        to_result(unsafe { bindings::drm_event_reserve_init(device, file, raw.cast(), header) })
            // SAFETY: On failure the core did not keep the pointer.
            .inspect_err(|_| drop(unsafe { KBox::from_raw(raw) }))?;
        // INVARIANT: It has just been reserved.
        Ok(Self {
            _keeper: keeper,
            device,
            event: NonNull::new(raw.cast()),
        })
    }

    /// Sends the event, unless that has been done.
    pub(crate) fn send(&mut self) {
        if let Some(event) = self.event.take() {
            // SAFETY: The event is reserved on this device, and the core takes it over.
            unsafe { bindings::drm_send_event(self.device, event.as_ptr()) };
        }
    }
}

impl<K> Drop for Reserved<K> {
    fn drop(&mut self) {
        if let Some(event) = self.event {
            // SAFETY: The event is reserved on this device and was not sent, so we may free it.
            unsafe { bindings::drm_event_cancel_free(self.device, event.as_ptr()) };
        }
    }
}

impl<T: Driver> Caller<T> {
    /// Reserves an event for this file. It gives `ENOMEM` when the file's queue is full.
    pub(crate) fn reserve_event<const WORDS: usize>(
        &self,
        kind: u32,
        payload: [u32; WORDS],
    ) -> Result<Reserved> {
        // SAFETY: The file is open, and that is a reference to its device.
        unsafe { Reserved::new(self.device().drm().into(), self.as_raw(), kind, payload) }
    }
}
