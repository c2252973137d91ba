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
        .on(|m| m.device.is_virtio() || m.device.is_bochs())
        .slow(),
        case!(the_raspberry_pi_takes_any_size_that_fits).on(|m| m.device == Device::Raspi),
        case!(the_raspberry_pi_flips_between_two_frames).on(|m| m.device == Device::Raspi),
        case!(unlisted_sizes_are_exact_or_refused).on(bochs),
        case!(triple_buffered_1080p).on(bochs),
        case!(firmware_scales_smaller_modes_up)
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

/// Its firmware has room for only one frame of the last size.
fn the_raspberry_pi_takes_any_size_that_fits() -> Outcome {
    let card = Card::open();
    let head = card.heads()[0];
    for size in [(63, 64), (3841, 64), (64, 2561)] {
        let commit = card.commit().mode(&head, &custom_mode(size));
        refused!(commit.detach(head.primary).test(), INVAL, "{size:?}");
    }
    for size in [(801, 603), (64, 64), (3840, 64), (128, 1281)] {
        let mut lit = Lit::in_mode(&card, head, custom_mode(size), size.0)?;
        lit.expect()?;
        lit.advance(&card, size.1)?;
    }
    Ok(())
}

/// After each flip, the frame that was shown before is still whole in the firmware's memory.
fn the_raspberry_pi_flips_between_two_frames() -> Outcome {
    // Where QEMU's firmware puts them, in rows of 80 pixels.
    const START: u32 = 0x3c10_0000;
    let row = |y: u32| -> Outcome<Vec<u32>> {
        let line = format!("xp /64xw {}", START + y * 80 * 4);
        let dump = host::qmp(
            "human-monitor-command",
            host::json!({ "command-line": line }),
        )?;
        let words = dump.as_str().unwrap_or_default().split_whitespace();
        let words = words.filter_map(|word| u32::from_str_radix(word.strip_prefix("0x")?, 16).ok());
        Ok(words.map(|word| word & 0xff_ffff).collect())
    };
    let card = Card::open();
    let mut lit = Lit::in_mode(&card, card.heads()[0], custom_mode((64, 64)), 34)?;
    for flip in 0..4 {
        let before = lit.picture.clone();
        lit.advance(&card, 35 + flip)?;
        for (half, picture) in [(flip % 2, &before), (1 - flip % 2, &lit.picture)] {
            let expected: Vec<_> = (0..64).map(|x| picture.at(x, 9) & 0xff_ffff).collect();
            assert_eq!(row(half * 64 + 9)?, expected, "flip {flip}, half {half}");
        }
    }
    Ok(())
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

fn firmware_scales_smaller_modes_up() -> Outcome {
    let (card, lit) = Lit::first(33)?;
    let (head, (width, height)) = (lit.head, machine().size);
    let modes = card.connector(head.connector)?.modes;
    let sizes = Vec::from_iter(modes.iter().map(mode_size));
    assert_eq!(sizes[0], (width, height));
    assert!(sizes.contains(&(640, 480)) && !sizes[1..].contains(&sizes[0]));
    for size in [(width + 1, height), (width, height + 1), (319, 200)] {
        let commit = card.commit().mode(&head, &custom_mode(size));
        refused!(commit.detach(head.primary).modeset(), INVAL, "{size:?}");
    }
    lit.expect_unchanged()?;

    for mode in modes {
        let mut lit = Lit::in_mode(&card, head, mode, mode.hdisplay.into())?;
        let (across, down) = lit.size();
        let size = (
            width.min(across * height / down),
            height.min(down * width / across),
        );
        let area = Rect::new(((width - size.0) / 2, (height - size.1) / 2), size);
        let damage = Rect::new((7, 301), (300, 17));
        lit.repaint(damage, 34);
        card.dirty(lit.framebuffer.id, &[damage])?;
        screen::expect(&head, &paint::stretch(&lit.picture, area, (width, height)))?;
    }
    Ok(())
}
