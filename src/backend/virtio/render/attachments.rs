// SPDX-License-Identifier: GPL-2.0

//! The resources that a file has handles to. The host lets a context use only attached resources,
//! so each of these is attached to the file's context.

use super::{
    job::{Job, JobQueue, Keep},
    protocol::{on_resource, Command},
    resource::Resource,
    scheduler::Scheduler,
};
use crate::kapi::drm::refuse;
use kernel::{prelude::*, rbtree::RBTree, sync::Arc};

const MAX_RESOURCES: usize = 1 << 16;

struct Held {
    resource: Arc<Resource>,
    handles: usize,
    /// The job that detaches it, once it is attached.
    detachment: Option<Job>,
}

impl Held {
    fn attach(&mut self, scheduler: &Scheduler, queue: &Arc<JobQueue>) -> Result {
        let (context, id) = (queue.id(), self.resource.id());
        let job = |command| {
            let message = on_resource(command, context, id).message();
            Job::new(queue, message, Keep::Resource(self.resource.clone()))
        };
        let attachment = job(Command::AttachResource)?;
        self.detachment = Some(job(Command::DetachResource)?);
        scheduler.push([attachment]);
        Ok(())
    }
}

/// Both trees are keyed by the resource's id.
#[derive(Default)]
pub(super) struct Attachments {
    attached: RBTree<u32, Held>,
    unattached: RBTree<u32, Held>,
    count: usize,
}

impl Attachments {
    fn find(&mut self, id: u32) -> Option<&mut Held> {
        self.attached.get_mut(&id).or(self.unattached.get_mut(&id))
    }

    pub(super) fn has(&mut self, resource: &Resource) -> bool {
        self.find(resource.id()).is_some()
    }

    pub(super) fn open(&mut self, resource: &Arc<Resource>) -> Result {
        if let Some(held) = self.find(resource.id()) {
            held.handles += 1;
            return Ok(());
        }
        if self.count >= MAX_RESOURCES {
            return Err(refuse!(
                Driver,
                ENOSPC,
                "a file has at most {MAX_RESOURCES} resources"
            ));
        }
        let held = Held {
            resource: resource.clone(),
            handles: 1,
            detachment: None,
        };
        self.unattached
            .try_create_and_insert(resource.id(), held, GFP_KERNEL_ACCOUNT)?;
        self.count += 1;
        Ok(())
    }

    /// Returns the job that detaches the resource, if this was the file's last handle to it.
    pub(super) fn close(&mut self, resource: &Resource) -> Option<Job> {
        let id = resource.id();
        // A dumb buffer may have got its resource through another file.
        let held = self.find(id)?;
        held.handles -= 1;
        if held.handles != 0 {
            return None;
        }
        self.count -= 1;
        let held = self.attached.remove(&id).or(self.unattached.remove(&id))?;
        held.detachment
    }

    pub(super) fn attach_all(&mut self, scheduler: &Scheduler, queue: &Arc<JobQueue>) -> Result {
        while let Some(mut first) = self.unattached.cursor_front_mut() {
            let (_, held) = first.current_mut();
            held.attach(scheduler, queue)?;
            self.attached.insert(first.remove_current().1);
        }
        Ok(())
    }

    pub(super) fn take_detachments(&mut self) -> impl Iterator<Item = Job> + '_ {
        self.attached
            .values_mut()
            .filter_map(|held| held.detachment.take())
    }
}
