// SPDX-License-Identifier: GPL-2.0

//! Gamma tables, which are applied in software.

use crate::kapi::{drm::kms::GAMMA_SIZE, uapi};
use kernel::{prelude::*, sync::Arc};

/// What each level of red, green and blue becomes.
pub(crate) struct Gamma([[u8; GAMMA_SIZE]; 3]);

/// Clients write the identity both as `i << 8` and as `i * 0x101`; only truncating keeps both.
fn levels(entry: &uapi::drm_color_lut) -> [u8; 3] {
    [entry.red, entry.green, entry.blue].map(|level| (level >> 8) as u8)
}

impl Gamma {
    /// Returns `None` for a table that changes nothing, so that it costs nothing either.
    pub(crate) fn new(entries: &[uapi::drm_color_lut]) -> Result<Option<Arc<Self>>> {
        if entries
            .iter()
            .zip(0..=u8::MAX)
            .all(|(entry, level)| levels(entry) == [level; 3])
        {
            return Ok(None);
        }
        let table = |channel: usize| {
            core::array::from_fn(|index| {
                entries.get(index).map_or(0, |entry| levels(entry)[channel])
            })
        };
        Ok(Some(Arc::new(
            Self([table(0), table(1), table(2)]),
            GFP_KERNEL,
        )?))
    }

    pub(crate) fn apply(&self, pixels: &mut [u32]) {
        let [reds, greens, blues] = &self.0;
        for pixel in pixels {
            let [blue, green, red, _] = pixel.to_le_bytes().map(usize::from);
            *pixel = u32::from_le_bytes([blues[blue], greens[green], reds[red], 0]);
        }
    }
}
