// SPDX-License-Identifier: GPL-2.0

//! KUnit suites. They run when the module loads, against fakes, and touch no display.
//!
//! Only the assertions inside a suite are reported, so helpers return their verdicts.

mod buffer;
#[cfg(CONFIG_DRM_OCHRE_CAPTURE)]
mod capture;
mod damage;
#[cfg(CONFIG_DRM_OCHRE_VIRTIO)]
mod fake_host;
#[cfg(CONFIG_DRM_OCHRE_FIRMWARE)]
mod firmware;
mod fixture;
mod format;
#[cfg(CONFIG_DRM_OCHRE_LEASES)]
mod ioctl;
#[cfg(CONFIG_DRM_OCHRE_LEASES)]
mod lease;
#[cfg(CONFIG_DRM_OCHRE_LEASES)]
mod lease_model;
mod lifecycle;
mod monitor;
mod pipeline;
#[cfg(CONFIG_DRM_OCHRE_PROXY)]
mod proxy;
#[cfg(CONFIG_DRM_OCHRE_RASPBERRYPI)]
mod raspberrypi;
mod reference;
#[cfg(CONFIG_DRM_OCHRE_3D)]
mod render;
#[cfg(CONFIG_DRM_OCHRE_LEASES)]
mod seat;
#[cfg(CONFIG_DRM_OCHRE_CAPTURE)]
mod video_files;
#[cfg(CONFIG_DRM_OCHRE_VIRTIO)]
mod virtio;
