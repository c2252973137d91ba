// SPDX-License-Identifier: GPL-2.0

//! Leases without terms, which must behave as `drm_lease.c` has them on any driver.

use guest::system::Uevents;

use crate::fixture::*;

pub fn tests() -> Vec<Test> {
    vec![
        case!(create_use_and_revoke),
        case!(a_lessee_sees_and_reaches_only_its_own).once(),
        case!(an_owner_holds_every_object).once(),
        case!(implied_objects_must_be_held).once(),
        case!(bad_requests).once(),
        case!(each_master_has_its_own_lessees).once(),
        case!(closing_turns_the_picture_off_and_sends_a_uevent).once(),
        case!(every_head_leased_and_flipping)
            .on(|m| m.heads > 2)
            .everywhere(),
    ]
}

fn create_use_and_revoke() -> Outcome {
    let owner = Card::open();
    let head = owner.heads()[0];
    let lease = owner.create_lease(&head.objects())?;
    assert_eq!(
        (lease.leased()?, lease.heads()),
        (head.objects(), vec![head])
    );
    assert_eq!(owner.lessees()?, [lease.id]);
    assert_eq!(lease_record(lease.id), Some((0, 0)));
    refused!(owner.create_lease(&head.objects()), BUSY);
    refused!(lease.create_lease(&head.objects()), INVAL);

    let mut lit = Lit::new(&lease, head, 400)?;
    lit.expect()?;
    // The lessor may still use what it leased.
    assert!(owner.connector(head.connector)?.connected);
    lit.advance(&owner, 401)?;
    lit.advance(&lease, 402)?;

    owner.revoke_lease(lease.id)?;
    assert!(lease.leased()?.is_empty() && owner.lessees()?.is_empty());
    refused!(lease.flip(&head, lit.framebuffer.id), NOENT);
    lit.expect_unchanged()?;
    drop(lease);
    assert_eq!(owner.event_within(Duration::ZERO), None);
    Ok(())
}

fn a_lessee_sees_and_reaches_only_its_own() -> Outcome {
    let (owner, other, head) = owner_of_two_heads();
    let lease = owner.create_lease(&head.objects())?;
    // To the lessee its CRTC is the first, in masks and in WAIT_VBLANK.
    let seen = Head { index: 0, ..head };
    assert_eq!(lease.heads(), [seen]);
    assert_eq!(
        lease
            .encoder(lease.connector(head.connector)?.encoders[0])?
            .possible_crtcs,
        1
    );
    let lit = Lit::new(&lease, head, 480)?;
    lease.queue_vblank(&seen, 1, 0)?;
    assert!(matches!(lease.next_event(), Event::Vblank { crtc, .. } if crtc == head.crtc));
    refused!(lease.wait_vblank(&head, 1), INVAL);

    refused!(lease.crtc(other.crtc), NOENT);
    refused!(lease.connector(other.connector), NOENT);
    refused!(lease.plane(other.primary), NOENT);
    refused!(lease.sequence(&other), NOENT);
    refused!(lease.move_cursor(&other, (0, 0)), NOENT);
    refused!(lease.set_gamma(&other, &inverting_ramps()), NOENT);
    for stolen in [
        other,
        Head {
            connector: other.connector,
            ..head
        },
    ] {
        refused!(
            lease.set_crtc(&stolen, &lit.mode, lit.framebuffer.id, (0, 0)),
            NOENT
        );
    }
    lit.expect_unchanged()
}

fn an_owner_holds_every_object() -> Outcome {
    let owner = Card::open();
    let mut objects = owner.heads()[0].objects();
    for _ in 0..200 {
        objects.push(owner.create_blob(&[0u8])?);
    }
    let held = owner.leased()?;
    assert!(objects.iter().all(|object| held.contains(object)));
    Ok(())
}

fn implied_objects_must_be_held() -> Outcome {
    let (owner, lit) = Lit::first(481)?;
    let (head, other) = (lit.head, owner.heads()[1]);
    let lease = owner.create_lease(&[head.crtc, head.connector, other.primary, other.connector])?;
    let id = lit.frame(&lease, 482).1.id;
    refused!(lease.page_flip(&head, id, 0, 0), ACCESS);
    refused!(lease.set_crtc(&head, &lit.mode, id, (0, 0)), ACCESS);
    refused!(lease.move_cursor(&head, (0, 0)), ACCESS);
    for object in [other.primary, other.connector] {
        refused!(
            lease.commit().set(object, "CRTC_ID", other.crtc).test(),
            ACCESS
        );
    }
    // Turning the CRTC off needs none of its planes.
    lease.disable_crtc(&head)?;
    screen::expect_off(&head)
}

fn bad_requests() -> Outcome {
    let (owner, head, _) = owner_of_two_heads();
    let objects = head.objects();
    let good = with!(drm_mode_create_lease {
        object_ids: ioctl::address(&objects),
        object_count: 4
    });
    let create = |request| ioctl::CREATE_LEASE.call(&owner, request);
    refused!(
        create(drm_mode_create_lease {
            flags: u32::MAX,
            ..good
        }),
        INVAL
    );
    refused!(
        create(drm_mode_create_lease {
            object_ids: 0,
            ..good
        }),
        FAULT
    );
    refused!(
        create(drm_mode_create_lease {
            object_count: u32::MAX,
            ..good
        }),
        NOMEM
    );
    assert!(owner.lessees()?.is_empty());

    let lease = owner.create_lease(&objects)?;
    refused!(owner.revoke_lease(0), NOENT);
    refused!(owner.revoke_lease(lease.id + 1), NOENT);
    refused!(lease.revoke_lease(lease.id), ACCESS);
    assert!(lease.lessees()?.is_empty());
    owner.revoke_lease(lease.id)?;
    owner.revoke_lease(lease.id)?;
    let id = lease.id;
    drop(lease);
    refused!(owner.revoke_lease(id), NOENT);
    Ok(())
}

fn each_master_has_its_own_lessees() -> Outcome {
    let (first, head, _) = owner_of_two_heads();
    let asleep = first.create_lease(&head.objects())?;
    first.drop_master()?;
    let second = Card::open();
    let awake = second.create_lease(&head.objects())?;
    assert_eq!(asleep.id, awake.id);
    refused!(asleep.leased(), ACCESS);
    second.revoke_lease(awake.id)?;

    second.drop_master()?;
    refused!(asleep.set_master(), INVAL);
    first.set_master()?;
    assert_eq!(asleep.leased()?, head.objects());
    refused!(awake.leased(), ACCESS);
    Ok(())
}

fn closing_turns_the_picture_off_and_sends_a_uevent() -> Outcome {
    let (owner, head, _) = owner_of_two_heads();
    // Even after a revocation, as on mainline.
    for revoked in [false, true] {
        let lease = owner.create_lease(&head.objects())?;
        Lit::new(&lease, head, 483)?.expect()?;
        if revoked {
            owner.revoke_lease(lease.id)?;
        }
        let uevents = Uevents::listen()?;
        drop(lease);
        uevents.expect(&["LEASE=1"]);
        screen::expect_off(&head)?;
    }
    Ok(())
}

fn every_head_leased_and_flipping() -> Outcome {
    let owner = Card::open();
    let mut all = Vec::new();
    for head in owner.heads() {
        let lease = owner.create_lease(&head.objects())?;
        all.push((
            Lit::in_mode(&lease, head, custom_mode((320, 200)), head.index)?,
            lease,
        ));
    }
    for round in 0..5 {
        let area = Rect::new((round * 40, 30), (64, 64));
        for (lit, lease) in &mut all {
            lit.repaint(area, 484 + lit.head.index);
            let commit = lease.commit().flip(&lit.head, &lit.framebuffer);
            commit.damage(&lit.head, &[area]).queue()?;
        }
        for (lit, lease) in &all {
            assert!(
                matches!(lease.next_event(), Event::Flip { crtc, .. } if crtc == lit.head.crtc)
            );
        }
    }
    all.iter().try_for_each(|(lit, _)| lit.expect())
}
