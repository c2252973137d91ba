// SPDX-License-Identifier: GPL-2.0

//! What a desktop expects of the system: udev, a seat manager, VTs and a runtime directory.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::path::PathBuf;
use std::process::Command;

use harness::wait_until;
use tempfile::TempDir;

use crate::program::{Program, command};
use crate::{Outcome, process, vt};

const SEATD_SOCKET: &str = "/run/seatd.sock";
const UDEV_SOCKET: &str = "/run/udev/control";

pub struct Session {
    dir: TempDir,
    daemons: Vec<Program>,
}

impl Session {
    pub fn new() -> Outcome<Self> {
        let mut daemons = Vec::new();
        for (daemon, socket) in [
            ("seatd -l error", SEATD_SOCKET),
            ("/usr/lib/systemd/systemd-udevd", UDEV_SOCKET),
        ] {
            // An earlier test's daemon was killed, and left its socket.
            let _ = fs::remove_file(socket);
            daemons.push(Program::start(&mut command(daemon))?);
            wait_until(socket, || Ok(fs::exists(socket)?))?;
        }
        // As at boot: libinput ignores a device that udev has not seen.
        let inputs = [
            "trigger",
            "--action=add",
            "--subsystem-match=input",
            "--settle",
        ];
        process::run("udevadm", &inputs)?;
        Ok(Self {
            dir: tempfile::tempdir()?,
            daemons,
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
        let _ = vt::switch_to(1);
        let _ = fs::write("/dev/tty1", "\x1bc");
        for Program(daemon) in &mut self.daemons {
            let _ = daemon.kill().and_then(|()| daemon.wait());
        }
    }
}
