// SPDX-License-Identifier: GPL-2.0

//! Carrying out a commit.
//!
//! This follows the protocol of the atomic helpers, and uses their ordering of commits. It differs
//! from `drm_atomic_helper_commit()` in that the driver's updates travel with the commit, that
//! waits for fences are bounded, and that the work runs on a queue which unplugging drains.

use super::{change::Proposal, fence::Fences, Callbacks, Due, Head, Kind, Kms, Object, ObjectSet};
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
    fences: Fences,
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

impl<T: Kms> Job<T> {
    /// # Safety
    ///
    /// The job's commit has just been set up and swapped, and this task holds its locks.
    unsafe fn start(job: KBox<Self>, device: &Device<T>) {
        let nonblocking = job.nonblocking;
        // SAFETY: The commit is live. The job is freed by `run()`, which is called exactly once:
        // by the worker, or here if the job was not queued.
        unsafe {
            bindings::ochre_drm_atomic_commit_get(job.commit);
            let work = KBox::into_raw(job).cast::<bindings::work_struct>();
            let enqueue = |queue| {
                bindings::ochre_init_commit_work(work, Some(Self::run));
                bindings::ochre_queue_work(queue, work);
            };
            if !(nonblocking && device.core().with_queue(enqueue)) {
                Self::run(work);
            }
        }
    }

    /// # Safety
    ///
    /// `work` is the first field of a started job, which the caller hands over.
    unsafe extern "C" fn run(work: *mut bindings::work_struct) {
        // The job keeps its address to the end. The workqueue would take another head's job at
        // the same address for this one, and have it wait.
        // SAFETY: By the contract.
        let mut job = unsafe { KBox::from_raw(work.cast::<Self>()) };
        let (commit, mut steps) = (job.commit, core::mem::take(&mut job.steps));
        let due = if job.nonblocking { Due::Next } else { Due::Now };
        // SAFETY: The commit holds a reference to its device.
        let (raw, device) = unsafe { ((*commit).dev, Device::<T>::from_raw((*commit).dev)) };
        for step in &mut steps {
            if let Some(head) = device.core().head(step.head) {
                // An uninterruptible wait does not fail.
                let _ = step.fences.wait(head, false);
            }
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

/// Applies a legacy cursor update to the plane's current state, if that is all there is to it.
///
/// Such an update must not wait for a flip that is under way, or the pointer would stutter.
fn update_cursor_in_place<T: Kms>(
    proposal: &mut Proposal<'_, T>,
    head: &Head,
    objects: ObjectSet,
) -> bool {
    let expected =
        ObjectSet::of(head.index(), Kind::Crtc) | ObjectSet::of(head.index(), Kind::Cursor);
    // SAFETY: The commit is ours.
    if objects != expected || !unsafe { (*proposal.raw).legacy_cursor_update() } {
        return false;
    }
    // SAFETY: Both objects are part of the commit, so their locks are held. A state is shared
    // with the commit that made it only until that one's `hw_done`. The framebuffers are swapped
    // so that dropping the proposed state releases the old one.
    unsafe {
        let (current, new) = (
            (*head.plane(Kind::Cursor)).state,
            proposal.plane_state(head, Kind::Cursor),
        );
        let previous = (*current).commit;
        if (*current).crtc != (*new).crtc
            || bindings::ochre_drm_atomic_crtc_needs_modeset(proposal.crtc_state(head))
            || !(previous.is_null() || bindings::completion_done(&raw mut (*previous).hw_done))
        {
            return false;
        }
        let (current, new) = (&mut *current, &mut *new);
        core::mem::swap(&mut current.fb, &mut new.fb);
        (
            current.crtc_x,
            current.crtc_y,
            current.crtc_w,
            current.crtc_h,
        ) = (new.crtc_x, new.crtc_y, new.crtc_w, new.crtc_h);
        (current.src_x, current.src_y, current.src_w, current.src_h) =
            (new.src_x, new.src_y, new.src_w, new.src_h);
        (current.src, current.dst, current.visible) = (new.src, new.dst, new.visible);
        head.shown(Kind::Cursor).store(current.fb, Release);
    }
    true
}

fn submit<T: Kms>(mut proposal: Proposal<'_, T>, objects: ObjectSet, nonblocking: bool) -> Result {
    let (device, commit) = (proposal.device, proposal.raw);
    let head = |index| device.core().head(index).ok_or(EINVAL);
    let crtcs = || objects.iter().filter(|object| object.kind == Kind::Crtc);

    let mut steps = KVec::<Step<T>>::with_capacity(crtcs().count(), GFP_KERNEL)?;
    for object in crtcs() {
        let fences = Fences::take(&mut proposal, head(object.head)?)?;
        let update = T::prepare(device, &proposal.change(head(object.head)?).ok_or(EINVAL)?)?;
        steps.push(
            Step {
                head: object.head,
                fences,
                update,
            },
            GFP_KERNEL,
        )?;
    }

    if let [only] = &steps[..] {
        if only.fences.is_empty()
            && update_cursor_in_place(&mut proposal, head(only.head)?, objects)
        {
            steps
                .into_iter()
                .for_each(|step| T::present(device, step.head, step.update, Due::Soon));
            return Ok(());
        }
    }

    let mut job = KBox::new(
        Job {
            work: Opaque::uninit(),
            commit,
            steps,
            nonblocking,
        },
        GFP_KERNEL,
    )?;
    // SAFETY: The commit has been checked, and this task holds its locks.
    to_result(unsafe { bindings::drm_atomic_helper_setup_commit(commit, nonblocking) })?;
    if !nonblocking {
        for step in &mut job.steps {
            step.fences.wait(head(step.head)?, true)?;
        }
    }
    // SAFETY: As above, and it has been set up. The locks keep the planes' states in place.
    unsafe {
        to_result(bindings::drm_atomic_helper_swap_state(commit, true))?;
        for Object { head, kind } in objects
            .iter()
            .filter(|object| Kind::PLANES.contains(&object.kind))
        {
            if let Some(head) = device.core().head(head) {
                head.shown(kind)
                    .store((*(*head.plane(kind)).state).fb, Release);
            }
        }
        Job::start(job, device);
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
        from_result(|| {
            submit(proposal, objects, nonblocking)
                .map(|()| 0)
                .inspect_err(|_| {
                    let crtcs = objects.iter().filter(|object| object.kind == Kind::Crtc);
                    crtcs.for_each(|crtc| T::abandon(device, crtc.head));
                })
        })
    }
}
