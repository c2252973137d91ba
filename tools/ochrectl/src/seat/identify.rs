// SPDX-License-Identifier: GPL-2.0
//! Finding the keyboard or mouse that is used next.

use std::fs::File;
use std::io::Read;
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use super::udev;
use crate::events;
use crate::input::Input;
use crate::node::names_in;

const TIMEOUT: Duration = Duration::from_secs(60);
const EVENT_BYTES: usize = size_of::<libc::input_event>();

/// Waits for a device whose port is not among the `known`, and returns its port.
pub fn next_used(known: &[String]) -> Result<String> {
    let open = |name: &String| {
        let file = File::open(format!("/dev/input/{name}")).ok()?;
        Some((Input::of_node(&file.metadata().ok()?)?, file))
    };
    let names = names_in("/dev/input");
    let names = names.iter().filter(|name| name.starts_with("event"));
    let mut devices: Vec<_> = names.filter_map(open).collect();
    ensure!(!devices.is_empty(), "there is no input device to identify");
    let which = if known.is_empty() { "the" } else { "the next" };
    crate::warn(&format!("press a key or a button on {which} device"));

    let deadline = Instant::now() + TIMEOUT;
    loop {
        let left = deadline.saturating_duration_since(Instant::now());
        ensure!(
            !left.is_zero(),
            "no device was used within {} seconds",
            TIMEOUT.as_secs()
        );
        let files: Vec<_> = devices.iter().map(|(_, file)| file.as_fd()).collect();
        let states = events::wait(&files, Some(left))?;
        for index in (0..states.len()).rev().filter(|&at| !states[at].is_empty()) {
            let mut events = [0; EVENT_BYTES * 64];
            let Ok(length) = devices[index].1.read(&mut events) else {
                devices.remove(index);
                continue;
            };
            if events[..length].chunks_exact(EVENT_BYTES).any(is_use) {
                let port = udev::port_of_input(&devices.remove(index).0)?;
                if !known.contains(&port) {
                    return Ok(port);
                }
            }
        }
    }
}

/// A press, or a mouse's motion. Not the release or repeat of the Enter that started the command,
/// nor absolute axes, on which sensors and joysticks never rest.
fn is_use(event: &[u8]) -> bool {
    const EV_KEY: u16 = 1;
    const EV_REL: u16 = 2;
    let Some(&[low, high, _, _, a, b, c, d]) = event.last_chunk() else {
        return false;
    };
    matches!(
        (
            u16::from_ne_bytes([low, high]),
            i32::from_ne_bytes([a, b, c, d])
        ),
        (EV_KEY, 1) | (EV_REL, _)
    )
}
