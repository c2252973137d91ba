// SPDX-License-Identifier: GPL-2.0

//! Measuring input latency and update rate through VNC.

use std::time::{Duration, Instant};

use anyhow::ensure;
use harness::Result;

use crate::vnc::Viewer;

/// The pause between a letter appearing and the next key. It varies, so that keys are spread over
/// the refresh periods of the guest and of the server.
fn rest(count: usize) -> Duration {
    Duration::from_millis(100 + count as u64 * 7 % 30)
}

/// The time from each key press to the first changed pixel, of which none may exceed `timeout`.
pub fn type_letters(viewer: &Viewer, span: Duration, timeout: Duration) -> Result<Vec<Duration>> {
    let (start, mut latencies) = (Instant::now(), Vec::new());
    watch(viewer, rest(0))?;
    for letter in ('a'..='z').cycle().take_while(|_| start.elapsed() < span) {
        let (changes, pressed) = (viewer.changes(), Instant::now());
        viewer.press(letter)?;
        let was_shown = viewer.await_change(changes, pressed + timeout)?;
        ensure!(was_shown, "the letter {letter} did not change the screen");
        latencies.push(pressed.elapsed());
        watch(viewer, rest(latencies.len()))?;
    }
    Ok(latencies)
}

/// How often the picture changes within `span`.
pub fn watch(viewer: &Viewer, span: Duration) -> Result<u64> {
    let (before, end) = (viewer.changes(), Instant::now() + span);
    while Instant::now() < end {
        viewer.await_change(viewer.changes(), end)?;
    }
    Ok(viewer.changes() - before)
}
