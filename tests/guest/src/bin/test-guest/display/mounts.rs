// SPDX-License-Identifier: GPL-2.0

//! `SET_MOUNT`, `GET_MOUNT` and `GET_PICTURE`.

use guest::process::Unprivileged;
use guest::uapi::*;

use super::margins::inset;
use crate::fixture::*;

pub fn tests() -> Vec<Test> {
    vec![
        case!(every_turn_shows_exactly).everywhere(),
        case!(only_damage_is_turned),
        case!(a_mode_is_set_or_else_scaled),
        case!(a_temporary_one_goes_with_its_file).once(),
        case!(a_temporary_one_goes_with_the_head).once(),
        case!(bad_ones_change_nothing).once(),
        case!(they_are_for_the_heads_holder).once(),
        case!(the_picture_is_read_as_it_was_committed),
        case!(the_picture_is_for_the_heads_holder)
            .with_sw_sync()
            .once(),
    ]
}

fn temporary(degrees: u32) -> SetMount {
    with!(SetMount {
        flags: MOUNT_TEMPORARY,
        degrees
    })
}

fn mount(card: &Card, request: SetMount) -> Result<()> {
    SET_MOUNT.call(card, request).map(drop)
}

fn degrees(card: &Card) -> Result<u32> {
    Ok(GET_MOUNT
        .call(
            card,
            with!(GetMount {
                flags: MOUNT_TEMPORARY
            }),
        )?
        .degrees)
}

fn light(card: &Card, seed: u32) -> Outcome<Lit> {
    let head = card.heads()[0];
    Lit::in_mode(card, head, card.preferred_mode(&head), seed)
}

fn picture(card: &Card, head: u32) -> Result<Picture> {
    let mut pixels = vec![0u32; 1920 * 1200];
    let (address, size) = (pixels.as_mut_ptr() as u64, 4 * pixels.len() as u64);
    // SAFETY: the kernel writes at most `size` bytes to `pixels`, which outlives the call.
    let reply = unsafe {
        GET_PICTURE.call(
            card,
            with!(GetPicture {
                pixels: address,
                size,
                head
            }),
        )
    }?;
    let at = |x, y| pixels[(y * reply.width + x) as usize];
    Ok(Picture::from_fn(reply.width, reply.height, at))
}

fn every_turn_shows_exactly() -> Outcome {
    let (card, (width, height)) = (Card::open(), machine().size);
    for degrees in [90, 180, 270] {
        mount(&card, temporary(degrees))?;
        let lit = light(&card, degrees)?;
        let sideways = (height, width);
        assert_eq!(
            lit.size(),
            if degrees == 180 {
                (width, height)
            } else {
                sideways
            }
        );
        // The cursor cuts the screen into tiles of odd sizes.
        let (image, cursor) = cursor_image(&card, (64, 64), 1);
        for at in [(203, 117), (-9, lit.picture.height as i32 - 21)] {
            card.commit().cursor(&lit.head, &cursor, at).apply()?;
            let expected = paint::compose(&lit.picture, &image, at);
            screen::expect(&lit.head, &paint::turn(&expected, degrees))?;
        }
        card.commit().off(&lit.head).modeset()?;
    }
    Ok(())
}

fn only_damage_is_turned() -> Outcome {
    let card = quiet_card()?;
    mount(&card, temporary(90))?;
    let mut lit = light(&card, 2)?;
    let before = Node::first().stat("damaged_pixels");
    let area = Rect::new((33, 501), (45, 19));
    lit.repaint(area, 3);
    card.dirty(lit.framebuffer.id, &[area])?;
    screen::expect(&lit.head, &paint::turn(&lit.picture, 90))?;
    assert_eq!(Node::first().stat("damaged_pixels") - before, area.area());
    Ok(())
}

fn a_mode_is_set_or_else_scaled() -> Outcome {
    let (card, monitor) = (Card::open(), machine().size);
    let head = card.heads()[0];
    // Bochs has no such width.
    let (width, height) = (monitor.1 / 2 + 1, monitor.1 / 2);
    mount(
        &card,
        SetMount {
            width,
            height,
            ..temporary(0)
        },
    )?;
    let modes = card.connector(head.connector)?.modes;
    assert_eq!(
        Vec::from_iter(modes.iter().map(mode_size)),
        [(width, height)]
    );
    let lit = light(&card, 4)?;
    let other = card.commit().mode(&head, &custom_mode((640, 480)));
    refused!(other.detach(head.primary).test(), INVAL);
    if virtio(machine()) || machine().device == Device::Raspi {
        return lit.expect();
    }
    let area = Rect::new(((monitor.0 - 2 * width) / 2, 0), (2 * width, 2 * height));
    screen::expect(&head, &paint::stretch(&lit.picture, area, monitor))
}

fn a_temporary_one_goes_with_its_file() -> Outcome {
    let (card, bystander) = (Card::open(), Node::first().open_render());
    mount(
        &card,
        SetMount {
            left: 30,
            top: 7,
            ..temporary(180)
        },
    )?;
    let lit = light(&card, 5)?;
    screen::expect(
        &lit.head,
        &paint::turn(&inset(&lit.picture, [0, 30, 0, 7]), 180),
    )?;
    assert_eq!(degrees(&bystander)?, 180);
    assert_eq!(GET_MOUNT.call(&bystander, GetMount::default())?.degrees, 0);
    drop((lit, card));
    assert_eq!(degrees(&bystander)?, 0);
    light(&Card::open(), 6)?.expect()
}

fn a_temporary_one_goes_with_the_head() -> Outcome {
    let (owner, head, _) = owner_of_two_heads();
    let lease = owner.create_lease(&head.objects())?;
    mount(&lease, temporary(90))?;
    owner.revoke_lease(lease.id)?;
    light(&owner, 11)?.expect()?;

    mount(&owner, temporary(90))?;
    mount(&owner, SetMount::default())?;
    assert_eq!(degrees(&owner)?, 0);

    mount(&owner, temporary(90))?;
    owner.drop_master()?;
    light(&Card::open(), 12)?.expect()
}

fn bad_ones_change_nothing() -> Outcome {
    let (card, lit) = Lit::first(7)?;
    let good = temporary(90);
    refused!(mount(&card, SetMount { head: 2, ..good }), NXIO);
    refused!(
        mount(
            &card,
            SetMount {
                bottom: machine().size.1 / 2,
                ..good
            }
        ),
        RANGE
    );
    refused!(
        mount(
            &card,
            SetMount {
                left: 1 << 16,
                ..good
            }
        ),
        RANGE
    );
    for bad in [
        temporary(45),
        temporary(360),
        SetMount { flags: 4, ..good },
        SetMount { pad: 1, ..good },
        SetMount { width: 640, ..good },
        SetMount {
            width: 63,
            height: 64,
            ..good
        },
        SetMount {
            width: 1 << 16,
            height: 1 << 16,
            ..good
        },
    ] {
        refused!(mount(&card, bad), INVAL, "{bad:?}");
    }
    mount(
        &card,
        SetMount {
            flags: MOUNT_TEST_ONLY,
            ..good
        },
    )?;
    assert_eq!(degrees(&card)?, 0);
    lit.expect_unchanged()
}

fn they_are_for_the_heads_holder() -> Outcome {
    let (owner, head, _) = owner_of_two_heads();
    let lease = owner.lease_with(&head.objects(), LEASE_EXCLUSIVE)?;
    let (bystander, lasting) = (
        Node::first().open_bystander(),
        with!(SetMount { degrees: 180 }),
    );
    refused!(mount(&bystander, lasting), BUSY);
    let _user = Unprivileged::with_access_to(Node::first())?;
    refused!(mount(&lease, lasting), ACCESS);
    refused!(
        mount(
            &lease,
            SetMount {
                head: 1,
                ..temporary(90)
            }
        ),
        ACCESS
    );
    refused!(mount(&owner, temporary(90)), ACCESS);
    refused!(mount(&bystander, temporary(90)), ACCESS);
    mount(&lease, temporary(90))?;
    assert_eq!(degrees(&bystander)?, 90);
    Ok(())
}

fn the_picture_is_read_as_it_was_committed() -> Outcome {
    let card = Card::open();
    mount(&card, temporary(270))?;
    let lit = light(&card, 8)?;
    let (image, cursor) = cursor_image(&card, (64, 64), 9);
    card.commit().cursor(&lit.head, &cursor, (5, 6)).apply()?;
    let expected = paint::compose(&lit.picture, &image, (5, 6));
    assert_eq!(picture(&card, 0)?.difference(&expected), None);

    // SAFETY: there is no room, so the kernel writes no pixel.
    let asked = unsafe { GET_PICTURE.call(&card, with!(GetPicture { pixels: 1, size: 4 })) }?;
    assert_eq!((asked.width, asked.height), lit.size());
    let nowhere = with!(GetPicture {
        pixels: 1,
        size: u64::MAX
    });
    // SAFETY: nothing is mapped at that address.
    let outcome = unsafe { GET_PICTURE.call(&card, nowhere) };
    refused!(outcome, FAULT);
    card.commit().off(&lit.head).modeset()?;
    assert_eq!(picture(&card, 0)?.size(), (0, 0));
    Ok(())
}

fn the_picture_is_for_the_heads_holder() -> Outcome {
    let (owner, head, other) = owner_of_two_heads();
    let lease = owner.lease_with(&head.objects(), LEASE_EXCLUSIVE)?;
    let neighbour = owner.lease_with(&other.objects(), LEASE_HOTPLUG)?;
    let (lit, bystander) = (Lit::new(&lease, head, 10)?, Node::first().open_render());
    assert_eq!(picture(&bystander, 0)?.difference(&lit.picture), None);
    {
        let _user = Unprivileged::with_access_to(Node::first())?;
        for holder in [&owner, &lease] {
            assert_eq!(picture(holder, 0)?.difference(&lit.picture), None);
        }
        refused!(picture(&neighbour, 0), ACCESS);
        refused!(picture(&bystander, 0), ACCESS);
    }
    // As after a VT switch: the next master holds the head, which still has the lessee's picture.
    owner.drop_master()?;
    let next = Card::open();
    // This is the plane's state at once, but does not reach the screen.
    let (slow, (_, own)) = (fence::ManualFence::new()?, lit.frame(&next, 11));
    let flip = next.commit().flip(&head, &own);
    flip.in_fence(&head, &slow.fd).queue()?;
    let _user = Unprivileged::with_access_to(Node::first())?;
    refused!(picture(&next, 0), ACCESS);
    refused!(picture(&lease, 0), ACCESS);
    Ok(())
}
