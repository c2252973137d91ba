// SPDX-License-Identifier: GPL-2.0

//! A virtio GPU that behaves as one kind of host does, and misbehaves on request.

#[cfg(CONFIG_DRM_OCHRE_3D)]
pub(super) mod contexts;
mod model;
pub(super) mod profile;

use crate::{
    driver::backend::virtio::{
        channel::Messages,
        gpu::{Gpu, Offer},
        protocol::*,
    },
    kapi::{
        drm::gem::DmaTarget,
        virtio::{Message, Refused, Ring},
        wait_queue::WaitQueue,
    },
};
use kernel::{
    prelude::*,
    sync::{new_mutex, Arc, Mutex},
    time::Delta,
};
use model::Model;
use profile::Profile;

#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Fault {
    #[default]
    None,
    Silence,
    /// What is pending is answered once the driver has gone to sleep, and nothing wakes it.
    LosesInterrupt,
    /// Carries this command out, and then replies with half a header.
    ShortReply(Command),
    Refuses(Command),
}

#[derive(Default)]
pub(super) struct State {
    pub(super) fault: Fault,
    pub(super) stopped: bool,
    pub(super) interrupts_declined: bool,
    /// The most messages in the queue, if not zero.
    pub(super) queue_size: usize,
    pub(super) log: KVec<u32>,
    /// Whether fenced commands are answered only by [`FakeHost::finish`].
    pub(super) holds_fences: bool,
    pub(super) held: Messages,
    pending: Messages,
    answered: Messages,
}

impl State {
    fn descriptors_in_use(&self) -> usize {
        self.pending.len() + self.held.len() + self.answered.len()
    }

    fn serve(&mut self, model: &mut Model) -> Result {
        while self.fault != Fault::Silence && !self.pending.is_empty() {
            let mut message = self.pending.remove(0)?;
            let command = model::word(&message.request, 0);
            self.log.push(command, GFP_KERNEL)?;
            let reply = match self.fault {
                Fault::Refuses(refused) if refused as u32 == command => ERR_UNSPEC,
                #[cfg(CONFIG_DRM_OCHRE_3D)]
                _ if contexts::is_3d(command) => model.execute_3d(&mut message),
                _ => model.execute(&message),
            };
            if let Some(kind) = message.reply.first_chunk_mut() {
                *kind = reply.to_le_bytes();
            }
            if matches!(self.fault, Fault::ShortReply(cut) if cut as u32 == command) {
                message.reply.truncate(12);
            }
            if self.holds_fences && model::is_fenced(&message) {
                self.held.push(message, GFP_KERNEL)?;
            } else {
                self.answered.push(message, GFP_KERNEL)?;
            }
        }
        Ok(())
    }
}

/// One of a host's queues.
#[pin_data]
pub(super) struct FakeHost {
    #[pin]
    pub(super) state: Mutex<State>,
    wait_queue: Arc<WaitQueue>,
    pub(super) model: Arc<Mutex<Model>>,
    cursor_queue: Option<Arc<FakeHost>>,
}

impl FakeHost {
    /// Returns the control queue.
    pub(super) fn new(profile: Profile) -> Result<Arc<Self>> {
        let model = Arc::pin_init(new_mutex!(Model::new(profile)), GFP_KERNEL)?;
        let queue = |cursor_queue| {
            let (model, wait_queue) = (model.clone(), Arc::pin_init(WaitQueue::new(), GFP_KERNEL)?);
            let queue = pin_init!(Self {
                state <- new_mutex!(State::default()),
                wait_queue,
                model,
                cursor_queue,
            });
            Arc::pin_init(queue, GFP_KERNEL)
        };
        let cursor_queue = queue(None)?;
        if !profile.serves_cursor {
            cursor_queue.set_fault(Fault::Silence);
        }
        queue(Some(cursor_queue))
    }

    pub(super) fn cursor_queue(&self) -> Result<Arc<Self>> {
        self.cursor_queue.clone().ok_or(EINVAL)
    }

    /// Has the driver meet the host. Its questions do not count as complaints.
    pub(super) fn probe(self: &Arc<Self>, timeout: Delta) -> Result<Gpu> {
        let profile = self.model.lock().profile;
        let offer = Offer {
            scanouts: profile.scanouts,
            has_edid: false,
            has_3d: profile.has_3d,
            on_qemu: profile.on_qemu,
            dma: DmaTarget::Physical,
        };
        let gpu = Gpu::new([self.clone(), self.cursor_queue()?], offer, timeout);
        self.model.lock().complaints = 0;
        gpu
    }

    /// Starts or stops misbehaving. A host that was silent catches up.
    pub(super) fn set_fault(&self, fault: Fault) {
        self.state.lock().fault = fault;
        self.kick();
    }
}

#[cfg(CONFIG_DRM_OCHRE_3D)]
impl FakeHost {
    /// Answers one of the held commands.
    pub(super) fn finish(&self, index: usize) -> Result {
        let mut state = self.state.lock();
        let message = state.held.remove(index)?;
        state.answered.push(message, GFP_KERNEL)?;
        self.wait_queue.wake_all();
        Ok(())
    }

    /// Forgets every message, resource and context.
    pub(super) fn reset(&self) {
        let (mut state, mut model) = (self.state.lock(), self.model.lock());
        *state = State::default();
        *model = Model::new(model.profile);
    }
}

impl Ring for FakeHost {
    fn wait_queue(&self) -> &Arc<WaitQueue> {
        &self.wait_queue
    }

    fn is_running(&self) -> bool {
        !self.state.lock().stopped
    }

    fn add(&self, message: KBox<Message>) -> Result<(), Refused> {
        let mut state = self.state.lock();
        if state.queue_size != 0 && state.descriptors_in_use() >= state.queue_size {
            return Err((ENOSPC, message));
        }
        // If this fails, so does the push.
        let _ = state.pending.reserve(1, GFP_KERNEL);
        state
            .pending
            .push_within_capacity(message)
            .map_err(|refused| (ENOMEM, refused.0))
    }

    fn kick(&self) -> bool {
        let served = self.state.lock().serve(&mut self.model.lock());
        self.wait_queue.wake_all();
        served.is_ok()
    }

    fn try_send(&self, message: KBox<Message>) {
        if self.add(message).is_ok() {
            self.kick();
        }
    }

    fn take(&self) -> Option<KBox<Message>> {
        self.state.lock().answered.remove(0).ok()
    }

    fn poke(&self) {
        self.kick();
    }

    fn room(&self) -> (usize, usize) {
        let state = self.state.lock();
        let size = if state.queue_size == 0 {
            256
        } else {
            state.queue_size
        };
        (size.saturating_sub(state.descriptors_in_use()), size)
    }

    fn request_interrupt(&self, _at_once: bool) -> bool {
        let mut state = self.state.lock();
        state.interrupts_declined = false;
        let may_sleep = state.answered.is_empty();
        if state.fault == Fault::LosesInterrupt {
            let _ = state.serve(&mut self.model.lock());
        }
        may_sleep
    }

    fn decline_interrupts(&self) {
        self.state.lock().interrupts_declined = true;
    }
}
