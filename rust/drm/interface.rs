// SPDX-License-Identifier: GPL-2.0

//! What a device shows to user space: a name, a version, its nodes and its private ioctls.

use super::{fops, gem, ioctl::Table, kms::KmsDriver};
use crate::kapi::bindings;
use core::marker::PhantomData;
use kernel::{prelude::*, str::as_char_ptr_in_const_context};

/// What the `VERSION` ioctl reports, and which nodes there are.
pub(crate) struct DriverInfo {
    pub(crate) name: &'static CStr,
    pub(crate) desc: &'static CStr,
    /// Major, minor and patch level.
    pub(crate) version: [i32; 3],
    pub(crate) render_node: bool,
}

/// One of the ways in which a driver can present a device.
///
/// # Invariants
///
/// The callbacks are those for a `Device<T>`, and all that the struct points to is static.
#[repr(transparent)]
pub(crate) struct Interface<T>(bindings::drm_driver, PhantomData<T>);

// SAFETY: By the type invariant, the struct points only to static, constant data.
unsafe impl<T> Sync for Interface<T> {}

impl<T: KmsDriver> Interface<T> {
    pub(crate) const fn new(info: DriverInfo, ioctls: &'static Table<T>) -> Self {
        let render = if info.render_node {
            bindings::drm_driver_feature_DRIVER_RENDER
        } else {
            0
        };
        let driver = bindings::drm_driver {
            name: as_char_ptr_in_const_context(info.name).cast_mut(),
            desc: as_char_ptr_in_const_context(info.desc).cast_mut(),
            major: info.version[0],
            minor: info.version[1],
            patchlevel: info.version[2],
            driver_features: render
                | bindings::drm_driver_feature_DRIVER_GEM
                | bindings::drm_driver_feature_DRIVER_MODESET
                | bindings::drm_driver_feature_DRIVER_ATOMIC
                | bindings::drm_driver_feature_DRIVER_SYNCOBJ
                | bindings::drm_driver_feature_DRIVER_SYNCOBJ_TIMELINE
                | bindings::drm_driver_feature_DRIVER_CURSOR_HOTSPOT,
            fops: fops::FileOperations::<T>::TABLE,
            ioctls: ioctls.as_ptr(),
            num_ioctls: ioctls.count(),
            postclose: Some(fops::postclose::<T>),
            show_fdinfo: Some(bindings::drm_show_memory_stats),
            gem_create_object: Some(gem::create_object::<T>),
            gem_prime_import: Some(gem::import),
            dumb_create: Some(gem::dumb_create::<T>),
            #[cfg(CONFIG_DRM_FBDEV_EMULATION)]
            fbdev_probe: Some(bindings::drm_fbdev_shmem_driver_fbdev_probe),
            // SAFETY: Every other field is an optional callback.
            ..unsafe { core::mem::zeroed() }
        };
        Self(driver, PhantomData)
    }

    pub(super) fn as_raw(&'static self) -> *const bindings::drm_driver {
        &self.0
    }
}
