// SPDX-License-Identifier: GPL-2.0

//! Merging damage.

use super::fixture::{size, Random};
use crate::driver::display::{
    damage::{Damage, MAX_RECTS},
    rect::Rect,
};
use kernel::prelude::*;

fn square(x: i64, y: i64, side: i64) -> Rect {
    Rect::clipped([x, y, x + side, y + side], size(1920, 1080))
}

fn covers(damage: &Damage, rect: Rect) -> bool {
    damage
        .rects()
        .iter()
        .any(|outer| outer.union(rect) == *outer)
}

#[kunit_tests(ochre_damage)]
mod tests {
    use super::*;

    #[test]
    fn clipping_takes_any_edges() {
        let screen = size(100, 50);
        assert!(
            Rect::clipped([i64::MIN, i64::MIN, i64::MAX, i64::MAX], screen) == Rect::whole(screen)
        );
        assert_eq!(
            Rect::clipped([-5, 40, 10, 70], screen).to_xywh(),
            [0, 40, 10, 10]
        );
        assert_eq!(Rect::clipped([30, 30, 10, 40], screen).area(), 0);
        assert_eq!(Rect::clipped([100, 0, 200, 50], screen).area(), 0);
    }

    #[test]
    fn scattered_clips_stay_apart() {
        let mut damage = Damage::default();
        for index in 0..MAX_RECTS as i64 {
            damage.add(square(index % 8 * 240, index / 8 * 130, 64));
        }
        assert_eq!(damage.area(), MAX_RECTS * 64 * 64);
    }

    #[test]
    fn neighbours_and_repeats_become_one() {
        let mut damage = Damage::default();
        for (x, y) in [(0, 0), (64, 64), (0, 0), (64, 0), (0, 64)] {
            damage.add(square(x, y, 64));
        }
        assert!(damage.rects() == [square(0, 0, 128)]);
    }

    #[test]
    fn all_is_covered_for_no_more_than_the_box_around_it() -> Result {
        let mut random = Random(0xda3a6e);
        for _ in 0..20 {
            let (mut damage, mut added, largest) =
                (Damage::default(), KVec::new(), 1 + random.below(300));
            for _ in 0..1 + random.below(200) {
                let rect = square(
                    random.below(1900) as i64,
                    random.below(1060) as i64,
                    1 + random.below(largest) as i64,
                );
                damage.add(rect);
                added.push(rect, GFP_KERNEL)?;
            }
            assert!(added.iter().all(|rect| covers(&damage, *rect)));
            assert!(
                damage.area()
                    <= added
                        .iter()
                        .copied()
                        .reduce(Rect::union)
                        .map_or(0, Rect::area)
            );
        }
        Ok(())
    }
}
