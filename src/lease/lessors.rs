// SPDX-License-Identifier: GPL-2.0

//! What the terms `KEEP_LESSOR` and `NOTIFY` hold on to.

use super::rules::{self, Terms};
use crate::driver::Caller;
use crate::kapi::{
    drm::{
        event::Reserved,
        file::Hold,
        kms::internals::lease::{Member, TreeId, OWNER},
    },
    uapi,
};
use kernel::{
    prelude::*,
    rbtree::{RBTree, RBTreeNodeReservation},
};

static_assert!(
    size_of::<uapi::drm_ochre_event_lessee_closed>() == size_of::<u64>() + size_of::<[u32; 2]>()
);

/// What one lessee holds of its lessor's file.
struct LessorRef {
    lessor_file: Option<Hold>,
    /// Whether the lessor is the top of its tree.
    is_of_owner: bool,
    event: Option<Reserved>,
}

/// A tree, and a lessee in it.
type Key = (TreeId, u32);

/// All that [`LessorRefs::insert`] needs.
pub(super) struct Prepared(Key, LessorRef, RBTreeNodeReservation<Key, LessorRef>);

/// The [`LessorRef`]s of a device's lessees. Each goes when its lessee closes, at the latest.
pub(crate) struct LessorRefs(RBTree<Key, LessorRef>);

impl LessorRefs {
    pub(crate) fn new() -> Self {
        Self(RBTree::new())
    }

    /// Gets what `terms` need, so that [`LessorRefs::insert`] cannot fail.
    pub(super) fn prepare(
        &self,
        lessor: &Caller,
        tree: TreeId,
        lessee: u32,
        terms: Terms,
    ) -> Result<Prepared> {
        let key = (tree, lessee);
        let room = RBTreeNodeReservation::new(GFP_KERNEL_ACCOUNT)?;
        let old = self.0.get(&key);
        let event = (terms.has(Terms::NOTIFY) && old.is_none_or(|old| old.event.is_none()))
            .then(|| lessor.reserve_event(uapi::DRM_OCHRE_EVENT_LESSEE_CLOSED, [lessee, 0]))
            .transpose()?;
        let lessor_file = terms.has(Terms::KEEP_LESSOR).then(|| lessor.hold());
        let is_of_owner = lessor.member().is_some_and(|member| member.id() == OWNER);
        Ok(Prepared(
            key,
            LessorRef {
                lessor_file,
                is_of_owner,
                event,
            },
            room,
        ))
    }

    /// Replaces what a lessee holds with what was prepared since this was locked.
    pub(super) fn insert(&mut self, Prepared(key, mut entry, room): Prepared) {
        let old = self.0.remove(&key);
        entry.event = entry.event.or(old.and_then(|old| old.event));
        self.0.insert(room.into_node(key, entry));
    }

    /// Releases what the terms of `top`, and of the lessees below it, no longer require. `member`
    /// is any member of the same tree.
    pub(super) fn prune(&mut self, member: &Member<'_>, top: u32) {
        let tree = member.tree();
        rules::visit_within(&mut member.records(), top, |_, lease| {
            let (key, terms) = ((tree, lease.id), Terms::of(&lease));
            let Some(entry) = self.0.get_mut(&key) else {
                return;
            };
            entry
                .lessor_file
                .take_if(|_| !terms.has(Terms::KEEP_LESSOR));
            entry.event.take_if(|_| !terms.has(Terms::NOTIFY));
            if entry.lessor_file.is_none() && entry.event.is_none() {
                self.0.remove(&key);
            }
        });
    }

    /// What lessees hold of the files at the top of their trees.
    pub(super) fn owners(&self) -> impl Iterator<Item = &Hold> {
        let entries = self.0.values().filter(|entry| entry.is_of_owner);
        entries.filter_map(|entry| entry.lessor_file.as_ref())
    }

    /// Tells the lessor, if it asked, that `member` has closed.
    pub(super) fn notify_closed(&mut self, member: &Member<'_>) {
        let entry = self.0.remove(&(member.tree(), member.id()));
        if let Some(mut event) = entry.and_then(|entry| entry.event) {
            event.send();
        }
    }
}
