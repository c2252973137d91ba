// SPDX-License-Identifier: GPL-2.0

//! What the terms `KEEP_LESSOR` and `NOTIFY` hold on to.

use super::rules::{self, Terms};
use crate::{
    driver::Caller,
    kapi::{
        drm::{
            event::{Payload, Reserved},
            file::Hold,
            lease::{Member, TreeId},
        },
        uapi,
    },
};
use kernel::prelude::*;

static_assert!(
    size_of::<uapi::drm_ochre_event_lessee_closed>() == size_of::<u64>() + size_of::<Payload>()
);

/// The ties from one lessee to its lessor's file.
pub(super) struct Bond {
    tree: TreeId,
    lessee: u32,
    lessor_file: Option<Hold>,
    notice: Option<Reserved>,
}

/// The bonds of a device's lessees. A bond goes when its lessee closes, at the latest.
pub(crate) struct Bonds(KVec<Bond>);

impl Bonds {
    pub(crate) fn new() -> Self {
        Self(KVec::new())
    }

    fn position(&self, tree: TreeId, lessee: u32) -> Option<usize> {
        self.0
            .iter()
            .position(|bond| bond.tree == tree && bond.lessee == lessee)
    }

    fn take(&mut self, tree: TreeId, lessee: u32) -> Option<Bond> {
        self.0.remove(self.position(tree, lessee)?).ok()
    }

    /// Gets what `terms` need, so that [`Bonds::tie`] cannot fail.
    pub(super) fn prepare(
        &mut self,
        lessor: &Caller,
        tree: TreeId,
        lessee: u32,
        terms: Terms,
    ) -> Result<Bond> {
        self.0.reserve(1, GFP_KERNEL)?;
        let old = self
            .position(tree, lessee)
            .and_then(|index| self.0.get(index));
        let notice = (terms.has(Terms::NOTIFY) && old.is_none_or(|old| old.notice.is_none()))
            .then(|| lessor.reserve_event(uapi::DRM_OCHRE_EVENT_LESSEE_CLOSED, [lessee, 0]))
            .transpose()?;
        Ok(Bond {
            tree,
            lessee,
            lessor_file: terms.has(Terms::KEEP_LESSOR).then(|| lessor.hold()),
            notice,
        })
    }

    /// Replaces a lessee's bond with one that was prepared since this was locked.
    pub(super) fn tie(&mut self, mut bond: Bond) {
        let old = self.take(bond.tree, bond.lessee);
        bond.notice = bond.notice.or(old.and_then(|old| old.notice));
        // `prepare()` made the room.
        let _ = self.0.push_within_capacity(bond);
    }

    /// Lets go of what the terms in `member`'s tree no longer call for.
    pub(super) fn loosen(&mut self, member: &Member<'_>) {
        let (tree, records) = (member.tree(), member.records());
        self.0.retain(|bond| {
            if bond.tree == tree {
                let terms = rules::terms_of(&records, bond.lessee);
                bond.lessor_file.take_if(|_| !terms.has(Terms::KEEP_LESSOR));
                bond.notice.take_if(|_| !terms.has(Terms::NOTIFY));
            }
            bond.lessor_file.is_some() || bond.notice.is_some()
        });
    }

    /// Tells the lessor, if it asked, that `member` has closed.
    pub(super) fn cut(&mut self, member: &Member<'_>) {
        if let Some(notice) = self
            .take(member.tree(), member.id())
            .and_then(|bond| bond.notice)
        {
            notice.send();
        }
    }
}
