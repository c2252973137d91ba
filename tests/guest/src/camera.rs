// SPDX-License-Identifier: GPL-2.0

//! Drives `/dev/video*`. The structs are those of `videodev2.h`, on a 64-bit machine.

use std::fs::File;
use std::io::Read;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::process::Command;
use std::time::Duration;

use harness::{Kernel, machine};
use rustix::fs::{Mode, OFlags};

use crate::ioctl::{IN, OUT, Request};
use crate::{Errno, Mapping, Outcome, Picture, Result};

pub const XBGR32: u32 = u32::from_le_bytes(*b"XR24");
pub const YUYV: u32 = u32::from_le_bytes(*b"YUYV");
pub const NV12: u32 = u32::from_le_bytes(*b"NV12");
pub const ARGB2101010: u32 = u32::from_le_bytes(*b"AR30");
pub const PRIORITY_DEFAULT: u32 = 2;
pub const PRIORITY_RECORD: u32 = 3;

const CAPTURE: u32 = 1;
const MMAP: u32 = 1;
const DMABUF: u32 = 4;
const FLAG_ERROR: u32 = 0x40;
const SOURCE_CHANGE: u32 = 5;

/// `v4l2_format`, holding a `v4l2_pix_format`.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct FrameFormat {
    kind: u64,
    pub width: u32,
    pub height: u32,
    pub fourcc: u32,
    field: u32,
    pub pitch: u32,
    pub bytes: u32,
    rest: [u64; 22],
}

#[derive(Clone, Copy, Default)]
#[repr(C)]
struct Buffer {
    index: u32,
    kind: u32,
    used: u32,
    flags: u32,
    field: u32,
    seconds: u64,
    microseconds: u64,
    timecode: [u32; 4],
    sequence: u32,
    memory: u32,
    offset: u64,
    length: u32,
    rest: [u32; 3],
}

#[derive(Default)]
#[repr(C)]
struct CreateBuffers {
    index: u32,
    count: u32,
    memory: u32,
    format: FrameFormat,
    rest: [u32; 8],
}

const fn request<T>(direction: u32, nr: u32) -> Request<T> {
    Request::new(direction, b'V', nr)
}

const G_FMT: Request<FrameFormat> = request(IN | OUT, 4);
const S_FMT: Request<FrameFormat> = request(IN | OUT, 5);
const REQBUFS: Request<[u32; 5]> = request(IN | OUT, 8);
const QUERYBUF: Request<Buffer> = request(IN | OUT, 9);
const QBUF: Request<Buffer> = request(IN | OUT, 15);
const EXPBUF: Request<[u32; 16]> = request(IN | OUT, 16);
const DQBUF: Request<Buffer> = request(IN | OUT, 17);
const STREAMON: Request<u32> = request(IN, 18);
const STREAMOFF: Request<u32> = request(IN, 19);
const S_PARM: Request<[u32; 51]> = request(IN | OUT, 22);
const G_PRIORITY: Request<u32> = request(OUT, 67);
const S_PRIORITY: Request<u32> = request(IN, 68);
const DQEVENT: Request<[u64; 17]> = request(OUT, 89);
const SUBSCRIBE_EVENT: Request<[u32; 8]> = request(IN, 90);
const CREATE_BUFS: Request<CreateBuffers> = request(IN | OUT, 92);

impl Buffer {
    fn time(&self) -> Duration {
        Duration::from_secs(self.seconds) + Duration::from_micros(self.microseconds)
    }
}

fn buffer(index: u32) -> Buffer {
    with!(Buffer {
        index,
        kind: CAPTURE,
        memory: MMAP
    })
}

/// An open capture node. Its calls block.
pub struct Camera(File);

impl AsFd for Camera {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl Camera {
    /// Opens the node of a head of the first card.
    pub fn open(head: u32) -> Result<Self> {
        Self::open_path(format!("/dev/video{head}"))
    }

    pub fn open_path(path: String) -> Result<Self> {
        let flags = OFlags::RDWR | OFlags::CLOEXEC;
        let file = rustix::fs::open(path, flags, Mode::empty())?;
        Ok(Self(file.into()))
    }

    pub fn format(&self) -> Result<FrameFormat> {
        let kind = CAPTURE.into();
        G_FMT.call(self, with!(FrameFormat { kind }))
    }

    pub fn set_format(&self, fourcc: u32) -> Result<FrameFormat> {
        let kind = CAPTURE.into();
        S_FMT.call(self, with!(FrameFormat { kind, fourcc }))
    }

    /// Asks for `rate` frames a second, and returns the fraction of a second that each will take.
    pub fn set_rate(&self, rate: u32) -> Result<(u32, u32)> {
        let mut parameters = [0; 51];
        parameters[..5].copy_from_slice(&[CAPTURE, 0, 0, 1, rate]);
        let [_, _, _, numerator, denominator, ..] = S_PARM.call(self, parameters)?;
        Ok((numerator, denominator))
    }

    pub fn priority(&self) -> Result<u32> {
        G_PRIORITY.call(self, 0)
    }

    pub fn set_priority(&self, priority: u32) -> Result<()> {
        S_PRIORITY.call(self, priority).map(drop)
    }

    pub fn subscribe_to_source_changes(&self) -> Result<()> {
        let subscription = [SOURCE_CHANGE, 0, 0, 0, 0, 0, 0, 0];
        SUBSCRIBE_EVENT.call(self, subscription).map(drop)
    }

    /// Waits for an event, and returns whether it tells of a new resolution.
    pub fn next_event_is_resize(&self) -> Result<bool> {
        let [kind, changes, ..] = DQEVENT.call(self, [0; 17])?;
        Ok((kind as u32, changes as u32) == (SOURCE_CHANGE, 1))
    }

    /// Asks for more buffers of `bytes` each, and returns how many it got.
    pub fn create_buffers(&self, count: u32, bytes: u32) -> Result<u32> {
        let format = FrameFormat {
            bytes,
            ..self.format()?
        };
        let memory = MMAP;
        let wanted = with!(CreateBuffers {
            count,
            memory,
            format
        });
        Ok(CREATE_BUFS.call(self, wanted)?.count)
    }

    pub fn free_buffers(&self) -> Result<()> {
        REQBUFS.call(self, [0, CAPTURE, MMAP, 0, 0]).map(drop)
    }

    pub fn map_buffer(&self, index: u32) -> Result<Mapping> {
        let found = QUERYBUF.call(self, buffer(index))?;
        Mapping::new(self, found.offset, found.length.into())
    }

    /// A dma-buf of a buffer.
    pub fn export_buffer(&self, index: u32) -> Result<OwnedFd> {
        let mut request = [0; 16];
        request[..2].copy_from_slice(&[CAPTURE, index]);
        let fd = EXPBUF.call(self, request)?[4];
        // SAFETY: the kernel has just made this descriptor for us.
        Ok(unsafe { OwnedFd::from_raw_fd(fd as i32) })
    }

    /// The next frame, through `read`.
    pub fn read(&self) -> Result<Vec<u8>> {
        let mut bytes = vec![0; self.format()?.bytes as usize];
        let read = (&self.0).read_exact(&mut bytes);
        read.map_err(|error| Errno::from_io_error(&error).expect("an errno"))?;
        Ok(bytes)
    }

    /// Ends a stream, and frees its buffers.
    pub fn stop(&self) -> Result<()> {
        STREAMOFF.call(self, CAPTURE)?;
        self.free_buffers()
    }

    /// Starts a stream into the reader's own dma-bufs.
    pub fn start_importing(&self) -> Result<()> {
        REQBUFS.call(self, [1, CAPTURE, DMABUF, 0, 0])?;
        STREAMON.call(self, CAPTURE).map(drop)
    }

    /// Has the next frame of such a stream written to `dma_buf`.
    pub fn fill(&self, dma_buf: &OwnedFd) -> Result<()> {
        let own = Buffer {
            memory: DMABUF,
            offset: dma_buf.as_raw_fd() as u64,
            ..buffer(0)
        };
        QBUF.call(self, own)?;
        assert_eq!(DQBUF.call(self, own)?.flags & FLAG_ERROR, 0);
        Ok(())
    }

    /// Maps and queues as few buffers as the driver allows, and starts streaming.
    pub fn stream(&self) -> Result<Stream<'_>> {
        let format = self.format()?;
        let [count, ..] = REQBUFS.call(self, [1, CAPTURE, MMAP, 0, 0])?;
        let map = |index| {
            QBUF.call(self, buffer(index))?;
            self.map_buffer(index)
        };
        let mappings = (0..count).map(map).collect::<Result<_>>()?;
        STREAMON.call(self, CAPTURE)?;
        Ok(Stream {
            camera: self,
            format,
            mappings,
        })
    }
}

pub struct Stream<'a> {
    camera: &'a Camera,
    format: FrameFormat,
    pub mappings: Vec<Mapping>,
}

pub struct Frame {
    pub sequence: u32,
    /// On the monotonic clock.
    pub time: Duration,
    pub bytes: Vec<u8>,
    size: (u32, u32),
}

impl Frame {
    /// The pixels of an XBGR32 frame.
    pub fn picture(&self) -> Picture {
        Picture::from_bytes(self.size.0, self.size.1, &self.bytes).expect("a whole frame")
    }
}

impl Stream<'_> {
    /// Waits for a frame, copies it, and queues its buffer again.
    pub fn frame(&self) -> Result<Frame> {
        let done = DQBUF.call(self.camera, buffer(0))?;
        assert_eq!((done.flags & FLAG_ERROR, done.used), (0, self.format.bytes));
        let bytes = self.mappings[done.index as usize][..done.used as usize].to_vec();
        QBUF.call(self.camera, buffer(done.index))?;
        Ok(Frame {
            sequence: done.sequence,
            time: done.time(),
            bytes,
            size: (self.format.width, self.format.height),
        })
    }

    /// Waits for a frame, queues its buffer again unread, and returns when the frame was begun.
    pub fn skip(&self) -> Result<Duration> {
        let done = DQBUF.call(self.camera, buffer(0))?;
        QBUF.call(self.camera, buffer(done.index))?;
        Ok(done.time())
    }

    /// A frame that was begun after this call.
    pub fn fresh_frame(&self) -> Result<Frame> {
        for _ in &self.mappings {
            self.frame()?;
        }
        self.frame()
    }
}

/// Runs `v4l2-compliance` on a node, with streams of `frames`. A failure lists its complaints.
pub fn check_compliance(node: &str, frames: u32) -> Outcome {
    let output = Command::new("v4l2-compliance")
        .args(["--device", node, &format!("--streaming={frames}")])
        .output()?;
    let report = String::from_utf8_lossy(&output.stdout);
    // The debug kernel can be too slow for a frame. The gap that shows it is right, but is warned of.
    let gaps = match machine().kernel {
        Kernel::Debug => report.matches("got sequence number").count(),
        _ => 0,
    };
    let verdict = format!("Failed: 0, Warnings: {gaps}");
    let has_verdict = report.lines().any(|line| line.ends_with(&verdict));
    let complaints: Vec<_> = report
        .split(['\r', '\n'])
        .filter(|line| {
            ["fail:", "warn:", "FAIL"]
                .iter()
                .any(|word| line.contains(word))
        })
        .collect();
    assert!(has_verdict, "{}\n{}", output.status, complaints.join("\n"));
    Ok(())
}
