// SPDX-License-Identifier: GPL-2.0

//! Making, changing and ending the leases of a seat. The rules are those of Ochre's own cards.

use super::{
    file::FileState, ioctl::Handler, lessees::Lessees, objects::Visible, seat::Seat, Card, File,
};
use crate::driver::{
    input::Mutes,
    ioctl::{at_most, fill_array, must_be_zero},
    lease::{
        adoption,
        ids::IdList,
        print_lease,
        rules::{self, Terms},
    },
};
use crate::kapi::{
    drm::{
        kms::{
            bit,
            internals::lease::{Tree, OWNER},
            ObjectSet,
        },
        refuse,
    },
    uapi::*,
};
use kernel::{
    fs::file::flags::{O_CLOEXEC, O_NONBLOCK},
    prelude::*,
    seq_file::SeqFile,
};

/// What a list of ids stands for.
fn resolve(file: &File, ids: IdList) -> Result<ObjectSet> {
    let (card, native) = (file.card(), file.native());
    let find = |id| {
        if !native.sees(id) {
            return Err(refuse!(Lease, ENOENT, "the lessor has no object {id}"));
        }
        let objects = &card.gpu.lock().objects;
        let found = objects
            .find(id)
            .filter(|object| objects.id(*object) == Some(id));
        found.ok_or_else(|| refuse!(Lease, EINVAL, "object {id} is no CRTC, connector or plane"))
    };
    let rights = card.rights(file.state())?;
    let legacy_planes = |crtc: usize| {
        let objects = &card.gpu.lock().objects;
        let planes = objects
            .crtcs
            .get(crtc)
            .map(|crtc| bit(crtc.primary) | crtc.cursor.map_or(0, bit));
        ObjectSet::new(0, 0, planes.unwrap_or(0)) & (rights.usable | rights.excluded)
    };
    ids.resolve_with(find, native.has_universal_planes(), legacy_planes)
}

impl Seat {
    /// The rules take the owner of a tree to hold everything, but it holds only what its seat has.
    fn check_has(&self, objects: ObjectSet) -> Result {
        match (objects - self.objects).is_empty() {
            true => Ok(()),
            false => Err(refuse!(Lease, ENOENT, "an object is another seat's")),
        }
    }

    /// The tree of a file that calls on one of its lessees.
    fn tree_of(&mut self, file: &FileState) -> Result<&mut Lessees> {
        let tree = self.trees.get_mut(&file.member().0);
        tree.ok_or_else(|| refuse!(Lease, ENOENT, "the file has no lessee"))
    }
}

/// Waits until what the former holders of `objects` have submitted is on the screen.
fn hand_over(card: &Card, objects: ObjectSet) {
    // The change is made. A holder that is stuck for this long gets one late commit.
    let _ = card.gpu.wait_for_calls(objects);
    let crtcs = card.gpu.lock().objects.crtcs_of(objects);
    card.gpu.native.wait_for_flips(crtcs);
}

impl Handler for drm_mode_create_lease {
    fn handle(&mut self, file: &File) -> Result {
        must_be_zero(self.flags & !(O_CLOEXEC | O_NONBLOCK))?;
        let (card, (tree, lessor)) = (file.card(), file.state().member());
        let check = |seat: &Seat, objects| {
            let none = Lessees::default();
            let lessees = seat.trees.get(&tree).unwrap_or(&none);
            if !rules::may_lease(lessees, lessor) {
                return Err(refuse!(Lease, EINVAL, "lessee {lessor} has no SUBLEASE"));
            }
            seat.check_has(objects)?;
            rules::check_available(lessees, lessor, None, objects)
        };
        check(card.gpu.lock().seat_of(card)?.0, ObjectSet::EMPTY)?;
        let objects = resolve(file, IdList::new(self.object_ids, self.object_count)?)?;
        let visible = Visible::new(&card.gpu.native)?;
        let lessee = file.open_lessee(&visible.view, self.flags)?;

        let mut state = card.gpu.lock();
        let (seat, all) = state.seat_of(card)?;
        check(seat, objects)?;
        visible.reserve(all, objects)?;
        if seat.trees.get(&tree).is_none() {
            seat.trees
                .try_create_and_insert(tree, Lessees::default(), GFP_KERNEL_ACCOUNT)?;
        }
        self.lessee_id = seat.tree_of(file.state())?.add(lessor, objects, visible)?;
        lessee.state().set_member(tree, self.lessee_id);
        seat.settle(all);
        self.fd = lessee.install();
        Ok(())
    }
}

impl Handler for drm_ochre_change_lease {
    fn handle(&mut self, file: &File) -> Result {
        must_be_zero(self.pad)?;
        let _visit = file.card().gpu.visit()?;
        let (card, lessor, id) = (file.card(), file.state().member().1, self.lessee_id);
        let terms = Terms::from_flags(self.flags)?;
        {
            let mut state = card.gpu.lock();
            let (seat, all) = state.seat_of(card)?;
            at_most(self.object_count, all.all().iter().count(), "objects")?;
            rules::check_changeable(seat.tree_of(file.state())?, lessor, id)?;
        }
        let objects = resolve(file, IdList::new(self.object_ids, self.object_count)?)?;

        let mut state = card.gpu.lock();
        let (seat, all) = state.seat_of(card)?;
        seat.check_has(objects)?;
        let lessees = seat.tree_of(file.state())?;
        let lessee = lessees.lessee(id).ok_or(ENOENT)?;
        lessee.visible.reserve(all, objects | all.fixed())?;
        let closed_event = (terms.has(Terms::NOTIFY) && lessee.closed_event.is_none())
            .then(|| {
                file.native()
                    .reserve_event(DRM_OCHRE_EVENT_LESSEE_CLOSED, [id, 0])
            })
            .transpose()?;
        let moved = rules::change(lessees, lessor, id, objects, terms)?;
        let lessee = lessees.lessee_mut(id).ok_or(ENOENT)?;
        lessee.closed_event = lessee.closed_event.take().or(closed_event);
        lessee.lessor_file = terms.has(Terms::KEEP_LESSOR).then(|| file.hold());
        lessee.was_changed = true;
        seat.settle(all);
        drop(state);
        hand_over(card, moved);
        card.announce_lease_change();
        Ok(())
    }
}

impl Handler for drm_mode_revoke_lease {
    fn handle(&mut self, file: &File) -> Result {
        let card = file.card();
        let mut state = card.gpu.lock();
        let (seat, all) = state.seat_of(card)?;
        let lessees = seat.tree_of(file.state())?;
        rules::check_lessee(lessees, file.state().member().1, self.lessee_id)?;
        let was_exclusive = rules::is_exclusive_within(lessees, self.lessee_id);
        let taken = rules::revoke_within(lessees, self.lessee_id);
        seat.settle(all);
        drop(state);
        hand_over(card, taken);
        if was_exclusive {
            card.announce_lease_change();
        }
        Ok(())
    }
}

impl Handler for drm_ochre_reclaim {
    fn handle(&mut self, file: &File) -> Result {
        must_be_zero(self.flags | self.pad)?;
        let card = file.card();
        let _visit = card.gpu.visit()?;
        let mut state = card.gpu.lock();
        let (seat, all) = state.seat_of(card)?;
        let taken = seat.leased();
        for lessees in seat.trees.values_mut() {
            rules::revoke_within(lessees, OWNER);
        }
        seat.mutes = Mutes::new();
        seat.settle(all);
        drop(state);
        hand_over(card, taken);
        card.announce_lease_change();
        Ok(())
    }
}

impl Handler for drm_ochre_adopt_lessor {
    fn handle(&mut self, file: &File) -> Result {
        must_be_zero(self.flags)?;
        let mut state = file.card().gpu.lock();
        let trees = &state.seat_of(file.card())?.0.trees;
        self.fd = adoption::adopt(|| {
            let all = trees.values().flat_map(Lessees::iter);
            all.filter(|(lease, _)| lease.lessor == OWNER)
                .filter_map(|(_, lessee)| lessee.lessor_file.as_ref())
        })?;
        Ok(())
    }
}

impl Handler for drm_mode_list_lessees {
    fn handle(&mut self, file: &File) -> Result {
        must_be_zero(self.pad)?;
        let (card, (tree, lessor)) = (file.card(), file.state().member());
        let mut ids = KVec::new();
        if let Some(lessees) = card.gpu.lock().seat_of(card)?.0.trees.get(&tree) {
            lessees
                .holders(lessor)
                .try_for_each(|lease| ids.push(lease.id, GFP_KERNEL))?;
        }
        fill_array(self.lessees_ptr, &mut self.count_lessees, &mut ids)
    }
}

/// Ends a closing file's lease and those below it, and then tells its lessor.
pub(super) fn close(card: &Card, file: &FileState) {
    let (tree, id) = file.member();
    let mut state = card.gpu.lock();
    let Ok((seat, all)) = state.seat_of(card) else {
        return;
    };
    let Some(lessees) = seat.trees.get_mut(&tree) else {
        return;
    };
    let was_exclusive = rules::is_exclusive_within(lessees, id);
    let closed_event = lessees
        .lessee_mut(id)
        .and_then(|lessee| lessee.closed_event.take());
    rules::close(lessees, id);
    // It is sent under the lock, so that the id cannot be reused first.
    if let Some(mut event) = closed_event {
        event.send();
    }
    lessees.note_closed(id);
    if lessees.is_empty() {
        seat.trees.remove(&tree);
    }
    seat.settle(all);
    drop(state);
    if was_exclusive {
        card.announce_lease_change();
    }
}

/// Prints a line for each lessee, for debugfs.
pub(super) fn print(card: &Card, out: &SeqFile) {
    let mut state = card.gpu.lock();
    let Ok((seat, all)) = state.seat_of(card) else {
        return;
    };
    for lessees in seat.trees.values() {
        for (lease, lessee) in lessees.iter() {
            let objects = lessees.held(lease.id, ObjectSet::ALL).iter();
            print_lease(
                out,
                lease,
                lessee.pid,
                objects.filter_map(|held| all.id(held)),
            );
        }
    }
}
