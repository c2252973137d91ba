// SPDX-License-Identifier: GPL-2.0

//! Checking what firmware says of its framebuffer.

use crate::driver::display::{packing::Packing, MAX_FRAMEBUFFER};
use crate::kapi::{
    drm::kms::Size,
    sysfb::{Bits, Description, Pixels},
    vram::Caching,
};

/// The layout of a frame that fits in the video memory.
pub(crate) struct VramLayout {
    pub(crate) size: Size,
    pub(crate) pitch: usize,
    pub(crate) packing: Packing,
    /// From the first pixel to the end of the last.
    pub(crate) bytes: usize,
}

/// Reads a name such as `x8r8g8b8`: letters with numbers of bits, from the highest bits down.
fn parse(name: &[u8]) -> Option<Packing> {
    let (mut channels, mut shift, mut rest) = ([(0, 0); 3], 0u8, name);
    let mut opaque = None;
    while !rest.is_empty() {
        let letter = rest.iter().rposition(|byte| !byte.is_ascii_digit())?;
        let (head, field) = rest.split_at_checked(letter)?;
        let (letter, digits) = field.split_first()?;
        let count: u8 = core::str::from_utf8(digits).ok()?.parse().ok()?;
        match letter {
            b'r' => channels[0] = (shift, count),
            b'g' => channels[1] = (shift, count),
            b'b' => channels[2] = (shift, count),
            b'a' => {
                let ones = 1u32.checked_shl(count.into())? - 1;
                opaque = Some(ones.checked_shl(shift.into())?);
            }
            b'x' => (),
            _ => return None,
        }
        (shift, rest) = (shift.checked_add(count)?, head);
    }
    let packing = Packing::new(shift / 8, channels)
        .ok()
        .filter(|_| shift % 8 == 0)?;
    Some(opaque.map_or(packing, |bits| packing.with_alpha(bits)))
}

fn packing(pixels: Pixels<'_>) -> Option<Packing> {
    match pixels {
        Pixels::Named(name) => parse(name.to_bytes()),
        Pixels::Masks {
            depth,
            red,
            green,
            blue,
            reserved,
        } => {
            // Some firmware counts the unused bits in the depth, and some does not.
            let top = |bits: Bits| u16::from(bits.shift) + u16::from(bits.count);
            let bits = [red, green, blue, reserved]
                .into_iter()
                .map(top)
                .fold(depth, u16::max);
            let channels = [red, green, blue].map(|bits| (bits.shift, bits.count));
            // Eight bits or fewer index a palette, whatever the masks say.
            Packing::new(bits.div_ceil(8).try_into().ok()?, channels)
                .ok()
                .filter(|_| depth > 8)
        }
    }
}

/// The best way to map memory that has these attributes in UEFI's memory map, or is not in it.
pub(crate) fn caching(efi_attributes: Option<u64>) -> Caching {
    // `EFI_MEMORY_*`, from `GetMemoryMap()` in the UEFI specification. A display does not see the
    // CPU's caches, so the types that hold back the fewest writes come first.
    const PREFERENCE: [(u64, Caching); 4] = [
        (0x2, Caching::WriteCombined),
        (0x1, Caching::Uncached),
        (0x4, Caching::WriteThrough),
        (0x8, Caching::WriteBack),
    ];
    PREFERENCE
        .into_iter()
        .find(|(bit, _)| efi_attributes.unwrap_or(0) & bit != 0)
        .map_or(Caching::WriteCombined, |(_, caching)| caching)
}

impl VramLayout {
    /// The error says what is wrong.
    pub(crate) fn new(description: &Description<'_>) -> Result<Self, &'static str> {
        let within = |pixels: u32, limit: u16| {
            u16::try_from(pixels)
                .ok()
                .filter(|pixels| (1..=limit).contains(pixels))
        };
        let (Some(width), Some(height)) = (
            within(description.width, MAX_FRAMEBUFFER.width),
            within(description.height, MAX_FRAMEBUFFER.height),
        ) else {
            return Err("its width or height is 0, or above 8192");
        };
        let packing =
            packing(description.pixels).ok_or("its pixels are not 16, 24 or 32 bits of RGB")?;
        let row = usize::from(width) * packing.bytes();
        let pitch = match description.stride as usize {
            0 => row,
            stride if stride < row => return Err("its stride is shorter than a row"),
            stride => stride,
        };
        let bytes = usize::from(height - 1) * pitch + row;
        if bytes as u64 > description.size {
            return Err("it is larger than the video memory");
        }
        Ok(Self {
            size: Size { width, height },
            pitch,
            packing,
            bytes,
        })
    }
}
