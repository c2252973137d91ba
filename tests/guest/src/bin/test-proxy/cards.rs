// SPDX-License-Identifier: GPL-2.0

//! Attaching a card, what its proxies look like, and giving it back.

use std::os::fd::AsRawFd;

use guest::proxy::{Control, path_file};
use guest::seat::FIRST;
use guest::system::Uevents;

use crate::fixture::*;
use crate::{Desktop, Shared, head_of, two_desktops};

pub fn tests() -> Vec<Test> {
    vec![
        case!(a_refusal_leaves_the_card_as_it_was),
        case!(look_like_the_native_one),
        case!(libdrm_tells_them_apart),
        case!(a_head_goes_there_and_back),
        case!(hear_of_monitors),
        case!(the_last_seat_gives_the_card_back),
        case!(share_buffers),
    ]
}

fn a_refusal_leaves_the_card_as_it_was() -> Outcome {
    let (native, control) = (Node::first(), Control::open()?);
    let (master, mut lit) = Lit::first(810)?;
    refused!(control.attach(native), BUSY);
    lit.advance(&master, 811)?;
    drop((master, lit));

    let attach = |card_fd: i32, render_fd: i32, flags| {
        let (card_fd, render_fd) = (card_fd as u32, render_fd as u32);
        uapi::ATTACH.call(
            &control.0,
            with!(uapi::Attach {
                card_fd,
                render_fd,
                flags
            }),
        )
    };
    let paths = [
        native.primary_path(),
        native.render_path(),
        "/dev/null".into(),
    ];
    let files = paths.map(|path| path_file(path).expect("a node"));
    let [card, render, null] = files.each_ref().map(AsRawFd::as_raw_fd);
    let opened = std::fs::File::open(native.render_path())?;
    refused!(attach(card, render, 1), INVAL);
    refused!(attach(null, -1, 0), INVAL);
    refused!(attach(card, null, 0), INVAL);
    refused!(attach(card, card, 0), INVAL);
    refused!(attach(card, opened.as_raw_fd(), 0), INVAL);
    refused!(attach(render, -1, 0), BUSY);
    refused!(attach(9999, -1, 0), BADF);
    assert_eq!(native.proxy(), None);

    let proxy = control.attach(native)?;
    assert_eq!(control.attach(native), Ok(proxy));
    refused!(control.attach(proxy), INVAL);
    let render_node = proxy.open_render();
    let _nobody = process::Unprivileged::with_access_to(proxy)?;
    assert!(std::fs::File::open("/dev/ochre").is_err());
    refused!(render_node.add_seat("seat1", 0b10), ACCESS);
    Ok(())
}

fn look_like_the_native_one() -> Outcome {
    let describe = |card: Card| -> Result<_> {
        let caps = Vec::from_iter((1..=0x15).map(|cap| card.cap(cap)));
        let resources = card.resources()?;
        let connector = card.connector(resources.connectors[0])?;
        let formats = card.plane(resources.planes[0])?.formats;
        let modes = connector.modes.len();
        Ok((card.version()?.name, caps, resources, modes, formats))
    };
    let native = describe(Card::open())?;
    let shared = Shared::machines_card()?;
    assert_eq!(describe(shared.first.open())?, native);

    let seat = shared.admin().add_seat("seat1", 0b10)?;
    assert_eq!(seat.open_render().version()?.name, "virtio_gpu");
    for (node, own) in [(shared.first, 0), (seat, 1)] {
        let resources = node.open().resources()?;
        assert_eq!(resources.connectors, [native.2.connectors[own]]);
        assert_eq!(resources.planes, native.2.planes);
    }
    // A program that opens the native card is not its master, and disturbs no seat.
    refused!(shared.native.open().set_master(), BUSY);
    Ok(())
}

fn libdrm_tells_them_apart() -> Outcome {
    let shared = Shared::machines_card()?;
    let seat = shared.admin().add_seat("seat1", 0b10)?;
    let report = process::run("drmdevice", &[])?;
    // It goes on to look each node up by its descriptor, and prints the same for it.
    let devices = Vec::from_iter(report.split("device[").skip(1));
    let mut addresses = Vec::new();
    for node in [shared.native, shared.first, seat] {
        let path = format!(" {}\n", node.primary_path().display());
        let listed = |text: &&&str| text.contains(&format!("nodes[0]{path}"));
        let found = Vec::from_iter(devices.iter().filter(listed));
        assert_eq!(found.len(), 3, "{node:?} in {report}");
        for text in &found {
            let words = text.split_whitespace().collect::<Vec<_>>().join(" ");
            let render_node = node.render_path().display().to_string();
            for wanted in [
                "bustype 0000",
                "vendor_id 1af4",
                "device_id 1050",
                &render_node,
            ] {
                assert!(words.contains(wanted), "no {wanted} in {text}");
            }
        }
        let domain = found[0].lines().find(|line| line.contains("domain"));
        assert!(!addresses.contains(&domain), "{report}");
        addresses.push(domain);
    }
    Ok(())
}

/// The first desktop does nothing about the move, as one that is slow to notice it.
fn a_head_goes_there_and_back() -> Outcome {
    let shared = Shared::machines_card()?;
    let mut first = Desktop::start(shared.first, 0, 812)?;
    let lost = Lit::new(&first.card, head_of(&first.card, 1)?, 813)?;
    let uevents = Uevents::listen()?;
    let seat = first.card.add_seat("seat1", 0b10)?;
    uevents.expect(&["HOTPLUG=1", &format!("MINOR={}", shared.first.0)]);
    screen::expect_off(&lost.head)?;
    refused!(first.card.connector(lost.head.connector), NOENT);

    let mut second = Desktop::start(seat, 1, 814)?;
    first.card.flip(&lost.head, lost.framebuffer.id)?;
    second.lit.expect_unchanged()?;
    second.advance(815)?;
    first.advance(816)?;

    first.card.move_heads(0b10, FIRST)?;
    screen::expect_off(&lost.head)?;
    assert_eq!(second.card.resources()?.connectors, [0u32; 0]);
    first.card.show(&lost.head, &lost.mode, &lost.framebuffer)?;
    lost.expect()?;
    first.card.remove_seat("seat1")?;
    refused!(second.card.version(), NODEV);
    lost.expect_unchanged()
}

fn hear_of_monitors() -> Outcome {
    let (_shared, seat, _first, second) = two_desktops()?;
    for (change, wanted) in [
        (host::disconnect as fn(u32) -> _, false),
        (host::connect, true),
    ] {
        let uevents = Uevents::listen()?;
        change(1)?;
        while second.card.connector(second.lit.head.connector)?.connected != wanted {
            uevents.expect(&[&format!("MINOR={}", seat.0)]);
        }
    }
    Ok(())
}

fn the_last_seat_gives_the_card_back() -> Outcome {
    let native = Node::first();
    let control = Control::open()?;
    let proxy = control.attach(native)?;
    proxy.open_render().add_seat("seat1", 0b10)?;
    drop(control);
    assert_eq!(native.proxy(), Some(proxy));

    let mut first = Desktop::start(proxy, 0, 817)?;
    first.card.remove_seat("seat1")?;
    first.advance(818)?;
    drop(first);
    assert_eq!(native.proxy(), None);
    assert!(!proxy.sysfs().exists());
    let card = native.open();
    let mut heads = card.heads().into_iter();
    heads.try_for_each(|head| Lit::new(&card, head, 819)?.expect())
}

fn share_buffers() -> Outcome {
    let (_shared, _, first, second) = two_desktops()?;
    let buffer = &first.lit.framebuffer;
    let handle = second.card.import(first.card.export(buffer.handle)?)?;
    let id = second.card.add_framebuffer(handle, &buffer.layout)?;
    second.card.flip(&second.lit.head, id)?;
    screen::expect(&second.lit.head, &first.lit.picture)
}
