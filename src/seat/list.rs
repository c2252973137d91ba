// SPDX-License-Identifier: GPL-2.0

//! Which seats there are, and which heads each has.

use super::Name;
use crate::driver::Device;
use crate::kapi::drm::refuse;
use kernel::{prelude::*, sync::aref::ARef};

/// Includes the first seat. KWin looks for cards only up to `card9`.
pub(crate) const MAX_SEATS: usize = 8;

#[derive(Clone)]
pub(crate) struct Seat {
    pub(crate) name: Name,
    /// A bit for each head whose hardware it has.
    pub(crate) heads: u32,
    pub(crate) device: ARef<Device>,
}

/// The seats, oldest first. Each head is in exactly one. There are none after an unplug.
#[derive(Clone, Default)]
pub(crate) struct SeatList([Option<Seat>; MAX_SEATS]);

impl SeatList {
    pub(crate) fn iter(&self) -> impl Iterator<Item = &Seat> {
        self.0.iter().flatten()
    }

    pub(super) fn first(&self) -> Result<&Seat> {
        self.iter().next().ok_or(ENODEV)
    }

    /// A seat, and its place among the others.
    pub(super) fn find(&self, name: Name) -> Result<(usize, &Seat)> {
        self.first()?;
        self.iter()
            .enumerate()
            .find(|(_, seat)| seat.name == name)
            .ok_or_else(|| refuse!(Driver, ENOENT, "there is no seat {name}"))
    }

    /// Checks that a seat of this name can be added.
    pub(super) fn check_room(&self, name: Name) -> Result {
        if self.iter().any(|seat| seat.name == name) {
            Err(refuse!(Driver, EEXIST, "there is a seat {name} already"))
        } else if self.iter().count() == MAX_SEATS {
            Err(refuse!(
                Driver,
                ENOSPC,
                "there are {MAX_SEATS} seats already"
            ))
        } else {
            Ok(())
        }
    }

    /// The seats that have any of `heads`.
    pub(super) fn givers(&self, heads: u32) -> impl Iterator<Item = &Seat> {
        self.iter().filter(move |seat| seat.heads & heads != 0)
    }

    /// Adds a seat that [`SeatList::check_room`] has allowed.
    pub(super) fn push(&mut self, seat: Seat) {
        if let Some(place) = self.0.iter_mut().find(|place| place.is_none()) {
            *place = Some(seat);
        }
    }

    pub(super) fn assign(&mut self, heads: u32, to: Name) {
        for seat in self.0.iter_mut().flatten() {
            seat.heads = if seat.name == to {
                seat.heads | heads
            } else {
                seat.heads & !heads
            };
        }
    }

    pub(super) fn remove(&mut self, place: usize) {
        if let Some(rest @ [_, ..]) = self.0.get_mut(place..) {
            rest[0] = None;
            rest.rotate_left(1);
        }
    }
}
