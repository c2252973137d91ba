// SPDX-License-Identifier: GPL-2.0

//! How much the driver asks of the host, in counts, which load does not change.

use crate::fixture::*;

pub fn tests() -> Vec<Test> {
    vec![
        case!(a_small_flip_sends_only_its_damage).once(),
        case!(dirtyfb_sends_only_its_clips).once(),
        case!(only_damage_is_copied).on(|m| !virtio(m)),
        case!(dirtyfb_does_not_wait_for_a_refresh),
        case!(a_small_nonblocking_flip_needs_no_worker).on(|m| m.device != Device::Raspi),
        case!(a_full_flip_notifies_once).once(),
        case!(a_cursor_move_sends_no_pixels).once(),
        case!(a_paced_cursor_move_needs_no_worker).once(),
        case!(buffers_cost_nothing_until_shown).once(),
        case!(idle_buffers_pin_nothing).once(),
        case!(the_timer_stops_with_the_vblanks).once(),
        case!(an_idle_display_runs_nothing),
    ]
}

const PATCH: Rect = Rect::new((301, 203), (64, 64));

/// What some work cost, by the driver's counters and by QEMU's own trace.
#[derive(Debug)]
struct Cost {
    commands: u64,
    notifications: u64,
    transferred_bytes: u64,
    flushed_pixels: u64,
}

fn cost_of(work: impl FnOnce() -> Outcome) -> Outcome<Cost> {
    let names = [
        "commands",
        "notifications",
        "transferred_bytes",
        "flushed_pixels",
    ];
    let read = || names.map(|name| Node::first().stat(name));
    host::trace_start(&["virtio_gpu_cmd_*", "virtio_gpu_update_cursor"])?;
    let before = read();
    work()?;
    linger();
    let (after, trace) = (read(), host::trace_stop()?);
    let [commands, notifications, transferred_bytes, flushed_pixels] =
        std::array::from_fn(|i| after[i] - before[i]);

    // Such a line ends "res 0x2, w 64, h 64, x 301, y 203".
    let area = |line: &String| {
        ["w", "h"]
            .map(|side| node::field(&line.replace(',', "\n"), side))
            .iter()
            .product::<u64>()
    };
    let flushes = trace
        .iter()
        .filter(|line| line.contains("virtio_gpu_cmd_res_flush"));
    assert_eq!(
        flushes.map(area).sum::<u64>(),
        flushed_pixels,
        "QEMU saw other flushes"
    );
    assert_eq!(
        trace.len() as u64,
        commands,
        "QEMU saw other commands: {trace:#?}"
    );
    Ok(Cost {
        commands,
        notifications,
        transferred_bytes,
        flushed_pixels,
    })
}

impl Cost {
    #[track_caller]
    fn expect_within_twice(&self, pixels: u64) {
        assert!(
            (pixels..=2 * pixels).contains(&self.flushed_pixels),
            "{self:?} for {pixels} pixels"
        );
        assert!(
            (4 * pixels..=8 * pixels).contains(&self.transferred_bytes),
            "{self:?} for {pixels} pixels"
        );
    }
}

/// The first head at 1920x1080, and a second buffer with the same picture. Both have been shown.
fn double_buffered(seed: u32) -> Outcome<(Card, Lit, Framebuffer)> {
    let card = quiet_card()?;
    let head = card.heads()[0];
    let mode = if virtio(machine()) {
        custom_mode((1920, 1080))
    } else {
        card.small_mode(&head)
    };
    let lit = Lit::in_mode(&card, head, mode, seed)?;
    let back = card.framebuffer_of(&lit.picture, Format::Xrgb8888);
    card.flip(&head, back.id)?;
    card.flip(&head, lit.framebuffer.id)?;
    lit.expect()?;
    Ok((card, lit, back))
}

fn flip_patches(card: &Card, lit: &mut Lit, back: &mut Framebuffer, count: u32) -> Outcome {
    for seed in 0..count {
        std::mem::swap(&mut lit.framebuffer, back);
        lit.repaint(PATCH, seed);
        card.commit()
            .flip(&lit.head, &lit.framebuffer)
            .damage(&lit.head, &[PATCH])
            .apply()?;
    }
    lit.expect()
}

fn a_small_flip_sends_only_its_damage() -> Outcome {
    let (card, mut lit, mut back) = double_buffered(500)?;
    let cost = cost_of(|| flip_patches(&card, &mut lit, &mut back, 10))?;
    cost.expect_within_twice(10 * PATCH.area());
    assert!(cost.notifications <= 10, "{cost:?}");
    Ok(())
}

fn dirtyfb_sends_only_its_clips() -> Outcome {
    let (card, mut lit, _) = double_buffered(501)?;
    let corners = [(0, 0), (1856, 0), (0, 1016), (1856, 1016)].map(|at| Rect::new(at, (64, 64)));
    for clips in [&[PATCH][..], &corners] {
        clips.iter().for_each(|&clip| lit.repaint(clip, 502));
        let cost = cost_of(|| {
            card.dirty(lit.framebuffer.id, clips)?;
            lit.expect()
        })?;
        cost.expect_within_twice(clips.iter().map(Rect::area).sum());
    }
    Ok(())
}

fn only_damage_is_copied() -> Outcome {
    let (card, mut lit, mut back) = double_buffered(503)?;
    let before = Node::first().stat("damaged_pixels");
    flip_patches(&card, &mut lit, &mut back, 10)?;
    let copied = Node::first().stat("damaged_pixels") - before;
    assert!(
        (10 * PATCH.area()..=20 * PATCH.area()).contains(&copied),
        "{copied} pixels"
    );

    // The host agrees: what is drawn outside the damage does not reach it.
    let mut stray = lit.picture.clone();
    paint::repaint(&mut stray, Rect::of_size((200, 100)), 504);
    lit.framebuffer.draw(&stray);
    lit.repaint(PATCH, 505);
    card.dirty(lit.framebuffer.id, &[PATCH])?;
    lit.expect_unchanged()
}

/// Calls that each waited for a vblank could never fit five into a refresh.
fn dirtyfb_does_not_wait_for_a_refresh() -> Outcome {
    let (card, lit) = Lit::alone(506)?;
    wait_until("five calls within one refresh", || {
        let start = card.wait_vblank(&lit.head, 1)?.sequence;
        (0..5).try_for_each(|_| card.dirty(lit.framebuffer.id, &[PATCH]))?;
        Ok(card.sequence(&lit.head)?.sequence == start)
    })?;
    Ok(())
}

/// A worker would have to wait for the CPU that this test keeps.
fn a_small_nonblocking_flip_needs_no_worker() -> Outcome {
    let (card, mut lit, mut back) = double_buffered(514)?;
    let (stats, mut at_once) = (Node::first(), 0);
    host::with_second_cpu_off(|| -> Outcome {
        system::run_before_all_others()?;
        for seed in 0..10 {
            std::mem::swap(&mut lit.framebuffer, &mut back);
            lit.repaint(PATCH, seed);
            let (commit, frames) = (card.commit(), stats.stat("frames"));
            let commit = commit.flip(&lit.head, &lit.framebuffer);
            commit.damage(&lit.head, &[PATCH]).queue()?;
            at_once += stats.stat("frames") - frames;
            card.next_flip();
        }
        Ok(())
    })??;
    // The others met a host that had not answered the flip before, or a head that was busy.
    assert!(at_once > 0, "every flip was left to a worker");
    lit.expect()
}

fn a_full_flip_notifies_once() -> Outcome {
    let (card, lit, back) = double_buffered(507)?;
    let ids = [back.id, lit.framebuffer.id].repeat(3);
    let cost = cost_of(|| Ok(ids.iter().try_for_each(|&id| card.flip(&lit.head, id))?))?;
    assert!(cost.notifications <= 6, "{cost:?}");
    assert_eq!(
        (cost.flushed_pixels, cost.transferred_bytes),
        (6 * 1920 * 1080, 6 * 1920 * 1080 * 4)
    );
    Ok(())
}

fn a_cursor_move_sends_no_pixels() -> Outcome {
    let (card, lit) = Lit::alone(508)?;
    let (image, buffer) = cursor_image(&card, (64, 64), 509);
    card.set_cursor(&lit.head, &buffer, (0, 0))?;
    expect_cursor(&lit.head, &lit.picture, &image, (0, 0))?;
    let cost = cost_of(|| {
        (1..=20).try_for_each(|step| card.move_cursor(&lit.head, (step, 2 * step)))?;
        expect_cursor(&lit.head, &lit.picture, &image, (20, 40))
    })?;
    assert!(
        cost.commands <= 20 && cost.transferred_bytes + cost.flushed_pixels == 0,
        "{cost:?}"
    );
    Ok(())
}

fn a_paced_cursor_move_needs_no_worker() -> Outcome {
    let (card, lit) = Lit::alone(515)?;
    let (image, buffer) = cursor_image(&card, (64, 64), 516);
    card.set_cursor(&lit.head, &buffer, (0, 0))?;
    expect_cursor(&lit.head, &lit.picture, &image, (0, 0))?;
    let (stats, mut at_once) = (Node::first(), 0);
    host::with_second_cpu_off(|| -> Outcome {
        system::run_before_all_others()?;
        for step in 1..=10 {
            std::thread::sleep(Duration::from_millis(20));
            let commands = stats.stat("commands");
            card.move_cursor(&lit.head, (step, step))?;
            at_once += stats.stat("commands") - commands;
        }
        Ok(())
    })??;
    // The others met a host that had not answered the move before.
    assert!(at_once > 0, "every move was left to a worker");
    expect_cursor(&lit.head, &lit.picture, &image, (10, 10))
}

fn buffers_cost_nothing_until_shown() -> Outcome {
    let (card, lit) = Lit::alone(510)?;
    lit.expect()?;
    let (host_bytes, shared) = (Node::first().stat("host_bytes"), system::meminfo("Shmem"));
    let cost = cost_of(|| {
        let layout = Layout::packed((1920, 1080), Format::Xrgb8888);
        let framebuffers: Vec<_> = (0..100)
            .map(|_| card.create_dumb(layout.size, 32))
            .collect::<Result<_>>()?;
        for dumb in &framebuffers {
            let id = card.add_framebuffer(dumb.handle, &layout)?;
            card.commit()
                .primary(&lit.head, id, Rect::of_size(lit.size()))
                .test()?;
        }
        assert_eq!(Node::first().stat("host_bytes"), host_bytes);
        assert!(
            system::meminfo("Shmem") < shared + 4096,
            "untouched buffers have pages"
        );
        Ok(framebuffers
            .iter()
            .try_for_each(|dumb| card.close_buffer(dumb.handle))?)
    })?;
    assert_eq!(cost.commands, 0);
    Ok(())
}

/// Pages that a driver pins count as unevictable.
fn idle_buffers_pin_nothing() -> Outcome {
    let (card, lit) = Lit::alone(511)?;
    let frame = lit.framebuffer.layout.bytes();
    let usage = || {
        [
            Node::first().stat("host_bytes"),
            system::meminfo("Unevictable") * 1024,
        ]
    };
    let before = usage();
    for seed in 0..16 {
        card.flip(&lit.head, lit.frame(&card, seed).1.id)?;
    }
    card.flip(&lit.head, lit.framebuffer.id)?;
    let mut after = before;
    let released = wait_until("sixteen idle buffers to be released", || {
        after = usage();
        Ok(after
            .iter()
            .zip(before)
            .all(|(&now, then)| now < then + frame))
    });
    released.map_err(|error| {
        error.context(format!(
            "host and pinned bytes went from {before:?} to {after:?}"
        ))
    })?;
    lit.expect()
}

fn timer_runs() -> bool {
    let timers = node::read("/proc/timer_list");
    timers.contains("vblank") || timers.contains("ochre")
}

/// The core disables vblanks at the first one that no one wants.
fn the_timer_stops_with_the_vblanks() -> Outcome {
    let (card, lit) = Lit::alone(513)?;
    card.show(&lit.head, &slow_mode(), &lit.framebuffer)?;
    let period = Duration::from_secs(1) / SLOW_RATE;
    Ok(wait_until(
        "the timer to stop after one more vblank",
        || {
            let wanted = card.wait_vblank(&lit.head, 1)?.time;
            std::thread::sleep(period);
            Ok(!timer_runs() && fence::monotonic() < wanted + period * 7 / 4)
        },
    )?)
}

fn an_idle_display_runs_nothing() -> Outcome {
    let (card, mut lit) = Lit::alone(512)?;
    wait_until("the vblank timer to show", || {
        Ok(card.queue_vblank(&lit.head, 3, 0).map(|_| timer_runs())?)
    })?;
    wait_until("the vblank timer to stop", || Ok(!timer_runs()))?;
    while card.event_within(Duration::ZERO).is_some() {}

    let counters = Node::first().debugfs("ochre_stats");
    host::trace_start(&["virtio_gpu_cmd_*", "virtio_gpu_update_cursor"])?;
    for _ in 0..5 {
        linger();
        assert!(!timer_runs());
    }
    assert_eq!(host::trace_stop()?, [""; 0]);
    assert_eq!(Node::first().debugfs("ochre_stats"), counters);
    lit.advance(&card, 513)
}
