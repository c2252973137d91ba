// SPDX-License-Identifier: GPL-2.0

//! Choosing modes, taking EDIDs from hardware, and asking it again.

use super::fixture::{size, Rig};
use crate::{
    driver::display::{
        backend::{Backend, Completion, Vacant},
        frame::Frame,
        monitor::Monitor,
        rect::Rect,
    },
    kapi::drm::{
        kms::{HeadConfig, ModeRange},
        DrmDevice, Registration,
    },
};
use kernel::{
    prelude::*,
    time::{delay::fsleep, Delta},
};

/// Hardware that has no monitor at first, and fails twice to tell of the one that it then gets.
struct Hesitant {
    questions: u32,
}

impl Backend for Hesitant {
    fn describe(&self, overlays: usize) -> HeadConfig {
        Vacant.describe(overlays)
    }

    fn monitor(&mut self) -> Result<Monitor> {
        self.questions += 1;
        match self.questions {
            1 => Ok(Monitor::default()),
            2 | 3 => Err(ETIMEDOUT),
            _ => Monitor::connected(None, &[]),
        }
    }

    fn present(&mut self, _: &DrmDevice, _: &Frame, _: &[Rect]) -> Result<Completion> {
        Ok(Completion::Shown)
    }
}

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
        let fixed = ModeRange::between(size(800, 601), size(800, 601));
        assert!(fixed.nearest(Some(size(1920, 1080))) == size(800, 601));
    }

    #[test]
    fn a_change_that_could_not_be_read_is_asked_about_again() -> Result {
        let rig = Rig::with_backend(Hesitant { questions: 0 })?;
        let _runs_deferred_work = Registration::new(rig.device.clone())?;
        let head = &rig.device.heads[0];
        assert!(!head.rescan(&rig.device));
        let is_connected = (0..200).any(|_| {
            fsleep(Delta::from_millis(50));
            head.monitor.lock().connected
        });
        assert!(is_connected);
        Ok(())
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
