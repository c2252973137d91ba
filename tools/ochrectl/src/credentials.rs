// SPDX-License-Identifier: GPL-2.0
//! Who is at the other end of a Unix socket, as the kernel recorded at connect.

use std::io;
use std::os::fd::{AsFd, AsRawFd};

/// The kernel's NGROUPS_MAX.
const MAX_GROUPS: usize = 65536;

pub struct Credentials {
    /// 0 for a process outside our pid namespace, which rustix's `UCred` cannot hold.
    pub pid: i32,
    pub uid: u32,
    pub gid: u32,
}

impl Credentials {
    pub fn of(socket: impl AsFd) -> io::Result<Self> {
        match option(socket, libc::SO_PEERCRED, 3)?[..] {
            [pid, uid, gid] => Ok(Self {
                pid: pid as i32,
                uid,
                gid,
            }),
            _ => Err(io::ErrorKind::InvalidData.into()),
        }
    }

    pub fn is_our_user(&self) -> bool {
        self.uid == rustix::process::geteuid().as_raw()
    }

    pub fn is_trusted(&self) -> bool {
        self.uid == 0 || self.is_our_user()
    }
}

pub fn supplementary_groups(socket: impl AsFd) -> io::Result<Vec<u32>> {
    option(socket, libc::SO_PEERGROUPS, MAX_GROUPS)
}

fn option(socket: impl AsFd, name: i32, max_words: usize) -> io::Result<Vec<u32>> {
    let mut words = vec![0; max_words];
    let mut length = size_of_val(words.as_slice()) as libc::socklen_t;
    let socket = socket.as_fd().as_raw_fd();
    // SAFETY: The kernel writes at most `length` bytes, the size of `words`.
    if unsafe {
        libc::getsockopt(
            socket,
            libc::SOL_SOCKET,
            name,
            words.as_mut_ptr().cast(),
            &mut length,
        )
    } < 0
    {
        return Err(io::Error::last_os_error());
    }
    words.truncate(length as usize / size_of::<u32>());
    Ok(words)
}
