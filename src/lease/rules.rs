// SPDX-License-Identifier: GPL-2.0

//! The rules of a lease tree.
//!
//! They keep two things true: a lessee holds only what its lessor holds, and no two lessees of one
//! lessor hold the same object. A function that fails has changed nothing.
//!
//! There can be any number of empty leases, so no function visits another lessor's empty leases.

use crate::kapi::{
    drm::{
        kms::{
            internals::lease::{Lease, Tree, OWNER},
            ObjectSet,
        },
        refuse,
    },
    uapi,
};
use kernel::prelude::*;

/// How deep leases may nest. A lessee of the owner is at depth 1.
pub(crate) const MAX_DEPTH: usize = 4;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Terms(u32);

impl Terms {
    pub(crate) const EXCLUSIVE: Self = Self(uapi::DRM_OCHRE_LEASE_EXCLUSIVE);
    pub(crate) const SUBLEASE: Self = Self(uapi::DRM_OCHRE_LEASE_SUBLEASE);
    pub(crate) const KEEP_LESSOR: Self = Self(uapi::DRM_OCHRE_LEASE_KEEP_LESSOR);
    pub(crate) const NOTIFY: Self = Self(uapi::DRM_OCHRE_LEASE_NOTIFY);
    pub(crate) const HOTPLUG: Self = Self(uapi::DRM_OCHRE_LEASE_HOTPLUG);
    pub(crate) const KEEP_PICTURE: Self = Self(uapi::DRM_OCHRE_LEASE_KEEP_PICTURE);
    /// The lessee has had `HOTPLUG`, so its ioctls may have looked up objects that are seen only.
    const SAW_ALL: Self = Self(1 << 30);
    /// The lessee's file is gone. Its record stays until those of its own lessees are.
    const CLOSED: Self = Self(1 << 31);

    const FLAGS: u32 = Self::EXCLUSIVE.0
        | Self::SUBLEASE.0
        | Self::KEEP_LESSOR.0
        | Self::NOTIFY.0
        | Self::HOTPLUG.0
        | Self::KEEP_PICTURE.0;

    pub(crate) fn from_flags(flags: u32) -> Result<Self> {
        if flags & !Self::FLAGS == 0 {
            Ok(Self(flags))
        } else {
            Err(refuse!(Lease, EINVAL, "unknown flags in {flags:#x}"))
        }
    }

    pub(crate) fn of(lease: &Lease) -> Self {
        Self(lease.terms)
    }

    pub(crate) fn flags(self) -> u32 {
        self.0 & Self::FLAGS
    }

    pub(crate) fn has(self, term: Self) -> bool {
        self.0 & term.0 != 0
    }

    /// The objects that a lessee on these terms sees, whether or not it holds them.
    fn seen(self) -> ObjectSet {
        if self.has(Self::HOTPLUG) {
            ObjectSet::ALL
        } else {
            ObjectSet::EMPTY
        }
    }

    /// The terms that a lease has once these have replaced `old`.
    fn after(self, old: Self) -> Self {
        let saw_all = self.has(Self::HOTPLUG) || old.has(Self::SAW_ALL);
        Self(self.0 | if saw_all { Self::SAW_ALL.0 } else { 0 })
    }
}

/// Visits the leases below `top`, each lessor before its lessees. They nest [`MAX_DEPTH`] deep.
fn visit_below<T: Tree>(tree: &mut T, top: u32, visit: &mut impl FnMut(&mut T, Lease)) {
    let mut next = tree.next_lessee(top, None);
    while let Some(lease) = next {
        next = tree.next_lessee(top, Some(lease.id));
        visit(tree, lease);
        visit_below(tree, lease.id, visit);
    }
}

/// Visits the lease of `top`, if it is a lessee, and all below it.
pub(crate) fn visit_within<T: Tree>(tree: &mut T, top: u32, mut visit: impl FnMut(&mut T, Lease)) {
    if let Some(lease) = tree.get(top) {
        visit(tree, lease);
    }
    visit_below(tree, top, &mut visit);
}

/// The lease of `id`, then that of its lessor, and so on up to a lessee of the owner.
fn chain(tree: &impl Tree, id: u32) -> impl Iterator<Item = Lease> + '_ {
    core::iter::successors(tree.get(id), |lease| tree.get(lease.lessor))
}

/// Whether `id` is `top`, or a lessee somewhere below it.
fn is_within(tree: &impl Tree, id: u32, top: u32) -> bool {
    top == OWNER || chain(tree, id).any(|lease| lease.id == top)
}

pub(crate) fn terms_of(tree: &impl Tree, id: u32) -> Terms {
    tree.get(id).as_ref().map_or(Terms(0), Terms::of)
}

/// Whether `id` may lease out what it holds.
pub(crate) fn may_lease(tree: &impl Tree, id: u32) -> bool {
    id == OWNER || terms_of(tree, id).has(Terms::SUBLEASE)
}

/// Checks that `id` is a lessee of `lessor`.
pub(crate) fn check_lessee(tree: &impl Tree, lessor: u32, id: u32) -> Result {
    match tree
        .get(id)
        .filter(|lease| !Terms::of(lease).has(Terms::CLOSED))
    {
        Some(lease) if lease.lessor == lessor => Ok(()),
        Some(_) => Err(refuse!(Lease, EACCES, "lessee {id} has another lessor")),
        None => Err(refuse!(Lease, ENOENT, "there is no lessee {id}")),
    }
}

/// Checks that `lessor` may change the lease of `id`.
pub(crate) fn check_changeable(tree: &impl Tree, lessor: u32, id: u32) -> Result {
    check_lessee(tree, lessor, id)?;
    if may_lease(tree, lessor) {
        Ok(())
    } else {
        Err(refuse!(Lease, EACCES, "lessee {lessor} has no SUBLEASE"))
    }
}

/// Checks that `lessor` has `objects` to give, to the lessee `taker` or to a new one.
pub(crate) fn check_available(
    tree: &impl Tree,
    lessor: u32,
    taker: Option<u32>,
    objects: ObjectSet,
) -> Result {
    if tree.held(lessor, objects) != objects {
        return Err(refuse!(
            Lease,
            ENOENT,
            "the lessor does not hold all of the objects"
        ));
    }
    let mut rivals = tree.holders(lessor).filter(|lease| Some(lease.id) != taker);
    if rivals.any(|rival| !tree.held(rival.id, objects).is_empty()) {
        Err(refuse!(
            Lease,
            EBUSY,
            "another lessee holds one of the objects"
        ))
    } else {
        Ok(())
    }
}

/// Takes all objects from a lessee, and all its public terms except those for its close.
fn strip(tree: &mut impl Tree, lease: Lease) {
    // Only adding objects can fail.
    let _ = tree.set_objects(lease.id, ObjectSet::EMPTY, ObjectSet::EMPTY);
    tree.set_terms(
        lease.id,
        lease.terms
            & (Terms::NOTIFY.0 | Terms::KEEP_PICTURE.0 | Terms::SAW_ALL.0 | Terms::CLOSED.0),
    );
}

/// Cuts the leases below `top` down to what their lessors can still give.
///
/// A lease is revoked if its lessor may no longer lease, or if it loses all that it had.
fn cascade(tree: &mut impl Tree, top: u32) {
    visit_below(tree, top, &mut |tree, lease| {
        let before = tree.held(lease.id, ObjectSet::ALL);
        let kept = tree.held(lease.lessor, before);
        if !may_lease(tree, lease.lessor) || (kept.is_empty() && !before.is_empty()) {
            strip(tree, lease);
        } else {
            // Only adding objects can fail.
            let _ = tree.set_objects(lease.id, kept, Terms::of(&lease).seen());
        }
    });
}

/// Replaces the objects and the terms of the lessee `id`.
///
/// Returns the objects that someone could use before and cannot now, or the other way round.
pub(crate) fn change(
    tree: &mut impl Tree,
    lessor: u32,
    id: u32,
    objects: ObjectSet,
    terms: Terms,
) -> Result<ObjectSet> {
    check_changeable(tree, lessor, id)?;
    if terms.has(Terms::SUBLEASE) && chain(tree, id).count() >= MAX_DEPTH {
        return Err(refuse!(
            Lease,
            EINVAL,
            "leases nest at most {MAX_DEPTH} deep"
        ));
    }
    check_available(tree, lessor, Some(id), objects)?;

    let (before, old_terms) = (tree.held(id, ObjectSet::ALL), terms_of(tree, id));
    tree.set_objects(id, objects, terms.seen())?;
    tree.set_terms(id, terms.after(old_terms).0);
    cascade(tree, id);

    let shuts_out = (terms.has(Terms::EXCLUSIVE) && !old_terms.has(Terms::EXCLUSIVE))
        || (old_terms.has(Terms::SUBLEASE) && !terms.has(Terms::SUBLEASE));
    Ok((before | objects)
        - if shuts_out {
            ObjectSet::EMPTY
        } else {
            before & objects
        })
}

/// Revokes the lease of `top`, if it is a lessee, and all below it.
///
/// Returns the objects that were taken back.
pub(crate) fn revoke_within(tree: &mut impl Tree, top: u32) -> ObjectSet {
    let mut taken = ObjectSet::EMPTY;
    visit_within(tree, top, |tree, lease| {
        taken = taken | tree.held(lease.id, ObjectSet::ALL);
        strip(tree, lease);
    });
    taken
}

/// Whether `top`, or a lessee below it, has the term `EXCLUSIVE`.
pub(crate) fn is_exclusive_within(tree: &mut impl Tree, top: u32) -> bool {
    let mut is_exclusive = false;
    visit_within(tree, top, |_, lease| {
        is_exclusive |= Terms::of(&lease).has(Terms::EXCLUSIVE)
    });
    is_exclusive
}

/// Ends the part that `id` has in the tree, because its file is closing.
///
/// Returns the objects that were taken back.
pub(crate) fn close(tree: &mut impl Tree, id: u32) -> ObjectSet {
    let taken = revoke_within(tree, id);
    tree.set_terms(id, Terms::CLOSED.0);
    taken
}

/// The subset of `objects` that is seen only: `id` may have looked it up, but does not hold it.
pub(crate) fn seen_only(tree: &impl Tree, id: u32, objects: ObjectSet) -> ObjectSet {
    if terms_of(tree, id).has(Terms::SAW_ALL) {
        objects - tree.held(id, objects)
    } else {
        ObjectSet::EMPTY
    }
}

/// The subset of `objects` that `id` is excluded from, because another holds it exclusively.
pub(crate) fn excluded(tree: &impl Tree, id: u32, objects: ObjectSet) -> ObjectSet {
    // If `id` holds all the objects, only its own lessees can exclude it.
    let holds_all = tree.held(id, objects) == objects;
    excluded_below(tree, if holds_all { id } else { OWNER }, id, objects)
}

fn excluded_below(tree: &impl Tree, lessor: u32, id: u32, objects: ObjectSet) -> ObjectSet {
    tree.holders(lessor)
        .fold(ObjectSet::EMPTY, |excluded, lease| {
            excluded
                | if Terms::of(&lease).has(Terms::EXCLUSIVE) && !is_within(tree, id, lease.id) {
                    tree.held(lease.id, objects)
                } else {
                    excluded_below(tree, lease.id, id, objects)
                }
        })
}

/// Whether `id` is within an exclusive lease that `other` is not. `None` is outside the tree.
pub(crate) fn shuts_out(tree: &impl Tree, id: u32, other: Option<u32>) -> bool {
    chain(tree, id).any(|lease| {
        Terms::of(&lease).has(Terms::EXCLUSIVE)
            && other.is_none_or(|other| !is_within(tree, other, lease.id))
    })
}
