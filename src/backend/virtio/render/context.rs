// SPDX-License-Identifier: GPL-2.0

//! A file's context on the host.

use super::{
    attachments::Attachments,
    ids::Id,
    job::{Flag, Job, JobQueue, Keep, Owner},
    protocol,
    resource::{Resource, Storage},
    scheduler::Scheduler,
    VirtioRenderer,
};
use crate::driver::display::renderer::RenderFile;
use crate::kapi::{
    drm::{gem, refuse},
    fence::Timeline,
    uapi::virtgpu::{CAPSET_CROSS_DOMAIN, CAPSET_VIRGL2},
};
use core::{any::Any, num::NonZeroU32};
use kernel::{
    prelude::*,
    str::CString,
    sync::{new_mutex, Arc, Mutex},
};

pub(super) const MAX_RINGS: u32 = 64;

/// What `CONTEXT_INIT` chooses. The default is a virgl context with no rings.
#[derive(Clone, Copy, Default)]
pub(crate) struct Settings {
    pub(crate) capset: u32,
    pub(crate) rings: u32,
    /// The rings whose fences also send an event.
    pub(crate) polled_rings: u64,
}

impl Settings {
    /// A virgl client submits in bursts, and the host does nothing for it in between. Others keep
    /// their commands in shared memory, and use a submission as a doorbell.
    pub(super) fn is_virgl(&self) -> bool {
        self.capset <= CAPSET_VIRGL2
    }

    /// A cross-domain client keeps a fence pending until the host has something to tell it.
    fn waits_for_events(&self) -> bool {
        self.capset == CAPSET_CROSS_DOMAIN
    }
}

/// What exists once the host has been told of the context.
pub(super) struct Created {
    pub(super) queue: Arc<JobQueue>,
    pub(super) settings: Settings,
    /// The main timeline. Those of the rings follow it.
    pub(super) timeline: Timeline,
    pub(super) fences: u64,
    destruction: Job,
}

pub(super) struct State {
    scheduler: Arc<Scheduler>,
    pub(super) created: Option<Created>,
    pub(super) attachments: Attachments,
}

#[pin_data]
pub(crate) struct Context {
    pub(super) renderer: Arc<VirtioRenderer>,
    is_render_node: bool,
    /// Set by the file's first 3D ioctl.
    pub(super) is_used: Flag,
    /// Held from creating a fence until its job is queued, so that both are in the same order.
    #[pin]
    pub(super) state: Mutex<State>,
}

impl Context {
    /// The host hears of a context only when it is first used.
    pub(crate) fn new(renderer: Arc<VirtioRenderer>, is_render_node: bool) -> Result<Arc<Self>> {
        let state = State {
            scheduler: renderer.scheduler.clone(),
            created: None,
            attachments: Attachments::default(),
        };
        let context = pin_init!(Self {
            renderer,
            is_render_node,
            is_used: Flag::default(),
            state <- new_mutex!(state),
        });
        Arc::pin_init(context, GFP_KERNEL_ACCOUNT)
    }

    /// Creates the context, or gives `EEXIST` after any use. The default name is the process id.
    pub(crate) fn init(&self, settings: Settings, name: Option<&CStr>) -> Result {
        self.create(&mut self.state.lock(), settings, name)
    }

    fn create(&self, state: &mut State, settings: Settings, name: Option<&CStr>) -> Result {
        if state.created.is_some() {
            return Err(refuse!(Driver, EEXIST, "the file has a context already"));
        }
        let scheduler = &self.renderer.scheduler;
        let queue = JobQueue {
            owner: Owner::Context(Id::new(&self.renderer.context_ids)?),
            ..JobQueue::default()
        };
        let queue = Arc::new(queue, GFP_KERNEL_ACCOUNT)?;
        let process = CString::try_from_fmt(fmt!("pid {}", current!().tgid()))?;
        let name = name.unwrap_or(&process).to_bytes();
        let creation = protocol::create_context(queue.id(), settings.capset, name);
        let creation = Job::new(&queue, creation, Keep::Nothing)?;
        let destruction = protocol::destroy_context(queue.id());
        let mut destruction = Job::new(&queue, destruction, Keep::Nothing)?;
        destruction.is_last = true;
        state.created = Some(Created {
            destruction,
            queue: queue.clone(),
            settings,
            timeline: Timeline::allocate(NonZeroU32::MIN.saturating_add(settings.rings)),
            fences: 0,
        });
        scheduler.open_contexts.add(1);
        scheduler.push([creation]);
        Ok(())
    }

    /// The settings, which are the defaults until the context is created.
    pub(super) fn settings(&self) -> Settings {
        let created = &self.state.lock().created;
        created
            .as_ref()
            .map_or(Settings::default(), |created| created.settings)
    }

    /// Creates the context if need be, and sleeps until it can take a job.
    pub(super) fn queue_with_room(&self) -> Result<Arc<JobQueue>> {
        let mut state = self.state.lock();
        if state.created.is_none() {
            self.create(&mut state, Settings::default(), None)?;
        }
        let queue = state.created.as_ref().ok_or(EINVAL)?.queue.clone();
        drop(state);
        self.renderer.scheduler.wait_for_room(&queue)?;
        Ok(queue)
    }

    /// Records a new handle. Its resource is attached before the context's next job, or now if the
    /// host may use it without a job. Must not wait for room: the core holds the file's PRIME lock.
    fn hold(&self, state: &mut State, resource: &Arc<Resource>) -> Result {
        state.attachments.open(resource)?;
        let is_due = |created: &&Created| !created.settings.is_virgl() && created.queue.has_room();
        let Some(created) = state.created.as_ref().filter(is_due) else {
            return Ok(());
        };
        let attached = state
            .attachments
            .attach_all(&state.scheduler, &created.queue);
        attached.inspect_err(|_| _ = state.scheduler.push(state.attachments.close(resource)))
    }

    /// Checks that the file may use a resource, to which it has had a handle.
    pub(super) fn check(&self, state: &mut State, resource: &Arc<Resource>) -> Result {
        let id = resource.id();
        match resource.storage {
            _ if state.attachments.has(resource) => Ok(()),
            // A dumb buffer's handles are older than its resource, so they were not recorded.
            Storage::Dumb => self.hold(state, resource),
            _ => Err(refuse!(
                Driver,
                ENOENT,
                "resource {id} was closed meanwhile"
            )),
        }
    }

    /// The resource of a buffer that the file has a handle to, made if need be.
    pub(super) fn resource<'a>(&self, buffer: &'a gem::Object) -> Result<&'a Arc<Resource>> {
        let resource = VirtioRenderer::require_resource(&self.renderer, buffer)?;
        self.check(&mut self.state.lock(), resource)?;
        Ok(resource)
    }

    /// Refuses to import a buffer that the host cannot have, unless the file only shows buffers.
    /// Mesa would fail at `RESOURCE_INFO`, and never close the handle.
    fn check_import(&self, buffer: &gem::Object) -> Result {
        let renders = self.is_used.is_set() || (self.is_render_node && buffer.is_imported());
        if renders && buffer.has_dma_buf() && !self.renderer.can_have_resource(buffer) {
            return Err(refuse!(
                Driver,
                ENODEV,
                "the host cannot have a resource for the dma-buf"
            ));
        }
        Ok(())
    }
}

impl RenderFile for Context {
    fn as_any(&self) -> &dyn Any {
        self
    }

    fn open_buffer(&self, buffer: &gem::Object) -> Result {
        self.check_import(buffer)?;
        match self.renderer.resource(buffer) {
            Some(resource) => self.hold(&mut self.state.lock(), resource),
            None => Ok(()),
        }
    }

    fn close_buffer(&self, buffer: &gem::Object) {
        if let Some(resource) = self.renderer.resource(buffer) {
            let mut state = self.state.lock();
            if let Some(detachment) = state.attachments.close(resource) {
                state.scheduler.push([detachment]);
            }
        }
    }
}

impl Drop for State {
    fn drop(&mut self) {
        if let Some(created) = self.created.take() {
            self.scheduler.push(self.attachments.take_detachments());
            self.scheduler.push([created.destruction]);
            let may_finish = !created.settings.waits_for_events();
            self.scheduler.close(&created.queue, may_finish);
        }
    }
}
