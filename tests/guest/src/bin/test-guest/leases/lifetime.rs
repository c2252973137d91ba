// SPDX-License-Identifier: GPL-2.0

//! Lessors and lessees that close, die or step aside: KEEP_LESSOR, NOTIFY and VT switches.

use std::os::fd::{FromRawFd, OwnedFd};

use guest::process::{Child, Unprivileged};
use guest::uapi::*;

use crate::fixture::*;

pub fn tests() -> Vec<Test> {
    let tests = [
        case!(a_killed_lessee_frees_its_head_and_is_reported),
        case!(notify_tells_the_lessor_alone_of_each_close),
        case!(a_killed_lessor_ends_a_plain_lease),
        case!(a_kept_lessor_survives_being_killed),
        case!(a_kept_lessor_is_adopted_once_by_its_own_user),
        case!(a_kept_picture_outlasts_its_framebuffer_and_its_file),
        case!(the_tree_goes_with_the_last_keeper),
        case!(a_kept_sub_lessor_stays_too),
        case!(reclaim_lets_a_kept_lessor_go),
        case!(a_keeper_that_goes_first_leaves_the_lessor_free),
        case!(leases_sleep_through_a_vt_switch),
    ];
    tests.map(Test::once).into()
}

/// Leaves a file to another process alone, and kills that.
fn kill_holder_of(card: Card) -> Outcome {
    let holder = Child::fork(move || {
        let _held = card;
        loop {
            std::thread::park();
        }
    });
    holder?.kill()
}

/// Waits until so many files are open; a kept file closes a moment after it is let go.
#[track_caller]
fn expect_handles(count: usize) -> Outcome {
    let open = || match machine().driver {
        harness::Driver::Proxy => {
            let all = Node::first().open_render().param(uapi::PARAM_OPEN_HANDLES);
            all.expect("GET_PARAM") as usize - 1
        }
        _ => Node::first().debugfs("ochre_handles").lines().count(),
    };
    Ok(wait_until(&format!("{count} open files"), || {
        Ok(open() == count)
    })?)
}

fn a_killed_lessee_frees_its_head_and_is_reported() -> Outcome {
    let (owner, head, _) = owner_of_two_heads();
    let lease = owner.lease_with(&head.objects(), LEASE_EXCLUSIVE | LEASE_NOTIFY)?;
    let (id, picture) = (
        lease.id,
        paint::pattern(mode_size(&lease.small_mode(&head)), 450),
    );
    let lessee = Child::fork(move || {
        let lit = Lit::new(&lease, head, 450)?;
        loop {
            lease.flip(&head, lit.framebuffer.id)?;
        }
    })?;
    screen::expect(&head, &picture)?;
    lessee.kill()?;
    assert_eq!(owner.next_event(), Event::LesseeClosed(id));
    // By the time it hears, the lessor can lease the head again.
    let next = owner.create_lease(&head.objects())?;
    assert_eq!(owner.lessees()?, [next.id]);
    Lit::new(&next, head, 451)?.expect()
}

fn notify_tells_the_lessor_alone_of_each_close() -> Outcome {
    let (owner, head, _) = owner_of_two_heads();
    let middle = owner.lease_with(&head.objects(), LEASE_SUBLEASE)?;
    let [nested, withdrawn, revoked] =
        [(); 3].map(|()| middle.lease_with(&[], LEASE_NOTIFY).expect("a lease"));
    middle.change_lease(withdrawn.id, &[], 0)?;
    middle.change_lease(revoked.id, &[], LEASE_NOTIFY)?;
    middle.revoke_lease(revoked.id)?;
    assert_eq!(middle.event_within(Duration::ZERO), None);

    let ids = [revoked.id, nested.id];
    drop((withdrawn, revoked, nested));
    assert_eq!(
        [middle.next_event(), middle.next_event()],
        ids.map(Event::LesseeClosed)
    );
    assert_eq!(middle.event_within(Duration::ZERO), None);

    // Nobody is left to tell of this one.
    let orphan = middle.lease_with(&[], LEASE_NOTIFY)?;
    drop((middle, orphan));
    assert_eq!(owner.event_within(Duration::from_millis(100)), None);
    Ok(())
}

fn a_killed_lessor_ends_a_plain_lease() -> Outcome {
    let (owner, head, _) = owner_of_two_heads();
    let lease = owner.create_lease(&head.objects())?;
    let lit = Lit::new(&lease, head, 452)?;
    kill_holder_of(owner)?;
    refused!(lease.flip(&head, lit.framebuffer.id), ACCESS);
    assert!(lease.resources()?.crtcs.is_empty());
    let (_next_master, lit) = Lit::first(453)?;
    lit.expect()
}

fn adopt(card: &Card) -> Result<Card> {
    let fd = ADOPT_LESSOR.call(card, AdoptLessor::default())?.fd;
    // SAFETY: the kernel has just made this descriptor for us.
    Ok(unsafe { OwnedFd::from_raw_fd(fd as i32) }.into())
}

fn a_kept_lessor_is_adopted_once_by_its_own_user() -> Outcome {
    let (owner, head, other) = owner_of_two_heads();
    let heir = Node::first().open();
    refused!(adopt(&heir), NOENT);
    let lease = owner.lease_with(&head.objects(), LEASE_KEEP_LESSOR)?;
    let mut lit = Lit::new(&lease, head, 460)?;
    refused!(adopt(&heir), BUSY);
    drop(owner);
    refused!(
        ADOPT_LESSOR.call(&heir, with!(AdoptLessor { flags: 1 })),
        INVAL
    );
    {
        let _user = Unprivileged::with_access_to(Node::first())?;
        refused!(adopt(&heir), ACCESS);
        refused!(adopt(&lease), ACCESS);
    }
    let owner = adopt(&heir)?;
    refused!(adopt(&heir), BUSY);
    lit.advance(&lease, 461)?;
    owner.change_lease(lease.id, &other.objects(), 0)?;
    Lit::new(&lease, other, 462)?.expect()
}

fn a_kept_picture_outlasts_its_framebuffer_and_its_file() -> Outcome {
    let (owner, head, _) = owner_of_two_heads();
    for (seed, is_removed) in [(463, true), (464, false), (465, false)] {
        let lease = owner.lease_with(&head.objects(), LEASE_KEEP_PICTURE)?;
        let Lit {
            picture,
            framebuffer,
            ..
        } = Lit::new(&lease, head, seed)?;
        if seed == 465 {
            owner.revoke_lease(lease.id)?;
        }
        match is_removed {
            true => lease.destroy(framebuffer)?,
            false => drop(framebuffer),
        }
        drop(lease);
        linger();
        screen::expect(&head, &picture)?;
    }
    Ok(())
}

fn a_kept_lessor_survives_being_killed() -> Outcome {
    let console = Console::clear_to(2);
    let (owner, head, _) = owner_of_two_heads();
    let lease = owner.lease_with(&head.objects(), LEASE_KEEP_LESSOR | LEASE_NOTIFY)?;
    let mut lit = Lit::new(&lease, head, 454)?;
    kill_holder_of(owner)?;
    lit.expect_unchanged()?;
    lit.advance(&lease, 455)?;
    refused!(Card::open().set_master(), BUSY);

    drop(lit);
    kill_holder_of(lease.card)?;
    expect_handles(0)?;
    console.expect()?;
    Ok(Card::open().set_master()?)
}

fn the_tree_goes_with_the_last_keeper() -> Outcome {
    let (owner, head, _) = owner_of_two_heads();
    let keepers = [(); 2].map(|()| owner.lease_with(&[], LEASE_KEEP_LESSOR).expect("a lease"));
    let plain = owner.create_lease(&head.objects())?;
    let mut lit = Lit::new(&plain, head, 456)?;
    drop(owner);
    for (seed, keeper) in (457..).zip(keepers) {
        lit.advance(&plain, seed)?;
        drop(keeper);
    }
    expect_handles(1)?;
    refused!(plain.flip(&head, lit.framebuffer.id), ACCESS);
    Ok(())
}

fn a_kept_sub_lessor_stays_too() -> Outcome {
    let (owner, head, _) = owner_of_two_heads();
    let middle = owner.lease_with(&head.objects(), LEASE_SUBLEASE | LEASE_KEEP_LESSOR)?;
    let bottom = middle.lease_with(&head.objects(), LEASE_KEEP_LESSOR)?;
    let mut lit = Lit::new(&bottom, head, 459)?;
    drop((owner, middle));
    expect_handles(3)?;
    lit.advance(&bottom, 460)?;
    drop((bottom, lit));
    expect_handles(0)
}

fn reclaim_lets_a_kept_lessor_go() -> Outcome {
    let (owner, head, _) = owner_of_two_heads();
    let hung = owner.lease_with(&head.objects(), LEASE_KEEP_LESSOR | LEASE_EXCLUSIVE)?;
    let lit = Lit::new(&hung, head, 461)?;
    drop(owner);
    let rescuer = Card::open();
    refused!(rescuer.set_master(), BUSY);
    rescuer.reclaim()?;
    expect_handles(2)?;
    rescuer.set_master()?;
    refused!(hung.flip(&head, lit.framebuffer.id), ACCESS);
    Lit::new(&rescuer, head, 462)?.expect()
}

fn a_keeper_that_goes_first_leaves_the_lessor_free() -> Outcome {
    let endings: [fn(&Card, &Lease) -> Result<()>; 2] = [
        |owner, lease| owner.change_lease(lease.id, &[], 0),
        |owner, lease| owner.revoke_lease(lease.id),
    ];
    for end in endings {
        let (owner, head, _) = owner_of_two_heads();
        let lease = owner.lease_with(&head.objects(), LEASE_KEEP_LESSOR)?;
        // Stating the term twice must not keep the lessor twice.
        owner.change_lease(lease.id, &head.objects(), LEASE_KEEP_LESSOR)?;
        end(&owner, &lease)?;
        drop(owner);
        expect_handles(1)?;
    }
    Ok(())
}

fn leases_sleep_through_a_vt_switch() -> Outcome {
    let (owner, first, second) = owner_of_two_heads();
    let plain = owner.create_lease(&first.objects())?;
    let exclusive = owner.lease_with(&second.objects(), LEASE_EXCLUSIVE | LEASE_KEEP_LESSOR)?;
    let sleepers = [
        (&plain, Lit::new(&plain, first, 463)?),
        (&exclusive, Lit::new(&exclusive, second, 464)?),
    ];

    owner.drop_master()?;
    refused!(owner.change_lease(plain.id, &[], 0), ACCESS);
    // The next master is of another tree, so these leases do not bind it.
    let visitor = Card::open();
    for (lease, lit) in &sleepers {
        refused!(lease.flip(&lit.head, lit.framebuffer.id), ACCESS);
        Lit::new(&visitor, lit.head, 465)?.expect()?;
    }
    refused!(owner.set_master(), BUSY);
    drop(visitor);

    owner.set_master()?;
    for (lease, lit) in &sleepers {
        assert_eq!(lease.leased()?, lit.head.objects());
        lease.show(&lit.head, &lit.mode, &lit.framebuffer)?;
        lit.expect()?;
    }
    refused!(owner.disable_crtc(&second), ACCESS);
    Ok(())
}
