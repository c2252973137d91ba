// SPDX-License-Identifier: GPL-2.0

//! The table of private ioctls. The DRM core copies their arguments and checks their ioctl flags.
//!
//! ```
//! use crate::kapi::drm::{ioctl::{Handler, Ioctl, Table, RENDER_ALLOW}, Caller, Driver};
//! use zerocopy_derive::{FromBytes, IntoBytes};
//!
//! #[derive(FromBytes, IntoBytes)]
//! #[repr(C)]
//! struct CountFiles(u64);
//!
//! impl<T: Driver> Handler<T> for CountFiles {
//!     fn handle(&mut self, caller: &Caller<T>) -> Result {
//!         self.0 = caller.device().open_files().count() as u64;
//!         Ok(())
//!     }
//! }
//!
//! const fn table<T: Driver>() -> Table<T> {
//!     Table::new(&[Ioctl::new::<CountFiles>(0x00, c"COUNT_FILES", RENDER_ALLOW)])
//! }
//! ```

use super::{Caller, Driver};
use crate::kapi::bindings;
use core::{marker::PhantomData, ops::RangeInclusive};
use kernel::{
    error::from_result,
    ioctl::{_IOC_NR, _IOC_TYPE, _IOWR},
    prelude::*,
    str::as_char_ptr_in_const_context,
};

/// Who may call an ioctl: a set of the flags below.
pub(crate) type IoctlFlags = bindings::drm_ioctl_flags;

/// Any file on the primary node.
pub(crate) const ANYONE: IoctlFlags = 0;
/// On the primary node, only a file that the master has authenticated.
pub(crate) const AUTH: IoctlFlags = bindings::drm_ioctl_flags_DRM_AUTH;
/// Only the current master, or one of its lessees.
pub(crate) const MASTER: IoctlFlags = bindings::drm_ioctl_flags_DRM_MASTER;
/// Only a task with `CAP_SYS_ADMIN`.
pub(crate) const ROOT_ONLY: IoctlFlags = bindings::drm_ioctl_flags_DRM_ROOT_ONLY;
/// Files on the render node too.
pub(crate) const RENDER_ALLOW: IoctlFlags = bindings::drm_ioctl_flags_DRM_RENDER_ALLOW;

/// The argument of an ioctl, and what the ioctl does with it.
pub(crate) trait Handler<T>: FromBytes + IntoBytes {
    fn handle(&mut self, caller: &Caller<T>) -> Result;
}

/// # Safety
///
/// `data` holds at least an `A`, and an ioctl is running on `file`, a file of a `Device<T>`.
pub(super) unsafe extern "C" fn trampoline<T: Driver, A: Handler<T>>(
    _: *mut bindings::drm_device,
    data: *mut c_void,
    file: *mut bindings::drm_file,
) -> c_int {
    let data = data.cast::<A>();
    // SAFETY: `data` holds enough bytes, and any are an `A`. The core's buffer may be unaligned.
    let mut argument = unsafe { data.read_unaligned() };
    // SAFETY: The ioctl runs on this file of a `Device<T>` until this returns.
    let caller = unsafe { Caller::<T>::from_raw(file) };
    from_result(|| {
        argument.handle(caller)?;
        // SAFETY: `data` has room for an `A`, which has no padding that could leak.
        unsafe { data.write_unaligned(argument) };
        Ok(0)
    })
}

/// One private ioctl.
///
/// # Invariants
///
/// The size in the command is that of the argument which the function expects.
#[repr(transparent)]
pub(crate) struct Ioctl<T>(bindings::drm_ioctl_desc, PhantomData<T>);

impl<T: Driver> Ioctl<T> {
    /// Describes a `DRM_IOWR` ioctl that takes an `A`. Its `number` counts from `DRM_COMMAND_BASE`.
    pub(crate) const fn new<A: Handler<T>>(
        number: u32,
        name: &'static CStr,
        flags: IoctlFlags,
    ) -> Self {
        let entry = bindings::drm_ioctl_desc {
            cmd: _IOWR::<A>(bindings::DRM_IOCTL_BASE as u32, FIRST + number),
            flags,
            func: Some(trampoline::<T, A>),
            name: as_char_ptr_in_const_context(name),
        };
        Self(entry, PhantomData)
    }
}

const FIRST: u32 = bindings::DRM_COMMAND_BASE;
const SLOTS: usize = (bindings::DRM_COMMAND_END - FIRST) as usize;

/// All private ioctls, by number. The core answers the unassigned ones with `EINVAL`.
pub(crate) struct Table<T>([bindings::drm_ioctl_desc; SLOTS], PhantomData<T>);

impl<T> Table<T> {
    /// For use in a constant, where a number that is used twice or is not private fails the build.
    pub(crate) const fn new(ioctls: &[Ioctl<T>]) -> Self {
        const UNASSIGNED: bindings::drm_ioctl_desc = bindings::drm_ioctl_desc {
            cmd: 0,
            flags: 0,
            func: None,
            name: as_char_ptr_in_const_context(c""),
        };
        Self([UNASSIGNED; SLOTS], PhantomData).with(ioctls)
    }

    /// Adds further ioctls to this table, with the same checks as [`Table::new`].
    pub(crate) const fn with(self, ioctls: &[Ioctl<T>]) -> Self {
        let (mut slots, mut rest) = (self.0, ioctls);
        while let [Ioctl(entry, _), tail @ ..] = rest {
            let slot = &mut slots[(_IOC_NR(entry.cmd) - FIRST) as usize];
            assert!(slot.func.is_none());
            *slot = *entry;
            rest = tail;
        }
        Self(slots, PhantomData)
    }

    pub(super) const fn as_ptr(&self) -> *const bindings::drm_ioctl_desc {
        self.0.as_ptr()
    }

    pub(super) const fn count(&self) -> c_int {
        SLOTS as c_int
    }

    /// The number, counted from `DRM_COMMAND_BASE`, the command and the flags of each ioctl.
    #[cfg(CONFIG_DRM_OCHRE_KUNIT_TEST)]
    pub(crate) fn assigned(&self) -> impl Iterator<Item = (usize, u32, IoctlFlags)> + '_ {
        let slots = self.0.iter().enumerate();
        let entries = slots.filter(|(_, entry)| entry.func.is_some());
        entries.map(|(number, entry)| (number, entry.cmd, entry.flags))
    }
}

/// `drm_ioctl()` or `drm_compat_ioctl()`.
pub(super) type Dispatcher = unsafe extern "C" fn(*mut bindings::file, c_uint, c_ulong) -> c_long;

/// The ioctls that have numbers among the mode-setting ones, but only make, map and free buffers.
const DUMB_BUFFERS: RangeInclusive<u32> = _IOC_NR(bindings::OCHRE_DRM_IOCTL_MODE_CREATE_DUMB)
    ..=_IOC_NR(bindings::OCHRE_DRM_IOCTL_MODE_DESTROY_DUMB);

/// Whether an ioctl can make a commit. Such ioctls are numbered after the private ones.
pub(super) fn is_mode_setting(command: u32) -> bool {
    _IOC_TYPE(command) == u32::from(bindings::DRM_IOCTL_BASE)
        && _IOC_NR(command) >= bindings::DRM_COMMAND_END
        && !DUMB_BUFFERS.contains(&_IOC_NR(command))
}
