// SPDX-License-Identifier: GPL-2.0

//! The ioctls that arrange seats.

use super::Name;
use crate::driver::{
    ioctl::{fill_array, must_be_zero},
    Caller, Ochre,
};
use crate::kapi::{drm::ioctl::Handler, uapi::*};
use kernel::prelude::*;

impl Handler<Ochre> for drm_ochre_add_seat {
    fn handle(&mut self, caller: &Caller) -> Result {
        must_be_zero(self.flags | self.pad)?;
        let name = Name::parse(self.name)?;
        self.card = caller.device().seats.add(name, self.heads)?;
        Ok(())
    }
}

impl Handler<Ochre> for drm_ochre_move_heads {
    fn handle(&mut self, caller: &Caller) -> Result {
        must_be_zero(self.flags)?;
        let name = Name::parse(self.name)?;
        caller.device().seats.move_heads(self.heads, name)
    }
}

impl Handler<Ochre> for drm_ochre_remove_seat {
    fn handle(&mut self, caller: &Caller) -> Result {
        must_be_zero(self.flags | self.pad)?;
        caller.device().seats.remove(Name::parse(self.name)?)
    }
}

impl Handler<Ochre> for drm_ochre_list_seats {
    fn handle(&mut self, caller: &Caller) -> Result {
        must_be_zero(self.pad)?;
        // Copy first: a fault on the caller's memory may take for ever, keeping other cards alive.
        let mut entries = KVec::new();
        for seat in caller.device().seats.list().iter() {
            let entry = drm_ochre_seat {
                name: seat.name.field(),
                heads: seat.heads,
                leased_heads: seat.leased_heads(),
                card: seat.device.drm().card_number(),
                pad: 0,
            };
            entries.push(entry, GFP_KERNEL)?;
        }
        fill_array(self.seats, &mut self.count, &mut entries)
    }
}
