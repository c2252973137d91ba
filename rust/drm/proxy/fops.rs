// SPDX-License-Identifier: GPL-2.0

//! A proxy's `file_operations`. They call the native driver's own, which may wrap the core's.

use super::{Card, File, NativeFile, Proxy, Request};
use crate::kapi::{
    bindings,
    drm::{
        file::Opener,
        fops::{drm_file_of, opened_device},
        Argument,
    },
};
use core::marker::PhantomData;
use kernel::{
    error::{from_result, to_result},
    module::this_module,
    prelude::*,
    sync::{aref::ARef, Arc},
};

pub(super) struct FileOperations<T>(PhantomData<T>);

/// The VFS calls each of these as the member of the same name, and all but `open` on a file that
/// `open` has succeeded on, and that it keeps open. That is their contract for safety.
#[allow(clippy::missing_safety_doc)]
impl<T: Proxy> FileOperations<T> {
    pub(super) const TABLE: &'static bindings::file_operations = &bindings::file_operations {
        owner: this_module::<crate::LocalModule>().as_ptr(),
        fop_flags: bindings::FOP_UNSIGNED_OFFSET,
        open: Some(Self::open),
        flush: Some(Self::flush),
        release: Some(Self::release),
        unlocked_ioctl: Some(Self::ioctl::<false>),
        #[cfg(CONFIG_COMPAT)]
        compat_ioctl: Some(Self::ioctl::<true>),
        read: Some(Self::read),
        poll: Some(Self::poll),
        llseek: Some(bindings::noop_llseek),
        mmap: Some(Self::mmap),
        get_unmapped_area: Some(Self::get_unmapped_area),
        show_fdinfo: Some(Self::show_fdinfo),
        ..pin_init::zeroed()
    };

    /// # Safety
    ///
    /// [`Self::open`] has succeeded on `filp`, which stays open throughout `'a`.
    unsafe fn file<'a>(filp: *mut bindings::file) -> &'a File<T> {
        // SAFETY: So has `drm_open()`.
        let file = unsafe { drm_file_of(filp) };
        // SAFETY: `open()` made sure that it is a file of a `Card<T>`, and gave it its state.
        unsafe { File::from_raw(file) }
    }

    /// # Safety
    ///
    /// As for [`Self::file`].
    unsafe fn native<'a>(filp: *mut bindings::file) -> &'a NativeFile {
        // SAFETY: The contract is the same.
        unsafe { Self::file(filp) }.native_with_flags()
    }

    unsafe extern "C" fn open(inode: *mut bindings::inode, filp: *mut bindings::file) -> c_int {
        let attach_state = || {
            // SAFETY: `drm_open()` has succeeded.
            let (device, file) = unsafe { opened_device(filp) }?;
            // SAFETY: With these operations the device is a `Card<T>`. The file keeps it alive.
            let card = unsafe { Card::<T>::from_raw(device) };
            // SAFETY: This task is opening the file.
            let opener = unsafe { Opener::of(file) };
            // SAFETY: The file is live, and no one else has it yet.
            let state = T::open(card, opener, unsafe { (*filp).f_flags })?;
            // SAFETY: No one else uses the field. `release()` takes the state back.
            unsafe { (*file).driver_priv = Arc::into_raw(state).cast_mut().cast() };
            Ok(0)
        };
        from_result(|| {
            // SAFETY: The VFS is opening `filp` on `inode`, which is a DRM node.
            to_result(unsafe { bindings::drm_open(inode, filp) })?;
            attach_state().inspect_err(|_| {
                // SAFETY: This undoes `drm_open()`; the VFS does not release a failed open.
                unsafe { bindings::drm_release(inode, filp) };
            })
        })
    }

    unsafe extern "C" fn release(inode: *mut bindings::inode, filp: *mut bindings::file) -> c_int {
        // SAFETY: `open()` succeeded, and the file is released only below.
        let file = unsafe { Self::file(filp) };
        let (card, was_master) = (ARef::from(file.card()), file.is_current_master());
        // SAFETY: `open()` got the pointer from `Arc::into_raw()`, and the file is not used again.
        let state = unsafe { Arc::from_raw(file.state()) };
        T::preclose(&card, &state);
        // SAFETY: This is the only release of what `drm_open()` made.
        unsafe { bindings::drm_release(inode, filp) };
        drop(state);
        T::postclose(&card, was_master);
        0
    }

    unsafe extern "C" fn ioctl<const IS_COMPAT: bool>(
        filp: *mut bindings::file,
        command: c_uint,
        address: c_ulong,
    ) -> c_long {
        // SAFETY: The ioctl keeps the file open.
        let file = unsafe { Self::file(filp) };
        // SAFETY: This is an ioctl of that kind, on that file.
        let request = unsafe { Request::new(file, Argument { command, address }, IS_COMPAT) };
        T::ioctl(&request).unwrap_or_else(|error| error.to_errno() as c_long)
    }

    unsafe extern "C" fn flush(filp: *mut bindings::file, owner: bindings::fl_owner_t) -> c_int {
        // SAFETY: The VFS keeps the file open.
        let native = unsafe { Self::native(filp) };
        let flush = native.operations().flush;
        // SAFETY: That is the same operation of the native file, which is open.
        flush.map_or(0, |flush| unsafe { flush(native.filp(), owner) })
    }

    unsafe extern "C" fn read(
        filp: *mut bindings::file,
        buffer: *mut c_char,
        length: usize,
        position: *mut bindings::loff_t,
    ) -> isize {
        // SAFETY: The VFS keeps the file open.
        let native = unsafe { Self::native(filp) };
        match native.operations().read {
            // SAFETY: That is the same operation of the native file, which is open.
            Some(read) => unsafe { read(native.filp(), buffer, length, position) },
            None => EINVAL.to_errno() as isize,
        }
    }

    unsafe extern "C" fn poll(
        filp: *mut bindings::file,
        table: *mut bindings::poll_table_struct,
    ) -> bindings::__poll_t {
        // SAFETY: The VFS keeps the file open.
        let native = unsafe { Self::native(filp) };
        let poll = native.operations().poll;
        // SAFETY: That is the same operation of the native file. Its wait queue outlives this file,
        // which leaves every poll table before it is released.
        poll.map_or(0, |poll| unsafe { poll(native.filp(), table) })
    }

    unsafe extern "C" fn mmap(
        filp: *mut bindings::file,
        area: *mut bindings::vm_area_struct,
    ) -> c_int {
        // SAFETY: The VFS keeps the file open.
        let native = unsafe { Self::native(filp) };
        // SAFETY: The file is open.
        if !unsafe { bindings::ochre_can_mmap_file(native.filp()) } {
            return ENODEV.to_errno();
        }
        // The driver finds its mappings through its own file, to take their pages away.
        // SAFETY: The area is being set up, and has a file. The native one is open.
        unsafe { bindings::vma_set_file(area, native.filp()) };
        // SAFETY: The file can be mapped, and the area is now its own.
        unsafe { bindings::ochre_vfs_mmap(native.filp(), area) }
    }

    unsafe extern "C" fn get_unmapped_area(
        filp: *mut bindings::file,
        hint: c_ulong,
        length: c_ulong,
        offset: c_ulong,
        flags: c_ulong,
    ) -> c_ulong {
        // SAFETY: The VFS keeps the file open.
        let native = unsafe { Self::native(filp) };
        let find = native.operations().get_unmapped_area;
        let find = find.unwrap_or(bindings::mm_get_unmapped_area);
        // SAFETY: That is the same operation of the native file, or what the VFS uses without one.
        unsafe { find(native.filp(), hint, length, offset, flags) }
    }

    unsafe extern "C" fn show_fdinfo(out: *mut bindings::seq_file, filp: *mut bindings::file) {
        // SAFETY: The VFS keeps the file open.
        let native = unsafe { Self::native(filp) };
        if let Some(show) = native.operations().show_fdinfo {
            // SAFETY: That is the same operation of the native file, which is open.
            unsafe { show(out, native.filp()) };
        }
    }
}
