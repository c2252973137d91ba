// SPDX-License-Identifier: GPL-2.0

//! Taking a file's framebuffers and events from it, before the core does.

use crate::kapi::{
    bindings,
    drm::{
        kms::{framebuffer::put, Framebuffer},
        refuse, Driver, File,
    },
    list,
};
use core::mem::offset_of;
use kernel::prelude::*;

impl<T: Driver> File<T> {
    /// Passes the framebuffer with `id`, whoever made it, to `task`, or gives `ENOENT`.
    pub(crate) fn with_framebuffer<R>(
        &self,
        id: u32,
        task: impl FnOnce(&Framebuffer<T>) -> Result<R>,
    ) -> Result<R> {
        let device = self.device().drm().as_raw();
        // SAFETY: The file is open, and belongs to that device.
        let raw = unsafe { bindings::drm_framebuffer_lookup(device, self.as_raw(), id) };
        // SAFETY: The lookup took a reference, and the file keeps the device alive.
        let framebuffer = unsafe { Framebuffer::from_raw(raw) };
        let result = task(framebuffer.ok_or_else(|| refuse!(Kms, ENOENT, "no framebuffer {id}"))?);
        // SAFETY: This drops the lookup's reference, after its last use.
        unsafe { put(raw) };
        result
    }

    /// Takes one of the file's framebuffers from it: the one with `id`, or else any. It lives on
    /// while a plane has it, as after `CLOSEFB`. `last_look` runs before the file's reference goes.
    ///
    /// Gives `ENOENT` if the file has no such framebuffer.
    pub(crate) fn close_framebuffer(
        &self,
        id: Option<u32>,
        last_look: impl FnOnce(&Framebuffer<T>),
    ) -> Result {
        let raw = self.unlink_framebuffer(id).ok_or(ENOENT)?;
        // SAFETY: The file's reference has passed to this function.
        unsafe { Framebuffer::from_raw(raw) }.map(last_look);
        // SAFETY: This gives it up, after its last use.
        unsafe { put(raw) };
        Ok(())
    }

    /// Takes a framebuffer off the file's list. The list's reference passes to the caller.
    fn unlink_framebuffer(&self, id: Option<u32>) -> Option<*mut bindings::drm_framebuffer> {
        let file = self.as_raw();
        let link = offset_of!(bindings::drm_framebuffer, filp_head);
        // SAFETY: The file is open.
        let mutex = unsafe { &raw mut (*file).fbs_lock };
        // SAFETY: As above.
        let owned = unsafe { &raw mut (*file).fbs };
        // SAFETY: The mutex lives as long as the file.
        let _lock = unsafe { list::lock(mutex) };
        // SAFETY: That is how a file's framebuffers are linked, and the mutex protects the list.
        let mut owned = unsafe { list::entries::<bindings::drm_framebuffer>(owned, link) };
        // SAFETY: The list holds a reference to each entry.
        let raw = owned.find(|raw| id.is_none_or(|id| unsafe { (**raw).base.id } == id))?;
        // SAFETY: The entry is in the list, which is locked.
        unsafe { bindings::ochre_list_del_init(raw.wrapping_byte_add(link).cast()) };
        Some(raw)
    }

    /// Cancels the file's vblank and flip events.
    ///
    /// A wait for a vblank is freed, so that it does not keep the head's timer running until its
    /// sequence comes up. A flip still completes, and signals its fence, but tells no one.
    pub(crate) fn cancel_vblank_events(&self) {
        let drm = self.device().drm();
        let link = offset_of!(bindings::drm_pending_vblank_event, base.link);
        // SAFETY: The device is live.
        let head = unsafe { &raw mut (*drm.as_raw()).vblank_event_list };
        let _lock = drm.lock_events();
        // SAFETY: That is how these events are linked. The lock protects the list, and the loop
        // removes only the entry that it is at.
        for event in unsafe { list::entries::<bindings::drm_pending_vblank_event>(head, link) } {
            // SAFETY: A listed event is live, and the lock protects it.
            let base = unsafe { &raw mut (*event).base };
            // SAFETY: As above.
            let pending = unsafe { base.read() };
            if pending.file_priv != self.as_raw() {
                continue;
            }
            // SAFETY: The event is pending on this file, and the lock is held.
            unsafe { self.disown_event(base) };

            let is_flip = !pending.completion.is_null() || !pending.fence.is_null();
            // SAFETY: The event is still listed, so it is live.
            let pipe = unsafe { (*event).pipe };
            if let (false, Some(crtc)) = (is_flip, drm.crtc(pipe as usize)) {
                // SAFETY: That is the event's link in the locked list.
                unsafe { bindings::ochre_list_del_init(event.wrapping_byte_add(link).cast()) };
                // SAFETY: A listed event holds a vblank reference on the CRTC of its pipe.
                unsafe { bindings::drm_crtc_vblank_put(crtc.as_raw()) };
                // SAFETY: The event is `kmalloc()` memory, and is in no list any more.
                unsafe { bindings::kfree(event.cast()) };
            }
        }
    }

    /// Gives the file back the room that an event took, and leaves the event without a reader.
    ///
    /// # Safety
    ///
    /// `event` is pending on this file, and the device's event lock is held.
    unsafe fn disown_event(&self, event: *mut bindings::drm_pending_event) {
        // SAFETY: A pending event is live.
        let header = unsafe { (*event).event };
        // SAFETY: The header is part of the same allocation.
        let length = unsafe { (*header).length };
        // SAFETY: The file is open, and the lock protects its room for events.
        unsafe { (*self.as_raw()).event_space += length as c_int };
        // SAFETY: A pending event is live.
        let link = unsafe { &raw mut (*event).pending_link };
        // SAFETY: It is in the file's list of pending events, which the lock protects.
        unsafe { bindings::ochre_list_del_init(link) };
        // SAFETY: The lock protects the field, and the core frees an event that has no file.
        unsafe { (*event).file_priv = core::ptr::null_mut() };
    }
}
