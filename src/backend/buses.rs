// SPDX-License-Identifier: GPL-2.0

//! The backends as drivers on the kernel's buses.
//!
//! The `kernel` crate's driver traits and id tables change from one series to the next, so no other
//! file in `src/` uses them.

use crate::driver::{device::Card, NAME};
use crate::kapi;
use crate::parameters;
#[cfg(CONFIG_PCI)]
use kernel::pci;
use kernel::{
    device,
    device_id::IdArray,
    driver::{Registration, RegistrationOps},
    of, platform,
    prelude::*,
};

#[cfg(CONFIG_DRM_OCHRE_BOCHS)]
struct Bochs;

#[cfg(CONFIG_DRM_OCHRE_BOCHS)]
impl pci::Driver for Bochs {
    type IdInfo = ();
    type Data<'bound> = Card;

    const ID_TABLE: pci::IdTable<()> =
        &IdArray::new_without_index([kapi::pci::device_id(0x1234, 0x1111)]);

    fn probe<'bound>(
        device: &'bound pci::Device<device::Core<'_>>,
        _: Option<&'bound ()>,
    ) -> impl PinInit<Card, Error> + 'bound {
        super::bochs::probe(device)
    }
}

#[cfg(CONFIG_DRM_OCHRE_RASPBERRYPI)]
struct RaspberryPi;

#[cfg(CONFIG_DRM_OCHRE_RASPBERRYPI)]
impl platform::Driver for RaspberryPi {
    type IdInfo = ();
    type Data<'bound> = Card;

    const OF_ID_TABLE: Option<of::IdTable<()>> = Some(&IdArray::new([(
        of::DeviceId::new(c"brcm,bcm2708-fb"),
        &(),
    )]));

    fn probe<'bound>(
        device: &'bound platform::Device<device::Core<'_>>,
        _: Option<&'bound ()>,
    ) -> impl PinInit<Card, Error> + 'bound {
        super::raspberrypi::probe(device)
    }
}

#[cfg(CONFIG_DRM_OCHRE_FIRMWARE)]
struct Firmware;

#[cfg(CONFIG_DRM_OCHRE_FIRMWARE)]
impl platform::Driver for Firmware {
    type IdInfo = ();
    type Data<'bound> = Card;

    const OF_ID_TABLE: Option<of::IdTable<()>> = Some(&IdArray::new([(
        of::DeviceId::new(kapi::sysfb::SIMPLE),
        &(),
    )]));

    fn probe<'bound>(
        device: &'bound platform::Device<device::Core<'_>>,
        _: Option<&'bound ()>,
    ) -> impl PinInit<Card, Error> + 'bound {
        super::firmware::probe(device)
    }
}

type Bus<A> = Option<Pin<KBox<Registration<A>>>>;

fn register<A: RegistrationOps + 'static>(
    wanted: bool,
    name: &'static CStr,
    module: &'static ThisModule,
) -> Result<Bus<A>> {
    wanted
        .then(|| KBox::pin_init(Registration::new(name, module), GFP_KERNEL))
        .transpose()
}

/// The driver's registrations with the buses.
pub(crate) struct Buses {
    #[cfg(CONFIG_DRM_OCHRE_VIRTIO)]
    _virtio: Bus<kapi::virtio::Adapter<super::virtio::Driver>>,
    #[cfg(CONFIG_DRM_OCHRE_BOCHS)]
    _bochs: Bus<kapi::power::WithPower<pci::Adapter<Bochs>>>,
    #[cfg(CONFIG_DRM_OCHRE_RASPBERRYPI)]
    _raspberrypi: Bus<kapi::power::WithPower<platform::Adapter<RaspberryPi>>>,
    #[cfg(CONFIG_DRM_OCHRE_FIRMWARE)]
    _firmware: Bus<kapi::power::WithPower<kapi::sysfb::Adapter<Firmware>>>,
}

impl Buses {
    /// The firmware backend registers last, so that a native one can evict its framebuffer first. A
    /// device tree's framebuffer can be evicted only once bound, so then it registers first.
    pub(crate) fn register(module: &'static ThisModule) -> Result<Self> {
        // `nomodeset` allows only drivers that leave the firmware's mode alone.
        let native = !kapi::drm::firmware_drivers_only();
        #[cfg(CONFIG_DRM_OCHRE_FIRMWARE)]
        let firmware = || register(parameters::firmware.value(), NAME, module);
        #[cfg(CONFIG_DRM_OCHRE_FIRMWARE)]
        let early = kapi::of::Node::any_is_compatible(kapi::sysfb::SIMPLE)
            .then(firmware)
            .transpose()?;
        Ok(Self {
            #[cfg(CONFIG_DRM_OCHRE_VIRTIO)]
            _virtio: register(native && parameters::virtio.value(), NAME, module)?,
            #[cfg(CONFIG_DRM_OCHRE_BOCHS)]
            _bochs: register(native && parameters::bochs.value(), NAME, module)?,
            #[cfg(CONFIG_DRM_OCHRE_RASPBERRYPI)]
            _raspberrypi: register(
                native && parameters::raspberrypi.value(),
                super::raspberrypi::NAME,
                module,
            )?,
            #[cfg(CONFIG_DRM_OCHRE_FIRMWARE)]
            _firmware: early.map_or_else(firmware, Ok)?,
        })
    }
}
