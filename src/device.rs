// SPDX-License-Identifier: GPL-2.0

//! One display device, whatever its hardware.

use super::{
    debugfs,
    display::{self, backend::Backend, FramebufferData, Head},
    hardware::Hardware,
    lifecycle::{Client, HookLog},
    seat::Seats,
    Device, MAX_BUFFER_SIZE,
};
#[cfg(CONFIG_DRM_OCHRE_LEASES)]
use super::{display::backend::Vacant, input::Mutes, lease::LessorRefs};
use crate::kapi::{
    drm::{
        self,
        kms::{self, HeadConfig},
        DebugFile,
    },
    power::Power,
};
use kernel::{
    device,
    prelude::*,
    sync::{aref::ARef, atomic::Atomic, new_mutex, Arc, Mutex},
};

/// The data of a device.
#[pin_data]
pub(crate) struct Ochre {
    pub(crate) hardware: Hardware,
    pub(crate) heads: KVec<Pin<KBox<Head>>>,
    /// All the seats of the hardware. This device is one of them.
    pub(super) seats: Arc<Seats>,
    /// Held across every change to a lease.
    #[cfg(CONFIG_DRM_OCHRE_LEASES)]
    #[pin]
    pub(super) lessor_refs: Mutex<LessorRefs>,
    #[cfg(CONFIG_DRM_OCHRE_LEASES)]
    #[pin]
    pub(super) mutes: Mutex<Mutes>,
    #[pin]
    pub(super) hooks: Mutex<HookLog>,
    pub(super) framebuffers_ever: Atomic<u64>,
}

impl Ochre {
    /// Creates a device with a head for each of `backends`, and up to `overlays` overlays on each.
    pub(crate) fn create(
        parent: &device::Device,
        hardware: Hardware,
        backends: impl ExactSizeIterator<Item = impl Backend + 'static>,
        overlays: usize,
    ) -> Result<ARef<Device>> {
        let room = kms::MAX_PLANES.checked_div(backends.len());
        let room = room.unwrap_or(kms::MAX_PLANES).saturating_sub(2);
        if overlays > room {
            dev_warn!(
                parent,
                "{room} overlays for each head, not {overlays}: a card has at most {} planes\n",
                kms::MAX_PLANES
            );
        }
        let (mut configs, mut heads) = (KVec::new(), KVec::new());
        for (index, backend) in backends.enumerate() {
            let mut config = backend.describe(overlays.min(room));
            let mask = crate::parameters::non_desktop.value();
            config.non_desktop |= mask.checked_shr(index as u32).unwrap_or(0) & 1 != 0;
            configs.push(config, GFP_KERNEL)?;
            heads.push(
                Head::new(index, config, KBox::new(backend, GFP_KERNEL)?)?,
                GFP_KERNEL,
            )?;
        }
        let (interface, config) = (hardware.interface, device_config(&hardware, &configs));
        Device::new(
            parent,
            interface,
            &config,
            Self::new(hardware, heads, Seats::new()?),
        )
    }

    /// Creates a further device for the hardware of `first`, with every head vacant.
    #[cfg(CONFIG_DRM_OCHRE_LEASES)]
    pub(super) fn create_sibling(parent: &device::Device, first: &Device) -> Result<ARef<Device>> {
        let (mut configs, mut heads) = (KVec::new(), KVec::new());
        for head in &first.heads {
            configs.push(head.config, GFP_KERNEL)?;
            let vacant = KBox::new(Vacant, GFP_KERNEL)?;
            heads.push(Head::new(head.index(), head.config, vacant)?, GFP_KERNEL)?;
        }
        let mut hardware = first.hardware.clone();
        if let Some(renderer) = &mut hardware.renderer {
            *renderer = renderer.for_further_seat()?;
        }
        let (interface, config) = (hardware.interface, device_config(&hardware, &configs));
        let data = Self::new(hardware, heads, first.seats.clone());
        Device::new_sibling(first.drm(), parent, interface, &config, data)
    }

    fn new(
        hardware: Hardware,
        heads: KVec<Pin<KBox<Head>>>,
        seats: Arc<Seats>,
    ) -> impl PinInit<Self, Error> {
        try_pin_init!(Self {
            hardware,
            heads,
            seats,
            #[cfg(CONFIG_DRM_OCHRE_LEASES)]
            lessor_refs <- new_mutex!(LessorRefs::new()),
            #[cfg(CONFIG_DRM_OCHRE_LEASES)]
            mutes <- new_mutex!(Mutes::new()),
            hooks <- new_mutex!(HookLog::default()),
            framebuffers_ever: Atomic::new(0),
        })
    }

    pub(super) fn head(&self, index: usize) -> Option<&Head> {
        self.heads.get(index).map(|head| &**head)
    }
}

fn device_config<'a>(hardware: &Hardware, heads: &'a [HeadConfig]) -> kms::Config<'a> {
    kms::Config {
        heads,
        max_framebuffer: display::MAX_FRAMEBUFFER,
        preferred_depth: hardware.depth,
    }
}

impl drm::Driver for Ochre {
    type File = Client;
    type Framebuffer = FramebufferData;

    const DEBUG_FILES: &'static [DebugFile<Self>] = debugfs::FILES;
    const MAX_DUMB_SIZE: usize = MAX_BUFFER_SIZE;

    fn unplug(device: &Device) {
        device.heads.iter().for_each(|head| head.unplug(device));
        #[cfg(CONFIG_DRM_OCHRE_LEASES)]
        {
            *device.lessor_refs.lock() = LessorRefs::new();
            *device.mutes.lock() = Mutes::new();
        }
    }
}

/// Hardware that is bound to the driver. Dropping this unplugs the devices of all its seats.
pub(crate) struct Card(Arc<Seats>);

impl Card {
    /// Registers a card with a head for each of `backends`.
    pub(super) fn new(
        parent: &device::Device,
        hardware: Hardware,
        backends: impl IntoIterator<IntoIter: ExactSizeIterator, Item = impl Backend + 'static>,
    ) -> Result<Self> {
        let overlays = crate::parameters::overlays.value() as usize;
        let device = Ochre::create(parent, hardware, backends.into_iter(), overlays)?;
        Self::register(device)
    }

    pub(super) fn register(device: ARef<Device>) -> Result<Self> {
        let seats = device.seats.clone();
        seats.plug(device)?;
        Ok(Self(seats))
    }

    /// Asks the hardware about its monitors, and announces it if any has changed.
    pub(super) fn rescan(&self) {
        self.0.rescan();
    }

    /// As [`Card::rescan`], for one head. Its seat has been told when this returns.
    pub(super) fn rescan_now(&self, head: usize) {
        let device = self.0.holder_of(head);
        let has_changed =
            |device: &ARef<Device>| device.head(head).is_some_and(|it| it.rescan(device));
        device
            .filter(has_changed)
            .inspect(|device| device.drm().announce_hotplug());
    }
}

impl Power for Card {
    fn suspend(&self) -> Result {
        self.0.suspend()
    }

    fn resume(&self) -> Result {
        self.0.resume()
    }
}

impl Drop for Card {
    fn drop(&mut self) {
        self.0.unplug();
    }
}
