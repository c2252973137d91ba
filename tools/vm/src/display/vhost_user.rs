// SPDX-License-Identifier: GPL-2.0

//! QEMU's `vhost-user-gpu`: a GPU in a process of its own.

use std::fs::File;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::{Child, Command};

use anyhow::Context;
use harness::Result;

const PROGRAM: &str = "/usr/lib/qemu/vhost-user-gpu";

/// The files of one boot. QEMU listens on the socket, which is also its name for it.
pub const SOCKET: &str = "vhost-user";
pub const LOG: &str = "vhost-user.log";

/// Starts the device, on a connection to QEMU.
pub fn spawn(qemu: UnixStream, dir: &Path) -> Result<Child> {
    Command::new(PROGRAM)
        .arg("--fd=0")
        .stdin(OwnedFd::from(qemu))
        .stderr(File::create(dir.join(LOG))?)
        .spawn()
        .with_context(|| format!("cannot run {PROGRAM}"))
}

/// The device's complaints about the driver in `log`, if it has any.
pub fn report(log: &str) -> Option<String> {
    let log = log.trim();
    (!log.is_empty()).then(|| format!("vhost-user-gpu reported:\n{log}"))
}
