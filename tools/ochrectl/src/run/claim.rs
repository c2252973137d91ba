// SPDX-License-Identifier: GPL-2.0
//! Which of several programs gets an input device.
//!
//! Each `run` whose program wants the device locks one byte of its node, and the lowest byte wins.
//! That holds across cards, owners and users, and a lock ends with its process, however that ends.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;

use rustix::time::{ClockId, clock_gettime};

use crate::input::Input;

/// A program's place in the order: those that name a device come first, and then the oldest.
#[derive(Clone, Copy)]
pub struct Rank(i64);

impl Rank {
    pub fn starting_now(names_devices: bool) -> Self {
        const UNNAMED: i64 = 1 << 62;
        let now = clock_gettime(ClockId::Boottime);
        let nanoseconds = now.tv_sec * 1_000_000_000 + now.tv_nsec;
        Self(nanoseconds + if names_devices { 0 } else { UNNAMED })
    }
}

pub struct Claim {
    /// The device's `eventN`.
    pub node: File,
    rank: Rank,
    /// Whether one of the program's files has been given the grab.
    pub has_grab: bool,
}

impl Claim {
    pub fn new(input: &Input, rank: Rank) -> io::Result<Self> {
        let path = input.event_node().ok_or(io::ErrorKind::NotFound)?;
        let claim = Self {
            node: File::open(path)?,
            rank,
            has_grab: false,
        };
        claim.lock(libc::F_OFD_SETLK, libc::F_RDLCK, rank.0, 1)?;
        Ok(claim)
    }

    pub fn is_first(&self) -> bool {
        let rival = self.lock(libc::F_OFD_GETLK, libc::F_WRLCK, 0, self.rank.0);
        rival.is_ok_and(|kind| kind == libc::F_UNLCK)
    }

    /// Runs an `fcntl` lock command, and returns the resulting `l_type`.
    fn lock(&self, command: i32, kind: i32, start: i64, length: i64) -> io::Result<i32> {
        let mut range = libc::flock {
            l_type: kind as i16,
            l_whence: libc::SEEK_SET as i16,
            l_start: start,
            l_len: length,
            l_pid: 0,
        };
        // SAFETY: Both commands read one `flock`, and write no more.
        match unsafe { libc::fcntl(self.node.as_raw_fd(), command, &raw mut range) } {
            -1 => Err(io::Error::last_os_error()),
            _ => Ok(range.l_type.into()),
        }
    }
}
