// SPDX-License-Identifier: GPL-2.0

//! The tail of a commit: all that happens once it can no longer fail.

use super::{fence::Fences, CommitMode, Crtc, KmsDriver};
use crate::kapi::{bindings, drm::Device};
use core::{mem::offset_of, ptr::null_mut};
use kernel::{prelude::*, types::Opaque};

// A tail, its delayed work and the work in that are all at one address.
static_assert!(offset_of!(bindings::delayed_work, work) == 0);

type WorkFunction = unsafe extern "C" fn(*mut bindings::work_struct);

/// One CRTC's share of a commit.
pub(super) struct CrtcUpdate<T: KmsDriver> {
    pub(super) head: usize,
    /// The fences that are still to be waited for.
    pub(super) fences: Option<Fences>,
    pub(super) update: T::Update,
}

/// # Invariants
///
/// From [`Tail::start`] on, this owns a reference to `commit`, which is of a `Device<T>`, has been
/// set up and swapped, and has an entry in `crtcs` for each of its CRTCs. Once it has been carried
/// out, `commit` is null.
#[repr(C)]
pub(super) struct Tail<T: KmsDriver> {
    work: Opaque<bindings::delayed_work>,
    commit: *mut bindings::drm_atomic_commit,
    crtcs: KVec<CrtcUpdate<T>>,
    mode: CommitMode,
}

/// A started tail that the current task runs itself, by dropping this value.
///
/// # Invariants
///
/// `work` is the first field of a started tail that this owns, and the functions are that tail's.
/// The work is not in use when this is dropped.
pub(super) struct InlineTail {
    pub(super) work: *mut bindings::work_struct,
    run: WorkFunction,
    pub(super) carry_out: WorkFunction,
}

impl Drop for InlineTail {
    fn drop(&mut self) {
        // SAFETY: This owns the tail, and no worker has it any more.
        unsafe { (self.run)(self.work) };
    }
}

impl<T: KmsDriver> Tail<T> {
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

    /// Queues a nonblocking tail, or returns the tail if it is blocking or can no longer be queued.
    /// A tail that `is_ready` ends here if the driver can show it at once, which saves a wake-up.
    ///
    /// # Safety
    ///
    /// The tail's commit is of `device`, has just been set up and swapped, and has no CRTC that was
    /// not pushed. This task holds a reference to it. If it `is_ready`, it is nonblocking, and has
    /// no mode set, no fence and no earlier commit to wait for.
    pub(super) unsafe fn start(
        mut this: KBox<Self>,
        device: &Device<T>,
        is_ready: bool,
    ) -> Option<InlineTail> {
        if let (true, [CrtcUpdate { head, update, .. }]) = (is_ready, &mut this.crtcs[..]) {
            let head = *head;
            if (T::OPTIONS.try_commit)(device, head, update) {
                // SAFETY: With nothing to wait for, it is this commit's turn.
                unsafe { this.finish(device, [(head, None)]) };
                return None;
            }
        }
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
        let queued = nonblocking && device.drm().with_queue(enqueue);
        // INVARIANT: No worker has the tail.
        (!queued).then(|| InlineTail {
            work,
            run: Self::run,
            carry_out: Self::carry_out,
        })
    }

    /// # Safety
    ///
    /// `work` is the first field of a started tail, which the caller hands over.
    unsafe extern "C" fn run(work: *mut bindings::work_struct) {
        // SAFETY: The tail is started, and is this function's alone.
        unsafe { Self::carry_out(work) };
        // Freed only now: the workqueue would mistake another head's tail at the same address for
        // this one, and make it wait.
        // SAFETY: `start()` got the pointer from a box, and the caller hands it over.
        drop(unsafe { KBox::from_raw(work.cast::<Self>()) });
    }

    /// Carries the commit out. A second call does nothing.
    ///
    /// # Safety
    ///
    /// `work` is the first field of a started tail, of which no one else uses any other field.
    unsafe extern "C" fn carry_out(work: *mut bindings::work_struct) {
        // SAFETY: The tail is live. Only its work may be in use, and that is opaque.
        let this = unsafe { &mut *work.cast::<Self>() };
        let (commit, crtcs) = (this.commit, core::mem::take(&mut this.crtcs));
        if commit.is_null() {
            return;
        }
        // SAFETY: The tail holds a reference to the commit, whose device never changes.
        let raw = unsafe { (*commit).dev };
        // SAFETY: By the type invariant it is a `Device<T>`, which the commit holds a reference to.
        let device = unsafe { Device::<T>::from_raw(raw) };
        for fences in crtcs.iter().filter_map(|crtc| crtc.fences.as_ref()) {
            // An uninterruptible wait does not fail.
            let _ = fences.wait(device.drm(), false);
        }
        // SAFETY: The commit has been set up and swapped, so its old states are its own.
        unsafe { bindings::drm_atomic_helper_wait_for_dependencies(commit) };
        let updates = crtcs.into_iter().map(|crtc| (crtc.head, Some(crtc.update)));
        // SAFETY: After those waits, it is this commit's turn.
        unsafe { this.finish(device, updates) };
        this.commit = null_mut();
        // SAFETY: This gives up the tail's reference, after its last use.
        unsafe { bindings::ochre_drm_atomic_commit_put(commit) };
    }

    /// Gives the driver the updates that it does not have yet, sends the events, and cleans up.
    ///
    /// # Safety
    ///
    /// This is the only call, and it is the commit's turn. `updates` has each of its heads.
    unsafe fn finish(
        &self,
        device: &Device<T>,
        updates: impl IntoIterator<Item = (usize, Option<T::Update>)>,
    ) {
        let (raw, commit) = (device.drm().as_raw(), self.commit);
        // SAFETY: It is this commit's turn, so no other writes its objects' legacy fields.
        unsafe { bindings::drm_atomic_helper_update_legacy_modeset_state(raw, commit) };
        for (head, update) in updates {
            if let Some(crtc) = device.drm().crtc(head) {
                // SAFETY: The CRTC is part of the commit, whose turn it is until `hw_done`.
                unsafe { self.update_crtc(device, crtc, update) };
            }
        }
        // SAFETY: Every event has been passed on, and the new states are not used again.
        unsafe { bindings::drm_atomic_helper_commit_hw_done(commit) };
        // The driver holds on to what the hardware still reads, so only a caller has to wait.
        if self.mode == CommitMode::Blocking {
            // SAFETY: This reads only the commit's own references, not its new states.
            unsafe { bindings::drm_atomic_helper_wait_for_flip_done(raw, commit) };
        }
        // SAFETY: This follows `hw_done`, as it has to.
        unsafe { bindings::drm_atomic_helper_commit_cleanup_done(commit) };
    }

    /// # Safety
    ///
    /// The CRTC is part of the commit, whose turn it is, and which has not signalled `hw_done`.
    unsafe fn update_crtc(&self, device: &Device<T>, crtc: &Crtc, update: Option<T::Update>) {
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
        // SAFETY: The new state is there, and the flag is constant after the check.
        let is_async = unsafe { (*new).async_flip };
        let mode = match self.mode {
            CommitMode::Nonblocking if is_async => CommitMode::AsyncFlip,
            mode => mode,
        };
        if let Some(update) = update {
            T::commit(device, crtc.head(), update, mode);
        }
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
            // SAFETY: The event was taken from the state, so it is ours to hand over.
            unsafe { crtc.send_event(event, !is_async) };
        }
    }
}
