// SPDX-License-Identifier: GPL-2.0

//! Becoming master, and being authenticated by one, as `drm_auth.c` has it.

use std::collections::BTreeSet;

use guest::process::{Child, Unprivileged, give_up_root};

use crate::fixture::*;

pub fn tests() -> Vec<Test> {
    let tests = [
        case!(an_ordinary_user_drops_and_regains_master),
        case!(a_passed_file_does_not_pass_that_right),
        case!(a_magic_serves_once_and_for_one_master),
        case!(a_thousand_files_and_ten_thousand_buffers),
    ];
    tests.map(Test::once).into()
}

fn magic_of(card: &Card) -> Result<drm_auth> {
    ioctl::GET_MAGIC.call(card, drm_auth::default())
}

fn an_ordinary_user_drops_and_regains_master() -> Outcome {
    let _user = Unprivileged::with_access_to(Node::first())?;
    let (card, mut lit) = Lit::first(160)?;
    let bystander = Card::open();
    card.drop_master()?;
    refused!(card.flip(&lit.head, lit.framebuffer.id), ACCESS);
    refused!(bystander.set_master(), ACCESS);
    lit.expect_unchanged()?;
    card.set_master()?;
    lit.advance(&card, 161)
}

/// This is how a seat manager keeps control of the file that it hands to a compositor.
fn a_passed_file_does_not_pass_that_right() -> Outcome {
    let card = Card::open();
    let head = card.heads()[0];
    let compositor = Child::fork(|| {
        give_up_root();
        refused!(card.drop_master(), ACCESS);
        refused!(card.set_master(), ACCESS);
        Ok(card.disable_crtc(&head)?)
    });
    compositor?.join()?;
    card.drop_master()?;
    Ok(card.set_master()?)
}

fn a_magic_serves_once_and_for_one_master() -> Outcome {
    let _user = Unprivileged::with_access_to(Node::first())?;
    let (master, client, late) = (Card::open(), Card::open(), Card::open());
    assert_eq!(magic_of(&client)?, magic_of(&client)?);
    refused!(client.authenticate(&client), ACCESS);
    refused!(client.create_buffer(1), ACCESS);
    master.authenticate(&client)?;
    refused!(master.authenticate(&client), INVAL);

    master.drop_master()?;
    let next = Card::open();
    refused!(next.authenticate(&late), INVAL);
    refused!(late.create_buffer(1), ACCESS);
    client.create_buffer(1)?;
    Ok(())
}

fn a_thousand_files_and_ten_thousand_buffers() -> Outcome {
    let (node, master) = (Node::first(), Card::open());
    let path = node.primary_path();
    let clients: Vec<_> = (0..999)
        .map(|_| Card::open_path(&path))
        .collect::<Result<_>>()?;
    let magics: BTreeSet<_> = clients
        .iter()
        .map(|card| Ok(magic_of(card)?.magic))
        .collect::<Result<_>>()?;
    assert_eq!(magics.len(), 999);
    assert_eq!(master.param(uapi::PARAM_OPEN_HANDLES)?, 1000);
    assert_eq!(node.debugfs("ochre_handles").lines().count(), 1000);

    let offset = |_| master.mmap_offset(master.create_buffer(4096)?);
    assert_eq!(
        (0..10_000)
            .map(offset)
            .collect::<Result<BTreeSet<_>>>()?
            .len(),
        10_000
    );
    drop(clients);
    assert_eq!(master.param(uapi::PARAM_IS_SINGULAR)?, 1);
    Ok(())
}
