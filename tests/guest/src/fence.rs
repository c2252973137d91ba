// SPDX-License-Identifier: GPL-2.0

//! Fences that a test signals when it likes, and sync objects.

use std::fs::File;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::time::Duration;

use drm_sys::*;
use rustix::time::{ClockId, clock_gettime};

use crate::ioctl::{self, IN, OUT, Request, address};
use crate::{Card, Errno, Result, readable};

#[repr(C)]
#[derive(Default)]
struct CreateFence {
    value: u32,
    name: [u8; 32],
    fence: i32,
}

/// From `drivers/dma-buf/sw_sync.c`.
const CREATE_FENCE: Request<CreateFence> = Request::new(IN | OUT, b'W', 0);
const INCREMENT: Request<u32> = Request::new(IN, b'W', 1);

/// `DMA_BUF_IOCTL_IMPORT_SYNC_FILE`, whose argument is the flags and a sync file.
const IMPORT_SYNC_FILE: Request<[i32; 2]> = Request::new(IN, b'b', 3);
const DMA_BUF_SYNC_WRITE: i32 = 2;
/// `DMA_BUF_IOCTL_EXPORT_SYNC_FILE`, with the same argument.
const EXPORT_SYNC_FILE: Request<[i32; 2]> = Request::new(IN | OUT, b'b', 2);

/// From `sync_file.h`. Both arguments start with a name of eight words.
const MERGE: Request<[i32; 12]> = Request::new(IN | OUT, b'>', 3);
const FILE_INFO: Request<[i32; 14]> = Request::new(IN | OUT, b'>', 4);

/// How a fence's work ended, if it has.
pub fn status(fence: &OwnedFd) -> Option<Result<()>> {
    match FILE_INFO.call(fence, [0; 14]).expect("a sync file")[8] {
        0 => None,
        1 => Some(Ok(())),
        error => Some(Err(Errno::from_raw_os_error(-error))),
    }
}

/// Waits for a fence, and returns how its work ended.
#[track_caller]
pub fn outcome(fence: &OwnedFd) -> Result<()> {
    readable(fence, harness::patience());
    status(fence).expect("the fence did not signal")
}

/// A fence that signals once both have.
pub fn merge(first: &OwnedFd, second: &OwnedFd) -> Result<OwnedFd> {
    let mut request = [0; 12];
    request[8] = second.as_raw_fd();
    let merged = MERGE.call(first, request)?[9];
    // SAFETY: the kernel has just made this descriptor for us.
    Ok(unsafe { OwnedFd::from_raw_fd(merged) })
}

/// A fence for all the work on a buffer so far.
pub fn of_buffer(dma_buf: &OwnedFd) -> Result<OwnedFd> {
    let [_, fence] = EXPORT_SYNC_FILE.call(dma_buf, [DMA_BUF_SYNC_WRITE, -1])?;
    // SAFETY: the kernel has just made this descriptor for us.
    Ok(unsafe { OwnedFd::from_raw_fd(fence) })
}

/// Marks a buffer as being written until `fence` signals, as a renderer would.
pub fn attach(fence: &OwnedFd, dma_buf: &OwnedFd) -> Result<()> {
    let request = [DMA_BUF_SYNC_WRITE, fence.as_raw_fd()];
    IMPORT_SYNC_FILE.call(dma_buf, request).map(drop)
}

/// A fence that signals on `signal`, or when it is dropped.
pub struct ManualFence {
    timeline: File,
    pub fd: OwnedFd,
}

impl ManualFence {
    pub fn new() -> std::io::Result<Self> {
        let timeline = File::open("/sys/kernel/debug/sync/sw_sync")?;
        let fence = CREATE_FENCE
            .call(&timeline, with!(CreateFence { value: 1 }))?
            .fence;
        // SAFETY: the kernel has just made this descriptor for us.
        let fd = unsafe { OwnedFd::from_raw_fd(fence) };
        Ok(Self { timeline, fd })
    }

    pub fn attach_to(&self, dma_buf: &OwnedFd) -> Result<()> {
        attach(&self.fd, dma_buf)
    }

    pub fn signal(&self) -> Result<()> {
        INCREMENT.call(&self.timeline, 1).map(drop)
    }
}

/// The clock of vblank timestamps and of deadlines.
pub fn monotonic() -> Duration {
    Duration::try_from(clock_gettime(ClockId::Monotonic)).expect("a time after boot")
}

impl Card {
    pub fn create_syncobj(&self) -> Result<u32> {
        Ok(ioctl::SYNCOBJ_CREATE
            .call(self, drm_syncobj_create::default())?
            .handle)
    }

    /// Puts a sync file's fence in a sync object.
    pub fn fill_syncobj(&self, handle: u32, fence: &OwnedFd) -> Result<()> {
        let flags = DRM_SYNCOBJ_FD_TO_HANDLE_FLAGS_IMPORT_SYNC_FILE;
        let request = with!(drm_syncobj_handle {
            handle,
            flags,
            fd: fence.as_raw_fd()
        });
        ioctl::SYNCOBJ_FD_TO_HANDLE.call(self, request).map(drop)
    }

    /// A sync file of a sync object's fence.
    pub fn syncobj_fence(&self, handle: u32) -> Result<OwnedFd> {
        let flags = DRM_SYNCOBJ_HANDLE_TO_FD_FLAGS_EXPORT_SYNC_FILE;
        let reply =
            ioctl::SYNCOBJ_HANDLE_TO_FD.call(self, with!(drm_syncobj_handle { handle, flags }))?;
        // SAFETY: the kernel has just made this descriptor for us.
        Ok(unsafe { OwnedFd::from_raw_fd(reply.fd) })
    }

    /// Waits for a point on a sync object's timeline; point 0 is a binary object's fence.
    pub fn wait_syncobj(&self, handle: u32, point: u64, limit: Duration) -> Result<()> {
        let (handles, points) = ([handle], [point]);
        let request = with!(drm_syncobj_timeline_wait {
            handles: address(&handles),
            points: address(&points),
            count_handles: 1,
            timeout_nsec: (monotonic() + limit).as_nanos() as i64,
        });
        ioctl::SYNCOBJ_TIMELINE_WAIT.call(self, request).map(drop)
    }
}
