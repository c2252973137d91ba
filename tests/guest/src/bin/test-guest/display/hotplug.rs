// SPDX-License-Identifier: GPL-2.0

//! Windows that the host resizes, closes and opens.

use guest::system::Uevents;

use crate::fixture::*;

pub fn tests() -> Vec<Test> {
    vec![
        case!(a_resize_changes_the_preferred_mode).on(virtio),
        case!(a_head_goes_and_comes).on(virtio),
    ]
}

fn a_resize_changes_the_preferred_mode() -> Outcome {
    let card = Card::open();
    let heads = card.heads();
    for size in [(1366, 768), (900, 700)] {
        let uevents = Uevents::listen()?;
        host::resize(0, size.0, size.1)?;
        // A client probes when it hears of a change, and must find the new mode by the last one.
        loop {
            uevents.expect(&["HOTPLUG=1"]);
            if mode_size(&card.preferred_mode(&heads[0])) == size {
                break;
            }
        }
        Lit::in_mode(&card, heads[0], card.preferred_mode(&heads[0]), size.0)?.expect()?;
    }
    assert_eq!(mode_size(&card.preferred_mode(&heads[1])), machine().size);
    Ok(())
}

fn a_head_goes_and_comes() -> Outcome {
    let (card, mut staying) = Lit::first(120)?;
    let mut going = Lit::new(&card, card.heads()[1], 121)?;
    let uevents = Uevents::listen()?;
    let await_status = |connected| -> Outcome<Connector> {
        loop {
            uevents.expect(&["HOTPLUG=1"]);
            let connector = card.connector(going.head.connector)?;
            if connector.connected == connected {
                return Ok(connector);
            }
        }
    };
    host::disconnect(1)?;
    assert!(await_status(false)?.modes.is_empty());
    // A client that has not noticed yet goes on flipping.
    card.flip(&going.head, going.framebuffer.id)?;
    staying.advance(&card, 122)?;

    host::connect(1)?;
    let mode = await_status(true)?
        .preferred_mode()
        .expect("a preferred mode");
    assert_eq!(mode_size(&mode), machine().size);
    going.advance(&card, 123)
}
