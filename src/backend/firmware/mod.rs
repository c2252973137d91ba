// SPDX-License-Identifier: GPL-2.0

//! The framebuffer that UEFI, coreboot or a VESA BIOS set up, on any GPU. Its mode is fixed.

pub(crate) mod frame;

use super::linear::{self, Scanner};
use crate::{
    driver::{
        device::Card,
        display::monitor::{ModeRange, Monitor},
        NAME,
    },
    kapi::{
        drm::kms::{Orientation, Size},
        sysfb, uapi,
    },
};
use frame::Frame;
use kernel::{device, platform, prelude::*};

struct Firmware {
    frame: Frame,
    edid: KVec<u8>,
    orientation: Orientation,
}

impl Scanner for Firmware {
    fn monitor(&mut self) -> Result<Monitor> {
        Ok(Monitor {
            orientation: Some(self.orientation),
            ..Monitor::connected(Some(self.frame.size), &self.edid)?
        })
    }

    fn pitch(&self, _: Size) -> usize {
        self.frame.pitch
    }

    fn set_mode(&mut self, _: Option<Size>) -> Result {
        Ok(())
    }
}

pub(super) struct Driver;

impl platform::Driver for Driver {
    type IdInfo = ();
    type Data<'bound> = Card;

    fn probe<'bound>(
        device: &'bound platform::Device<device::Core<'_>>,
        _: Option<&'bound ()>,
    ) -> impl PinInit<Card, Error> + 'bound {
        probe(device)
    }
}

fn probe(device: &platform::Device<device::Bound>) -> Result<Card> {
    let framebuffer = sysfb::Framebuffer::new(device)?;
    let frame = Frame::new(framebuffer.description()).map_err(|fault| {
        dev_err!(
            device,
            "the firmware's framebuffer cannot be used: {}\n",
            fault
        );
        EINVAL
    })?;
    let caching = frame::caching(framebuffer.efi_attributes(frame.bytes));
    let vram = framebuffer.claim(frame.bytes, caching, NAME)?;
    let (modes, packing) = (ModeRange::only(frame.size), frame.packing);
    let mut edid = KVec::new();
    edid.extend_from_slice(framebuffer.edid(), GFP_KERNEL)?;
    linear::card(
        device.as_ref(),
        uapi::DRM_OCHRE_BACKEND_FIRMWARE,
        modes,
        packing,
        vram,
        Firmware {
            frame,
            edid,
            orientation: framebuffer.orientation(),
        },
    )
}
