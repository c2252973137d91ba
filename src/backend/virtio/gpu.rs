// SPDX-License-Identifier: GPL-2.0

//! What the heads of one device share.

use super::{
    channel::{Channel, Messages},
    host::Host,
    identify,
    protocol::{self, Batch, Request},
    stats::Stats,
};
use crate::driver::display::monitor::Monitor;
use crate::kapi::{drm::gem::DmaTarget, virtio::Ring};
use kernel::{prelude::*, sync::Arc, time::Delta};
use zerocopy::Immutable;

/// What is known of a device before any command is sent.
pub(crate) struct Offer {
    pub(crate) scanouts: usize,
    pub(crate) has_edid: bool,
    pub(crate) has_3d: bool,
    /// Whether its transport is QEMU's. No other host is recognised.
    pub(crate) on_qemu: bool,
    pub(crate) dma: DmaTarget,
}

pub(crate) struct Gpu {
    pub(crate) control: Pin<KBox<Channel>>,
    pub(super) cursor: Pin<KBox<Channel>>,
    pub(crate) host: Host,
    /// Whether the host draws the cursor. If not, the cursor is composed into the frame.
    pub(crate) draws_cursor: bool,
    pub(crate) dma: DmaTarget,
    has_edid: bool,
    pub(crate) stats: Arc<Stats>,
}

impl Gpu {
    /// Takes a device's queues, and finds out which host is behind them.
    pub(crate) fn new(
        [control, cursor]: [Arc<dyn Ring>; 2],
        offer: Offer,
        timeout: Delta,
    ) -> Result<Self> {
        let stats = Arc::new(Stats::default(), GFP_KERNEL)?;
        let channel = |ring| KBox::pin_init(Channel::new(ring, timeout, stats.clone()), GFP_KERNEL);
        let (control, cursor) = (channel(control)?, channel(cursor)?);
        let host = identify::host(&control, &offer)?;
        Ok(Self {
            draws_cursor: offer.scanouts != 0 && identify::draws_cursor(&cursor, host)?,
            control,
            cursor,
            host,
            dma: offer.dma,
            has_edid: offer.has_edid,
            stats,
        })
    }

    /// Whether the host may be libkrun, which serves no cursor queue. It aborts on
    /// `TRANSFER_FROM_HOST_3D` and on `SET_SCANOUT_BLOB`.
    pub(crate) fn may_be_libkrun(&self) -> bool {
        !self.draws_cursor && !self.cursor.has_answered()
    }

    pub(crate) fn forget_requests(&self) {
        self.control.forget_requests();
        self.cursor.forget_requests();
    }

    /// Finishes a batch, so that its last answer means that all its commands are done.
    pub(super) fn seal(&self, batch: Batch) -> Messages {
        match self.host {
            // QEMU answers only when it is done, and a fence would have to wait for its timer.
            Host::QemuVirgl => batch.finish_unfenced(),
            _ => batch.finish(),
        }
    }

    /// Runs commands that return no data. If this fails, any of them may have had its effect.
    pub(super) fn run(&self, head: usize, batch: Batch) -> Result {
        all_succeeded(self.control.exchange(head, self.seal(batch))?).map(drop)
    }

    /// Creates a resource, replacing any with the same id. If the device runs in another process, a
    /// previous driver's resources may survive a reset.
    pub(super) fn create(&self, head: usize, id: u32, format: u32, size: (u32, u32)) -> Result {
        let create = || protocol::create_2d(id, format, size);
        let taken = self.query(head, create(), |reply| match protocol::reply_type(reply)? {
            protocol::ERR_INVALID_RESOURCE_ID => Ok(true),
            _ => protocol::body(reply, protocol::OK_NODATA).map(|_| false),
        })?;
        if taken {
            let mut batch = Batch::new();
            batch.push(protocol::unref(id))?;
            batch.push(create())?;
            self.run(head, batch)?;
        }
        Ok(())
    }

    fn query<R>(
        &self,
        head: usize,
        request: Request<impl IntoBytes + Immutable>,
        read: impl FnOnce(&[u8]) -> Result<R>,
    ) -> Result<R> {
        let mut batch = Batch::new();
        batch.push(request)?;
        let answers = self.control.exchange(head, self.seal(batch))?;
        read(&answers.first().ok_or(EIO)?.reply)
    }

    pub(crate) fn monitor(&self, head: usize) -> Result<Monitor> {
        let (info, position) = self.query(head, protocol::get_display_info(), |reply| {
            let info = protocol::display_info(reply, head)?;
            Ok((info, protocol::display_position(reply, head)?))
        })?;
        let monitor = match info {
            (false, _) => return Ok(Monitor::default()),
            (true, size) if !self.has_edid => Monitor::connected(size, &[]),
            // A monitor whose EDID cannot be read is still a monitor.
            (true, size) => self.query(head, protocol::get_edid(head as u32), |reply| {
                Monitor::connected(size, protocol::edid(reply).unwrap_or(&[]))
            }),
        }?;
        Ok(Monitor {
            position,
            ..monitor
        })
    }
}

pub(super) fn all_succeeded(answers: Messages) -> Result<Messages> {
    answers
        .iter()
        .try_for_each(|answer| protocol::body(&answer.reply, protocol::OK_NODATA).map(drop))?;
    Ok(answers)
}

/// Accounts for a resource's memory on the host, until this is dropped.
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
