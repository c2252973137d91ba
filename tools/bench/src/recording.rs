// SPDX-License-Identifier: GPL-2.0

//! What a camera adds to a flip, beside one `memcpy` of the screen and beside `vkms`.

use std::hint::black_box;
use std::os::fd::{FromRawFd, OwnedFd, RawFd};
use std::thread::sleep;
use std::time::Duration;

use anyhow::Context;
use guest::camera::Camera;
use guest::{Card, Format, Layout, Outcome, Rect, custom_mode, fence, sys};
use harness::machine;

use crate::frames::{COUNTED_STEPS, DAMAGE, Screen};
use crate::instructions;
use crate::measure::micros;
use crate::table::{Sample, median};

const ROWS: [&str; 2] = ["instructions, all changed", "instructions, 64x64 changed"];

pub fn copies() -> Outcome<Vec<Sample>> {
    let (width, height) = machine().size;
    let source = vec![1u8; 4 * width as usize * height as usize];
    let mut target = source.clone();
    let copy = || {
        black_box(&mut target).copy_from_slice(black_box(&source));
        Ok(())
    };
    let count = instructions::count_each(COUNTED_STEPS, copy)?;
    Ok(ROWS.map(|row| (row, count)).into())
}

pub fn frames() -> Outcome<Vec<Sample>> {
    let mut screen = Screen::first()?;
    let mut added = |damage: Option<Rect>| -> Outcome<f64> {
        let alone = instructions::count(COUNTED_STEPS, |steps| screen.flips(steps, damage))?;
        let camera = Camera::open(0)?;
        camera.set_rate(60)?;
        let stream = camera.stream()?;
        let recorded = instructions::count_each(COUNTED_STEPS, || {
            screen.flips(1, damage)?;
            Ok(stream.skip().map(drop)?)
        })?;
        Ok(recorded - alone)
    };
    let counts = [added(None)?, added(Some(DAMAGE))?];
    Ok(ROWS.into_iter().zip(counts).collect())
}

/// Has `vkms` write each frame back, which it composes whole whatever has changed.
pub fn writeback() -> Outcome<Vec<Sample>> {
    const STEPS: u32 = 2;
    let card = Card::open();
    let head = card.heads()[0];
    let mut screen = Screen::in_mode(card, head, custom_mode(machine().size))?;
    let alone = instructions::count(COUNTED_STEPS, |steps| screen.flips(steps, None))?;

    let card = &screen.card;
    card.set_client_cap(sys::DRM_CLIENT_CAP_WRITEBACK_CONNECTORS, 1)?;
    let mut connectors = card.resources()?.connectors.into_iter();
    let connector = connectors.find(|id| {
        card.properties(*id)
            .is_ok_and(|it| it.contains_key("WRITEBACK_FB_ID"))
    });
    let connector = connector.context("vkms has no writeback connector")?;
    card.commit()
        .set(connector, "CRTC_ID", head.crtc)
        .modeset()?;
    let target = card.framebuffer(Layout::packed(machine().size, Format::Xrgb8888))?;
    let recorded = instructions::count_each(STEPS, || {
        let mut fence: RawFd = -1;
        let commit = card.commit().flip(&head, &screen.buffers[0]);
        let commit = commit.set(connector, "WRITEBACK_FB_ID", target.id);
        commit
            .set(
                connector,
                "WRITEBACK_OUT_FENCE_PTR",
                (&raw mut fence) as u64,
            )
            .apply()?;
        // SAFETY: the commit has just made this descriptor for us.
        let fence = unsafe { OwnedFd::from_raw_fd(fence) };
        assert!(guest::readable(&fence, harness::patience()));
        // The end of a job turns the composer off a moment later, even under the next job.
        sleep(Duration::from_secs(1));
        Ok(())
    })?;
    assert_eq!(target.memory[..3], screen.buffers[0].memory[..3]);
    Ok(ROWS.map(|row| (row, recorded - alone)).into())
}

/// With no reader, the size of the change must make no difference.
pub fn unwatched_flips() -> Outcome<Vec<Sample>> {
    let card = Card::open();
    let head = card.heads()[0];
    let mut screen = Screen::in_mode(card, head, custom_mode(machine().size))?;
    let mut count =
        |damage| instructions::count(COUNTED_STEPS, |steps| screen.flips(steps, damage));
    let counts = [count(None)?, count(Some(DAMAGE))?];
    Ok(ROWS.into_iter().zip(counts).collect())
}

/// From the call that flips a whole frame until the reader has that frame.
pub fn latency() -> Outcome<Vec<Sample>> {
    let screen = Screen::first()?;
    let camera = Camera::open(0)?;
    camera.set_rate(60)?;
    let (stream, mut times) = (camera.stream()?, Vec::new());
    for step in 0..60 {
        // Flips come at every phase of the refresh, and of the camera's own clock.
        stream.skip()?;
        sleep(Duration::from_micros(271 * step));
        let start = fence::monotonic();
        let buffer = &screen.buffers[step as usize % 2];
        screen.card.commit().flip(&screen.head, buffer).queue()?;
        let flipped = fence::monotonic();
        while stream.skip()? < flipped {}
        times.push(micros(fence::monotonic() - start));
        screen.card.next_flip();
    }
    let longest = times.iter().copied().fold(0.0, f64::max);
    Ok(vec![
        ("us, median", median(&times).unwrap_or(0.0)),
        ("us, longest", longest),
    ])
}
