// SPDX-License-Identifier: GPL-2.0

//! A lit head passes from one lessee to another.

use std::thread;

use guest::fence::ManualFence;

use crate::fixture::*;

pub fn tests() -> Vec<Test> {
    vec![
        case!(leaves_the_picture_alone),
        case!(a_queued_flip_cannot_land_afterwards).with_sw_sync(),
        case!(a_racing_flip_cannot_land_afterwards).once(),
        case!(a_stalled_lessee_holds_up_no_other)
            .with_sw_sync()
            .once(),
    ]
}

/// The owner, and a lessee that has lit the first head.
fn leased_out(seed: u32) -> Outcome<(Card, Lease, Lit)> {
    let owner = quiet_card()?;
    let head = owner.heads()[0];
    let lease = owner.create_lease(&head.objects())?;
    let lit = Lit::new(&lease, head, seed)?;
    lit.expect()?;
    Ok((owner, lease, lit))
}

fn leaves_the_picture_alone() -> Outcome {
    let (owner, old, mut lit) = leased_out(410)?;
    let (head, last) = (lit.head, lit.picture.clone());
    let new = owner.create_lease(&[])?;
    host::trace_start(&["virtio_gpu_cmd_set_scanout"])?;
    owner.change_lease(old.id, &[], 0)?;
    owner.change_lease(new.id, &head.objects(), 0)?;
    lit.expect_unchanged()?;

    refused!(old.flip(&head, lit.framebuffer.id), NOENT);
    refused!(old.commit().flip(&head, &lit.framebuffer).apply(), NOENT);
    refused!(old.disable_crtc(&head), NOENT);
    lit.repaint(Rect::of_size(lit.size()), 411);
    old.dirty(lit.framebuffer.id, &[])?;
    linger();
    screen::expect(&head, &last)?;
    old.remove_framebuffer(lit.framebuffer.id)?;
    drop(old);
    linger();
    screen::expect(&head, &last)?;

    // A flip is enough for the new holder: the mode is still set.
    lit.advance(&new, 412)?;
    let scanouts = host::trace_stop()?;
    assert!(
        !scanouts.iter().any(|line| line.contains("res 0x0,")),
        "{scanouts:?}"
    );
    Ok(())
}

/// The driver may wait for the flip or drop it, but the screen is final once the change returns.
fn a_queued_flip_cannot_land_afterwards() -> Outcome {
    let (owner, old, lit) = leased_out(413)?;
    let (head, next) = (lit.head, lit.frame(&old, 414).1);
    let rendered = ManualFence::new()?;
    old.commit()
        .flip(&head, &next)
        .in_fence(&head, &rendered.fd)
        .queue()?;
    let frames_at_return = thread::scope(|scope| {
        scope.spawn(|| {
            linger();
            linger();
            rendered.signal().expect("signal the fence");
        });
        owner
            .change_lease(old.id, &[], 0)
            .map(|()| Node::first().stat("frames"))
    })?;
    old.next_flip();
    linger();
    assert_eq!(Node::first().stat("frames"), frames_at_return);
    Ok(())
}

fn a_racing_flip_cannot_land_afterwards() -> Outcome {
    let (owner, old, lit) = leased_out(415)?;
    let head = lit.head;
    let other = lit.frame(&old, 416).1;
    let state = || {
        Ok::<_, Errno>((
            owner.plane(head.primary)?.framebuffer,
            Node::first().stat("frames"),
        ))
    };
    let flips = [&other, &lit.framebuffer];
    for round in 0..20 {
        owner.change_lease(old.id, &head.objects(), 0)?;
        let at_return = thread::scope(|scope| {
            scope.spawn(|| {
                for framebuffer in flips.iter().cycle() {
                    match old
                        .commit()
                        .flip(&head, framebuffer)
                        .send(DRM_MODE_ATOMIC_NONBLOCK)
                    {
                        Ok(()) | Err(Errno::BUSY) => {}
                        Err(Errno::NOENT | Errno::ACCESS) => return,
                        Err(other) => panic!("a flip gave {other}"),
                    }
                }
            });
            thread::sleep(Duration::from_millis(round));
            owner.change_lease(old.id, &[], 0).and_then(|()| state())
        })?;
        owner.wait_vblank(&head, 2)?;
        assert_eq!(state()?, at_return, "round {round}");
    }
    Ok(())
}

fn a_stalled_lessee_holds_up_no_other() -> Outcome {
    let (owner, stalled, stuck) = leased_out(417)?;
    let head = owner.heads()[1];
    let busy = owner.create_lease(&head.objects())?;
    let lit = Lit::new(&busy, head, 418)?;
    let never = ManualFence::new()?;
    let commit = stalled.commit().flip(&stuck.head, &stuck.framebuffer);
    commit.in_fence(&stuck.head, &never.fd).queue()?;

    // Enough for some to be given the memory that the stalled commit may have freed.
    (0..30).try_for_each(|_| busy.flip(&head, lit.framebuffer.id).map(drop))?;
    busy.move_cursor(&head, (1, 1))?;
    owner.change_lease(busy.id, &head.objects(), uapi::LEASE_EXCLUSIVE)?;
    busy.flip(&head, lit.framebuffer.id)?;
    assert!(
        !readable(&*stalled, Duration::ZERO),
        "the others waited for the stalled flip"
    );
    never.signal()?;
    stalled.next_flip();
    Ok(())
}
