// SPDX-License-Identifier: GPL-2.0

//! The Raspberry Pi's VideoCore, through its firmware's property mailbox.
//!
//! The firmware keeps the monitor in the mode that it chose at boot, and scales frames to that.

pub(crate) mod head;
pub(crate) mod mailbox;

use crate::driver::{device::Card, hardware::Hardware};
use crate::kapi::{raspberrypi::Firmware, uapi};
use head::PiHead;
use kernel::{device, platform, prelude::*};

/// The firmware backend already uses the module's name on the platform bus.
pub(super) const NAME: &CStr = c"ochre-raspberrypi";

pub(super) fn probe(device: &platform::Device<device::Bound>) -> Result<Card> {
    let complain = |error: &Error| {
        if *error != EPROBE_DEFER {
            dev_err!(device, "the firmware offers no framebuffer: {error:?}\n");
        }
    };
    let firmware = Firmware::new(device).inspect_err(complain)?;
    let head = PiHead::new(firmware).inspect_err(complain)?;
    // Evicting the boot loader's framebuffer cannot be undone, so it comes after the checks.
    head.mailbox().claim(device, NAME)?;
    let hardware = Hardware::new(uapi::DRM_OCHRE_BACKEND_RASPBERRYPI)?;
    Card::new(device.as_ref(), hardware, [head])
}
