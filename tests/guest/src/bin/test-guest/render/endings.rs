// SPDX-License-Identifier: GPL-2.0

//! Clients, devices and the module go away in mid-work. Every fence signals, and nothing is left.

use std::thread;

use guest::process::Child;
use harness::driver;

use super::display::Rendered;
use super::*;

pub fn tests() -> Vec<Test> {
    let stalling = [
        case!(a_killed_sender_leaves_nothing),
        case!(an_unbind_ends_all_work),
        case!(so_does_removal_from_the_bus),
        case!(fences_outlive_the_module),
        case!(no_suspend_takes_a_context_away),
    ];
    let mut tests = vec![
        case!(a_closed_file_finishes_its_work).on(ochre),
        case!(the_console_follows_a_killed_master).on(ochre),
        case!(many_clients_leak_nothing).on(ochre).limit(300),
        case!(an_unbind_under_busy_clients).on(ochre),
        case!(an_unbind_empties_the_window)
            .on(ochre_with_blobs)
            .limit(300),
        case!(a_suspend_waits_for_the_window_to_empty)
            .on(ochre_with_blobs)
            .limit(300),
    ];
    tests.extend(stalling.map(|test| test.on(ochre).with_sw_sync()));
    tests
}

fn a_closed_file_finishes_its_work() -> Outcome {
    let (card, heir) = (client(), client());
    let texture = card.texture(SMALL)?;
    let inherited = share(&texture, &card, &heir)?;
    (1..=500).try_for_each(|colour| card.fill(&texture, colour))?;
    let done = card.submission(&[]).fenced()?;
    drop(card);
    fence::outcome(&done)?;
    expect_colour(&heir, &inherited, 500)?;
    expect_host_objects([1, 1])
}

fn a_killed_sender_leaves_nothing() -> Outcome {
    let card = client();
    card.init_context(&[[CONTEXT_NUM_RINGS, 1], [CONTEXT_POLL_RINGS_MASK, 1]])?;
    let texture = card.texture(SMALL)?;
    let stalled = Stalled::filling(&card, &texture, 1)?;
    let behind = card.submission(&[]).on_ring(0).fenced()?;
    let sender = Child::fork(move || {
        loop {
            card.fill(&texture, 2)?;
        }
    })?;
    let other = client();
    let dependent = other.submission(&[]).after(&stalled.done).fenced()?;
    thread::sleep(Duration::from_secs(1));
    assert_eq!(fence::status(&behind), None);
    sender.kill()?;
    refused!(fence::outcome(&stalled.done), CANCELED);
    assert!(readable(&behind, patience()));
    fence::outcome(&dependent)?;
    expect_host_objects([1, 0])?;
    expect_to_render(&other)
}

fn the_console_follows_a_killed_master() -> Outcome {
    let console = Console::clear_to(2);
    let (card, shown) = Rendered::first(770)?;
    shown.expect()?;
    let master = Child::fork(move || {
        // The whole of it has to move, with its mapping.
        let shown = shown;
        loop {
            card.fill(&shown.texture, 0x80)?;
            card.flip(&shown.head, shown.framebuffer.id)?;
        }
    })?;
    host::wait_screen(0, "the child's frames", |seen| {
        seen.at(0, 0) & 0xff_ffff == 0x80
    })?;
    master.kill()?;
    console.expect()?;
    expect_host_objects([0, 0])
}

fn many_clients_leak_nothing() -> Outcome {
    let rounds = |count| {
        for _ in 0..count {
            let card = client();
            let (texture, handle) = (card.texture(SMALL)?, card.create_syncobj()?);
            card.export(texture.handle)?;
            for point in 1..=60 {
                let (outputs, handles) = ([with!(SyncPoint { handle, point })], [texture.handle]);
                card.submission(&[0; 64])
                    .using(&handles)
                    .signalling(&outputs)
                    .fenced()?;
            }
            card.wait_syncobj(handle, 1, patience())?;
        }
        expect_host_objects([0, 0])
    };
    rounds(10)?;
    // Three pages a round, or 200 bytes a job, would come to 1200 KiB.
    without_growth(600, || rounds(100))
}

/// Has work of every kind outstanding while `remove` takes the device away.
fn ends_all_work(remove: impl FnOnce() -> Outcome, restore: impl FnOnce() -> Outcome) -> Outcome {
    let console = Console::clear_to(4);
    let (display, shown) = Rendered::first(771)?;
    let card = client();
    card.init_context(&[[CONTEXT_NUM_RINGS, 1], [CONTEXT_POLL_RINGS_MASK, 1]])?;
    let texture = share(&shown.texture, &display, &card)?;
    let mut memory = card.map_resource(texture.handle, 4096)?;
    let dma_buf = card.export(texture.handle)?;
    let stalled = Stalled::filling(&card, &texture, 1)?;
    let on_ring = card.submission(&[]).on_ring(0).fenced()?;
    display
        .commit()
        .flip(&shown.head, &shown.framebuffer)
        .queue()?;
    let nothing = card.submission(&virgl::NOTHING);
    floods::fill_queue(&card, nothing);

    thread::scope(|scope| {
        let sender = scope.spawn(|| nothing.send());
        let waiter = scope.spawn(|| card.wait_idle(texture.handle));
        linger();
        remove()?;
        refused!(sender.join().expect("the sender"), NODEV);
        Outcome::Ok(waiter.join().expect("the waiter")?)
    })?;
    refused!(fence::outcome(&stalled.done), NODEV);
    refused!(fence::outcome(&on_ring), NODEV);
    assert!(readable(&dma_buf, Duration::ZERO));
    assert_eq!(card.next_event(), Event::FenceSignaled);
    display.next_flip();
    refused!(nothing.send(), NODEV);
    refused!(card.texture(SMALL), NODEV);
    refused!(card.host_param(PARAM_3D_FEATURES), NODEV);
    memory.fill(1);

    restore()?;
    wait_until("the card to return", || Ok(!Node::all().is_empty()))?;
    console.expect()?;
    // To the new device, the old one's buffers and fences are another's.
    let new = client();
    refused!(new.import(&dma_buf), NODEV);
    new.submission(&[]).after(&stalled.done).finish()?;
    expect_to_render(&new)?;
    stalled.gate.signal()?;
    drop((display, shown, card, memory, dma_buf, new));
    Ok(driver::unload()?)
}

fn an_unbind_ends_all_work() -> Outcome {
    let binding = Binding::find();
    ends_all_work(|| binding.unbind(), || binding.bind())
}

fn so_does_removal_from_the_bus() -> Outcome {
    let function = Node::first().sysfs().join("device").canonicalize()?;
    let write = |path| Ok(std::fs::write(path, "1")?);
    host::with_second_cpu_off(|| {
        ends_all_work(
            || write(function.join("remove")),
            || write("/sys/bus/pci/rescan".into()),
        )
    })?
}

fn an_unbind_under_busy_clients() -> Outcome {
    let binding = Binding::find();
    let steps: [fn(&Card, &Texture) -> Result<()>; 4] = [
        |card, texture| card.fill(texture, 1),
        |card, _| card.submission(&[]).finish(),
        |card, texture| card.download(texture).map(drop),
        |card, _| card.close_buffer(card.texture(SMALL)?.handle),
    ];
    for _ in 0..3 {
        thread::scope(|scope| {
            for step in steps {
                let card = client();
                let texture = card.texture(SMALL)?;
                scope.spawn(move || {
                    let mut results = std::iter::repeat_with(|| step(&card, &texture));
                    assert_eq!(results.find_map(Result::err), Some(Errno::NODEV));
                });
            }
            thread::sleep(Duration::from_millis(500));
            binding.unbind()
        })?;
        binding.bind()?;
    }
    expect_to_render(&client())?;
    Ok(driver::unload()?)
}

/// QEMU takes far longer to unmap so many than it is given for one command.
const MANY_BLOBS: usize = 200;

/// QEMU keeps what is in its window over a reset, and aborts when such an id is mapped again.
fn an_unbind_empties_the_window() -> Outcome {
    let (binding, mut old) = (Binding::find(), venus::mapped_blobs(MANY_BLOBS, 1)?);
    binding.unbind()?;
    binding.bind()?;
    // These take the same ids and the same places.
    let new = venus::mapped_blobs(MANY_BLOBS, 2)?;
    old.iter_mut().for_each(|memory| memory.fill(3));
    assert_eq!([new[0][0], new[1][0]], [2, 0]);
    // Those that are being freed count too.
    drop((old, new));
    driver::reload("")?;
    venus::mapped_blobs(MANY_BLOBS, 4)?;
    Ok(driver::unload()?)
}

fn a_suspend_waits_for_the_window_to_empty() -> Outcome {
    let blobs = venus::mapped_blobs(MANY_BLOBS, 1)?;
    system::expect_sleep_refused(host::suspend)?;
    assert_eq!([blobs[0][0], blobs[1][0]], [1, 0]);
    drop(blobs);
    host::suspend()?;
    assert_eq!(host_objects(), [0, 0]);
    venus::mapped_blobs(MANY_BLOBS, 2)?;
    Ok(driver::unload()?)
}

fn fences_outlive_the_module() -> Outcome {
    let card = client();
    let finished = card.submission(&[]).fenced()?;
    fence::outcome(&finished)?;
    let stalled = Stalled::filling(&card, &card.texture(SMALL)?, 1)?;
    drop(card);
    driver::unload()?;
    assert_eq!(fence::status(&finished), Some(Ok(())));
    assert!(matches!(fence::status(&stalled.done), Some(Err(_))));
    stalled.gate.signal()?;
    driver::load(&machine().params)?;
    let card = client();
    card.submission(&[])
        .after(&fence::merge(&finished, &stalled.done)?)
        .finish()?;
    expect_to_render(&card)
}

/// This machine's device is reset by every kind of sleep.
fn no_suspend_takes_a_context_away() -> Outcome {
    let console = Console::clear_to(5);
    let (display, mut shown) = Rendered::first(772)?;
    shown.expect()?;
    let (card, unused) = (client(), client());
    let texture = card.texture(SMALL)?;
    let stalled = Stalled::filling(&card, &texture, 1)?;
    system::expect_sleep_refused(host::suspend)?;
    system::expect_sleep_refused(|| host::enter_sleep_state("freeze"))?;
    shown.expect()?;
    stalled.release()?;
    expect_colour(&card, &texture, 1)?;
    shown.advance(&display, 773)?;

    let dma_buf = card.export(texture.handle)?;
    drop((display, shown, card));
    expect_host_objects([0, 1])?;
    system::expect_sleep_refused(host::suspend)?;

    // A file that has not rendered yet stands in nobody's way.
    drop(dma_buf);
    host::suspend()?;
    console.expect()?;
    expect_to_render(&unused)
}
