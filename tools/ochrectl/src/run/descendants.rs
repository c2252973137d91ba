// SPDX-License-Identifier: GPL-2.0
//! The program and all that it has started.

use std::fs::{self, File};
use std::io;
use std::path::Path;

use rustix::process::{Pid, PidfdFlags, PidfdGetfdFlags, pidfd_getfd, pidfd_open};

use crate::node::{Node, names_in};

/// Whether a process is this one, or descends from it.
pub fn include(pid: u32) -> bool {
    const MAX_GENERATIONS: usize = 1024;
    let parent = |pid: &u32| {
        let status = fs::read(format!("/proc/{pid}/status")).ok()?;
        String::from_utf8_lossy(&status)
            .lines()
            .find_map(|line| line.strip_prefix("PPid:")?.trim().parse().ok())
    };
    std::iter::successors(Some(pid), parent)
        .take(MAX_GENERATIONS)
        .any(|pid| pid == std::process::id())
}

/// The files of input devices that they have open. Keeping these would hide that they were closed.
pub fn input_files() -> Vec<File> {
    let files = files_that(|path| path.starts_with("/dev/input"));
    files.into_iter().flatten().collect()
}

/// What their files of a card can show.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Display {
    /// They have no lease, or only empty ones.
    None,
    /// A lease has ended with its lessor.
    Revoked,
    Held,
}

pub fn display_on(node: &Node) -> Display {
    let is_card = |path: &Path| {
        path.starts_with("/dev/dri") && fs::metadata(path).map_or(true, |file| node.is(&file))
    };
    // A file that cannot be borrowed is given the benefit of the doubt.
    let judge = |file: io::Result<File>| match file.map(drm::control::get_lease) {
        Ok(Ok(lease)) if lease.crtcs.is_empty() => Display::None,
        Ok(Err(_)) => Display::Revoked,
        Ok(Ok(_)) | Err(_) => Display::Held,
    };
    let displays = files_that(is_card).into_iter().map(judge);
    displays.max().unwrap_or(Display::None)
}

fn files_that(is_wanted: impl Fn(&Path) -> bool) -> Vec<io::Result<File>> {
    let pids = names_in("/proc").into_iter();
    let pids = pids.filter_map(|name| name.parse().ok());
    pids.filter(|&pid| pid != std::process::id() && include(pid))
        .filter_map(|pid| files_of(pid, &is_wanted))
        .flatten()
        .collect()
}

fn files_of(pid: u32, is_wanted: impl Fn(&Path) -> bool) -> Option<Vec<io::Result<File>>> {
    let process = pidfd_open(Pid::from_raw(pid.try_into().ok()?)?, PidfdFlags::empty()).ok()?;
    let borrow = |fd: String| {
        let target = fs::read_link(format!("/proc/{pid}/fd/{fd}")).ok()?;
        let fd = fd.parse().ok().filter(|_| is_wanted(&target))?;
        let file = pidfd_getfd(&process, fd, PidfdGetfdFlags::empty());
        Some(file.map(File::from).map_err(io::Error::from))
    };
    let fds = names_in(format!("/proc/{pid}/fd")).into_iter();
    Some(fds.filter_map(borrow).collect())
}
