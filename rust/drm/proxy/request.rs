// SPDX-License-Identifier: GPL-2.0

//! An ioctl on a proxy, and the places where it can be sent.

use super::{File, Proxy};
use crate::kapi::{
    bindings,
    drm::{
        ioctl::{IoctlFlags, MASTER},
        Argument,
    },
};
use core::{ops::Deref, ptr::null_mut};
use kernel::{
    error::to_result,
    ioctl::{_IOC_NR, _IOC_TYPE, _IOW},
    prelude::*,
};

/// # Invariants
///
/// An ioctl is running on `file`. `is_compat` says whether it is a 32-bit one.
pub(crate) struct Request<'a, T> {
    file: &'a File<T>,
    argument: Argument,
    is_compat: bool,
}

impl<T> Deref for Request<'_, T> {
    type Target = Argument;

    fn deref(&self) -> &Argument {
        &self.argument
    }
}

fn outcome(result: c_long) -> Result<c_long> {
    to_result(result.min(0) as c_int).map(|()| result)
}

impl<'a, T: Proxy> Request<'a, T> {
    /// # Safety
    ///
    /// See the invariants.
    pub(super) unsafe fn new(file: &'a File<T>, argument: Argument, is_compat: bool) -> Self {
        Self {
            file,
            argument,
            is_compat,
        }
    }

    pub(crate) fn file(&self) -> &'a File<T> {
        self.file
    }

    pub(crate) fn is_drm(&self) -> bool {
        _IOC_TYPE(self.command) == u32::from(bindings::DRM_IOCTL_BASE)
    }

    /// Whether its number is among those that each driver assigns for itself.
    pub(crate) fn is_private(&self) -> bool {
        (bindings::DRM_COMMAND_BASE..bindings::DRM_COMMAND_END).contains(&_IOC_NR(self.command))
    }

    /// The ioctl flags that the native device has for its number.
    pub(crate) fn flags(&self) -> Option<IoctlFlags> {
        let (number, mut flags) = (_IOC_NR(self.command), 0);
        if self.is_private() {
            let index = number - bindings::DRM_COMMAND_BASE;
            return self.file.native().native.private_flags(index as usize);
        }
        // SAFETY: The function checks the number.
        unsafe { bindings::drm_ioctl_flags(number, &mut flags) }.then_some(flags)
    }

    /// Has the core check `flags` against the proxy's file, and that the proxy is not unplugged.
    /// The native file then has the same standing.
    pub(crate) fn permit(&self, flags: IoctlFlags) -> Result {
        let (filp, nothing) = (self.file.filp(), bindings::drm_noop);
        // SAFETY: An ioctl is running on the file, and the function looks at no argument.
        outcome(unsafe { bindings::drm_ioctl_kernel(filp, Some(nothing), null_mut(), flags) })?;
        // SAFETY: The file is open.
        let flag = unsafe { &raw const (*self.file.as_raw()).authenticated };
        // SAFETY: The flag is live. Another thread may be setting it, to a valid `bool`.
        let is_authenticated = unsafe { flag.read_volatile() };
        self.file.native().set_authenticated(is_authenticated);
        if flags & MASTER != 0 {
            self.file.native().set_master(true);
        }
        Ok(())
    }

    /// For an ioctl that anyone may call, but that does more for a master.
    pub(crate) fn pass_on_master_role(&self) {
        self.file.native().set_master(self.file.is_current_master());
    }

    /// Lets the core serve the ioctl for the proxy itself.
    pub(crate) fn keep(&self) -> Result<c_long> {
        let dispatch = match self.is_compat {
            #[cfg(CONFIG_COMPAT)]
            true => bindings::drm_compat_ioctl,
            _ => bindings::drm_ioctl,
        };
        // SAFETY: That is the core's entry point for the ioctl that is running on the file.
        outcome(unsafe { dispatch(self.file.filp(), self.command, self.address) })
    }

    /// Lets the native driver serve the ioctl. It reads the argument from the caller again.
    pub(crate) fn forward(&self) -> Result<c_long> {
        let native = self.file.native_with_flags();
        let dispatch = match self.is_compat {
            true => native.operations().compat_ioctl,
            false => native.operations().unlocked_ioctl,
        };
        // SAFETY: That is the driver's entry point for the kind of ioctl that is running.
        outcome(unsafe { dispatch.ok_or(ENOTTY)?(native.filp(), self.command, self.address) })
    }

    /// Lets the native driver serve the ioctl with the `A` at a user `address` in place of the
    /// argument. Nothing is written back.
    pub(crate) fn forward_copy<A>(&self, address: u64) -> Result {
        let native = self.file.native_with_flags();
        let command = _IOW::<A>(bindings::DRM_IOCTL_BASE.into(), _IOC_NR(self.command));
        let dispatch = native.operations().unlocked_ioctl.ok_or(ENOTTY)?;
        // SAFETY: The file is open, and the driver treats the address as any that a caller gives.
        outcome(unsafe { dispatch(native.filp(), command, address as c_ulong) }).map(drop)
    }
}
