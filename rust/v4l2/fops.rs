// SPDX-License-Identifier: GPL-2.0

//! The file operations of a node.

use super::{
    file::{Added, Slot},
    Node, Source,
};
use crate::kapi::bindings;
use kernel::{error::from_result, module::this_module, prelude::*};

impl<T: Source> Node<T> {
    pub(super) const FILE_OPERATIONS: &'static bindings::v4l2_file_operations =
        &bindings::v4l2_file_operations {
            owner: this_module::<T::Module>().as_ptr(),
            open: Some(Self::open_file),
            release: Some(Self::release_file),
            read: Some(Self::read),
            unlocked_ioctl: Some(Self::ioctl),
            poll: Some(bindings::vb2_fop_poll),
            mmap: Some(bindings::vb2_fop_mmap),
            // SAFETY: Every other field is an optional callback.
            ..unsafe { core::mem::zeroed() }
        };

    /// # Safety
    ///
    /// Called by the core, as `v4l2_file_operations::open` of a `Node<T>`.
    unsafe extern "C" fn open_file(file: *mut bindings::file) -> c_int {
        // SAFETY: The core is opening the file on a `Node<T>`.
        let node = unsafe { Self::of_file(file) };
        // SAFETY: The file is live, and no one else uses it yet.
        let slot = unsafe { Slot::new(file) };
        from_result(|| {
            // The handle stays in the file's `private_data` until the file is released.
            core::mem::forget(Self::open(node, slot)?);
            Ok(0)
        })
    }

    /// # Safety
    ///
    /// Called by the core, as `v4l2_file_operations::release` after [`Self::open_file`] succeeded.
    unsafe extern "C" fn release_file(file: *mut bindings::file) -> c_int {
        // SAFETY: The file is live, and no one else uses it any more.
        let slot = unsafe { Slot::new(file) };
        // SAFETY: `open_file()` left an `Added<T>` in it, and a file is released once.
        unsafe { Added::<T>::reclaim(slot) }.close();
        0
    }

    /// An unplug ends a wait for a frame with a stopped stream's error. Report `ENODEV` instead.
    fn blame_unplug(&self, result: isize) -> isize {
        if result < 0 && !self.is_registered() {
            return ENODEV.to_errno() as isize;
        }
        result
    }

    /// # Safety
    ///
    /// Called by the core, as `v4l2_file_operations::read` of a `Node<T>`.
    unsafe extern "C" fn read(
        file: *mut bindings::file,
        to: *mut c_char,
        count: usize,
        position: *mut bindings::loff_t,
    ) -> isize {
        // SAFETY: The file is open on a `Node<T>` until the read returns.
        let node = unsafe { Self::of_file(file) };
        // SAFETY: The helper is written to be this callback, for a node that has a queue.
        node.blame_unplug(unsafe { bindings::vb2_fop_read(file, to, count, position) })
    }

    /// # Safety
    ///
    /// Called by the core, as `v4l2_file_operations::unlocked_ioctl` of a `Node<T>`.
    unsafe extern "C" fn ioctl(
        file: *mut bindings::file,
        command: c_uint,
        argument: c_ulong,
    ) -> c_long {
        // SAFETY: The file is open on a `Node<T>` until the ioctl returns.
        let node = unsafe { Self::of_file(file) };
        // SAFETY: The helper is written to be this callback, for a node with a table of ioctls.
        node.blame_unplug(unsafe { bindings::video_ioctl2(file, command, argument) })
    }
}
