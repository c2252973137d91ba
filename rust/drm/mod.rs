// SPDX-License-Identifier: GPL-2.0

//! A DRM device with mode setting.
//!
//! `kernel::drm` needs `DRM=y`, cannot declare mode setting and has closed file operations, so it
//! is not used. The names here follow it, so that it can take over one day.

mod device;
pub(crate) mod event;
pub(crate) mod file;
mod fops;
pub(crate) mod gem;
pub(crate) mod ioctl;
pub(crate) mod kms;
pub(crate) mod lease;
mod list;
mod registration;

pub(crate) use device::{Core, Device};
pub(crate) use file::{Caller, File};
pub(crate) use registration::Registration;

use kernel::{prelude::*, seq_file::SeqFile, ModuleMetadata};

/// What the `VERSION` ioctl reports.
pub(crate) struct DriverInfo {
    pub(crate) name: &'static CStr,
    pub(crate) desc: &'static CStr,
    pub(crate) major: i32,
    pub(crate) minor: i32,
    pub(crate) patchlevel: i32,
}

/// A file in the device's debugfs folder: its name, and what prints it.
pub(crate) type DebugFile<T> = (&'static CStr, fn(&Device<T>, &SeqFile));

/// A DRM driver. A value of the type is the data of one device.
///
/// A driver also implements [`file::Lifecycle`] and [`kms::Kms`].
pub(crate) trait Driver: Send + Sync + Sized + 'static {
    /// The module that open files keep loaded.
    type Module: ModuleMetadata;
    /// The state of each open file.
    type File: Send + Sync;
    /// The data of each framebuffer.
    type Framebuffer: Send + Sync;

    const INFO: DriverInfo;
    const IOCTLS: &'static ioctl::Table<Self>;
    const DEBUG_FILES: &'static [DebugFile<Self>];

    /// Sees every DRM ioctl before the core does, and serves it or forwards it.
    fn route(request: &ioctl::Request<'_, Self>) -> Result;

    /// Chooses the pitch and size of a dumb buffer.
    fn dumb_layout(width: u32, height: u32, bits_per_pixel: u32) -> Result<(u32, usize)>;

    /// The hardware is going away, and must not be touched once this returns.
    ///
    /// Ioctls already fail with `ENODEV`. Open files and mappings may stay for any time.
    fn unplug(device: &Device<Self>);
}
