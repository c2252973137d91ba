// SPDX-License-Identifier: GPL-2.0

//! Work that puts pixels on one head.

use std::thread::sleep;
use std::time::{Duration, Instant};

use guest::{
    Card, Format, Framebuffer, Head, Layout, Mode, Node, Outcome, Picture, Rect, mode_size, node,
    paint, sys,
};
use harness::machine;

use crate::instructions;
use crate::measure::{micros, repeat, time_each, traffic};
use crate::table::{Sample, median};

const BACKGROUND: u32 = 0x40_4040;
pub const DAMAGE: Rect = Rect::new((128, 128), (64, 64));
/// Just under a refresh at 75 Hz, the quickest mode in use.
const SHORTEST_FRAME: Duration = Duration::from_millis(12);
const TRACED_STEPS: u32 = 10;
pub const COUNTED_STEPS: u32 = 30;

/// A lit head with two buffers.
pub struct Screen {
    pub card: Card,
    pub head: Head,
    pub buffers: [Framebuffer; 2],
    front: usize,
    /// `vkms` does not.
    takes_damage: bool,
}

/// The picture in one of the two buffers. They differ only in the damaged area.
fn picture(index: usize) -> Picture {
    let (width, height) = machine().size;
    let mut picture = Picture::filled(width, height, BACKGROUND);
    paint::repaint(&mut picture, DAMAGE, index as u32);
    picture
}

/// The C virtio driver can show only a dumb buffer of the framebuffer's own shape.
fn buffer(card: &Card, size: (u32, u32), index: usize) -> Outcome<Framebuffer> {
    let dumb = card.create_dumb(size, 32)?;
    let layout = Layout {
        pitch: dumb.pitch,
        ..Layout::packed(size, Format::Xrgb8888)
    };
    let mut buffer = Framebuffer {
        id: card.add_framebuffer(dumb.handle, &layout)?,
        handle: dumb.handle,
        layout,
        memory: card.map_dumb(dumb.handle, dumb.size)?,
    };
    buffer.memory.fill(BACKGROUND as u8);
    let mut corner = Picture::filled(DAMAGE.x + DAMAGE.width, DAMAGE.y + DAMAGE.height, 0);
    paint::repaint(&mut corner, DAMAGE, index as u32);
    buffer.draw_area(&corner, DAMAGE);
    Ok(buffer)
}

/// Fails unless flips reach the screen: a driver that shows nothing would win every row.
pub fn check_pixels() -> Outcome {
    let mut screen = Screen::first()?;
    screen.flips(1, Some(DAMAGE))?;
    guest::screen::expect(&screen.head, &picture(screen.front))
}

impl Screen {
    pub fn light(card: Card, head: Head) -> Outcome<Self> {
        let mode = card.preferred_mode(&head);
        let (width, height) = machine().size;
        assert!([(width, height), (height, width)].contains(&mode_size(&mode)));
        Self::in_mode(card, head, mode)
    }

    pub fn in_mode(card: Card, head: Head, mode: Mode) -> Outcome<Self> {
        let size = mode_size(&mode);
        let buffers = [buffer(&card, size, 0)?, buffer(&card, size, 1)?];
        card.show(&head, &mode, &buffers[0])?;
        let mut screen = Self {
            takes_damage: card
                .properties(head.primary)?
                .contains_key("FB_DAMAGE_CLIPS"),
            card,
            head,
            buffers,
            front: 0,
        };
        // The first showing of each buffer is dearer, as is emulated code that has not run yet.
        screen.flips(2, None)?;
        screen.flips(2, Some(DAMAGE))?;
        Ok(screen)
    }

    pub fn first() -> Outcome<Self> {
        let card = Card::open();
        let head = card.heads()[0];
        Self::light(card, head)
    }

    /// Flips, each time waiting for the event. A driver without vblank answers at once; then the
    /// client waits instead, so that every driver pays for waking an idle machine.
    pub fn flips(&mut self, count: u32, damage: Option<Rect>) -> Outcome {
        let commits = self.buffers.each_ref().map(|buffer| {
            let commit = self.card.commit().flip(&self.head, buffer);
            match damage.filter(|_| self.takes_damage) {
                Some(area) => commit.damage(&self.head, &[area]),
                None => commit,
            }
        });
        for _ in 0..count {
            let start = Instant::now();
            self.front ^= 1;
            commits[self.front].queue()?;
            self.card.next_flip();
            if start.elapsed() < SHORTEST_FRAME / 2 {
                sleep(SHORTEST_FRAME.saturating_sub(start.elapsed()));
            }
        }
        Ok(())
    }

    /// Returns how many flips it made.
    pub fn flips_for(&mut self, span: Duration, damage: Option<Rect>) -> Outcome<f64> {
        const BATCH: u32 = 10;
        Ok(repeat(span, || self.flips(BATCH, damage))? * f64::from(BATCH))
    }
}

/// QEMU does not trace the size of a transfer, so only Ochre's own count is to be had.
fn transferred_pixels() -> Option<f64> {
    let stats = std::fs::read_to_string(format!(
        "/sys/kernel/debug/dri/{}/ochre_stats",
        Node::first().0
    ));
    Some(node::field(&stats.ok()?, "transferred_bytes") as f64 / 4.0)
}

/// What the device is asked for in each step of `work`, which is told how many to make.
fn counts(work: impl FnOnce(u32) -> Outcome) -> Outcome<Vec<Sample>> {
    if !machine().device.is_virtio() {
        return Ok(Vec::new());
    }
    let before = transferred_pixels();
    let traffic = traffic(|| work(TRACED_STEPS))?;
    let mut totals = vec![
        ("commands", traffic.commands.into()),
        ("notifications", traffic.notifications.into()),
        ("pixels flushed", traffic.flushed_pixels.into()),
    ];
    totals.extend(
        before
            .zip(transferred_pixels())
            .map(|(before, after)| ("pixels transferred", after - before)),
    );
    Ok(totals
        .into_iter()
        .map(|(name, total): Sample| (name, total / f64::from(TRACED_STEPS)))
        .collect())
}

fn flips(damage: Option<Rect>) -> Outcome<Vec<Sample>> {
    let mut screen = Screen::first()?;
    let cost = instructions::count(COUNTED_STEPS, |steps| screen.flips(steps, damage))?;
    let mut samples = vec![("instructions", cost)];
    samples.extend(counts(|steps| screen.flips(steps, damage))?);
    Ok(samples)
}

pub fn damaged_flips() -> Outcome<Vec<Sample>> {
    flips(Some(DAMAGE))
}

pub fn full_flips() -> Outcome<Vec<Sample>> {
    flips(None)
}

pub fn dirty() -> Outcome<Vec<Sample>> {
    let screen = Screen::first()?;
    let mut times = Vec::new();
    let mut calls = |count| {
        (0..count).try_for_each(|step| {
            let start = Instant::now();
            screen
                .card
                .dirty(screen.buffers[screen.front].id, &[DAMAGE])?;
            times.push(micros(start.elapsed()));
            // More than a refresh, so that no call is merged with the next, and varied, so that
            // calls fall all over the refresh period.
            sleep(Duration::from_millis((18 + step * 5 % 13).into()));
            Ok(())
        })
    };
    calls(80)?;
    let counts = counts(calls)?;
    Ok([
        vec![("µs in the call", median(&times).expect("a call"))],
        counts,
    ]
    .concat())
}

pub fn async_flips() -> Outcome<Vec<Sample>> {
    let mut screen = Screen::first()?;
    if screen.card.cap(sys::DRM_CAP_ASYNC_PAGE_FLIP)? == 0 {
        return Ok(Vec::new());
    }
    let time = time_each(1, || {
        screen.front ^= 1;
        let flags = sys::DRM_MODE_PAGE_FLIP_ASYNC | sys::DRM_MODE_PAGE_FLIP_EVENT;
        screen
            .card
            .page_flip(&screen.head, screen.buffers[screen.front].id, flags, 0)?;
        screen.card.next_flip();
        Ok(())
    })?;
    Ok(vec![("µs to the event", time)])
}

pub fn cursor() -> Outcome<Vec<Sample>> {
    let Screen { card, head, .. } = Screen::first()?;
    card.set_cursor(
        &head,
        &card.framebuffer_of(&paint::cursor((64, 64), 1), Format::Argb8888),
        (0, 0),
    )?;
    let mut place = 0;
    // A mouse reports 125 times a second.
    let mut step = || -> Outcome {
        place += 1;
        card.move_cursor(&head, (place, place))?;
        sleep(Duration::from_millis(8));
        Ok(())
    };
    let mut samples = vec![(
        "instructions a move",
        instructions::count_each(60, &mut step)?,
    )];
    let counts = counts(|steps| (0..steps).try_for_each(|_| step()))?;
    samples.extend(
        counts
            .into_iter()
            .filter(|(name, _)| !name.starts_with("pixels")),
    );
    Ok(samples)
}

pub fn idle() -> Outcome<Vec<Sample>> {
    let _screen = Screen::first()?;
    let traffic = traffic(|| {
        sleep(Duration::from_secs(1));
        Ok(())
    })?;
    let timers = node::read("/proc/timer_list");
    let timers = timers
        .lines()
        .filter(|line| line.contains("vblank") || line.contains("ochre"));
    Ok(vec![
        ("commands in 1 s", traffic.commands.into()),
        ("timers after 1 s", timers.count() as f64),
    ])
}
