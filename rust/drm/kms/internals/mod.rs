// SPDX-License-Identifier: GPL-2.0

//! All that reaches into the DRM core's internals, for leases with terms and for seats.
//!
//! The core exports no way to change a lease, to learn which file a commit is for, or to rename a
//! connector. This folder does those things on the core's own structs, so it has to be read again
//! for each new kernel. The rest of `rust/` works without it.
//!
//! ```
//! use crate::kapi::drm::kms::{internals::LeaseTerms, Options};
//!
//! const fn options<T: LeaseTerms>() -> Options<T> {
//!     Options::NONE.with_lease_terms()
//! }
//! ```

mod calls;
mod drain;
mod file;
mod ignored;
pub(crate) mod lease;
pub(in crate::kapi::drm) mod master;
mod request;
mod sibling;
mod unlocked;

pub(in crate::kapi::drm) use calls::Calls;
pub(crate) use request::Request;

use super::{check::check, state::AtomicCommit, Framebuffer, KmsDriver, ObjectSet, Options};
use crate::kapi::{
    bindings,
    drm::{refuse, Device, File},
};
use ignored::Ignored;
use kernel::{error::from_result, prelude::*};
use unlocked::Blocker;

/// A driver that decides for itself what each lessee may do.
pub(crate) trait LeaseTerms: KmsDriver {
    /// Sees every mode-setting ioctl before the core does, and serves it or forwards it.
    fn route(request: &Request<'_, Self>) -> Result;

    /// The objects on which the commits of `file` have no effect. Only whole heads are ignored.
    fn ignored_objects(file: &File<Self>) -> ObjectSet;

    /// Decides whether `file` may make a commit that involves `objects`. `moved` are those that
    /// were passed to [`Device::drain_commits`] since its ioctl began.
    fn authorize(file: &File<Self>, objects: ObjectSet, moved: ObjectSet) -> Result;

    /// Decides whether `file` may put `framebuffer` on a plane that does not have it yet.
    fn authorize_framebuffer(file: &File<Self>, framebuffer: &Framebuffer<Self>) -> Result;
}

impl<T: LeaseTerms> Options<T> {
    pub(crate) const fn with_lease_terms(mut self) -> Self {
        self.may_change = |device, objects| {
            device.with_caller(|call| {
                call.is_some_and(|(caller, moved)| T::authorize(caller, objects, moved).is_ok())
            })
        };
        self.mode_ioctl = Some(request::intercept);
        (self.atomic_check, self.atomic_commit) = (atomic_check::<T>, atomic_commit::<T>);
        self.destroy_connector = sibling::destroy_connector;
        self
    }
}

/// # Safety
///
/// Called by the core, as `drm_mode_config_funcs::atomic_check` of a `Device<T>`.
unsafe extern "C" fn atomic_check<T: LeaseTerms>(
    raw: *mut bindings::drm_device,
    commit: *mut bindings::drm_atomic_commit,
) -> c_int {
    // SAFETY: The caller vouches for the type of the device.
    let device = unsafe { Device::<T>::from_raw(raw) };
    let drm = device.drm();
    device.with_caller(|call| {
        let Some((caller, moved)) = call else {
            // SAFETY: This task holds the commit's locks, and borrows nothing from the result.
            unsafe { AtomicCommit::new(device, commit) }.take_console_rotation();
            // SAFETY: The kernel's own commits get the plain check, whose contract is the same.
            return unsafe { super::Callbacks::<T>::atomic_check(raw, commit) };
        };
        let ignored_heads = || drm.whole_heads(T::ignored_objects(caller));
        let heads = ignored_heads();
        let mut ignored = heads;
        if !heads.is_empty() {
            // SAFETY: This task holds the commit's locks, and borrows nothing from the result.
            ignored = heads & unsafe { AtomicCommit::new(device, commit) }.objects;
        }
        drm.calls.replace_ignored(ignored);

        let authorize = |commit: &AtomicCommit<'_, T>| {
            if drm.is_unplugged() {
                return Err(refuse!(Atomic, ENODEV, "the device is unplugged"));
            }
            T::authorize(caller, commit.objects, moved)?;
            let mut framebuffers = commit.new_framebuffers();
            framebuffers.try_for_each(|new| T::authorize_framebuffer(caller, new))
        };
        from_result(|| {
            // SAFETY: The core calls this after its own checks, with the commit's locks held.
            let _ignored = unsafe { Ignored::new(drm, commit, ignored) }?;
            // SAFETY: The core is checking the commit.
            match unsafe { check(device, commit, authorize) } {
                // The head was lost during the check. libdrm tries again, and it is then ignored.
                Err(error) if error == EACCES && ignored_heads() != heads => Err(EAGAIN),
                verdict => verdict.map(|()| 0),
            }
        })
    })
}

/// # Safety
///
/// Called by the core, as `drm_mode_config_funcs::atomic_commit` of a `Device<T>`.
unsafe extern "C" fn atomic_commit<T: LeaseTerms>(
    raw: *mut bindings::drm_device,
    commit: *mut bindings::drm_atomic_commit,
    nonblocking: bool,
) -> c_int {
    // SAFETY: The caller vouches for the type of the device.
    let device = unsafe { Device::<T>::from_raw(raw) };
    let drm = device.drm();
    drm.calls.with_unlocked(|unlocked| {
        let Some(unlocked) = unlocked else {
            // SAFETY: The core's own commits wait under their locks. The contract is the same.
            return unsafe { super::Callbacks::<T>::atomic_commit(raw, commit, nonblocking) };
        };
        // Otherwise, a second commit in the same call would wait for the first for ever.
        unlocked.finish();
        let keep_fences = |fences| match nonblocking {
            true => Ok(Some(fences)),
            false if unlocked.has_given_up_on_fences() => Ok(None),
            false => Err(unlocked.retry_after(Blocker::Fences(fences))),
        };
        let follow = |previous| Err(unlocked.retry_after(Blocker::Commit(previous)));
        from_result(|| {
            let ignored = drm.calls.replace_ignored(ObjectSet::EMPTY);
            // SAFETY: The check of this commit, which is still locked, left those objects out.
            let ignored = unsafe { Ignored::new(drm, commit, ignored) }?;
            // SAFETY: This task holds the locks. `submit()` borrows nothing across the swap.
            let commit = unsafe { AtomicCommit::new(device, commit) };
            if let Some(tail) = commit.submit(nonblocking, keep_fences, follow)? {
                unlocked.run_later(tail);
            }
            ignored.discard();
            Ok(0)
        })
    })
}
