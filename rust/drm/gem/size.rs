// SPDX-License-Identifier: GPL-2.0

//! The sizes of buffers.

use crate::kapi::drm::refuse;
use kernel::{page::PAGE_SIZE, prelude::*};

/// Rounds a size up to whole pages. Zero, and anything past `limit`, gives `EINVAL`.
pub(crate) fn checked_size(bytes: u64, limit: usize) -> Result<usize> {
    let size = usize::try_from(bytes)
        .ok()
        .filter(|size| (1..=limit).contains(size));
    size.and_then(|size| size.checked_next_multiple_of(PAGE_SIZE))
        .ok_or_else(|| {
            refuse!(
                Driver,
                EINVAL,
                "a buffer has 1 to {limit} bytes, not {bytes}"
            )
        })
}

/// What a dumb buffer was made for.
#[derive(Clone, Copy)]
pub(crate) struct DumbShape {
    pub(crate) width: u32,
    pub(crate) height: u32,
    pub(crate) bits_per_pixel: u32,
}

impl DumbShape {
    /// The pitch and the size of the buffer, which has no padding and at most `limit` bytes.
    pub(crate) fn layout(self, limit: usize) -> Result<(u32, usize)> {
        // Some clients pass a depth, such as 15 or 30, so pixels wider than a byte take whole ones.
        let bits = match self.bits_per_pixel {
            bits @ (1 | 2 | 4) => bits,
            bits @ 8..=128 => bits.next_multiple_of(8),
            bits => return Err(refuse!(Driver, EINVAL, "no pixel has {bits} bits")),
        };
        let pitch = u32::try_from((u64::from(self.width) * u64::from(bits)).div_ceil(8))
            .map_err(|_| refuse!(Driver, EINVAL, "a row of {} pixels is too long", self.width))?;
        let bytes = u64::from(pitch) * u64::from(self.height);
        Ok((pitch, checked_size(bytes, limit)?))
    }
}
