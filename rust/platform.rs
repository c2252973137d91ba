// SPDX-License-Identifier: GPL-2.0

//! Platform devices that stand for a part of another device.
//!
//! ```
//! use crate::kapi::platform::Child;
//!
//! /// Gives the left half of a device a folder of its own in sysfs, until the result is dropped.
//! fn left_half(whole: &kernel::device::Device) -> Result<Child> {
//!     Child::new(whole, c"left-half")
//! }
//! ```

use super::{bindings, raw_device};
use core::ptr::NonNull;
use kernel::{device::Device, error::to_result, prelude::*};

/// A device with no driver and no resources. Dropping this removes it.
///
/// # Invariants
///
/// The device has been added, and this owns a reference to it.
pub(crate) struct Child(NonNull<bindings::platform_device>);

// SAFETY: Any thread may remove a device.
unsafe impl Send for Child {}

impl Child {
    /// Adds a device below `parent`. No other platform device may have `name`.
    pub(crate) fn new(parent: &Device, name: &CStr) -> Result<Self> {
        Self::below(Some(parent), name)
    }

    /// As [`Child::new`], for a device that is part of no other.
    pub(crate) fn of_platform(name: &CStr) -> Result<Self> {
        Self::below(None, name)
    }

    fn below(parent: Option<&Device>, name: &CStr) -> Result<Self> {
        let parent = parent.map_or(core::ptr::null_mut(), raw_device);
        let no_id = bindings::PLATFORM_DEVID_NONE;
        // SAFETY: The name is a C string, which the core copies.
        let raw = unsafe { bindings::platform_device_alloc(name.as_char_ptr(), no_id) };
        let device = NonNull::new(raw).ok_or(ENOMEM)?;
        // SAFETY: No one else knows of the device. Adding it takes a reference to the parent.
        unsafe { (*raw).dev.parent = parent };
        // SAFETY: The device is initialised, and has not been added.
        to_result(unsafe { bindings::platform_device_add(raw) }).inspect_err(|_| {
            // SAFETY: This gives up the only reference.
            unsafe { bindings::platform_device_put(raw) };
        })?;
        // INVARIANT: The result owns the first reference.
        Ok(Self(device))
    }

    pub(crate) fn device(&self) -> &Device {
        // SAFETY: By the type invariant, the device is live.
        let device = unsafe { &raw mut (*self.0.as_ptr()).dev };
        // SAFETY: It stays so while `self` is borrowed.
        unsafe { Device::from_raw(device) }
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        // SAFETY: The device has been added, and this gives up the reference that `self` owns.
        unsafe { bindings::platform_device_unregister(self.0.as_ptr()) };
    }
}
