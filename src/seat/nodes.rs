// SPDX-License-Identifier: GPL-2.0

//! What user space sees of one seat.

use super::Name;
#[cfg(CONFIG_DRM_OCHRE_LEASES)]
use crate::driver::input::FurtherSeat;
use crate::driver::{Device, Ochre};
use crate::kapi::{drm::Registration, platform::Child};
use kernel::{prelude::*, sync::aref::ARef};

/// A seat's device nodes. Dropping this unplugs them, in the order of the fields.
pub(super) struct Nodes {
    #[cfg(CONFIG_DRM_OCHRE_CAPTURE)]
    _cameras: crate::driver::capture::Cameras,
    pub(super) display: Registration<Ochre>,
    /// logind assigns devices by their place in sysfs, so a further seat needs one of its own.
    /// libdrm takes no faux or auxiliary device for a card's parent.
    _parent: Option<Child>,
    #[cfg(CONFIG_DRM_OCHRE_LEASES)]
    _input: Option<FurtherSeat>,
}

impl Nodes {
    /// The nodes of the hardware's own card, which has the console.
    pub(super) fn first(device: ARef<Device>) -> Result<Self> {
        let display = match device.hardware.is_virtual {
            true => Registration::new(device),
            false => Registration::with_console(device),
        };
        Self::new(display?, None)
    }

    /// The nodes of a further card, with every head vacant.
    #[cfg(CONFIG_DRM_OCHRE_LEASES)]
    pub(super) fn further(name: Name, first: &Device) -> Result<Self> {
        let hardware = first.drm().parent();
        let parent = Child::new(hardware, &name.of_parent(hardware.name())?)?;
        let device = Ochre::create_sibling(parent.device(), first)?;
        Self::new(Registration::new(device)?, Some(parent))
    }

    fn new(display: Registration<Ochre>, parent: Option<Child>) -> Result<Self> {
        // After a failure, the card has to go before its parent.
        let card = (display, parent);
        Ok(Self {
            #[cfg(CONFIG_DRM_OCHRE_CAPTURE)]
            _cameras: crate::driver::capture::Cameras::new(card.0.device())?,
            display: card.0,
            #[cfg(CONFIG_DRM_OCHRE_LEASES)]
            _input: card.1.is_some().then(FurtherSeat::new),
            _parent: card.1,
        })
    }
}
