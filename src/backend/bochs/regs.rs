// SPDX-License-Identifier: GPL-2.0

//! The registers in BAR 2, as QEMU's "standard VGA" specification lays them out.

use kernel::io::register;

pub(super) const BAR_SIZE: usize = 0x1000;

/// The monitor's EDID comes first.
pub(super) const EDID_SIZE: usize = 0x400;

// The VGA ports from 0x3c0 on, which `bochs-display` leaves unassigned.
register! {
    /// Takes an index and a value in turn. Only the index is used here.
    pub(super) VGA_ATTRIBUTE_INDEX(u8) @ 0x400 {
        /// Clear while the screen is blanked.
        5:5 video_enabled => bool;
    }

    pub(super) VGA_MISC_OUTPUT(u8) @ 0x402 {
        /// Puts [`VGA_INPUT_STATUS`] at its colour address.
        0:0 color_ports => bool;
    }

    /// Reading this makes [`VGA_ATTRIBUTE_INDEX`] expect an index.
    pub(super) VGA_INPUT_STATUS(u8) @ 0x41a {
        7:0 status;
    }
}

// The Bochs display interface.
register! {
    pub(super) DISPI_ID(u16) @ 0x500 {
        15:4 signature;
        3:0 version;
    }

    pub(super) DISPI_XRES(u16) @ 0x502 {
        15:0 pixels => u16;
    }

    pub(super) DISPI_YRES(u16) @ 0x504 {
        15:0 pixels => u16;
    }

    pub(super) DISPI_BPP(u16) @ 0x506 {
        15:0 bits => u16;
    }

    pub(super) DISPI_ENABLE(u16) @ 0x508 {
        7:7 keep_memory => bool;
        6:6 linear => bool;
        0:0 enabled => bool;
    }

    pub(super) DISPI_BANK(u16) @ 0x50a {
        15:0 bank => u16;
    }

    pub(super) DISPI_VIRT_WIDTH(u16) @ 0x50c {
        15:0 pixels => u16;
    }

    pub(super) DISPI_VIRT_HEIGHT(u16) @ 0x50e {
        15:0 pixels => u16;
    }

    pub(super) DISPI_X_OFFSET(u16) @ 0x510 {
        15:0 pixels => u16;
    }

    pub(super) DISPI_Y_OFFSET(u16) @ 0x512 {
        15:0 pixels => u16;
    }

    pub(super) DISPI_VIDEO_MEMORY(u16) @ 0x514 {
        /// In units of 64 KiB.
        15:0 size => u16;
    }
}

/// [`DISPI_ID::signature`] of every version.
pub(super) const DISPI_SIGNATURE: u16 = 0xb0c;

// QEMU's extensions, from PCI revision 2 on.
register! {
    /// The size of this block of registers, in bytes.
    pub(super) QEXT_SIZE(u32) @ 0x600 {
        31:0 bytes => u32;
    }

    pub(super) QEXT_BYTE_ORDER(u32) @ 0x604 {
        31:0 order => u32;
    }
}

pub(super) const QEXT_LITTLE_ENDIAN: u32 = 0x1e1e_1e1e;
