// SPDX-License-Identifier: GPL-2.0

//! The driver.
//!
//! A frame goes one way: ioctl, atomic check, commit, damage, backend, device.

pub(crate) mod backend;
#[cfg(CONFIG_DRM_OCHRE_CAPTURE)]
pub(crate) mod capture;
mod debugfs;
pub(crate) mod device;
pub(crate) mod display;
pub(crate) mod hardware;
#[cfg(CONFIG_DRM_OCHRE_LEASES)]
pub(crate) mod input;
pub(crate) mod ioctl;
mod kms;
#[cfg(CONFIG_DRM_OCHRE_LEASES)]
pub(crate) mod lease;
pub(crate) mod lifecycle;
#[cfg(CONFIG_DRM_OCHRE_MONITORS)]
pub(crate) mod monitors;
#[cfg(CONFIG_DRM_OCHRE_LEASES)]
mod outputs;
#[cfg(CONFIG_DRM_OCHRE_PROXY)]
pub(crate) mod proxy;
pub(crate) mod seat;
pub(crate) mod stats;

use device::Ochre;

/// The driver's name on every bus. User space sees it too, unless a backend chooses another.
const NAME: &core::ffi::CStr = c"ochre";

/// The size of the largest buffer, except for 3D resources: four times the largest framebuffer.
pub(crate) const MAX_BUFFER_SIZE: usize = kernel::sizes::SZ_1G;

type Device = crate::kapi::drm::Device<Ochre>;
type File = crate::kapi::drm::File<Ochre>;
type Caller = crate::kapi::drm::Caller<Ochre>;
type Framebuffer = crate::kapi::drm::kms::Framebuffer<Ochre>;
