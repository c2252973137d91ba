// SPDX-License-Identifier: GPL-2.0

//! Moving heads between the seats of a native device, with the CRTCs and planes that they need.

use super::{
    attachment::Attachment,
    gpu::{Gpu, State},
    seat::Seat,
    wiring::{Share, Wiring},
};
use crate::driver::seat::MAX_SEATS;
use crate::kapi::drm::{
    kms::{bit, ObjectSet},
    refuse,
};
use kernel::{prelude::*, sync::atomic::Release};

/// What each seat has.
type Shares = [Share; MAX_SEATS];

impl Gpu {
    /// Reads how the heads are driven now.
    pub(super) fn wiring(&self) -> Result<Wiring> {
        let mut wiring = Wiring::default();
        let state = self.lock();
        for (number, head) in state.objects.heads.iter() {
            wiring.possible[number] = head.crtcs;
        }
        let connectors = state.objects.connectors(!0)?;
        drop(state);
        for (head, connector) in connectors.iter() {
            wiring.current[*head] = connector.route().crtc;
            wiring.connected |= if connector.is_connected() {
                bit(*head)
            } else {
                0
            };
        }
        Ok(wiring)
    }
}

impl State {
    pub(super) fn shares(&self) -> Shares {
        let objects = |place| {
            self.seats
                .get(place)
                .map_or(ObjectSet::EMPTY, |seat: &Seat| seat.objects)
        };
        core::array::from_fn(|place| Share {
            heads: objects(place).connectors,
            crtcs: objects(place).crtcs,
        })
    }

    fn objects_of(&self, share: Share) -> ObjectSet {
        self.objects.of_crtcs(share.crtcs) | ObjectSet::new(0, share.heads, 0)
    }

    fn set_shares(&mut self, shares: &Shares) {
        for (place, share) in shares.iter().enumerate().take(self.seats.len()) {
            self.seats[place].objects = self.objects_of(*share);
            self.seats[place].settle(&self.objects);
        }
    }

    fn leased(&self) -> ObjectSet {
        let seats = self.seats.iter();
        seats.fold(ObjectSet::EMPTY, |leased, seat| leased | seat.leased())
    }
}

/// A change that has been worked out, and not made.
pub(super) struct Transfer {
    before: Shares,
    after: Shares,
}

impl Transfer {
    /// `taker` is the place of a seat, or the next place.
    pub(super) fn plan(attachment: &Attachment, heads: u32, taker: usize) -> Result<Self> {
        let (gpu, first_card) = (&attachment.gpu, attachment.first_card()?);
        let (wiring, shows_console) = (gpu.wiring()?, first_card.without_master(|| ()).is_some());
        let state = gpu.lock();
        if heads & !state.objects.all().connectors != 0 {
            return Err(refuse!(Driver, ENXIO, "the device lacks one of the heads"));
        }
        let (before, leased) = (state.shares(), state.leased());
        let heads = heads & !before.get(taker).ok_or(ENOSPC)?.heads;
        if heads & leased.connectors != 0 {
            return Err(refuse!(Driver, EBUSY, "one of the heads is leased"));
        }
        let (mut after, pinned) = (before, state.objects.crtcs_of(leased));
        drop(state);
        wiring.transfer(&mut after, (heads, taker), pinned, shows_console)?;
        Ok(Self { before, after })
    }

    /// Gives all that the seat at `place` has to the first.
    pub(super) fn of_all(gpu: &Gpu, place: usize) -> Self {
        let before = gpu.lock().shares();
        let mut after = before;
        let share = after
            .get_mut(place)
            .map(core::mem::take)
            .unwrap_or_default();
        after[0].heads |= share.heads;
        after[0].crtcs |= share.crtcs;
        Self { before, after }
    }

    /// What changes hands is no one's while it is turned off, so that no picture goes with it.
    pub(super) fn carry_out(&self, attachment: &Attachment) -> Result {
        let gpu = &attachment.gpu;
        let (mut kept, mut moving) = (self.before, Share::default());
        for (kept, after) in kept.iter_mut().zip(self.after) {
            moving.heads |= kept.heads & !after.heads;
            moving.crtcs |= kept.crtcs & !after.crtcs;
            (kept.heads, kept.crtcs) = (kept.heads & after.heads, kept.crtcs & after.crtcs);
        }
        let mut state = gpu.lock();
        let objects = state.objects_of(moving);
        if state.leased().intersects(objects) {
            return Err(refuse!(
                Driver,
                EBUSY,
                "an object that would move is leased"
            ));
        }
        for (seat, after) in state.seats.iter().zip(self.after) {
            seat.visible
                .reserve(&state.objects, state.objects_of(after))?;
        }
        state.set_shares(&kept);
        drop(state);

        let result = gpu
            .wait_for_calls(objects)
            .and_then(|()| turn_off(gpu, moving));
        gpu.lock().set_shares(if result.is_ok() {
            &self.after
        } else {
            &self.before
        });
        gpu.is_console_due.store(true, Release);
        let changes = self.before.iter().zip(&self.after);
        for (card, (before, after)) in attachment.cards().zip(changes) {
            if before != after {
                card.announce_hotplug();
            }
        }
        result
    }
}

fn turn_off(gpu: &Gpu, moving: Share) -> Result {
    let crtcs = moving.crtcs | gpu.wiring()?.lighting(moving.heads);
    let mut state = gpu.lock();
    for seat in state.seats.iter_mut() {
        seat.stale |= crtcs & seat.objects.crtcs;
    }
    let objects = state.objects.of_crtcs(crtcs);
    drop(state);
    gpu.native.turn_off(objects)
}
