// SPDX-License-Identifier: GPL-2.0

//! The computers that QEMU emulates around a display.

mod device_tree;
pub mod pc;
pub mod raspi;
pub mod virt;

use anyhow::ensure;
use harness::{Arch, Device, Driver, Kernel, Result};

use crate::options::Setup;

/// Whether an architecture has a machine with this display.
pub fn has(arch: Arch, device: Device) -> bool {
    match device {
        Device::Virtio | Device::VirtioMmio | Device::BochsDisplay | Device::Uefi => true,
        Device::Simplefb | Device::Raspi => arch == Arch::Arm64,
        _ => arch == Arch::X86_64,
    }
}

/// Refuses what the machine of a display cannot do.
pub fn check(setup: &Setup) -> Result {
    let machine = &setup.machine;
    ensure!(
        machine.driver != Driver::Sample || machine.device == Device::Bochs,
        "DRIVER: the sample needs DEVICE=bochs"
    );
    ensure!(
        machine.device != Device::Qxl || machine.driver != Driver::Ochre,
        "DRIVER: qxl needs upstream or proxy"
    );
    if machine.device == Device::Raspi {
        let pages = std::env::var("OCHRE_PAGES").unwrap_or("4k".into());
        ensure!(pages == "4k", "PAGES: raspi's processor has no such pages");
        ensure!(
            setup.share.is_none(),
            "SHARE: raspi has no virtio to share a folder by"
        );
        ensure!(
            machine.kernel == Kernel::Fast,
            "KERNEL: raspi boots only the fast one"
        );
        ensure!(
            !matches!(machine.driver, Driver::Upstream | Driver::Proxy),
            "DRIVER: QEMU lacks the hardware that raspi's C driver needs"
        );
        ensure!(
            machine.size.0 <= 3840,
            "SIZE: raspi's firmware shows no more than 3840 pixels in a row"
        );
    }
    if (machine.arch, machine.device) == (Arch::Arm64, Device::Uefi) {
        ensure!(
            virt::UEFI_SIZES.contains(&machine.size),
            "SIZE: arm64's UEFI has only 640x480, 800x600 and 1024x768"
        );
    }
    Ok(())
}
