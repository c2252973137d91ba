// SPDX-License-Identifier: GPL-2.0

//! EDIDs that the user supplies.

use std::fs;

use crate::fixture::*;

const SIZE: (u32, u32) = (720, 400);

pub fn tests() -> Vec<Test> {
    vec![
        case!(an_override_is_used),
        case!(a_firmware_file_is_used).on(can_load_edids),
    ]
}

const FIRMWARE_PARAMETER: &str = "/sys/module/drm/parameters/edid_firmware";

fn can_load_edids(_: &Machine) -> bool {
    fs::exists(FIRMWARE_PARAMETER).unwrap_or(false)
}

/// An EDID 1.4 block whose only timing, the preferred one, is `SIZE` at about 60 Hz.
fn edid() -> Vec<u8> {
    let mut block = vec![0; 128];
    block[1..7].fill(0xff);
    block[8..10].copy_from_slice(&[0x3c, 0x68]);
    block[18..21].copy_from_slice(&[1, 4, 0x80]);
    block[38..54].fill(1);
    let ((width, height), (blank_columns, blank_rows)) = (SIZE, (160, 20));
    let clock = ((width + blank_columns) * (height + blank_rows) * 60 / 10_000).to_le_bytes();
    block[54..56].copy_from_slice(&clock[..2]);
    block[56..59].copy_from_slice(&[width as u8, blank_columns as u8, (width >> 8 << 4) as u8]);
    block[59..62].copy_from_slice(&[height as u8, blank_rows as u8, (height >> 8 << 4) as u8]);
    block[62..65].copy_from_slice(&[48, 32, 0x36]);
    block[71] = 0x18;
    block[127] = block.iter().fold(0u8, |sum, &byte| sum.wrapping_sub(byte));
    block
}

/// Checks the first connector with the EDID that `set` supplies, and again after `unset`.
fn is_used(set: impl FnOnce(&str) -> Outcome, unset: impl FnOnce(&str)) -> Outcome {
    let card = Card::open();
    let head = card.heads()[0];
    let name = format!("Virtual-{}", card.connector(head.connector)?.kind.1);
    let look = || -> Outcome<_> {
        let size = mode_size(&card.preferred_mode(&head));
        let blob = card.property(head.connector, "EDID")? as u32;
        Ok((size, card.blob(blob).unwrap_or_default()))
    };
    let before = look()?;
    set(&name)?;
    let during = look();
    let shown =
        Lit::in_mode(&card, head, card.preferred_mode(&head), 490).and_then(|lit| lit.expect());
    unset(&name);

    let fixed = machine().device.is_firmware();
    assert_eq!(during?, (if fixed { before.0 } else { SIZE }, edid()));
    assert_eq!(look()?, before);
    shown
}

fn an_override_is_used() -> Outcome {
    let path = |name: &str| {
        format!(
            "/sys/kernel/debug/dri/{}/{name}/edid_override",
            Node::first().0
        )
    };
    is_used(
        |name| Ok(fs::write(path(name), edid())?),
        |name| node::write(path(name), "reset"),
    )
}

fn a_firmware_file_is_used() -> Outcome {
    fs::create_dir_all("/lib/firmware")?;
    fs::write("/lib/firmware/test.edid", edid())?;
    is_used(
        |name| Ok(fs::write(FIRMWARE_PARAMETER, format!("{name}:test.edid"))?),
        // A string parameter cannot be written empty, so this names no connector.
        |_| node::write(FIRMWARE_PARAMETER, "None:test.edid"),
    )
}
