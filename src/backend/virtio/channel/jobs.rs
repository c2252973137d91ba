// SPDX-License-Identifier: GPL-2.0

//! The messages of 3D jobs, which share the control queue with the heads.

use super::{Channel, Messages, JOBS};
use crate::kapi::{
    virtio::{Message, Refused},
    wait_queue::WaitQueue,
};
use kernel::{prelude::*, sync::Arc};

/// The most jobs that the device has at once.
pub(crate) const MAX_JOBS: usize = 256;
pub(crate) const FIRST_TAG: usize = JOBS;

impl Channel {
    /// Makes room for the answers to jobs.
    pub(crate) fn expect_jobs(&self) -> Result {
        let room = Messages::with_capacity(MAX_JOBS, GFP_KERNEL)?;
        self.in_flight.lock().by_tag[JOBS].messages = room;
        Ok(())
    }

    /// Woken when there may be answers.
    pub(crate) fn wait_queue(&self) -> &Arc<WaitQueue> {
        self.ring.wait_queue()
    }

    /// A quarter of the ring: both the room that jobs leave to the heads, and a context's limit.
    pub(crate) fn job_share(&self) -> usize {
        self.ring.room().1.div_ceil(4)
    }

    /// Offers a job to the device, which may not notice before [`Channel::announce_jobs`].
    pub(crate) fn add_job(&self, mut message: KBox<Message>, tag: usize) -> Result<(), Refused> {
        let in_flight = &mut *self.in_flight.lock();
        let batch = &mut in_flight.by_tag[JOBS];
        let (free, size) = self.ring.room();
        if free <= size / 4 || batch.outstanding + batch.messages.len() >= MAX_JOBS {
            return Err((ENOSPC, message));
        }
        self.label(&mut message, tag);
        self.ring.add(message)?;
        (batch.outstanding, in_flight.has_unannounced_jobs) = (batch.outstanding + 1, true);
        self.stats.commands.add(1);
        Ok(())
    }

    /// Notifies the device, unless a head has done so since the last job.
    pub(crate) fn announce_jobs(&self) {
        let mut in_flight = self.in_flight.lock();
        if in_flight.has_unannounced_jobs {
            self.kick(&mut in_flight);
        }
    }

    /// Notifies the device with no new message, which makes QEMU poll its fences.
    pub(crate) fn poke(&self) {
        self.ring.poke();
        self.stats.notifications.add(1);
    }

    /// Swaps the answered jobs for `empty`, which has room for [`MAX_JOBS`].
    pub(crate) fn take_jobs(&self, empty: &mut Messages) {
        let mut in_flight = self.in_flight.lock();
        // The caller sleeps on the same wait queue, and would only wake itself.
        if self.take_answers(&mut in_flight) && in_flight.awaited != 0 {
            self.ring.wait_queue().wake_all();
        }
        core::mem::swap(&mut in_flight.by_tag[JOBS].messages, empty);
        if in_flight.by_tag[JOBS].outstanding != 0 && !self.ring.request_interrupt(true) {
            self.ring.wait_queue().wake_all();
        }
    }
}
