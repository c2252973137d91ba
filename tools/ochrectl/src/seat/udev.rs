// SPDX-License-Identifier: GPL-2.0
//! Talking to udev.

use std::os::unix::net::UnixDatagram;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};

use super::names::port_in;
use crate::input::Input;
use crate::system;

/// Connects with the wrong socket type: `EPROTOTYPE` shows that udev listens, without using the
/// only slot in its backlog.
pub fn is_running() -> bool {
    let refusal = UnixDatagram::unbound().and_then(|socket| socket.connect("/run/udev/control"));
    refusal.is_err_and(|error| error.raw_os_error() == Some(libc::EPROTOTYPE))
}

pub fn reload() -> Result<()> {
    if !is_running() {
        return Ok(());
    }
    // `udevadm` waits for udev to hang up. A worker that udev forks just then holds the connection
    // until the queue is empty, which it never is while a rule runs us. The next call ends that worker.
    let reload = || system::run("udevadm", &["control", "--reload", "--timeout=5"]).map(drop);
    // Unless systemd has made its socket, udev refuses a caller while another is waiting.
    let retry = |outcome: Result<()>, _| {
        outcome.or_else(|_| {
            std::thread::sleep(Duration::from_millis(200));
            reload()
        })
    };
    (0..10)
        .fold(reload(), retry)
        .context("cannot reload udev's rules")
}

/// Lets the next command find the devices on their seats. A busy udev is no failure of ours.
pub fn settle() {
    if is_running() {
        let _ = system::run("udevadm", &["settle", "--timeout=30"]);
    }
}

/// Worked out afresh: at boot, udev may not have come to the device yet.
pub fn port_of(sysfs_dir: &Path) -> Result<String> {
    let dir = sysfs_dir.to_string_lossy();
    let output = system::run("udevadm", &["test-builtin", "path_id", &dir])?;
    let text = String::from_utf8_lossy(&output.stdout);
    let path = text
        .lines()
        .find_map(|line| line.trim().strip_prefix("ID_PATH="));
    port_in(path.context("it has no ID_PATH")?)
}

pub fn port_of_input(input: &Input) -> Result<String> {
    port_of(input.dir())
        .with_context(|| format!("udev cannot tell where {:?} is plugged in", input.name()))
}
