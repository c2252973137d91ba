// SPDX-License-Identifier: GPL-2.0

//! Monitors, and the modes that hardware can show on them.

use super::mount::Mount;
use crate::kapi::drm::kms::{EdidSource, ModeRange, Modes, Size, Timing, EDID_BLOCK};
use kernel::prelude::*;

/// The mode to prefer when neither the hardware nor an EDID names one that can be shown.
const FALLBACKS: [Size; 2] = [Size::new(1024, 768), Size::new(640, 480)];
const DEFAULT_REFRESH_HZ: u16 = 60;

const EDID_EXTENSION_COUNT: usize = 126;

impl ModeRange {
    /// The size to prefer on a monitor that would like `wanted`.
    pub(crate) fn nearest(&self, wanted: Option<Size>) -> Size {
        let wanted = wanted.map(|size| Size {
            width: size.width & !self.width_mask,
            ..size
        });
        Iterator::chain(wanted.into_iter(), FALLBACKS)
            .find(|size| self.contains(*size))
            .unwrap_or(self.smallest)
    }
}

/// What is attached to a head.
#[derive(Default, PartialEq)]
pub(crate) struct Monitor {
    pub(crate) connected: bool,
    /// The mode that the hardware asks for. Its size takes precedence over the EDID's.
    pub(crate) preferred: Option<Timing>,
    /// Unchecked, and empty if there is none.
    pub(crate) edid: KVec<u8>,
    /// The size of its picture, where that is known without an EDID.
    pub(crate) millimetres: Option<Size>,
    /// Where the host has put it among the others.
    pub(crate) position: (u32, u32),
}

impl Monitor {
    /// A connected monitor. `edid` may end before the blocks that it announces, or run on.
    pub(crate) fn connected(preferred: Option<Size>, edid: &[u8]) -> Result<Self> {
        let mut copy = KVec::new();
        // Hardware with no EDID has zeroes in its place, which the core would complain of.
        if let Some(edid @ [0x00, 0xff, ..]) = edid.get(..edid.len() / EDID_BLOCK * EDID_BLOCK) {
            copy.extend_from_slice(edid, GFP_KERNEL)?;
        }
        // Firmware keeps only the first block, and the core discards an EDID with missing blocks.
        let present = u8::try_from((copy.len() / EDID_BLOCK).saturating_sub(1)).unwrap_or(u8::MAX);
        if let Some([announced, checksum]) = copy.get_mut(EDID_EXTENSION_COUNT..EDID_BLOCK) {
            let missing = announced.saturating_sub(present);
            *announced -= missing;
            *checksum = checksum.wrapping_add(missing);
        }
        Ok(Self {
            connected: true,
            preferred: preferred.map(|size| Timing {
                size,
                refresh_hz: DEFAULT_REFRESH_HZ,
            }),
            edid: copy,
            ..Self::default()
        })
    }

    /// Lists the modes that clients are offered, and returns the size that the monitor prefers.
    pub(super) fn list_modes(
        &self,
        range: &ModeRange,
        mount: &Mount,
        modes: &mut Modes<'_>,
    ) -> Size {
        let source = modes.set_edid(&self.edid);
        if let Some(millimetres) = self.millimetres {
            modes.set_default_millimetres(millimetres);
        }
        modes.suggest_position(self.position);
        if range.is_fixed() {
            modes.add_standard(range.largest);
            modes.retain(|size| size != range.largest);
        } else if !modes.add_from_edid() {
            modes.add_standard(range.largest);
        }
        let (listed, asked) = (modes.preferred(), self.preferred.map(|timing| timing.size));
        let native = range.nearest(match source {
            EdidSource::Monitor => asked.or(listed),
            EdidSource::Override => listed.or(asked),
        });
        if mount.is_sideways() {
            modes.turn_sideways();
        }
        modes.retain(|size| mount.mode.is_none() && mount.offers(range, size));
        let size = mount.preferred(native);
        if modes.preferred() != Some(size) {
            let refresh_hz = self
                .preferred
                .map_or(DEFAULT_REFRESH_HZ, |asked| asked.refresh_hz);
            modes.add_preferred(Timing { size, refresh_hz });
        }
        native
    }
}
