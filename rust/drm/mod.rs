// SPDX-License-Identifier: GPL-2.0

//! A DRM device with mode setting.
//!
//! `kernel::drm` needs `DRM=y`, cannot declare mode setting and has closed file operations, so it
//! is not used. The names here follow it, so that it can take over one day.
//!
//! ```
//! use crate::kapi::drm::{kms, Device, Interface, Registration};
//!
//! /// Gives user space a device, until the result is dropped.
//! fn publish<T: kms::KmsDriver>(
//!     parent: &kernel::device::Device,
//!     interface: &'static Interface<T>,
//!     config: &kms::Config<'_>,
//!     data: impl PinInit<T, Error>,
//! ) -> Result<Registration<T>> {
//!     Registration::new(Device::new(parent, interface, config, data)?)
//! }
//! ```

#[cfg(any(CONFIG_DRM_OCHRE_LEASES, CONFIG_DRM_OCHRE_MONITORS))]
mod argument;
mod console;
mod debug;
mod device;
pub(crate) mod event;
pub(crate) mod file;
mod fops;
pub(crate) mod gem;
mod interface;
pub(crate) mod ioctl;
pub(crate) mod kms;
#[cfg(CONFIG_DRM_OCHRE_PROXY)]
pub(crate) mod proxy;
mod registration;
pub(crate) mod syncobj;

#[cfg(any(CONFIG_DRM_OCHRE_MONITORS, CONFIG_DRM_OCHRE_PROXY))]
pub(crate) use argument::Argument;
pub(crate) use debug::{refuse, Category};
pub(crate) use device::{Device, DrmDevice};
pub(crate) use file::{Caller, File};
pub(crate) use interface::{DriverInfo, Interface};
pub(crate) use registration::Registration;

use super::list;
use kernel::{prelude::*, seq_file::SeqFile, sizes::SZ_1G};

/// Whether the kernel was booted with `nomodeset`, which leaves displays to the firmware.
pub(crate) fn firmware_drivers_only() -> bool {
    // SAFETY: This only reads a flag that is set during boot.
    unsafe { super::bindings::ochre_drm_firmware_drivers_only() }
}

/// A file in the device's debugfs folder: its name, and what prints it.
pub(crate) type DebugFile<T> = (&'static CStr, fn(&Device<T>, &SeqFile));

/// A DRM driver. A value of the type is the data of one device.
///
/// A driver also implements [`kms::KmsDriver`].
pub(crate) trait Driver: Send + Sync + Sized + 'static {
    /// The state of each open file, or `()`.
    type File: file::DriverFile<Self>;

    /// The data of each framebuffer, or `()`.
    type Framebuffer: kms::DriverFramebuffer<Self>;

    const DEBUG_FILES: &'static [DebugFile<Self>] = &[];

    /// The size of the largest dumb buffer, in bytes.
    const MAX_DUMB_SIZE: usize = SZ_1G;

    /// The hardware is going away, and must not be touched once this returns.
    ///
    /// Ioctls already fail with `ENODEV`. Open files and mappings may stay for any time.
    fn unplug(_device: &Device<Self>) {}
}
