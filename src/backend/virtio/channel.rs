// SPDX-License-Identifier: GPL-2.0

//! Sending batches of commands through a queue that all heads share.

use crate::{
    driver::stats::Stats,
    kapi::{
        drm::kms::MAX_HEADS,
        signal::Signal,
        virtio::{Message, Queue, Refused},
    },
};
use kernel::{
    prelude::*,
    sync::{new_mutex, Arc, Mutex},
    time::{Delta, Instant},
};

pub(crate) type Messages = KVec<KBox<Message>>;

/// A virtqueue. See [`Queue`], which is the real one.
pub(crate) trait Ring: Send + Sync {
    fn signal(&self) -> &Signal;
    fn is_running(&self) -> bool;
    fn add(&self, message: KBox<Message>) -> Result<(), Refused>;
    fn kick(&self) -> bool;
    fn try_send(&self, message: KBox<Message>);
    fn take(&self) -> Option<KBox<Message>>;
    fn request_interrupt(&self) -> bool;
}

impl Ring for Queue {
    fn signal(&self) -> &Signal {
        Queue::signal(self)
    }

    fn is_running(&self) -> bool {
        Queue::is_running(self)
    }

    fn add(&self, message: KBox<Message>) -> Result<(), Refused> {
        Queue::add(self, message)
    }

    fn kick(&self) -> bool {
        Queue::kick(self)
    }

    fn try_send(&self, message: KBox<Message>) {
        Queue::try_send(self, message);
    }

    fn take(&self) -> Option<KBox<Message>> {
        Queue::take(self)
    }

    fn request_interrupt(&self) -> bool {
        Queue::request_interrupt(self)
    }
}

/// One head's messages.
#[derive(Default)]
struct Lane {
    /// How many the device has.
    outstanding: usize,
    /// Whether their sender has stopped waiting.
    abandoned: bool,
    answered: Messages,
}

/// A queue that is shared without a thread of its own: whoever is waiting sorts all the answers.
#[pin_data]
pub(crate) struct Channel {
    ring: Arc<dyn Ring>,
    patience: Delta,
    stats: Arc<Stats>,
    #[pin]
    lanes: Mutex<[Lane; MAX_HEADS]>,
}

impl Channel {
    pub(crate) fn new(
        ring: Arc<dyn Ring>,
        patience: Delta,
        stats: Arc<Stats>,
    ) -> impl PinInit<Self> {
        pin_init!(Self {
            ring,
            patience,
            stats,
            lanes <- new_mutex!(<[Lane; MAX_HEADS]>::default()),
        })
    }

    /// Forgets the messages that a reset has taken from the device.
    pub(super) fn forget_requests(&self) {
        *self.lanes.lock() = Default::default();
    }

    /// Sends a message without waiting for anything, and drops its answer.
    pub(super) fn send_in_panic(&self, mut message: KBox<Message>) {
        message.tag = usize::MAX;
        self.ring.try_send(message);
    }

    fn sort_answers(&self, lanes: &mut [Lane; MAX_HEADS]) {
        let mut any = false;
        while let Some(message) = self.ring.take() {
            any = true;
            if let Some(lane) = lanes.get_mut(message.tag) {
                lane.outstanding = lane.outstanding.saturating_sub(1);
                // The sender made room for all its answers.
                let _ = lane.answered.push_within_capacity(message);
            }
        }
        // The interrupt that others are waiting for may now find nothing, and wake no one.
        if any {
            self.ring.signal().raise();
        }
    }

    /// Sends `messages` for `head`, with one notification if they fit, and waits for the answers.
    ///
    /// If the device takes too long this gives `ETIMEDOUT`, and so does every call from then on,
    /// at once, until the device has caught up. Each head has one call at a time.
    pub(crate) fn exchange(&self, head: usize, messages: Messages) -> Result<Messages> {
        let answered = KVec::with_capacity(messages.len(), GFP_KERNEL)?;
        {
            let mut lanes = self.lanes.lock();
            self.sort_answers(&mut lanes);
            if lanes
                .iter()
                .any(|lane| lane.abandoned && lane.outstanding != 0)
            {
                return Err(ETIMEDOUT);
            }
            *lanes.get_mut(head).ok_or(EINVAL)? = Lane {
                outstanding: 0,
                abandoned: false,
                answered,
            };
        }

        let deadline = Instant::now() + self.patience;
        let mut unsent = messages.into_iter();
        let (mut next, mut failure) = (unsent.next(), None);
        loop {
            let mark = self.ring.signal().mark();
            let late = (deadline - Instant::now()).is_negative();
            let mut lanes = self.lanes.lock();
            self.sort_answers(&mut lanes);
            let lane = lanes.get_mut(head).ok_or(EINVAL)?;

            let before = lane.outstanding;
            while let Some(mut message) = next.take() {
                message.tag = head;
                match self.ring.add(message) {
                    Ok(()) => (lane.outstanding, next) = (lane.outstanding + 1, unsent.next()),
                    Err((error, message)) if error == ENOSPC => {
                        next = Some(message);
                        break;
                    }
                    Err((error, _)) => failure = Some(error),
                }
            }
            if lane.outstanding != before {
                self.stats.commands.add(lane.outstanding - before);
                self.stats.notifications.add(self.ring.kick().into());
            }

            if next.is_none() && lane.outstanding == 0 {
                let answered = core::mem::take(&mut lane.answered);
                return failure.map_or(Ok(answered), Err);
            }
            if !self.ring.is_running() {
                return Err(ENODEV);
            }
            if late {
                lane.abandoned = true;
                return Err(ETIMEDOUT);
            }
            drop(lanes);
            if self.ring.request_interrupt() {
                // Running out of time is noticed above, after one more look for answers.
                let _ = self.ring.signal().wait(mark, deadline);
            }
        }
    }
}
