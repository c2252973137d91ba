// SPDX-License-Identifier: GPL-2.0
//! What the owner knows of one program.

use std::fs;
use std::os::fd::OwnedFd;
use std::time::Instant;

use anyhow::{Result, ensure};
use drm::control::LeaseId;
use rustix::process::{Pid, PidfdFlags, pidfd_open};
use serde::{Deserialize, Serialize};

use super::outputs::HeadSet;
use super::peer::Peer;
use crate::mount::Mount;
use crate::uapi;

#[derive(Default)]
pub enum Presence {
    /// Its `run` has this connection.
    Connected(u64),
    /// Its `run` knew the owner before this one. The file can be read once that process has ended.
    Awaited(OwnedFd),
    /// It has ended, and its picture stays until this time. Its outputs are free.
    Lingering(Instant),
    #[default]
    Gone,
}

#[derive(Deserialize, Serialize)]
pub struct Entry {
    #[serde(skip)]
    pub presence: Presence,
    #[serde(skip)]
    pub heads: HeadSet,
    pub name: String,
    pub pid: Option<i32>,
    pub run_pid: i32,
    /// It tells that process from a later one with its id.
    pub run_started: Option<u64>,
    pub uid: u32,
    pub lessee: Option<LeaseId>,
    pub terms: u32,
    pub mount: Mount,
    /// In seconds.
    pub linger: u32,
}

/// When a process started, in clock ticks since the boot.
pub fn start_time(pid: i32) -> Option<u64> {
    let status = fs::read(format!("/proc/{pid}/stat")).ok()?;
    let status = String::from_utf8_lossy(&status);
    let after_name = status.rsplit_once(')')?.1;
    after_name.split_whitespace().nth(19)?.parse().ok()
}

impl Entry {
    pub fn label(&self) -> String {
        format!("{} (pid {})", self.name, self.pid.unwrap_or(self.run_pid))
    }

    pub fn is_running(&self) -> bool {
        matches!(self.presence, Presence::Connected(_) | Presence::Awaited(_))
    }

    pub fn follows_hotplug(&self) -> bool {
        self.lessee.is_some() && self.terms & uapi::LEASE_HOTPLUG != 0
    }

    pub fn check_access(&self, peer: &Peer) -> Result<()> {
        ensure!(
            peer.is_admin || peer.uid == self.uid,
            "{} belongs to user {}, not to you",
            self.label(),
            self.uid
        );
        Ok(())
    }

    /// Waits for the entry's `run`, if that is still there.
    pub fn await_run(&mut self) {
        let open = |pid| pidfd_open(pid, PidfdFlags::empty()).ok();
        let process = Pid::from_raw(self.run_pid.max(0)).and_then(open);
        let is_same = start_time(self.run_pid) == self.run_started;
        self.presence = (process.filter(|_| is_same)).map_or(Presence::Gone, Presence::Awaited);
    }
}
