// SPDX-License-Identifier: GPL-2.0

//! The QEMU options and kernel arguments for each kind of display.

pub mod ramfb;
pub mod vhost_user;
pub mod virgl;

use anyhow::bail;
use harness::{Arch, Device, Machine, Result};

/// SeaBIOS's numbers for its VESA modes at 16, 24 and 32 bits per pixel.
const VESA_MODES: [((u32, u32), [u32; 3]); 9] = [
    ((640, 480), [0x111, 0x112, 0x142]),
    ((800, 600), [0x114, 0x115, 0x143]),
    ((1024, 768), [0x117, 0x118, 0x144]),
    ((1280, 720), [0x18d, 0x18e, 0x18f]),
    ((1280, 800), [0x178, 0x179, 0x17a]),
    ((1280, 1024), [0x11a, 0x11b, 0x145]),
    ((1600, 1200), [0x11e, 0x11f, 0x147]),
    ((1920, 1080), [0x190, 0x191, 0x192]),
    ((1920, 1200), [0x187, 0x188, 0x189]),
];
/// The mode in which the BIOS of `bochs-display` shows the EDID's preferred size.
const VESA_NATIVE_MODE: u32 = 0x140;
/// Linux's `vga=` is the VESA number plus this.
const LINUX_VESA_BASE: u32 = 0x200;

fn standard_vesa_modes(machine: &Machine) -> Option<[u32; 3]> {
    VESA_MODES
        .iter()
        .find(|(size, _)| *size == machine.size)
        .map(|(_, modes)| *modes)
}

/// The QEMU id of a card.
pub fn card_id(card: u32) -> String {
    format!("gpu{card}")
}

/// QEMU's card id and output index for a head. The Raspberry Pi's built-in display has no id.
pub fn console(machine: &Machine, head: u32) -> Option<(String, u32)> {
    (machine.device != Device::Raspi).then(|| (card_id(head / machine.heads), head % machine.heads))
}

/// The `-device` argument of a card.
pub fn device(machine: &Machine, card: u32) -> String {
    let (width, height) = machine.size;
    let outputs = format!("max_outputs={}", machine.heads);
    // QEMU's usual 16 MB, unless two frames need more.
    let megabytes = (width * height * 8)
        .div_ceil(1 << 20)
        .next_power_of_two()
        .max(16);
    let vga = format!("VGA,vgamem_mb={megabytes}");
    let plain = format!("bochs-display,vgamem={megabytes}M");
    let model = match machine.device {
        // Its BIOS is x86 code.
        Device::BochsDisplay if machine.arch == Arch::Arm64 => plain + ",romfile=",
        device if machine.arch == Arch::Arm64 && !device.is_virtio() => {
            return format!("ramfb,id={}", card_id(card));
        }
        Device::Virtio => format!("virtio-gpu-pci,{outputs}"),
        Device::VirtioVga => format!("virtio-vga,{outputs}"),
        Device::VirtioMmio => format!("virtio-gpu-device,{outputs}"),
        Device::VirtioSwiotlb | Device::VirtioIommu => {
            format!("virtio-gpu-pci,iommu_platform=on,{outputs}")
        }
        Device::VirtioGl => format!("virtio-gpu-gl-pci,{outputs}"),
        Device::VirtioVgaGl => format!("virtio-vga-gl,{outputs}"),
        Device::VirtioVenus => format!("virtio-gpu-gl-pci,{},{outputs}", virgl::VENUS),
        Device::VhostUser => format!("vhost-user-gpu-pci,chardev={}", vhost_user::SOCKET),
        Device::SecondaryVga => format!("secondary-vga,vgamem_mb={megabytes}"),
        Device::BochsDisplay => plain,
        Device::Qxl => "qxl-vga,max_outputs=1".into(),
        // The VGA rounds widths to 8, and its BIOS has only the standard modes.
        Device::Uefi if width % 8 != 0 => plain,
        Device::Vesa if standard_vesa_modes(machine).is_none() => plain,
        _ => vga,
    };
    format!("{model},id={},xres={width},yres={height}", card_id(card))
}

/// What the kernel's command line needs for this display.
pub fn kernel_args(machine: &Machine) -> Result<Option<String>> {
    Ok(match machine.device {
        Device::Vesa => Some(vesa_argument(machine)?),
        Device::VirtioSwiotlb => Some("swiotlb=force".into()),
        Device::VirtioIommu => Some("intel_iommu=on iommu.strict=1".into()),
        _ => None,
    })
}

fn vesa_argument(machine: &Machine) -> Result<String> {
    let mode = match (standard_vesa_modes(machine), machine.depth) {
        (Some([mode, _, _]), 16) | (Some([_, mode, _]), 24) | (Some([_, _, mode]), 32) => mode,
        (None, 32) => VESA_NATIVE_MODE,
        (None, 16 | 24) => bail!("DEPTH: SeaBIOS has this SIZE only at 32 bits per pixel"),
        (_, depth) => bail!("DEPTH should be 16, 24 or 32, not {depth}"),
    };
    Ok(format!("vga={:#x}", LINUX_VESA_BASE + mode))
}
