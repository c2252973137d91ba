// SPDX-License-Identifier: GPL-2.0

//! The lease rules.

use super::{fixture::Random, lease_model::*};
use crate::{
    driver::lease::{
        ids::complete,
        rules::{self, Terms},
    },
    kapi::drm::kms::{
        internals::lease::{Tree, OWNER},
        ModeObject,
    },
};
use kernel::prelude::*;

const CRTC: ModeObject = ModeObject::Crtc(0);
const CONNECTOR: ModeObject = ModeObject::Connector(0);
const PRIMARY: ModeObject = ModeObject::Plane(0);
const CURSOR: ModeObject = ModeObject::Plane(1);

/// What a list stands for, with a bit for each of the objects above. The lessor holds `planes`.
fn list(objects: &[ModeObject], universal_planes: bool, planes: &[ModeObject]) -> Result<u8> {
    let set = complete(objects.iter().copied().map(Ok), universal_planes, |_| {
        planes.iter().copied().collect()
    })?;
    let all = [CURSOR, PRIMARY, CONNECTOR, CRTC].into_iter();
    Ok(all.fold(0, |bits, object| {
        (bits << 1) | u8::from(set.contains(object))
    }))
}

/// Some of eight objects: mostly ones that `lessor` could give to `id`, so that trees grow deep.
fn pick_objects(random: &mut Random, tree: &Model, lessor: u32, id: u32) -> u64 {
    let taken = tree
        .children(lessor)
        .filter(|(child, _)| *child != id)
        .fold(0, |taken, (_, node)| taken | node.objects);
    let free = tree.node(lessor).map_or(0, |node| node.objects) & !taken;
    u64::from((random.word() | random.word()) & 0xff)
        & if random.one_in(5) { u64::MAX } else { free }
}

#[kunit_tests(ochre_lease)]
mod tests {
    use super::*;

    #[test]
    fn object_lists_follow_the_rules_of_create_lease() {
        let both = &[PRIMARY, CURSOR];
        assert_eq!(list(&[CRTC, CONNECTOR], false, both), Ok(0b1111));
        assert_eq!(list(&[CRTC, CONNECTOR], false, &[PRIMARY]), Ok(0b0111));
        assert_eq!(list(&[CRTC, CONNECTOR, CURSOR], true, both), Ok(0b1011));
        assert_eq!(list(&[CRTC, CONNECTOR], true, both), Err(EINVAL));
        assert_eq!(list(&[CRTC, PRIMARY], true, both), Err(EINVAL));
        assert_eq!(list(&[CONNECTOR, CONNECTOR], false, both), Err(EINVAL));
        assert_eq!(
            list(&[CRTC, CONNECTOR, CONNECTOR], false, both),
            Err(ENOSPC)
        );
        assert_eq!(list(&[PRIMARY, CRTC, CONNECTOR], false, both), Err(ENOSPC));
    }

    #[test]
    fn unknown_flags_are_refused() {
        for bit in 0..32 {
            assert_eq!(
                Terms::from_flags(1 << bit).map(Terms::flags),
                if bit < 6 { Ok(1 << bit) } else { Err(EINVAL) }
            );
        }
    }

    #[test]
    fn a_closed_lessee_cannot_be_given_anything() -> Result {
        let mut tree = Model::new();
        tree.nodes[1] = Some(Node {
            lessor: OWNER,
            objects: 3,
            terms: SUBLEASE,
            sees_all: false,
        });
        tree.nodes[2] = Some(Node {
            lessor: 1,
            objects: 1,
            terms: EXCLUSIVE | NOTIFY,
            sees_all: false,
        });
        rules::close(&mut tree, 1);
        assert!(
            tree.node(2)
                == Some(Node {
                    lessor: 1,
                    objects: 0,
                    terms: NOTIFY,
                    sees_all: false
                })
        );
        assert_eq!(
            rules::change(&mut tree, OWNER, 1, set_of(1), Terms::from_flags(0)?).err(),
            Some(ENOENT)
        );
        Ok(())
    }

    #[test]
    fn random_histories_match_the_model() -> Result {
        let mut random = Random(0x1ea5e);
        let (mut deepest, mut outcomes) = (
            0,
            [ENOENT, EACCES, EBUSY, EINVAL, ENOMEM].map(|error| (error, 0)),
        );
        for _ in 0..60 {
            let mut tree = Model::new();
            for _ in 0..150 {
                let id = random.below(LESSEES + 1) as u32;
                let anyone = random.below(LESSEES + 1) as u32;
                let lessor = tree
                    .get(id)
                    .filter(|_| !random.one_in(8))
                    .map_or(anyone, |lease| lease.lessor);
                let objects = pick_objects(&mut random, &tree, lessor, id);
                let set = set_of(objects);
                tree.out_of_memory = random.one_in(10);
                let (before, mut model) = (tree.clone(), tree.clone());

                if tree.node(id).is_none() && !random.one_in(8) {
                    if rules::may_lease(&tree, lessor)
                        && rules::check_available(&tree, lessor, None, set).is_ok()
                    {
                        tree.nodes[id as usize] = Some(Node {
                            lessor,
                            objects,
                            terms: 0,
                            sees_all: false,
                        });
                    }
                } else if id != OWNER && random.one_in(20) {
                    model.revoke(id);
                    rules::revoke_within(&mut tree, id);
                    assert!(tree == model);
                } else {
                    let flags = (random.word() & 31) | if random.one_in(4) { 0 } else { SUBLEASE };
                    let result =
                        rules::change(&mut tree, lessor, id, set, Terms::from_flags(flags)?);
                    assert_eq!(result.map(drop), model.change(lessor, id, objects, flags));
                    assert!(tree == model);
                    assert!(result.is_ok() || tree == before);
                    // Whatever anyone has lost is reported as having moved.
                    let moved = result.map_or(0, bits_of);
                    for (old, new) in before
                        .nodes
                        .iter()
                        .flatten()
                        .zip(tree.nodes.iter().flatten())
                    {
                        assert_eq!(old.objects & !new.objects & !moved, 0);
                    }
                    outcomes
                        .iter_mut()
                        .filter(|(error, _)| result.err() == Some(*error))
                        .for_each(|(_, count)| *count += 1);
                }

                assert!(tree.is_sound());
                if tree.node(anyone).is_some() {
                    assert_eq!(
                        bits_of(rules::excluded(&tree, anyone, set)),
                        tree.excluded(anyone) & objects
                    );
                }
                // Whatever the core would let a lessee look up is held, or known to be seen only.
                if let Some(node) = tree.node(anyone).filter(|node| node.sees_all) {
                    assert_eq!(
                        bits_of(rules::seen_only(&tree, anyone, set)),
                        objects & !node.objects
                    );
                }
                deepest = deepest.max(tree.depth(id));
            }
        }
        // The histories have to reach the cases that they are there for.
        assert_eq!(deepest, rules::MAX_DEPTH);
        assert!(outcomes.iter().all(|(_, count)| *count > 0));
        Ok(())
    }
}
