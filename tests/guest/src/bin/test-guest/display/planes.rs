// SPDX-License-Identifier: GPL-2.0

//! What the planes of a plain load can do besides filling the screen, and frame CRCs.

use guest::crc::Crcs;

use crate::fixture::*;

pub fn tests() -> Vec<Test> {
    vec![
        case!(the_primary_plane_lies_anywhere_on_black).everywhere(),
        case!(c8_takes_its_palette_from_the_gamma_table),
        case!(a_large_cursor_is_composed),
        case!(crcs_tell_pictures_apart),
        case!(refusals_say_why).once(),
    ]
}

fn the_primary_plane_lies_anywhere_on_black() -> Outcome {
    let (card, lit) = Lit::first(500)?;
    let (head, (width, height)) = (lit.head, lit.size());
    let image = paint::pattern((333, 201), 501);
    let framebuffer = card.framebuffer_of(&image, Format::Xrgb8888);
    let opaque = paint::map(&image, |pixel| pixel | 0xff00_0000);
    for at in [
        (7, 5),
        (-21, -9),
        (width as i32 - 100, height as i32 - 1),
        (width as i32, 0),
    ] {
        card.commit()
            .plane(
                head.primary,
                head.crtc,
                framebuffer.id,
                Rect::of_size(image.size()),
                at,
            )
            .apply()?;
        screen::expect(
            &head,
            &paint::compose(&Picture::filled(width, height, 0), &opaque, at),
        )?;
    }
    card.show(&head, &lit.mode, &lit.framebuffer)?;
    lit.expect()
}

fn c8_takes_its_palette_from_the_gamma_table() -> Outcome {
    let (card, lit) = Lit::first(502)?;
    let (head, size) = (lit.head, lit.size());
    let indices = lit
        .picture
        .pixels
        .iter()
        .map(|&pixel| pixel as u8)
        .collect();
    let framebuffer = card.raw_framebuffer(size, b"C8  ", &[(size.0, indices)])?;
    card.set_crtc(&head, &lit.mode, framebuffer, (0, 0))?;
    screen::expect(
        &head,
        &paint::map(&lit.picture, |pixel| (pixel & 0xff) * 0x01_0101),
    )?;

    let (image, cursor) = cursor_image(&card, (64, 64), 503);
    card.commit().cursor(&head, &cursor, (9, 9)).apply()?;
    for seed in [504, 505] {
        let palette = paint::pattern((256, 1), seed).pixels;
        let ramp = |shift: u32| {
            palette
                .iter()
                .map(|colour| (colour >> shift << 8) as u16)
                .collect()
        };
        card.set_gamma(&head, &[ramp(16), ramp(8), ramp(0)])?;
        let picture = paint::map(&lit.picture, |pixel| palette[pixel as usize & 0xff]);
        // The palette is no correction for the cursor.
        expect_cursor(&head, &picture, &image, (9, 9))?;
    }
    Ok(())
}

fn a_large_cursor_is_composed() -> Outcome {
    let (card, lit) = Lit::first(506)?;
    let head = lit.head;
    assert_eq!(card.cap(DRM_CAP_CURSOR_WIDTH)?, 64);
    let (small, small_buffer) = cursor_image(&card, (64, 64), 507);
    for size in [(256, 256), (65, 31)] {
        card.set_cursor(&head, &small_buffer, (0, 0))?;
        card.move_cursor(&head, (30, 40))?;
        expect_cursor(&head, &lit.picture, &small, (30, 40))?;

        let (large, buffer) = cursor_image(&card, size, 508);
        card.set_cursor(&head, &buffer, (0, 0))?;
        for at in [(30, 40), (-20, 301)] {
            card.move_cursor(&head, at)?;
            expect_no_cursor(&head, &paint::compose(&lit.picture, &large, at))?;
        }
    }
    card.hide_cursor(&head)?;
    expect_no_cursor(&head, &lit.picture)
}

fn crcs_tell_pictures_apart() -> Outcome {
    let (card, mut lit) = Lit::first(509)?;
    let head = lit.head;
    let mut crcs = Crcs::open(Node::first(), &head)?;
    let (frame, first) = crcs.read()?;
    assert_eq!(crcs.read()?, (frame + 1, first));
    let mut current = || {
        let now =
            ioctl::GET_SEQUENCE.call(&card, with!(drm_crtc_get_sequence { crtc_id: head.crtc }))?;
        crcs.after(now.sequence as u32)
    };

    // A cursor counts, whoever draws it.
    let (image, cursor) = cursor_image(&card, (64, 64), 510);
    card.commit().cursor(&head, &cursor, (50, 60)).apply()?;
    let with_cursor = current()?;
    assert_ne!(with_cursor, first);
    let drawn = card.framebuffer_of(
        &paint::compose(&lit.picture, &image, (50, 60)),
        Format::Xbgr8888,
    );
    card.commit()
        .flip(&head, &drawn)
        .detach(head.cursor)
        .apply()?;
    assert_eq!(current()?, with_cursor);
    card.commit().flip(&head, &lit.framebuffer).apply()?;
    assert_eq!(current()?, first);

    // What the backend was not told of is not on the screen, nor in the CRC.
    let pixel = Rect::new((300, 200), (1, 1));
    lit.repaint(pixel, 511);
    card.dirty(lit.framebuffer.id, &[Rect::new((0, 200), (9, 1))])?;
    assert_eq!(current()?, first);
    card.dirty(lit.framebuffer.id, &[pixel])?;
    assert_ne!(current()?, first);
    Ok(())
}

fn refusals_say_why() -> Outcome {
    const SWITCH: &str = "/sys/module/drm/parameters/debug";
    let (card, lit) = Lit::first(512)?;
    let head = lit.head;
    let cursor = card.framebuffer(Layout::packed((257, 8), Format::Argb8888))?;
    let lease = card.lease_with(&card.heads()[1].objects(), uapi::LEASE_EXCLUSIVE)?;
    let leased = lease.heads()[0];
    let refuse_all = || {
        refused!(card.commit().cursor(&head, &cursor, (0, 0)).test(), INVAL);
        refused!(card.create_buffer(1 << 31), INVAL);
        refused!(card.change_lease(99, &[], 0), NOENT);
        refused!(card.create_lease(&leased.objects()), BUSY);
        refused!(card.disable_crtc(&leased), ACCESS);
    };
    let reasons = [
        "the cursor is larger than 256x256",
        "a buffer has 1 to 1073741824 bytes, not 2147483648",
        "there is no lessee 99",
        "another lessee holds one of the objects",
        "leased exclusively to another",
    ];
    for debug in [0, 0x96] {
        process::run("dmesg", &["--clear"])?;
        node::write(SWITCH, debug);
        refuse_all();
        node::write(SWITCH, 0);
        let log = process::run("dmesg", &[])?;
        assert_eq!(
            reasons.map(|reason| log.contains(reason)),
            [debug != 0; 5],
            "{log}"
        );
    }
    Ok(())
}
