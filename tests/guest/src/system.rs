// SPDX-License-Identifier: GPL-2.0

//! The kernel outside DRM: uevents, memory use and CPUs.

use std::os::fd::OwnedFd;
use std::time::Duration;

use rustix::net::netlink::{KOBJECT_UEVENT, SocketAddrNetlink};
use rustix::net::{AddressFamily, SocketFlags, SocketType, bind, socket_with};

use crate::{Outcome, Result, node, readable};

/// Hears the DRM uevents sent since it was made.
pub struct Uevents(OwnedFd);

impl Uevents {
    pub fn listen() -> Result<Self> {
        let (family, kind) = (AddressFamily::NETLINK, SocketType::DGRAM);
        let socket = socket_with(family, kind, SocketFlags::CLOEXEC, Some(KOBJECT_UEVENT))?;
        bind(&socket, &SocketAddrNetlink::new(0, 1))?;
        Ok(Self(socket))
    }

    /// The `NAME=value` words of the next one, if it comes within `limit`.
    pub fn next_within(&self, limit: Duration) -> Option<Vec<String>> {
        let mut bytes = [0; 4096];
        while readable(&self.0, limit) {
            let length = rustix::io::read(&self.0, &mut bytes).expect("read a uevent");
            let text = String::from_utf8_lossy(&bytes[..length]);
            let words: Vec<_> = text.split('\0').map(String::from).collect();
            if words.iter().any(|word| word == "SUBSYSTEM=drm") {
                return Some(words);
            }
        }
        None
    }

    /// Waits until each of `wanted`, such as `HOTPLUG=1`, has been in some uevent.
    #[track_caller]
    pub fn expect(&self, wanted: &[&str]) {
        let mut missing = wanted.to_vec();
        while !missing.is_empty() {
            let Some(words) = self.next_within(harness::patience()) else {
                panic!("no uevent with {missing:?}");
            };
            missing.retain(|&word| !words.iter().any(|seen| seen == word));
        }
    }
}

/// The size of a page, to which the kernel rounds buffers and mappings.
pub fn page_size() -> u64 {
    rustix::param::page_size() as u64
}

/// A line of `/proc/meminfo`, in KiB, with every CPU's share counted.
pub fn meminfo(name: &str) -> u64 {
    node::write("/proc/sys/vm/stat_refresh", 1);
    node::field(&node::read("/proc/meminfo"), name)
}

/// The KiB in slabs, vmalloc areas and shared memory, once the caches are dropped.
///
/// KASAN holds freed slab objects back, so on the debug kernel those are left to kmemleak.
pub fn kernel_memory() -> u64 {
    node::write("/proc/sys/vm/drop_caches", 2);
    let slabs = (harness::machine().kernel != harness::Kernel::Debug).then_some("Slab");
    let kinds = ["VmallocUsed", "Shmem"].into_iter().chain(slabs);
    kinds.map(meminfo).sum()
}

/// Checks that `sleep` gives `EBUSY`, and that the kernel's log says why.
#[track_caller]
pub fn expect_sleep_refused(sleep: impl FnOnce() -> harness::Result) -> Outcome {
    let reasons = || -> Outcome<usize> {
        let log = std::process::Command::new("dmesg").output()?.stdout;
        Ok(String::from_utf8_lossy(&log)
            .matches("refusing to sleep")
            .count())
    };
    let before = reasons()?;
    let error = sleep().expect_err("the machine has slept");
    let errno = error.downcast_ref::<std::io::Error>();
    assert_eq!(
        errno.and_then(std::io::Error::raw_os_error),
        Some(libc::EBUSY),
        "{error:#}"
    );
    assert_eq!(reasons()?, before + 1);
    Ok(())
}

/// Gives this thread a real-time priority, so that ordinary threads cannot preempt it.
pub fn run_before_all_others() -> Result<()> {
    set_policy(libc::SCHED_FIFO, 1)
}

/// Has this thread give way to every other.
pub fn run_only_when_idle() -> Result<()> {
    set_policy(libc::SCHED_IDLE, 0)
}

fn set_policy(policy: i32, sched_priority: i32) -> Result<()> {
    let priority = libc::sched_param { sched_priority };
    // SAFETY: this only reads its argument.
    crate::check(unsafe { libc::sched_setscheduler(0, policy, &priority) }).map(drop)
}
