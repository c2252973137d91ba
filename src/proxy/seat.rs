// SPDX-License-Identifier: GPL-2.0

//! What one seat has, and what each of its files may do with that.

use super::{
    file::FileState,
    lessees::Lessees,
    objects::{Objects, Visible},
    Card,
};
use crate::driver::{input::Mutes, lease::rules};
use crate::kapi::drm::kms::{
    internals::lease::{Tree, OWNER},
    ObjectSet,
};
use kernel::{
    prelude::*,
    rbtree::RBTree,
    sync::{aref::ARef, Arc},
};

pub(super) struct Seat {
    pub(super) card: ARef<Card>,
    pub(super) objects: ObjectSet,
    /// The mask of its CRTCs that were turned off when their head left. The desktop may not know yet,
    /// so its flips there are ignored until it sets a mode.
    pub(super) stale: u32,
    /// For all its files but the lessees.
    pub(super) visible: Visible,
    /// The files of both nodes, by client id.
    pub(super) files: RBTree<u64, Arc<FileState>>,
    /// The lessees below each master, by that master's client id.
    pub(super) trees: RBTree<u64, Lessees>,
    pub(super) mutes: Mutes,
}

/// What a file may do with each object. Any other object is not there for it.
#[derive(Clone, Copy)]
pub(super) struct Rights {
    pub(super) usable: ObjectSet,
    /// Those that it may name, to no effect.
    pub(super) ignored: ObjectSet,
    /// Those that it has leased out exclusively.
    pub(super) excluded: ObjectSet,
    pub(super) is_lessee: bool,
}

impl Rights {
    /// Whether the file lists every CRTC and plane, and so has the device's own CRTC masks.
    pub(super) fn sees_all(&self) -> bool {
        !self.ignored.is_empty()
    }
}

impl Seat {
    pub(super) fn new(card: &Card, all: &Objects, objects: ObjectSet) -> Result<Self> {
        let mut this = Self {
            card: card.into(),
            objects,
            stale: 0,
            visible: Visible::new(&card.gpu.native)?,
            files: RBTree::new(),
            trees: RBTree::new(),
            mutes: Mutes::new(),
        };
        this.visible.reserve(all, objects | all.fixed())?;
        this.settle(all);
        Ok(this)
    }

    /// Brings the views, and what the leases hold on to, in step with who has what.
    pub(super) fn settle(&mut self, all: &Objects) {
        self.stale &= self.objects.crtcs;
        self.visible.show(all, self.objects | all.fixed());
        for lessees in self.trees.values_mut() {
            lessees.settle(all, self.objects);
        }
    }

    /// The objects that any lessee holds, including the lessees of former masters.
    pub(super) fn leased(&self) -> ObjectSet {
        let trees = self.trees.values();
        trees.fold(ObjectSet::EMPTY, |leased, lessees| {
            leased | lessees.leased()
        })
    }

    /// What is leased exclusively below other masters than the file's, as after a VT switch.
    pub(super) fn dormant(&self, file: &FileState) -> ObjectSet {
        let others = self
            .trees
            .iter()
            .filter(|(tree, _)| **tree != file.member().0);
        others.fold(ObjectSet::EMPTY, |all, (_, lessees)| {
            all | rules::excluded(lessees, OWNER, self.objects)
        })
    }

    pub(super) fn rights(&self, file: &FileState) -> Rights {
        let (tree, id) = file.member();
        let lessees = self.trees.get(&tree);
        let is_lessee = id != OWNER;
        let held = match lessees {
            Some(lessees) => lessees.held(id, self.objects),
            None if is_lessee => ObjectSet::EMPTY,
            None => self.objects,
        };
        let excluded = lessees.map_or(ObjectSet::EMPTY, |lessees| {
            rules::excluded(lessees, id, held)
        });
        let sees_all = !is_lessee || lessees.is_some_and(|lessees| lessees.sees_all(id));
        Rights {
            usable: held - excluded,
            ignored: if sees_all {
                ObjectSet::ALL - held
            } else {
                ObjectSet::EMPTY
            },
            excluded,
            is_lessee,
        }
    }
}
