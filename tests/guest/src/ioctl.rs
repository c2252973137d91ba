// SPDX-License-Identifier: GPL-2.0

//! Typed ioctl numbers, from `drm.h`.

use std::marker::PhantomData;
use std::os::fd::{AsFd, AsRawFd};

use drm_sys::*;
use ochre_uapi::Argument;

use crate::{Errno, Result};

/// The kernel reads the argument.
pub const IN: u32 = 1;
/// The kernel writes the argument.
pub const OUT: u32 = 2;

/// Encodes an ioctl number as `_IOC()` does.
pub const fn number(direction: u32, kind: u8, nr: u32, size: usize) -> u32 {
    (direction << 30) | ((size as u32) << 16) | ((kind as u32) << 8) | nr
}

/// Issues an ioctl, again if a signal interrupts it, and returns its result.
///
/// # Safety
///
/// Whatever the kernel writes for this request, at `argument` or through pointers in it, must be
/// the caller's to overwrite, or not be mapped.
pub unsafe fn raw(fd: impl AsFd, number: u32, argument: *mut libc::c_void) -> Result<i32> {
    loop {
        // SAFETY: the caller vouches for the memory that the kernel writes.
        match unsafe { raw_once(&fd, number, argument) } {
            Err(Errno::INTR) => continue,
            result => return result,
        }
    }
}

/// # Safety
///
/// As for [`raw`].
unsafe fn raw_once(fd: impl AsFd, number: u32, argument: *mut libc::c_void) -> Result<i32> {
    // SAFETY: the caller vouches for the memory that the kernel writes.
    crate::check(unsafe { libc::ioctl(fd.as_fd().as_raw_fd(), number as _, argument) })
}

/// An ioctl that writes to nothing but its argument, a `T`.
pub struct Request<T> {
    number: u32,
    on_proxy: u32,
    argument: PhantomData<fn(T)>,
}

impl<T> Request<T> {
    pub const fn new(direction: u32, kind: u8, nr: u32) -> Self {
        let number = number(direction, kind, nr, size_of::<T>());
        Self {
            number,
            on_proxy: number,
            argument: PhantomData,
        }
    }

    pub(crate) const fn drm(direction: u32, nr: u32) -> Self {
        Self::new(direction, DRM_IOCTL_BASE, nr)
    }

    pub fn number(&self) -> u32 {
        match crate::proxy::is_in_use() {
            true => self.on_proxy,
            false => self.number,
        }
    }

    /// Returns the argument as the kernel left it.
    pub fn call(&self, fd: impl AsFd, mut argument: T) -> Result<T> {
        // SAFETY: a `Request` writes only to its argument, whose size is part of the number.
        unsafe { raw(fd, self.number(), (&raw mut argument).cast()) }?;
        Ok(argument)
    }

    /// As `call`, but a signal makes it give EINTR.
    pub fn call_once(&self, fd: impl AsFd, mut argument: T) -> Result<T> {
        // SAFETY: as in `call`.
        unsafe { raw_once(fd, self.number(), (&raw mut argument).cast()) }?;
        Ok(argument)
    }
}

impl<T: Argument> Request<T> {
    pub(crate) const fn ochre() -> Self {
        Self {
            number: T::OPCODE,
            on_proxy: T::PROXY_OPCODE,
            argument: PhantomData,
        }
    }

    pub(crate) const fn on_control_node() -> Self {
        Self {
            number: T::PROXY_OPCODE,
            ..Self::ochre()
        }
    }
}

/// An ioctl that also writes through pointers in its argument.
pub struct Query<T>(Request<T>);

impl<T> Query<T> {
    pub(crate) const fn drm(nr: u32) -> Self {
        Self(Request::drm(IN | OUT, nr))
    }

    pub fn number(&self) -> u32 {
        self.0.number()
    }

    /// Returns the argument as the kernel left it.
    ///
    /// # Safety
    ///
    /// Each output pointer in `argument` must have room for as many items as its count says.
    pub unsafe fn call(&self, fd: impl AsFd, argument: T) -> Result<T> {
        self.0.call(fd, argument)
    }
}

impl<T: Argument> Query<T> {
    pub(crate) const fn ochre() -> Self {
        Self(Request::ochre())
    }
}

/// The address of a slice that the kernel is to read, or null for an empty one.
pub fn address<T>(items: &[T]) -> u64 {
    if items.is_empty() {
        0
    } else {
        items.as_ptr() as u64
    }
}

/// The address of a slice that the kernel is to fill.
pub(crate) fn address_mut<T>(items: &mut [T]) -> u64 {
    items.as_mut_ptr() as u64
}

const BOTH: u32 = IN | OUT;

pub const VERSION: Query<drm_version> = Query::drm(0x00);
pub const GET_UNIQUE: Query<drm_unique> = Query::drm(0x01);
pub const GET_MAGIC: Request<drm_auth> = Request::drm(OUT, 0x02);
pub const SET_VERSION: Request<drm_set_version> = Request::drm(BOTH, 0x07);
pub const GEM_CLOSE: Request<drm_gem_close> = Request::drm(IN, 0x09);
pub const GEM_FLINK: Request<drm_gem_flink> = Request::drm(BOTH, 0x0a);
pub const GEM_OPEN: Request<drm_gem_open> = Request::drm(BOTH, 0x0b);
pub const GET_CAP: Request<drm_get_cap> = Request::drm(BOTH, 0x0c);
pub const SET_CLIENT_CAP: Request<drm_set_client_cap> = Request::drm(IN, 0x0d);
pub const AUTH_MAGIC: Request<drm_auth> = Request::drm(IN, 0x11);
pub const SET_MASTER: Request<()> = Request::drm(0, 0x1e);
pub const DROP_MASTER: Request<()> = Request::drm(0, 0x1f);
pub const PRIME_HANDLE_TO_FD: Request<drm_prime_handle> = Request::drm(BOTH, 0x2d);
pub const PRIME_FD_TO_HANDLE: Request<drm_prime_handle> = Request::drm(BOTH, 0x2e);
/// The reply is the larger half of the union, and starts as the request does.
pub const WAIT_VBLANK: Request<drm_wait_vblank_reply> = Request::drm(BOTH, 0x3a);
pub const GET_SEQUENCE: Request<drm_crtc_get_sequence> = Request::drm(BOTH, 0x3b);
pub const QUEUE_SEQUENCE: Request<drm_crtc_queue_sequence> = Request::drm(BOTH, 0x3c);
pub const GETRESOURCES: Query<drm_mode_card_res> = Query::drm(0xa0);
pub const GETCRTC: Request<drm_mode_crtc> = Request::drm(BOTH, 0xa1);
pub const SETCRTC: Request<drm_mode_crtc> = Request::drm(BOTH, 0xa2);
pub const CURSOR: Request<drm_mode_cursor> = Request::drm(BOTH, 0xa3);
pub const SETGAMMA: Request<drm_mode_crtc_lut> = Request::drm(BOTH, 0xa5);
pub const GETENCODER: Request<drm_mode_get_encoder> = Request::drm(BOTH, 0xa6);
pub const GETCONNECTOR: Query<drm_mode_get_connector> = Query::drm(0xa7);
pub const GETPROPERTY: Query<drm_mode_get_property> = Query::drm(0xaa);
pub const SETPROPERTY: Request<drm_mode_connector_set_property> = Request::drm(BOTH, 0xab);
pub const GETPROPBLOB: Query<drm_mode_get_blob> = Query::drm(0xac);
pub const GETFB: Request<drm_mode_fb_cmd> = Request::drm(BOTH, 0xad);
pub const ADDFB: Request<drm_mode_fb_cmd> = Request::drm(BOTH, 0xae);
pub const RMFB: Request<u32> = Request::drm(BOTH, 0xaf);
pub const PAGE_FLIP: Request<drm_mode_crtc_page_flip> = Request::drm(BOTH, 0xb0);
pub const DIRTYFB: Request<drm_mode_fb_dirty_cmd> = Request::drm(BOTH, 0xb1);
pub const CREATE_DUMB: Request<drm_mode_create_dumb> = Request::drm(BOTH, 0xb2);
pub const MAP_DUMB: Request<drm_mode_map_dumb> = Request::drm(BOTH, 0xb3);
pub const DESTROY_DUMB: Request<drm_mode_destroy_dumb> = Request::drm(BOTH, 0xb4);
pub const GETPLANERESOURCES: Query<drm_mode_get_plane_res> = Query::drm(0xb5);
pub const GETPLANE: Query<drm_mode_get_plane> = Query::drm(0xb6);
pub const SETPLANE: Request<drm_mode_set_plane> = Request::drm(BOTH, 0xb7);
pub const ADDFB2: Request<drm_mode_fb_cmd2> = Request::drm(BOTH, 0xb8);
pub const OBJ_GETPROPERTIES: Query<drm_mode_obj_get_properties> = Query::drm(0xb9);
pub const OBJ_SETPROPERTY: Request<drm_mode_obj_set_property> = Request::drm(BOTH, 0xba);
pub const CURSOR2: Request<drm_mode_cursor2> = Request::drm(BOTH, 0xbb);
/// A query because `OUT_FENCE_PTR` is written through.
pub const ATOMIC: Query<drm_mode_atomic> = Query::drm(0xbc);
pub const CREATEPROPBLOB: Request<drm_mode_create_blob> = Request::drm(BOTH, 0xbd);
pub const DESTROYPROPBLOB: Request<drm_mode_destroy_blob> = Request::drm(BOTH, 0xbe);
pub const SYNCOBJ_CREATE: Request<drm_syncobj_create> = Request::drm(BOTH, 0xbf);
pub const SYNCOBJ_HANDLE_TO_FD: Request<drm_syncobj_handle> = Request::drm(BOTH, 0xc1);
pub const SYNCOBJ_FD_TO_HANDLE: Request<drm_syncobj_handle> = Request::drm(BOTH, 0xc2);
pub const SYNCOBJ_WAIT: Request<drm_syncobj_wait> = Request::drm(BOTH, 0xc3);
pub const CREATE_LEASE: Request<drm_mode_create_lease> = Request::drm(BOTH, 0xc6);
pub const LIST_LESSEES: Query<drm_mode_list_lessees> = Query::drm(0xc7);
pub const GET_LEASE: Query<drm_mode_get_lease> = Query::drm(0xc8);
pub const REVOKE_LEASE: Request<drm_mode_revoke_lease> = Request::drm(BOTH, 0xc9);
pub const SYNCOBJ_TIMELINE_WAIT: Request<drm_syncobj_timeline_wait> = Request::drm(BOTH, 0xca);
pub const SYNCOBJ_TRANSFER: Request<drm_syncobj_transfer> = Request::drm(BOTH, 0xcc);
pub const GETFB2: Request<drm_mode_fb_cmd2> = Request::drm(BOTH, 0xce);
pub const CLOSEFB: Request<drm_mode_closefb> = Request::drm(BOTH, 0xd0);
