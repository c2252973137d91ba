// SPDX-License-Identifier: GPL-2.0

//! The resources that the host has for clients' buffers.
//!
//! A buffer holds its resource, and so does each job that uses it. When the last reference goes,
//! the host is told to free the resource. The id and the pages stay reserved until it has answered.

use super::{
    blob::Placement,
    ids::Id,
    job::{Flag, Job, Keep},
    protocol::{self, host_format, Blob, NewMessage, OK_RESOURCE_UUID},
    scheduler::Scheduler,
    VirtioRenderer, HAS_3D,
};
use crate::driver::display::format::Format;
use crate::kapi::{
    drm::{
        gem::{self, DmaBufOperations, Extension, Pinned},
        refuse,
    },
    shared_memory::SharedRange,
    uapi::{virtgpu::*, virtio_gpu::*},
    virtio,
};
use core::any::Any;
use kernel::{
    prelude::*,
    sync::{
        atomic::{Atomic, Relaxed},
        new_mutex, Arc, Mutex, SetOnce,
    },
};

/// `VIRGL_BIND_CUSTOM` and `VIRGL_BIND_STAGING`. The host keeps such buffers in their guest pages.
const BIND_CUSTOM: u32 = 1 << 17;
const BIND_STAGING: u32 = 1 << 19;

/// What the host may use until it has freed a resource.
pub(super) struct Allocation {
    pub(super) pages: Option<Pinned>,
    pub(super) placement: SetOnce<Placement>,
    id: Id,
}

/// The first level of a resource from `RESOURCE_CREATE`, in virgl's numbers.
#[derive(Clone, Copy)]
pub(super) struct Texture {
    pub(super) target: u32,
    pub(super) format: u32,
    pub(super) bind: u32,
    pub(super) width: u32,
    pub(super) height: u32,
    pub(super) samples: u32,
}

#[derive(Clone, Copy)]
pub(super) enum Storage {
    Texture(Texture),
    /// A copy of a dumb buffer. The screen still shows the buffer's own pages.
    Dumb,
    Blob(Blob),
}

/// Has the host free a resource when this is dropped.
pub(super) struct Release {
    scheduler: Arc<Scheduler>,
    allocation: Arc<Allocation>,
    unref: Option<Job>,
}

impl Drop for Release {
    fn drop(&mut self) {
        if let Some(placement) = self.allocation.placement.as_ref() {
            placement.unmap(&self.scheduler);
        }
        self.scheduler.push(self.unref.take());
    }
}

#[pin_data]
pub(crate) struct Resource {
    pub(super) renderer: Arc<VirtioRenderer>,
    pub(super) allocation: Arc<Allocation>,
    pub(super) storage: Storage,
    pub(super) size: usize,
    /// The key of the last job that makes it.
    pub(super) creation: Atomic<u64>,
    pub(super) scanout_tried: Flag,
    pub(super) scanout_refused: Flag,
    pub(super) read_refused: Flag,
    /// Also held while the resource is being mapped.
    #[pin]
    pub(super) release: Mutex<Release>,
}

impl Resource {
    /// Prepares a resource, without telling the host yet.
    pub(super) fn new(
        renderer: &Arc<VirtioRenderer>,
        buffer: &gem::Object,
        storage: Storage,
    ) -> Result<Arc<Self>> {
        let has_pages = !matches!(storage, Storage::Blob(blob) if blob.memory == BLOB_MEM_HOST3D);
        let allocation = Allocation {
            id: Id::new(&renderer.resource_ids)?,
            pages: has_pages
                .then(|| Pinned::new(buffer, &renderer.gpu.dma))
                .transpose()?,
            placement: SetOnce::new(),
        };
        let allocation = Arc::new(allocation, GFP_KERNEL_ACCOUNT)?;
        let release = Release {
            scheduler: renderer.scheduler.clone(),
            allocation: allocation.clone(),
            unref: None,
        };
        let resource = pin_init!(Self {
            renderer: renderer.clone(),
            allocation,
            storage,
            size: buffer.size(),
            creation: Atomic::new(0),
            scanout_tried: Flag::default(),
            scanout_refused: Flag::default(),
            read_refused: Flag::default(),
            release <- new_mutex!(release),
        });
        Arc::pin_init(resource, GFP_KERNEL_ACCOUNT)
    }

    /// A job on the device's queue, for which the allocation has to stay.
    pub(super) fn job(&self, request: NewMessage) -> Result<Job> {
        let keep = Keep::Allocation(self.allocation.clone());
        Job::new(&self.renderer.scheduler.device_queue, request, keep)
    }

    /// Prepares the job that frees the resource on the host when the resource is dropped.
    pub(super) fn prepare_release(&self) -> Result {
        let queue = &self.renderer.scheduler.release_queue;
        let request = protocol::unref(self.id()).message();
        let keep = Keep::Allocation(self.allocation.clone());
        self.release.lock().unref = Some(Job::new(queue, request, keep)?);
        Ok(())
    }

    /// Has the host make the resource with `creation`, give it the pages, and then run `upload`.
    fn create(
        this: Arc<Self>,
        buffer: &gem::Object,
        creation: NewMessage,
        upload: Option<NewMessage>,
    ) -> Result {
        let backing =
            protocol::attach_backing(this.id(), this.allocation.pages.as_ref().ok_or(EINVAL)?);
        let jobs = [
            Some(this.job(creation)?),
            Some(this.job(backing)?),
            upload.map(|upload| this.job(upload)).transpose()?,
        ];
        this.prepare_release()?;
        let last = this.renderer.scheduler.push(jobs.into_iter().flatten());
        this.creation.store(last, Relaxed);
        buffer.extend(this)
    }

    pub(crate) fn id(&self) -> u32 {
        self.allocation.id.get()
    }

    pub(super) fn blob(&self) -> Option<Blob> {
        match self.storage {
            Storage::Blob(blob) => Some(blob),
            _ => None,
        }
    }

    /// Whether the host's copy has the picture, rather than the guest's pages.
    pub(super) fn is_rendered(&self) -> bool {
        match self.storage {
            Storage::Texture(texture) => !matches!(texture.bind, BIND_CUSTOM | BIND_STAGING),
            Storage::Dumb => false,
            Storage::Blob(blob) => blob.memory != BLOB_MEM_GUEST,
        }
    }

    /// Whether its creation is fenced. Mesa uses such buffers as fences, and for queries, whose
    /// pages the host overwrites when they are attached.
    pub(super) fn is_fenced_at_birth(&self) -> bool {
        matches!(self.storage, Storage::Texture(texture) if texture.bind & BIND_CUSTOM != 0)
    }
}

impl Extension for Arc<Resource> {
    fn as_any(&self) -> &dyn Any {
        self
    }

    fn is_in_device(&self) -> bool {
        self.allocation.pages.is_none()
    }

    fn device_memory(&self) -> Result<&SharedRange> {
        // The caller holds its process's `mmap_lock`, for which others wait unkillably.
        self.map(Some(self.renderer.scheduler.timeout))
    }

    fn dma_buf_operations(&self) -> Option<DmaBufOperations> {
        let may_share = |blob: Blob| blob.flags & BLOB_FLAG_USE_CROSS_DEVICE != 0;
        // Without 3D, the kernel may lack these operations.
        (HAS_3D && self.renderer.features.uuids && self.blob().is_none_or(may_share))
            .then_some(virtio::DMA_BUF)
    }

    fn uuid(&self) -> Result<[u8; 16]> {
        let (scheduler, request) = (&self.renderer.scheduler, protocol::assign_uuid(self.id()));
        scheduler.call(self.job(request)?, Some(scheduler.timeout), |reply| {
            Ok(protocol::parse::<virtio_gpu_resp_resource_uuid>(reply, OK_RESOURCE_UUID)?.uuid)
        })
    }
}

/// The shape of a dumb buffer that can be given a resource. Only the card that made it can do that.
fn promotable_shape(buffer: &gem::Object) -> Option<gem::DumbShape> {
    buffer
        .dumb_shape()
        .filter(|shape| shape.bits_per_pixel == 32)
}

impl VirtioRenderer {
    /// Gives a new buffer a resource, without waiting for the host.
    pub(crate) fn create_texture(
        this: &Arc<Self>,
        buffer: &gem::Object,
        wanted: &drm_virtgpu_resource_create,
    ) -> Result {
        let texture = Texture {
            target: wanted.target,
            format: wanted.format,
            bind: wanted.bind,
            width: wanted.width,
            height: wanted.height,
            samples: wanted.nr_samples,
        };
        let resource = Resource::new(this, buffer, Storage::Texture(texture))?;
        let creation = protocol::create_3d(resource.id(), wanted);
        Resource::create(resource, buffer, creation, None)
    }

    pub(super) fn can_have_resource(&self, buffer: &gem::Object) -> bool {
        self.resource(buffer).is_some() || promotable_shape(buffer).is_some()
    }

    /// The resource of a buffer. A dumb buffer gets one only now, since most never need it.
    pub(super) fn require_resource<'a>(
        this: &Arc<Self>,
        buffer: &'a gem::Object,
    ) -> Result<&'a Arc<Resource>> {
        if let Some(resource) = this.resource(buffer) {
            return Ok(resource);
        }
        let none = || {
            refuse!(
                Driver,
                EINVAL,
                "the host cannot have a resource for this buffer"
            )
        };
        let gem::DumbShape { width, height, .. } = promotable_shape(buffer).ok_or_else(none)?;
        this.scheduler.wait_for_room(&this.scheduler.device_queue)?;

        let _alone = this.promotion.lock();
        if this.resource(buffer).is_none() {
            let resource = Resource::new(this, buffer, Storage::Dumb)?;
            let (id, format) = (resource.id(), host_format(Format::Xrgb).ok_or(EINVAL)?);
            let creation = protocol::create_2d(id, format, (width, height)).message();
            let whole = virtio_gpu_rect {
                width,
                height,
                ..Default::default()
            };
            let upload = protocol::transfer_2d(id, whole, 0).message();
            Resource::create(resource, buffer, creation, Some(upload))?;
        }
        this.resource(buffer).ok_or_else(none)
    }
}
