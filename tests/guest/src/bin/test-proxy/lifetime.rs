// SPDX-License-Identifier: GPL-2.0

//! Proxies when the native driver, the module or the power goes.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

use guest::seat::FIRST;
use guest::vkms::Vkms;
use harness::driver;

use crate::fixture::*;
use crate::{Desktop, Shared, two_desktops};

pub fn tests() -> Vec<Test> {
    vec![
        // `virtio_gpu` destroys a mutex as it goes, and takes it for each buffer that is freed later.
        case!(unbinding_ends_them_all).on(|m| m.kernel != Kernel::Debug),
        case!(a_device_goes_under_a_lease),
        case!(a_device_goes_while_they_draw),
        case!(a_device_goes_while_they_change),
        case!(unloading_gives_the_card_back),
        case!(unloading_is_tried_at_every_moment),
        case!(they_survive_suspend),
        case!(a_hundred_rounds_leak_nothing).slow(),
    ]
}

fn proxy_parents() -> Vec<String> {
    let mut names = node::names_in("/sys/bus/pci-ochre/devices");
    names.extend(node::names_in("/sys/bus/platform/devices"));
    names.retain(|name| name.starts_with("ochre-"));
    names
}

fn unbinding_ends_them_all() -> Outcome {
    let binding = Binding::find();
    // `virtio_gpu` warns if it goes while the console draws.
    driver::bind_console(false)?;
    let (shared, _, first, second) = two_desktops()?;
    let objects = second.lit.head.objects();
    let lease = second.card.lease_with(&objects, uapi::LEASE_KEEP_LESSOR)?;
    assert_eq!(proxy_parents().len(), 2);
    binding.unbind()?;
    assert_eq!(proxy_parents(), [""; 0]);
    refused!(first.card.add_seat("seat2", 0), NODEV);
    refused!(lease.resources(), NODEV);
    refused!(
        second
            .card
            .flip(&second.lit.head, second.lit.framebuffer.id),
        NODEV
    );
    drop((shared, first, second, lease));

    binding.bind()?;
    let (_shared, _, first, second) = two_desktops()?;
    first.lit.expect()?;
    second.lit.expect()?;
    Ok(driver::bind_console(true)?)
}

/// With one head, so that lockdep can watch.
fn a_device_goes_under_a_lease() -> Outcome {
    for round in 0..3 {
        let vkms = Vkms::with_one_head()?;
        let shared = Shared::attach(vkms.node)?;
        let Desktop { card, lit, .. } = &Desktop::start(shared.first, 0, 804)?;
        let lease = card.lease_with(&lit.head.objects(), uapi::LEASE_KEEP_LESSOR)?;
        let flip = || lease.commit().flip(&lit.head, &lit.framebuffer).apply();
        thread::scope(|scope| {
            let thread = scope.spawn(|| while flip().is_ok() {});
            thread::sleep(Duration::from_millis(100 + 7 * round));
            assert!(!thread.is_finished());
            drop(vkms);
        });
        assert_eq!(proxy_parents(), [""; 0]);
        refused!(lease.resources(), NODEV);
    }
    Ok(())
}

fn a_device_goes_while_they_draw() -> Outcome {
    for round in 0..5 {
        let vkms = Vkms::create()?;
        let shared = Shared::attach(vkms.node)?;
        let seat = shared.admin().add_seat("seat1", 0b10)?;
        let (first, second) = (
            Desktop::start(shared.first, 0, 805)?,
            Desktop::start(seat, 1, 806)?,
        );
        let lease = second
            .card
            .lease_with(&second.lit.head.objects(), uapi::LEASE_KEEP_LESSOR)?;
        let flip = |card: &Card, lit: &Lit| card.commit().flip(&lit.head, &lit.framebuffer).apply();
        let ask = || first.card.connector(first.lit.head.connector).map(drop);
        let calls: [&(dyn Fn() -> Result<()> + Sync); 3] = [
            &|| flip(&first.card, &first.lit),
            &|| flip(&lease, &second.lit),
            &ask,
        ];
        thread::scope(|scope| {
            let threads = calls.map(|call| scope.spawn(move || while call().is_ok() {}));
            thread::sleep(Duration::from_millis(100 + 7 * round));
            assert!(threads.iter().all(|thread| !thread.is_finished()));
            drop(vkms);
        });
        assert_eq!(proxy_parents(), [""; 0]);
        refused!(lease.resources(), NODEV);
    }
    Ok(())
}

fn a_device_goes_while_they_change() -> Outcome {
    for round in 0..5 {
        let vkms = Vkms::create()?;
        let shared = Shared::attach(vkms.node)?;
        let card = shared.first.open();
        let churn = |name, head| -> Result<()> {
            loop {
                let seat = card.add_seat(name, head)?;
                // The node goes before the ioctls fail.
                if let Ok(file) = Card::open_path(seat.primary_path()) {
                    file.resources()?;
                }
                card.move_heads(head, FIRST)?;
                card.remove_seat(name)?;
            }
        };
        thread::scope(|scope| {
            let seats = [("a", 0b01), ("b", 0b10)];
            let threads = seats.map(|(name, head)| scope.spawn(move || churn(name, head)));
            thread::sleep(Duration::from_millis(150 + 37 * round));
            drop(vkms);
            for thread in threads {
                refused!(thread.join().unwrap(), NODEV);
            }
        });
        assert_eq!(proxy_parents(), [""; 0]);
    }
    Ok(())
}

fn unload() -> Outcome {
    Ok(wait_until("the module to unload", || {
        Ok(process::run("rmmod", &["ochre"]).is_ok())
    })?)
}

fn unloading_gives_the_card_back() -> Outcome {
    let native = Node::first();
    let proxy = proxy::Control::open().and_then(|control| {
        let proxy = control.attach(native)?;
        Ok(proxy.open_render().add_seat("seat1", 0b11)?)
    })?;
    let desktop = Desktop::start(proxy, 0, 840)?;
    assert!(process::run("rmmod", &["ochre"]).is_err());
    assert!(process::run("rmmod", &["virtio_gpu"]).is_err());
    // A mapping is the native driver's alone, and outlives the module.
    let Desktop { card, mut lit } = desktop;
    drop(card);
    unload()?;
    assert_eq!((native.proxy(), proxy_parents()), (None, vec![]));
    lit.repaint(Rect::of_size(lit.size()), 841);
    drop(lit);
    Console::clear_to(4).expect()?;
    let (_card, lit) = Lit::first(842)?;
    lit.expect()
}

fn unloading_is_tried_at_every_moment() -> Outcome {
    let (native, is_done) = (Node::first(), AtomicBool::new(false));
    let (mut rounds, unloads) = (0, std::sync::atomic::AtomicU32::new(0));
    // Any step fails if the module has just gone.
    let round = || -> Outcome {
        let control = proxy::Control::open()?;
        let admin = Card::open_path(control.attach(native)?.render_path())?;
        let seat = admin.add_seat("seat1", 0b10)?;
        drop((control, admin));
        let card = Card::open_path(seat.primary_path())?;
        card.resources()?;
        Ok(card.remove_seat("seat1")?)
    };
    thread::scope(|scope| {
        scope.spawn(|| {
            while !is_done.load(Relaxed) {
                // SAFETY: the name is a C string, and nothing is written.
                let result =
                    unsafe { libc::syscall(libc::SYS_delete_module, c"ochre".as_ptr(), 0) };
                unloads.fetch_add((result == 0).into(), Relaxed);
                thread::sleep(Duration::from_millis(fastrand::u64(..40)));
            }
        });
        while rounds < 5 || unloads.load(Relaxed) < 5 {
            rounds += u32::from(round().is_ok());
        }
        is_done.store(true, Relaxed);
    });
    proxy::Control::open()?;
    unload()?;
    let (_card, lit) = Lit::first(843)?;
    lit.expect()
}

/// On `vkms`, since `virtio_gpu` loses its buffers. The pictures are judged by the device's state.
fn they_survive_suspend() -> Outcome {
    let vkms = Vkms::create()?;
    let shared = Shared::attach(vkms.node)?;
    let seat = shared.admin().add_seat("seat1", 0b10)?;
    let desktops = [
        Desktop::start(shared.first, 0, 844)?,
        Desktop::start(seat, 1, 845)?,
    ];
    let binding = Binding::find();
    driver::bind_console(false)?;
    thread::sleep(Duration::from_secs(1));
    binding.unbind()?;
    host::suspend()?;
    binding.bind()?;
    driver::bind_console(true)?;
    for Desktop { card, lit } in &desktops {
        assert_eq!(card.crtc(lit.head.crtc)?.fb_id, lit.framebuffer.id);
        card.flip(&lit.head, lit.framebuffer.id)?;
    }
    Ok(())
}

fn a_hundred_rounds_leak_nothing() -> Outcome {
    let round = |seed| -> Outcome {
        let shared = Shared::machines_card()?;
        let seat = shared.admin().add_seat("seat1", 0b10)?;
        let desktop = Desktop::start(seat, 1, seed)?;
        desktop.card.lease_with(&desktop.lit.head.objects(), 0x1f)?;
        Ok(())
    };
    (0..5).try_for_each(round)?;
    // One page a round would come to 400 KiB.
    without_growth(400, || (0..100).try_for_each(round))
}
