// SPDX-License-Identifier: GPL-2.0

//! The tail of a commit: all that happens once it can no longer fail.

use super::{fence::Fences, CommitMode, Crtc, Kms};
use crate::kapi::{bindings, drm::Device};
use core::ptr::null_mut;
use kernel::{prelude::*, types::Opaque};

/// One CRTC's share of a commit.
pub(super) struct CrtcUpdate<T: Kms> {
    pub(super) head: usize,
    /// Those that are still to be waited for.
    pub(super) fences: Option<Fences>,
    pub(super) update: T::Update,
}

/// # Invariants
///
/// From [`Tail::start`] on, this owns a reference to `commit`, which is of a `Device<T>`, has been
/// set up and swapped, and has an entry in `crtcs` for each of its CRTCs.
#[repr(C)]
pub(super) struct Tail<T: Kms> {
    work: Opaque<bindings::work_struct>,
    commit: *mut bindings::drm_atomic_commit,
    crtcs: KVec<CrtcUpdate<T>>,
    mode: CommitMode,
}

/// A started tail that this task runs itself, by dropping this.
///
/// # Invariants
///
/// `work` is the first field of a started tail that this owns, and `run` is that tail's function.
pub(super) struct InlineTail {
    work: *mut bindings::work_struct,
    run: unsafe extern "C" fn(*mut bindings::work_struct),
}

impl Drop for InlineTail {
    fn drop(&mut self) {
        // SAFETY: By the type invariant, this is the tail's only run.
        unsafe { (self.run)(self.work) };
    }
}

impl<T: Kms> Tail<T> {
    /// Makes a tail with room for `count` CRTCs.
    pub(super) fn new(
        commit: *mut bindings::drm_atomic_commit,
        mode: CommitMode,
        count: usize,
    ) -> Result<KBox<Self>> {
        let (work, crtcs) = (Opaque::uninit(), KVec::with_capacity(count, GFP_KERNEL)?);
        Ok(KBox::new(
            Self {
                work,
                commit,
                crtcs,
                mode,
            },
            GFP_KERNEL,
        )?)
    }

    pub(super) fn push(&mut self, crtc: CrtcUpdate<T>) {
        // `new()` made the room.
        let _ = self.crtcs.push_within_capacity(crtc);
    }

    /// Queues a nonblocking tail. Any other is returned, as is one that can no longer be queued.
    ///
    /// # Safety
    ///
    /// The tail's commit is of `device`, has just been set up and swapped, and has no CRTC that was
    /// not pushed. This task holds a reference to it.
    pub(super) unsafe fn start(this: KBox<Self>, device: &Device<T>) -> Option<InlineTail> {
        let nonblocking = this.mode == CommitMode::Nonblocking;
        // SAFETY: The caller's reference shows that the count is not zero.
        unsafe { bindings::ochre_drm_atomic_commit_get(this.commit) };
        let work = KBox::into_raw(this).cast::<bindings::work_struct>();
        let enqueue = |queue| {
            // SAFETY: The work is the tail's first field, and stays in place until it has run.
            unsafe { bindings::ochre_init_commit_work(work, Some(Self::run)) };
            // SAFETY: The queue is live, and its worker takes the tail over.
            unsafe { bindings::ochre_queue_work(queue, work) };
        };
        let queued = nonblocking && device.core().with_queue(enqueue);
        // INVARIANT: No worker has the tail.
        (!queued).then(|| InlineTail {
            work,
            run: Self::run,
        })
    }

    /// # Safety
    ///
    /// `work` is the first field of a started tail, which the caller hands over.
    unsafe extern "C" fn run(work: *mut bindings::work_struct) {
        // The tail keeps its address to the end. The workqueue would take another head's tail at
        // the same address for this one, and have it wait.
        // SAFETY: `start()` got the pointer from a box, and the caller hands it over.
        let mut this = unsafe { KBox::from_raw(work.cast::<Self>()) };
        let (commit, crtcs) = (this.commit, core::mem::take(&mut this.crtcs));
        // SAFETY: The tail holds a reference to the commit, whose device never changes.
        let raw = unsafe { (*commit).dev };
        // SAFETY: By the type invariant it is a `Device<T>`, which the commit holds a reference to.
        let device = unsafe { Device::<T>::from_raw(raw) };
        for fences in crtcs.iter().filter_map(|crtc| crtc.fences.as_ref()) {
            // An uninterruptible wait does not fail.
            let _ = fences.wait(device.core(), false);
        }
        // SAFETY: The commit has been set up and swapped, so its old states are its own.
        unsafe { bindings::drm_atomic_helper_wait_for_dependencies(commit) };
        // SAFETY: It is this commit's turn, so no other writes its objects' legacy fields.
        unsafe { bindings::drm_atomic_helper_update_legacy_modeset_state(raw, commit) };
        for CrtcUpdate { head, update, .. } in crtcs {
            if let Some(crtc) = device.core().crtc(head) {
                // SAFETY: The CRTC is part of the commit, whose turn it is until `hw_done`.
                unsafe { this.update_crtc(device, crtc, update) };
            }
        }
        // SAFETY: Every event has been passed on, and the new states are not used again.
        unsafe { bindings::drm_atomic_helper_commit_hw_done(commit) };
        // SAFETY: This reads only the commit's own references, not its new states.
        unsafe { bindings::drm_atomic_helper_wait_for_flip_done(raw, commit) };
        // SAFETY: This follows `hw_done`, as it has to.
        unsafe { bindings::drm_atomic_helper_commit_cleanup_done(commit) };
        // SAFETY: This gives up the tail's reference, after its last use.
        unsafe { bindings::ochre_drm_atomic_commit_put(commit) };
    }

    /// # Safety
    ///
    /// The CRTC is part of the commit, whose turn it is, and which has not signalled `hw_done`.
    unsafe fn update_crtc(&self, device: &Device<T>, crtc: &Crtc, update: T::Update) {
        // SAFETY: The commit is live, and the CRTC is of its device.
        let old =
            unsafe { bindings::ochre_drm_atomic_get_old_crtc_state(self.commit, crtc.as_raw()) };
        // SAFETY: As above.
        let new =
            unsafe { bindings::ochre_drm_atomic_get_new_crtc_state(self.commit, crtc.as_raw()) };
        // SAFETY: No later commit replaces or frees the new state before `hw_done`.
        let modeset = unsafe { bindings::ochre_drm_atomic_crtc_needs_modeset(new) };
        // SAFETY: The commit owns the old state.
        if modeset && unsafe { (*old).active } {
            crtc.stop_vblank();
        }
        T::commit(device, crtc.head(), update, self.mode);
        // SAFETY: The new state is still there, and `active` is constant after the check.
        if modeset && unsafe { (*new).active } {
            // SAFETY: So is the mode.
            let mode = unsafe { &(*new).adjusted_mode };
            // SAFETY: Vblanks were stopped above, or have been off, and the mode passed the check.
            unsafe { crtc.start_vblank(mode) };
        }
        // SAFETY: The event belongs to this commit, and no other looks at it.
        let event = unsafe { (*new).event };
        if !event.is_null() {
            // SAFETY: As above. Clearing it tells the helpers that it was passed on.
            unsafe { (*new).event = null_mut() };
            // SAFETY: The flag is constant after the check.
            let at_vblank = !unsafe { (*new).async_flip };
            // SAFETY: The event was taken from the state, so it is ours to hand over.
            unsafe { crtc.send_event(event, at_vblank) };
        }
    }
}
