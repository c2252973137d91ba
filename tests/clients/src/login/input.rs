// SPDX-License-Identifier: GPL-2.0

//! The host's keyboard and tablet.

use guest::Outcome;
use harness::host::{self, json};

/// QEMU's range for an absolute axis.
const AXIS_RANGE: u32 = 0x8000;

/// Presses and releases a key in one go, so that a slow guest does not see it repeat.
pub fn press(key: &str) -> Outcome {
    let event = |down| {
        let key = json!({ "type": "qcode", "data": key });
        json!({ "type": "key", "data": { "down": down, "key": key } })
    };
    host::qmp(
        "input-send-event",
        json!({ "events": [event(true), event(false)] }),
    )?;
    Ok(())
}

/// Points at the middle of a pixel of a screen of this size.
pub fn point_at((x, y): (u32, u32), (width, height): (u32, u32)) -> Outcome {
    let event = |axis, at: u32, side: u32| {
        let value = (2 * at + 1) * AXIS_RANGE / (2 * side);
        json!({ "type": "abs", "data": { "axis": axis, "value": value } })
    };
    let events = [event("x", x, width), event("y", y, height)];
    host::qmp("input-send-event", json!({ "events": events }))?;
    Ok(())
}
