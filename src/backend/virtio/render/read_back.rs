// SPDX-License-Identifier: GPL-2.0

//! Fetching what the host has rendered, for the CPU to compose.

use super::{
    doorbell::Urgency,
    job::{Keep, Reply},
    protocol::{self, Command, Transfer, NO_CONTEXT},
    resource::{Resource, Storage},
};
use crate::driver::{
    backend::virtio::{host::Host, TIMEOUT},
    display::{format::Format, frame::Buffer, rect::Rect, renderer::Shadow},
    MAX_BUFFER_SIZE,
};
use crate::kapi::drm::{
    gem::{Mapping, Pinned},
    DrmDevice,
};
use core::ops::Range;
use kernel::{page::PAGE_SIZE, prelude::*, sync::Arc, task::might_sleep};

/// Zeroes a range: a shadow may hold another client's picture, and the host may not overwrite it.
fn clear(memory: &Mapping, bytes: Range<usize>) -> Result {
    static ZEROS: [u8; PAGE_SIZE] = [0; PAGE_SIZE];
    for start in bytes.clone().step_by(PAGE_SIZE) {
        memory
            .sink()
            .write(start, &ZEROS[..PAGE_SIZE.min(bytes.end - start)])?;
        might_sleep();
    }
    Ok(())
}

impl Resource {
    pub(super) fn is_readable(&self) -> bool {
        let has_a_way = match self.storage {
            Storage::Texture(texture) => {
                texture.samples <= 1 && !self.renderer.gpu.may_be_libkrun()
            }
            // A blob's pages cannot be swapped for a shadow: QEMU would free their list twice.
            _ => self.range().is_some(),
        };
        has_a_way && self.size <= MAX_BUFFER_SIZE && !self.read_refused.is_set()
    }

    /// Copies at least `area` of a framebuffer to `shadow`.
    pub(super) fn read_back<'a>(
        &self,
        device: &DrmDevice,
        buffer: &Buffer,
        format: Format,
        area: Rect,
        shadow: &'a mut Shadow,
    ) -> Result<&'a Mapping> {
        if !self.is_readable() {
            return Err(EOPNOTSUPP);
        }
        let row = |y: usize| self.size.min(buffer.offset + y * buffer.pitch);
        let rows = row(area.rows().start)..row(area.rows().end);
        let size = match self.storage {
            Storage::Texture(texture) if !texture.is_read_as(buffer, format, area) => self.size,
            _ => row(buffer.rows),
        };
        let (gpu, memory) = (&self.renderer.gpu, shadow.reserve(device, size)?);
        let bytes = match self.storage {
            _ if area.is_empty() => 0,
            Storage::Texture(texture) if texture.is_read_as(buffer, format, area) => {
                let corner = rows.start + area.columns().start * format.bytes();
                clear(memory, rows)?;
                self.transfer_to(shadow.pages(&gpu.dma)?, area.to_xywh(), corner)?;
                area.area() * format.bytes()
            }
            Storage::Texture(texture) => {
                clear(memory, 0..size)?;
                let whole = [0, 0, texture.width, texture.height];
                self.transfer_to(shadow.pages(&gpu.dma)?, whole, 0)?;
                size
            }
            _ => {
                let bytes = if format.is_yuv() { row(0)..size } else { rows };
                let range = self.range().ok_or(EINVAL)?;
                range.copy_to(memory.sink(), bytes.start, bytes.len())?;
                bytes.len()
            }
        };
        gpu.stats.read_back_bytes.add(bytes);
        shadow.reserve(device, size)
    }

    /// Has the host copy a part of a texture to `offset` in `pages`.
    ///
    /// A transfer writes only to the resource's backing, so `pages` briefly replace the backing. No
    /// client's command can run meanwhile.
    fn transfer_to(
        &self,
        pages: Arc<Pinned>,
        [x, y, width, height]: [u32; 4],
        offset: usize,
    ) -> Result {
        let (id, scheduler) = (self.id(), &self.renderer.scheduler);
        // The jobs of earlier calls pile up while the host is silent.
        scheduler.wait(Some(TIMEOUT), || {
            scheduler.device_queue.has_room().then_some(())
        })?;
        let own = self.allocation.pages.as_ref().ok_or(EINVAL)?;
        let part = Transfer {
            region: [x, y, 0, width, height, 1],
            offset: offset as u64,
            ..Transfer::default()
        };
        let requests = [
            protocol::detach_backing(id).message(),
            protocol::attach_backing(id, &pages),
            protocol::transfer(Command::TransferFromHost, NO_CONTEXT, id, &part),
            protocol::detach_backing(id).message(),
            protocol::attach_backing(id, own),
        ];
        let mut jobs = KVec::with_capacity(requests.len(), GFP_KERNEL)?;
        for request in requests {
            let mut job = self.job(request)?;
            job.is_chained = !jobs.is_empty();
            jobs.push(job, GFP_KERNEL)?;
        }
        let [_, _, transfer, _, last] = &mut jobs[..] else {
            return Err(EINVAL);
        };
        let reply = || Arc::new(Reply::new(), GFP_KERNEL);
        let (transferred, done) = (reply()?, reply()?);
        (transfer.reply, last.reply) = (Some(transferred.clone()), Some(done.clone()));
        (last.keep, last.urgency) = (Keep::Shadow(self.allocation.clone(), pages), Urgency::Now);
        // QEMU answers only when it is done, and a fence would have to wait for its timer.
        if self.renderer.gpu.host != Host::QemuVirgl {
            last.ask_for_fence(None);
        }
        scheduler.push(jobs);
        scheduler.answer(&done, Some(TIMEOUT))?;
        let verdict = scheduler.answer(&transferred, Some(TIMEOUT)).map(drop);
        // A client can make a resource that the host cannot read.
        if verdict == Err(EIO) {
            self.read_refused.set();
        }
        verdict
    }
}
