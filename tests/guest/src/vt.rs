// SPDX-License-Identifier: GPL-2.0

//! Virtual terminals.

use std::fs::{self, File};
use std::os::fd::AsRawFd;

use harness::wait_until;

use crate::{Outcome, check};

const VT_ACTIVATE: libc::Ioctl = 0x5606;

pub fn active() -> Outcome<u32> {
    let name = fs::read_to_string("/sys/class/tty/tty0/active")?;
    Ok(name.trim().trim_start_matches("tty").parse()?)
}

pub fn switch_to(vt: u32) -> Outcome {
    let console = File::open("/dev/tty0")?;
    // SAFETY: this ioctl takes a number.
    check(unsafe { libc::ioctl(console.as_raw_fd(), VT_ACTIVATE, vt) })?;
    Ok(wait_until("the VT switch", || {
        Ok(active().is_ok_and(|active| active == vt))
    })?)
}
