// SPDX-License-Identifier: GPL-2.0
//! Standing in for a program: passing signals on to it, and its exit status back.

use std::io;

use rustix::process::{self, Pid, Signal, WaitOptions};

use crate::events::Signals;

/// Call this before starting the program.
pub fn divert_signals() -> io::Result<Signals> {
    // SAFETY: The default action runs no code of ours. An inherited SIG_IGN would discard
    // the program's exit status.
    unsafe { libc::signal(libc::SIGCHLD, libc::SIG_DFL) };
    Signals::divert(&[
        libc::SIGCHLD,
        libc::SIGHUP,
        libc::SIGINT,
        libc::SIGQUIT,
        libc::SIGTERM,
        libc::SIGUSR1,
        libc::SIGUSR2,
    ])
}

/// Waits for a signal and acts on it. Returns the program's exit status once it has ended.
pub fn relay_signal(signals: &Signals, program: Pid) -> io::Result<Option<u8>> {
    let signal = signals.next()?;
    if signal.number == libc::SIGCHLD {
        return Ok(reap(program));
    }
    // A terminal's ^C has reached the program already.
    let is_new = !signal.from_kernel || signal.number == libc::SIGHUP;
    if let Some(signal) = Signal::from_named_raw(signal.number).filter(|_| is_new) {
        let _ = process::kill_process(program, signal);
    }
    Ok(None)
}

/// Collects every child that has ended, and returns the status of `program` if it is one.
fn reap(program: Pid) -> Option<u8> {
    let mut found = None;
    while let Ok(Some((child, status))) = process::wait(WaitOptions::NOHANG) {
        if child == program {
            let code = status
                .exit_status()
                .or(status.terminating_signal().map(|signal| 128 + signal));
            found = code.map(|code| code as u8);
        }
    }
    found
}
