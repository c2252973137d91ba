// SPDX-License-Identifier: GPL-2.0
//! Deciding whether a trapped call opens the card, its fbdev or an input device, under whatever name.

use std::ffi::{CStr, OsStr};
use std::fs::{self, File};
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::sync::Once;

use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;

use super::Devices;
use super::filter::{Call, Syscall, Trap};
use crate::input;

static FBDEV_WARNING: Once = Once::new();

pub fn answer(trap: &Trap, devices: &mut Devices) {
    let Some(call) = trap.next() else { return };
    let Some((pinned, flags)) = target(&call) else {
        return call.proceed();
    };
    let Devices { lessor, inputs } = devices;
    let cloexec = flags.contains(OFlags::CLOEXEC);
    match pinned.metadata() {
        Ok(file) if lessor.node.is(&file) => reply(call, lessor.open(flags, false), cloexec),
        // A program that takes the first card that opens would show on the wrong screen.
        Ok(file) if is_for_writing(flags) && lessor.node.is_another_seat(&file) => {
            call.fail(Errno::ACCESS);
        }
        // We open with our rights, which must not exceed the caller's.
        Ok(file) if input::is_node(&file) && (!inputs.allows(&file) || is_our_user(&call)) => {
            reply(call, inputs.open(&pinned, flags, lessor), cloexec);
        }
        Ok(file) if input::is_node(&file) => {
            call.proceed();
            inputs.look_soon();
        }
        Ok(file) if is_for_writing(flags) && lessor.node.shares_hardware_with_fbdev(&file) => {
            FBDEV_WARNING.call_once(|| {
                crate::warn(
                    "the program may not draw to /dev/fb, which is the text console's picture and \
                     shows on no leased output; choose the program's DRM or KMS output",
                );
            });
            call.fail(Errno::BUSY);
        }
        _ => call.proceed(),
    }
}

fn is_for_writing(flags: OFlags) -> bool {
    flags.intersects(OFlags::WRONLY | OFlags::RDWR)
}

fn reply(call: Call, opened: Result<impl AsFd, Errno>, cloexec: bool) {
    match opened {
        Ok(file) => call.succeed(file, cloexec),
        Err(error) => call.fail(error),
    }
}

fn is_our_user(call: &Call) -> bool {
    let ours = rustix::process::geteuid().as_raw();
    fs::metadata(format!("/proc/{}", call.thread)).is_ok_and(|thread| thread.uid() == ours)
}

/// The file that the call would open, pinned with `O_PATH`, and the call's flags.
///
/// The program can change its memory after we have read it. That gains it nothing: it gets
/// either its lease or what it could have opened anyway.
fn target(call: &Call) -> Option<(File, OFlags)> {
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
    let pin = OFlags::PATH | OFlags::CLOEXEC | (flags & OFlags::NOFOLLOW);
    Some((
        rustix::fs::open(path, pin, Mode::empty()).ok()?.into(),
        flags,
    ))
}
