// SPDX-License-Identifier: GPL-2.0

//! The Raspberry Pi's backend, on firmware that is capable, frugal or lying.

mod firmware;

use super::{
    fixture::{frame_of, size, Random, Rig},
    reference,
};
use crate::{
    driver::{
        backend::raspberrypi::head::PiHead,
        display::{backend::Backend, format::Format, frame::Frame, rect::Rect},
    },
    kapi::{
        drm::kms::Size,
        raspberrypi::{Message, Tag},
    },
};
use firmware::{FakeFirmware, Profile, BOOT_SIZE, CAPABLE};
use kernel::prelude::*;

const SIZE: Size = size(72, 64);

struct Pi {
    head: PiHead<FakeFirmware>,
    firmware: FakeFirmware,
    frame: Frame,
    random: Random,
    rig: Rig,
}

impl Pi {
    fn new(profile: Profile) -> Result<Self> {
        let rig = Rig::blank()?;
        let firmware = FakeFirmware::new(&rig.device, profile)?;
        Ok(Self {
            head: PiHead::new(firmware.clone())?,
            firmware,
            frame: Frame::new()?,
            random: Random(0x2835),
            rig,
        })
    }

    fn present(&mut self, damage: &[Rect]) -> Result {
        self.head
            .present(self.rig.device.drm(), &self.frame, damage)
            .map(drop)
    }

    fn paint(&mut self, area: Rect) -> Result {
        let buffer = &self.frame.layers().first().ok_or(EINVAL)?.buffer;
        for (x, y) in area
            .rows()
            .flat_map(|y| area.columns().map(move |x| (x, y)))
        {
            let pixel = self.random.word().to_le_bytes();
            buffer
                .mapping()
                .ok_or(EINVAL)?
                .sink()
                .write(y * buffer.pitch + 4 * x, &pixel)?;
        }
        self.present(&[area])
    }

    fn set_mode(&mut self, size: Size) -> Result {
        self.frame = frame_of(size, [self.rig.layer(Format::Xrgb, size)?])?;
        self.paint(Rect::whole(size))
    }

    fn paint_somewhere(&mut self) -> Result {
        let (x, y) = (self.random.below(48), self.random.below(48));
        self.paint(Rect::spanning(x..x + 11, y..y + 7))
    }

    fn is_right(&self) -> bool {
        let state = self.firmware.state.lock();
        let [width, height] = state.size;
        let is_right_at = |x, y| {
            let expected = reference::pixel(&self.frame, x as usize, y as usize);
            expected.is_ok_and(|expected| state.pixel(x, y) == Some(expected))
        };
        let sides = |size: Size| [size.width, size.height].map(u32::from);
        self.frame.size.is_none_or(|size| sides(size) == state.size)
            && state.is_blanked == self.frame.size.is_none()
            && !state.is_misused
            && (0..height).all(|y| (0..width).all(|x| is_right_at(x, y)))
    }

    /// Whether each of a run of small changes ends up on the monitor. Some flips do not block.
    fn follows_damage(&mut self) -> Result<bool> {
        self.set_mode(SIZE)?;
        let mut is_right = self.is_right();
        for _ in 0..12 {
            self.paint_somewhere()?;
            if self.random.one_in(2) {
                self.head.wait_until_shown()?;
                is_right &= self.is_right();
            }
        }
        Ok(is_right && self.is_right())
    }
}

#[kunit_tests(ochre_raspberrypi)]
mod tests {
    use super::*;

    #[test]
    fn flips_pan_and_never_touch_a_frame_in_view() -> Result {
        let mut pi = Pi::new(CAPABLE)?;
        assert!(pi.follows_damage()?);
        pi.present(&[])?;
        let (pans, has_torn) = {
            let state = pi.firmware.state.lock();
            (state.pans, state.has_torn)
        };
        assert_eq!((pans, has_torn), (12, false));
        Ok(())
    }

    #[test]
    fn frugal_firmware_shows_the_same() -> Result {
        let one_frame = 384 * 64;
        for (profile, pans) in [
            (
                Profile {
                    has_vsync: false,
                    ..CAPABLE
                },
                12,
            ),
            (
                Profile {
                    pans: false,
                    ..CAPABLE
                },
                0,
            ),
            (
                Profile {
                    room: one_frame,
                    ..CAPABLE
                },
                0,
            ),
            (
                Profile {
                    pixel_order: 1,
                    ..CAPABLE
                },
                12,
            ),
            (
                Profile {
                    alpha_mode: 0,
                    ..CAPABLE
                },
                12,
            ),
            (
                Profile {
                    alpha_mode: 1,
                    pixel_order: 1,
                    ..CAPABLE
                },
                12,
            ),
        ] {
            let mut pi = Pi::new(profile)?;
            assert!(pi.follows_damage()?);
            let counts = {
                let state = pi.firmware.state.lock();
                (state.pans, profile.has_vsync || state.vsync_calls <= 1)
            };
            assert_eq!(counts, (pans, true));
        }
        Ok(())
    }

    #[test]
    fn off_is_black_and_blanked_and_unbinding_restores_the_size() -> Result {
        let mut pi = Pi::new(CAPABLE)?;
        for size in [SIZE, SIZE, size(65, 80)] {
            pi.set_mode(size)?;
            pi.paint_somewhere()?;
            assert!(pi.is_right());
            pi.frame = Frame::new()?;
            pi.present(&[])?;
            pi.head.wait_until_shown()?;
            assert!(pi.is_right());
        }
        drop(pi.head);
        let left = {
            let state = pi.firmware.state.lock();
            (state.size, state.is_blanked, state.pixel(5, 5))
        };
        assert_eq!(left, (BOOT_SIZE, false, Some(0)));
        Ok(())
    }

    #[test]
    fn a_size_that_the_firmware_lacks_is_refused_in_time() -> Result {
        let mut pi = Pi::new(Profile {
            widest: 128,
            ..CAPABLE
        })?;
        pi.set_mode(SIZE)?;
        let mut prepare = |size| pi.head.prepare(pi.rig.device.drm(), &frame_of(size, [])?);
        assert_eq!(prepare(size(128, 64)), Ok(()));
        assert_eq!(prepare(size(129, 64)), Err(EINVAL));
        assert!(pi.is_right());
        assert!(Pi::new(Profile {
            widest: 80,
            ..CAPABLE
        })
        .is_err());
        Ok(())
    }

    #[test]
    fn the_edid_is_read_until_the_firmware_has_no_more_or_eight_blocks() -> Result {
        for (edid_blocks, bytes) in [(0, 0), (1, 128), (2, 256), (u32::MAX, 1024)] {
            let monitor = Pi::new(Profile {
                edid_blocks,
                ..CAPABLE
            })?
            .head
            .monitor()?;
            assert!(
                monitor.connected && monitor.preferred.map(|mode| mode.size) == Some(size(96, 72))
            );
            assert_eq!(monitor.edid.len(), bytes);
            let numbers = monitor.edid.chunks(128).map(|block| usize::from(block[3]));
            assert!(numbers.eq(0..bytes / 128));
        }
        Ok(())
    }

    #[test]
    fn lies_do_no_lasting_harm() -> Result {
        let mut failures = 0;
        for seed in 1..=24u64 {
            let mut pi = Pi::new(CAPABLE)?;
            let lies = Random(seed.wrapping_mul(0x9e37_79b9_7f4a_7c15));
            pi.firmware.state.lock().lies = Some(lies);
            for width in [64, 80, 72] {
                failures += usize::from(pi.set_mode(size(width, 64)).is_err());
                failures += usize::from(pi.paint_somewhere().is_err());
                pi.head.monitor()?;
            }
            pi.firmware.state.lock().lies = None;
            pi.set_mode(size(64, 65))?;
            pi.paint_somewhere()?;
            assert!(pi.is_right());
        }
        assert!(failures > 0);
        Ok(())
    }

    #[test]
    fn only_whole_answers_to_the_tag_count() -> Result {
        let answered = |change: fn(&mut [u32])| -> Result<Option<[u32; 2]>> {
            let mut message = Message::new(&[(Tag::Blank, &[0]), (Tag::Allocate, &[1, 2])])?;
            change(&mut message.intercept()[4..]);
            Ok(message.answer(Tag::Allocate))
        };
        assert_eq!(answered(|_| ())?, None);
        assert_eq!(answered(|words| words[2] = 8)?, None);
        assert_eq!(answered(|words| words[2] = 0x8000_0004)?, None);
        assert_eq!(answered(|words| words[2] = 0x8000_0008)?, Some([1, 2]));
        assert_eq!(answered(|words| words[1..3].fill(u32::MAX))?, Some([1, 2]));
        assert_eq!(answered(|words| words.fill(u32::MAX))?, None);
        assert!(Message::new(&[(Tag::GetEdidBlock, &[0; 46])]).is_err());
        Ok(())
    }
}
