// SPDX-License-Identifier: GPL-2.0

//! Seats on a device whose connectors share CRTCs, and whose CRTCs share planes.

use guest::seat::FIRST;
use guest::vkms::{self, Vkms};

use crate::fixture::*;
use crate::{Desktop, Shared, possible_crtcs, wire};

pub fn tests() -> Vec<Test> {
    vec![
        case!(a_seat_with_no_crtc_is_refused),
        case!(a_lit_output_keeps_its_crtc),
        case!(each_overlay_has_one_seat),
    ]
}

fn a_seat_with_no_crtc_is_refused() -> Outcome {
    let vkms = Vkms::create()?;
    let shared = Shared::attach(vkms.node)?;
    let admin = shared.admin();
    admin.add_seat("a", 1 << 4)?;
    admin.add_seat("b", 1 << 3)?;
    let before = admin.seats()?;
    refused!(admin.add_seat("c", 1 << 2), NOSR);
    refused!(admin.move_heads(1 << 2, "a"), NOSR);
    assert_eq!(admin.seats()?, before);
    // The last CRTC may go once the first seat has no monitor to light.
    (0..2).for_each(|connector| vkms.set_connected(connector, false));
    wait_until("the last CRTC", || Ok(admin.add_seat("c", 1 << 2).is_ok()))?;
    admin.move_heads(1 << 3, FIRST)?;
    refused!(admin.move_heads(1 << 0, "a"), NOSR);
    Ok(admin.move_heads(1 << 3, "c")?)
}

fn a_lit_output_keeps_its_crtc() -> Outcome {
    let vkms = Vkms::create()?;
    let shared = Shared::attach(vkms.node)?;
    let card = shared.first.open();
    let connectors = card.head_connectors()?;
    (0..3).try_for_each(|crtc| card.disable_crtc(&wire(&card, 0, crtc)?))?;
    let lit = Lit::new(&card, wire(&card, connectors[0], 2)?, 850)?;
    refused!(card.add_seat("seat1", 1 << 4), NOSR);
    let seat = card.add_seat("seat1", 1 << 3)?;
    assert_eq!(possible_crtcs(&seat.open(), connectors[3])?, 0b010);
    assert_eq!(possible_crtcs(&card, connectors[0])?, 0b101);
    assert_eq!(card.crtc(lit.head.crtc)?.fb_id, lit.framebuffer.id);
    Ok(())
}

fn each_overlay_has_one_seat() -> Outcome {
    let vkms = Vkms::create()?;
    let shared = Shared::attach(vkms.node)?;
    let seat = shared.admin().add_seat("seat1", 0b10)?;
    let desktops = [
        Desktop::start(shared.first, 0, 851)?,
        Desktop::start(seat, 1, 852)?,
    ];
    let overlays = desktops.each_ref().map(|it| it.card.overlays(&it.lit.head));
    assert_eq!(
        overlays.each_ref().map(Vec::len),
        [vkms::SHARED_OVERLAYS / vkms::CRTCS; 2]
    );
    for (own, Desktop { card, lit }) in desktops.iter().enumerate() {
        let show = |plane| {
            let area = Rect::of_size((64, 64));
            card.commit()
                .plane(plane, lit.head.crtc, lit.framebuffer.id, area, (0, 0))
                .apply()
        };
        show(overlays[own][0])?;
        refused!(show(overlays[1 - own][0]), INVAL);
    }
    // Nor can one go on another CRTC of its own seat, which might then move.
    let Desktop { card, lit } = &desktops[0];
    let spare = (0..3).find(|index| desktops.iter().all(|it| it.lit.head.index != *index));
    let stray = card.overlays(&wire(card, 0, spare.expect("a third CRTC"))?)[0];
    let (crtc, area) = (lit.head.crtc, Rect::of_size((64, 64)));
    let commit = card
        .commit()
        .plane(stray, crtc, lit.framebuffer.id, area, (0, 0));
    refused!(commit.apply(), INVAL);
    // No picture goes along with a CRTC, and no rotation.
    let Desktop { card: other, lit } = &desktops[1];
    other
        .commit()
        .set(lit.head.primary, "rotation", DRM_MODE_ROTATE_180)
        .apply()?;
    card.remove_seat("seat1")?;
    assert_eq!(card.property(lit.head.primary, "rotation")?, 1);
    assert_eq!(desktops[0].card.plane(overlays[1][0])?.framebuffer, 0);
    assert_ne!(desktops[0].card.plane(overlays[0][0])?.framebuffer, 0);
    Ok(())
}
