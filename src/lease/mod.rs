// SPDX-License-Identifier: GPL-2.0

//! Leases that can be changed, nested and enforced.
//!
//! Until `CHANGE_LEASE` gives it terms, a lease behaves as it does on any other driver.

pub(crate) mod adoption;
mod enforce;
pub(crate) mod framebuffers;
mod handover;
pub(crate) mod ids;
mod ioctl;
mod lessors;
mod privacy;
pub(crate) mod rules;

pub(super) use enforce::usable;
pub(super) use lessors::LessorRefs;
pub(super) use privacy::may_watch;

use super::{Caller, Device, File, Framebuffer, Ochre};
use crate::kapi::drm::{
    kms::{
        internals::{
            lease::{Lease, Member, Records, Tree, OWNER},
            LeaseTerms, Request,
        },
        Crtc, ObjectSet,
    },
    refuse,
};
use ids::IdList;
use kernel::{prelude::*, seq_file::SeqFile, seq_print};
use rules::Terms;

impl LeaseTerms for Ochre {
    fn route(request: &Request<'_, Self>) -> Result {
        ioctl::route(request)
    }

    fn ignored_objects(file: &File) -> ObjectSet {
        enforce::seen_only(file, ObjectSet::ALL)
    }

    fn authorize(file: &File, objects: ObjectSet, moved: ObjectSet) -> Result {
        enforce::authorize(file, objects, moved)
    }

    fn authorize_framebuffer(file: &File, framebuffer: &Framebuffer) -> Result {
        privacy::authorize_framebuffer(file, framebuffer)
    }
}

fn member(caller: &Caller) -> Result<Member<'_>> {
    caller
        .member()
        .ok_or_else(|| refuse!(Lease, EACCES, "the file is no master or lessee"))
}

/// Replaces the objects and the terms of one of the caller's lessees.
fn change(caller: &Caller, lessee: u32, ids: IdList, terms: Terms) -> Result {
    let device = caller.device();
    let lessor = member(caller)?;
    rules::check_changeable(&lessor.records(), lessor.id(), lessee)?;
    let objects = ids.resolve(caller)?;

    let moved = {
        let mut refs = device.lessor_refs.lock();
        let entry = refs.prepare(caller, lessor.tree(), lessee, terms)?;
        let moved = rules::change(&mut lessor.records(), lessor.id(), lessee, objects, terms)?;
        refs.insert(entry);
        refs.prune(&lessor, lessee);
        moved
    };
    device.drain_commits(moved, |plane, framebuffer| framebuffer.hand_over(plane));
    // An end to `EXCLUSIVE` moves nothing, but lets the lessor draw again.
    handover::finish(device, moved | objects);
    device.drm().announce_lease_change();
    Ok(())
}

/// Hands `objects` back after the leases that held them have ended.
fn take_back(device: &Device, objects: ObjectSet) {
    if !objects.is_empty() {
        device.drain_commits(objects, |_, _| ());
        handover::finish(device, objects);
    }
}

/// Creates a lease of what the caller holds. Returns the new descriptor and the lessee id.
///
/// The core's code is unusable here, even for the owner. It lists a lessee before its file exists,
/// which a lease change must not see, and it reads user memory, so no lock can be held around it.
fn create(caller: &Caller, ids: IdList, fd_flags: u32) -> Result<(u32, u32)> {
    let lessor = member(caller)?;
    let may_lease = |records: &Records<'_>| {
        rules::may_lease(records, lessor.id())
            .then_some(())
            .ok_or_else(|| refuse!(Lease, EINVAL, "lessee {} has no SUBLEASE", lessor.id()))
    };
    may_lease(&lessor.records())?;
    let objects = ids.resolve(caller)?;
    let _steady = caller.device().lessor_refs.lock();
    lessor.create_lessee(caller, objects, fd_flags, |records| {
        may_lease(records)?;
        rules::check_available(records, lessor.id(), None, objects)
    })
}

/// Revokes one of the caller's leases as the core would, and its terms with it.
fn revoke(caller: &Caller, lessee: u32) -> Result {
    let device = caller.device();
    let lessor = member(caller)?;
    let mut refs = device.lessor_refs.lock();
    let (taken, was_exclusive) = {
        let mut records = lessor.records();
        rules::check_lessee(&records, lessor.id(), lessee)?;
        let was_exclusive = rules::is_exclusive_within(&mut records, lessee);
        (rules::revoke_within(&mut records, lessee), was_exclusive)
    };
    refs.prune(&lessor, lessee);
    drop(refs);
    take_back(device, taken);
    if was_exclusive {
        device.drm().announce_lease_change();
    }
    Ok(())
}

/// Revokes every lease on the device, including those granted by former masters.
fn reclaim(device: &Device) {
    let mut taken = ObjectSet::EMPTY;
    {
        let mut refs = device.lessor_refs.lock();
        device.drm().for_each_member(|member, _| {
            if member.id() == OWNER {
                taken = taken | rules::revoke_within(&mut member.records(), OWNER);
                refs.prune(member, OWNER);
            }
        });
    }
    take_back(device, taken);
    device.drm().announce_lease_change();
}

/// The objects that any lessee holds, including the lessees of former masters.
pub(super) fn leased(device: &Device) -> ObjectSet {
    let (drm, mut leased) = (device.drm(), ObjectSet::EMPTY);
    drm.for_each_member(|member, _| {
        if member.id() != OWNER {
            leased = leased | member.records().held(member.id(), drm.objects());
        }
    });
    leased
}

/// Takes a closing file's events and framebuffers from it, and then its lease.
pub(super) fn close(file: &File) {
    file.cancel_vblank_events();
    let drm = file.device().drm();
    // The lease still says which planes are the file's to turn off.
    let turn_off = |framebuffer: &Framebuffer| {
        // Fences that only this client could signal will now never signal.
        drm.planes_in(framebuffer.planes())
            .filter(|plane| enforce::may_disable(file, framebuffer, plane))
            .filter_map(|plane| drm.crtc(plane.head()))
            .for_each(Crtc::cancel_fence_waits);
        enforce::disable_planes(file, framebuffer);
    };
    while file.close_framebuffer(None, turn_off).is_ok() {}
    leave(file);
}

/// Ends a closing file's lease and those below it, before its lessor hears of it.
fn leave(file: &File) {
    let Some(member) = file.member() else {
        return;
    };
    let device = file.device();
    let mut refs = device.lessor_refs.lock();
    let (taken, was_exclusive) = {
        let mut records = member.records();
        let was_exclusive = rules::is_exclusive_within(&mut records, member.id());
        (rules::close(&mut records, member.id()), was_exclusive)
    };
    refs.notify_closed(&member);
    refs.prune(&member, member.id());
    drop(refs);
    take_back(device, taken);
    if was_exclusive {
        device.drm().announce_lease_change();
    }
}

/// Prints a line for each lessee, for debugfs.
pub(super) fn print(device: &Device, out: &SeqFile) {
    let drm = device.drm();
    let _steady = device.lessor_refs.lock();
    drm.for_each_member(|member, pid| {
        let records = member.records();
        let Some(lease) = records.get(member.id()) else {
            return;
        };
        let objects = records.held(lease.id, drm.objects()).iter();
        print_lease(
            out,
            lease,
            pid,
            objects.filter_map(|held| drm.object_id(held)),
        );
    });
}

pub(super) fn print_lease(out: &SeqFile, lease: Lease, pid: i32, ids: impl Iterator<Item = u32>) {
    let (id, lessor, flags) = (lease.id, lease.lessor, Terms::of(&lease).flags());
    seq_print!(out, "lessee={id} lessor={lessor} pid={pid} ");
    seq_print!(out, "flags={flags:#x} objects=");
    for (index, id) in ids.enumerate() {
        let separator = if index == 0 { "" } else { "," };
        seq_print!(out, "{separator}{id}");
    }
    seq_print!(out, "\n");
}
