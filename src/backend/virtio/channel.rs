// SPDX-License-Identifier: GPL-2.0

//! Sending batches of commands through a queue that all heads share.

pub(crate) mod jobs;

use super::{protocol, stats::Stats};
use crate::kapi::{
    drm::kms::MAX_HEADS,
    virtio::{Message, Ring},
};
use kernel::{
    prelude::*,
    sync::{
        atomic::{Atomic, Relaxed},
        new_mutex, Arc, Mutex,
    },
    time::{Delta, Instant, Monotonic},
};

pub(crate) type Messages = KVec<KBox<Message>>;

/// A message's tag selects its [`BatchState`]. The first tags are for each head's exchanges, and
/// the next for each head's posts. All tags from this one on are 3D jobs, which share one state.
const JOBS: usize = 2 * MAX_HEADS;
const TAGS: usize = JOBS + 1;
/// The tag of a message whose answer no one wants.
const UNWANTED: usize = usize::MAX;

/// How far a sender waits.
#[derive(Clone, Copy, PartialEq)]
enum Until {
    /// Not at all. If the ring may lack room, nothing is sent, and the result is `EAGAIN`.
    Now,
    Sent,
    Answered,
}

/// The messages of one batch.
#[derive(Default)]
struct BatchState {
    /// The unsent messages, then the answered ones. There is spare capacity for the rest.
    messages: Messages,
    unsent: usize,
    /// How many messages the device has yet to answer.
    outstanding: usize,
}

/// The state of all batches. The masks have a bit for each tag.
struct InFlight {
    by_tag: [BatchState; TAGS],
    /// The batches whose sender may be asleep, and so needs the interrupt.
    awaited: u64,
    /// The batches that the device still has, although their sender has stopped waiting.
    abandoned: u64,
    /// Whether the device has jobs that it has not been notified of.
    has_unannounced_jobs: bool,
}

impl InFlight {
    fn new() -> Self {
        Self {
            by_tag: core::array::from_fn(|_| BatchState::default()),
            awaited: 0,
            abandoned: 0,
            has_unannounced_jobs: false,
        }
    }
}

/// A shared virtqueue. Any waiting sender sorts all the answers into their batches.
#[pin_data]
pub(crate) struct Channel {
    ring: Arc<dyn Ring>,
    timeout: Delta,
    stats: Arc<Stats>,
    /// Fence ids must rise: hosts treat a fence as done once one with an id at least as high is.
    next_fence: Atomic<u64>,
    has_answered: Atomic<bool>,
    #[pin]
    in_flight: Mutex<InFlight>,
}

impl Channel {
    pub(crate) fn new(
        ring: Arc<dyn Ring>,
        timeout: Delta,
        stats: Arc<Stats>,
    ) -> impl PinInit<Self> {
        pin_init!(Self {
            ring,
            timeout,
            stats,
            next_fence: Atomic::new(1),
            has_answered: Atomic::new(false),
            in_flight <- new_mutex!(InFlight::new()),
        })
    }

    /// Forgets the messages that a reset has taken from the device.
    pub(super) fn forget_requests(&self) {
        let mut in_flight = self.in_flight.lock();
        (
            in_flight.awaited,
            in_flight.abandoned,
            in_flight.has_unannounced_jobs,
        ) = (0, 0, false);
        for batch in &mut in_flight.by_tag {
            // Clearing keeps the capacity that was reserved for the answers to jobs.
            batch.messages.clear();
            (batch.unsent, batch.outstanding) = (0, 0);
        }
    }

    /// Whether the device has ever answered on this queue.
    pub(super) fn has_answered(&self) -> bool {
        if !self.has_answered.load(Relaxed) {
            self.sort_answers(&mut self.in_flight.lock());
        }
        self.has_answered.load(Relaxed)
    }

    /// Sends a message without waiting for anything, and drops its answer.
    pub(super) fn send_in_panic(&self, mut message: KBox<Message>) {
        self.label(&mut message, UNWANTED);
        self.ring.try_send(message);
    }

    /// Sets a message's tag and fence id. Called as it enters the ring, so that fence ids rise.
    fn label(&self, message: &mut Message, tag: usize) {
        message.tag = tag;
        protocol::number_fence(message, || self.next_fence.fetch_add(1, Relaxed));
    }

    /// Notifies the device of all that it has been given.
    fn kick(&self, in_flight: &mut InFlight) {
        // A head's last post may have turned interrupts off.
        if core::mem::take(&mut in_flight.has_unannounced_jobs)
            && !self.ring.request_interrupt(true)
        {
            self.ring.wait_queue().wake_all();
        }
        self.stats.notifications.add(self.ring.kick().into());
    }

    /// The host was too slow, or its interrupt was lost. Either way a head has stalled.
    fn count_late_answer(&self) {
        if self.stats.late_answers.get() == 0 {
            self.ring.log_late_answer();
        }
        self.stats.late_answers.add(1);
    }

    /// Others may be waiting for the answers, and their interrupt may now not come.
    fn sort_answers(&self, in_flight: &mut InFlight) {
        if self.take_answers(in_flight) {
            self.ring.wait_queue().wake_all();
        }
    }

    /// Moves each answer to its batch, and returns whether there were any.
    fn take_answers(&self, in_flight: &mut InFlight) -> bool {
        let mut any = false;
        while let Some(message) = self.ring.take() {
            any = true;
            if message.tag == UNWANTED {
                continue;
            }
            let tag = message.tag.min(JOBS);
            let batch = &mut in_flight.by_tag[tag];
            batch.outstanding = batch.outstanding.saturating_sub(1);
            if batch.outstanding == 0 && in_flight.abandoned & (1 << tag) != 0 {
                in_flight.abandoned &= !(1 << tag);
                self.count_late_answer();
            }
            let _ = batch.messages.push_within_capacity(message);
        }
        if any {
            self.has_answered.store(true, Relaxed);
        }
        any
    }

    /// Sends `messages` for `head`, with one notification if they fit, and waits for the answers.
    ///
    /// If the device takes too long this gives `ETIMEDOUT`, and so does every call from then on,
    /// at once, until the device has caught up. Each head has one call at a time.
    pub(crate) fn exchange(&self, head: usize, messages: Messages) -> Result<Messages> {
        self.exchange_within(self.timeout, head, messages)
    }

    /// Like [`Channel::exchange`], with a time-out of its own.
    pub(super) fn exchange_within(
        &self,
        timeout: Delta,
        head: usize,
        messages: Messages,
    ) -> Result<Messages> {
        self.drive(head, Some(messages), Until::Answered, timeout)
    }

    /// Like [`Channel::exchange`], but waits only for room in the ring, or gives `EAGAIN` unless it
    /// `may_wait`. The answers have to be collected before the head's next post.
    pub(super) fn post(&self, head: usize, messages: Messages, may_wait: bool) -> Result {
        let until = if may_wait { Until::Sent } else { Until::Now };
        self.drive(MAX_HEADS + head, Some(messages), until, self.timeout)
            .map(drop)
    }

    /// The answers to what `head` has posted, if all have come.
    pub(super) fn poll(&self, head: usize) -> Option<Messages> {
        let mut in_flight = self.in_flight.lock();
        self.sort_answers(&mut in_flight);
        let batch = in_flight.by_tag.get_mut(MAX_HEADS + head)?;
        (batch.outstanding == 0).then(|| core::mem::take(&mut batch.messages))
    }

    /// Waits for the answers to what `head` has posted.
    pub(super) fn collect(&self, head: usize) -> Result<Messages> {
        self.drive(MAX_HEADS + head, None, Until::Answered, self.timeout)
    }

    /// Gives the ring as many of a batch's unsent messages as fit. An error drops the rest.
    fn feed(&self, tag: usize, batch: &mut BatchState) -> Result {
        while batch.unsent != 0 {
            let mut message = batch.messages.remove(0)?;
            self.label(&mut message, tag);
            match self.ring.add(message) {
                Ok(()) => {
                    (batch.unsent, batch.outstanding) = (batch.unsent - 1, batch.outstanding + 1)
                }
                Err((error, message)) if error == ENOSPC => {
                    return Ok(batch.messages.insert_within_capacity(0, message)?);
                }
                Err((error, _)) => {
                    batch.unsent = 0;
                    batch.messages.clear();
                    return Err(error);
                }
            }
        }
        Ok(())
    }

    /// Starts a `new` batch, or continues the one with `tag`. Sorts all answers meanwhile.
    fn drive(
        &self,
        tag: usize,
        mut new: Option<Messages>,
        until: Until,
        timeout: Delta,
    ) -> Result<Messages> {
        let (mut deadline, mut fed) = (None::<Instant<Monotonic>>, Ok(()));
        loop {
            let seen = self.ring.wait_queue().wake_count();
            let has_expired = deadline.is_some_and(|deadline| !deadline.elapsed().is_negative());
            let mut guard = self.in_flight.lock();
            let in_flight = &mut *guard;
            self.sort_answers(in_flight);
            let has_jobs = in_flight.by_tag[JOBS].outstanding != 0;
            let batch = in_flight.by_tag.get_mut(tag).ok_or(EINVAL)?;
            in_flight.awaited &= !(1 << tag);
            if let Some(messages) = new.take() {
                // Without indirect descriptors, a request, its reply and each part take one.
                let needed = messages.iter().map(|new| 2 + new.payload.len()).sum();
                let is_stalled = in_flight.abandoned != 0;
                if until == Until::Now && (is_stalled || self.ring.room().0 < needed) {
                    return Err(EAGAIN);
                }
                if is_stalled {
                    return Err(ETIMEDOUT);
                }
                (batch.unsent, batch.messages) = (messages.len(), messages);
            }
            if until != Until::Answered && !has_jobs && in_flight.awaited == 0 {
                self.ring.decline_interrupts();
            }

            let before = batch.outstanding;
            fed = fed.and(self.feed(tag, batch));
            let (is_sent, outstanding) = (batch.unsent == 0, batch.outstanding);
            if is_sent && outstanding == 0 {
                if has_expired {
                    self.count_late_answer();
                }
                return fed.and(Ok(core::mem::take(&mut batch.messages)));
            }
            if outstanding != before {
                self.stats.commands.add(outstanding - before);
                self.kick(in_flight);
            }
            if is_sent && fed.is_ok() && until != Until::Answered {
                return Ok(KVec::new());
            }
            if !self.ring.is_running() {
                return Err(ENODEV);
            }
            if has_expired || in_flight.abandoned != 0 {
                in_flight.abandoned |= u64::from(outstanding != 0) << tag;
                return Err(ETIMEDOUT);
            }
            in_flight.awaited |= 1 << tag;
            // Jobs may take long, so the interrupt must not wait for their answers.
            let may_sleep = self.ring.request_interrupt(has_jobs);
            drop(guard);
            let deadline = *deadline.get_or_insert_with(|| Instant::now() + timeout);
            if may_sleep {
                // A time-out is handled above, after one more check for answers.
                let _ = self.ring.wait_queue().wait(seen, deadline);
            }
        }
    }
}
