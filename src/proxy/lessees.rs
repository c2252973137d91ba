// SPDX-License-Identifier: GPL-2.0

//! The records of the leases below one master of a seat.

use super::objects::{Objects, Visible};
use crate::driver::lease::rules::Terms;
use crate::kapi::drm::{
    event::Reserved,
    file::Hold,
    kms::{
        internals::lease::{Lease, Tree, OWNER},
        ObjectSet,
    },
    proxy::Native,
    refuse,
};
use kernel::{prelude::*, sync::Arc};

/// Every commit looks through them, so their number has a limit.
const MAX_LESSEES: usize = 256;

pub(super) struct Lessee {
    lease: Lease,
    held: ObjectSet,
    sees_all: bool,
    pub(super) visible: Visible,
    pub(super) pid: i32,
    is_open: bool,
    /// Whether `CHANGE_LEASE` has been called on it. Until then it is as on any other driver.
    pub(super) was_changed: bool,
    pub(super) lessor_file: Option<Hold>,
    pub(super) closed_event: Option<Reserved<Arc<Native>>>,
}

/// Sorted by id.
#[derive(Default)]
pub(super) struct Lessees(KVec<Lessee>);

impl Lessees {
    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (Lease, &Lessee)> {
        self.0.iter().map(|lessee| (lessee.lease, lessee))
    }

    fn index_of(&self, id: u32) -> Option<usize> {
        self.0
            .binary_search_by_key(&id, |lessee| lessee.lease.id)
            .ok()
    }

    pub(super) fn lessee(&self, id: u32) -> Option<&Lessee> {
        self.0.get(self.index_of(id)?)
    }

    pub(super) fn lessee_mut(&mut self, id: u32) -> Option<&mut Lessee> {
        self.index_of(id).and_then(|index| self.0.get_mut(index))
    }

    pub(super) fn sees_all(&self, id: u32) -> bool {
        self.lessee(id).is_some_and(|lessee| lessee.sees_all)
    }

    pub(super) fn leased(&self) -> ObjectSet {
        self.0
            .iter()
            .fold(ObjectSet::EMPTY, |leased, lessee| leased | lessee.held)
    }

    /// Adds a lessee with no terms, and returns its id, which is the lowest that is free.
    pub(super) fn add(&mut self, lessor: u32, held: ObjectSet, visible: Visible) -> Result<u32> {
        if self.0.len() == MAX_LESSEES {
            return Err(refuse!(
                Lease,
                EMFILE,
                "a master has at most {MAX_LESSEES} lessees"
            ));
        }
        let taken = (1..)
            .zip(&self.0)
            .take_while(|(id, lessee)| lessee.lease.id == *id);
        let index = taken.count();
        let id = index as u32 + 1;
        let lessee = Lessee {
            lease: Lease {
                id,
                lessor,
                terms: 0,
            },
            held,
            sees_all: false,
            visible,
            pid: current!().tgid(),
            is_open: true,
            was_changed: false,
            lessor_file: None,
            closed_event: None,
        };
        self.0.reserve(1, GFP_KERNEL_ACCOUNT)?;
        self.0
            .insert_within_capacity(index, lessee)
            .map_err(|_| ENOMEM)?;
        Ok(id)
    }

    /// Notes that a lessee's file has closed. Its record stays until those of its own lessees go.
    pub(super) fn note_closed(&mut self, id: u32) {
        if let Some(lessee) = self.lessee_mut(id) {
            lessee.is_open = false;
        }
        let is_done = |all: &Self, lessee: &Lessee| {
            !lessee.is_open && all.next_lessee(lessee.lease.id, None).is_none()
        };
        while let Some(index) = self.0.iter().position(|lessee| is_done(self, lessee)) {
            drop(self.0.remove(index));
        }
    }

    /// Applies the records to the views, and lets go of what the terms no longer need. `seat` is
    /// what there is to lease.
    pub(super) fn settle(&mut self, all: &Objects, seat: ObjectSet) {
        for lessee in self.0.iter_mut() {
            lessee.held = lessee.held & seat;
            let seen = if lessee.sees_all {
                all.fixed()
            } else {
                ObjectSet::EMPTY
            };
            lessee.visible.show(all, lessee.held | seen);
            let terms = Terms::of(&lessee.lease);
            lessee
                .lessor_file
                .take_if(|_| !terms.has(Terms::KEEP_LESSOR));
            lessee.closed_event.take_if(|_| !terms.has(Terms::NOTIFY));
        }
    }
}

impl Tree for Lessees {
    fn get(&self, id: u32) -> Option<Lease> {
        self.lessee(id).map(|lessee| lessee.lease)
    }

    fn next_lessee(&self, lessor: u32, previous: Option<u32>) -> Option<Lease> {
        let mut leases = self.0.iter().map(|lessee| lessee.lease);
        leases.find(|lease| lease.lessor == lessor && Some(lease.id) > previous)
    }

    fn holders(&self, lessor: u32) -> impl Iterator<Item = Lease> {
        let holders = self.0.iter().filter(|lessee| !lessee.held.is_empty());
        holders
            .map(|lessee| lessee.lease)
            .filter(move |lease| lease.lessor == lessor)
    }

    fn held(&self, id: u32, objects: ObjectSet) -> ObjectSet {
        match self.lessee(id) {
            Some(lessee) => objects & lessee.held,
            None if id == OWNER => objects,
            None => ObjectSet::EMPTY,
        }
    }

    fn set_objects(&mut self, id: u32, held: ObjectSet, seen: ObjectSet) -> Result {
        let lessee = self.lessee_mut(id).ok_or(ENOENT)?;
        (lessee.held, lessee.sees_all) = (held, !seen.is_empty());
        Ok(())
    }

    fn set_terms(&mut self, id: u32, terms: u32) {
        if let Some(lessee) = self.lessee_mut(id) {
            lessee.lease.terms = terms;
        }
    }
}
