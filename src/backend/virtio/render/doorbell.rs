// SPDX-License-Identifier: GPL-2.0

//! When the host is notified. Each notification leaves the virtual machine, so few are made.
//!
//! Times count from the start of the scheduler.

use kernel::time::Delta;

/// Submissions that are closer together than this share a notification. The interval doubles while
/// the burst lasts.
const COALESCING: Delta = Delta::from_millis(1);
/// The longest that a notification is delayed, so that later jobs can share it.
const DEFERRAL: Delta = Delta::from_millis(4);
/// The shortest and longest time between two pokes, which are notifications that only make QEMU
/// poll its fences. The longest is QEMU's own timer.
const POKES: (Delta, Delta) = (Delta::from_micros(300), Delta::from_millis(10));

/// How soon the host has to hear of a job.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Urgency {
    Later,
    Soon,
    Now,
}

pub(super) struct Doorbell {
    /// When the jobs in the ring that the host has not heard of have to be announced.
    pub(super) due: Option<Delta>,
    pub(super) unannounced: usize,
    /// When work was last announced. `None` after a client has waited, as it will likely do again.
    last_work: Option<Delta>,
    coalescing: Delta,
    last_announcement: Delta,
    last_notification: Delta,
    /// How long after their announcement the last two awaited jobs had their last poke.
    waits: [Delta; 2],
}

impl Doorbell {
    pub(super) const NEW: Self = Self {
        due: None,
        unannounced: 0,
        last_work: None,
        coalescing: COALESCING,
        last_announcement: Delta::ZERO,
        last_notification: Delta::ZERO,
        waits: [Delta::ZERO; 2],
    };

    /// A job has entered the ring.
    pub(super) fn add(&mut self, urgency: Urgency, now: Delta) {
        let due = match urgency {
            Urgency::Later => now + DEFERRAL,
            Urgency::Soon => self.last_work.map_or(now, |last| last + self.coalescing),
            Urgency::Now => now,
        };
        self.due = Some(self.due.map_or(due, |earlier| earlier.min(due)));
        self.unannounced += 1;
    }

    pub(super) fn is_due(&self, now: Delta) -> bool {
        self.due.is_some_and(|due| due <= now)
    }

    pub(super) fn announced(&mut self, now: Delta) {
        self.coalescing = match self.unannounced {
            0 | 1 => COALESCING,
            _ => (self.coalescing + self.coalescing).min(DEFERRAL),
        };
        (self.due, self.unannounced, self.last_work) = (None, 0, Some(now));
        (self.last_announcement, self.last_notification) = (now, now);
    }

    pub(super) fn client_waited(&mut self) {
        let waited = self.last_notification - self.last_announcement;
        self.waits = [self.waits[1], waited];
        self.last_work = None;
    }

    /// When to make the host poll its fences again: first shortly before a job like the recent ones
    /// would be done, and then less and less often.
    pub(super) fn next_poke(&self) -> Delta {
        let waited = (self.last_notification - self.last_announcement).as_nanos();
        let expected = self.waits[0].min(self.waits[1]).as_nanos() / 4 * 3;
        let pause = Delta::from_nanos((waited / 2).max(expected - waited));
        self.last_notification + pause.clamp(POKES.0, POKES.1)
    }

    pub(super) fn poked(&mut self, now: Delta) {
        self.last_notification = now;
    }
}
