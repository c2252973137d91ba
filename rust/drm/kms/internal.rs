// SPDX-License-Identifier: GPL-2.0

//! Commits that the driver makes itself, and waiting for those of others.

use super::{unlocked::CrtcCommit, Framebuffer, Head, Kind, Object, ObjectSet, GAMMA_SIZE};
use crate::kapi::{
    bindings,
    drm::{Core, Device, Driver},
    work,
};
use core::ptr::null_mut;
use kernel::{
    error::{from_err_ptr, to_result},
    prelude::*,
    sync::atomic::Relaxed,
    types::Opaque,
};

/// A commit that is being put together.
///
/// # Invariants
///
/// `commit` is ours alone, and has an acquire context.
struct Draft {
    commit: *mut bindings::drm_atomic_commit,
    needed: bool,
}

impl Draft {
    /// Locks a plane of the commit's device, and returns its current state.
    fn lock_plane(&mut self, head: &Head, kind: Kind) -> Result<*mut bindings::drm_plane_state> {
        let plane = head.plane(kind);
        // SAFETY: By the type invariant. The lock is held until the context is dropped.
        unsafe {
            to_result(bindings::drm_modeset_lock(
                &raw mut (*plane).mutex,
                (*self.commit).acquire_ctx,
            ))?;
            Ok((*plane).state)
        }
    }

    /// Turns a plane off, and returns its new state.
    fn disable_plane(&mut self, head: &Head, kind: Kind) -> Result<&mut bindings::drm_plane_state> {
        self.needed = true;
        // SAFETY: By the type invariant; the state belongs to the commit.
        unsafe {
            let state = from_err_ptr(bindings::drm_atomic_get_plane_state(
                self.commit,
                head.plane(kind),
            ))?;
            to_result(bindings::drm_atomic_set_crtc_for_plane(state, null_mut()))?;
            bindings::drm_atomic_set_fb_for_plane(state, null_mut());
            Ok(&mut *state)
        }
    }

    /// Turns a plane off, and zeroes its coordinates.
    fn clear_plane(&mut self, head: &Head, kind: Kind) -> Result {
        let state = self.disable_plane(head, kind)?;
        (state.crtc_x, state.crtc_y, state.crtc_w, state.crtc_h) = (0, 0, 0, 0);
        (state.src_x, state.src_y, state.src_w, state.src_h) = (0, 0, 0, 0);
        (state.hotspot_x, state.hotspot_y) = (0, 0);
        Ok(())
    }

    /// Puts back all that a client can leave behind on a head, but its mode and its picture.
    fn restore_defaults(&mut self, head: &Head) -> Result {
        let crtc = head.crtc();
        // SAFETY: By the type invariant. The CRTC's lock protects its state, its legacy cursor
        // position and its legacy gamma table, which has three channels. The planes' locks
        // protect their states.
        unsafe {
            to_result(bindings::drm_modeset_lock(
                &raw mut (*crtc).mutex,
                (*self.commit).acquire_ctx,
            ))?;
            ((*crtc).cursor_x, (*crtc).cursor_y) = (0, 0);
            for (index, entry) in
                core::slice::from_raw_parts_mut((*crtc).gamma_store, 3 * GAMMA_SIZE)
                    .iter_mut()
                    .enumerate()
            {
                *entry = ((index % GAMMA_SIZE) << 8) as u16;
            }
            if !(*(*crtc).state).gamma_lut.is_null() || (*(*crtc).state).vrr_enabled {
                self.needed = true;
                let state = from_err_ptr(bindings::drm_atomic_get_crtc_state(self.commit, crtc))?;
                let replaced =
                    bindings::drm_property_replace_blob(&raw mut (*state).gamma_lut, null_mut());
                (*state).set_color_mgmt_changed(replaced);
                (*state).vrr_enabled = false;
            }
            for kind in Kind::PLANES {
                let state = &*self.lock_plane(head, kind)?;
                let placed = [state.crtc_x, state.crtc_y, state.hotspot_x, state.hotspot_y]
                    != [0; 4]
                    || [
                        state.crtc_w,
                        state.crtc_h,
                        state.src_x,
                        state.src_y,
                        state.src_w,
                        state.src_h,
                    ] != [0; 6];
                let off = state.fb.is_null();
                if (off && placed) || (!off && kind == Kind::Cursor) {
                    self.clear_plane(head, kind)?;
                }
            }
        }
        Ok(())
    }
}

impl Core {
    /// Makes a blocking commit of what `build` puts in the draft, if anything. It runs in a
    /// worker, so it is no file's commit and no signal stops it. `build` may run more than once.
    fn commit(&self, build: impl Fn(&mut Draft) -> Result + Sync) -> Result {
        let attempt = || {
            let context = Opaque::<bindings::drm_modeset_acquire_ctx>::uninit();
            // SAFETY: The device is live, and the context stays in place until it is finished.
            // After `EDEADLK` the states are dropped before the locks, as the core requires.
            unsafe {
                let commit = bindings::drm_atomic_commit_alloc(self.as_raw());
                if commit.is_null() {
                    return Err(ENOMEM);
                }
                bindings::drm_modeset_acquire_init(context.get(), 0);
                (*commit).acquire_ctx = context.get();
                let result = loop {
                    let mut draft = Draft {
                        commit,
                        needed: false,
                    };
                    let result = build(&mut draft).and_then(|()| {
                        if draft.needed {
                            to_result(bindings::drm_atomic_commit(commit))
                        } else {
                            Ok(())
                        }
                    });
                    if result != Err(EDEADLK) {
                        break result;
                    }
                    bindings::drm_atomic_commit_clear(commit);
                    bindings::drm_modeset_backoff(context.get());
                };
                bindings::ochre_drm_atomic_commit_put(commit);
                bindings::drm_modeset_drop_locks(context.get());
                bindings::drm_modeset_acquire_fini(context.get());
                result
            }
        };
        work::uninterrupted(|| self.call(null_mut(), attempt))
    }

    /// Removes cursors and gamma tables, and zeroes the properties of the planes that are off.
    pub(crate) fn restore_defaults(&self) -> Result {
        if !self.used.xchg(false, Relaxed) {
            return Ok(());
        }
        self.commit(|draft| {
            self.heads()
                .try_for_each(|head| draft.restore_defaults(head))
        })
        .inspect_err(|_| self.used.store(true, Relaxed))
    }
}

impl<T: Driver> Framebuffer<T> {
    /// Turns off the planes that have this framebuffer, if `allowed` agrees while it is locked.
    pub(crate) fn take_down(&self, allowed: impl Fn(Object) -> bool + Sync) -> Result {
        let (core, planes) = (self.device().core(), self.planes());
        if planes.is_empty() {
            return Ok(());
        }
        core.commit(|draft| {
            for plane in planes.iter() {
                let head = core.head(plane.head).ok_or(EINVAL)?;
                let state = draft.lock_plane(head, plane.kind)?;
                // SAFETY: The plane is locked.
                if unsafe { (*state).fb } == self.as_raw() && allowed(plane) {
                    draft.disable_plane(head, plane.kind)?;
                }
            }
            Ok(())
        })
    }
}

/// Runs `task` with one modeset lock held.
///
/// # Safety
///
/// `lock` is initialised, and the caller holds no other modeset lock.
unsafe fn with_lock<R>(lock: *mut bindings::drm_modeset_lock, task: impl FnOnce() -> R) -> R {
    // SAFETY: By the contract. Without a context, locking cannot fail.
    unsafe { bindings::drm_modeset_lock(lock, null_mut()) };
    let result = task();
    // SAFETY: It was locked above.
    unsafe { bindings::drm_modeset_unlock(lock) };
    result
}

impl<T: Driver> Device<T> {
    /// Finishes what has been submitted to `objects`, which have just changed hands.
    ///
    /// Afterwards, every commit that involves them is either on the screen, or is yet to be put
    /// to [`Kms::authorize`](super::Kms::authorize). `left_on` is told of each framebuffer that
    /// is on one of the planes. Do not call this from a commit.
    pub(crate) fn settle(&self, objects: ObjectSet, left_on: impl Fn(Object, &Framebuffer<T>)) {
        let core = self.core();
        core.calls.note_moved(objects);
        let heads = || {
            core.heads()
                .filter(|head| objects.meets(ObjectSet::of_head(head.index())))
        };
        // A commit that is waiting for its fences has to look at the leases again.
        heads().for_each(Head::hurry);

        // A commit holds its objects' locks from its check until it has replaced their states.
        for head in heads() {
            // SAFETY: Each lock is initialised and is taken alone. It protects the state that is
            // read under it, which holds references to its framebuffer and its commit.
            unsafe {
                if objects.has(head.index(), Kind::Connector) {
                    with_lock(
                        &raw mut (*core.as_raw()).mode_config.connection_mutex,
                        || (),
                    );
                }
                for kind in Kind::PLANES
                    .into_iter()
                    .filter(|kind| objects.has(head.index(), *kind))
                {
                    let plane = head.plane(kind);
                    with_lock(&raw mut (*plane).mutex, || {
                        if let Some(framebuffer) = Framebuffer::from_raw((*(*plane).state).fb) {
                            left_on(
                                Object {
                                    head: head.index(),
                                    kind,
                                },
                                framebuffer,
                            );
                        }
                    });
                }
                let latest = with_lock(&raw mut (*head.crtc()).mutex, || {
                    head.hurry();
                    CrtcCommit::get(head.latest_commit(Kind::Crtc))
                });
                latest.inspect(CrtcCommit::wait);
            }
        }
    }
}
