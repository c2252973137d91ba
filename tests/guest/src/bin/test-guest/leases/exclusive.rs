// SPDX-License-Identifier: GPL-2.0

//! EXCLUSIVE.

use guest::uapi::*;

use super::ENDINGS;
use crate::fixture::*;

pub fn tests() -> Vec<Test> {
    vec![
        case!(the_lessor_can_change_nothing),
        case!(covers_objects_that_are_pulled_in).once(),
        case!(the_lessor_sees_a_disconnected_head).once(),
        case!(the_lessor_keeps_its_other_head).once(),
        case!(the_lessors_old_framebuffer_is_no_way_in).once(),
        case!(binds_everyone_above).once(),
    ]
}

/// Tries every way in which `card` might change a lit head.
#[track_caller]
fn expect_locked_out(card: &Card, lit: &Lit) -> Outcome {
    let (head, (width, height)) = (&lit.head, lit.size());
    let frame = lit.frame(card, 420).1;
    let cursor = cursor_image(card, (64, 64), 421).1;
    let set_plane = with!(drm_mode_set_plane {
        plane_id: head.primary,
        crtc_id: head.crtc,
        fb_id: frame.id,
        crtc_w: width,
        crtc_h: height,
        src_w: width << 16,
        src_h: height << 16,
    });
    let attempts = [
        ("an atomic flip", card.commit().flip(head, &frame).apply()),
        ("a queued flip", card.commit().flip(head, &frame).queue()),
        ("a test", card.commit().flip(head, &frame).test()),
        (
            "ACTIVE",
            card.commit().set(head.crtc, "ACTIVE", false).modeset(),
        ),
        ("atomic off", card.commit().off(head).modeset()),
        (
            "an atomic cursor",
            card.commit().cursor(head, &cursor, (0, 0)).apply(),
        ),
        ("SETCRTC", card.set_crtc(head, &lit.mode, frame.id, (0, 0))),
        ("SETCRTC off", card.disable_crtc(head)),
        ("PAGE_FLIP", card.page_flip(head, frame.id, 0, 0)),
        ("SETPLANE", ioctl::SETPLANE.call(card, set_plane).map(drop)),
        (
            "SETPLANE off",
            ioctl::SETPLANE
                .call(
                    card,
                    drm_mode_set_plane {
                        fb_id: 0,
                        ..set_plane
                    },
                )
                .map(drop),
        ),
        ("CURSOR2", card.set_cursor(head, &cursor, (3, 4))),
        ("a cursor move", card.move_cursor(head, (5, 5))),
        ("hiding the cursor", card.hide_cursor(head)),
        ("SETGAMMA", card.set_gamma(head, &inverting_ramps())),
        ("DPMS", card.set_dpms(head, DRM_MODE_DPMS_OFF)),
        (
            "a CRTC's property",
            card.set_property(head.crtc, "ACTIVE", 0),
        ),
        (
            "a plane's property",
            card.set_property(head.primary, "FB_ID", frame.id.into()),
        ),
        (
            "a connector's property",
            card.set_property(head.connector, "link-status", 0),
        ),
    ];
    let wrong: Vec<_> = attempts
        .iter()
        .filter(|(_, result)| *result != Err(Errno::ACCESS))
        .collect();
    assert!(wrong.is_empty(), "not EACCES: {wrong:?}");
    Ok(())
}

fn the_lessor_can_change_nothing() -> Outcome {
    let owner = Card::open();
    let head = owner.heads()[0];
    let lease = owner.lease_with(&head.objects(), LEASE_EXCLUSIVE)?;
    let mut lit = Lit::new(&lease, head, 422)?;
    let (image, buffer) = cursor_image(&lease, (64, 64), 423);
    lease.commit().cursor(&head, &buffer, (20, 30)).apply()?;
    let properties = || {
        head.objects()
            .iter()
            .map(|&id| lease.properties(id))
            .collect::<Vec<_>>()
    };
    let before = properties();
    expect_locked_out(&owner, &lit)?;
    assert_eq!(properties(), before);
    linger();
    expect_cursor(&head, &lit.picture, &image, (20, 30))?;

    lease.hide_cursor(&head)?;
    owner.change_lease(lease.id, &head.objects(), 0)?;
    lit.advance(&owner, 424)
}

fn covers_objects_that_are_pulled_in() -> Outcome {
    let (owner, head, other) = owner_of_two_heads();
    let lease = owner.lease_with(&[head.crtc, head.connector, head.primary], LEASE_EXCLUSIVE)?;
    let lit = Lit::new(&lease, head, 425)?;
    // The lessor kept the cursor plane, but using it changes the CRTC.
    let cursor = cursor_image(&owner, (64, 64), 426).1;
    refused!(
        owner.commit().cursor(&head, &cursor, (0, 0)).apply(),
        ACCESS
    );
    let thief = Head {
        connector: head.connector,
        ..other
    };
    refused!(
        owner.set_crtc(&thief, &lit.mode, lit.frame(&owner, 427).1.id, (0, 0)),
        ACCESS
    );

    // Now it has the CRTC, but turning that off changes the leased cursor plane.
    lease
        .commit()
        .off(&Head {
            cursor: head.primary,
            ..head
        })
        .modeset()?;
    owner.change_lease(lease.id, &[], 0)?;
    owner.show(&head, &lit.mode, &lit.framebuffer)?;
    owner.commit().cursor(&head, &cursor, (0, 0)).apply()?;
    owner.change_lease(
        lease.id,
        &[other.crtc, other.connector, head.cursor],
        LEASE_EXCLUSIVE,
    )?;
    refused!(
        owner.commit().set(head.crtc, "ACTIVE", false).modeset(),
        ACCESS
    );
    lit.expect_unchanged()
}

/// Whether a file sees a head as usable. Connector and encoder must agree.
fn sees(card: &Card, head: &Head) -> Outcome<bool> {
    let connector = card.connector(head.connector)?;
    assert_eq!(connector.modes.is_empty(), !connector.connected);
    assert_eq!(
        card.encoder(connector.encoders[0])?.possible_crtcs != 0,
        connector.connected
    );
    Ok(connector.connected)
}

fn the_lessor_sees_a_disconnected_head() -> Outcome {
    let (owner, kept, leased) = owner_of_two_heads();
    let resources = owner.resources()?;
    for end in ENDINGS {
        let lease = owner.lease_with(&leased.objects(), LEASE_EXCLUSIVE)?;
        assert!(!sees(&owner, &leased)? && sees(&owner, &kept)? && sees(&lease, &leased)?);
        assert_eq!(owner.resources()?, resources);
        let _still_open = end(&owner, lease)?;
        assert!(sees(&owner, &leased)?);
        owner.commit().off(&leased).modeset()?;
    }
    Ok(())
}

fn the_lessor_keeps_its_other_head() -> Outcome {
    let (owner, kept, leased) = owner_of_two_heads();
    let lease = owner.lease_with(&leased.objects(), LEASE_EXCLUSIVE)?;
    let mut theirs = Lit::new(&lease, leased, 428)?;
    let mut mine = Lit::new(&owner, kept, 429)?;
    mine.advance(&owner, 430)?;
    owner.set_dpms(&kept, DRM_MODE_DPMS_OFF)?;
    theirs.advance(&lease, 431)?;
    owner.set_crtc(&kept, &mine.mode, mine.framebuffer.id, (0, 0))?;

    // A commit of both heads fails whole.
    let frame = mine.frame(&owner, 432).1;
    refused!(
        owner
            .commit()
            .flip(&kept, &frame)
            .flip(&leased, &frame)
            .apply(),
        ACCESS
    );
    mine.expect_unchanged()?;
    theirs.expect()
}

fn the_lessors_old_framebuffer_is_no_way_in() -> Outcome {
    let (owner, mut lit) = Lit::first(433)?;
    let shown = lit.picture.clone();
    lit.expect()?;
    let lease = owner.lease_with(&lit.head.objects(), LEASE_EXCLUSIVE)?;
    lit.repaint(Rect::of_size(lit.size()), 434);
    owner.dirty(lit.framebuffer.id, &[])?;
    owner.remove_framebuffer(lit.framebuffer.id)?;
    linger();
    screen::expect(&lit.head, &shown)?;
    lit.advance(&lease, 435)
}

fn binds_everyone_above() -> Outcome {
    let (owner, head, _) = owner_of_two_heads();
    let middle = owner.lease_with(&head.objects(), LEASE_SUBLEASE)?;
    let bottom = middle.lease_with(&head.objects(), LEASE_EXCLUSIVE)?;
    let mut lit = Lit::new(&bottom, head, 436)?;
    for above in [&owner, &*middle] {
        expect_locked_out(above, &lit)?;
        assert!(!sees(above, &head)?);
    }

    // The other way round, it binds the owner and nobody below.
    owner.change_lease(middle.id, &head.objects(), LEASE_SUBLEASE | LEASE_EXCLUSIVE)?;
    middle.change_lease(bottom.id, &head.objects(), 0)?;
    expect_locked_out(&owner, &lit)?;
    lit.advance(&middle, 437)?;
    lit.advance(&bottom, 438)
}
