// SPDX-License-Identifier: GPL-2.0

//! Events that a client reads from its file.

use super::{list, Caller, Core, Driver, File};
use crate::kapi::bindings;
use core::{
    mem::{offset_of, ManuallyDrop},
    ptr::NonNull,
};
use kernel::{error::to_result, prelude::*, sync::aref::ARef};

/// What follows the header of a private event.
pub(crate) type Payload = [u32; 2];

/// The core frees this through a pointer to its first field.
#[repr(C)]
struct Pending {
    pending: bindings::drm_pending_event,
    header: bindings::drm_event,
    payload: Payload,
}

/// An event that has its room in a file's queue, so that sending it cannot fail. If the file
/// closes first, sending does nothing.
///
/// # Invariants
///
/// `event` is a reserved event of `device` that has been neither sent nor cancelled.
pub(crate) struct Reserved {
    device: ARef<Core>,
    event: NonNull<bindings::drm_pending_event>,
}

// SAFETY: The device's event lock protects the event.
unsafe impl Send for Reserved {}

impl Reserved {
    pub(crate) fn send(self) {
        let this = ManuallyDrop::new(self);
        // SAFETY: By the type invariant. The core takes the event over, and the reference to the
        // device is moved out of a value that is not dropped.
        unsafe {
            bindings::drm_send_event(this.device.as_raw(), this.event.as_ptr());
            drop(core::ptr::read(&this.device));
        }
    }
}

impl Drop for Reserved {
    fn drop(&mut self) {
        // SAFETY: By the type invariant.
        unsafe { bindings::drm_event_cancel_free(self.device.as_raw(), self.event.as_ptr()) };
    }
}

impl<T: Driver> Caller<T> {
    /// Reserves an event for this file. It gives `ENOMEM` when the file's queue is full.
    pub(crate) fn reserve_event(&self, kind: u32, payload: Payload) -> Result<Reserved> {
        let length = (size_of::<bindings::drm_event>() + size_of::<Payload>()) as u32;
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
        let device = self.device().core();
        // SAFETY: The file and its device are live, and the payload directly follows the header.
        to_result(unsafe {
            bindings::drm_event_reserve_init(
                device.as_raw(),
                self.as_raw(),
                raw.cast(),
                &raw mut (*raw).header,
            )
        })
        // SAFETY: On failure the core did not keep the pointer.
        .inspect_err(|_| drop(unsafe { KBox::from_raw(raw) }))?;
        // INVARIANT: It has just been reserved.
        Ok(Reserved {
            device: device.into(),
            event: NonNull::new(raw.cast()).ok_or(ENOMEM)?,
        })
    }
}

impl<T: Driver> File<T> {
    /// Cancels the file's vblank and flip events.
    ///
    /// A wait for a vblank is freed, so that it does not keep the head's timer running until its
    /// sequence comes up. A flip still completes, and signals its fence, but tells no one.
    pub(crate) fn cancel_vblank_events(&self) {
        let core = self.device().core();
        let device = core.as_raw();
        let link = offset_of!(bindings::drm_pending_vblank_event, base.link);
        // SAFETY: The event lock protects the list, the events in it, and the file's list of
        // pending events and its room for them. Each listed event is `kmalloc()` memory, and holds
        // a vblank reference on the CRTC with the index `pipe`.
        unsafe {
            bindings::ochre_spin_lock_irq(&raw mut (*device).event_lock);
            for event in list::entries::<bindings::drm_pending_vblank_event>(
                &raw mut (*device).vblank_event_list,
                link,
            ) {
                let base = &raw mut (*event).base;
                if (*base).file_priv != self.as_raw() {
                    continue;
                }
                (*self.as_raw()).event_space += (*(*base).event).length as c_int;
                bindings::ochre_list_del_init(&raw mut (*base).pending_link);
                (*base).file_priv = core::ptr::null_mut();

                let is_flip = !(*base).completion.is_null() || !(*base).fence.is_null();
                if let (false, Some(crtc)) = (is_flip, core.crtc((*event).pipe as usize)) {
                    bindings::ochre_list_del_init(&raw mut (*base).link);
                    bindings::drm_crtc_vblank_put(crtc.as_raw());
                    bindings::kfree(event.cast());
                }
            }
            bindings::ochre_spin_unlock_irq(&raw mut (*device).event_lock);
        }
    }
}
