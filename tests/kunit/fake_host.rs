// SPDX-License-Identifier: GPL-2.0

//! A virtio GPU that keeps track of its resources, and misbehaves on request.

use crate::{
    driver::backend::virtio::{
        channel::{Messages, Ring},
        protocol::*,
    },
    kapi::{
        signal::Signal,
        virtio::{Message, Refused},
    },
};
use kernel::{
    prelude::*,
    sync::{new_mutex, Arc, Mutex},
};

const ERR_UNSPECIFIED: u32 = 0x1200;

#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Fault {
    #[default]
    None,
    Silence,
    /// Carries this command out, and then replies with half a header.
    ShortReply(Command),
    Refuses(Command),
}

#[derive(Clone, Copy)]
pub(super) struct Resource {
    pixels: u32,
    backed: bool,
}

#[derive(Default)]
pub(super) struct State {
    pub(super) fault: Fault,
    pub(super) stopped: bool,
    pub(super) interrupts_declined: bool,
    /// The most messages in the queue, and the most pixels in all resources, if not zero.
    pub(super) queue_size: usize,
    pub(super) memory: u32,
    pub(super) resources: [Option<Resource>; 8],
    /// The resource that is on the screen, once something of it has been flushed.
    pub(super) shown: Option<u32>,
    scanout: u32,
    pub(super) log: KVec<u32>,
    pending: Messages,
    answered: Messages,
}

impl State {
    fn slot(&mut self, id: u32) -> Option<&mut Option<Resource>> {
        self.resources.get_mut(id as usize).filter(|_| id != 0)
    }

    fn backed(&mut self, id: u32) -> Option<&mut bool> {
        Some(&mut self.slot(id)?.as_mut()?.backed)
    }

    /// Returns the type of the reply, or `None` for a command that is out of order.
    fn execute(&mut self, command: u32, field: impl Fn(usize) -> u32) -> Option<u32> {
        let is = |known: Command| command == known as u32;
        if is(Command::GetDisplayInfo) {
            return Some(OK_DISPLAY_INFO);
        } else if is(Command::Create2d) {
            let (pixels, used) = (
                field(2) * field(3),
                self.resources
                    .iter()
                    .flatten()
                    .map(|resource| resource.pixels)
                    .sum::<u32>(),
            );
            if self.memory != 0 && used + pixels > self.memory {
                return Some(ERR_OUT_OF_MEMORY);
            }
            *self.slot(field(0)).filter(|slot| slot.is_none())? = Some(Resource {
                pixels,
                backed: false,
            });
        } else if is(Command::Unref) {
            self.slot(field(0))?.take()?;
            self.shown.take_if(|shown| *shown == field(0));
        } else if is(Command::AttachBacking) {
            *self.backed(field(0)).filter(|backed| !**backed)? = true;
        } else if is(Command::DetachBacking) {
            *self.backed(field(0)).filter(|backed| **backed)? = false;
        } else if is(Command::TransferToHost2d) {
            self.backed(field(6)).filter(|backed| **backed)?;
        } else if is(Command::SetScanout) {
            if field(5) != 0 {
                self.backed(field(5)).filter(|backed| **backed)?;
            }
            (self.scanout, self.shown) = (field(5), None);
        } else if is(Command::Flush) {
            self.backed(field(4))?;
            self.shown = Some(field(4))
                .filter(|id| *id == self.scanout)
                .or(self.shown);
        }
        Some(OK_NODATA)
    }

    fn serve(&mut self) -> Result {
        while self.fault != Fault::Silence && !self.pending.is_empty() {
            let mut message = self.pending.remove(0)?;
            let word = |index: usize| {
                message
                    .request
                    .chunks_exact(4)
                    .nth(index)
                    .and_then(|word| word.try_into().ok())
                    .map_or(0, u32::from_le_bytes)
            };
            let command = word(0);
            self.log.push(command, GFP_KERNEL)?;
            let reply = match self.fault {
                Fault::Refuses(refused) if refused as u32 == command => None,
                _ => self.execute(command, |index| word(HEADER_WORDS + index)),
            };
            if let Some(kind) = message.reply.first_chunk_mut() {
                *kind = reply.unwrap_or(ERR_UNSPECIFIED).to_le_bytes();
            }
            if matches!(self.fault, Fault::ShortReply(cut) if cut as u32 == command) {
                message.reply.truncate(12);
            }
            self.answered.push(message, GFP_KERNEL)?;
        }
        Ok(())
    }
}

#[pin_data]
pub(super) struct FakeHost {
    #[pin]
    pub(super) state: Mutex<State>,
    #[pin]
    signal: Signal,
}

impl FakeHost {
    pub(super) fn new() -> Result<Arc<Self>> {
        Arc::pin_init(
            pin_init!(Self { state <- new_mutex!(State::default()), signal <- Signal::new() }),
            GFP_KERNEL,
        )
    }

    /// Starts or stops misbehaving. A host that was silent catches up.
    pub(super) fn set_fault(&self, fault: Fault) {
        self.state.lock().fault = fault;
        self.kick();
    }
}

impl Ring for FakeHost {
    fn signal(&self) -> &Signal {
        &self.signal
    }

    fn is_running(&self) -> bool {
        !self.state.lock().stopped
    }

    fn add(&self, message: KBox<Message>) -> Result<(), Refused> {
        let mut state = self.state.lock();
        if state.queue_size != 0 && state.pending.len() + state.answered.len() >= state.queue_size {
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
        let served = self.state.lock().serve();
        self.signal.raise();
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

    fn request_interrupt(&self) -> bool {
        let mut state = self.state.lock();
        state.interrupts_declined = false;
        state.answered.is_empty()
    }

    fn decline_interrupts(&self) {
        self.state.lock().interrupts_declined = true;
    }
}
