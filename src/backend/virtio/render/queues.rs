// SPDX-License-Identifier: GPL-2.0

//! The order in which jobs start and end.
//!
//! Each queue starts its jobs in order, and the queues take turns. Resources are made on the
//! device's queue, which no later job overtakes.

use super::{
    doorbell::{Doorbell, Urgency},
    job::Job,
    protocol::NO_CONTEXT,
};
use crate::driver::backend::virtio::channel::{jobs::FIRST_TAG, Channel};
use kernel::{prelude::*, rbtree::RBTree, time::Delta};

/// A job's key is its queue's id, and then a serial number that counts across all queues.
const SERIAL_BITS: u32 = 48;

/// The most jobs that one queue has with the host, even in a long ring.
const MAX_SHARE: usize = 64;

/// How long the jobs of a closed file go on waiting for fences. Its last frame may be among them,
/// but no one may be left who could signal a fence.
const GRACE: Delta = Delta::from_secs(1);

pub(super) type Jobs = RBTree<u64, Job>;

pub(super) fn queue_of(key: u64) -> u32 {
    (key >> SERIAL_BITS) as u32
}

fn serial_of(key: u64) -> u64 {
    key & ((1 << SERIAL_BITS) - 1)
}

pub(super) struct JobQueues {
    pub(super) waiting: Jobs,
    /// The jobs in the ring, and the jobs whose outcome has not been reported.
    pub(super) running: Jobs,
    pub(super) doorbell: Doorbell,
    /// When the next job of a closed file stops waiting.
    pub(super) end_of_grace: Option<Delta>,
    pub(super) paused: bool,
    next_serial: u64,
    /// The first queue to be offered the next free place.
    turn: u32,
}

/// What became of a queue's first job.
#[derive(Clone, Copy, PartialEq)]
enum Start {
    Sent,
    Cancelled,
    Blocked,
}

impl JobQueues {
    pub(super) fn new() -> Self {
        Self {
            waiting: Jobs::new(),
            running: Jobs::new(),
            doorbell: Doorbell::NEW,
            end_of_grace: None,
            paused: false,
            next_serial: FIRST_TAG as u64,
            turn: 0,
        }
    }

    /// Puts a job at the end of its queue, and returns its key.
    pub(super) fn push(&mut self, mut job: Job) -> u64 {
        let key = self.end_of(job.queue.id());
        self.next_serial += 1;
        if let Some(node) = job.node.take() {
            job.queue.waiting.add(1);
            job.queue.waiting_bytes.add(job.bytes);
            self.waiting.insert(node.into_node(key, job));
        }
        key
    }

    /// A key that comes after those of all jobs that `queue` has had.
    pub(super) fn end_of(&self, queue: u32) -> u64 {
        (u64::from(queue) << SERIAL_BITS) | self.next_serial
    }

    /// Whether every job that came before `key` in its queue has started.
    pub(super) fn has_reached(&self, key: u64) -> bool {
        self.first_from(queue_of(key))
            .is_none_or(|first| first >= key)
    }

    /// The oldest job of `queue` that the host has yet to answer.
    pub(super) fn first_unanswered(&self, queue: u32) -> Option<u64> {
        let start = u64::from(queue) << SERIAL_BITS;
        let running = self.running.cursor_lower_bound(&start);
        let keys = [
            running.map(|cursor| *cursor.current().0),
            self.first_from(queue),
        ];
        keys.into_iter()
            .flatten()
            .find(|key| queue_of(*key) == queue)
    }

    /// The first waiting job of the first queue from `queue` on that has one.
    fn first_from(&self, queue: u32) -> Option<u64> {
        let start = u64::from(queue) << SERIAL_BITS;
        self.waiting
            .cursor_lower_bound(&start)
            .map(|cursor| *cursor.current().0)
    }

    /// Starts every job that can start. Returns whether it moved any, and whether it cancelled any.
    pub(super) fn start(&mut self, channel: &Channel, now: Delta) -> (bool, bool) {
        let (mut next, mut first_blocked) = (self.turn, None);
        let (mut moved, mut cancelled) = (false, false);
        self.end_of_grace = None;
        while let Some(key) = self.first_from(next).or_else(|| self.first_from(0)) {
            let queue = queue_of(key);
            if first_blocked == Some(queue) {
                break;
            }
            next = queue + 1;
            match self.try_start(key, channel, now) {
                Start::Blocked => {
                    first_blocked.get_or_insert(queue);
                    continue;
                }
                Start::Sent => self.turn = next,
                Start::Cancelled => cancelled = true,
            }
            (moved, first_blocked) = (true, None);
            self.promote(key);
        }
        (moved, cancelled)
    }

    /// Moves a job from the waiting ones to the running ones.
    fn promote(&mut self, key: u64) {
        if let Some(job) = self.waiting.get(&key) {
            job.queue.waiting.subtract(1);
            job.queue.waiting_bytes.subtract(job.bytes);
            job.queue.running.add(1);
        }
        self.waiting
            .remove_node(&key)
            .map(|node| self.running.insert(node));
    }

    fn try_start(&mut self, key: u64, channel: &Channel, now: Delta) -> Start {
        let overtakes = self.waiting.cursor_front().is_some_and(|cursor| {
            let (&first, job) = cursor.current();
            queue_of(first) == NO_CONTEXT
                && first != key
                && (first < serial_of(key) || job.is_chained)
        });
        let Some(job) = self.waiting.get_mut(&key) else {
            return Start::Blocked;
        };
        let cancel = |job: &mut Job, error: Error| {
            job.outcome = Some(Err(error));
            Start::Cancelled
        };
        let closed = job.queue.closed.copy();
        // Whether a time has come. If not, the thread runs again when it does.
        let mut has_come = |time: Delta| {
            if now < time {
                self.end_of_grace = Some(self.end_of_grace.map_or(time, |other| other.min(time)));
            }
            time <= now
        };
        if !job.is_ready() {
            return match closed {
                Some(closed) if has_come(closed.at + GRACE) => cancel(job, ECANCELED),
                _ => Start::Blocked,
            };
        }
        if self.paused || overtakes {
            return Start::Blocked;
        }

        let share = channel.job_share().min(MAX_SHARE);
        let limit = if job.is_last || job.is_alone {
            1
        } else {
            share
        };
        if job.queue.running.get() >= limit as u64 {
            // The context's jobs may never come back, and must not keep it from being freed.
            if !closed.is_some_and(|closed| has_come(closed.deadline)) {
                return self.blocked_on_host(now);
            }
            // A fence on a ring would be one more job that may never be answered.
            if job.ring.is_some() && job.fence.is_some() {
                return cancel(job, ECANCELED);
            }
        }
        let Some(message) = job.message.take() else {
            return cancel(job, EINVAL);
        };
        match channel.add_job(message, key as usize) {
            Ok(()) => {
                job.fence.iter().for_each(|fence| fence.start());
                let is_crowded = self.doorbell.unannounced >= share / 2;
                self.doorbell.add(
                    if is_crowded {
                        Urgency::Now
                    } else {
                        job.urgency
                    },
                    now,
                );
                Start::Sent
            }
            Err((error, message)) => {
                job.message = Some(message);
                // Other failures may be temporary, and cancelling a release would free too soon.
                if error == EINVAL {
                    cancel(job, EINVAL)
                } else {
                    self.blocked_on_host(now)
                }
            }
        }
    }

    /// Only answers make room, so notify the host now of the jobs that it has been given.
    fn blocked_on_host(&mut self, now: Delta) -> Start {
        self.doorbell.due = self.doorbell.due.map(|_| now);
        Start::Blocked
    }

    /// Moves jobs to `finished`, in the order of each timeline. The caller reports and drops them
    /// without its lock: a woken client needs that at once, and dropping a job may queue another.
    pub(super) fn retire(&mut self, finished: &mut Jobs) {
        // Whether an earlier fence of `queue` is pending on the main timeline, and on which rings.
        let (mut queue, mut main, mut rings) = (NO_CONTEXT, false, 0u64);
        let mut cursor = self.running.cursor_front_mut();
        while let Some(mut at) = cursor {
            let (&key, job) = at.current_mut();
            if queue_of(key) != queue {
                (queue, main, rings) = (queue_of(key), false, 0);
            }
            // If an answer does come, it finds no job and is dropped.
            if job.queue.destroyed.is_set() {
                job.outcome.get_or_insert(Err(ECANCELED));
            }
            let has_fence = job.fence.is_some();
            let ring = job.ring.map(|ring| 1u64.wrapping_shl(ring.into()));
            let is_behind = has_fence && ring.map_or(main, |ring| rings & ring != 0);
            if job.outcome.is_none() || is_behind {
                match ring {
                    Some(ring) if has_fence => rings |= ring,
                    _ => main |= has_fence,
                }
                cursor = at.move_next();
                continue;
            }
            if job.is_awaited() {
                self.doorbell.client_waited();
            }
            job.queue.running.subtract(1);
            let (neighbour, node) = at.remove_current();
            finished.insert(node);
            // After the last job, the neighbour is the one before it.
            cursor = neighbour.filter(|neighbour| *neighbour.current().0 > key);
        }
    }

    /// The device has been reset. Ends all jobs that it had, and all that were waiting for it.
    pub(super) fn abort(&mut self, error: Error) -> Jobs {
        while let Some(key) = self.first_from(0) {
            self.promote(key);
        }
        for job in self.running.values_mut() {
            job.report(job.outcome.unwrap_or(Err(error)));
            job.queue.running.subtract(1);
        }
        self.doorbell = Doorbell::NEW;
        core::mem::take(&mut self.running)
    }
}
