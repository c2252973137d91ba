// SPDX-License-Identifier: GPL-2.0

//! Ochre: a display driver for virtio-gpu, Bochs VGA, the Raspberry Pi and firmware framebuffers.
//!
//! `rust/` holds safe abstractions over the kernel's C interfaces, and `src/` holds the driver.

// Each option uses its own part of the shared code.
#![cfg_attr(
    not(all(
        CONFIG_DRM_OCHRE_VIRTIO,
        CONFIG_DRM_OCHRE_3D,
        CONFIG_DRM_OCHRE_BOCHS,
        CONFIG_DRM_OCHRE_FIRMWARE,
        CONFIG_DRM_OCHRE_RASPBERRYPI,
        CONFIG_DRM_OCHRE_CAPTURE,
        CONFIG_DRM_OCHRE_LEASES,
        CONFIG_DRM_OCHRE_MONITORS,
        CONFIG_DRM_OCHRE_PROXY
    )),
    allow(dead_code, unused_imports, unused_variables)
)]

#[path = "src/mod.rs"]
#[forbid(unsafe_code)]
mod driver;
#[path = "rust/mod.rs"]
mod kapi;
#[cfg(CONFIG_DRM_OCHRE_KUNIT_TEST)]
#[path = "tests/kunit/mod.rs"]
mod tests;

use kernel::prelude::*;

module! {
    type: OchreModule,
    name: "ochre",
    authors: ["The Ochre contributors"],
    description: "Display driver for virtio-gpu, Bochs, Raspberry Pi and firmware framebuffers",
    license: "GPL",
    alias: [
        "virtio:d00000010v*",
        "pci:v00001234d00001111sv*sd*bc*sc*i*",
        "of:N*T*Cbrcm,bcm2708-fb",
        "of:N*T*Csimple-framebuffer",
        "of:N*T*Csimple-framebufferC*",
        "platform:coreboot-framebuffer",
        "platform:efi-framebuffer",
        "platform:simple-framebuffer",
        "platform:vesa-framebuffer",
    ],
    imports_ns: ["DMA_BUF"],
}

mod parameters {
    crate::kapi::parameter::parameters! {
        "ochre";
        non_desktop: u32 = 0, "Bit mask of the heads that desktops should leave to VR runtimes";
        capture: bool = false, "Let whoever can open a head's V4L2 node record it";
        overlays: u32 = 0, "Overlay planes for each head, up to 4, with scaling, rotation and YUV";
        deep_color: bool = false, "Offer XRGB2101010, which is converted to what the hardware shows";
        virtio: bool = true, "Drive virtio-gpu devices";
        virtio_shortcuts: bool = true, "Take the shortcuts that a recognised virtio host allows";
        bochs: bool = true, "Drive Bochs VGA devices";
        raspberrypi: bool = true, "Drive the Raspberry Pi through its firmware";
        firmware: bool = true, "Drive firmware framebuffers";
    }
}

struct OchreModule {
    _buses: driver::backend::Buses,
    #[cfg(CONFIG_DRM_OCHRE_MONITORS)]
    _monitors: driver::monitors::Service,
    #[cfg(CONFIG_DRM_OCHRE_PROXY)]
    _proxies: driver::proxy::Service,
    #[cfg(CONFIG_DRM_OCHRE_LEASES)]
    _input: kapi::input::Registration<driver::input::InputDevice>,
}

impl kernel::Module for OchreModule {
    fn init(module: &'static ThisModule) -> Result<Self> {
        if parameters::overlays.value() as usize > kapi::drm::kms::MAX_OVERLAYS {
            pr_err!(
                "overlays must be from 0 to {}\n",
                kapi::drm::kms::MAX_OVERLAYS
            );
            return Err(EINVAL);
        }
        Ok(Self {
            #[cfg(CONFIG_DRM_OCHRE_LEASES)]
            _input: driver::input::FILTER.register()?,
            #[cfg(CONFIG_DRM_OCHRE_PROXY)]
            _proxies: driver::proxy::Service::start()?,
            #[cfg(CONFIG_DRM_OCHRE_MONITORS)]
            _monitors: driver::monitors::Service::start()?,
            _buses: driver::backend::Buses::register(module)?,
        })
    }
}
