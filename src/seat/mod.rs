// SPDX-License-Identifier: GPL-2.0

//! Seats: several cards on one piece of hardware.
//!
//! Each seat is a DRM device of its own, and lists every head. A head's backend is in one of them,
//! and `Vacant` stands in for it in the others. So to a desktop, a head that moves is a monitor
//! that is plugged or unplugged, and seats share no state or lock on the way of a frame.

#[cfg(CONFIG_DRM_OCHRE_LEASES)]
mod changes;
#[cfg(CONFIG_DRM_OCHRE_LEASES)]
mod ioctl;
mod list;
pub(crate) mod name;
mod nodes;

pub(crate) use list::MAX_SEATS;
pub(crate) use name::Name;

use super::Device;
use crate::kapi::{drm::kms::bit, power::Power};
use kernel::{
    prelude::*,
    sync::{aref::ARef, new_mutex, Arc, Mutex},
};
use list::{Seat, SeatList};
use nodes::Nodes;

/// The seats of one piece of hardware. They and their devices hold each other until the unplug.
#[pin_data]
pub(crate) struct Seats {
    /// In the same order as the list of seats. Held across every change.
    #[pin]
    nodes: Mutex<KVec<Nodes>>,
    /// Held only to copy or replace it, so that no reader waits for a change.
    #[pin]
    list: Mutex<SeatList>,
}

impl Seats {
    pub(super) fn new() -> Result<Arc<Self>> {
        let seats = pin_init!(Self {
            nodes <- new_mutex!(KVec::new()),
            list <- new_mutex!(SeatList::default()),
        });
        Arc::pin_init(seats, GFP_KERNEL)
    }

    pub(super) fn list(&self) -> SeatList {
        self.list.lock().clone()
    }

    /// The device of the seat that has a head's hardware.
    pub(super) fn holder_of(&self, head: usize) -> Option<ARef<Device>> {
        let list = self.list.lock();
        let holder = list.givers(bit(head)).next();
        holder.map(|seat| seat.device.clone())
    }

    fn publish(&self, list: SeatList) {
        // The old list may have the last reference to a device, so it is dropped without the lock.
        let _old = core::mem::replace(&mut *self.list.lock(), list);
    }

    /// Makes the first seat, of a device that has the backends of all its heads.
    pub(super) fn plug(&self, device: ARef<Device>) -> Result {
        let mut nodes = self.nodes.lock();
        nodes.reserve(MAX_SEATS, GFP_KERNEL)?;
        let mut list = SeatList::default();
        list.push(Seat {
            name: Name::FIRST,
            heads: (1 << device.heads.len()) - 1,
            device: device.clone(),
        });
        // User space may list the seats as soon as it sees the card.
        self.publish(list);
        let first = Nodes::first(device).inspect_err(|_| self.publish(SeatList::default()))?;
        // The room was made above.
        let _ = nodes.push_within_capacity(first);
        Ok(())
    }

    /// Ends every seat, the first one last.
    pub(super) fn unplug(&self) {
        let mut nodes = self.nodes.lock();
        self.publish(SeatList::default());
        while nodes.pop().is_some() {}
    }

    /// Asks the hardware about its monitors, and tells each seat of changes to its own.
    pub(super) fn rescan(&self) {
        let list = self.list();
        let is_shared = list.iter().count() > 1;
        for Seat { device, .. } in list.iter() {
            let heads = device.heads.iter();
            if is_shared {
                // A seat's clients can hold up an announcement, so each seat uses its own worker.
                heads.for_each(|head| head.queue_rescan(device));
            } else if heads.filter(|head| head.rescan(device)).count() != 0 {
                device.drm().announce_hotplug();
            }
        }
    }
}

impl Power for Seats {
    fn suspend(&self) -> Result {
        let nodes = self.nodes.lock();
        let suspended = nodes.iter().try_for_each(|seat| seat.display.suspend());
        // Resuming does nothing to a card that is awake.
        suspended.inspect_err(|_| _ = resume_all(&nodes))
    }

    fn resume(&self) -> Result {
        resume_all(&self.nodes.lock())
    }
}

/// One seat's failure does not keep the others dark.
fn resume_all(nodes: &[Nodes]) -> Result {
    let mut result = Ok(());
    for seat in nodes {
        result = result.and(seat.display.resume());
    }
    result
}
