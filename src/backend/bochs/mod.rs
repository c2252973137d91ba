// SPDX-License-Identifier: GPL-2.0

//! Bochs VGA over PCI: QEMU's `VGA`, `secondary-vga` and `bochs-display`.

mod regs;

use super::linear::{self, Controller};
use crate::driver::{
    device::Card,
    display::{backend::composed_head, monitor::Monitor, packing::Packing, MAX_FRAMEBUFFER},
    NAME,
};
use crate::kapi::{
    self,
    drm::kms::{ConnectorType, HeadConfig, ModeRange, Size},
    uapi,
};
use kernel::{device, io::Io, pci, prelude::*, sizes::SZ_64K};
use regs::*;

const VRAM_BAR: u32 = 0;
const REGISTER_BAR: u32 = 2;
const PACKING: Packing = Packing::XRGB;

/// `bochs-display` shows nothing smaller.
const SMALLEST: Size = Size::new(64, 64);

type Registers<'a> = pci::Bar<'a, BAR_SIZE>;

fn set_blanked(registers: &Registers<'_>, blanked: bool) {
    registers.write_reg(VGA_MISC_OUTPUT::zeroed().with_color_ports(true));
    registers.read(VGA_INPUT_STATUS);
    registers.write_reg(VGA_ATTRIBUTE_INDEX::zeroed().with_video_enabled(!blanked));
}

/// Sets every register that a mode depends on, since firmware or another kernel may have used any.
fn program(registers: &Registers<'_>, Size { width, height }: Size, has_extensions: bool) {
    if has_extensions && registers.read(QEXT_SIZE).bytes() >= 8 {
        registers.write_reg(QEXT_BYTE_ORDER::zeroed().with_order(QEXT_LITTLE_ENDIAN));
    }
    registers.write_reg(DISPI_ENABLE::zeroed());
    registers.write_reg(DISPI_BPP::zeroed().with_bits(8 * PACKING.bytes() as u16));
    registers.write_reg(DISPI_XRES::zeroed().with_pixels(width));
    registers.write_reg(DISPI_YRES::zeroed().with_pixels(height));
    registers.write_reg(DISPI_BANK::zeroed());
    registers.write_reg(DISPI_VIRT_WIDTH::zeroed().with_pixels(width));
    registers.write_reg(DISPI_VIRT_HEIGHT::zeroed().with_pixels(height));
    registers.write_reg(DISPI_X_OFFSET::zeroed());
    registers.write_reg(DISPI_Y_OFFSET::zeroed());
    registers.write_reg(DISPI_ENABLE::zeroed().with_enabled(true).with_linear(true));
}

/// Finds out whether the adapter rounds widths down to a multiple of 8, as the VGA models do.
fn width_mask(registers: &Registers<'_>, has_extensions: bool) -> u16 {
    let odd = Size {
        width: SMALLEST.width + 1,
        ..SMALLEST
    };
    set_blanked(registers, true);
    program(registers, odd, has_extensions);
    if registers.read(DISPI_XRES).pixels() == odd.width {
        0
    } else {
        7
    }
}

struct Bochs {
    registers: pci::DevresBar<BAR_SIZE>,
    has_extensions: bool,
    modes: ModeRange,
}

impl Controller for Bochs {
    fn describe(&self, overlays: usize) -> HeadConfig {
        composed_head(ConnectorType::Virtual, self.modes, overlays)
    }

    fn monitor(&mut self) -> Result<Monitor> {
        let mut edid = KVec::<u8>::zeroed(EDID_SIZE, GFP_KERNEL)?;
        let registers = self.registers.try_access().ok_or(ENODEV)?;
        for (offset, byte) in edid.iter_mut().enumerate() {
            *byte = registers.try_read8(offset)?;
        }
        drop(registers);
        Monitor::connected(None, &edid)
    }

    fn pitch(&self, size: Size) -> usize {
        usize::from(size.width) * PACKING.bytes()
    }

    fn set_mode(&mut self, size: Option<Size>) -> Result {
        let registers = self.registers.try_access().ok_or(ENODEV)?;
        if let Some(size) = size {
            program(&registers, size, self.has_extensions);
        }
        set_blanked(&registers, size.is_none());
        Ok(())
    }
}

pub(super) fn probe(device: &pci::Device<device::Core<'_>>) -> Result<Card> {
    if device.resource_len(REGISTER_BAR)? < BAR_SIZE as u64 {
        dev_err!(device, "the adapter has no memory-mapped registers\n");
        return Err(ENODEV);
    }
    kapi::pci::enable(device)?;
    let registers = device.iomap_region_sized::<BAR_SIZE>(REGISTER_BAR, NAME)?;
    if registers.read(DISPI_ID).signature().get() != DISPI_SIGNATURE {
        dev_err!(device, "the adapter has no Bochs display interface\n");
        return Err(ENODEV);
    }
    kapi::pci::evict_firmware(device, NAME)?;
    let vram = kapi::pci::map_vram(device, VRAM_BAR, NAME)?;

    let has_extensions = device.revision_id() >= 2;
    let usable = vram
        .size()
        .min(usize::from(registers.read(DISPI_VIDEO_MEMORY).size()) * SZ_64K);
    let modes = ModeRange {
        smallest: SMALLEST,
        largest: MAX_FRAMEBUFFER,
        width_mask: width_mask(&registers, has_extensions),
        max_pixels: usable / PACKING.bytes(),
    };
    if !modes.contains(SMALLEST) {
        dev_err!(device, "the adapter has too little video memory\n");
        return Err(ENODEV);
    }
    let bochs = Bochs {
        registers: registers.into_devres()?,
        has_extensions,
        modes,
    };
    let kind = uapi::DRM_OCHRE_BACKEND_BOCHS;
    linear::card(device.as_ref(), kind, PACKING, vram, bochs)
}
