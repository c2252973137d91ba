// SPDX-License-Identifier: GPL-2.0

//! The driver's own `file_operations`, which bring back the hooks that the core has dropped.

use super::{
    file::{device_of, DriverFile, Opener},
    ioctl::{is_mode_setting, Dispatcher},
    kms::KmsDriver,
    Caller, Device, Driver, File,
};
use crate::kapi::{bindings, open_files::OpenFile};
use core::{marker::PhantomData, ptr::null_mut};
use kernel::{
    error::{from_result, to_result},
    module::this_module,
    prelude::*,
    sync::{atomic::Relaxed, Arc},
};

/// # Safety
///
/// `drm_open()` has succeeded on `filp`, which has not been released.
pub(super) unsafe fn drm_file_of(filp: *mut bindings::file) -> *mut bindings::drm_file {
    // SAFETY: The file is live, and only `drm_open()` writes the field.
    unsafe { (*filp).private_data }.cast()
}

/// The device and the DRM file of `filp`, if that device's driver has the operations of `filp`. The
/// core looks the minor up a second time, and it may belong to another driver by then.
///
/// # Safety
///
/// As for [`drm_file_of`].
pub(super) unsafe fn opened_device(
    filp: *mut bindings::file,
) -> Result<(*mut bindings::drm_device, *mut bindings::drm_file)> {
    // SAFETY: The contract is the same.
    let file = unsafe { drm_file_of(filp) };
    // SAFETY: So the DRM file is open.
    let device = unsafe { device_of(file) };
    // SAFETY: The file keeps its device alive, whose driver never changes.
    let driver = unsafe { (*device).driver };
    // SAFETY: A driver outlives its devices, and is constant.
    let operations = unsafe { (*driver).fops };
    // SAFETY: The file is live, and its operations were set before it was opened.
    match operations == unsafe { (*filp).f_op } {
        true => Ok((device, file)),
        false => Err(ENODEV),
    }
}

pub(super) struct FileOperations<T>(PhantomData<T>);

impl<T: KmsDriver> FileOperations<T> {
    pub(super) const TABLE: &'static bindings::file_operations = &bindings::file_operations {
        owner: this_module::<crate::LocalModule>().as_ptr(),
        fop_flags: bindings::FOP_UNSIGNED_OFFSET,
        open: Some(Self::open),
        release: Some(Self::release),
        unlocked_ioctl: Some(Self::ioctl),
        #[cfg(CONFIG_COMPAT)]
        compat_ioctl: Some(Self::compat_ioctl),
        read: Some(bindings::drm_read),
        poll: Some(bindings::drm_poll),
        llseek: Some(bindings::noop_llseek),
        mmap: Some(bindings::drm_gem_mmap),
        get_unmapped_area: Some(bindings::drm_gem_get_unmapped_area),
        show_fdinfo: Some(bindings::drm_show_fdinfo),
        ..pin_init::zeroed()
    };

    /// # Safety
    ///
    /// Called by the VFS, as `file_operations::open` for a node of a `Device<T>`.
    unsafe extern "C" fn open(inode: *mut bindings::inode, filp: *mut bindings::file) -> c_int {
        from_result(|| {
            // SAFETY: The VFS is opening `filp` on `inode`, which is a DRM node.
            to_result(unsafe { bindings::drm_open(inode, filp) })?;
            // SAFETY: `drm_open()` has succeeded, and the VFS has not published the file.
            unsafe { Self::attach_state(filp) }.inspect_err(|_| {
                // SAFETY: This undoes `drm_open()`; the VFS does not release a failed open.
                unsafe { bindings::drm_release(inode, filp) };
            })?;
            Ok(0)
        })
    }

    /// # Safety
    ///
    /// `filp` has these operations. `drm_open()` has succeeded on it, and no one else uses it yet.
    unsafe fn attach_state(filp: *mut bindings::file) -> Result {
        // SAFETY: `drm_open()` has succeeded.
        let (device, file) = unsafe { opened_device(filp) }?;
        // SAFETY: The device has these operations, so it is a `Device<T>`. The file keeps it alive.
        let device = unsafe { Device::<T>::from_raw(device) };
        // SAFETY: This task is opening the file.
        let opener = unsafe { Opener::of(file) };
        let entry = device.open_files.open(
            || T::File::open(device, opener),
            || T::File::firstopen(device),
        )?;
        // SAFETY: No one else uses the field yet. `postclose()` takes the `OpenFile` back.
        unsafe { (*file).driver_priv = Arc::into_raw(entry).cast_mut().cast() };
        Ok(())
    }

    /// # Safety
    ///
    /// Called by the VFS, as `file_operations::release` after [`Self::open`] succeeded.
    unsafe extern "C" fn release(inode: *mut bindings::inode, filp: *mut bindings::file) -> c_int {
        // SAFETY: `open()` succeeded, and the file is released only below.
        let file = unsafe { drm_file_of(filp) };
        // SAFETY: `open()` made sure that it is a file of a `Device<T>`.
        if let Some(file) = unsafe { File::<T>::from_raw(file) } {
            T::File::preclose(file);
        }
        // SAFETY: This is the only release of what `drm_open()` made. It calls `postclose()`.
        unsafe { bindings::drm_release(inode, filp) }
    }

    /// # Safety
    ///
    /// Called by the VFS, as `file_operations::unlocked_ioctl`.
    unsafe extern "C" fn ioctl(
        filp: *mut bindings::file,
        command: c_uint,
        argument: c_ulong,
    ) -> c_long {
        // SAFETY: The VFS is running a native ioctl on the file, as `drm_ioctl()` expects.
        unsafe { Self::route(filp, command, argument, bindings::drm_ioctl) }
    }

    /// # Safety
    ///
    /// Called by the VFS, as `file_operations::compat_ioctl`.
    #[cfg(CONFIG_COMPAT)]
    unsafe extern "C" fn compat_ioctl(
        filp: *mut bindings::file,
        command: c_uint,
        argument: c_ulong,
    ) -> c_long {
        // SAFETY: The VFS is running a 32-bit ioctl on the file, as `drm_compat_ioctl()` expects.
        unsafe { Self::route(filp, command, argument, bindings::drm_compat_ioctl) }
    }

    /// # Safety
    ///
    /// An ioctl is running on `filp`, and `dispatch` is the DRM core's entry point for its kind.
    unsafe fn route(
        filp: *mut bindings::file,
        command: c_uint,
        argument: c_ulong,
        dispatch: Dispatcher,
    ) -> c_long {
        // SAFETY: Ioctls run only on files that `open()` succeeded on, and keep them open.
        let file = unsafe { drm_file_of(filp) };
        // SAFETY: `open()` made sure that it is a file of a `Device<T>`, and this is the ioctl.
        let caller = unsafe { Caller::<T>::from_raw(file) };
        let device = caller.device().drm();
        if is_mode_setting(command) && !device.is_unplugged() {
            device.used.store(true, Relaxed);
            if let Some(intercept) = T::OPTIONS.mode_ioctl {
                // SAFETY: The caller has chosen `dispatch` for the kind of system call.
                return unsafe { intercept(caller, command, argument, dispatch) };
            }
        }
        // SAFETY: `dispatch` is the running system call's entry point, and these are its arguments.
        unsafe { dispatch(filp, command, argument) }
    }
}

/// # Safety
///
/// Called by the core, as `drm_driver::postclose` of a `Device<T>`.
pub(super) unsafe extern "C" fn postclose<T: Driver>(
    device: *mut bindings::drm_device,
    file: *mut bindings::drm_file,
) {
    // SAFETY: Only a `Device<T>` has this callback, and the file still keeps it alive.
    let device = unsafe { Device::<T>::from_raw(device) };
    // SAFETY: The file is not freed yet, and no one else uses the field any more.
    let entry = core::mem::replace(unsafe { &mut (*file).driver_priv }, null_mut());
    // In-kernel clients and failed opens have no `OpenFile`.
    if !entry.is_null() {
        // SAFETY: `open()` got the pointer from `Arc::into_raw()`.
        let entry = unsafe { Arc::<OpenFile<T::File>>::from_raw(entry.cast()) };
        device.open_files.close(
            entry,
            |state| state.postclose(device),
            || T::File::lastclose(device),
        );
    }
}
