// SPDX-License-Identifier: GPL-2.0

//! The modes of each backend.

use std::collections::BTreeSet;

use crate::fixture::*;

pub fn tests() -> Vec<Test> {
    let bochs = |m: &Machine| m.device.is_bochs();
    vec![
        case!(odd_sizes_show_exactly).on(virtio),
        test("display/modes/listed_sizes_to_1080p_show_exactly", || {
            listed_sizes_show_exactly(0..=1920 * 1080)
        })
        .on(bochs),
        test("display/modes/larger_listed_sizes_show_exactly", || {
            listed_sizes_show_exactly(1920 * 1080..=u32::MAX)
        })
        .on(|m| !m.device.is_firmware())
        .slow(),
        case!(unlisted_sizes_are_exact_or_refused).on(bochs),
        case!(triple_buffered_1080p).on(bochs),
        case!(firmware_has_one_mode)
            .on(|m| m.device.is_firmware())
            .everywhere(),
    ]
}

fn shows_exactly(card: &Card, mode: Mode) -> Outcome {
    println!("{:?}", mode_size(&mode));
    let lit = Lit::in_mode(card, card.heads()[0], mode, mode.hdisplay.into())?;
    lit.expect()?;
    Ok(card.destroy(lit.framebuffer)?)
}

fn odd_sizes_show_exactly() -> Outcome {
    let card = Card::open();
    let sizes = [(1366, 768), (801, 603), (64, 33)];
    sizes
        .into_iter()
        .try_for_each(|size| shows_exactly(&card, custom_mode(size)))
}

fn listed_sizes_show_exactly(pixels: std::ops::RangeInclusive<u32>) -> Outcome {
    let card = Card::open();
    let mut modes = card.connector(card.heads()[0].connector)?.modes;
    let mut sizes = BTreeSet::new();
    modes.retain(|mode| {
        let (width, height) = mode_size(mode);
        pixels.contains(&(width * height)) && sizes.insert((width, height))
    });
    assert!(sizes.contains(&(1920, 1080)), "only {sizes:?}");
    modes
        .into_iter()
        .try_for_each(|mode| shows_exactly(&card, mode))
}

/// The adapter rounds widths down to a multiple of 8, and has 16 MB.
fn unlisted_sizes_are_exact_or_refused() -> Outcome {
    let card = Card::open();
    let head = card.heads()[0];
    let test = |size| {
        card.commit()
            .mode(&head, &custom_mode(size))
            .detach(head.primary)
            .test()
    };
    refused!(test((4096, 2160)), INVAL);
    shows_exactly(&card, custom_mode((808, 601)))?;
    match test((1366, 768)) {
        Ok(()) => shows_exactly(&card, custom_mode((1366, 768)))?,
        refusal => refused!(refusal, INVAL),
    }
    Ok(())
}

/// Three such frames are 24 MB.
fn triple_buffered_1080p() -> Outcome {
    let card = Card::open();
    let mut lit = Lit::in_mode(&card, card.heads()[0], custom_mode((1920, 1080)), 30)?;
    let first = lit.framebuffer.id;
    let picture = lit.picture.clone();
    lit.advance(&card, 31)?;
    lit.advance(&card, 32)?;
    card.flip(&lit.head, first)?;
    screen::expect(&lit.head, &picture)
}

fn firmware_has_one_mode() -> Outcome {
    let (card, lit) = Lit::first(33)?;
    let modes = card.connector(lit.head.connector)?.modes;
    assert_eq!(
        modes.iter().map(mode_size).collect::<Vec<_>>(),
        [machine().size]
    );
    let (width, height) = machine().size;
    for size in [
        (width - 8, height),
        (width, height - 1),
        (width + 8, height + 8),
    ] {
        let commit = card.commit().mode(&lit.head, &custom_mode(size));
        refused!(commit.detach(lit.head.primary).modeset(), INVAL, "{size:?}");
    }
    lit.expect_unchanged()
}
