// SPDX-License-Identifier: GPL-2.0

//! Choosing modes, and taking EDIDs from hardware.

use super::fixture::size;
use crate::driver::display::monitor::{ModeRange, Monitor};
use kernel::prelude::*;

/// A VGA adapter with 4 MiB of video memory.
const SMALL: ModeRange = ModeRange {
    smallest: size(64, 64),
    largest: size(8192, 8192),
    width_mask: 7,
    max_pixels: 1 << 20,
};

#[kunit_tests(ochre_monitor)]
mod tests {
    use super::*;

    #[test]
    fn the_preferred_mode_can_always_be_shown() {
        assert!(SMALL.nearest(Some(size(1366, 768))) == size(1360, 768));
        for unfit in [
            None,
            Some(size(1920, 1080)),
            Some(size(1, 1)),
            Some(size(u16::MAX, u16::MAX)),
        ] {
            assert!(SMALL.nearest(unfit) == size(1024, 768));
        }
        assert!(ModeRange::only(size(800, 601)).nearest(Some(size(1920, 1080))) == size(800, 601));
    }

    #[test]
    fn an_edid_announces_only_the_blocks_that_it_has() -> Result {
        let mut bytes = KVec::<u8>::zeroed(1024, GFP_KERNEL)?;
        assert_eq!(Monitor::connected(None, &bytes)?.edid.len(), 0);
        bytes[1] = 0xff;
        assert_eq!(Monitor::connected(None, &bytes[..100])?.edid.len(), 0);
        let sum = |edid: &[u8]| {
            edid[..128]
                .iter()
                .fold(0u8, |sum, byte| sum.wrapping_add(*byte))
        };
        for (length, announced, kept) in [
            (128, 0, 0),
            (128, 1, 0),
            (300, 2, 1),
            (1024, 2, 2),
            (1024, 7, 7),
            (1024, 255, 7),
        ] {
            bytes[126] = announced;
            let edid = Monitor::connected(None, &bytes[..length])?.edid;
            assert_eq!(edid[126], kept);
            assert!(edid.len() >= 128 * (1 + usize::from(kept)));
            assert_eq!(sum(&edid), sum(&bytes));
        }
        Ok(())
    }
}
