// SPDX-License-Identifier: GPL-2.0
//! What can be set on one open file of an input device.

use std::fs::File;
use std::os::fd::AsFd;
use std::time::Duration;

use rustix::event::PollFlags;
use rustix::io::Errno;
use rustix::ioctl::{IntegerSetter, Opcode, Setter, ioctl, opcode};

use crate::events;

/// Whether its device is still there, and it has not been revoked.
pub fn is_live(file: &File) -> bool {
    let states = events::wait(&[file.as_fd()], Some(Duration::ZERO));
    states.is_ok_and(|states| !states[0].contains(PollFlags::HUP))
}

/// Unmasks or masks all events on this file. This works only on `eventN` nodes.
pub fn set_hearing(file: &File, hears: bool) -> Result<(), Errno> {
    #[repr(C)]
    struct InputMask {
        kind: u32,
        codes_size: u32,
        codes: u64,
    }
    const EVIOCSMASK: Opcode = opcode::write::<InputMask>(b'E', 0x93);
    let kinds = if hears { u64::MAX } else { 0 };
    let mask = InputMask {
        // The mask of `EV_SYN` has a bit for each kind of event.
        kind: 0,
        codes_size: size_of_val(&kinds) as u32,
        codes: &raw const kinds as u64,
    };
    // SAFETY: This ioctl reads one `InputMask`, and `codes_size` bytes of `kinds`.
    unsafe { ioctl(file, Setter::<EVIOCSMASK, _>::new(mask)) }
}

/// A grab keeps the device's events from the console and from every other file.
///
/// Returns whether it has changed anything, which it cannot while another file has the grab.
pub fn set_grab(file: &File, grabs: bool) -> bool {
    const EVIOCGRAB: Opcode = opcode::write::<libc::c_int>(b'E', 0x90);
    // SAFETY: This ioctl takes its argument by value.
    unsafe { ioctl(file, IntegerSetter::<EVIOCGRAB>::new_usize(grabs.into())) }.is_ok()
}
