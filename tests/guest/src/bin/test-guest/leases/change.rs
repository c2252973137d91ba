// SPDX-License-Identifier: GPL-2.0

//! What CHANGE_LEASE takes and refuses.

use guest::system::Uevents;
use guest::uapi::*;

use crate::fixture::*;

pub fn tests() -> Vec<Test> {
    vec![
        case!(grows_shrinks_empties_and_refills).once(),
        case!(planes_are_implied_for_a_legacy_lessor).once(),
        case!(every_errno_and_no_effect).once(),
        case!(terms_are_replaced_and_revoked).once(),
        case!(sends_uevents).once(),
        case!(reclaim_revokes_every_lease).once(),
        case!(non_desktop_marks_heads).once(),
    ]
}

const ALL_TERMS: u32 = LEASE_EXCLUSIVE | LEASE_SUBLEASE | LEASE_KEEP_LESSOR | LEASE_NOTIFY;

fn grows_shrinks_empties_and_refills() -> Outcome {
    let (owner, first, second) = owner_of_two_heads();
    let lease = owner.create_lease(&[])?;
    for heads in [
        &[first][..],
        &[first, second],
        &[second],
        &[second],
        &[],
        &[first],
    ] {
        let objects = Head::objects_of(heads);
        owner.change_lease(lease.id, &objects, 0)?;
        assert_eq!(lease.leased()?, objects);
        assert_eq!(Head::objects_of(&lease.heads()), objects);
        assert_eq!(owner.lessees()?.contains(&lease.id), !heads.is_empty());
        for head in [first, second] {
            let held = heads.contains(&head);
            assert_eq!(lease.crtc(head.crtc).err(), (!held).then_some(Errno::NOENT));
            assert_eq!(
                owner.create_lease(&head.objects()).err(),
                held.then_some(Errno::BUSY)
            );
        }
    }
    owner.revoke_lease(lease.id)?;
    owner.change_lease(lease.id, &second.objects(), 0)?;
    let record = Node::first().debugfs("ochre_leases");
    let (holder, objects) = record
        .trim()
        .split_once(" objects=")
        .expect("a list of objects");
    let pid = std::process::id();
    assert_eq!(
        holder,
        format!("lessee={} lessor=0 pid={pid} flags=0x0", lease.id)
    );
    let mut objects: Vec<u32> = objects.split(',').flat_map(str::parse).collect();
    objects.sort();
    assert_eq!(objects, second.objects());
    Lit::new(&lease, second, 403)?.expect()
}

fn planes_are_implied_for_a_legacy_lessor() -> Outcome {
    let (owner, head, _) = owner_of_two_heads();
    let lease = owner.create_lease(&[])?;
    owner.change_lease(lease.id, &[head.primary, head.crtc, head.connector], 0)?;
    assert!(!lease.leased()?.contains(&head.cursor));

    owner.set_client_cap(DRM_CLIENT_CAP_ATOMIC, 0)?;
    owner.change_lease(lease.id, &[head.crtc, head.connector], 0)?;
    assert_eq!(lease.leased()?, head.objects());
    // As in CREATE_LEASE, a plane that is named as well as implied is a duplicate.
    refused!(owner.change_lease(lease.id, &head.objects(), 0), NOSPC);
    Ok(())
}

fn every_errno_and_no_effect() -> Outcome {
    let (owner, mine, theirs) = owner_of_two_heads();
    let lease = owner.lease_with(&mine.objects(), LEASE_NOTIFY)?;
    let sibling = owner.create_lease(&theirs.objects())?;
    let mut lit = Lit::new(&lease, mine, 404)?;
    let records = Node::first().debugfs("ochre_leases");
    let uevents = Uevents::listen()?;

    let plus = |object| [mine.objects(), vec![object]].concat();
    let encoder = owner.resources()?.encoders[0];
    for (what, objects, errno) in [
        ("object 0", plus(0), Errno::NOENT),
        ("an unknown object", plus(9999), Errno::NOENT),
        ("a negative id", plus(u32::MAX), Errno::NOENT),
        ("an encoder", plus(encoder), Errno::INVAL),
        ("a framebuffer", plus(lit.framebuffer.id), Errno::INVAL),
        ("no CRTC", vec![mine.connector, mine.primary], Errno::INVAL),
        ("no connector", vec![mine.crtc, mine.primary], Errno::INVAL),
        ("no plane", vec![mine.crtc, mine.connector], Errno::INVAL),
        ("a duplicate", plus(mine.crtc), Errno::NOSPC),
        ("a sibling's plane", plus(theirs.cursor), Errno::BUSY),
        ("a sibling's head", theirs.objects(), Errno::BUSY),
    ] {
        assert_eq!(
            owner.change_lease(lease.id, &objects, ALL_TERMS),
            Err(errno),
            "{what}"
        );
        if errno != Errno::BUSY {
            assert_eq!(
                owner.create_lease(&objects).err(),
                Some(errno),
                "CREATE_LEASE of {what}"
            );
        }
    }

    let objects = mine.objects();
    let good = with!(ChangeLease {
        object_ids: ioctl::address(&objects),
        object_count: 4,
        lessee_id: lease.id
    });
    let change = |request| CHANGE_LEASE.call(&owner, request);
    for lessee_id in [0, 99, 1 << 31, u32::MAX] {
        refused!(
            change(ChangeLease { lessee_id, ..good }),
            NOENT,
            "lessee {lessee_id}"
        );
    }
    for bit in 6..32 {
        refused!(
            change(ChangeLease {
                flags: 1 << bit,
                ..good
            }),
            INVAL
        );
    }
    refused!(change(ChangeLease { pad: 1, ..good }), INVAL);
    refused!(
        change(ChangeLease {
            object_ids: 0,
            ..good
        }),
        FAULT
    );
    refused!(
        change(ChangeLease {
            object_ids: u64::MAX - 7,
            ..good
        }),
        FAULT
    );
    // Not EFAULT: the count is refused before the array is looked at.
    for object_count in [1000, 1 << 30, u32::MAX] {
        refused!(
            change(ChangeLease {
                object_ids: 0,
                object_count,
                ..good
            }),
            INVAL
        );
    }
    refused!(sibling.change_lease(lease.id, &[], 0), ACCESS);
    refused!(lease.change_lease(lease.id, &objects, ALL_TERMS), ACCESS);

    assert_eq!(
        (lease.leased()?, sibling.leased()?),
        (objects, theirs.objects())
    );
    assert_eq!(Node::first().debugfs("ochre_leases"), records);
    let heard = std::iter::from_fn(|| uevents.next_within(Duration::ZERO)).flatten();
    assert!(!heard.collect::<Vec<_>>().contains(&"LEASE=1".into()));
    lit.advance(&lease, 405)
}

fn terms_are_replaced_and_revoked() -> Outcome {
    let (owner, head, _) = owner_of_two_heads();
    let lease = owner.create_lease(&head.objects())?;
    for flags in [
        LEASE_EXCLUSIVE,
        LEASE_SUBLEASE,
        LEASE_KEEP_LESSOR,
        LEASE_NOTIFY,
        0,
        ALL_TERMS,
    ] {
        owner.change_lease(lease.id, &head.objects(), flags)?;
        assert_eq!(lease_record(lease.id), Some((0, flags)));
    }
    owner.revoke_lease(lease.id)?;
    assert_eq!(lease_record(lease.id), Some((0, LEASE_NOTIFY)));

    // A later lease with the same id starts plain.
    let id = lease.id;
    drop(lease);
    assert_eq!(lease_record(id), None);
    let later = owner.create_lease(&head.objects())?;
    assert_eq!((later.id, lease_record(id)), (id, Some((0, 0))));
    Ok(())
}

fn sends_uevents() -> Outcome {
    let (owner, first, second) = owner_of_two_heads();
    let lease = owner.create_lease(&first.objects())?;
    let uevents = Uevents::listen()?;
    owner.change_lease(lease.id, &second.objects(), 0)?;
    uevents.expect(&["LEASE=1", "HOTPLUG=1"]);
    Ok(())
}

fn reclaim_revokes_every_lease() -> Outcome {
    let (owner, first, second) = owner_of_two_heads();
    let plain = owner.create_lease(&first.objects())?;
    let hung = owner.lease_with(&second.objects(), ALL_TERMS)?;
    let nested = hung.lease_with(&second.objects(), LEASE_EXCLUSIVE)?;
    let mut lit = Lit::new(&nested, second, 406)?;
    let rescuer = Card::open();
    refused!(RECLAIM.call(&rescuer, with!(Reclaim { flags: 1 })), INVAL);
    refused!(RECLAIM.call(&rescuer, with!(Reclaim { pad: 1 })), INVAL);
    assert_eq!(owner.lessees()?, [plain.id, hung.id]);

    rescuer.reclaim()?;
    assert!(owner.lessees()?.is_empty());
    for lease in [&plain, &hung, &nested] {
        assert!(lease.leased()?.is_empty());
    }
    refused!(nested.flip(&second, lit.framebuffer.id), NOENT);
    lit.advance(&owner, 407)
}

fn non_desktop_marks_heads() -> Outcome {
    harness::driver::reload("non_desktop=2")?;
    let (owner, desktop, headset) = owner_of_two_heads();
    // A probe reads the EDID, which must not undo the mark.
    for (head, marked) in [(desktop, 0), (headset, 1)] {
        assert!(owner.connector(head.connector)?.connected);
        assert_eq!(owner.property(head.connector, "non-desktop")?, marked);
    }
    let lease = owner.create_lease(&headset.objects())?;
    Lit::new(&lease, headset, 408)?.expect()
}
