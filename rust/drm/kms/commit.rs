// SPDX-License-Identifier: GPL-2.0

//! Submitting a commit: the last steps that can fail, and the swap of its states.
//!
//! This follows the protocol of the atomic helpers, and uses their ordering of commits. It differs
//! from `drm_atomic_helper_commit()` in that the driver's updates travel with the commit, that
//! waits for fences are bounded and hold no lock, and that the tail runs on a queue which
//! unplugging drains.

use super::{
    fence::Fences,
    ignored::Ignored,
    state::AtomicCommit,
    tail::{CrtcUpdate, Tail},
    unlocked::{Obstacle, Unlocked},
    Callbacks, CommitMode, Crtc, Kms, ModeObject, ObjectSet, Plane, PlaneProperties, PlaneType,
};
use crate::kapi::{
    bindings,
    drm::{refuse, Device},
};
use kernel::{
    error::{from_result, to_result},
    prelude::*,
    sync::atomic::Release,
};

impl<'a, T: Kms> AtomicCommit<'a, T> {
    fn cleanup(&self) {
        let crtcs = self.device.core().crtcs_in(self.objects);
        crtcs.for_each(|crtc| T::cleanup(self.device, crtc.head()));
    }

    fn prepare(&self, crtc: &Crtc, mode: CommitMode) -> Result<T::Update> {
        let state = self.crtc_state(crtc).ok_or(EINVAL)?;
        T::prepare(self.device, &state, mode).inspect_err(|_| self.cleanup())
    }

    /// The plane of a legacy cursor update that can be applied to the plane's current state.
    ///
    /// Such an update must not wait for a flip that is under way, or the pointer would stutter.
    fn async_cursor(&self, crtc: &Crtc) -> Option<&'a Plane> {
        let plane = self
            .device
            .core()
            .plane_of(crtc.head(), PlaneType::Cursor)?;
        let cursor = ObjectSet::from(plane.object());
        if self.objects != cursor | ModeObject::Crtc(crtc.head()) {
            return None;
        }
        self.crtc_state(crtc)
            .filter(|state| state.legacy_cursor && !state.modeset)?;
        // SAFETY: The plane is part of the commit, so this task holds its lock.
        let old_crtc = unsafe { plane.state() }.crtc;
        // SAFETY: For the same reason it has a new state, which is ours.
        let new_crtc = unsafe { (*self.new_plane_state(plane)).crtc };
        (old_crtc == new_crtc && self.predecessors(cursor).all(|commit| commit.is_hw_done()))
            .then_some(plane)
    }

    /// # Safety
    ///
    /// [`AtomicCommit::async_cursor`] has returned `plane`.
    unsafe fn update_in_place(&mut self, plane: &Plane) {
        // SAFETY: The plane is part of the commit, so this task holds its lock.
        let current = unsafe { (*plane.as_raw()).state };
        // SAFETY: The plane is locked, and the commit that made its state is done with it.
        let current = unsafe { &mut *current };
        // SAFETY: The new state is ours, and `&mut self` shows that it is not borrowed.
        let new = unsafe { &mut *self.new_plane_state(plane) };
        // Dropping the proposed state then releases the old framebuffer.
        core::mem::swap(&mut current.fb, &mut new.fb);
        PlaneProperties::load(new).store(current);
        (current.src, current.dst, current.visible) = (new.src, new.dst, new.visible);
        plane.framebuffer.store(current.fb, Release);
    }

    /// The fences that the tail has to wait for on a CRTC. A blocking commit waits beforehand.
    fn pending_fences(
        &mut self,
        crtc: &Crtc,
        mode: CommitMode,
        unlocked: Option<&Unlocked>,
    ) -> Result<Option<Fences>> {
        let fences = Fences::take(self, crtc)?;
        match unlocked.filter(|_| mode == CommitMode::Blocking) {
            _ if fences.are_signaled() => Ok(None),
            None => Ok(Some(fences)),
            Some(unlocked) if unlocked.has_given_up_on_fences() => Ok(None),
            Some(unlocked) => Err(unlocked.retry_after(Obstacle::Fences(fences))),
        }
    }

    /// `unlocked` is missing for the kernel's other commits, which then wait under their locks.
    fn submit(mut self, mode: CommitMode, unlocked: Option<&Unlocked>) -> Result {
        let (device, objects, nonblocking) =
            (self.device, self.objects, mode == CommitMode::Nonblocking);
        let crtcs = || device.core().crtcs_in(objects);

        let mut fences = KVec::with_capacity(crtcs().count(), GFP_KERNEL)?;
        for crtc in crtcs() {
            fences.push(self.pending_fences(crtc, mode, unlocked)?, GFP_KERNEL)?;
        }
        if let (Some(crtc), [None]) = (crtcs().next(), &fences[..]) {
            if let Some(cursor) = self.async_cursor(crtc) {
                let update = self.prepare(crtc, CommitMode::AsyncCursor)?;
                // SAFETY: The plane came from `async_cursor()`, and has been locked since.
                unsafe { self.update_in_place(cursor) };
                T::commit(device, crtc.head(), update, CommitMode::AsyncCursor);
                return Ok(());
            }
        }

        for previous in self.predecessors(objects) {
            // The helpers forget a CRTC's commit when it is cleaned up, which may be before its flip.
            if nonblocking && !previous.is_flip_done() {
                return Err(refuse!(Atomic, EBUSY, "busy with a previous commit"));
            }
            if let Some(unlocked) = unlocked.filter(|_| !previous.is_hw_done()) {
                return Err(unlocked.retry_after(Obstacle::Commit(previous)));
            }
        }
        let is_modeset = self.crtc_states().any(|state| state.modeset);
        let is_ready = nonblocking && !is_modeset && matches!(fences[..], [None]);
        // SAFETY: The commit has been checked, and this task holds its locks.
        to_result(unsafe { bindings::drm_atomic_helper_setup_commit(self.raw, nonblocking) })?;

        let mut tail = Tail::<T>::new(self.raw, mode, fences.len())?;
        for (crtc, fences) in crtcs().zip(fences) {
            let (head, update) = (crtc.head(), self.prepare(crtc, mode)?);
            tail.push(CrtcUpdate {
                head,
                fences,
                update,
            });
        }
        // SAFETY: The commit has been set up, its locks are held, and nothing borrows its states.
        to_result(unsafe { bindings::drm_atomic_helper_swap_state(self.raw, true) })
            .inspect_err(|_| self.cleanup())?;
        for plane in device.core().planes_in(objects) {
            // SAFETY: The plane is part of the commit, so this task holds its lock.
            let state = unsafe { plane.state() };
            plane.framebuffer.store(state.fb, Release);
        }
        // SAFETY: The commit was set up and swapped above, and the tail has each of its CRTCs. If
        // it is ready, the check and the swap have seen all commits before it done.
        if is_ready && unsafe { tail.try_now(device) } {
            return Ok(());
        }
        // SAFETY: The commit was set up and swapped above, and the tail has each of its CRTCs.
        if let Some((tail, unlocked)) = unsafe { Tail::start(tail, device) }.zip(unlocked) {
            unlocked.run_later(tail);
        }
        Ok(())
    }
}

impl<T: Kms> Callbacks<T> {
    /// # Safety
    ///
    /// Called by the core, as `drm_mode_config_funcs::atomic_commit` of a `Device<T>`.
    pub(super) unsafe extern "C" fn atomic_commit(
        device: *mut bindings::drm_device,
        commit: *mut bindings::drm_atomic_commit,
        nonblocking: bool,
    ) -> c_int {
        // SAFETY: The caller vouches for the type of the device.
        let device = unsafe { Device::<T>::from_raw(device) };
        let mode = if nonblocking {
            CommitMode::Nonblocking
        } else {
            CommitMode::Blocking
        };
        let core = device.core();
        core.calls.with_unlocked(|unlocked| {
            // A second commit of one call would otherwise wait for the first for ever.
            unlocked.inspect(|unlocked| unlocked.finish());
            from_result(|| {
                let ignored = core.calls.replace_ignored(ObjectSet::EMPTY);
                // SAFETY: The check of this commit, which is still locked, left those objects out.
                let ignored = unsafe { Ignored::new(core, commit, ignored) }?;
                // SAFETY: This task holds the locks. `submit()` borrows nothing across the swap.
                unsafe { AtomicCommit::new(device, commit) }.submit(mode, unlocked)?;
                ignored.discard();
                Ok(0)
            })
        })
    }
}
