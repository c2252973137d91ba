// SPDX-License-Identifier: GPL-2.0

//! What a desktop expects of the system: udev, a seat manager, VTs and a runtime directory.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::path::PathBuf;
use std::process::Command;

use guest::Outcome;
use harness::wait_until;
use tempfile::TempDir;

use crate::program::{Program, command};

const ACTIVE_VT: &str = "/sys/class/tty/tty0/active";
const SEATD_SOCKET: &str = "/run/seatd.sock";
const UDEV_SOCKET: &str = "/run/udev/control";
const VT_ACTIVATE: libc::Ioctl = 0x5606;

pub struct Session {
    dir: TempDir,
}

impl Session {
    pub fn new() -> Outcome<Self> {
        for (daemon, socket) in [
            ("seatd", SEATD_SOCKET),
            ("/usr/lib/systemd/systemd-udevd", UDEV_SOCKET),
        ] {
            // An earlier test's daemon was killed, and left its socket.
            let _ = fs::remove_file(socket);
            Program::start(&mut command(daemon))?;
            wait_until(socket, || Ok(fs::exists(socket)?))?;
        }
        Ok(Self {
            dir: tempfile::tempdir()?,
        })
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    pub fn command(&self, line: &str) -> Command {
        let mut command = command(line);
        command
            .env("XDG_RUNTIME_DIR", self.dir.path())
            .env("HOME", self.dir.path());
        command
    }

    pub fn active_vt(&self) -> Outcome<u32> {
        Ok(fs::read_to_string(ACTIVE_VT)?
            .trim()
            .trim_start_matches("tty")
            .parse()?)
    }

    pub fn switch_to(&self, vt: u32) -> Outcome {
        let console = File::open("/dev/tty0")?;
        // SAFETY: this ioctl takes a number.
        guest::check(unsafe { libc::ioctl(console.as_raw_fd(), VT_ACTIVATE, vt) })?;
        Ok(wait_until("the VT switch", || {
            Ok(self.active_vt().is_ok_and(|active| active == vt))
        })?)
    }
}

impl Drop for Session {
    /// After a failure a client may hold the VT, which would hide the console from later tests.
    fn drop(&mut self) {
        const KDSETMODE: libc::Ioctl = 0x4b3a;
        const VT_SETMODE: libc::Ioctl = 0x5602;
        const KD_TEXT: libc::c_ulong = 0;
        let automatic_switching = [0u8; 8];
        for console in (2..=5).filter_map(|vt| File::open(format!("/dev/tty{vt}")).ok()) {
            // SAFETY: the first ioctl reads a `vt_mode`, of 8 bytes; the second takes a number.
            unsafe {
                libc::ioctl(console.as_raw_fd(), VT_SETMODE, &automatic_switching);
                libc::ioctl(console.as_raw_fd(), KDSETMODE, KD_TEXT);
            }
        }
        let _ = self.switch_to(1);
        let _ = fs::write("/dev/tty1", "\x1bc");
    }
}
