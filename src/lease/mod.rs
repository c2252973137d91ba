// SPDX-License-Identifier: GPL-2.0

//! Leases that can be changed, nested and enforced.
//!
//! Until `CHANGE_LEASE` gives it terms, a lease behaves as it does on any other driver.

mod bonds;
mod enforce;
pub(crate) mod ids;
mod privacy;
pub(crate) mod rules;

pub(super) use bonds::Bonds;
pub(super) use enforce::{authorize, forward, may_take_down, reach, take_down};
pub(super) use ids::IdList;
pub(super) use privacy::{may_have_handles, may_show};

use super::{Caller, Device, File};
use crate::kapi::drm::{
    kms::ObjectSet,
    lease::{Records, OWNER},
};
use kernel::prelude::*;
use rules::Terms;

/// Replaces the objects and the terms of one of the caller's lessees.
pub(super) fn change(caller: &Caller, lessee: u32, ids: IdList, terms: Terms) -> Result {
    let device = caller.device();
    let lessor = caller.member().ok_or(EACCES)?;
    rules::check_changeable(&lessor.records(), lessor.id(), lessee)?;
    let objects = ids.resolve(caller)?;

    let moved = {
        let mut bonds = device.bonds.lock();
        let bond = bonds.prepare(caller, lessor.tree(), lessee, terms)?;
        let moved = rules::change(&mut lessor.records(), lessor.id(), lessee, objects, terms)?;
        bonds.tie(bond);
        bonds.loosen(&lessor);
        moved
    };
    device.settle(moved, |plane, framebuffer| framebuffer.hand_over(plane));
    finish(device, moved);
    Ok(())
}

/// Shows the damage that the old holders of `moved` left, and has everyone look again.
fn finish(device: &Device, moved: ObjectSet) {
    let heads = device
        .heads
        .iter()
        .filter(|head| moved.meets(ObjectSet::of_head(head.index())));
    heads.for_each(|head| head.refresh(device));
    device.core().announce_lease_change();
}

/// Creates a lease of what the caller holds. Returns the new descriptor and the lessee id.
///
/// The core's own code will not do even for the owner. It lists a lessee before its file exists,
/// which no change may see, and it reads user memory, which rules out a lock around it.
pub(super) fn create(caller: &Caller, ids: IdList, fd_flags: u32) -> Result<(u32, u32)> {
    let lessor = caller.member().ok_or(EACCES)?;
    let may_lease = |records: &Records<'_>| {
        rules::may_lease(records, lessor.id())
            .then_some(())
            .ok_or(EINVAL)
    };
    may_lease(&lessor.records())?;
    let objects = ids.resolve(caller)?;
    let _steady = caller.device().bonds.lock();
    lessor.create_lessee(caller, objects, fd_flags, |records| {
        may_lease(records)?;
        rules::check_available(records, lessor.id(), None, objects)
    })
}

/// Revokes one of the caller's leases as the core would, and its terms with it.
pub(super) fn revoke(caller: &Caller, lessee: u32) -> Result {
    let device = caller.device();
    let lessor = caller.member().ok_or(EACCES)?;
    let mut bonds = device.bonds.lock();
    let was_exclusive = {
        let mut records = lessor.records();
        rules::check_lessee(&records, lessor.id(), lessee)?;
        let was_exclusive = rules::is_exclusive_within(&records, lessee);
        rules::revoke_within(&mut records, lessee);
        was_exclusive
    };
    bonds.loosen(&lessor);
    if was_exclusive {
        device.core().announce_lease_change();
    }
    Ok(())
}

/// Revokes every lease on the device, those of masters that have stepped back included.
pub(super) fn reclaim(device: &Device) {
    let mut taken = ObjectSet::EMPTY;
    {
        let mut bonds = device.bonds.lock();
        device.core().for_each_member(|member, _| {
            if member.id() == OWNER {
                taken = taken | rules::revoke_within(&mut member.records(), OWNER);
                bonds.loosen(member);
            }
        });
    }
    device.settle(taken, |_, _| ());
    finish(device, taken);
}

/// Ends a closing file's lease and those below it, before its lessor hears of it.
pub(super) fn leave(file: &File) {
    let Some(member) = file.member() else {
        return;
    };
    let device = file.device();
    let mut bonds = device.bonds.lock();
    let was_exclusive = {
        let mut records = member.records();
        let was_exclusive = rules::is_exclusive_within(&records, member.id());
        rules::close(&mut records, member.id());
        was_exclusive
    };
    bonds.cut(&member);
    bonds.loosen(&member);
    if was_exclusive {
        device.core().announce_lease_change();
    }
}
