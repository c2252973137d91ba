// SPDX-License-Identifier: GPL-2.0

//! The driver's own `file_operations`, which bring back the hooks that the core has dropped.

use super::{
    file::{Lifecycle, Opener},
    ioctl::{Dispatcher, Request},
    Caller, Device, File,
};
use crate::kapi::{bindings, handles::Handle};
use core::{marker::PhantomData, ptr::null_mut};
use kernel::{
    error::{from_result, to_result},
    module::this_module,
    prelude::*,
    sync::Arc,
};

pub(super) struct FileOperations<T>(PhantomData<T>);

impl<T: Lifecycle> FileOperations<T> {
    pub(super) const TABLE: &'static bindings::file_operations = &bindings::file_operations {
        owner: this_module::<T::Module>().as_ptr(),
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
            // SAFETY: By the contract.
            to_result(unsafe { bindings::drm_open(inode, filp) })?;
            // SAFETY: `drm_open()` made a file, which keeps its minor and device alive.
            let (raw, minor) = unsafe {
                let raw = (*filp).private_data.cast::<bindings::drm_file>();
                (raw, (*raw).minor)
            };
            // The core looks the minor up a second time, and it may have changed hands.
            // SAFETY: As above. The driver of a device does not change.
            let ours = unsafe { (*(*(*minor).dev).driver).fops == (*filp).f_op };
            let opened = ours.then_some(()).ok_or(ENODEV).and_then(|()| {
                // SAFETY: As above, and the device has these operations, so it is a `Device<T>`.
                let (device, opener) = unsafe {
                    let render_node =
                        (*minor).type_ == bindings::drm_minor_type_DRM_MINOR_RENDER as c_int;
                    let opener = Opener {
                        client: (*raw).client_id,
                        render_node,
                        pid: current!().tgid(),
                    };
                    (Device::<T>::from_raw((*minor).dev), opener)
                };
                device
                    .handles
                    .open(|| T::open(device, opener), || T::firstopen(device))
            });
            match opened {
                // SAFETY: No one else uses the file yet. `postclose()` takes the handle back.
                Ok(handle) => unsafe {
                    (*raw).driver_priv = Arc::into_raw(handle).cast_mut().cast()
                },
                Err(error) => {
                    // SAFETY: This undoes `drm_open()`; the VFS does not release a failed open.
                    unsafe { bindings::drm_release(inode, filp) };
                    return Err(error);
                }
            }
            Ok(0)
        })
    }

    /// # Safety
    ///
    /// Called by the VFS, as `file_operations::release` after [`Self::open`] succeeded.
    unsafe extern "C" fn release(inode: *mut bindings::inode, filp: *mut bindings::file) -> c_int {
        // SAFETY: By the contract, the private data is a file of a `Device<T>`.
        if let Some(file) = unsafe { File::<T>::from_raw((*filp).private_data.cast()) } {
            T::preclose(file);
        }
        // SAFETY: By the contract. This calls `postclose()`.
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
        // SAFETY: By the contract.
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
        // SAFETY: By the contract.
        unsafe { Self::route(filp, command, argument, bindings::drm_compat_ioctl) }
    }

    /// # Safety
    ///
    /// An ioctl is running on `filp`, and `core` is the DRM core's entry point for its kind.
    unsafe fn route(
        filp: *mut bindings::file,
        command: c_uint,
        argument: c_ulong,
        core: Dispatcher,
    ) -> c_long {
        // SAFETY: By the contract; the private data is a file of a `Device<T>`.
        let request = unsafe {
            Request::new(
                Caller::<T>::from_raw((*filp).private_data.cast()),
                command,
                argument,
                core,
            )
        };
        request
            .run()
            .map_or_else(|error| error.to_errno() as c_long, |()| 0)
    }
}

/// # Safety
///
/// Called by the core, as `drm_driver::postclose` of a `Device<T>`.
pub(super) unsafe extern "C" fn postclose<T: Lifecycle>(
    device: *mut bindings::drm_device,
    file: *mut bindings::drm_file,
) {
    // SAFETY: By the contract, both are live, and no one else uses the file.
    let (device, handle) = unsafe {
        (
            Device::<T>::from_raw(device),
            core::mem::replace(&mut (*file).driver_priv, null_mut()),
        )
    };
    // In-kernel clients and failed opens have no handle.
    if !handle.is_null() {
        // SAFETY: `open()` got the pointer from `Arc::into_raw()`.
        let handle = unsafe { Arc::<Handle<T::File>>::from_raw(handle.cast()) };
        device.handles.close(
            handle,
            |state| T::postclose(device, state),
            || T::lastclose(device),
        );
    }
}
