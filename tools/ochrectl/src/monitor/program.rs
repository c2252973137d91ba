// SPDX-License-Identifier: GPL-2.0
//! Running the program for which a monitor is kept.

use std::ffi::OsString;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::Command;

use anyhow::{Context, Result};
use rustix::process::{Pid, Signal, kill_process};

use super::kernel::Plugged;
use crate::events::Signals;

/// Returns its exit status. Signals that ask us to end are passed on to it.
pub fn run(words: &[OsString], monitor: &Plugged) -> Result<u8> {
    let signals = [libc::SIGCHLD, libc::SIGHUP, libc::SIGINT, libc::SIGTERM];
    // SAFETY: The default action runs no code of ours. An inherited SIG_IGN would discard the status.
    unsafe { libc::signal(libc::SIGCHLD, libc::SIG_DFL) };
    let signals = Signals::divert(&signals)?;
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
    let mut child = command
        .spawn()
        .with_context(|| format!("cannot run {:?}", words[0]))?;
    loop {
        let signal = signals.next()?;
        if let Some(status) = child.try_wait()? {
            let killed = status.signal().map(|signal| 128 + signal);
            return Ok(status.code().or(killed).unwrap_or(1) as u8);
        }
        // A terminal's ^C has reached the program already.
        let is_new = !signal.from_kernel || signal.number == libc::SIGHUP;
        let passed = Signal::from_named_raw(signal.number);
        if let Some(signal) = passed.filter(|signal| is_new && *signal != Signal::CHILD) {
            let _ = kill_process(Pid::from_child(&child), signal);
        }
    }
}
