// SPDX-License-Identifier: GPL-2.0

//! What the seats of one native device share.

use super::{commit::Running, objects::Objects, seat::Seat, Card};
use crate::kapi::{
    drm::proxy::{Native, Properties},
    wait_queue::WaitQueue,
};
use kernel::{
    prelude::*,
    sync::{atomic::Atomic, new_mutex, Arc, Mutex, MutexGuard},
};

/// It and the cards of its seats hold each other until [`Gpu::end`].
#[pin_data]
pub(super) struct Gpu {
    pub(super) native: Arc<Native>,
    pub(super) properties: Properties,
    /// Never held to wait for the hardware, or for user memory.
    #[pin]
    state: Mutex<State>,
    /// Woken when a call leaves [`State::running`].
    #[pin]
    pub(super) call_ended: WaitQueue,
    /// Whether the first seat's outputs may show something other than the console.
    pub(super) is_console_due: Atomic<bool>,
}

pub(super) struct State {
    pub(super) objects: Objects,
    /// Oldest first. No two have the same object.
    pub(super) seats: KVec<Seat>,
    pub(super) running: Running,
    /// The id of the text console's framebuffer.
    pub(super) console: Option<u32>,
}

impl Gpu {
    pub(super) fn new(native: Arc<Native>) -> Result<Arc<Self>> {
        let state = State {
            objects: Objects::new(&native)?,
            seats: KVec::new(),
            running: Running::default(),
            console: None,
        };
        let gpu = pin_init!(Self {
            properties: native.properties(),
            native,
            state <- new_mutex!(state),
            call_ended <- WaitQueue::new(),
            is_console_due: Atomic::new(false),
        });
        Arc::pin_init(gpu, GFP_KERNEL)
    }

    pub(super) fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock()
    }

    /// Ends every seat. Files that stay open keep only their own native file.
    pub(super) fn end(&self) {
        let mut state = self.lock();
        state.seats.clear();
        state.objects.heads.clear();
    }

    /// Ends the first seat if it is the only one and has no open file. Returns whether it did.
    pub(super) fn end_if_unused(&self) -> bool {
        let mut state = self.lock();
        let is_unused = state.is_unused();
        if is_unused {
            state.seats.clear();
        }
        is_unused
    }
}

impl State {
    pub(super) fn is_unused(&self) -> bool {
        matches!(&self.seats[..], [first] if first.files.is_empty())
    }

    /// The seat of `card`, with the objects. It gives `ENODEV` once the seat has been removed.
    pub(super) fn seat_of(&mut self, card: &Card) -> Result<(&mut Seat, &Objects)> {
        let seat = self
            .seats
            .iter_mut()
            .find(|seat| core::ptr::eq(&*seat.card, card));
        Ok((seat.ok_or(ENODEV)?, &self.objects))
    }
}
