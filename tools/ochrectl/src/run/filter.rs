// SPDX-License-Identifier: GPL-2.0
//! A seccomp filter that holds a program's open calls until they are answered.
//!
//! It works below the C library, so static and 32-bit programs need nothing special. It is no
//! sandbox: a call that is let through succeeds or fails on the program's own rights.

use std::io;
use std::mem::offset_of;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};

use libc::{seccomp_data, seccomp_notif, seccomp_notif_addfd, seccomp_notif_resp, sock_filter};
use rustix::io::Errno;

#[derive(Clone, Copy)]
pub enum Syscall {
    Open,
    OpenAt,
    OpenAt2,
}

use Syscall::{Open, OpenAt, OpenAt2};

/// The open calls of each ABI: its AUDIT_ARCH_* value, the call's number, and the call.
const SYSCALLS: &[(u32, u32, Syscall)] = {
    const X86_64: u32 = 0xc000_003e;
    const I386: u32 = 0x4000_0003;
    const AARCH64: u32 = 0xc000_00b7;
    const ARM: u32 = 0x4000_0028;
    const RISCV64: u32 = 0xc000_00f3;
    &[
        (X86_64, 2, Open),
        (X86_64, 257, OpenAt),
        (X86_64, 437, OpenAt2),
        (I386, 5, Open),
        (I386, 295, OpenAt),
        (I386, 437, OpenAt2),
        (AARCH64, 56, OpenAt),
        (AARCH64, 437, OpenAt2),
        (ARM, 5, Open),
        (ARM, 322, OpenAt),
        (ARM, 437, OpenAt2),
        (RISCV64, 56, OpenAt),
        (RISCV64, 437, OpenAt2),
    ]
};

#[cfg(not(all(
    target_endian = "little",
    any(
        target_arch = "x86_64",
        target_arch = "x86",
        target_arch = "aarch64",
        target_arch = "arm",
        target_arch = "riscv64"
    )
)))]
compile_error!("SYSCALLS lacks this architecture's open calls");

pub struct Filter(Vec<sock_filter>);

impl Filter {
    pub fn new() -> Self {
        let step = |code: u32, k, jf| sock_filter {
            code: code as u16,
            jt: 0,
            jf,
            k,
        };
        let load =
            |offset: usize| step(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, offset as u32, 0);
        let skip_unless =
            |value, count| step(libc::BPF_JMP | libc::BPF_JEQ | libc::BPF_K, value, count);
        let decide = |action| step(libc::BPF_RET | libc::BPF_K, action, 0);
        let traps = SYSCALLS.iter().flat_map(|&(abi, number, _)| {
            [
                load(offset_of!(seccomp_data, arch)),
                skip_unless(abi, 3),
                load(offset_of!(seccomp_data, nr)),
                skip_unless(number, 1),
                decide(libc::SECCOMP_RET_USER_NOTIF),
            ]
        });
        Self(traps.chain([decide(libc::SECCOMP_RET_ALLOW)]).collect())
    }

    /// Puts this process under the filter and returns the listener. It may follow a fork.
    pub fn install(&self) -> io::Result<OwnedFd> {
        self.try_install().or_else(|error| {
            if error.raw_os_error() != Some(libc::EACCES) {
                return Err(error);
            }
            // Without CAP_SYS_ADMIN, seccomp requires `no_new_privs`.
            rustix::thread::set_no_new_privs(true)?;
            self.try_install()
        })
    }

    fn try_install(&self) -> io::Result<OwnedFd> {
        let program = libc::sock_fprog {
            len: self.0.len() as u16,
            filter: self.0.as_ptr().cast_mut(),
        };
        let flags =
            libc::SECCOMP_FILTER_FLAG_NEW_LISTENER | libc::SECCOMP_FILTER_FLAG_WAIT_KILLABLE_RECV;
        // SAFETY: The kernel only reads `program` and the instructions it points to.
        let listener = unsafe {
            libc::syscall(
                libc::SYS_seccomp,
                libc::SECCOMP_SET_MODE_FILTER,
                flags,
                &program,
            )
        };
        if listener < 0 {
            return Err(io::Error::last_os_error());
        }
        // SAFETY: With NEW_LISTENER the result is a new descriptor, which nothing else owns.
        Ok(unsafe { OwnedFd::from_raw_fd(listener as i32) })
    }
}

/// The listener of a [`Filter`].
pub struct Trap(OwnedFd);

/// A call that waits for its answer.
pub struct Call<'a> {
    trap: &'a Trap,
    id: u64,
    pub thread: u32,
    pub syscall: Option<Syscall>,
    pub arguments: [u64; 6],
}

impl AsFd for Trap {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl Trap {
    pub fn new(listener: OwnedFd) -> Self {
        const SYNC_WAKE_UP: libc::c_ulong = 1;
        // SAFETY: This ioctl takes its flags by value. It only makes round trips quicker.
        unsafe {
            libc::ioctl(
                listener.as_raw_fd(),
                libc::SECCOMP_IOCTL_NOTIF_SET_FLAGS,
                SYNC_WAKE_UP,
            )
        };
        Self(listener)
    }

    /// Takes the call that made the listener readable, unless it has been interrupted since.
    pub fn next(&self) -> Option<Call<'_>> {
        // SAFETY: The struct holds only integers, and the kernel wants it zeroed.
        let mut notice: seccomp_notif = unsafe { std::mem::zeroed() };
        // SAFETY: This ioctl fills one `seccomp_notif`.
        let result = unsafe {
            libc::ioctl(
                self.0.as_raw_fd(),
                libc::SECCOMP_IOCTL_NOTIF_RECV,
                &mut notice,
            )
        };
        let key = (notice.data.arch, notice.data.nr as u32);
        (result == 0).then(|| Call {
            trap: self,
            id: notice.id,
            thread: notice.pid,
            syscall: SYSCALLS
                .iter()
                .find(|row| (row.0, row.1) == key)
                .map(|row| row.2),
            arguments: notice.data.args,
        })
    }
}

impl Call<'_> {
    /// Lets the kernel carry the call out as if there were no filter.
    pub fn proceed(self) {
        self.respond(0, libc::SECCOMP_USER_NOTIF_FLAG_CONTINUE as u32);
    }

    pub fn fail(self, error: Errno) {
        self.respond(-error.raw_os_error(), 0);
    }

    /// Makes the call return a descriptor of `file`.
    pub fn succeed(self, file: impl AsFd, close_on_exec: bool) {
        let request = seccomp_notif_addfd {
            id: self.id,
            flags: libc::SECCOMP_ADDFD_FLAG_SEND as u32,
            srcfd: file.as_fd().as_raw_fd() as u32,
            newfd: 0,
            newfd_flags: if close_on_exec {
                libc::O_CLOEXEC as u32
            } else {
                0
            },
        };
        // SAFETY: This ioctl reads one `seccomp_notif_addfd`.
        if unsafe {
            libc::ioctl(
                self.trap.0.as_raw_fd(),
                libc::SECCOMP_IOCTL_NOTIF_ADDFD,
                &request,
            )
        } < 0
        {
            self.fail(Errno::from_io_error(&io::Error::last_os_error()).unwrap_or(Errno::IO));
        }
    }

    fn respond(self, error: i32, flags: u32) {
        let response = seccomp_notif_resp {
            id: self.id,
            val: 0,
            error,
            flags,
        };
        // SAFETY: This ioctl reads one `seccomp_notif_resp`. It fails only if the caller died.
        unsafe {
            libc::ioctl(
                self.trap.0.as_raw_fd(),
                libc::SECCOMP_IOCTL_NOTIF_SEND,
                &response,
            )
        };
    }
}
