// SPDX-License-Identifier: GPL-2.0

//! 3D on virtio-gpu: clients' commands go to a renderer on the host.
//!
//! An ioctl makes a [`job::Job`], which is one message for the host. The [`scheduler`] gives jobs
//! to the control queue as their dependencies and its room allow, and signals their fences.

mod attachments;
mod blob;
mod capset;
pub(crate) mod context;
mod doorbell;
mod ids;
mod image;
mod ioctl;
pub(crate) mod job;

mod queues;
mod read_back;
pub(crate) mod resource;
mod scheduler;
pub(crate) mod submit;

pub(crate) use context::Context;
pub(crate) use ioctl::TABLE;

use super::{gpu::Gpu, protocol, HAS_3D};
use crate::kapi::{
    drm::gem,
    fence,
    shared_memory::SharedMemory,
    thread::Thread,
    virtio::{self, Device},
};
use blob::Window;
use capset::Capset;
use ids::Ids;
use kernel::{
    prelude::*,
    sync::{new_mutex, Arc, Mutex},
    time::Delta,
};
use protocol::{config, feature};
use resource::Resource;
use scheduler::Scheduler;

/// The time-out for work that no client waits for, such as that of a closed file.
const TIMEOUT: Delta = Delta::from_secs(30);

/// Per seat. The context ids of 32 seats have to fit in 16 bits of a job's key.
const MAX_CONTEXTS: usize = 1024;
const MAX_RESOURCES: usize = 1 << 18;
/// The heads have the ids below this.
const FIRST_RESOURCE: u32 = 64;

/// What a host offers besides virgl itself.
#[derive(Clone, Copy, Default)]
pub(crate) struct Features {
    pub(crate) capsets: u32,
    pub(crate) uuids: bool,
    pub(crate) blobs: bool,
    pub(crate) context_init: bool,
    pub(crate) blob_alignment: Option<u32>,
}

/// The 3D half of a seat's device.
#[pin_data]
pub(crate) struct VirtioRenderer {
    gpu: Arc<Gpu>,
    scheduler: Arc<Scheduler>,
    features: Features,
    capsets: KVec<Capset>,
    context_ids: Arc<Ids>,
    resource_ids: Arc<Ids>,
    window: Option<Arc<Window>>,
    /// Held while a dumb buffer is given its resource.
    #[pin]
    promotion: Mutex<()>,
}

impl VirtioRenderer {
    /// Makes a renderer for a further seat: the same host, with ids of its own.
    pub(crate) fn duplicate(&self) -> Result<Arc<Self>> {
        let mut capsets = KVec::new();
        capsets.extend_from_slice(&self.capsets, GFP_KERNEL)?;
        let (context_ids, resource_ids) =
            (self.context_ids.further()?, self.resource_ids.further()?);
        let renderer = pin_init!(Self {
            gpu: self.gpu.clone(),
            scheduler: self.scheduler.clone(),
            features: self.features,
            capsets,
            context_ids,
            resource_ids,
            window: self.window.clone(),
            promotion <- new_mutex!(()),
        });
        Arc::pin_init(renderer, GFP_KERNEL)
    }

    /// The resource that this host has for a buffer, whichever of its cards made that.
    pub(crate) fn resource<'a>(&self, buffer: &'a gem::Object) -> Option<&'a Arc<Resource>> {
        let resource = buffer.original().extension::<Arc<Resource>>()?;
        Arc::ptr_eq(&resource.renderer.gpu, &self.gpu).then_some(resource)
    }
}

/// Keeps a [`VirtioRenderer`] running. It must be dropped after the device's reset: that signals
/// every fence, and frees the memory that the host was using.
pub(crate) struct Engine {
    _running: Running,
    pub(crate) renderer: Arc<VirtioRenderer>,
}

struct Running {
    scheduler: Arc<Scheduler>,
    _thread: Thread,
}

impl Drop for Running {
    fn drop(&mut self) {
        self.scheduler.stop();
    }
}

impl Engine {
    /// Starts 3D on a device that has it.
    pub(super) fn probe<T: virtio::Driver>(
        device: &Device<T>,
        gpu: &Arc<Gpu>,
        capsets: u32,
    ) -> Result<Option<Self>> {
        if !HAS_3D || !device.has_feature(feature::VIRGL) {
            return Ok(None);
        }
        // virgl commands copy pixels at times that the driver cannot know, so it cannot sync.
        if !gpu.dma.is_coherent() {
            dev_info!(
                device.transport(),
                "no 3D through bounce buffers, or without coherent DMA\n"
            );
            return Ok(None);
        }
        let features = Features {
            capsets,
            uuids: device.has_feature(feature::RESOURCE_UUID),
            blobs: device.has_feature(feature::RESOURCE_BLOB),
            context_init: device.has_feature(feature::CONTEXT_INIT),
            blob_alignment: device
                .has_feature(feature::BLOB_ALIGNMENT)
                .then(|| device.read_config::<{ config::BLOB_ALIGNMENT }>()),
        };
        let window = device.shared_memory(protocol::HOST_VISIBLE)?;
        Self::start(gpu.clone(), features, window, TIMEOUT).map(Some)
    }

    pub(crate) fn start(
        gpu: Arc<Gpu>,
        mut features: Features,
        window: Option<SharedMemory>,
        timeout: Delta,
    ) -> Result<Self> {
        if features
            .blob_alignment
            .is_some_and(|bytes| !bytes.is_power_of_two())
        {
            (features.blobs, features.blob_alignment) = (false, None);
        }
        let stats = &gpu.stats;
        let context_ids = Ids::new(1, MAX_CONTEXTS, stats.clone(), |stats| &stats.contexts)?;
        let resource_ids = Ids::new(FIRST_RESOURCE, MAX_RESOURCES, stats.clone(), |stats| {
            &stats.resources
        })?;
        let window = window.filter(|_| features.blobs);
        let window = window
            .map(|memory| Window::new(memory, features.blob_alignment))
            .transpose()?;

        let scheduler = Scheduler::new(gpu.clone(), timeout)?;
        let stepper = scheduler.clone();
        let thread = Thread::spawn(c"ochre-render", scheduler.wait_queue().clone(), move || {
            fence::while_signalling(|| stepper.step())
        })?;
        let running = Running {
            scheduler: scheduler.clone(),
            _thread: thread,
        };
        let capsets = Capset::list(&scheduler, features.capsets)?;
        let renderer = pin_init!(VirtioRenderer {
            gpu,
            scheduler,
            features,
            capsets,
            context_ids,
            resource_ids,
            window,
            promotion <- new_mutex!(()),
        });
        Ok(Self {
            _running: running,
            renderer: Arc::pin_init(renderer, GFP_KERNEL)?,
        })
    }

    /// Empties the window, and gives the host nothing more.
    pub(crate) fn shut_down(&self) {
        let scheduler = &self.renderer.scheduler;
        if let Some(window) = &self.renderer.window {
            // A host that fails this is reset all the same.
            let _ = window.close(scheduler);
        }
        scheduler.pause();
    }

    /// Leaves the device alone while it sleeps. Jobs wait meanwhile.
    pub(crate) fn suspend(&self) {
        self.renderer.scheduler.pause();
    }

    pub(crate) fn resume(&self) {
        self.renderer.scheduler.resume();
    }

    /// Whether a suspended device can be reset with no loss, because the host has no context and
    /// no resource. It waits for those that are on their way out.
    pub(crate) fn is_unused(&self) -> bool {
        let (scheduler, stats) = (&self.renderer.scheduler, &self.renderer.gpu.stats);
        if scheduler.open_contexts.get() != 0 {
            return false;
        }
        scheduler.resume();
        let freed = scheduler.wait_while_changing(super::TIMEOUT, || {
            Some((stats.contexts.get(), stats.resources.get())).filter(|left| *left != (0, 0))
        });
        scheduler.pause();
        freed.is_ok()
    }

    /// The device has been reset, which [`Engine::is_unused`] allowed.
    pub(crate) fn forget_jobs(&self) {
        self.renderer.scheduler.forget_jobs();
    }
}
