// SPDX-License-Identifier: GPL-2.0

//! A lease tree in memory, and a second, simpler statement of the rules.

use crate::{
    driver::lease::rules::MAX_DEPTH,
    kapi::drm::kms::{
        internals::lease::{Lease, Tree, OWNER},
        ObjectSet,
    },
};
use kernel::prelude::*;

pub(super) const LESSEES: usize = 8;
pub(super) const EXCLUSIVE: u32 = 1;
pub(super) const SUBLEASE: u32 = 2;
pub(super) const NOTIFY: u32 = 8;
const HOTPLUG: u32 = 16;
/// Stays with a lease that has ever had `HOTPLUG`.
const SAW_ALL: u32 = 1 << 30;

/// The rules treat all objects alike, so the model has only CRTCs and planes.
pub(super) fn set_of(bits: u64) -> ObjectSet {
    ObjectSet::new(bits as u32, 0, (bits >> 32) as u32)
}

pub(super) fn bits_of(set: ObjectSet) -> u64 {
    u64::from(set.crtcs) | (u64::from(set.planes) << 32)
}

#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct Node {
    pub(super) lessor: u32,
    pub(super) objects: u64,
    pub(super) terms: u32,
    pub(super) sees_all: bool,
}

impl Node {
    fn gains_entries(&self, objects: u64) -> bool {
        !self.sees_all && objects & !self.objects != 0
    }
}

/// The lessees by id. Entry 0 is the owner.
#[derive(Clone, PartialEq)]
pub(super) struct Model {
    pub(super) nodes: [Option<Node>; LESSEES + 1],
    /// Whether adding objects fails, as it does when memory is short.
    pub(super) out_of_memory: bool,
}

impl Tree for Model {
    fn get(&self, id: u32) -> Option<Lease> {
        self.node(id).filter(|_| id != OWNER).map(|node| Lease {
            id,
            lessor: node.lessor,
            terms: node.terms,
        })
    }

    fn next_lessee(&self, lessor: u32, previous: Option<u32>) -> Option<Lease> {
        let mut ids = self.children(lessor).map(|(id, _)| id);
        self.get(ids.find(|&id| Some(id) > previous)?)
    }

    fn holders(&self, lessor: u32) -> impl Iterator<Item = Lease> {
        let holders = self.children(lessor).filter(|(_, node)| node.objects != 0);
        holders.filter_map(|(id, _)| self.get(id))
    }

    fn held(&self, id: u32, objects: ObjectSet) -> ObjectSet {
        objects & set_of(self.node(id).map_or(0, |node| node.objects))
    }

    fn set_objects(&mut self, id: u32, held: ObjectSet, seen: ObjectSet) -> Result {
        let node = self.nodes[id as usize].as_mut().ok_or(ENOENT)?;
        if self.out_of_memory && node.gains_entries(bits_of(held | seen)) {
            return Err(ENOMEM);
        }
        (node.objects, node.sees_all) = (bits_of(held), seen == ObjectSet::ALL);
        Ok(())
    }

    fn set_terms(&mut self, id: u32, terms: u32) {
        if let Some(node) = &mut self.nodes[id as usize] {
            node.terms = terms;
        }
    }
}

impl Model {
    pub(super) fn new() -> Self {
        let mut nodes = [None; LESSEES + 1];
        nodes[0] = Some(Node {
            lessor: u32::MAX,
            objects: u64::MAX,
            terms: SUBLEASE,
            sees_all: false,
        });
        Self {
            nodes,
            out_of_memory: false,
        }
    }

    pub(super) fn node(&self, id: u32) -> Option<Node> {
        self.nodes.get(id as usize).copied().flatten()
    }

    pub(super) fn children(&self, id: u32) -> impl Iterator<Item = (u32, Node)> {
        (0..)
            .zip(self.nodes)
            .filter_map(move |(child, node)| Some((child, node.filter(|node| node.lessor == id)?)))
    }

    pub(super) fn depth(&self, id: u32) -> usize {
        self.node(id)
            .filter(|_| id != OWNER)
            .map_or(0, |node| 1 + self.depth(node.lessor))
    }

    pub(super) fn revoke(&mut self, id: u32) {
        if let Some(node) = &mut self.nodes[id as usize] {
            (node.objects, node.sees_all) = (0, false);
            node.terms &= NOTIFY | SAW_ALL;
        }
        self.children(id).for_each(|(child, _)| self.revoke(child));
    }

    fn assign(&mut self, id: u32, node: Node) {
        self.nodes[id as usize] = Some(node);
        for (child, old) in self.children(id) {
            let objects = old.objects & node.objects;
            if node.terms & SUBLEASE == 0 || (objects == 0 && old.objects != 0) {
                self.revoke(child);
            } else {
                self.assign(child, Node { objects, ..old });
            }
        }
    }

    /// What `CHANGE_LEASE` does, as the manual describes it.
    pub(super) fn change(&mut self, lessor: u32, id: u32, objects: u64, terms: u32) -> Result {
        let old = self.node(id).filter(|_| id != OWNER).ok_or(ENOENT)?;
        let parent = self
            .node(lessor)
            .filter(|parent| old.lessor == lessor && parent.terms & SUBLEASE != 0)
            .ok_or(EACCES)?;
        let sees_all = terms & HOTPLUG != 0;
        if terms & SUBLEASE != 0 && self.depth(id) == MAX_DEPTH {
            Err(EINVAL)
        } else if objects & !parent.objects != 0 {
            Err(ENOENT)
        } else if self
            .children(lessor)
            .any(|(sibling, node)| sibling != id && node.objects & objects != 0)
        {
            Err(EBUSY)
        } else if self.out_of_memory && old.gains_entries(if sees_all { u64::MAX } else { objects })
        {
            Err(ENOMEM)
        } else {
            self.assign(
                id,
                Node {
                    lessor,
                    objects,
                    terms: terms
                        | if sees_all {
                            SAW_ALL
                        } else {
                            old.terms & SAW_ALL
                        },
                    sees_all,
                },
            );
            Ok(())
        }
    }

    /// What `id` is shut out of: the objects of each exclusive lease that it is not part of.
    pub(super) fn excluded(&self, id: u32) -> u64 {
        let is_part_of = |top| {
            core::iter::successors(Some(id), |id| Some(self.node(*id)?.lessor)).any(|id| id == top)
        };
        let exclusive = (0..).zip(self.nodes).filter_map(|(top, node)| {
            node.filter(|node| node.terms & EXCLUSIVE != 0 && !is_part_of(top))
        });
        exclusive.fold(0, |excluded, node| excluded | node.objects)
    }

    /// No object is in two sibling leases, and none is in a child that its parent lacks.
    pub(super) fn is_sound(&self) -> bool {
        (0..).zip(self.nodes).all(|(id, parent)| {
            let free = parent.map_or(0, |parent| parent.objects);
            self.children(id)
                .try_fold(free, |free, (_, child)| {
                    (child.objects & !free == 0).then_some(free & !child.objects)
                })
                .is_some()
        })
    }
}
