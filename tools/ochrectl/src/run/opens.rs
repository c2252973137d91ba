// SPDX-License-Identifier: GPL-2.0
//! Deciding whether a trapped call opens the card, under whatever name.

use std::ffi::{CStr, OsStr};
use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;

use rustix::fs::OFlags;

use super::Leases;
use super::filter::{Call, Syscall, Trap};
use crate::card::Node;

pub fn answer(trap: &Trap, leases: &Leases) {
    let Some(call) = trap.next() else { return };
    match flags_if_card(&call, leases.node) {
        None => call.proceed(),
        Some(flags) => match leases.open(flags) {
            Ok(file) => call.succeed(file, flags.contains(OFlags::CLOEXEC)),
            Err(error) => call.fail(error),
        },
    }
}

/// The program can change its memory after we have read it. That gains it nothing: it gets
/// either its lease or what it could have opened anyway.
fn flags_if_card(call: &Call, node: &Node) -> Option<OFlags> {
    let process = format!("/proc/{}", call.thread);
    let memory = File::open(format!("{process}/mem")).ok()?;
    let [first, second, third, ..] = call.arguments;
    let (dir, path_address, flags) = match call.syscall? {
        Syscall::Open => (libc::AT_FDCWD, first, second),
        Syscall::OpenAt => (first as i32, second, third),
        Syscall::OpenAt2 => {
            // The flags come first in `struct open_how`.
            let mut flags = [0; 8];
            memory.read_exact_at(&mut flags, third).ok()?;
            (first as i32, second, u64::from_ne_bytes(flags))
        }
    };
    let flags = OFlags::from_bits_retain(flags as u32);
    if flags.intersects(OFlags::PATH | OFlags::DIRECTORY)
        || flags.contains(OFlags::CREATE | OFlags::EXCL)
    {
        return None;
    }

    let mut buffer = [0; libc::PATH_MAX as usize];
    let length = memory.read_at(&mut buffer, path_address).ok()?;
    let path = CStr::from_bytes_until_nul(&buffer[..length])
        .ok()?
        .to_bytes();
    let start = match (path.first()?, dir) {
        (b'/', _) => format!("{process}/root"),
        (_, libc::AT_FDCWD) => format!("{process}/cwd/"),
        _ => format!("{process}/fd/{dir}/"),
    };
    let path = [start.as_bytes(), path].concat();
    let path = OsStr::from_bytes(&path);
    let target = if flags.contains(OFlags::NOFOLLOW) {
        fs::symlink_metadata(path)
    } else {
        fs::metadata(path)
    };
    node.is(&target.ok()?).then_some(flags)
}
