// SPDX-License-Identifier: GPL-2.0

//! What the seats of one native device share.

use super::{commit::Running, objects::Objects, seat::Seat, Card};
use crate::kapi::{
    drm::proxy::{Native, Properties},
    wait_queue::WaitQueue,
};
use kernel::{
    prelude::*,
    sync::{
        atomic::{Acquire, Atomic, Full},
        new_mutex, Arc, Mutex, MutexGuard,
    },
    time::{Delta, Instant},
};

const ENDED: u32 = 1 << 31;

/// While this lives, the native device keeps its mode objects. Some drivers free them as soon as they
/// are unbound. A holder must not take the lock of the attachments.
pub(super) struct Visit<'a>(&'a Gpu);

impl Drop for Visit<'_> {
    fn drop(&mut self) {
        // Adding the complement of zero takes one away.
        if self.0.visits.fetch_add(!0, Full) & ENDED != 0 {
            self.0.call_ended.wake_all();
        }
    }
}

/// It and the cards of its seats hold each other until [`Gpu::end`].
#[pin_data]
pub(super) struct Gpu {
    pub(super) native: Arc<Native>,
    pub(super) properties: Properties,
    /// Never held to wait for the hardware, or for user memory.
    #[pin]
    state: Mutex<State>,
    /// How many [`Visit`]s there are, and [`ENDED`].
    visits: Atomic<u32>,
    /// Woken when a call leaves [`State::running`], and when a visit ends after the seats have.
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
            visits: Atomic::new(0),
            call_ended <- WaitQueue::new(),
            is_console_due: Atomic::new(false),
        });
        Arc::pin_init(gpu, GFP_KERNEL)
    }

    pub(super) fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock()
    }

    /// Gives `ENODEV` once the seats have ended.
    pub(super) fn visit(&self) -> Result<Visit<'_>> {
        let before = self.visits.fetch_add(1, Full);
        let visit = Visit(self);
        (before & ENDED == 0).then_some(visit).ok_or(ENODEV)
    }

    /// Ends every seat, and waits for the visits. Files that stay open keep only their own native
    /// file. This is called once.
    pub(super) fn end(&self) {
        self.visits.fetch_add(ENDED, Full);
        let mut state = self.lock();
        state.seats.clear();
        state.objects.heads.clear();
        drop(state);
        loop {
            let seen = self.call_ended.wake_count();
            if self.visits.load(Acquire) == ENDED {
                return;
            }
            // There is no way on without them.
            let _ = self
                .call_ended
                .wait(seen, Instant::now() + Delta::from_secs(1));
        }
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
