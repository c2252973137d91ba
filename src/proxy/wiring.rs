// SPDX-License-Identifier: GPL-2.0

//! Dividing a device's CRTCs among its seats.
//!
//! A further seat has one CRTC for each of its heads, and the first seat has the rest. Heads and
//! CRTCs are given as masks.

use super::heads::MAX_HEADS;
use crate::kapi::drm::{
    kms::{bit, indices},
    refuse,
};
use kernel::prelude::*;

/// The heads and CRTCs of one seat.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Share {
    pub(crate) heads: u32,
    pub(crate) crtcs: u32,
}

/// What the heads can be driven by, and what they are driven by now.
#[derive(Default)]
pub(crate) struct Wiring {
    pub(crate) possible: [u32; MAX_HEADS],
    pub(crate) current: [u32; MAX_HEADS],
    /// The heads that have a monitor.
    pub(crate) connected: u32,
}

/// For each CRTC, the head that it drives.
type Assignment = [Option<u8>; 32];

impl Wiring {
    /// Finds `head` one of `crtcs`, if need be by finding another for the head that has it.
    fn place(&self, head: usize, untried: &mut u32, assignment: &mut Assignment) -> bool {
        let candidates = indices(self.possible[head]);
        let mut free = candidates.clone().filter(|crtc| *untried & bit(*crtc) != 0);
        if let Some(crtc) = free.find(|crtc| assignment[*crtc].is_none()) {
            assignment[crtc] = Some(head as u8);
            return true;
        }
        for crtc in candidates {
            let is_untried = *untried & bit(crtc) != 0;
            *untried &= !bit(crtc);
            let holder = assignment[crtc].filter(|_| is_untried);
            if holder.is_some_and(|holder| self.place(holder.into(), untried, assignment)) {
                assignment[crtc] = Some(head as u8);
                return true;
            }
        }
        false
    }

    /// Drives as many of the share's heads as can be, and keeps those that are lit where they are
    /// if it can. Yields pairs of a head and a CRTC.
    pub(crate) fn assign(&self, share: Share) -> impl Iterator<Item = (usize, usize)> {
        let (mut assignment, mut unplaced) = (Assignment::default(), share.heads);
        for head in indices(share.heads) {
            let current = indices(self.current[head] & self.possible[head] & share.crtcs).next();
            if let Some(crtc) = current.filter(|crtc| assignment[*crtc].is_none()) {
                assignment[crtc] = Some(head as u8);
                unplaced &= !bit(head);
            }
        }
        for head in indices(unplaced) {
            self.place(head, &mut { share.crtcs }, &mut assignment);
        }
        let pairs = assignment.into_iter().enumerate();
        pairs.filter_map(|(crtc, head)| Some((head?.into(), crtc)))
    }

    /// How many of `heads` can be lit at once with `crtcs`.
    fn capacity(&self, heads: u32, crtcs: u32) -> u32 {
        self.assign(Share { heads, crtcs }).count() as u32
    }

    /// The CRTCs that drive `heads` now.
    pub(crate) fn lighting(&self, heads: u32) -> u32 {
        indices(heads).fold(0, |crtcs, head| crtcs | self.current[head])
    }

    /// Moves `heads` to the seat `taker`, with the CRTCs that they need. On failure, `shares` is
    /// left half changed.
    ///
    /// No `pinned` CRTC moves. Nor does one that lights a head which stays, unless that is the first
    /// seat's and shows only the console.
    pub(crate) fn transfer(
        &self,
        shares: &mut [Share],
        (heads, taker): (u32, usize),
        pinned: u32,
        shows_console: bool,
    ) -> Result {
        let (first, further) = shares.split_first_mut().ok_or(EINVAL)?;
        let first_before = *first;
        first.heads &= !heads;
        for (seat, share) in (1..).zip(further.iter_mut()) {
            if seat != taker && share.heads & heads != 0 {
                share.heads &= !heads;
                first.crtcs |= self.shed(share, pinned);
            }
        }
        let Some(taker) = taker.checked_sub(1) else {
            first.heads |= heads;
            return Ok(());
        };
        let taker = further.get_mut(taker).ok_or(EINVAL)?;
        taker.heads |= heads;
        let in_use = if shows_console {
            0
        } else {
            self.lighting(first.heads)
        };
        while self.capacity(taker.heads, taker.crtcs) < taker.heads.count_ones() {
            let crtc = self.cheapest(*first, first.crtcs & !pinned & !in_use, *taker);
            let crtc =
                crtc.ok_or_else(|| refuse!(Driver, ENOSR, "no CRTC is free for the seat"))?;
            first.crtcs &= !crtc;
            taker.crtcs |= crtc;
        }
        let monitors = first.heads & self.connected;
        if self.capacity(monitors, first.crtcs) == 0
            && self.capacity(monitors, first_before.crtcs) != 0
        {
            return Err(refuse!(
                Driver,
                ENOSR,
                "the first seat would have no CRTC left"
            ));
        }
        Ok(())
    }

    /// Takes the CRTCs that a share can do without, and returns them.
    fn shed(&self, share: &mut Share, pinned: u32) -> u32 {
        let (before, needed) = (share.crtcs, self.capacity(share.heads, share.crtcs));
        for crtc in indices(before & !pinned & !self.lighting(share.heads)).map(bit) {
            if self.capacity(share.heads, share.crtcs & !crtc) == needed {
                share.crtcs &= !crtc;
            }
        }
        before & !share.crtcs
    }

    /// Of the `candidates` that let `taker` light one more head, the one that `giver` misses least.
    ///
    /// Among equals it is the last. Some desktops read only once which CRTCs a connector may have,
    /// and then try the first that they think is free.
    fn cheapest(&self, giver: Share, candidates: u32, taker: Share) -> Option<u32> {
        let now = self.capacity(taker.heads, taker.crtcs);
        let useful = indices(candidates).map(bit);
        let useful = useful.filter(|crtc| self.capacity(taker.heads, taker.crtcs | crtc) > now);
        let spare = self.spare(giver, candidates, taker);
        useful.max_by_key(|crtc| {
            let left = giver.crtcs & !crtc;
            let monitors = self.capacity(giver.heads & self.connected, left);
            let is_dark = self.lighting(giver.heads) & crtc == 0;
            let outputs = self.capacity(giver.heads, left);
            (spare & left != 0, monitors, outputs, is_dark, *crtc)
        })
    }

    /// The CRTCs that can light a monitor of `giver`, and each of which `taker` can do without.
    fn spare(&self, giver: Share, candidates: u32, taker: Share) -> u32 {
        let (monitors, offered) = (giver.heads & self.connected, taker.crtcs | candidates);
        let is_spare = |crtc: &u32| {
            self.capacity(monitors, *crtc) != 0
                && self.capacity(taker.heads, offered & !crtc) == taker.heads.count_ones()
        };
        indices(giver.crtcs).map(bit).filter(is_spare).sum()
    }
}
