// SPDX-License-Identifier: GPL-2.0

//! Carrying out a commit.
//!
//! This follows the protocol of the atomic helpers, and uses their ordering of commits. It differs
//! from `drm_atomic_helper_commit()` in that the driver's updates travel with the commit, that
//! waits for fences are bounded and hold no lock, and that the work runs on a queue which
//! unplugging drains.

use super::{
    change::Proposal,
    fence::Fences,
    unlocked::{Obstacle, Unlocked},
    Callbacks, Due, Head, Kind, Kms, Object, ObjectSet,
};
use crate::kapi::{bindings, drm::Device};
use core::ptr::null_mut;
use kernel::{
    error::{from_result, to_result},
    prelude::*,
    sync::atomic::Release,
    types::Opaque,
};

/// One head's share of a commit.
struct Step<T: Kms> {
    head: usize,
    /// Those that are still to be waited for.
    fences: Option<Fences>,
    update: T::Update,
}

/// A commit that can no longer fail.
///
/// # Invariants
///
/// From [`Job::start`] on, this owns a reference to `commit`, which has been set up and swapped,
/// and has one step for each of the commit's CRTCs.
#[repr(C)]
struct Job<T: Kms> {
    work: Opaque<bindings::work_struct>,
    commit: *mut bindings::drm_atomic_commit,
    steps: KVec<Step<T>>,
    nonblocking: bool,
}

/// A started job that this task carries out itself, by dropping this.
///
/// # Invariants
///
/// `work` is the first field of a started job that this owns, and `run` is that job's function.
pub(super) struct Tail {
    work: *mut bindings::work_struct,
    run: unsafe extern "C" fn(*mut bindings::work_struct),
}

impl Drop for Tail {
    fn drop(&mut self) {
        // SAFETY: By the type invariant, this is the job's only run.
        unsafe { (self.run)(self.work) };
    }
}

impl<T: Kms> Job<T> {
    /// Queues a nonblocking job. Any other is returned, as is one that can no longer be queued.
    ///
    /// # Safety
    ///
    /// The job's commit has just been set up and swapped, and this task holds its locks.
    unsafe fn start(job: KBox<Self>, device: &Device<T>) -> Option<Tail> {
        let nonblocking = job.nonblocking;
        // SAFETY: The core holds a reference until `atomic_commit` returns.
        unsafe { bindings::ochre_drm_atomic_commit_get(job.commit) };
        let work = KBox::into_raw(job).cast::<bindings::work_struct>();
        let enqueue = |queue| {
            // SAFETY: The work is the job's first field, and stays in place until it has run.
            unsafe { bindings::ochre_init_commit_work(work, Some(Self::run)) };
            // SAFETY: The queue is live, and its worker takes the job over.
            unsafe { bindings::ochre_queue_work(queue, work) };
        };
        let queued = nonblocking && device.core().with_queue(enqueue);
        // INVARIANT: No worker has the job.
        (!queued).then(|| Tail {
            work,
            run: Self::run,
        })
    }

    /// # Safety
    ///
    /// `work` is the first field of a started job, which the caller hands over.
    unsafe extern "C" fn run(work: *mut bindings::work_struct) {
        // The job keeps its address to the end. The workqueue would take another head's job at
        // the same address for this one, and have it wait.
        // SAFETY: By the contract.
        let mut job = unsafe { KBox::from_raw(work.cast::<Self>()) };
        let (commit, steps) = (job.commit, core::mem::take(&mut job.steps));
        let due = if job.nonblocking { Due::Next } else { Due::Now };
        // SAFETY: The commit holds a reference to its device.
        let (raw, device) = unsafe { ((*commit).dev, Device::<T>::from_raw((*commit).dev)) };
        for fences in steps.iter().filter_map(|step| step.fences.as_ref()) {
            // An uninterruptible wait does not fail.
            let _ = fences.wait(device.core(), false);
        }
        // SAFETY: By the type invariant. The new states are ours until `commit_hw_done()`, which
        // comes after every event has been passed on. The calls are in the order that the helpers
        // prescribe.
        unsafe {
            bindings::drm_atomic_helper_wait_for_dependencies(commit);
            bindings::drm_atomic_helper_update_legacy_modeset_state(raw, commit);
            for step in steps {
                if let Some(head) = device.core().head(step.head) {
                    Self::show(device, commit, head, step.update, due);
                }
            }
            bindings::drm_atomic_helper_commit_hw_done(commit);
            bindings::drm_atomic_helper_wait_for_flip_done(raw, commit);
            bindings::drm_atomic_helper_commit_cleanup_done(commit);
            bindings::ochre_drm_atomic_commit_put(commit);
        }
    }

    /// # Safety
    ///
    /// The head's CRTC is part of `commit`, whose turn it is, and whose new states are ours.
    unsafe fn show(
        device: &Device<T>,
        commit: *mut bindings::drm_atomic_commit,
        head: &Head,
        update: T::Update,
        due: Due,
    ) {
        // SAFETY: By the contract. Clearing the event tells the helpers that it was passed on.
        unsafe {
            let old = bindings::ochre_drm_atomic_get_old_crtc_state(commit, head.crtc());
            let new = bindings::ochre_drm_atomic_get_new_crtc_state(commit, head.crtc());
            let modeset = bindings::ochre_drm_atomic_crtc_needs_modeset(new);
            if modeset && (*old).active {
                head.stop_vblank();
            }
            T::present(device, head.index(), update, due);
            if modeset && (*new).active {
                head.start_vblank(&raw const (*new).adjusted_mode);
            }
            let event = (&raw mut (*new).event).replace(null_mut());
            if !event.is_null() {
                head.complete(event, !(*new).async_flip);
            }
        }
    }
}

/// Whether the commit is a legacy cursor update that can be applied to the plane's current state.
///
/// Such an update must not wait for a flip that is under way, or the pointer would stutter.
fn is_cursor_update<T: Kms>(proposal: &Proposal<'_, T>, head: &Head, objects: ObjectSet) -> bool {
    let cursor = ObjectSet::of(head.index(), Kind::Cursor);
    if objects != cursor | ObjectSet::of(head.index(), Kind::Crtc)
        || proposal
            .change(head)
            .is_none_or(|change| !change.legacy_cursor || change.modeset)
    {
        return false;
    }
    // SAFETY: The plane is part of the commit, so this task holds the lock of its current state.
    let old_crtc = unsafe { (*(*head.plane(Kind::Cursor)).state).crtc };
    // SAFETY: For the same reason it has a new state, which is ours.
    let new_crtc = unsafe { (*proposal.plane_state(head, Kind::Cursor)).crtc };
    old_crtc == new_crtc
        && proposal
            .predecessors(cursor)
            .all(|commit| commit.is_hw_done())
}

/// # Safety
///
/// [`is_cursor_update`] has agreed.
unsafe fn update_cursor_in_place<T: Kms>(proposal: &mut Proposal<'_, T>, head: &Head) {
    // SAFETY: The plane is locked, and the commit that made its state is done with it.
    let current = unsafe { &mut *(*head.plane(Kind::Cursor)).state };
    // SAFETY: The plane is part of the commit, whose states are ours and are not borrowed.
    let new = unsafe { &mut *proposal.plane_state(head, Kind::Cursor) };
    // Dropping the proposed state then releases the old framebuffer.
    core::mem::swap(&mut current.fb, &mut new.fb);
    (current.crtc_x, current.crtc_y) = (new.crtc_x, new.crtc_y);
    (current.crtc_w, current.crtc_h) = (new.crtc_w, new.crtc_h);
    (current.src_x, current.src_y) = (new.src_x, new.src_y);
    (current.src_w, current.src_h) = (new.src_w, new.src_h);
    (current.src, current.dst, current.visible) = (new.src, new.dst, new.visible);
    head.shown(Kind::Cursor).store(current.fb, Release);
}

/// `unlocked` is missing for the kernel's other commits, which then wait under their locks.
fn submit<T: Kms>(
    mut proposal: Proposal<'_, T>,
    objects: ObjectSet,
    nonblocking: bool,
    unlocked: Option<&Unlocked>,
) -> Result {
    let (device, commit) = (proposal.device, proposal.raw);
    let heads = || {
        let crtcs = objects.iter().filter(|object| object.kind == Kind::Crtc);
        crtcs.filter_map(|crtc| device.core().head(crtc.head))
    };
    let prepare = |proposal: &Proposal<'_, T>, head, due| {
        T::prepare(device, &proposal.change(head).ok_or(EINVAL)?, due)
            .inspect_err(|_| heads().for_each(|head| T::abandon(device, head.index())))
    };

    let mut fences = KVec::with_capacity(heads().count(), GFP_KERNEL)?;
    for head in heads() {
        let pending = Some(Fences::take(&mut proposal, head)?).filter(|all| !all.are_signaled());
        let pending = match (pending, unlocked) {
            (Some(pending), Some(unlocked)) if !nonblocking => {
                if !unlocked.has_given_up_on_fences() {
                    return Err(unlocked.retry_after(Obstacle::Fences(pending)));
                }
                None
            }
            (pending, _) => pending,
        };
        fences.push(pending, GFP_KERNEL)?;
    }

    if let (Some(head), [None]) = (heads().next(), &fences[..]) {
        if is_cursor_update(&proposal, head, objects) {
            let update = prepare(&proposal, head, Due::Soon)?;
            // SAFETY: That was checked above, and the locks have been held since.
            unsafe { update_cursor_in_place(&mut proposal, head) };
            T::present(device, head.index(), update, Due::Soon);
            return Ok(());
        }
    }

    let unfinished = proposal
        .predecessors(objects)
        .find(|commit| !commit.is_hw_done());
    if let Some((previous, unlocked)) = unfinished.zip(unlocked) {
        return Err(if nonblocking && !previous.is_flip_done() {
            EBUSY
        } else {
            unlocked.retry_after(Obstacle::Commit(previous))
        });
    }
    // SAFETY: The commit has been checked, and this task holds its locks.
    to_result(unsafe { bindings::drm_atomic_helper_setup_commit(commit, nonblocking) })?;

    let job = Job {
        work: Opaque::uninit(),
        commit,
        steps: KVec::with_capacity(fences.len(), GFP_KERNEL)?,
        nonblocking,
    };
    let mut job = KBox::new(job, GFP_KERNEL)?;
    for (head, fences) in heads().zip(fences) {
        let step = Step {
            head: head.index(),
            fences,
            update: prepare(
                &proposal,
                head,
                if nonblocking { Due::Next } else { Due::Now },
            )?,
        };
        // The room was made above.
        let _ = job.steps.push_within_capacity(step);
    }
    // SAFETY: The commit has been set up, its locks are held, and nothing borrows its states.
    to_result(unsafe { bindings::drm_atomic_helper_swap_state(commit, true) })
        .inspect_err(|_| heads().for_each(|head| T::abandon(device, head.index())))?;
    let planes = objects
        .iter()
        .filter(|object| Kind::PLANES.contains(&object.kind));
    for Object { head, kind } in planes {
        if let Some(head) = device.core().head(head) {
            // SAFETY: The plane's lock keeps its state in place.
            let framebuffer = unsafe { (*(*head.plane(kind)).state).fb };
            head.shown(kind).store(framebuffer, Release);
        }
    }
    // SAFETY: The commit was set up and swapped above, under the locks that are still held.
    if let Some((tail, unlocked)) = unsafe { Job::start(job, device) }.zip(unlocked) {
        unlocked.carry_out(tail);
    }
    Ok(())
}

impl<T: Kms> Callbacks<T> {
    /// # Safety
    ///
    /// Called by the core, as `drm_mode_config_funcs::atomic_commit` of a `Device<T>`.
    pub(super) unsafe extern "C" fn atomic_commit(
        _: *mut bindings::drm_device,
        commit: *mut bindings::drm_atomic_commit,
        nonblocking: bool,
    ) -> c_int {
        // SAFETY: By the contract. `submit()` borrows nothing from it across the swap.
        let proposal = unsafe { Proposal::<T>::new(commit) };
        let (device, objects) = (proposal.device, proposal.objects());
        device.core().calls.with_unlocked(|unlocked| {
            // A second commit of one call would otherwise wait for the first for ever.
            unlocked.inspect(|unlocked| unlocked.finish());
            from_result(|| submit(proposal, objects, nonblocking, unlocked).map(|()| 0))
        })
    }
}
