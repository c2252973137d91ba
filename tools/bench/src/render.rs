// SPDX-License-Identifier: GPL-2.0

//! Work for a 3D host, at the ioctls.

use std::thread;
use std::time::{Duration, Instant};

use guest::fence::ManualFence;
use guest::virtgpu::{TRANSFER_FROM_HOST, Texture, virgl};
use guest::{Card, Format, Node, Outcome, Picture, Rect, mode_size, readable, screen};
use harness::patience;

use crate::measure::{TIMED, WARM_UP, micros, repeat, traffic};
use crate::table::{Sample, median};

const SMALL: (u32, u32) = (64, 64);
const TRACED_FRAMES: u32 = 60;

/// The mean time of `step` in µs. It includes the host's share of what a driver has only queued.
fn time_through_the_host(card: &Card, mut step: impl FnMut() -> Outcome) -> Outcome<f64> {
    let mut run = |span| -> Outcome<f64> {
        let start = Instant::now();
        let steps = repeat(span, &mut step)?;
        card.submission(&virgl::NOTHING).finish()?;
        Ok(micros(start.elapsed()) / steps)
    };
    run(WARM_UP)?;
    run(TIMED)
}

/// Fails unless the host did the work: a driver that drops it would win every row.
fn check_colour(card: &Card, texture: &Texture, colour: u32) -> Outcome {
    let expected = Picture::filled(texture.size.0, texture.size.1, colour);
    assert_eq!(card.download(texture)?.difference(&expected), None);
    Ok(())
}

pub fn round_trips() -> Outcome<Vec<Sample>> {
    let card = Node::first().open_render();
    let (texture, mut colour) = (card.texture(SMALL)?, 0);
    let finish = time_through_the_host(&card, || {
        colour += 1;
        let commands = virgl::clear(&texture, colour);
        Ok(card
            .submission(&commands)
            .using(&[texture.handle])
            .finish()?)
    })?;
    check_colour(&card, &texture, colour)?;
    let empty = time_through_the_host(&card, || {
        card.submission(&[]).using(&[texture.handle]).send()?;
        Ok(card.wait_idle(texture.handle)?)
    })?;
    let read = time_through_the_host(&card, || {
        TRANSFER_FROM_HOST.call(&card, texture.transfer(Rect::of_size((1, 1))))?;
        Ok(card.wait_idle(texture.handle)?)
    })?;
    Ok(vec![
        ("µs to submit, wait", finish),
        ("µs to submit nothing, WAIT", empty),
        ("µs to read a pixel", read),
    ])
}

pub fn resources() -> Outcome<Vec<Sample>> {
    let card = Node::first().open_render();
    let time =
        |size| time_through_the_host(&card, || Ok(card.close_buffer(card.texture(size)?.handle)?));
    Ok(vec![
        ("µs to create, destroy 16 KiB", time(SMALL)?),
        ("µs to create, destroy 1 MiB", time((512, 512))?),
    ])
}

/// Each frame is some small submissions, one that fills the back buffer, and a flip.
pub fn notifications() -> Outcome<Vec<Sample>> {
    let card = Card::open();
    let head = card.heads()[0];
    let mode = card.preferred_mode(&head);
    let (size, scratch) = (mode_size(&mode), card.texture(SMALL)?);
    let buffer = || -> Outcome<_> {
        let texture = card.texture(size)?;
        Ok((texture, card.framebuffer_on(&texture, Format::Xrgb8888)?))
    };
    let (buffers, mut frame) = ([buffer()?, buffer()?], 0);
    card.show(&head, &mode, &buffers[0].1)?;
    let mut frames = |count, submissions| {
        (0..count).try_for_each(|_| -> Outcome {
            frame += 1;
            let (texture, framebuffer) = &buffers[frame as usize % 2];
            (1..submissions).try_for_each(|_| card.fill(&scratch, frame))?;
            card.fill(texture, frame)?;
            Ok(card.flip(&head, framebuffer.id)?)
        })
    };
    let mut samples = Vec::new();
    for (name, submissions) in [("a frame of 1 submission", 1), ("a frame of 50", 50)] {
        frames(10, submissions)?;
        let traffic = traffic(|| frames(TRACED_FRAMES, submissions))?;
        let each = f64::from(traffic.notifications) / f64::from(TRACED_FRAMES);
        samples.push((name, each));
    }
    screen::expect(&head, &Picture::filled(size.0, size.1, frame))?;
    Ok(samples)
}

/// The fence is one of `sw_sync`, and signals 20 ms after the call begins.
pub fn foreign_fence() -> Outcome<Vec<Sample>> {
    const DELAY: Duration = Duration::from_millis(20);
    const UNTIMED: usize = 10;
    let card = Node::first().open_render();
    let (texture, mut times) = (card.texture(SMALL)?, Vec::new());
    for colour in 1..=60 {
        let (other, commands) = (ManualFence::new()?, virgl::clear(&texture, colour));
        let done = thread::scope(|scope| {
            scope.spawn(|| {
                thread::sleep(DELAY);
                other.signal().expect("signal the fence");
            });
            let start = Instant::now();
            let done = card.submission(&commands).after(&other.fd).fenced();
            times.push(micros(start.elapsed()));
            done
        })?;
        assert!(readable(done, patience()), "the work did not end");
        check_colour(&card, &texture, colour)?;
    }
    let time = median(&times[UNTIMED..]).expect("a call");
    Ok(vec![("µs in the call", time)])
}
