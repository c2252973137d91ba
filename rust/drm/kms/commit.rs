// SPDX-License-Identifier: GPL-2.0

//! Submitting a commit: the last steps that can fail, and the swap of its states.
//!
//! This follows the protocol of the atomic helpers, and uses their ordering of commits. It differs
//! from `drm_atomic_helper_commit()` in that the driver's updates travel with the commit, that
//! waits for fences have a time-out, and that the tail runs on a queue which unplugging drains.

use super::{
    crtc_commit::CrtcCommit,
    fence::Fences,
    state::AtomicCommit,
    tail::{CrtcUpdate, InlineTail, Tail},
    Callbacks, CommitMode, Crtc, KmsDriver, ModeObject, ObjectSet, Plane, PlaneProperties,
    PlaneType,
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

impl<'a, T: KmsDriver> AtomicCommit<'a, T> {
    fn cleanup(&self) {
        let crtcs = self.device.drm().crtcs_in(self.objects);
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
        let plane = self.device.drm().plane_of(crtc.head(), PlaneType::Cursor)?;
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

    /// Swaps the commit in, and returns its tail unless that is done or a worker has it.
    ///
    /// `keep_fences` gets each CRTC's unsignalled fences, and returns those that the tail is to
    /// wait for. `follow` gets each earlier commit that this one has to wait for. Both may refuse.
    pub(super) fn submit(
        mut self,
        nonblocking: bool,
        keep_fences: impl Fn(Fences) -> Result<Option<Fences>>,
        follow: impl Fn(CrtcCommit) -> Result,
    ) -> Result<Option<InlineTail>> {
        let (device, objects) = (self.device, self.objects);
        let mode = if nonblocking {
            CommitMode::Nonblocking
        } else {
            CommitMode::Blocking
        };
        let crtcs = || device.drm().crtcs_in(objects);
        let mut fences = KVec::with_capacity(crtcs().count(), GFP_KERNEL)?;
        for crtc in crtcs() {
            let unsignaled = Some(Fences::take(&mut self, crtc)?).filter(|all| !all.are_signaled());
            fences.push(unsignaled.map_or(Ok(None), &keep_fences)?, GFP_KERNEL)?;
        }

        if let (Some(crtc), [None]) = (crtcs().next(), &fences[..]) {
            if let Some(cursor) = self.async_cursor(crtc) {
                let update = self.prepare(crtc, CommitMode::AsyncCursor)?;
                // SAFETY: The plane came from `async_cursor()`, and has been locked since.
                unsafe { self.update_in_place(cursor) };
                T::commit(device, crtc.head(), update, CommitMode::AsyncCursor);
                return Ok(None);
            }
        }

        for previous in self.predecessors(objects) {
            // The helpers forget a CRTC's commit at its clean-up, which may be before its flip.
            if nonblocking && !previous.is_flip_done() {
                return Err(refuse!(Atomic, EBUSY, "busy with a previous commit"));
            }
            if !previous.is_hw_done() {
                follow(previous)?;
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
        for plane in device.drm().planes_in(objects) {
            // SAFETY: The plane is part of the commit, so this task holds its lock.
            let state = unsafe { plane.state() };
            plane.framebuffer.store(state.fb, Release);
        }
        // SAFETY: The commit was set up and swapped above, and the tail has each of its CRTCs. If
        // it is ready, the check and the swap have seen all commits before it done.
        Ok(unsafe { Tail::start(tail, device, is_ready) })
    }
}

impl<T: KmsDriver> Callbacks<T> {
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
        // SAFETY: This task holds the locks. `submit()` borrows nothing across the swap.
        let commit = unsafe { AtomicCommit::new(device, commit) };
        let tail = commit.submit(nonblocking, |fences| Ok(Some(fences)), |_| Ok(()));
        // Dropping the tail runs it.
        from_result(|| tail.map(|_| 0))
    }
}
