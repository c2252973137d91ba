// SPDX-License-Identifier: GPL-2.0

//! One display device, whatever its hardware.

use super::{
    backend::{Backend, Hardware},
    buffer, debugfs,
    display::{self, Head, Surface},
    interface, ioctl,
    lease::Bonds,
    lifecycle::{Client, HookLog},
    Device,
};
use crate::kapi::{
    drm::{self, ioctl::Request, kms, DebugFile, Registration},
    power::Power,
};
use kernel::{
    device,
    prelude::*,
    sync::{aref::ARef, atomic::Atomic, new_mutex, Mutex},
};

/// The data of a device.
#[pin_data]
pub(crate) struct Ochre {
    pub(crate) hardware: Hardware,
    pub(crate) heads: KVec<Pin<KBox<Head>>>,
    /// Held across every change to a lease.
    #[pin]
    pub(super) bonds: Mutex<Bonds>,
    #[pin]
    pub(super) hooks: Mutex<HookLog>,
    pub(super) surfaces_ever: Atomic<u64>,
}

impl Ochre {
    /// Creates a device with a head for each of `backends`.
    pub(crate) fn create(
        parent: &device::Device,
        hardware: Hardware,
        backends: KVec<KBox<dyn Backend>>,
    ) -> Result<ARef<Device>> {
        let mut heads = KVec::with_capacity(backends.len(), GFP_KERNEL)?;
        for (index, backend) in backends.into_iter().enumerate() {
            heads.push(Head::new(index, backend)?, GFP_KERNEL)?;
        }
        let (interface, connector_type) = interface::of_backend(hardware.kind);
        let config = kms::Config {
            connector_type,
            heads: heads.len(),
            panel: heads.first().and_then(|head| head.monitor.lock().panel()),
            non_desktop: crate::module_parameters::non_desktop.value(),
            primary_formats: &display::PRIMARY_FORMATS,
            cursor_formats: &[display::CURSOR_FORMAT],
            max_framebuffer: display::MAX_FRAMEBUFFER,
            max_cursor: display::MAX_CURSOR,
            host_cursor: hardware.host_cursor,
            preferred_depth: hardware.depth,
        };
        let data = try_pin_init!(Self {
            hardware,
            heads,
            bonds <- new_mutex!(Bonds::new()),
            hooks <- new_mutex!(HookLog::default()),
            surfaces_ever: Atomic::new(0),
        });
        Device::new(parent, interface, &config, data)
    }
}

impl drm::Driver for Ochre {
    type Module = crate::LocalModule;
    type File = Client;
    type Framebuffer = Surface;

    const DEBUG_FILES: &'static [DebugFile<Self>] = debugfs::FILES;

    fn route(request: &Request<'_, Self>) -> Result {
        ioctl::route(request)
    }

    fn dumb_layout(width: u32, height: u32, bits_per_pixel: u32) -> Result<(u32, usize)> {
        buffer::dumb_layout(width, height, bits_per_pixel)
    }

    fn unplug(device: &Device) {
        device.heads.iter().for_each(|head| head.unplug(device));
        *device.bonds.lock() = Bonds::new();
    }
}

/// A device that is bound to its hardware. Dropping this unplugs it.
pub(crate) struct Card {
    #[cfg(CONFIG_DRM_OCHRE_CAPTURE)]
    _cameras: super::capture::Cameras,
    display: Registration<Ochre>,
}

impl Card {
    pub(super) fn new(
        parent: &device::Device,
        hardware: Hardware,
        backends: KVec<KBox<dyn Backend>>,
    ) -> Result<Self> {
        let display = Registration::new(Ochre::create(parent, hardware, backends)?)?;
        Ok(Self {
            #[cfg(CONFIG_DRM_OCHRE_CAPTURE)]
            _cameras: super::capture::Cameras::new(display.device())?,
            display,
        })
    }

    /// Asks the hardware about its monitors, and announces it if any has changed.
    pub(super) fn rescan(&self) {
        let device = self.display.device();
        if device
            .heads
            .iter()
            .filter(|head| head.rescan(device))
            .count()
            != 0
        {
            device.core().announce_hotplug();
        }
    }
}

impl Power for Card {
    fn suspend(&self) -> Result {
        self.display.suspend()
    }

    fn resume(&self) -> Result {
        self.display.resume()
    }
}
