// SPDX-License-Identifier: GPL-2.0

//! The framebuffer that UEFI, coreboot, a VESA BIOS or a boot loader set up, on any GPU. Its mode
//! is fixed.

pub(crate) mod layout;
mod panel;
mod supplies;

use super::linear::{self, Controller};
use crate::driver::{
    device::Card,
    display::{backend::composed_head, monitor::Monitor},
    NAME,
};
use crate::kapi::{
    drm::kms::{ConnectorType, HeadConfig, ModeRange, Orientation, Panel, Size},
    of::Node,
    sysfb, uapi,
};
use kernel::{device, platform, prelude::*};
use layout::VramLayout;
use supplies::Supplies;

struct Firmware {
    layout: VramLayout,
    edid: KVec<u8>,
    orientation: Orientation,
    millimetres: Size,
    _supplies: Option<Supplies>,
}

impl Controller for Firmware {
    fn describe(&self, overlays: usize) -> HeadConfig {
        let (size, orientation) = (self.layout.size, self.orientation);
        HeadConfig {
            panel: Some(Panel { size, orientation }),
            // `video=` and a desktop's settings name the connector, which is Unknown-1 on `efidrm`.
            ..composed_head(
                ConnectorType::Unknown,
                ModeRange::between(size, size),
                overlays,
            )
        }
    }

    fn monitor(&mut self) -> Result<Monitor> {
        Ok(Monitor {
            millimetres: Some(self.millimetres),
            ..Monitor::connected(Some(self.layout.size), &self.edid)?
        })
    }

    fn pitch(&self, _: Size) -> usize {
        self.layout.pitch
    }

    fn set_mode(&mut self, _: Option<Size>) -> Result {
        Ok(())
    }
}

pub(super) fn probe(device: &platform::Device<device::Bound>) -> Result<Card> {
    let framebuffer = sysfb::Framebuffer::new(device)?;
    let layout = VramLayout::new(framebuffer.description()).map_err(|fault| {
        dev_err!(
            device,
            "the firmware's framebuffer cannot be used: {fault}\n"
        );
        EINVAL
    })?;
    let caching = layout::caching(framebuffer.efi_attributes(layout.bytes));
    let node = Node::of(device.as_ref());
    let supplies = node
        .map(|node| Supplies::enable(device.as_ref(), node))
        .transpose()?;
    let vram = framebuffer.claim(layout.bytes, caching, NAME).inspect_err(|error| {
        if *error == EINVAL {
            dev_err!(
                device,
                "the firmware's framebuffer cannot be used: it is in the kernel's memory, or at no address\n"
            );
        }
    })?;
    let (kind, packing) = (uapi::DRM_OCHRE_BACKEND_FIRMWARE, layout.packing);
    let mut edid = KVec::new();
    edid.extend_from_slice(framebuffer.edid(), GFP_KERNEL)?;
    let firmware = Firmware {
        edid,
        orientation: node.map_or(framebuffer.orientation(), panel::orientation),
        millimetres: panel::millimetres(node, layout.size),
        layout,
        _supplies: supplies,
    };
    linear::card(device.as_ref(), kind, packing, vram, firmware)
}
