// SPDX-License-Identifier: GPL-2.0

//! The argument of an ioctl that the DRM core has not copied yet.

use kernel::{
    ioctl::{_IOC_DIR, _IOC_NR, _IOC_SIZE},
    prelude::*,
    uaccess::UserSlice,
    uapi::{_IOC_READ, _IOC_WRITE},
};

/// A command, and the address that came with it.
///
/// It treats the size and direction that the caller gave as the core does: what is missing from
/// the argument reads as zero, and is not written back.
#[derive(Clone, Copy)]
pub(crate) struct Argument {
    pub(crate) command: u32,
    pub(crate) address: usize,
}

impl Argument {
    /// Whether the core would take this for `command`. It goes by the number alone.
    pub(crate) fn is(&self, command: u32) -> bool {
        _IOC_NR(self.command) == _IOC_NR(command)
    }

    /// How much of an argument of `size` bytes the caller passes in `direction`.
    /// The `DRM_OCHRE_*` number, if the ioctl is of Ochre's own type.
    pub(crate) fn ochre_number(&self) -> Option<u32> {
        use crate::kapi::bindings::{DRM_COMMAND_BASE, DRM_OCHRE_PROXY_IOCTL_BASE};
        use kernel::ioctl::{_IOC_NR, _IOC_TYPE};
        let number = _IOC_NR(self.command).checked_sub(DRM_COMMAND_BASE);
        number.filter(|_| _IOC_TYPE(self.command) == DRM_OCHRE_PROXY_IOCTL_BASE)
    }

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
        UserSlice::new(UserPtr::from_addr(self.address), length)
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
        UserSlice::new(
            UserPtr::from_addr(self.address.wrapping_add(offset)),
            length,
        )
        .writer()
        .write_slice(&bytes[..length])
    }
}
