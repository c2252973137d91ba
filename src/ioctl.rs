// SPDX-License-Identifier: GPL-2.0

//! The table of private ioctls, and those that every card has.

use super::{display, Caller, Ochre, MAX_BUFFER_SIZE};
use crate::kapi::{
    drm::{gem, ioctl::*, refuse},
    uapi::{self, *},
};
use kernel::{prelude::*, uaccess::UserSlice};

#[rustfmt::skip]
pub(crate) const TABLE: Table<Ochre> = Table::new(&[
    Ioctl::new::<drm_ochre_get_param>(DRM_OCHRE_GET_PARAM, c"GET_PARAM", RENDER_ALLOW),
    Ioctl::new::<drm_ochre_gem_create>(DRM_OCHRE_GEM_CREATE, c"GEM_CREATE", AUTH | RENDER_ALLOW),
    Ioctl::new::<drm_ochre_gem_mmap_offset>(
        DRM_OCHRE_GEM_MMAP_OFFSET, c"MMAP_OFFSET", AUTH | RENDER_ALLOW),
]).with(LEASES_AND_SEATS);

#[cfg(CONFIG_DRM_OCHRE_LEASES)]
#[rustfmt::skip]
const LEASES_AND_SEATS: &[Ioctl<Ochre>] = &[
    Ioctl::new::<drm_ochre_reclaim>(DRM_OCHRE_RECLAIM, c"RECLAIM", ROOT_ONLY),
    Ioctl::new::<drm_ochre_change_lease>(DRM_OCHRE_CHANGE_LEASE, c"CHANGE_LEASE", MASTER),
    Ioctl::new::<drm_ochre_add_seat>(DRM_OCHRE_ADD_SEAT, c"ADD_SEAT", ROOT_ONLY | RENDER_ALLOW),
    Ioctl::new::<drm_ochre_move_heads>(
        DRM_OCHRE_MOVE_HEADS, c"MOVE_HEADS", ROOT_ONLY | RENDER_ALLOW),
    Ioctl::new::<drm_ochre_remove_seat>(
        DRM_OCHRE_REMOVE_SEAT, c"REMOVE_SEAT", ROOT_ONLY | RENDER_ALLOW),
    Ioctl::new::<drm_ochre_list_seats>(DRM_OCHRE_LIST_SEATS, c"LIST_SEATS", RENDER_ALLOW),
    Ioctl::new::<drm_ochre_mute_console>(DRM_OCHRE_MUTE_CONSOLE, c"MUTE_CONSOLE", ANYONE),
    Ioctl::new::<drm_ochre_adopt_lessor>(DRM_OCHRE_ADOPT_LESSOR, c"ADOPT_LESSOR", ANYONE),
    Ioctl::new::<drm_ochre_set_mount>(DRM_OCHRE_SET_MOUNT, c"SET_MOUNT", RENDER_ALLOW),
    Ioctl::new::<drm_ochre_get_mount>(DRM_OCHRE_GET_MOUNT, c"GET_MOUNT", RENDER_ALLOW),
    Ioctl::new::<drm_ochre_get_picture>(DRM_OCHRE_GET_PICTURE, c"GET_PICTURE", RENDER_ALLOW),
];
#[cfg(not(CONFIG_DRM_OCHRE_LEASES))]
const LEASES_AND_SEATS: &[Ioctl<Ochre>] = &[];

pub(crate) fn user_slice(address: u64, size: usize) -> Result<UserSlice> {
    let address = usize::try_from(address).map_err(|_| EFAULT)?;
    Ok(UserSlice::new(UserPtr::from_addr(address), size))
}

/// Copies as many `entries` as `count` has room for, and sets it to how many there are.
pub(crate) fn fill_array<T>(address: u64, count: &mut u32, entries: &mut [T]) -> Result
where
    T: FromBytes + IntoBytes,
{
    let mut array = user_slice(address, size_of_val(entries))?.writer();
    for entry in entries.iter_mut().take(*count as usize) {
        array.write_slice(entry.as_mut_bytes())?;
    }
    *count = entries.len() as u32;
    Ok(())
}

pub(crate) fn must_be_zero(reserved: u32) -> Result {
    match reserved {
        0 => Ok(()),
        bits => Err(refuse!(Driver, EINVAL, "reserved bits are set: {bits:#x}")),
    }
}

/// Refuses a count that is past its limit.
pub(crate) fn at_most(count: u32, limit: usize, what: &str) -> Result<usize> {
    match count as usize {
        count if count <= limit => Ok(count),
        count => Err(refuse!(Driver, EINVAL, "{count} {what} are over {limit}")),
    }
}

impl Handler<Ochre> for drm_ochre_get_param {
    fn handle(&mut self, caller: &Caller) -> Result {
        must_be_zero(self.pad)?;
        let device = caller.device();
        self.value = match self.param {
            uapi::DRM_OCHRE_PARAM_UAPI_VERSION => DRM_OCHRE_UAPI_VERSION.into(),
            uapi::DRM_OCHRE_PARAM_BACKEND => device.hardware.kind.into(),
            uapi::DRM_OCHRE_PARAM_HEADS => device.heads.len() as u64,
            uapi::DRM_OCHRE_PARAM_MAX_BUFFER_SIZE => MAX_BUFFER_SIZE as u64,
            uapi::DRM_OCHRE_PARAM_MAX_WIDTH => display::MAX_FRAMEBUFFER.width.into(),
            uapi::DRM_OCHRE_PARAM_MAX_HEIGHT => display::MAX_FRAMEBUFFER.height.into(),
            uapi::DRM_OCHRE_PARAM_OPEN_HANDLES => device.open_files().count() as u64,
            uapi::DRM_OCHRE_PARAM_IS_SINGULAR => caller.is_singular().into(),
            #[cfg(CONFIG_DRM_OCHRE_LEASES)]
            uapi::DRM_OCHRE_PARAM_MAX_LEASE_DEPTH => super::lease::rules::MAX_DEPTH as u64,
            #[cfg(CONFIG_DRM_OCHRE_LEASES)]
            uapi::DRM_OCHRE_PARAM_MAX_SEATS => super::seat::MAX_SEATS as u64,
            #[cfg(not(CONFIG_DRM_OCHRE_LEASES))]
            uapi::DRM_OCHRE_PARAM_MAX_LEASE_DEPTH | uapi::DRM_OCHRE_PARAM_MAX_SEATS => 1,
            unknown => return Err(refuse!(Driver, EINVAL, "no parameter {unknown}")),
        };
        Ok(())
    }
}

impl Handler<Ochre> for drm_ochre_gem_create {
    fn handle(&mut self, caller: &Caller) -> Result {
        must_be_zero(self.flags)?;
        let size = gem::checked_size(self.size, MAX_BUFFER_SIZE)?;
        self.handle = caller.create_buffer(size)?;
        self.size = size as u64;
        Ok(())
    }
}

impl Handler<Ochre> for drm_ochre_gem_mmap_offset {
    fn handle(&mut self, caller: &Caller) -> Result {
        must_be_zero(self.pad)?;
        self.offset = caller.mmap_offset(self.handle)?;
        Ok(())
    }
}
