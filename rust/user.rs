// SPDX-License-Identifier: GPL-2.0

//! Users, and their lasting right to a file that they have opened.
//!
//! ```
//! use crate::kapi::user::User;
//!
//! /// Whether the current task runs as the user whom it calls `uid`.
//! fn is_caller(uid: u32) -> Result<bool> {
//!     Ok(User::from_uid(uid)? == User::current())
//! }
//! ```

use super::bindings;
use core::ptr::NonNull;
use kernel::{cred::Credential, prelude::*, sync::aref::ARef, task::Kuid};

/// A user id, in no namespace.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct User(Kuid);

impl User {
    /// The effective user of the current task.
    pub(crate) fn current() -> Self {
        Self(Kuid::current_euid())
    }

    pub(super) fn of(credentials: &Credential) -> Self {
        Self(credentials.euid())
    }

    pub(crate) fn root() -> Self {
        Self(Kuid::from_raw(bindings::kuid_t { val: 0 }))
    }

    /// `uid` is in the current task's namespace.
    pub(crate) fn from_uid(uid: u32) -> Result<Self> {
        // SAFETY: This only looks at the current task, and checks the number.
        let raw = unsafe { bindings::ochre_make_current_kuid(uid) };
        let is_valid = raw.val != u32::MAX;
        is_valid.then(|| Self(Kuid::from_raw(raw))).ok_or(EINVAL)
    }

    /// Its number in the current task's namespace.
    pub(crate) fn uid(self) -> u32 {
        self.0.into_uid_in_current_ns()
    }
}

/// Who opened a file, and which.
///
/// # Invariants
///
/// This owns a reference to `inode`.
pub(crate) struct Permission {
    credentials: ARef<Credential>,
    inode: NonNull<bindings::inode>,
}

// SAFETY: Any thread may check and put an inode.
unsafe impl Send for Permission {}
// SAFETY: As above.
unsafe impl Sync for Permission {}

impl Permission {
    /// # Safety
    ///
    /// `file` is live, and is released only after the result is dropped. It may have no inode.
    pub(super) unsafe fn of(file: *mut bindings::file) -> Option<Self> {
        // SAFETY: The file is live, and the field is constant.
        let inode = NonNull::new(unsafe { (*file).f_inode })?;
        // SAFETY: As above.
        let credentials = unsafe { (*file).f_cred };
        // SAFETY: A file holds a reference to its credentials.
        let credentials = unsafe { Credential::from_ptr(credentials) }.into();
        // SAFETY: It holds one to its inode too.
        unsafe { bindings::ihold(inode.as_ptr()) };
        // INVARIANT: The result owns the new reference.
        Some(Self { credentials, inode })
    }

    /// Whether they could open it for reading now. logind takes that away at a user switch.
    pub(crate) fn holds(&self) -> bool {
        let (credentials, inode) = (self.credentials.as_ptr(), self.inode.as_ptr());
        // SAFETY: Both are live.
        unsafe { bindings::ochre_inode_read_permission(credentials, inode) == 0 }
    }
}

impl Drop for Permission {
    fn drop(&mut self) {
        // SAFETY: This gives up the reference that `self` owns, while the file pins the mount.
        unsafe { bindings::iput(self.inode.as_ptr()) };
    }
}
