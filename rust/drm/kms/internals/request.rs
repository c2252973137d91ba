// SPDX-License-Identifier: GPL-2.0

//! An ioctl on its way to the DRM core.

use super::LeaseTerms;
use crate::kapi::{
    bindings,
    drm::{
        argument::Argument,
        ioctl::{trampoline, Dispatcher, Handler, IoctlFlags},
        Caller, Driver,
    },
};
use core::ops::Deref;
use kernel::{error::to_result, prelude::*};

/// An ioctl that the driver may serve itself, or forward to the core.
///
/// # Invariants
///
/// `dispatch` is the right entry point for the system call that is running.
pub(crate) struct Request<'a, T> {
    caller: &'a Caller<T>,
    argument: Argument,
    dispatch: Dispatcher,
}

impl<T> Deref for Request<'_, T> {
    type Target = Argument;

    fn deref(&self) -> &Argument {
        &self.argument
    }
}

impl<'a, T: Driver> Request<'a, T> {
    pub(crate) fn caller(&self) -> &'a Caller<T> {
        self.caller
    }

    /// Lets the core serve the ioctl.
    pub(crate) fn forward(&self) -> Result {
        // SAFETY: `dispatch` is the running system call's entry point, and these are its arguments.
        let result = unsafe { (self.dispatch)(self.caller.filp(), self.command, self.address) };
        to_result(result as c_int)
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
    address: c_ulong,
    dispatch: Dispatcher,
) -> c_long {
    // INVARIANT: The caller vouches for `dispatch`.
    let request = Request {
        caller,
        argument: Argument { command, address },
        dispatch,
    };
    let result = caller
        .device()
        .drm()
        .call(caller.as_raw(), || T::route(&request));
    result.map_or_else(|error| error.to_errno() as c_long, |()| 0)
}
