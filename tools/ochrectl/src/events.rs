// SPDX-License-Identifier: GPL-2.0
//! Waiting for files and signals.

use std::io;
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, FromRawFd, OwnedFd};
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::retry_on_intr;

/// Waits until some of `files` can be read or have hung up, and tells the state of each.
pub fn wait(files: &[BorrowedFd], limit: Option<Duration>) -> io::Result<Vec<PollFlags>> {
    let limit = limit.and_then(|limit| Timespec::try_from(limit).ok());
    let mut polled: Vec<_> = files
        .iter()
        .map(|file| PollFd::new(file, PollFlags::IN))
        .collect();
    retry_on_intr(|| poll(&mut polled, limit.as_ref()))?;
    Ok(polled.iter().map(PollFd::revents).collect())
}

/// Signals that are read from a file instead of being delivered.
pub struct Signals {
    file: OwnedFd,
    former_mask: Mask,
}

#[derive(Clone, Copy)]
pub struct Mask(libc::sigset_t);

pub struct Signal {
    pub number: i32,
    /// It came from the kernel, as a terminal's do, and not from a process.
    pub from_kernel: bool,
}

impl Signals {
    pub fn divert(numbers: &[i32]) -> io::Result<Self> {
        let (mut set, mut former) = (MaybeUninit::zeroed(), MaybeUninit::zeroed());
        // SAFETY: Both pointers are to whole signal sets, for which zeroes are valid.
        let (file, former) = unsafe {
            libc::sigemptyset(set.as_mut_ptr());
            for &number in numbers {
                libc::sigaddset(set.as_mut_ptr(), number);
            }
            libc::sigprocmask(libc::SIG_BLOCK, set.as_ptr(), former.as_mut_ptr());
            (
                libc::signalfd(-1, set.as_ptr(), libc::SFD_CLOEXEC),
                former.assume_init(),
            )
        };
        if file < 0 {
            return Err(io::Error::last_os_error());
        }
        // SAFETY: `signalfd` has just made this descriptor, and nothing else owns it.
        let file = unsafe { OwnedFd::from_raw_fd(file) };
        Ok(Self {
            file,
            former_mask: Mask(former),
        })
    }

    pub fn former_mask(&self) -> Mask {
        self.former_mask
    }

    pub fn next(&self) -> io::Result<Signal> {
        let mut record = [0; size_of::<libc::signalfd_siginfo>()];
        retry_on_intr(|| rustix::io::read(&self.file, &mut record))?;
        // SAFETY: The record has the size of this struct, which holds only integers.
        let info: libc::signalfd_siginfo = unsafe { std::mem::transmute(record) };
        Ok(Signal {
            number: info.ssi_signo as i32,
            from_kernel: info.ssi_code == libc::SI_KERNEL,
        })
    }
}

impl AsFd for Signals {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.file.as_fd()
    }
}

impl Mask {
    /// Makes this the set of blocked signals. It may follow a fork.
    pub fn apply(&self) {
        // SAFETY: The set is initialised, and the former one is not asked for.
        unsafe { libc::sigprocmask(libc::SIG_SETMASK, &self.0, std::ptr::null_mut()) };
    }
}
