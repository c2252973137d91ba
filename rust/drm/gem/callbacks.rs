// SPDX-License-Identifier: GPL-2.0

//! What the core calls to make, share and free a buffer.

use super::{create_handle, fault, with_new_object, DumbShape, Object};
use crate::kapi::{
    bindings,
    drm::{file::DriverFile, Driver, DrmDevice, File},
};
use core::marker::PhantomData;
use kernel::{error::from_result, prelude::*, sync::SetOnce, types::Opaque};

/// Defines a GEM callback that passes its arguments on to a shmem helper. A buffer that is in a
/// device must not be given pages, and gets the last expression as its result.
macro_rules! forward {
    ($name:ident => $helper:ident($($argument:ident: $type:ty),*) $(-> $result:ty, $other:expr)?) => {
        /// # Safety
        ///
        /// Called by the core, as the `drm_gem_object_funcs` callback of this name.
        unsafe extern "C" fn $name(
            raw: *mut bindings::drm_gem_object,
            $($argument: $type),*
        ) $(-> $result)? {
            // SAFETY: Only an `Object` has this callback, and the caller holds a reference to it.
            let object = unsafe { Object::from_raw(raw) };
            if object.in_device().is_some() {
                return $($other)?;
            }
            // SAFETY: The helper's contract is the callback's.
            unsafe { bindings::$helper(object.shmem(), $($argument),*) }
        }
    };
}

forward!(pin => drm_gem_shmem_pin_locked() -> c_int, 0);
forward!(unpin => drm_gem_shmem_unpin_locked());
forward!(vmap => drm_gem_shmem_vmap_locked(map: *mut bindings::iosys_map) -> c_int, EIO.to_errno());
forward!(vunmap => drm_gem_shmem_vunmap_locked(map: *mut bindings::iosys_map));
forward!(get_sg_table => drm_gem_shmem_get_sg_table() -> *mut bindings::sg_table, EIO.to_ptr());

/// # Safety
///
/// Called by the core, as `drm_gem_object_funcs::status`.
unsafe extern "C" fn status(
    object: *mut bindings::drm_gem_object,
) -> bindings::drm_gem_object_status {
    let shmem = object.cast::<bindings::drm_gem_shmem_object>();
    // SAFETY: Only shmem objects have this callback, and the caller keeps this one alive.
    let pages = unsafe { &raw const (*shmem).pages };
    // SAFETY: The field is live. It is read without the lock, but is only compared with null.
    let pages = unsafe { pages.read_volatile() };
    if pages.is_null() {
        0
    } else {
        bindings::drm_gem_object_status_DRM_GEM_OBJECT_RESIDENT
    }
}

/// # Safety
///
/// Called by the core, as `drm_gem_object_funcs::free`.
unsafe extern "C" fn free(object: *mut bindings::drm_gem_object) {
    // SAFETY: The last reference to the `Object` has gone. Its C part is opaque, and is left alone.
    unsafe { object.cast::<Object>().drop_in_place() };
    // SAFETY: The shmem object starts the allocation, which is not used again.
    unsafe { bindings::drm_gem_shmem_free(object.cast()) };
}

struct Functions<T>(PhantomData<T>);

impl<T: Driver> Functions<T> {
    const TABLE: &'static bindings::drm_gem_object_funcs = &bindings::drm_gem_object_funcs {
        free: Some(free),
        open: Some(Self::open),
        close: Some(Self::close),
        export: Some(super::prime::export),
        pin: Some(pin),
        unpin: Some(unpin),
        get_sg_table: Some(get_sg_table),
        vmap: Some(vmap),
        vunmap: Some(vunmap),
        status: Some(status),
        mmap: Some(fault::mmap),
        vm_ops: &raw const fault::OPERATIONS.0,
        // SAFETY: Every other field is an optional callback.
        ..unsafe { core::mem::zeroed() }
    };

    /// # Safety
    ///
    /// Called by the core, as `drm_gem_object_funcs::open`.
    unsafe extern "C" fn open(
        object: *mut bindings::drm_gem_object,
        file: *mut bindings::drm_file,
    ) -> c_int {
        // SAFETY: Only an `Object` has this callback, and the new handle holds a reference to it.
        let object = unsafe { Object::from_raw(object) };
        // SAFETY: The core passes an open file of the object's device, which is a `Device<T>`.
        let file = unsafe { File::<T>::from_raw(file) };
        from_result(|| {
            file.map_or(Ok(()), |file| file.state().open_buffer(object))
                .map(|()| 0)
        })
    }

    /// # Safety
    ///
    /// Called by the core, as `drm_gem_object_funcs::close`.
    unsafe extern "C" fn close(
        object: *mut bindings::drm_gem_object,
        file: *mut bindings::drm_file,
    ) {
        // SAFETY: Only an `Object` has this callback, and the handle still holds its reference.
        let object = unsafe { Object::from_raw(object) };
        // SAFETY: The core passes a file of the object's device, before its `postclose`.
        if let Some(file) = unsafe { File::<T>::from_raw(file) } {
            file.state().close_buffer(object);
        }
    }
}

/// The `drm_driver::gem_create_object` callback. The shmem helper frees the result with `kfree()`.
pub(in crate::kapi::drm) extern "C" fn create_object<T: Driver>(
    _: *mut bindings::drm_device,
    _: usize,
) -> *mut bindings::drm_gem_object {
    let mut shmem = bindings::drm_gem_shmem_object::default();
    shmem.base.funcs = Functions::<T>::TABLE;
    let object = Object {
        shmem: Opaque::new(shmem),
        dumb_shape: SetOnce::new(),
        extension: SetOnce::new(),
    };
    // Not charged to the caller: each buffer's shmem file is larger, and is charged.
    KBox::new(object, GFP_KERNEL).map_or(ENOMEM.to_ptr(), |new| KBox::into_raw(new).cast())
}

/// # Safety
///
/// Called by the core, as `drm_driver::dumb_create`.
pub(in crate::kapi::drm) unsafe extern "C" fn dumb_create<T: Driver>(
    file: *mut bindings::drm_file,
    device: *mut bindings::drm_device,
    request: *mut bindings::drm_mode_create_dumb,
) -> c_int {
    // SAFETY: Only a `DrmDevice` has this callback, and the file keeps it alive.
    let device = unsafe { DrmDevice::from_raw(device) };
    // SAFETY: The core passes its own copy of the request, which may be unaligned.
    let mut dumb = unsafe { request.read_unaligned() };
    from_result(|| {
        let shape = DumbShape {
            width: dumb.width,
            height: dumb.height,
            bits_per_pixel: dumb.bpp,
        };
        let (pitch, size) = shape.layout(T::MAX_DUMB_SIZE)?;
        dumb.handle = with_new_object(device, size, |new| {
            new.dumb_shape.populate(shape);
            // SAFETY: The core passes an open file of this device.
            unsafe { create_handle(file, new) }
        })?;
        (dumb.pitch, dumb.size) = (pitch, size as u64);
        // SAFETY: The request is this call's to fill in.
        unsafe { request.write_unaligned(dumb) };
        Ok(0)
    })
}
