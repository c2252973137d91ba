// SPDX-License-Identifier: GPL-2.0

//! Dividing a native device's CRTCs among seats, and numbering connectors that come and go.

use crate::driver::proxy::{
    heads::{Head, Heads, MAX_HEADS},
    wiring::{Share, Wiring},
};
use crate::kapi::drm::kms::{bit, indices};
use kernel::prelude::*;

const HEADS: usize = 4;
const CRTCS: u32 = 0b111;

/// Every way to wire four heads to three CRTCs.
fn wirings() -> impl Iterator<Item = Wiring> {
    (0..1u32 << (3 * HEADS)).map(|number| {
        let mut wiring = Wiring::default();
        for head in 0..HEADS {
            wiring.possible[head] = (number >> (3 * head)) & CRTCS;
        }
        wiring.connected = (1 << HEADS) - 1;
        wiring
    })
}

/// How many of `heads` can be lit at once, by trying every way.
fn most(wiring: &Wiring, heads: u32, crtcs: u32) -> usize {
    let Some(head) = indices(heads).next() else {
        return 0;
    };
    let rest = heads & !bit(head);
    let lit = indices(wiring.possible[head] & crtcs);
    let lit = lit.map(|crtc| 1 + most(wiring, rest, crtcs & !bit(crtc)));
    lit.fold(most(wiring, rest, crtcs), usize::max)
}

/// Whether a move of `heads` to a new seat gives it a CRTC for each, and is refused only for cause.
fn moves_rightly(wiring: &Wiring, heads: u32) -> bool {
    let (count, left) = (heads.count_ones() as usize, wiring.connected & !heads);
    let mut shares = [Share::default(); 2];
    (shares[0].heads, shares[0].crtcs) = (wiring.connected, CRTCS);
    let spares_one = |rest| most(wiring, left, rest) > 0 || most(wiring, left, CRTCS) == 0;
    let serves = |taken| most(wiring, heads, taken) == count && spares_one(CRTCS & !taken);
    match wiring.transfer(&mut shares, (heads, 1), 0, true) {
        Ok(()) => {
            let [first, second] = shares;
            serves(second.crtcs)
                && second.crtcs.count_ones() as usize == count
                && (first.heads, first.crtcs) == (left, CRTCS & !second.crtcs)
        }
        Err(error) => error == ENOSR && !(0..=CRTCS).any(serves),
    }
}

fn port(id: u32, path: &[u8]) -> Result<Head<()>> {
    let mut head = Head {
        connector: Some(()),
        id,
        crtcs: CRTCS,
        path: KVec::new(),
    };
    head.path.extend_from_slice(path, GFP_KERNEL)?;
    Ok(head)
}

#[kunit_tests(ochre_proxy)]
mod tests {
    use super::*;

    #[test]
    fn as_many_heads_are_lit_as_can_be() {
        let is_right = |wiring: Wiring| {
            let (heads, crtcs) = (wiring.connected, CRTCS);
            let pairs = || wiring.assign(Share { heads, crtcs });
            pairs().count() == most(&wiring, heads, crtcs)
                && pairs().all(|(head, crtc)| wiring.possible[head] & bit(crtc) != 0)
        };
        assert!(wirings().all(is_right));
    }

    #[test]
    fn a_seat_is_refused_only_if_no_division_serves() {
        for heads in [0b1, 0b11, 0b111] {
            assert!(wirings().all(|wiring| moves_rightly(&wiring, heads)));
        }
    }

    #[test]
    fn a_crtc_that_is_lit_or_leased_stays() {
        let mut wiring = Wiring::default();
        wiring.possible[..3].fill(CRTCS);
        wiring.current[0] = 0b100;
        let taken = |pinned| {
            let mut shares = [Share::default(); 2];
            (shares[0].heads, shares[0].crtcs) = (0b111, CRTCS);
            let result = wiring.transfer(&mut shares, (0b10, 1), pinned, false);
            result.map(|()| shares[1].crtcs)
        };
        assert_eq!(taken(0), Ok(0b010));
        assert_eq!(taken(0b010), Ok(0b001));
        assert_eq!(taken(0b011), Err(ENOSR));
    }

    #[test]
    fn an_mst_port_returns_to_the_place_that_was_kept() -> Result {
        let mut heads = Heads::new();
        for (id, path) in [(40, &b""[..]), (41, b"mst:40-1"), (42, b"mst:40-2")] {
            heads.add(port(id, path)?)?;
        }
        (1..3).for_each(|number| _ = heads.unplug(number));
        heads.forget_unplugged(0b100);
        assert_eq!(heads.find(42), None);
        // The core hands the ids out again, in another order.
        assert_eq!(heads.add(port(41, b"mst:40-2")?), Ok((2, Some(2))));
        assert_eq!(heads.add(port(42, b"mst:40-1")?), Ok((1, None)));
        // A port can be back before its last connector is let go.
        assert_eq!(heads.add(port(43, b"mst:40-2")?), Ok((3, Some(2))));
        assert_eq!(heads.add(port(44, b"")?), Ok((4, None)));
        Ok(())
    }

    #[test]
    fn there_is_a_last_number() -> Result {
        let mut heads = Heads::new();
        for id in 0..MAX_HEADS as u32 {
            heads.add(port(id, b"")?)?;
        }
        assert_eq!(heads.add(port(99, b"")?), Err(ENOSPC));
        Ok(())
    }
}
