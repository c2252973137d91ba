// SPDX-License-Identifier: GPL-2.0

//! Seats when the hardware, the module or the power goes.

use std::thread;

use guest::seat::{FIRST, Seat};
use harness::driver;

use crate::fixture::*;
use crate::{Desktop, two_desktops};

pub fn tests() -> Vec<Test> {
    vec![
        case!(unbinding_ends_them_all),
        case!(unbinding_while_they_change).once(),
        case!(removal_from_the_pci_bus).once(),
        case!(unloading_ends_them_all).once(),
        case!(they_survive_suspend).once().on(Machine::has_s3),
        case!(the_console_gets_its_head_back).once(),
        case!(a_hundred_rounds_leak_nothing).once().slow(),
    ]
}

fn parents() -> Vec<String> {
    let mut names = node::names_in("/sys/bus/platform/devices");
    names.retain(|name| name.starts_with("ochre-"));
    names
}

fn all_end(remove: impl FnOnce() -> Outcome) -> Outcome {
    let (seat, _empty) = (Seat::add("seat1", 1)?, Seat::add("seat2", 0)?);
    let mut desktop = Desktop::start(*seat, 0, 730)?;
    let lease = desktop
        .card
        .lease_with(&desktop.lit.head.objects(), uapi::LEASE_KEEP_LESSOR)?;
    desktop.card.queue_vblank(&desktop.lit.head, 100_000, 1)?;
    assert_eq!(parents().len(), 2);
    remove()?;
    assert_eq!((Node::all(), parents()), (vec![], vec![]));
    assert!(matches!(desktop.card.next_event(), Event::Vblank { .. }));
    refused!(desktop.card.add_seat("seat3", 0), NODEV);
    refused!(lease.seats(), NODEV);
    desktop.lit.repaint(Rect::of_size(desktop.lit.size()), 731);
    Ok(())
}

fn unbinding_ends_them_all() -> Outcome {
    let binding = Binding::find();
    all_end(|| binding.unbind())?;
    binding.bind()?;
    let desktop = Desktop::start(Node::first(), 0, 732)?;
    assert_eq!(desktop.card.seats()?.len(), 1);
    desktop.lit.expect()?;
    drop(desktop);
    Ok(driver::unload()?)
}

fn unbinding_while_they_change() -> Outcome {
    let binding = Binding::find();
    let churn = |card: &Card, name| -> Result<()> {
        loop {
            card.add_seat(name, 0b01)?;
            card.move_heads(0b11, name)?;
            card.move_heads(0b10, FIRST)?;
            card.remove_seat(name)?;
        }
    };
    let card = Node::first().open_render();
    thread::scope(|scope| -> Outcome {
        let threads = ["a", "b"].map(|name| scope.spawn(|| churn(&card, name)));
        thread::sleep(Duration::from_millis(700));
        binding.unbind()?;
        for thread in threads {
            refused!(thread.join().unwrap(), NODEV);
        }
        Ok(())
    })?;
    assert_eq!((Node::all(), parents()), (vec![], vec![]));
    drop(card);
    Ok(driver::unload()?)
}

fn removal_from_the_pci_bus() -> Outcome {
    let switch = Node::first().sysfs().join("device/remove");
    host::with_second_cpu_off(|| -> Outcome {
        all_end(|| Ok(std::fs::write(switch, "1")?))?;
        Ok(std::fs::write("/sys/bus/pci/rescan", "1")?)
    })??;
    Ok(driver::unload()?)
}

fn unloading_ends_them_all() -> Outcome {
    let (seat, ..) = two_desktops()?;
    driver::bind_console(false)?;
    let file = seat.open();
    assert!(process::run("rmmod", &["ochre"]).is_err());
    drop(file);
    driver::unload()?;
    assert_eq!((Node::all(), parents()), (vec![], vec![]));
    // The seat has given its connectors' numbers back, and not those that it went by.
    driver::load(&machine().params)?;
    let card = Card::open();
    for head in card.heads() {
        assert_eq!(card.connector(head.connector)?.kind.1, head.index + 1);
    }
    Ok(())
}

fn they_survive_suspend() -> Outcome {
    let (_seat, first, second) = two_desktops()?;
    let mut desktops = [first, second];
    // Drawn but not reported, so that a screen which merely stayed as it was does not pass.
    for desktop in &mut desktops {
        desktop.lit.repaint(Rect::new((200, 100), (90, 90)), 733);
    }
    host::suspend()?;
    for (desktop, seed) in desktops.iter_mut().zip(734..) {
        desktop.lit.expect()?;
        desktop.advance(seed)?;
    }
    Ok(())
}

fn the_console_gets_its_head_back() -> Outcome {
    let seat = Seat::add("seat1", 0b11)?;
    let desktop = Desktop::start(*seat, 0, 736)?;
    let console = Console::clear_to(5);
    desktop.lit.expect_unchanged()?;
    drop(seat);
    console.expect()
}

fn a_hundred_rounds_leak_nothing() -> Outcome {
    let rounds = |count| {
        (0..count).try_for_each(|seed| {
            let seat = Seat::add("seat1", 0b10)?;
            Desktop::start(*seat, 1, seed).map(drop)
        })
    };
    rounds(5)?;
    // One page a round would come to 400 KiB.
    without_growth(400, || rounds(100))
}
