// SPDX-License-Identifier: GPL-2.0

//! A running QEMU. Each submodule adds one kind of thing that the host can do to it.

mod boot;
mod hotplug;
mod post_mortem;
mod ppm;
mod process;
mod screens;
mod tracing;

use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::mpsc::Receiver;
use std::time::Duration;

use harness::protocol::{Frame, Link};
use harness::{Machine, Result};
use tempfile::TempDir;

use self::process::Process;
use crate::log::KernelLog;
use crate::qmp::Qmp;
use crate::trace::Trace;
use crate::vnc::Viewer;

/// What a machine does of its own accord.
pub enum Event {
    Request(Frame),
    Suspended,
    /// It has powered off or reset, with the reason that QEMU gave.
    Down(String),
    /// QEMU has ended.
    Gone,
}

pub struct Vm {
    pub machine: Machine,
    pub name: String,
    pub qmp: Qmp,
    pub link: Link<UnixStream>,
    pub events: Receiver<Event>,
    pub log: KernelLog,
    viewers: Vec<Viewer>,
    /// The size that each head's window has been given.
    windows: Vec<(u32, u32)>,
    trace: Trace,
    follows_cursor: bool,
    /// Whether QEMU has freed the first card. The card leaves QEMU's device list earlier, but
    /// adding a new one before it is freed aborts QEMU.
    unplugged: Arc<AtomicBool>,
    process: Process,
    _device: Option<Process>,
    dir: TempDir,
}

impl Vm {
    /// Puts the hardware back as it was at boot.
    pub fn restore(&mut self) -> Result {
        for head in 0..self.viewers.len() {
            if self.windows[head] != self.machine.size {
                self.resize(head as u32, self.machine.size)?;
            }
        }
        if self.is_unplugged() {
            self.plug()?;
        }
        if !self.trace.events().wanted.is_empty() {
            self.trace_stop()?;
        }
        Ok(())
    }

    /// How long to wait for something that must happen.
    pub fn timeout(&self) -> Duration {
        self.machine.kernel.patience()
    }

    fn wait_until(&self, what: &str, mut condition: impl FnMut() -> Result<bool>) -> Result {
        harness::poll(self.timeout(), what, || Ok(condition()?.then_some(())))
    }

    pub fn cpu_time(&self) -> Result<Duration> {
        self.process.cpu_time()
    }

    /// The path of one of this boot's files.
    pub fn file(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }
}
