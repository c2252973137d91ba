// SPDX-License-Identifier: GPL-2.0

//! Adding and removing seats, and moving heads between them.

use super::{
    list::{Seat, SeatList},
    nodes::Nodes,
    Name, Seats,
};
use crate::driver::{
    display::{
        backend::{Backend, Vacant},
        monitor::Monitor,
        Mounts,
    },
    lease, Device, Ochre,
};
use crate::kapi::drm::{refuse, Registration};
use kernel::prelude::*;

impl Seats {
    /// Passes `task` the registration of `device`, unless that has been unplugged.
    pub(crate) fn with_registration(
        &self,
        device: &Device,
        task: impl FnOnce(&mut Registration<Ochre>),
    ) {
        let mut nodes = self.nodes.lock();
        let is_its = |seat: &&mut Nodes| core::ptr::eq(seat.display.device(), device);
        if let Some(seat) = nodes.iter_mut().find(is_its) {
            task(&mut seat.display);
        }
    }

    /// Adds a seat, and moves `heads` to it. Returns the number of its card.
    pub(super) fn add(&self, name: Name, heads: u32) -> Result<u32> {
        let mut nodes = self.nodes.lock();
        let mut list = self.list();
        list.check_room(name)?;
        list.check_movable(heads)?;
        let mut spare = SpareBackend::new()?;
        let further = Nodes::further(name, &list.first()?.device)?;
        let seat = Seat {
            name,
            heads: 0,
            device: further.display.device().into(),
        };
        // `plug()` made the room.
        let _ = nodes.push_within_capacity(further);
        list.push(seat.clone());
        self.publish(spare.move_heads(&list, heads, &seat));
        drop(nodes);
        announce(&list, heads, &seat);
        Ok(seat.device.drm().card_number())
    }

    /// Moves `heads` to a seat, from whichever have them.
    pub(super) fn move_heads(&self, heads: u32, to: Name) -> Result {
        let nodes = self.nodes.lock();
        let list = self.list();
        let (_, taker) = list.find(to)?;
        let heads = heads & !taker.heads;
        list.check_movable(heads)?;
        self.publish(SpareBackend::new()?.move_heads(&list, heads, taker));
        drop(nodes);
        announce(&list, heads, taker);
        Ok(())
    }

    /// Gives a seat's heads to the first, and unplugs its card.
    pub(super) fn remove(&self, name: Name) -> Result {
        let mut nodes = self.nodes.lock();
        let list = self.list();
        let (first, (place, seat)) = (list.first()?, list.find(name)?);
        if name == first.name {
            return Err(refuse!(
                Driver,
                EINVAL,
                "{name} goes only with the hardware"
            ));
        }
        list.check_movable(seat.heads)?;
        let mut rest = SpareBackend::new()?.move_heads(&list, seat.heads, first);
        rest.remove(place);
        self.publish(rest);
        drop(nodes.remove(place));
        drop(nodes);
        if seat.heads != 0 {
            first.device.drm().announce_hotplug();
        }
        Ok(())
    }
}

impl Seat {
    /// The mask of the seat's heads in which a lessee holds any object.
    pub(crate) fn leased_heads(&self) -> u32 {
        let (drm, leased) = (self.device.drm(), lease::leased(&self.device));
        (0..self.device.heads.len())
            .filter(|head| leased.intersects(drm.objects_of(*head)))
            .fold(0, |mask, head| mask | (1 << head))
            & self.heads
    }
}

impl SeatList {
    /// Checks that `heads` exist, and can leave their seats.
    pub(super) fn check_movable(&self, heads: u32) -> Result {
        let count = self.first()?.device.heads.len();
        if heads >> count != 0 {
            return Err(refuse!(
                Driver,
                ENXIO,
                "the hardware has only {count} heads"
            ));
        }
        match self
            .givers(heads)
            .find(|seat| seat.leased_heads() & heads != 0)
        {
            Some(seat) => Err(refuse!(
                Driver,
                EBUSY,
                "{} has leased one of the heads",
                seat.name
            )),
            None => Ok(()),
        }
    }
}

/// Holds a head's backend while it moves between seats, and [`Vacant`] the rest of the time.
struct SpareBackend {
    backend: KBox<dyn Backend>,
    monitor: Monitor,
}

impl SpareBackend {
    fn new() -> Result<Self> {
        Ok(Self {
            backend: KBox::new(Vacant, GFP_KERNEL)?,
            monitor: Monitor::default(),
        })
    }

    /// Moves `heads`, of which `taker` has none, and returns the new list of seats.
    fn move_heads(&mut self, list: &SeatList, heads: u32, taker: &Seat) -> SeatList {
        for giver in list.givers(heads) {
            let pairs = giver.device.heads.iter().zip(&taker.device.heads);
            for (from, to) in
                pairs.filter(|(head, _)| giver.heads & heads & (1 << head.index()) != 0)
            {
                let lasting = from.mounts().lasting;
                to.remount(&taker.device, |mounts| *mounts = Mounts::lasting(lasting));
                from.exchange(&giver.device, &mut self.backend, &mut self.monitor);
                to.exchange(&taker.device, &mut self.backend, &mut self.monitor);
                // The hardware may have announced a change while neither seat had the head.
                to.queue_rescan(&taker.device);
            }
        }
        let mut after = list.clone();
        after.assign(heads, taker.name);
        after
    }
}

/// Tells the seats that had `heads` in `before`, and then the one that has them now.
fn announce(before: &SeatList, heads: u32, taker: &Seat) {
    for seat in Iterator::chain(before.givers(heads), (heads != 0).then_some(taker)) {
        seat.device.drm().announce_hotplug();
    }
}
