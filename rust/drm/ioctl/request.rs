// SPDX-License-Identifier: GPL-2.0

//! An ioctl on its way to the DRM core.

use super::{trampoline, Gate, Handler};
use crate::kapi::{
    bindings,
    drm::{Caller, Driver},
};
use core::ops::RangeInclusive;
use kernel::{
    error::to_result,
    ioctl::{_IOC_DIR, _IOC_NR, _IOC_SIZE, _IOC_TYPE},
    prelude::*,
    sync::atomic::Relaxed,
    uaccess::UserSlice,
    uapi::{_IOC_READ, _IOC_WRITE},
};

/// The ioctls that have numbers among the mode-setting ones, but only make, map and free buffers.
const DUMB_BUFFERS: RangeInclusive<u32> = _IOC_NR(bindings::OCHRE_DRM_IOCTL_MODE_CREATE_DUMB)
    ..=_IOC_NR(bindings::OCHRE_DRM_IOCTL_MODE_DESTROY_DUMB);

/// `drm_ioctl()` or `drm_compat_ioctl()`.
pub(in crate::kapi::drm) type Dispatcher =
    unsafe extern "C" fn(*mut bindings::file, c_uint, c_ulong) -> c_long;

/// An ioctl that the driver may serve itself, or forward to the core.
///
/// It treats the size and direction that the caller gave as the core does: what is missing from
/// the argument reads as zero, and is not written back.
///
/// # Invariants
///
/// `core` is the right entry point for the system call that is running.
pub(crate) struct Request<'a, T> {
    caller: &'a Caller<T>,
    command: u32,
    argument: UserPtr,
    core: Dispatcher,
}

impl<'a, T: Driver> Request<'a, T> {
    /// # Safety
    ///
    /// `core` satisfies the type invariant.
    pub(in crate::kapi::drm) unsafe fn new(
        caller: &'a Caller<T>,
        command: u32,
        argument: c_ulong,
        core: Dispatcher,
    ) -> Self {
        Self {
            caller,
            command,
            argument: UserPtr::from_addr(argument),
            core,
        }
    }

    pub(in crate::kapi::drm) fn run(&self) -> Result {
        let core = self.caller.device().core();
        if _IOC_TYPE(self.command) != u32::from(bindings::DRM_IOCTL_BASE) || core.is_unplugged() {
            return self.forward();
        }
        // Commits come only from the mode-setting ioctls, which follow the private ones.
        let number = _IOC_NR(self.command);
        if number < bindings::DRM_COMMAND_END || DUMB_BUFFERS.contains(&number) {
            return T::route(self);
        }
        core.used.store(true, Relaxed);
        core.call(self.caller.as_raw(), || T::route(self))
    }

    pub(crate) fn caller(&self) -> &'a Caller<T> {
        self.caller
    }

    /// Whether the core would take this for `command`. It goes by the number alone.
    pub(crate) fn is(&self, command: u32) -> bool {
        _IOC_NR(self.command) == _IOC_NR(command)
    }

    /// Lets the core serve the ioctl.
    pub(crate) fn forward(&self) -> Result {
        // SAFETY: `core` is the entry point for the running system call, whose arguments these are.
        let result = unsafe {
            (self.core)(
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

    /// Serves a `DRM_IOWR` ioctl with `A`'s handler in place of the core's, behind `gate`.
    pub(crate) fn serve<A: Handler<T>>(&self, gate: Gate) -> Result {
        let mut argument = self.peek::<A>()?;
        let data = core::ptr::from_mut(&mut argument).cast();
        // SAFETY: An ioctl is running on the file, and `data` is the `A` that the trampoline needs.
        to_result(unsafe {
            bindings::drm_ioctl_kernel(self.caller.filp(), Some(trampoline::<T, A>), data, gate)
        } as c_int)?;
        self.amend(0, argument.as_mut_bytes())
    }
}
