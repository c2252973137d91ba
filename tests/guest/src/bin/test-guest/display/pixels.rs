// SPDX-License-Identifier: GPL-2.0

//! Known pictures, compared with what the host shows.

use crate::fixture::*;

pub fn tests() -> Vec<Test> {
    vec![
        case!(every_format).everywhere(),
        case!(ten_bits_on_request).everywhere(),
        case!(every_rgb565_colour),
        case!(any_pitch_and_offset),
        case!(panned),
        case!(legacy_modeset_and_flips),
        case!(dirtyfb).everywhere(),
        case!(damage_clips),
        case!(no_primary_plane_is_black),
        case!(returns_after_dpms).everywhere(),
        case!(removing_the_framebuffer_blanks),
        case!(a_plane_keeps_its_place_when_its_framebuffer_goes).once(),
        case!(a_picture_on_each_head)
            .on(|m| m.heads * m.cards > 1)
            .everywhere(),
        case!(one_framebuffer_across_heads).on(several_heads),
    ]
}

fn every_format() -> Outcome {
    let card = Card::open();
    let head = card.heads()[0];
    let mode = card.small_mode(&head);
    for (seed, format) in (100..).zip(Format::ALL) {
        println!("{format:?}");
        let picture = paint::pattern(mode_size(&mode), seed);
        card.show(&head, &mode, &card.framebuffer_of(&picture, format))?;
        screen::expect(&head, &paint::quantize(&picture, format))?;
    }
    Ok(())
}

fn ten_bits_on_request() -> Outcome {
    harness::driver::reload("deep_color=1")?;
    let (card, lit) = Lit::first(1)?;
    let layout = Layout::packed(lit.size(), Format::Xrgb8888);
    let (picture, mut framebuffer) = (paint::pattern(lit.size(), 2), card.framebuffer(layout)?);
    for (bytes, pixel) in framebuffer.memory.chunks_exact_mut(4).zip(&picture.pixels) {
        let channel = |index: u32| ((((pixel >> (8 * index)) & 0xff) << 2) | 3) << (10 * index);
        bytes.copy_from_slice(&(channel(0) | channel(1) | channel(2)).to_le_bytes());
    }
    let mut request = layout.request(framebuffer.handle);
    request.pixel_format = u32::from_le_bytes(*b"XR30");
    let id = ioctl::ADDFB2.call(&card, request)?.fb_id;
    card.commit().set(lit.head.primary, "FB_ID", id).apply()?;
    screen::expect(&lit.head, &picture)
}

/// Expands by its own arithmetic, so that this does not rest on `Format::quantize`.
fn every_rgb565_colour() -> Outcome {
    let (card, lit) = Lit::first(1)?;
    let (width, height) = lit.size();
    let mut framebuffer = card.framebuffer(Layout::packed(lit.size(), Format::Rgb565))?;
    for (index, bytes) in framebuffer.memory.chunks_exact_mut(2).enumerate() {
        bytes.copy_from_slice(&(index as u16).to_le_bytes());
    }
    let expected = Picture::from_fn(width, height, |x, y| {
        let pixel = y * width + x;
        let (red, green, blue) = ((pixel >> 11) & 31, (pixel >> 5) & 63, pixel & 31);
        ((red * 33 / 4) << 16) | ((green * 65 / 16) << 8) | (blue * 33 / 4)
    });
    assert_eq!(expected.pixels[0xffff], 0xff_ffff);
    card.show(&lit.head, &lit.mode, &framebuffer)?;
    screen::expect(&lit.head, &expected)
}

fn any_pitch_and_offset() -> Outcome {
    let (card, lit) = Lit::first(2)?;
    let layouts = [
        (Format::Xrgb8888, 256, 0),
        (Format::Xrgb8888, 0, 4100),
        (Format::Xrgb8888, 3, 1),
        (Format::Abgr8888, 20, 12_344),
        (Format::Rgb565, 2, 6),
        (Format::Rgb565, 1, 4095),
    ];
    for (seed, (format, padding, offset)) in (200..).zip(layouts) {
        let packed = Layout::packed(lit.size(), format);
        let layout = Layout {
            pitch: packed.pitch + padding,
            offset,
            ..packed
        };
        println!("{layout:?}");
        let (mut picture, mut framebuffer) =
            (paint::pattern(lit.size(), seed), card.framebuffer(layout)?);
        framebuffer.memory.fill(0x5a);
        framebuffer.draw(&picture);
        card.show(&lit.head, &lit.mode, &framebuffer)?;
        screen::expect(&lit.head, &paint::quantize(&picture, format))?;

        let area = Rect::new((101, 33), (77, 45));
        paint::repaint(&mut picture, area, 3);
        framebuffer.draw_area(&picture, area);
        card.dirty(framebuffer.id, &[area])?;
        screen::expect(&lit.head, &paint::quantize(&picture, format))?;
    }
    Ok(())
}

fn panned() -> Outcome {
    let (card, lit) = Lit::first(4)?;
    let (head, (width, height)) = (lit.head, lit.size());
    for format in [Format::Xrgb8888, Format::Rgb565] {
        let mut picture = paint::quantize(&paint::pattern((width + 131, height + 57), 5), format);
        let mut framebuffer = card.framebuffer_of(&picture, format);
        let corner = Rect::new((131, 57), lit.size());
        card.commit()
            .primary(&head, framebuffer.id, corner)
            .apply()?;
        screen::expect(&head, &paint::crop(&picture, corner))?;

        card.set_crtc(&head, &lit.mode, framebuffer.id, (17, 9))?;
        let window = Rect::new((17, 9), lit.size());
        screen::expect(&head, &paint::crop(&picture, window))?;

        // Damage is in the framebuffer's coordinates; this straddles the window's corner.
        let area = Rect::new((5, 2), (90, 40));
        paint::repaint(&mut picture, area, 6);
        framebuffer.draw_area(&picture, area);
        card.dirty(framebuffer.id, &[area])?;
        screen::expect(
            &head,
            &paint::quantize(&paint::crop(&picture, window), format),
        )?;

        // A plane that overhangs the CRTC on every side is clipped to it.
        let whole = Rect::of_size(picture.size());
        card.commit()
            .plane(head.primary, head.crtc, framebuffer.id, whole, (-40, -21))
            .apply()?;
        let visible = paint::crop(&picture, Rect::new((40, 21), lit.size()));
        screen::expect(&head, &paint::quantize(&visible, format))?;
    }
    Ok(())
}

fn legacy_modeset_and_flips() -> Outcome {
    let head = Card::open().heads()[0];
    let card = Node::first().open_legacy();
    let mode = card.preferred_mode(&head);
    let pictures = [7, 8].map(|seed| paint::pattern(mode_size(&mode), seed));
    let framebuffers = pictures
        .each_ref()
        .map(|picture| card.framebuffer_of(picture, Format::Xrgb8888));
    card.set_crtc(&head, &mode, framebuffers[0].id, (0, 0))?;
    screen::expect(&head, &pictures[0])?;
    for index in [1, 0] {
        card.flip(&head, framebuffers[index].id)?;
        assert_eq!(card.crtc(head.crtc)?.fb_id, framebuffers[index].id);
        screen::expect(&head, &pictures[index])?;
    }
    card.disable_crtc(&head)?;
    screen::expect_off(&head)
}

/// Single pixels in the corners, whole edges, and two that overlap.
fn awkward_clips((width, height): (u32, u32)) -> [Rect; 6] {
    [
        Rect::new((0, 0), (1, 1)),
        Rect::new((width - 1, height - 1), (1, 1)),
        Rect::new((0, 7), (width, 1)),
        Rect::new((width - 3, 20), (1, height - 20)),
        Rect::new((33, 41), (64, 64)),
        Rect::new((60, 70), (131, 13)),
    ]
}

fn dirtyfb() -> Outcome {
    let (card, mut lit) = Lit::first(9)?;
    lit.expect()?;
    let clips = awkward_clips(lit.size());
    clips.iter().for_each(|&clip| lit.repaint(clip, 10));
    card.dirty(lit.framebuffer.id, &clips)?;
    lit.expect()?;

    // As many clips as one call takes, then as many calls with no pause between them.
    let dots: Vec<_> = (0..DRM_MODE_FB_DIRTY_MAX_CLIPS)
        .map(|n| Rect::new((n % 16 * 39, n / 16 * 29), (3, 2)))
        .collect();
    dots.iter().for_each(|&dot| lit.repaint(dot, 11));
    card.dirty(lit.framebuffer.id, &dots)?;
    lit.expect()?;
    for &dot in &dots {
        lit.repaint(dot, 12);
        card.dirty(lit.framebuffer.id, &[dot])?;
    }
    lit.expect()?;

    for (seed, clips) in [(13, &[][..]), (14, &[Rect::of_size((65_535, 65_535))])] {
        lit.repaint(Rect::of_size(lit.size()), seed);
        card.dirty(lit.framebuffer.id, clips)?;
        lit.expect()?;
    }
    Ok(())
}

fn damage_clips() -> Outcome {
    let (card, mut lit) = Lit::first(15)?;
    let (head, clips) = (lit.head, awkward_clips(lit.size()));
    lit.expect()?;
    clips.iter().for_each(|&clip| lit.repaint(clip, 16));
    card.commit()
        .flip(&head, &lit.framebuffer)
        .damage(&head, &clips)
        .apply()?;
    lit.expect()?;

    // A buffer that was never shown, whose damage is relative to the frame before it.
    paint::repaint(&mut lit.picture, clips[4], 17);
    lit.framebuffer = card.framebuffer_of(&lit.picture, Format::Xrgb8888);
    card.commit()
        .flip(&head, &lit.framebuffer)
        .damage(&head, &clips[4..5])
        .apply()?;
    lit.expect()?;

    // A checkerboard of clips, far more than are worth keeping apart.
    let dots: Vec<_> = (0..2000)
        .map(|n| Rect::new((n % 50 * 12, n / 50 * 12), (5, 5)))
        .collect();
    for (seed, dots) in [(18, &dots[..]), (28, &dots[..900])] {
        dots.iter().for_each(|&dot| lit.repaint(dot, seed));
        card.commit()
            .flip(&head, &lit.framebuffer)
            .damage(&head, dots)
            .apply()?;
        lit.expect()?;
    }

    // The core lets through clips that reach far outside the framebuffer.
    lit.repaint(Rect::of_size(lit.size()), 29);
    let outside = [
        Rect::new((70_000, 70_000), (9, 9)),
        Rect::of_size((1 << 20, 1 << 20)),
    ];
    card.commit()
        .flip(&head, &lit.framebuffer)
        .damage(&head, &outside)
        .apply()?;
    lit.expect()?;

    // Clips last for one commit; with none, all is damaged.
    lit.repaint(Rect::of_size(lit.size()), 19);
    card.commit().flip(&head, &lit.framebuffer).apply()?;
    lit.expect()
}

fn no_primary_plane_is_black() -> Outcome {
    let (card, lit) = Lit::first(20)?;
    let (head, (width, height)) = (lit.head, lit.size());
    lit.expect()?;
    card.commit().detach(head.primary).apply()?;
    screen::expect(&head, &Picture::filled(width, height, 0))?;
    card.wait_vblank(&head, 1)?;
    let commit = card
        .commit()
        .primary(&head, lit.framebuffer.id, Rect::of_size(lit.size()));
    commit.damage(&head, &[Rect::of_size((1, 1))]).apply()?;
    lit.expect()
}

fn returns_after_dpms() -> Outcome {
    let (card, mut lit) = Lit::first(21)?;
    lit.expect()?;
    card.set_dpms(&lit.head, DRM_MODE_DPMS_OFF)?;
    screen::expect_off(&lit.head)?;
    card.set_dpms(&lit.head, DRM_MODE_DPMS_ON)?;
    lit.expect()?;

    card.commit()
        .set(lit.head.crtc, "ACTIVE", false)
        .modeset()?;
    lit.repaint(Rect::new((10, 10), (200, 100)), 22);
    card.dirty(lit.framebuffer.id, &[])?;
    linger();
    screen::expect_off(&lit.head)?;
    card.commit().set(lit.head.crtc, "ACTIVE", true).modeset()?;
    lit.expect()
}

fn removing_the_framebuffer_blanks() -> Outcome {
    let (card, lit) = Lit::first(23)?;
    lit.expect()?;
    card.remove_framebuffer(lit.framebuffer.id)?;
    assert_eq!(card.plane(lit.head.primary)?.framebuffer, 0);
    screen::expect_off(&lit.head)
}

fn a_plane_keeps_its_place_when_its_framebuffer_goes() -> Outcome {
    let (card, lit) = Lit::first(140)?;
    let (head, (picture, next)) = (lit.head, lit.frame(&card, 141));
    card.remove_framebuffer(lit.framebuffer.id)?;
    let commit = card.commit().flip(&head, &next);
    commit.set(head.primary, "CRTC_ID", head.crtc).apply()?;
    screen::expect(&head, &picture)
}

fn a_picture_on_each_head() -> Outcome {
    let cards: Vec<_> = Node::all().into_iter().map(Node::open).collect();
    let mut all = Vec::new();
    for card in &cards {
        for head in card.heads() {
            // The host numbers the heads of all cards in a row.
            let index = all.len() as u32;
            all.push((card, Lit::new(card, Head { index, ..head }, 300 + index)?));
        }
    }
    assert_eq!(all.len() as u32, machine().cards * machine().heads);
    let (card, last) = all.last_mut().unwrap();
    last.advance(card, 24)?;
    all.iter().try_for_each(|(_, lit)| lit.expect())
}

fn one_framebuffer_across_heads() -> Outcome {
    let card = Card::open();
    let heads = &card.heads()[..2];
    let mode = card.small_mode(&heads[0]);
    let (width, height) = mode_size(&mode);
    let halves = [0, width].map(|x| Rect::new((x, 0), (width, height)));
    let mut picture = paint::pattern((2 * width, height), 25);
    let mut framebuffer = card.framebuffer_of(&picture, Format::Xrgb8888);
    let mut commit = card.commit();
    for (head, half) in heads.iter().zip(halves) {
        commit = commit.mode(head, &mode).primary(head, framebuffer.id, half);
    }
    commit.modeset()?;
    let expect = |picture: &Picture| {
        let mut sides = heads.iter().zip(halves);
        sides.try_for_each(|(head, half)| screen::expect(head, &paint::crop(picture, half)))
    };
    expect(&picture)?;

    let seam = Rect::new((width - 30, 100), (70, 50));
    paint::repaint(&mut picture, seam, 26);
    framebuffer.draw_area(&picture, seam);
    card.dirty(framebuffer.id, &[seam])?;
    expect(&picture)
}
