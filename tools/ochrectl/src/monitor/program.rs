// SPDX-License-Identifier: GPL-2.0
//! Running the program for which a monitor is kept.

use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::process::Command;

use anyhow::{Context, Result};
use rustix::process::Pid;

use super::kernel::Plugged;
use crate::child;

/// Returns its exit status. Signals that ask us to end are passed on to it.
pub fn run(words: &[OsString], monitor: &Plugged) -> Result<u8> {
    let signals = child::divert_signals()?;
    let (mask, mut command) = (signals.former_mask(), Command::new(&words[0]));
    command.args(&words[1..]);
    command.env("OCHRE_OUTPUT", &monitor.output);
    command.env("OCHRE_CAMERA", &monitor.camera);
    // SAFETY: The closure makes one system call, and does not allocate.
    unsafe {
        command.pre_exec(move || {
            mask.apply();
            Ok(())
        })
    };
    let spawned = command.spawn();
    let program = Pid::from_child(&spawned.with_context(|| format!("cannot run {:?}", words[0]))?);
    loop {
        if let Some(status) = child::relay_signal(&signals, program)? {
            return Ok(status);
        }
    }
}
