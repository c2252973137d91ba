// SPDX-License-Identifier: GPL-2.0

//! Safe abstractions that the `kernel` crate lacks.
//!
//! All of Ochre's `unsafe` code is here, and none of its policy.

#![warn(clippy::multiple_unsafe_ops_per_block)]

#[doc(hidden)]
mod bindings;
#[cfg(any(CONFIG_DRM_OCHRE_MONITORS, CONFIG_DRM_OCHRE_PROXY))]
pub(crate) mod control;
pub(crate) mod drm;
pub(crate) mod fence;
#[cfg(CONFIG_DRM_OCHRE_LEASES)]
pub(crate) mod input;
mod list;
pub(crate) mod memory;
#[cfg(any(CONFIG_DRM_OCHRE_FIRMWARE, CONFIG_DRM_OCHRE_RASPBERRYPI))]
pub(crate) mod of;
pub(crate) mod open_files;
pub(crate) mod parameter;
#[cfg(CONFIG_PCI)]
pub(crate) mod pci;
pub(crate) mod platform;
pub(crate) mod power;
#[cfg(CONFIG_DRM_OCHRE_RASPBERRYPI)]
pub(crate) mod raspberrypi;
#[cfg(CONFIG_DRM_OCHRE_PROXY)]
pub(crate) mod sealed;
pub(crate) mod shared_memory;
#[cfg(CONFIG_DRM_OCHRE_FIRMWARE)]
pub(crate) mod supply;
#[cfg(CONFIG_DRM_OCHRE_FIRMWARE)]
pub(crate) mod sysfb;
pub(crate) mod thread;
pub(crate) mod uapi;
pub(crate) mod user;
#[cfg(CONFIG_DRM_OCHRE_CAPTURE)]
pub(crate) mod v4l2;
#[cfg(CONFIG_DRM_OCHRE_VIRTIO)]
pub(crate) mod virtio;
pub(crate) mod vram;
#[cfg(CONFIG_DRM_OCHRE_PROXY)]
pub(crate) mod vt;
pub(crate) mod wait_queue;
mod work;
#[cfg(CONFIG_DRM_OCHRE_PROXY)]
pub(crate) mod worker;

/// The examples in these modules' documentation, which `make lint` extracts.
#[cfg(ochre_examples)]
#[allow(dead_code)]
#[forbid(unsafe_code)]
mod examples {
    include!(env!("OCHRE_EXAMPLES"));
}

use kernel::device::{Device, DeviceContext};

/// The C pointer behind a device, which the `kernel` crate keeps to itself.
fn raw_device<Ctx: DeviceContext>(device: &Device<Ctx>) -> *mut bindings::device {
    // `Device` is a transparent wrapper around an `Opaque<bindings::device>`.
    core::ptr::from_ref(device).cast_mut().cast()
}
