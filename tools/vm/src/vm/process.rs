// SPDX-License-Identifier: GPL-2.0

//! A child process: QEMU, or a vhost-user device.

use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::Child;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{bail, ensure};
use harness::Result;

/// The process of QEMU or of a device, which ends when this is dropped.
pub struct Process {
    child: Child,
    stderr: Option<JoinHandle<()>>,
}

impl Process {
    /// `stderr` is the thread that reads the child's standard error.
    pub fn new(child: Child, stderr: Option<JoinHandle<()>>) -> Self {
        Self { child, stderr }
    }

    /// Waits until the process listens on `socket`.
    pub fn connect(&mut self, socket: &Path) -> Result<UnixStream> {
        let deadline = Instant::now() + Duration::from_secs(120);
        loop {
            if let Ok(stream) = UnixStream::connect(socket) {
                return Ok(stream);
            }
            if let Some(status) = self.child.try_wait()? {
                bail!("QEMU did not start ({status})");
            }
            ensure!(
                Instant::now() < deadline,
                "QEMU did not open {}",
                socket.display()
            );
            thread::sleep(Duration::from_millis(10));
        }
    }

    /// The time that all of its threads, past and present, have run.
    pub fn cpu_time(&self) -> Result<Duration> {
        let mut clock = 0;
        let mut time = libc::timespec {
            tv_sec: 0,
            tv_nsec: 0,
        };
        // SAFETY: Each call writes only to the local that it is given.
        let failed = unsafe {
            libc::clock_getcpuclockid(self.child.id() as i32, &mut clock) != 0
                || libc::clock_gettime(clock, &mut time) != 0
        };
        ensure!(!failed, "cannot read QEMU's CPU clock");
        Ok(Duration::new(time.tv_sec as u64, time.tv_nsec as u32))
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // On this signal QEMU flushes its files and gives the terminal back.
        let pid = rustix::process::Pid::from_child(&self.child);
        let mut running = || matches!(self.child.try_wait(), Ok(None));
        let deadline = Instant::now() + Duration::from_secs(10);
        if running() {
            let _ = rustix::process::kill_process(pid, rustix::process::Signal::TERM);
        }
        while running() && Instant::now() < deadline {
            thread::sleep(Duration::from_millis(10));
        }
        let _ = self.child.kill();
        let _ = self.child.wait();
        self.stderr.take().map(JoinHandle::join);
    }
}
