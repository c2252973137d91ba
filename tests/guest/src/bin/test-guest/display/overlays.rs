// SPDX-License-Identifier: GPL-2.0

//! What `overlays=N` adds.

use guest::camera::Camera;
use guest::crc::Crcs;
use guest::video::Yuv;
use harness::driver;

use crate::fixture::*;

pub fn tests() -> Vec<Test> {
    vec![
        case!(stack_blend_scale_and_turn)
            .on(|m| m.device.survives_reset())
            .everywhere(),
        case!(a_turned_cursor_is_composed),
        case!(video_goes_under_the_interface),
        case!(the_matrix_comes_before_the_gamma_table).once(),
        case!(a_move_costs_two_rectangles).once(),
        case!(limits).once(),
        case!(whatever_passes_the_check_is_shown).once(),
        case!(are_leased_like_any_plane).once(),
        case!(the_last_close_resets_them).once(),
        case!(are_recorded).once(),
    ]
}

// The values of `pixel blend mode`, `COLOR_ENCODING` and `COLOR_RANGE`.
const PREMULTIPLIED: u32 = 0;
const COVERAGE: u32 = 1;
const NO_PIXEL_ALPHA: u32 = 2;
const BT601: u32 = 0;
const BT709: u32 = 1;
const LIMITED: u32 = 0;
const FULL: u32 = 1;

const OPAQUE: u32 = 0xff00_0000;

/// A lit first head, and its overlays.
fn with_overlays(params: &str, seed: u32) -> Outcome<(Card, Lit, Vec<u32>)> {
    driver::reload(params)?;
    let (card, lit) = Lit::alone(seed)?;
    let overlays = card.overlays(&lit.head);
    Ok((card, lit, overlays))
}

fn place<'a>(
    card: &'a Card,
    head: &Head,
    plane: u32,
    image: &Framebuffer,
    at: (i32, i32),
) -> Commit<'a> {
    card.commit().plane(
        plane,
        head.crtc,
        image.id,
        Rect::of_size(image.layout.size),
        at,
    )
}

fn opaque(picture: &Picture) -> Picture {
    paint::map(picture, |pixel| pixel | OPAQUE)
}

fn faded(picture: &Picture, level: impl Fn(u32) -> u32) -> Picture {
    paint::map(picture, |pixel| {
        let channels = (pixel | OPAQUE).to_le_bytes();
        u32::from_le_bytes(
            channels.map(|channel| ((u32::from(channel) * level(pixel) + 127) / 255) as u8),
        )
    })
}

/// Each pixel is the one under its centre.
fn scaled(picture: &Picture, (width, height): (u32, u32)) -> Picture {
    let under = |index: u32, of: u32, source: u32| (2 * index + 1) * source / (2 * of);
    Picture::from_fn(width, height, |x, y| {
        picture.at(
            under(x, width, picture.width),
            under(y, height, picture.height),
        )
    })
}

/// A quarter turn counter-clockwise, which brings the top right corner to the top left.
fn turned(picture: &Picture) -> Picture {
    Picture::from_fn(picture.height, picture.width, |x, y| {
        picture.at(picture.width - 1 - y, x)
    })
}

fn stack_blend_scale_and_turn() -> Outcome {
    let (card, lit, overlays) = with_overlays("overlays=2", 520)?;
    let head = lit.head;
    if machine().heads == 16 {
        // Their primary and cursor planes are all that a card can have.
        assert_eq!(overlays, [0u32; 0]);
        return lit.expect();
    }
    let [lower, upper] = overlays[..] else {
        panic!("the overlays are {overlays:?}")
    };
    let (first, second) = (
        paint::pattern((201, 133), 521),
        paint::pattern((77, 91), 522),
    );
    let solid = card.framebuffer_of(&first, Format::Xbgr8888);
    let glass = card.framebuffer_of(&second, Format::Rgba8888);
    let stacked = |layers: &[(&Picture, (i32, i32))]| {
        let picture = layers
            .iter()
            .fold(lit.picture.clone(), |under, (image, at)| {
                paint::compose(&under, image, *at)
            });
        screen::expect(&head, &picture)
    };
    let (first, here, there) = (opaque(&first), (-11, 31), (151, 99));

    place(&card, &head, lower, &solid, here).apply()?;
    place(&card, &head, upper, &glass, there).apply()?;
    stacked(&[(&first, here), (&second, there)])?;
    card.commit()
        .set(lower, "zpos", 2u32)
        .set(upper, "zpos", 1u32)
        .apply()?;
    stacked(&[(&second, there), (&first, here)])?;
    card.commit()
        .set(lower, "alpha", 0x4040u32)
        .set(upper, "pixel blend mode", COVERAGE)
        .apply()?;
    stacked(&[
        (&faded(&second, |pixel| pixel >> 24), there),
        (&faded(&first, |_| 0x40), here),
    ])?;

    card.commit()
        .detach(lower)
        .set(upper, "pixel blend mode", NO_PIXEL_ALPHA)
        .apply()?;
    let second = opaque(&second);
    let mirrored = Picture::from_fn(77, 91, |x, y| second.at(76 - x, y));
    let flipped = Picture::from_fn(77, 91, |x, y| second.at(x, 90 - y));
    for (rotation, image, size) in [
        (DRM_MODE_ROTATE_0, second.clone(), (301, 45)),
        (DRM_MODE_ROTATE_90, turned(&second), (91, 77)),
        (DRM_MODE_ROTATE_180, turned(&turned(&second)), (77, 91)),
        (
            DRM_MODE_ROTATE_270,
            turned(&turned(&turned(&second))),
            (273, 231),
        ),
        (
            DRM_MODE_ROTATE_90 | DRM_MODE_REFLECT_X,
            turned(&mirrored),
            (91, 77),
        ),
        (DRM_MODE_ROTATE_0 | DRM_MODE_REFLECT_Y, flipped, (77, 91)),
    ] {
        let commit = card.commit().set(upper, "rotation", rotation);
        commit
            .set(upper, "CRTC_W", size.0)
            .set(upper, "CRTC_H", size.1)
            .apply()?;
        stacked(&[(&scaled(&image, size), there)])?;
    }
    card.commit().detach(upper).apply()?;
    lit.expect()
}

fn a_turned_cursor_is_composed() -> Outcome {
    let (card, lit, _) = with_overlays("overlays=1", 540)?;
    let (head, at) = (lit.head, (70, 33));
    let (image, buffer) = cursor_image(&card, (64, 64), 541);
    let turn = |rotation: u32| {
        card.commit()
            .cursor(&head, &buffer, at)
            .set(head.cursor, "rotation", rotation)
            .apply()
    };
    turn(DRM_MODE_ROTATE_0)?;
    expect_cursor(&head, &lit.picture, &image, at)?;
    turn(DRM_MODE_ROTATE_90)?;
    expect_no_cursor(&head, &paint::compose(&lit.picture, &turned(&image), at))?;
    turn(DRM_MODE_ROTATE_0)?;
    expect_cursor(&head, &lit.picture, &image, at)
}

/// Codes that lie so far outside the RGB cube that each channel is at an end of its range, and
/// greys. They come out the same however the conversion rounds.
fn video_pixel(x: u32, y: u32) -> (Yuv, u32) {
    match (x / 6 + y / 4) % 5 {
        0 => ([235, 128, 128], 0xff_ffff),
        1 => ([16, 128, 128], 0),
        2 => ([89, 128, 128], 0x55_5555),
        3 => ([145, 0, 0], 0x00_ff00),
        _ => ([100, 255, 255], 0xff_00ff),
    }
}

fn video_goes_under_the_interface() -> Outcome {
    let (card, lit, overlays) = with_overlays("overlays=1", 523)?;
    let (head, plane, (width, height)) = (lit.head, overlays[0], lit.size());
    let interface = paint::cursor(lit.size(), 524);
    let front = card.framebuffer_of(&interface, Format::Argb8888);
    let commit = card
        .commit()
        .flip(&head, &front)
        .set(head.primary, "zpos", 1u32);
    commit.set(plane, "zpos", 0u32).apply()?;
    let show = |id, size, video: &Picture| -> Outcome {
        let commit = card
            .commit()
            .plane(plane, head.crtc, id, Rect::of_size(size), (0, 0));
        commit
            .set(plane, "CRTC_W", width)
            .set(plane, "CRTC_H", height)
            .apply()?;
        screen::expect(
            &head,
            &paint::compose(&scaled(video, lit.size()), &interface, (0, 0)),
        )
    };
    let (codes, colour) = (|x, y| video_pixel(x, y).0, |x, y| video_pixel(x, y).1);
    show(
        card.nv12_framebuffer((161, 91), codes)?,
        (161, 91),
        &Picture::from_fn(161, 91, colour),
    )?;
    show(
        card.yuyv_framebuffer((98, 55), codes)?,
        (98, 55),
        &Picture::from_fn(98, 55, colour),
    )?;

    // From the standards' formulas, for Y = 100, Cb = 110 and Cr = 170.
    let plain = card.nv12_framebuffer((64, 64), |_, _| [100, 110, 170])?;
    for (encoding, range, colour) in [
        (BT601, LIMITED, 0xa5_473d),
        (BT709, LIMITED, 0xad_4f3c),
        (BT601, FULL, 0x9f_4c44),
    ] {
        card.commit()
            .set(plane, "COLOR_ENCODING", encoding)
            .set(plane, "COLOR_RANGE", range)
            .apply()?;
        show(plain, (64, 64), &Picture::filled(64, 64, colour))?;
    }

    let described = ioctl::GETFB2.call(&card, with!(drm_mode_fb_cmd2 { fb_id: plain }))?;
    assert_eq!(
        (described.pitches, described.offsets),
        ([64, 64, 0, 0], [0, 4096, 0, 0])
    );
    assert!(matches!(described.handles, [luma, chroma, 0, 0] if luma != 0 && luma == chroma));
    refused!(
        ioctl::GETFB.call(&card, with!(drm_mode_fb_cmd { fb_id: plain })),
        INVAL
    );
    Ok(())
}

/// Red from blue, green halved, and blue from red.
const SWAP: [u64; 9] = [0, 0, 1 << 32, 0, 1 << 31, 0, 1 << 32, 0, 0];

fn the_matrix_comes_before_the_gamma_table() -> Outcome {
    let (card, lit, _) = with_overlays("overlays=1", 525)?;
    card.set_gamma(&lit.head, &inverting_ramps())?;
    card.commit()
        .set_blob(lit.head.crtc, "CTM", &SWAP)
        .apply()?;
    let expected = paint::map(&lit.picture, |pixel| {
        let [blue, green, red, _] = pixel.to_le_bytes();
        !u32::from_le_bytes([red, green.div_ceil(2), blue, 0])
    });
    screen::expect(&lit.head, &expected)
}

fn a_move_costs_two_rectangles() -> Outcome {
    let (card, lit, overlays) = with_overlays("overlays=1", 526)?;
    let (image, buffer) = cursor_image(&card, (100, 50), 527);
    place(&card, &lit.head, overlays[0], &buffer, (10, 10)).apply()?;
    let counts = || ["damaged_pixels", "flushed_pixels"].map(|name| Node::first().stat(name));
    let before = counts();
    place(&card, &lit.head, overlays[0], &buffer, (400, 300)).apply()?;
    assert_eq!(counts(), before.map(|count| count + 2 * 100 * 50));
    screen::expect(&lit.head, &paint::compose(&lit.picture, &image, (400, 300)))
}

fn limits() -> Outcome {
    driver::unload()?;
    assert!(driver::load("overlays=5").is_err());
    driver::load("")?;
    let (card, lit, overlays) = with_overlays("overlays=4", 528)?;
    assert_eq!(overlays.len(), 4);
    let (head, plane) = (lit.head, overlays[3]);
    let image = card.framebuffer(Layout::packed((160, 16), Format::Xrgb8888))?;
    let sized = |width: u32, height: u32| {
        let commit = place(&card, &head, plane, &image, (0, 0));
        commit
            .set(plane, "CRTC_W", width)
            .set(plane, "CRTC_H", height)
            .test()
    };
    sized(10, 4096)?;
    sized(32768, 1)?;
    refused!(sized(9, 16), RANGE);
    refused!(sized(160, 4200), RANGE);
    refused!(sized(32769, 16), RANGE);
    refused!(sized(i32::MAX as u32, 16), RANGE);
    refused!(card.commit().set(plane, "zpos", 5u32).test(), INVAL);
    let odd = card.yuyv_framebuffer((33, 8), |_, _| [16, 128, 128])?;
    refused!(
        card.commit()
            .plane(plane, head.crtc, odd, Rect::of_size((33, 8)), (0, 0))
            .test(),
        INVAL
    );
    lit.expect_unchanged()
}

/// Seeded planes at the edges of every limit.
fn whatever_passes_the_check_is_shown() -> Outcome {
    const PLACES: [i32; 8] = [0, 0, 1, -1, 63, -32700, i32::MIN, i32::MAX - 70];
    const SIDES: [u32; 8] = [1, 2, 3, 35, 70, 8960, 32768, 0x7fff_ffff];
    let (card, lit, mut planes) = with_overlays("overlays=2", 534)?;
    let (head, size) = (lit.head, (34, 19));
    card.show(&head, &custom_mode((70, 66)), &lit.framebuffer)?;
    planes.push(head.primary);
    let framebuffers = [
        card.nv12_framebuffer(size, |x, y| video_pixel(x, y).0)?,
        card.yuyv_framebuffer(size, |x, y| video_pixel(x, y).0)?,
        card.framebuffer_of(&paint::pattern(size, 535), Format::Abgr8888)
            .id,
        card.framebuffer_of(&paint::pattern(size, 536), Format::Rgb565)
            .id,
    ];
    let (mut random, mut crcs) = (
        fastrand::Rng::with_seed(7),
        Crcs::open(Node::first(), &head)?,
    );
    let mut shown = 0;
    while shown < 100 {
        let plane = planes[random.usize(..planes.len())];
        let framebuffer = framebuffers[random.usize(..framebuffers.len())];
        let mut commit = card
            .commit()
            .set(plane, "FB_ID", framebuffer)
            .set(plane, "CRTC_ID", head.crtc);
        for (start, length, pixels) in [("X", "W", size.0), ("Y", "H", size.1)] {
            // The source often ends at the last fraction of the last pixel.
            let first = random.u32(..pixels << 16);
            let rest = (pixels << 16) - first;
            commit = commit
                .set(plane, &format!("SRC_{start}"), first)
                .set(
                    plane,
                    &format!("SRC_{length}"),
                    if random.bool() {
                        rest
                    } else {
                        random.u32(..=rest)
                    },
                )
                .set_signed(
                    plane,
                    &format!("CRTC_{start}"),
                    PLACES[random.usize(..PLACES.len())],
                )
                .set(
                    plane,
                    &format!("CRTC_{length}"),
                    SIDES[random.usize(..SIDES.len())],
                );
        }
        let commit = commit
            .set(
                plane,
                "rotation",
                (1 << random.u32(..4)) | (random.u32(..4) << 4),
            )
            .set(plane, "alpha", random.u16(..))
            .set(plane, "zpos", random.u32(..3));
        let verdict = commit.test();
        assert_eq!(commit.send(DRM_MODE_PAGE_FLIP_EVENT), verdict);
        if verdict.is_ok() {
            crcs.after(card.next_flip().sequence as u32)?;
            shown += 1;
        }
    }
    let log = process::run("dmesg", &[])?;
    assert!(!log.contains("cannot update the screen"), "{log}");
    Ok(())
}

fn are_leased_like_any_plane() -> Outcome {
    let (owner, lit, overlays) = with_overlays("overlays=2", 529)?;
    let head = lit.head;
    let objects = [head.objects(), vec![overlays[0]]].concat();
    let lease = owner.lease_with(&objects, uapi::LEASE_EXCLUSIVE)?;
    let (image, buffer) = cursor_image(&lease, (90, 70), 530);
    place(&lease, &head, overlays[0], &buffer, (5, 6)).apply()?;
    refused!(
        place(&lease, &head, overlays[1], &buffer, (5, 6)).apply(),
        NOENT
    );
    // The lessor still has the other overlay, but no way onto that CRTC.
    refused!(
        place(&owner, &head, overlays[1], &lit.framebuffer, (0, 0)).apply(),
        ACCESS
    );
    screen::expect(&head, &paint::compose(&lit.picture, &image, (5, 6)))?;
    drop((lease, buffer));
    lit.expect()
}

fn the_last_close_resets_them() -> Outcome {
    let (card, lit, overlays) = with_overlays("overlays=1", 531)?;
    let (head, plane) = (lit.head, overlays[0]);
    let defaults = card.properties(plane)?;
    assert_eq!(defaults["pixel blend mode"], u64::from(PREMULTIPLIED));
    let mut commit =
        place(&card, &head, plane, &lit.framebuffer, (3, 3)).set_blob(head.crtc, "CTM", &SWAP);
    for plane in [head.primary, plane] {
        commit = commit
            .set(plane, "alpha", 9u32)
            .set(plane, "zpos", u32::from(plane == head.primary))
            .set(plane, "rotation", DRM_MODE_ROTATE_180)
            .set(plane, "pixel blend mode", COVERAGE)
            .set(plane, "COLOR_RANGE", FULL);
    }
    commit.apply()?;
    ioctl::CLOSEFB.call(
        &card,
        with!(drm_mode_closefb {
            fb_id: lit.framebuffer.id
        }),
    )?;
    drop(commit);
    drop((card, lit));

    Console::clear_to(1).expect()?;
    assert_eq!(Card::open().properties(plane)?, defaults);
    Ok(())
}

fn are_recorded() -> Outcome {
    let (card, lit, overlays) = with_overlays("overlays=1 capture=1", 532)?;
    let (image, buffer) = cursor_image(&card, (123, 45), 533);
    place(&card, &lit.head, overlays[0], &buffer, (67, 89)).apply()?;
    let (width, height) = lit.size();
    let frame = Picture::from_bytes(width, height, &Camera::open(0)?.read()?)?;
    assert_eq!(
        frame.difference(&paint::compose(&lit.picture, &image, (67, 89))),
        None
    );
    Ok(())
}
