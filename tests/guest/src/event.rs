// SPDX-License-Identifier: GPL-2.0

//! Vblanks, and the events that a DRM file reads.

use std::os::fd::AsFd;
use std::time::Duration;

use drm_sys::drm_vblank_seq_type::{_DRM_VBLANK_EVENT, _DRM_VBLANK_RELATIVE};
use drm_sys::*;
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use crate::{Card, Head, Result, ioctl, uapi, virtgpu};

/// When something happened on a CRTC.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stamp {
    pub user_data: u64,
    pub sequence: u64,
    /// On the monotonic clock.
    pub time: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    Vblank {
        crtc: u32,
        stamp: Stamp,
    },
    Flip {
        crtc: u32,
        stamp: Stamp,
    },
    Sequence(Stamp),
    LesseeClosed(u32),
    /// On a polled ring of a 3D context.
    FenceSignaled,
}

/// Whether a descriptor becomes readable within `limit`. A fence does when it signals.
pub fn readable(fd: impl AsFd, limit: Duration) -> bool {
    let limit = Timespec::try_from(limit).expect("a time limit in range");
    let mut fds = [PollFd::new(&fd, PollFlags::IN)];
    rustix::io::retry_on_intr(|| poll(&mut fds, Some(&limit))).expect("poll");
    fds[0].revents().contains(PollFlags::IN)
}

fn parse(bytes: &[u8]) -> Event {
    let word = |at: usize| u32::from_ne_bytes(bytes[at..at + 4].try_into().unwrap());
    let long = |at: usize| u64::from_ne_bytes(bytes[at..at + 8].try_into().unwrap());
    let stamp = || Stamp {
        user_data: long(8),
        sequence: word(24).into(),
        time: Duration::new(word(16).into(), word(20) * 1000),
    };
    assert_eq!(word(4) as usize, bytes.len(), "an event's length");
    match (word(0), bytes.len()) {
        (DRM_EVENT_VBLANK, 32) => Event::Vblank {
            crtc: word(28),
            stamp: stamp(),
        },
        (DRM_EVENT_FLIP_COMPLETE, 32) => Event::Flip {
            crtc: word(28),
            stamp: stamp(),
        },
        (DRM_EVENT_CRTC_SEQUENCE, 32) => Event::Sequence(Stamp {
            user_data: long(8),
            sequence: long(24),
            time: Duration::from_nanos(long(16)),
        }),
        (uapi::EVENT_LESSEE_CLOSED, 16) if word(12) == 0 => Event::LesseeClosed(word(8)),
        (virtgpu::EVENT_FENCE_SIGNALED, 8) => Event::FenceSignaled,
        _ => panic!("unknown event {bytes:x?}"),
    }
}

impl Card {
    /// The next event, if one comes within `limit`.
    pub fn event_within(&self, limit: Duration) -> Option<Event> {
        // The kernel returns only whole events, so the smallest buffer that gets data gets one
        // event.
        readable(self, limit).then(|| {
            let mut bytes = [0; 32];
            let read = |size| {
                let length = rustix::io::read(self, &mut bytes[..size]).expect("read an event");
                (length > 0).then(|| parse(&bytes[..length]))
            };
            [8, 16, 32]
                .into_iter()
                .find_map(read)
                .expect("an event of at most 32 bytes")
        })
    }

    #[track_caller]
    pub fn next_event(&self) -> Event {
        self.event_within(harness::patience())
            .expect("no event came")
    }

    #[track_caller]
    pub fn next_flip(&self) -> Stamp {
        match self.next_event() {
            Event::Flip { stamp, .. } => stamp,
            other => panic!("expected a flip event, got {other:?}"),
        }
    }

    fn vblank(&self, head: &Head, flags: u32, count: u32, user_data: u64) -> Result<Stamp> {
        let request = with!(drm_wait_vblank_reply {
            type_: _DRM_VBLANK_RELATIVE | flags | (head.index << 1),
            sequence: count,
            tval_sec: user_data as _,
        });
        let reply = ioctl::WAIT_VBLANK.call(self, request)?;
        Ok(Stamp {
            user_data,
            sequence: reply.sequence.into(),
            time: Duration::new(reply.tval_sec as u64, reply.tval_usec as u32 * 1000),
        })
    }

    /// Waits for `count` vblanks. The head must be one that this file listed.
    pub fn wait_vblank(&self, head: &Head, count: u32) -> Result<Stamp> {
        self.vblank(head, 0, count, 0)
    }

    /// Asks for an event `count` vblanks from now, and returns its sequence number.
    pub fn queue_vblank(&self, head: &Head, count: u32, user_data: u64) -> Result<u64> {
        Ok(self
            .vblank(head, _DRM_VBLANK_EVENT, count, user_data)?
            .sequence)
    }

    pub fn sequence(&self, head: &Head) -> Result<drm_crtc_get_sequence> {
        ioctl::GET_SEQUENCE.call(self, with!(drm_crtc_get_sequence { crtc_id: head.crtc }))
    }

    /// As `queue_vblank`, through CRTC_QUEUE_SEQUENCE.
    pub fn queue_sequence(&self, head: &Head, count: u64, user_data: u64) -> Result<u64> {
        let request = drm_crtc_queue_sequence {
            crtc_id: head.crtc,
            flags: DRM_CRTC_SEQUENCE_RELATIVE,
            sequence: count,
            user_data,
        };
        Ok(ioctl::QUEUE_SEQUENCE.call(self, request)?.sequence)
    }
}
