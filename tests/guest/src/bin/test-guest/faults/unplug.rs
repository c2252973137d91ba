// SPDX-License-Identifier: GPL-2.0

//! The device goes away under its clients. The rules are those of "Device Hot-Unplug" in the
//! kernel's `Documentation/gpu/drm-uapi.rst`.

use std::thread;

use guest::fence::ManualFence;
use harness::driver;

use crate::fixture::*;

pub fn tests() -> Vec<Test> {
    let on_pci = |m: &Machine| {
        matches!(m.device, Device::Virtio | Device::Bochs)
            || (m.arch, m.device) == (Arch::Arm64, Device::BochsDisplay)
    };
    vec![
        case!(unbind_and_rebind).with_sw_sync(),
        case!(removal_from_the_pci_bus).with_sw_sync().on(on_pci),
        case!(hot_unplug)
            .with_sw_sync()
            .on(|m| m.device.is_pluggable())
            .everywhere(),
        case!(unbind_under_busy_clients),
        case!(no_interrupt_is_handled_during_a_reset).on(virtio),
        case!(unbind_with_a_fence_that_never_signals)
            .with_sw_sync()
            .once()
            .slow(),
        case!(a_native_driver_takes_over)
            .with_sw_sync()
            .on(|m| m.device.is_firmware() && m.arch == Arch::X86_64)
            .last(),
        case!(the_other_card_goes_on)
            .with_sw_sync()
            .on(|m| m.cards > 1)
            .everywhere(),
    ]
}

/// Has one of everything outstanding while `remove` takes the device away, and still while
/// `after` runs.
fn survives(remove: impl FnOnce() -> Outcome, after: impl FnOnce() -> Outcome) -> Outcome {
    let node = Node::first();
    let (path, owner, render) = (node.primary_path(), node.open(), node.open_bystander());
    let head = owner.heads()[0];
    let lease = owner.lease_with(
        &head.objects(),
        uapi::LEASE_KEEP_LESSOR | uapi::LEASE_NOTIFY,
    )?;
    let mut lit = Lit::new(&lease, head, 610)?;
    let next = lit.frame(&lease, 611).1;
    lease.set_cursor(&head, &cursor_image(&lease, (64, 64), 612).1, (0, 0))?;
    let handle = render.create_buffer(1 << 20)?;
    let (offset, dma_buf) = (render.mmap_offset(handle)?, render.export(handle)?);
    let mut untouched = [
        render.map(handle, 1 << 20)?,
        Mapping::new(&dma_buf, 0, 1 << 20)?,
    ];

    owner.queue_vblank(&head, 100_000, 1)?;
    let rendered = ManualFence::new()?;
    let commit = lease
        .commit()
        .flip(&head, &next)
        .in_fence(&head, &rendered.fd);
    let shown =
        commit.send_with_out_fence(&head, DRM_MODE_ATOMIC_NONBLOCK | DRM_MODE_PAGE_FLIP_EVENT)?;
    thread::scope(|scope| {
        scope.spawn(|| {
            linger();
            rendered.signal().expect("signal the fence");
        });
        remove()
    })?;

    assert!(readable(&shown, patience()), "the out-fence did not signal");
    lease.next_flip();
    assert!(matches!(owner.next_event(), Event::Vblank { .. }));
    for card in [&owner, &render, &*lease] {
        refused!(card.version(), NODEV);
        refused!(card.create_buffer(4096), NODEV);
        refused!(card.change_lease(lease.id, &[], 0), NODEV);
        refused!(card.create_lease(&[]), NODEV);
        refused!(card.reclaim(), NODEV);
    }
    refused!(lease.flip(&head, next.id), NODEV);
    refused!(Mapping::new(&render, offset, 4096), NODEV);
    refused!(Card::open_path(path), NOENT);
    assert!(render.fdinfo().contains("pos:"));

    lit.repaint(Rect::of_size(lit.size()), 613);
    untouched.iter_mut().for_each(|memory| memory.fill(1));
    after()
}

#[track_caller]
fn shows_again() -> Outcome {
    wait_until("the card to return", || {
        Ok(Node::all()
            .first()
            .is_some_and(|node| node.primary_path().exists()))
    })?;
    let (_card, lit) = Lit::first(614)?;
    expect_no_cursor(&lit.head, &lit.picture)
}

/// After this the module must unload, which it cannot while a file is kept alive.
fn comes_back(remove: impl FnOnce() -> Outcome, restore: impl FnOnce() -> Outcome) -> Outcome {
    survives(remove, || restore().and_then(|()| shows_again()))?;
    Ok(driver::unload()?)
}

fn unbind_and_rebind() -> Outcome {
    let binding = Binding::find();
    comes_back(|| binding.unbind(), || binding.bind())
}

fn removal_from_the_pci_bus() -> Outcome {
    let parent = Node::first().sysfs().join("device").canonicalize()?;
    let function = parent
        .ancestors()
        .find(|path| path.join("remove").exists())
        .expect("a PCI function");
    let write = |path| Ok(std::fs::write(path, "1")?);
    host::with_second_cpu_off(|| {
        comes_back(
            || write(function.join("remove")),
            || write("/sys/bus/pci/rescan".into()),
        )
    })?
}

fn hot_unplug() -> Outcome {
    host::with_second_cpu_off(|| comes_back(|| Ok(host::unplug()?), || Ok(host::plug()?)))?
}

/// Repeats a call until the device is gone. While it goes, the CRTC may be found off.
fn until_gone(mut call: impl FnMut() -> Result<()>) {
    loop {
        match call() {
            Ok(()) | Err(Errno::BUSY | Errno::INVAL) => thread::sleep(Duration::from_millis(1)),
            Err(Errno::NODEV) => return,
            Err(other) => panic!("{other}"),
        }
    }
}

fn unbind_under_busy_clients() -> Outcome {
    let (binding, path) = (Binding::find(), Node::first().bystander_path());
    let (card, lit) = Lit::first(615)?;
    let (head, id) = (lit.head, lit.framebuffer.id);
    let cursor = cursor_image(&card, (64, 64), 616).1;
    thread::scope(|scope| {
        scope.spawn(|| until_gone(|| card.flip(&head, id)));
        scope.spawn(|| until_gone(|| card.dirty(id, &[])));
        scope.spawn(|| until_gone(|| card.set_cursor(&head, &cursor, (0, 0))));
        scope.spawn(|| until_gone(|| card.wait_vblank(&head, 2).map(drop)));
        scope.spawn(|| while Card::open_path(&path).is_ok() {});
        linger();
        binding.unbind()
    })?;
    drop((card, lit, cursor));
    binding.bind()?;
    shows_again()?;
    Ok(driver::unload()?)
}

/// QEMU refuses access to the registers of a GPU that it is resetting. That crashes an arm64 guest,
/// and any machine fails by QEMU's warning. About one round in five has an interrupt at that moment.
fn no_interrupt_is_handled_during_a_reset() -> Outcome {
    let binding = Binding::find();
    for _ in 0..20 {
        busy::amid_flips(|| binding.unbind())?;
        binding.bind()?;
    }
    shows_again()
}

fn unbind_with_a_fence_that_never_signals() -> Outcome {
    let binding = Binding::find();
    let (card, lit) = Lit::first(617)?;
    let never = ManualFence::new()?;
    card.commit()
        .flip(&lit.head, &lit.framebuffer)
        .in_fence(&lit.head, &never.fd)
        .queue()?;
    binding.unbind()?;
    card.next_flip();
    drop((card, lit));
    Ok(driver::unload()?)
}

fn the_other_card_goes_on() -> Outcome {
    let other = Node::all()[1].open();
    let head = Head {
        index: machine().heads,
        ..other.heads()[0]
    };
    let mut lit = Lit::new(&other, head, 618)?;
    let binding = Binding::find();
    survives(|| binding.unbind(), || lit.advance(&other, 619))
}

/// The firmware's framebuffer lies in the memory of a Bochs adapter, whose C driver evicts it.
fn a_native_driver_takes_over() -> Outcome {
    survives(
        || process::run("modprobe", &["bochs"]).map(drop),
        || {
            let (card, mut lit) = Lit::first(624)?;
            assert_eq!(card.version()?.name, "bochs-drm");
            lit.advance(&card, 625)?;
            // Nothing of Ochre's may still be writing to that memory.
            lit.expect_unchanged()
        },
    )?;
    Ok(driver::unload()?)
}
