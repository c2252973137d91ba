// SPDX-License-Identifier: GPL-2.0

//! SUBLEASE.

use guest::uapi::*;

use super::ENDINGS;
use crate::fixture::*;

pub fn tests() -> Vec<Test> {
    let tests = [
        case!(nests_to_the_stated_depth),
        case!(a_lessee_leases_only_what_it_holds),
        case!(only_the_lessor_changes_a_lease),
        case!(shrinking_cascades),
        case!(ending_a_lease_ends_those_below),
    ];
    tests.map(Test::once).into()
}

fn nests_to_the_stated_depth() -> Outcome {
    let (owner, head, other) = owner_of_two_heads();
    let objects = head.objects();
    let aside = owner.create_lease(&other.objects())?;
    let mut chain = vec![owner.lease_with(&objects, LEASE_SUBLEASE)?];
    for depth in 2..=owner.param(PARAM_MAX_LEASE_DEPTH)? {
        let lessor = chain.last().unwrap();
        let lease = lessor.create_lease(&objects)?;
        refused!(
            lease.create_lease(&objects),
            INVAL,
            "the term is not inherited"
        );
        assert_eq!(lessor.lessees()?, [lease.id]);
        assert_eq!(
            (lease.leased()?, lease_record(lease.id)),
            (objects.clone(), Some((lessor.id, 0)))
        );
        assert!(lease.id != aside.id && chain.iter().all(|above| above.id != lease.id));
        let allowed = lessor.change_lease(lease.id, &objects, LEASE_SUBLEASE);
        assert_eq!(
            allowed.err(),
            (depth == 4).then_some(Errno::INVAL),
            "at depth {depth}"
        );
        chain.push(lease);
    }
    assert_eq!(owner.lessees()?, [aside.id, chain[0].id]);
    refused!(chain[3].create_lease(&objects), INVAL);
    Lit::new(&chain[3], head, 440)?.expect()
}

/// The core hides from a lessee what it does not hold, hence ENOENT.
fn a_lessee_leases_only_what_it_holds() -> Outcome {
    let (owner, held, other) = owner_of_two_heads();
    let middle = owner.lease_with(&held.objects(), LEASE_SUBLEASE)?;
    let bottom = middle.create_lease(&held.objects())?;
    let spare = middle.create_lease(&[])?;
    refused!(middle.create_lease(&other.objects()), NOENT);
    refused!(
        middle.change_lease(bottom.id, &Head::objects_of(&[held, other]), 0),
        NOENT
    );
    refused!(middle.create_lease(&held.objects()), BUSY);
    refused!(middle.change_lease(spare.id, &held.objects(), 0), BUSY);
    refused!(middle.create_lease(&[held.crtc, held.primary]), INVAL);
    let bad_flags = with!(drm_mode_create_lease {
        flags: libc::O_APPEND as u32
    });
    refused!(ioctl::CREATE_LEASE.call(&*middle, bad_flags), INVAL);
    refused!(
        ioctl::CREATE_LEASE.call(&*middle, with!(drm_mode_create_lease { object_count: 4 })),
        FAULT
    );
    assert_eq!(
        (bottom.leased()?, middle.lessees()?),
        (held.objects(), vec![bottom.id])
    );

    // A CRTC brings along only those of its planes that the lessor holds.
    drop(bottom);
    let mut cursorless = held.objects();
    cursorless.retain(|&object| object != held.cursor);
    owner.change_lease(middle.id, &cursorless, LEASE_SUBLEASE)?;
    middle.set_client_cap(DRM_CLIENT_CAP_ATOMIC, 0)?;
    let implied = [held.crtc, held.connector];
    assert_eq!(middle.create_lease(&implied)?.leased()?, cursorless);
    middle.change_lease(spare.id, &implied, 0)?;
    assert_eq!(spare.leased()?, cursorless);
    Ok(())
}

fn only_the_lessor_changes_a_lease() -> Outcome {
    let (owner, head, other) = owner_of_two_heads();
    let middle = owner.lease_with(&head.objects(), LEASE_SUBLEASE)?;
    let uncle = owner.lease_with(&other.objects(), LEASE_SUBLEASE)?;
    let bottom = middle.lease_with(&head.objects(), LEASE_SUBLEASE)?;
    for (caller, lessee) in [
        (&owner, &bottom),
        (&*uncle, &bottom),
        (&*bottom, &bottom),
        (&*bottom, &middle),
    ] {
        refused!(caller.change_lease(lessee.id, &[], 0), ACCESS);
        refused!(caller.revoke_lease(lessee.id), ACCESS);
    }
    assert_eq!(bottom.leased()?, head.objects());
    middle.revoke_lease(bottom.id)?;
    assert_eq!(
        (bottom.leased()?, middle.leased()?),
        (vec![], head.objects())
    );
    Ok(())
}

fn shrinking_cascades() -> Outcome {
    let (owner, first, second) = owner_of_two_heads();
    let both = Head::objects_of(&[first, second]);
    let top = owner.lease_with(&both, LEASE_SUBLEASE)?;
    let middle = top.lease_with(&both, LEASE_SUBLEASE)?;
    let leaves = [
        middle.create_lease(&first.objects())?,
        middle.create_lease(&second.objects())?,
    ];
    let (mut staying, going) = (
        Lit::new(&leaves[0], first, 441)?,
        Lit::new(&leaves[1], second, 442)?,
    );

    owner.change_lease(top.id, &first.objects(), LEASE_SUBLEASE)?;
    assert_eq!(
        [middle.leased()?, leaves[0].leased()?],
        [first.objects(), first.objects()]
    );
    assert_eq!(
        (leaves[1].leased()?, middle.lessees()?),
        (vec![], vec![leaves[0].id])
    );
    refused!(leaves[1].flip(&second, going.framebuffer.id), NOENT);
    staying.advance(&leaves[0], 443)?;
    going.expect()?;

    // Growing does not.
    owner.change_lease(top.id, &both, LEASE_SUBLEASE)?;
    assert_eq!(
        (middle.leased()?, leaves[1].leased()?),
        (first.objects(), vec![])
    );
    Ok(())
}

fn ending_a_lease_ends_those_below() -> Outcome {
    let (owner, head, _) = owner_of_two_heads();
    for (number, end) in ENDINGS.into_iter().enumerate() {
        let top = owner.lease_with(&head.objects(), LEASE_SUBLEASE)?;
        let middle = top.lease_with(&head.objects(), LEASE_SUBLEASE)?;
        let bottom = middle.lease_with(&head.objects(), LEASE_EXCLUSIVE)?;
        let _still_open = end(&owner, top)?;
        assert_eq!(
            (middle.leased()?, bottom.leased()?),
            (vec![], vec![]),
            "ending {number}"
        );
        owner.commit().off(&head).modeset()?;
    }
    assert_eq!(Node::first().debugfs("ochre_leases"), "");
    Ok(())
}
