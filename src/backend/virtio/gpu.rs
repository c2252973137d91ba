// SPDX-License-Identifier: GPL-2.0

//! What the heads of one device share.

use super::{
    channel::{Channel, Messages, Ring},
    protocol::{self, Batch},
};
use crate::{
    driver::{display::monitor::Monitor, stats::Stats},
    kapi::drm::gem::DmaTarget,
};
use kernel::{prelude::*, sync::Arc, time::Delta};

#[pin_data]
pub(crate) struct Gpu {
    #[pin]
    pub(super) control: Channel,
    #[pin]
    pub(super) cursor: Channel,
    pub(super) dma: DmaTarget,
    has_edid: bool,
    pub(super) stats: Arc<Stats>,
}

impl Gpu {
    pub(crate) fn new(
        [control, cursor]: [Arc<dyn Ring>; 2],
        dma: DmaTarget,
        has_edid: bool,
        patience: Delta,
    ) -> Result<Arc<Self>> {
        let counters = Arc::new(Stats::default(), GFP_KERNEL)?;
        let gpu = pin_init!(Self {
            control <- Channel::new(control, patience, counters.clone()),
            cursor <- Channel::new(cursor, patience, counters.clone()),
            dma,
            has_edid,
            stats: counters,
        });
        Arc::pin_init(gpu, GFP_KERNEL)
    }

    pub(super) fn forget_requests(&self) {
        self.control.forget_requests();
        self.cursor.forget_requests();
    }

    /// Runs commands that return no data. If this fails, any of them may have had its effect.
    pub(super) fn run(&self, head: usize, batch: Batch) -> Result {
        all_succeeded(&self.control.exchange(head, batch.finish())?)
    }

    /// Starts such commands. [`Gpu::collect`] has to follow before the head's next post.
    pub(super) fn post(&self, head: usize, batch: Batch) -> Result {
        self.control.post(head, batch.finish())
    }

    /// Waits for the commands that `head` has posted.
    pub(super) fn collect(&self, head: usize) -> Result {
        all_succeeded(&self.control.collect(head)?)
    }

    fn query<R>(
        &self,
        head: usize,
        ask: impl FnOnce(&mut Batch) -> Result,
        read: impl FnOnce(&[u8]) -> Result<R>,
    ) -> Result<R> {
        let mut batch = Batch::new();
        ask(&mut batch)?;
        read(
            &self
                .control
                .exchange(head, batch.finish())?
                .first()
                .ok_or(EIO)?
                .reply,
        )
    }

    pub(super) fn monitor(&self, head: usize) -> Result<Monitor> {
        match self.query(head, Batch::get_display_info, |reply| {
            protocol::display_info(reply, head)
        })? {
            (false, _) => Ok(Monitor::default()),
            (true, size) if !self.has_edid => Monitor::connected(size, &[]),
            // A monitor whose EDID cannot be read is still a monitor.
            (true, size) => self.query(
                head,
                |batch| batch.get_edid(head as u32),
                |reply| Monitor::connected(size, protocol::edid(reply).unwrap_or(&[])),
            ),
        }
    }
}

fn all_succeeded(answers: &Messages) -> Result {
    answers
        .iter()
        .try_for_each(|answer| protocol::body(&answer.reply, protocol::OK_NODATA).map(drop))
}

/// Counts the host's memory for a resource, for as long as the driver knows of the resource.
pub(super) struct HostMemory {
    stats: Arc<Stats>,
    pub(super) bytes: usize,
}

impl HostMemory {
    pub(super) fn new(gpu: &Gpu, bytes: usize) -> Self {
        gpu.stats.host_bytes.add(bytes);
        Self {
            stats: gpu.stats.clone(),
            bytes,
        }
    }
}

impl Drop for HostMemory {
    fn drop(&mut self) {
        self.stats.host_bytes.subtract(self.bytes);
    }
}
