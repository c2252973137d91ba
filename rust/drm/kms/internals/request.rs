// SPDX-License-Identifier: GPL-2.0

//! An ioctl on its way to the DRM core.

use super::LeaseTerms;
use crate::kapi::{
    bindings,
    drm::{
        ioctl::{trampoline, Dispatcher, Handler, IoctlFlags},
        Caller, Driver,
    },
};
use kernel::{
    error::to_result,
    ioctl::{_IOC_DIR, _IOC_NR, _IOC_SIZE},
    prelude::*,
    uaccess::UserSlice,
    uapi::{_IOC_READ, _IOC_WRITE},
};

/// An ioctl that the driver may serve itself, or forward to the core.
///
/// It treats the size and direction that the caller gave as the core does: what is missing from
/// the argument reads as zero, and is not written back.
///
/// # Invariants
///
/// `dispatch` is the right entry point for the system call that is running.
pub(crate) struct Request<'a, T> {
    caller: &'a Caller<T>,
    command: u32,
    argument: UserPtr,
    dispatch: Dispatcher,
}

impl<'a, T: Driver> Request<'a, T> {
    pub(crate) fn caller(&self) -> &'a Caller<T> {
        self.caller
    }

    /// Whether the core would take this for `command`. It goes by the number alone.
    pub(crate) fn is(&self, command: u32) -> bool {
        _IOC_NR(self.command) == _IOC_NR(command)
    }

    /// Lets the core serve the ioctl.
    pub(crate) fn forward(&self) -> Result {
        // SAFETY: `dispatch` is the running system call's entry point, and these are its arguments.
        let result = unsafe {
            (self.dispatch)(
                self.caller.filp(),
                self.command,
                self.argument.as_const_ptr().addr(),
            )
        };
        to_result(result as c_int)
    }

    /// How much of an argument of `size` bytes the caller passes in `direction`.
    fn length(&self, direction: u32, size: usize) -> usize {
        match _IOC_DIR(self.command) & direction {
            0 => 0,
            _ => size.min(_IOC_SIZE(self.command)),
        }
    }

    /// Copies the argument in. If the ioctl is then forwarded, the core makes a copy of its own,
    /// which may differ, so nothing that has to be enforced may rest on this one.
    pub(crate) fn peek<A: FromBytes>(&self) -> Result<A> {
        const LARGEST: usize = 128;
        const { assert!(size_of::<A>() <= LARGEST) };
        let mut bytes = [0; LARGEST];
        let length = self.length(_IOC_WRITE, size_of::<A>());
        UserSlice::new(self.argument, length)
            .reader()
            .read_slice(&mut bytes[..length])?;
        A::read_from_prefix(&bytes)
            .map(|(argument, _)| argument)
            .map_err(|_| EINVAL)
    }

    /// Overwrites part of the argument, from `offset` on, in the caller's memory.
    pub(crate) fn amend(&self, offset: usize, bytes: &[u8]) -> Result {
        let length = self
            .length(_IOC_READ, usize::MAX)
            .saturating_sub(offset)
            .min(bytes.len());
        UserSlice::new(self.argument.wrapping_byte_add(offset), length)
            .writer()
            .write_slice(&bytes[..length])
    }

    /// Serves a `DRM_IOWR` ioctl with `A`'s handler in place of the core's, if `flags` allow it.
    pub(crate) fn serve<A: Handler<T>>(&self, flags: IoctlFlags) -> Result {
        let mut argument = self.peek::<A>()?;
        let data = core::ptr::from_mut(&mut argument).cast();
        // SAFETY: An ioctl is running on the file, and `data` is the `A` that the trampoline needs.
        to_result(unsafe {
            bindings::drm_ioctl_kernel(self.caller.filp(), Some(trampoline::<T, A>), data, flags)
        } as c_int)?;
        self.amend(0, argument.as_mut_bytes())
    }
}

/// Passes a mode-setting ioctl to [`LeaseTerms::route`].
///
/// # Safety
///
/// `dispatch` is the right entry point for the system call that is running.
pub(super) unsafe fn intercept<T: LeaseTerms>(
    caller: &Caller<T>,
    command: c_uint,
    argument: c_ulong,
    dispatch: Dispatcher,
) -> c_long {
    // INVARIANT: The caller vouches for `dispatch`.
    let request = Request {
        caller,
        command,
        argument: UserPtr::from_addr(argument),
        dispatch,
    };
    let result = caller
        .device()
        .drm()
        .call(caller.as_raw(), || T::route(&request));
    result.map_or_else(|error| error.to_errno() as c_long, |()| 0)
}
