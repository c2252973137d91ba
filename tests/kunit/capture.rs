// SPDX-License-Identifier: GPL-2.0

//! The colours and the pace of captured frames.

use super::fixture::Random;
use crate::driver::capture::{
    pace::{nearest_rate, Pace},
    yuv,
};
use kernel::{prelude::*, time::Delta};

/// Full colour bars, and the Y, Cb and Cr that ITU-R BT.601 gives them in eight bits.
const BARS: [(u32, [u8; 3]); 8] = [
    (0xffffff, [235, 128, 128]),
    (0xffff00, [210, 16, 146]),
    (0x00ffff, [170, 166, 16]),
    (0x00ff00, [145, 54, 34]),
    (0xff00ff, [106, 202, 222]),
    (0xff0000, [81, 90, 240]),
    (0x0000ff, [41, 240, 110]),
    (0x000000, [16, 128, 128]),
];

/// The standard's own equations for a pixel, in thousandths of a level.
fn exact(pixel: u32) -> [i64; 3] {
    let [red, green, blue] = [16, 8, 0].map(|shift| i64::from((pixel >> shift) as u8));
    let luma = 299 * red + 587 * green + 114 * blue;
    [
        16_000 + luma * 219 / 255,
        128_000 + (1000 * blue - luma) * 224_000 / (255 * 1772),
        128_000 + (1000 * red - luma) * 224_000 / (255 * 1402),
    ]
}

#[kunit_tests(ochre_capture)]
mod tests {
    use super::*;

    #[test]
    fn colour_bars_have_the_standard_levels() {
        for (rgb, [y, cb, cr]) in BARS {
            assert_eq!(yuv::pair(rgb, rgb | 0xff00_0000), [y, cb, y, cr]);
        }
    }

    #[test]
    fn any_pair_is_rounded_to_the_nearest_level() {
        let mut random = Random(601);
        for _ in 0..20_000 {
            let pixels = (random.word(), random.word());
            let (left, right) = (exact(pixels.0), exact(pixels.1));
            let mean = |index: usize| (left[index] + right[index]) / 2;
            let wanted = [left[0], mean(1), right[0], mean(2)];
            for (level, wanted) in yuv::pair(pixels.0, pixels.1).into_iter().zip(wanted) {
                assert!((i64::from(level) * 1000 - wanted).abs() <= 510);
            }
        }
    }

    #[test]
    fn any_square_is_rounded_to_the_nearest_level() {
        let mut random = Random(2);
        for _ in 0..20_000 {
            let pixels: [u32; 4] = core::array::from_fn(|_| random.word());
            let (wanted, (luma, chroma)) = (pixels.map(exact), yuv::square(pixels));
            let mean = |index: usize| wanted.iter().map(|it| it[index]).sum::<i64>() / 4;
            let wanted = Iterator::chain(wanted.map(|it| it[0]).into_iter(), [mean(1), mean(2)]);
            for (level, wanted) in Iterator::chain(luma.into_iter(), chroma).zip(wanted) {
                assert!((i64::from(level) * 1000 - wanted).abs() <= 510);
            }
        }
    }

    #[test]
    fn a_new_picture_brings_one_frame_forward() {
        let (mut pace, at) = (Pace::new(Delta::ZERO), Delta::from_millis);
        pace.advance(true, 10, at(0));
        assert!(pace.too_early(10, at(30)).is_none());
        assert_eq!(pace.advance(true, 10, at(30)).as_millis(), 170);
        assert_eq!(pace.too_early(10, at(40)).map(Delta::as_millis), Some(60));
    }

    #[test]
    fn any_interval_gives_a_listed_rate() {
        for (interval, rate) in [
            ((1001, 30_000), 30),
            ((1, 24), 24),
            ((1, u32::MAX), 60),
            ((u32::MAX, 1), 1),
            ((0, 1), 30),
            ((1, 0), 30),
        ] {
            assert_eq!(nearest_rate(interval.0, interval.1, 60), rate);
        }
    }

    #[test]
    fn dropped_frames_leave_gaps_after_the_first() {
        let mut pace = Pace::new(Delta::ZERO);
        let numbers = [false, false, true, false, false, true, true].map(|delivered| {
            let sequence = pace.sequence();
            pace.advance(delivered, 10, Delta::ZERO);
            delivered.then_some(sequence)
        });
        assert!(numbers.into_iter().flatten().eq([0, 3, 4]));
    }

    #[test]
    fn frames_keep_to_a_grid_and_never_rush() {
        let mut pace = Pace::new(Delta::ZERO);
        let pauses = [7, 130, 950, 961]
            .map(|now| pace.advance(true, 10, Delta::from_millis(now)).as_millis());
        assert_eq!(pauses, [93, 70, 1, 90]);
    }
}
