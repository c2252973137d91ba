// SPDX-License-Identifier: GPL-2.0

//! Blobs: resources that are plain memory, in the guest or on the host.
//!
//! The host maps its blobs into a memory window of the device, each when it is first needed.

use super::{
    context::Context,
    job::{Job, Keep, Reply},
    protocol::{self, Blob, Command, Commands, NO_CONTEXT, OK_MAP_INFO},
    resource::{Resource, Storage},
    scheduler::Scheduler,
    VirtioRenderer,
};
use crate::kapi::{
    drm::{gem, refuse},
    shared_memory::{SharedMemory, SharedRange},
    uapi::{virtgpu::*, virtio_gpu::virtio_gpu_resp_map_info},
    vram::Caching,
};
use kernel::{
    page::PAGE_SIZE,
    prelude::*,
    rbtree::{RBTree, RBTreeNodeReservation},
    sync::{new_mutex, Arc, Mutex, SetOnce},
    time::Delta,
};

/// The low bits of the answer to `MAP_BLOB`.
const CACHE_MASK: u32 = 0xf;
const CACHE_UNCACHED: u32 = 2;
const CACHE_WRITE_COMBINED: u32 = 3;

/// A part of the window that a blob has.
struct Slot {
    end: usize,
    /// Set from when the host is asked to map the blob until it is asked to unmap it.
    unmap: Option<Job>,
}

#[derive(Default)]
struct Slots {
    by_start: RBTree<usize, Slot>,
    /// Set when the device is about to be reset for good.
    is_closed: bool,
}

#[pin_data]
pub(super) struct Window {
    memory: Arc<SharedMemory>,
    alignment: usize,
    /// Fences wait for this lock, so nothing is allocated under it. Maps and unmaps are queued
    /// under it, so that closing the window misses none.
    #[pin]
    slots: Mutex<Slots>,
}

impl Window {
    pub(super) fn new(memory: SharedMemory, alignment: Option<u32>) -> Result<Arc<Self>> {
        let memory = Arc::new(memory, GFP_KERNEL)?;
        let alignment = PAGE_SIZE.max(alignment.unwrap_or(0) as usize);
        Arc::pin_init(
            pin_init!(Self { memory, alignment, slots <- new_mutex!(Slots::default()) }),
            GFP_KERNEL,
        )
    }

    /// Has the host unmap every blob, and lets no other be mapped. QEMU keeps a blob's mapping over
    /// a reset, and aborts when that id is mapped again.
    pub(super) fn close(&self, scheduler: &Scheduler) -> Result {
        let mut slots = self.slots.lock();
        slots.is_closed = true;
        if slots.by_start.is_empty() {
            return Ok(());
        }
        let mapped = slots.by_start.values_mut();
        scheduler.push(mapped.filter_map(|slot| slot.unmap.take()));
        drop(slots);
        scheduler.wait_for_releases()
    }
}

/// A blob's place in the window.
pub(super) struct Placement {
    /// Set once the host has put the blob there.
    range: Option<KBox<SetOnce<SharedRange>>>,
    /// The answer to `MAP_BLOB`. It is kept here because the task that asked may be killed.
    reply: Arc<Reply>,
    window: Arc<Window>,
    offset: usize,
}

impl Placement {
    /// Takes the first gap that has room.
    fn new(window: &Arc<Window>, size: usize) -> Result<Self> {
        let range = Some(KBox::new(SetOnce::new(), GFP_KERNEL_ACCOUNT)?);
        let reply = Arc::new(Reply::new(), GFP_KERNEL_ACCOUNT)?;
        let node = RBTreeNodeReservation::new(GFP_KERNEL_ACCOUNT)?;
        let (mut slots, mut offset) = (window.slots.lock(), 0usize);
        for (start, Slot { end, .. }) in slots.by_start.iter() {
            if start.saturating_sub(offset) >= size {
                break;
            }
            offset = end
                .checked_next_multiple_of(window.alignment)
                .ok_or(ENOSPC)?;
        }
        if window.memory.size().saturating_sub(offset) < size {
            return Err(refuse!(
                Driver,
                ENOSPC,
                "the window has no {size} bytes left"
            ));
        }
        let slot = Slot {
            end: offset + size,
            unmap: None,
        };
        slots.by_start.insert(node.into_node(offset, slot));
        Ok(Self {
            range,
            reply,
            window: window.clone(),
            offset,
        })
    }

    /// Asks the host to put a resource here.
    fn map(&self, resource: &Resource) -> Result {
        let (scheduler, id) = (&resource.renderer.scheduler, resource.id());
        let map = resource.job(protocol::map_blob(id, self.offset))?;
        // The resource's release is queued after this job, and keeps the place reserved until then.
        let unmap = protocol::on_resource(Command::UnmapBlob, NO_CONTEXT, id).message();
        let mut unmap = Job::new(&scheduler.release_queue, unmap, Keep::Nothing)?;
        // An unmap blocks QEMU, so a ring full of unmaps would make the heads time out.
        unmap.is_alone = true;
        let mut slots = self.window.slots.lock();
        if slots.is_closed {
            return Err(ENODEV);
        }
        // Whatever the answer is, the host may have the blob there until it is freed.
        slots.by_start.get_mut(&self.offset).ok_or(EINVAL)?.unmap = Some(unmap);
        scheduler.ask(map, &self.reply);
        Ok(())
    }

    /// Asks the host to take the resource away, unless that has been done.
    pub(super) fn unmap(&self, scheduler: &Scheduler) {
        let mut slots = self.window.slots.lock();
        let slot = slots.by_start.get_mut(&self.offset);
        scheduler.push(slot.and_then(|slot| slot.unmap.take()));
    }

    fn range(&self) -> Option<&SharedRange> {
        SetOnce::as_ref(self.range.as_ref()?)
    }
}

impl Drop for Placement {
    fn drop(&mut self) {
        // The next blob here may need another kind of caching.
        self.range = None;
        self.window.slots.lock().by_start.remove(&self.offset);
    }
}

impl Resource {
    /// The memory of a blob that [`Resource::map`] has mapped.
    pub(super) fn range(&self) -> Option<&SharedRange> {
        self.allocation.placement.as_ref()?.range()
    }

    /// Maps a blob that is on the host. If the host has refused once, it is not asked again.
    pub(super) fn map(&self, limit: Option<Delta>) -> Result<&SharedRange> {
        let placement = &self.allocation.placement;
        if let Some(range) = self.range() {
            return Ok(range);
        }
        let unmappable = || refuse!(Driver, EINVAL, "resource {} cannot be mapped", self.id());
        let is_mappable = |blob: Blob| blob.flags & BLOB_FLAG_USE_MAPPABLE != 0;
        let (Some(window), Some(true)) = (&self.renderer.window, self.blob().map(is_mappable))
        else {
            return Err(unmappable());
        };

        let alone = self.release.lock();
        if placement.as_ref().is_none() {
            let place = Placement::new(window, self.size)?;
            place.map(self)?;
            placement.populate(place);
        }
        drop(alone);
        let place = placement.as_ref().ok_or(EINVAL)?;
        let reply = self.renderer.scheduler.answer(&place.reply, limit);
        let info: virtio_gpu_resp_map_info = reply
            .and_then(|reply| protocol::parse(reply, OK_MAP_INFO))
            .map_err(|error| if error == EIO { unmappable() } else { error })?;

        let _alone = self.release.lock();
        if place.range().is_none() {
            let caching = match info.map_info & CACHE_MASK {
                CACHE_UNCACHED => Caching::Uncached,
                CACHE_WRITE_COMBINED => Caching::WriteCombined,
                _ => Caching::WriteBack,
            };
            let range = SharedMemory::map(&window.memory, place.offset, self.size, caching)?;
            place.range.as_ref().ok_or(EINVAL)?.populate(range);
        }
        place.range().ok_or(EINVAL)
    }
}

impl VirtioRenderer {
    /// Has the host map a blob now, since `mmap()` cannot wait long. `mmap()` reports any failure.
    pub(crate) fn prepare_mmap(&self, buffer: &gem::Object) {
        if let Some(blob) = self.resource(buffer).filter(|_| buffer.is_in_device()) {
            let _ = blob.map(None);
        }
    }
}

impl Context {
    /// Makes a new buffer a blob, after running `commands`, and waits for the host's answer.
    pub(crate) fn create_blob(
        &self,
        buffer: &gem::Object,
        blob: Blob,
        commands: Option<Commands>,
    ) -> Result {
        let (queue, scheduler) = (self.queue_with_room()?, &self.renderer.scheduler);
        // The wait for the answer cannot be restarted, so wait for earlier jobs' fences first.
        scheduler.wait_for_turn(&queue)?;
        let resource = Resource::new(&self.renderer, buffer, Storage::Blob(blob))?;
        let context = if blob.memory == BLOB_MEM_GUEST {
            NO_CONTEXT
        } else {
            queue.id()
        };
        let pages = resource.allocation.pages.as_ref();
        let request = protocol::create_blob(context, resource.id(), blob, resource.size, pages);
        // The context's commands define the blob's id, so the job goes in the same queue.
        let creation = Job::new(&queue, request, Keep::Resource(resource.clone()))?;
        let preamble = commands.map(|commands| protocol::submit(queue.id(), commands));
        let preamble = preamble.map(|submit| Job::new(&queue, submit, Keep::Nothing));
        let preamble = preamble.transpose()?;
        let mut state = self.state.lock();
        state.attachments.attach_all(scheduler, &queue)?;
        drop(state);
        resource.prepare_release()?;
        scheduler.push(preamble);
        scheduler.call(creation, None, |_| Ok(()))?;
        buffer.extend(resource)
    }
}
