// SPDX-License-Identifier: GPL-2.0

//! One message for the host, with all that has to last until it is answered.

use super::{
    doorbell::Urgency,
    ids::Id,
    protocol::{self, NewMessage, NO_CONTEXT},
    resource::{Allocation, Resource},
};
use crate::driver::stats::Counter;
use crate::kapi::{
    drm::{event::Reserved, gem::Pinned},
    fence::{Fence, Signaller, Watch},
    virtio::Message,
};
use kernel::{
    prelude::*,
    rbtree::RBTreeNodeReservation,
    sizes::SZ_32M,
    sync::{
        atomic::{Atomic, Relaxed},
        Arc, SetOnce,
    },
    time::Delta,
};

/// With this many jobs or bytes waiting in its queue, a sender sleeps.
const MAX_WAITING: u64 = 256;
const MAX_WAITING_BYTES: u64 = SZ_32M as u64;

/// The id of the queue on which resources are freed. It is above that of any context.
const RELEASES: u32 = 0xff00;

/// Whose jobs a queue has.
#[derive(Default)]
pub(super) enum Owner {
    #[default]
    Device,
    /// Frees resources. Unlike the device's queue, it holds up no other queue.
    Releases,
    Context(Id),
}

/// When a context's file was closed. Times count from the start of the scheduler.
#[derive(Clone, Copy)]
pub(super) struct Closed {
    pub(super) at: Delta,
    /// When the context is destroyed even if the host has not finished its work.
    pub(super) deadline: Delta,
}

/// Jobs that go to the host in order.
#[derive(Default)]
pub(super) struct JobQueue {
    pub(super) owner: Owner,
    // Only the scheduler changes this field and the following ones.
    pub(super) closed: SetOnce<Closed>,
    /// Set when the host has destroyed the context. It may never answer the jobs that are left.
    pub(super) destroyed: Flag,
    pub(super) waiting: Counter,
    pub(super) waiting_bytes: Counter,
    pub(super) running: Counter,
}

impl JobQueue {
    pub(super) fn id(&self) -> u32 {
        match &self.owner {
            Owner::Device => NO_CONTEXT,
            Owner::Releases => RELEASES,
            Owner::Context(id) => id.get(),
        }
    }

    pub(super) fn has_room(&self) -> bool {
        self.waiting.get() < MAX_WAITING && self.waiting_bytes.get() < MAX_WAITING_BYTES
    }
}

/// A flag that is never cleared once it is set.
pub(super) struct Flag(Atomic<bool>);

impl Default for Flag {
    fn default() -> Self {
        Self(Atomic::new(false))
    }
}

impl Flag {
    pub(super) fn set(&self) {
        self.0.store(true, Relaxed);
    }

    pub(super) fn is_set(&self) -> bool {
        self.0.load(Relaxed)
    }
}

/// What a job cannot go to the host without.
pub(super) enum Dependency {
    /// The fence's work only has to be given to the host first, not to finish.
    Start(Fence),
    End(Watch),
}

/// What must not be freed while the host may be using it.
#[expect(dead_code, reason = "the values are only kept")]
pub(super) enum Keep {
    Nothing,
    Resource(Arc<Resource>),
    Resources(KVVec<Arc<Resource>>),
    Allocation(Arc<Allocation>),
    /// Also the pages that stand in for the resource's own.
    Shadow(Arc<Allocation>, Arc<Pinned>),
}

/// Where the caller finds the host's answer.
pub(super) type Reply = SetOnce<Result<KVec<u8>>>;

/// A job is fully allocated in advance, so that neither queueing nor running it allocates.
pub(super) struct Job {
    pub(super) queue: Arc<JobQueue>,
    /// Whether it destroys the queue's context. Hosts answer no fence of a ring after that.
    pub(super) is_last: bool,
    /// Whether no other job may come between this job and the previous one in the device's queue.
    pub(super) is_chained: bool,
    /// Whether it waits for the answers to all earlier jobs of its queue.
    pub(super) is_alone: bool,
    pub(super) urgency: Urgency,
    /// `None` while the message is in the ring.
    pub(super) message: Option<KBox<Message>>,
    pub(super) bytes: usize,
    pub(super) dependencies: KVVec<Dependency>,
    /// The timeline of the fence, unless that is the context's main one.
    pub(super) ring: Option<u8>,
    pub(super) fence: Option<Signaller>,
    pub(super) event: Option<Reserved>,
    pub(super) reply: Option<Arc<Reply>>,
    /// Turns the host's answer into the job's outcome.
    pub(super) verdict: fn(&[u8]) -> Result,
    pub(super) keep: Keep,
    pub(super) node: Option<RBTreeNodeReservation<u64, Job>>,
    /// Set by the answer, or when the job is given up.
    pub(super) outcome: Option<Result>,
}

impl Job {
    pub(super) fn new(queue: &Arc<JobQueue>, request: NewMessage, keep: Keep) -> Result<Self> {
        let message = request?;
        Ok(Self {
            queue: queue.clone(),
            is_last: false,
            is_chained: false,
            is_alone: false,
            urgency: Urgency::Later,
            bytes: message.payload.iter().map(|part| part.len()).sum(),
            message: Some(message),
            dependencies: KVVec::new(),
            ring: None,
            fence: None,
            event: None,
            reply: None,
            verdict: protocol::verdict,
            keep,
            node: Some(RBTreeNodeReservation::new(GFP_KERNEL_ACCOUNT)?),
            outcome: None,
        })
    }

    /// Has the host answer only when it has finished the work, on the timeline of `ring`.
    pub(super) fn ask_for_fence(&mut self, ring: Option<u8>) {
        if let Some(message) = &mut self.message {
            protocol::ask_for_fence(message, ring);
        }
    }

    /// Whether the job waits for no fence.
    pub(super) fn is_ready(&mut self) -> bool {
        while let Some(dependency) = self.dependencies.last() {
            match dependency {
                Dependency::Start(fence) if !fence.has_started() => return false,
                Dependency::End(watch) if !watch.is_signaled() => return false,
                _ => drop(self.dependencies.pop()),
            }
        }
        true
    }

    /// Whether someone is waiting for the outcome.
    pub(super) fn is_awaited(&self) -> bool {
        self.reply.is_some()
            || self.event.is_some()
            || self.fence.as_ref().is_some_and(Signaller::is_awaited)
    }

    /// Takes the message back from the ring.
    pub(super) fn answer(&mut self, message: KBox<Message>) {
        self.outcome.get_or_insert((self.verdict)(&message.reply));
        self.message = Some(message);
        if self.is_last {
            self.queue.destroyed.set();
        }
    }

    /// Tells all who wait of the outcome. Doing so again has no effect.
    pub(super) fn report(&mut self, outcome: Result) {
        self.fence
            .iter_mut()
            .for_each(|fence| fence.signal(outcome));
        self.event.iter_mut().for_each(Reserved::send);
        if let Some(reply) = self.reply.take() {
            let message = self.message.as_mut();
            let answer = message.map(|message| core::mem::take(&mut message.reply));
            reply.populate(outcome.and(answer.ok_or(EIO)));
        }
    }
}
