// SPDX-License-Identifier: GPL-2.0

//! What frames hold, and when they come.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use guest::camera::{Camera, Stream, XBGR32, YUYV};
use rustix::time::{ClockId, clock_gettime};

use super::switch_on;
use crate::fixture::*;

pub fn tests() -> Vec<Test> {
    vec![
        case!(follow_the_screen),
        case!(show_the_gamma_table).once(),
        case!(come_at_the_rate_that_was_set).once(),
        case!(yuyv_pads_an_odd_width).once(),
        case!(keep_their_size_across_a_mode_change).once(),
        case!(a_slow_reader_drops_them).once(),
        case!(are_never_torn).once(),
    ]
}

#[track_caller]
fn expect(stream: &Stream, picture: &Picture) -> Outcome {
    assert_eq!(stream.fresh_frame()?.picture().difference(picture), None);
    Ok(())
}

fn follow_the_screen() -> Outcome {
    switch_on()?;
    let (card, mut lit) = Lit::first(1)?;
    let (width, height) = lit.size();
    let read = Picture::from_bytes(width, height, &Camera::open(0)?.read()?)?;
    assert_eq!(read.difference(&lit.picture), None);

    let camera = Camera::open(0)?;
    let stream = camera.stream()?;
    lit.advance(&card, 2)?;
    expect(&stream, &lit.picture)?;

    let (image, cursor) = cursor_image(&card, (64, 64), 3);
    card.commit().cursor(&lit.head, &cursor, (-9, 30)).apply()?;
    expect(&stream, &paint::compose(&lit.picture, &image, (-9, 30)))?;

    card.commit().off(&lit.head).modeset()?;
    expect(&stream, &Picture::filled(width, height, 0))
}

fn show_the_gamma_table() -> Outcome {
    switch_on()?;
    let (card, lit) = Lit::first(4)?;
    card.set_gamma(&lit.head, &inverting_ramps())?;
    let inverted = paint::map(&lit.picture, |pixel| !pixel);
    expect(&Camera::open(0)?.stream()?, &inverted)
}

fn come_at_the_rate_that_was_set() -> Outcome {
    switch_on()?;
    let card = Card::open();
    let _lit = Lit::in_mode(&card, card.heads()[0], custom_mode((320, 200)), 5)?;
    let camera = Camera::open(0)?;
    assert_eq!(camera.set_rate(6)?, (1, 5));
    let stream = camera.stream()?;
    let times = (0..10)
        .map(|_| stream.frame().map(|frame| frame.time))
        .collect::<Result<Vec<_>>>()?;
    let mut gaps: Vec<_> = times.windows(2).map(|pair| pair[1] - pair[0]).collect();
    gaps.sort();
    // The neighbouring rates would give 100 and 500 ms. A busy host does not shift the median.
    assert!((150..300).contains(&gaps[4].as_millis()), "{gaps:?}");
    Ok(())
}

fn yuyv_pads_an_odd_width() -> Outcome {
    const RED: [u8; 4] = [81, 90, 81, 240];
    const RED_BESIDE_BLACK: [u8; 4] = [81, 109, 16, 184];
    switch_on()?;
    let card = Card::open();
    let red = card.framebuffer_of(&Picture::filled(333, 200, 0xff_0000), Format::Rgb565);
    card.show(&card.heads()[1], &custom_mode((333, 200)), &red)?;
    let camera = Camera::open(1)?;
    let format = camera.set_format(YUYV)?;
    assert_eq!((format.width, format.height, format.pitch), (334, 200, 668));
    let row = [RED.repeat(166), RED_BESIDE_BLACK.into()].concat();
    assert!(camera.read()? == row.repeat(200));
    Ok(())
}

fn keep_their_size_across_a_mode_change() -> Outcome {
    switch_on()?;
    let (card, lit) = Lit::first(1)?;
    let (width, height) = lit.size();
    let camera = Camera::open(0)?;
    camera.subscribe_to_source_changes()?;
    let stream = camera.stream()?;
    for size in [(width + 100, height - 50), (width - 100, height + 50)] {
        let other = Lit::in_mode(&card, lit.head, custom_mode(size), 2)?;
        assert!(camera.next_event_is_resize()?);
        let pixel = |x, y| match x < size.0 && y < size.1 {
            true => other.picture.at(x, y),
            false => 0,
        };
        expect(&stream, &Picture::from_fn(width, height, pixel))?;
        assert_eq!(Camera::open(0)?.format()?.width, width);
    }
    drop(stream);
    drop(camera);
    assert_eq!(Camera::open(0)?.format()?.width, width - 100);
    Ok(())
}

fn a_slow_reader_drops_them() -> Outcome {
    let now = || Duration::try_from(clock_gettime(ClockId::Monotonic)).expect("a time");
    let ticks = || ["captured_frames", "dropped_frames"].map(|name| Node::first().stat(name));
    switch_on()?;
    let (card, mut lit) = Lit::first(1)?;
    let camera = Camera::open(0)?;
    linger();
    assert_eq!(ticks(), [0, 0]);

    let started = now();
    let stream = camera.stream()?;
    wait_until("frames to be dropped", || Ok(ticks()[1] >= 5))?;
    lit.advance(&card, 2)?;
    let buffers = stream.mappings.len();
    assert_eq!(ticks()[0], buffers as u64);

    let resumed = now();
    let frames = (0..=buffers)
        .map(|_| stream.frame())
        .collect::<Result<Vec<_>>>()?;
    let (fresh, stale) = frames.split_last().expect("frames");
    assert!(
        stale
            .iter()
            .map(|frame| frame.sequence)
            .eq(0..buffers as u32)
    );
    assert!(
        stale
            .iter()
            .all(|frame| (started..resumed).contains(&frame.time))
    );
    assert!(fresh.sequence as usize >= buffers + 5 && (resumed..now()).contains(&fresh.time));
    assert_eq!(fresh.picture().difference(&lit.picture), None);

    drop(stream);
    drop(camera);
    let last = ticks();
    linger();
    assert_eq!(ticks(), last);
    Ok(())
}

/// A client draws into each buffer the moment that it gets it back, where a copy gets last.
fn are_never_torn() -> Outcome {
    switch_on()?;
    let card = quiet_card()?;
    let (head, size) = (card.heads()[0], (1920, 1080));
    let black = Picture::filled(size.0, size.1, 0);
    let mut buffers = [(); 2].map(|()| card.framebuffer_of(&black, Format::Xrgb8888));
    card.show(&head, &custom_mode(size), &buffers[0])?;
    let camera = Camera::open(0)?;
    let last = camera.set_format(XBGR32)?.bytes as usize - 4;
    let (stream, done) = (camera.stream()?, AtomicBool::new(false));
    let corners = thread::scope(|scope| {
        let reader = scope.spawn(|| {
            let word = |bytes: &[u8]| u32::from_le_bytes(bytes[..4].try_into().unwrap());
            let look = |_| {
                stream
                    .frame()
                    .map(|frame| (word(&frame.bytes), word(&frame.bytes[last..])))
            };
            let corners = (0..30).map(look).collect::<Result<Vec<_>>>();
            done.store(true, Ordering::Relaxed);
            corners
        });
        for number in (1u32..).take_while(|_| !done.load(Ordering::Relaxed)) {
            let back = &mut buffers[number as usize % 2];
            for offset in [0, last] {
                back.memory[offset..][..4].copy_from_slice(&number.to_le_bytes());
            }
            card.commit().flip(&head, back).apply()?;
        }
        Outcome::Ok(reader.join().unwrap()?)
    })?;
    assert!(
        corners.iter().all(|(first, last)| first == last),
        "{corners:?}"
    );
    assert!(corners[0] < corners[29]);
    Ok(())
}
