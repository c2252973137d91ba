// SPDX-License-Identifier: GPL-2.0

//! Giving the host a context's work, with its fences. It never waits for one.

use super::{
    context::Context,
    doorbell::Urgency,
    job::{Dependency, Job, Keep},
    protocol::{self, Command, Commands, NewMessage, Transfer},
    scheduler::Scheduler,
};
use crate::kapi::{
    drm::{event::Reserved, gem::BufferList, refuse},
    fence::{Fence, Origin, Signaller, Watch},
    uapi::virtgpu::BLOB_MEM_GUEST,
};
use kernel::prelude::*;

/// The most unsignalled fences that one submission may wait for.
const MAX_DEPENDENCIES: usize = 4096;

/// What goes with a command.
#[derive(Default)]
pub(crate) struct Submission<'a> {
    /// They are busy until the work is done.
    pub(crate) buffers: Option<&'a BufferList<'a>>,
    pub(crate) after: &'a [Fence],
    pub(crate) ring: Option<u8>,
    pub(crate) event: Option<Reserved>,
    /// Whether the sender needs the fence for more than the buffers and the event.
    pub(crate) needs_fence: bool,
}

impl Job {
    fn depend_on(&mut self, dependency: Dependency) -> Result {
        if self.dependencies.len() >= MAX_DEPENDENCIES {
            return Err(refuse!(
                Driver,
                EINVAL,
                "more than {MAX_DEPENDENCIES} fences to wait for"
            ));
        }
        Ok(self.dependencies.push(dependency, GFP_KERNEL_ACCOUNT)?)
    }

    /// Has the job, whose fence would come from `own`, run after an unsignalled fence.
    fn run_after(&mut self, scheduler: &Scheduler, own: Origin, fence: &Fence) -> Result {
        match scheduler.origin_of(fence) {
            Some(origin) if origin.timeline == own.timeline => Ok(()),
            // OpenGL promises no order between two of the host's contexts.
            _ => self.depend_on(Dependency::End(Watch::new(
                fence.clone(),
                scheduler.wait_queue().clone(),
            )?)),
        }
    }

    fn start_after(&mut self, fence: &Fence) -> Result {
        match fence.has_started() {
            true => Ok(()),
            false => self.depend_on(Dependency::Start(fence.clone())),
        }
    }
}

impl Context {
    /// Queues the command that `request` makes for the context's id. `publish` gets the fence, if
    /// there is one, and is the last step that can fail.
    fn run<R>(
        &self,
        request: impl FnOnce(u32) -> NewMessage,
        submission: Submission<'_>,
        publish: impl FnOnce(Option<&Signaller>) -> Result<R>,
    ) -> Result<R> {
        let (queue, scheduler) = (self.queue_with_room()?, &*self.renderer.scheduler);
        let Submission {
            buffers,
            after,
            ring,
            event,
            needs_fence,
        } = submission;
        let buffers = buffers.filter(|buffers| buffers.iter().len() != 0);
        let needs_fence = needs_fence || buffers.is_some() || event.is_some();
        let mut job = Job::new(&queue, request(queue.id()), Keep::Nothing)?;
        (job.ring, job.event) = (ring, event);

        let mut state = self.state.lock();
        if let Some(buffers) = buffers {
            let mut resources = KVVec::with_capacity(buffers.iter().len(), GFP_KERNEL_ACCOUNT)?;
            for resource in buffers
                .iter()
                .filter_map(|buffer| self.renderer.resource(buffer))
            {
                self.check(&mut state, resource)?;
                resources.push(resource.clone(), GFP_KERNEL_ACCOUNT)?;
            }
            job.keep = Keep::Resources(resources);
        }
        state.attachments.attach_all(scheduler, &queue)?;
        let created = state.created.as_mut().ok_or(EINVAL)?;
        let is_bursty = ring.is_none() && created.settings.is_virgl();
        job.urgency = if is_bursty {
            Urgency::Soon
        } else {
            Urgency::Now
        };
        let origin = Origin {
            device: scheduler.device,
            timeline: created
                .timeline
                .nth(ring.map_or(0, |ring| u32::from(ring) + 1)),
        };
        for fence in after {
            fence.for_each_unsignaled(|part| job.run_after(scheduler, origin, part))?;
        }
        if needs_fence {
            created.fences += 1;
            job.fence = Some(Signaller::new(
                origin,
                created.fences,
                scheduler.wait_queue().clone(),
            )?);
            // virgl has one timeline, and never answers a fence on any ring but the first.
            job.ask_for_fence(ring.filter(|_| !created.settings.is_virgl()));
        }

        let Some(buffers) = buffers else {
            return publish(job.fence.as_ref()).inspect(|_| _ = scheduler.push([job]));
        };
        buffers.with_locks(|locked| {
            // Mesa expects work on a shared buffer to reach the host in the order it was sent.
            if scheduler.has_waiting_jobs() {
                locked.for_each_fence(|fence| match scheduler.origin_of(fence) {
                    Some(other) if other.timeline != origin.timeline => job.start_after(fence),
                    _ => Ok(()),
                })?;
            }
            let published = publish(job.fence.as_ref())?;
            if let Some(fence) = &job.fence {
                locked.add_writer(fence);
            }
            scheduler.push([job]);
            Ok(published)
        })
    }

    pub(crate) fn submit<R>(
        &self,
        commands: Commands,
        submission: Submission<'_>,
        publish: impl FnOnce(Option<&Signaller>) -> Result<R>,
    ) -> Result<R> {
        self.run(
            |context| protocol::submit(context, commands),
            submission,
            publish,
        )
    }

    /// Runs a command on the resource of a list's one buffer, which is busy until it is done.
    fn run_on(&self, buffer: &BufferList<'_>, request: impl FnOnce(u32) -> NewMessage) -> Result {
        let submission = Submission {
            buffers: Some(buffer),
            ..Submission::default()
        };
        self.run(request, submission, |_| Ok(()))
    }

    /// Copies between the resource and the pages of a list's one buffer.
    pub(super) fn transfer(
        &self,
        direction: Command,
        buffer: &BufferList<'_>,
        part: &Transfer,
    ) -> Result {
        let resource = self.resource(buffer.iter().next().ok_or(EINVAL)?)?;
        match resource.blob() {
            Some(blob) if blob.memory == BLOB_MEM_GUEST => {
                return Err(refuse!(
                    Driver,
                    EINVAL,
                    "the host has no copy of a guest's blob"
                ))
            }
            None if (part.stride, part.layer_stride) != (0, 0) => {
                return Err(refuse!(Driver, EINVAL, "only a blob takes strides"))
            }
            _ => (),
        }
        self.run_on(buffer, |context| {
            protocol::transfer(direction, context, resource.id(), part)
        })
    }

    /// Keeps a list's one buffer busy until the host has finished all that was sent before.
    pub(super) fn fence_buffer(&self, buffer: &BufferList<'_>) -> Result {
        self.run_on(buffer, |context| {
            protocol::submit(context, Commands::read(0, |_, _| Ok(()))?)
        })
    }
}
