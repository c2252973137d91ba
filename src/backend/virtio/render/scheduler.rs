// SPDX-License-Identifier: GPL-2.0

//! Running jobs. Senders start what they can, and a thread does the rest: it takes the answers,
//! starts jobs that had to wait, and notifies the host when that is due.
//!
//! A job has no time-out. A host may be silent for as long as its viewer draws nothing, or as a
//! cross-domain context has nothing to report.

use super::{
    doorbell::Urgency,
    job::{Closed, Flag, Job, JobQueue, Owner, Reply},
    queues::{JobQueues, Jobs},
};
use crate::driver::{
    backend::virtio::{
        channel::{jobs::MAX_JOBS, Messages},
        gpu::Gpu,
        host::Host,
    },
    stats::Counter,
};
use crate::kapi::{
    fence::{Fence, Origin, Timeline},
    wait_queue::WaitQueue,
};
use core::num::NonZeroU32;
use kernel::{
    prelude::*,
    sync::{new_mutex, Arc, Mutex},
    time::{Delta, Instant, Monotonic},
};

/// How often the thread runs while there are jobs, to retry any that failed for lack of memory.
const TICK: Delta = Delta::from_secs(1);

struct State {
    queues: JobQueues,
    /// Room for the answers of one step.
    answers: Messages,
    /// When the thread will run again without being woken.
    alarm: Option<Delta>,
}

#[pin_data]
pub(super) struct Scheduler {
    gpu: Arc<Gpu>,
    /// The queue of the jobs that belong to no context.
    pub(super) device_queue: Arc<JobQueue>,
    pub(super) release_queue: Arc<JobQueue>,
    /// Identifies this device's fences.
    pub(super) device: Timeline,
    /// The time-out for waits on the host that no client could interrupt.
    pub(super) timeout: Delta,
    started: Instant<Monotonic>,
    /// The contexts whose files are open.
    pub(super) open_contexts: Counter,
    /// Set, under the lock, when the device has gone.
    stopped: Flag,
    /// Woken when a job has started or ended.
    #[pin]
    progress: WaitQueue,
    /// Nothing is allocated under this lock, and no job is dropped.
    #[pin]
    state: Mutex<State>,
}

impl Scheduler {
    pub(super) fn new(gpu: Arc<Gpu>, timeout: Delta) -> Result<Arc<Self>> {
        gpu.control.expect_jobs()?;
        let state = State {
            queues: JobQueues::new(),
            answers: Messages::with_capacity(MAX_JOBS, GFP_KERNEL)?,
            alarm: None,
        };
        let device_queue = Arc::new(JobQueue::default(), GFP_KERNEL)?;
        let releases = JobQueue {
            owner: Owner::Releases,
            ..JobQueue::default()
        };
        let release_queue = Arc::new(releases, GFP_KERNEL)?;
        let scheduler = pin_init!(Self {
            gpu,
            device_queue,
            release_queue,
            device: Timeline::allocate(NonZeroU32::MIN),
            timeout,
            started: Instant::now(),
            open_contexts: Counter::default(),
            stopped: Flag::default(),
            progress <- WaitQueue::new(),
            state <- new_mutex!(state),
        });
        Arc::pin_init(scheduler, GFP_KERNEL)
    }

    /// The wait queue on which the thread sleeps.
    pub(super) fn wait_queue(&self) -> &Arc<WaitQueue> {
        self.gpu.control.wait_queue()
    }

    /// Where a fence comes from, if it is an unsignalled one of this device.
    pub(super) fn origin_of(&self, fence: &Fence) -> Option<Origin> {
        fence.origin().filter(|origin| origin.device == self.device)
    }

    pub(super) fn has_waiting_jobs(&self) -> bool {
        !self.state.lock().queues.waiting.is_empty()
    }

    /// Sleeps until `is_so` holds or a signal arrives. Others' fences may delay it without limit.
    fn wait_interruptible(&self, is_so: impl Fn() -> bool) -> Result {
        loop {
            let seen = self.progress.wake_count();
            if self.stopped.is_set() {
                return Err(ENODEV);
            }
            if is_so() {
                return Ok(());
            }
            self.progress
                .wait_interruptible(seen, Instant::now() + self.timeout)?;
        }
    }

    /// The limit is soft: several senders may see room at once, and each then adds a few jobs.
    pub(super) fn wait_for_room(&self, queue: &JobQueue) -> Result {
        self.wait_interruptible(|| queue.has_room())
    }

    /// Sleeps until all jobs that `queue` has now have started.
    pub(super) fn wait_for_turn(&self, queue: &JobQueue) -> Result {
        let end = self.state.lock().queues.end_of(queue.id());
        self.wait_interruptible(|| self.state.lock().queues.has_reached(end))
    }

    /// Sleeps until `left` returns `None`, or fails if its value stays the same for `timeout`. Not
    /// even a fatal signal ends the wait.
    pub(super) fn wait_while_changing<T: PartialEq>(
        &self,
        timeout: Delta,
        left: impl Fn() -> Option<T>,
    ) -> Result {
        let (mut last, mut deadline) = (None, Instant::now());
        loop {
            let seen = self.progress.wake_count();
            match left() {
                None => return Ok(()),
                now if now != last => (last, deadline) = (now, Instant::now() + timeout),
                _ => (),
            }
            self.progress.wait(seen, deadline)?;
        }
    }

    /// Sleeps until the host has done the releases that are queued now. QEMU takes about 100 ms to
    /// unmap a blob, so the time-out applies to each release.
    pub(super) fn wait_for_releases(&self) -> Result {
        let queue = self.release_queue.id();
        let end = self.state.lock().queues.end_of(queue);
        self.wait_while_changing(self.timeout, || {
            let first = self.state.lock().queues.first_unanswered(queue);
            first.filter(|first| *first < end)
        })
    }

    /// Queues jobs, and returns the key of the last. A failure is reported as the job's outcome.
    pub(super) fn push(&self, jobs: impl IntoIterator<Item = Job>) -> u64 {
        let mut state = self.state.lock();
        if self.stopped.is_set() {
            drop(state);
            jobs.into_iter().for_each(|mut job| job.report(Err(ENODEV)));
            return 0;
        }
        let (mut key, mut is_awaited) = (0, false);
        for job in jobs {
            is_awaited |= job.is_awaited();
            key = state.queues.push(job);
        }
        let now = self.started.elapsed();
        let (_, cancelled) = state.queues.start(&self.gpu.control, now);
        if state.queues.doorbell.is_due(now) && !state.queues.paused {
            self.announce(&mut state, now);
        }
        let due = state.queues.doorbell.due;
        let is_watched = state
            .alarm
            .is_some_and(|alarm| due.is_none_or(|due| alarm <= due));
        if cancelled || is_awaited || !is_watched {
            // Keeps later senders from waking the thread again before it has run.
            state.alarm = Some(now);
            drop(state);
            self.wait_queue().wake_all();
        }
        key
    }

    /// Sleeps until `is_done` has a result, the task is killed, or the time-out `limit` expires.
    pub(super) fn wait<R>(
        &self,
        limit: Option<Delta>,
        is_done: impl Fn() -> Option<R>,
    ) -> Result<R> {
        let deadline = limit.map(|limit| Instant::now() + limit);
        loop {
            let seen = self.progress.wake_count();
            if let Some(result) = is_done() {
                return Ok(result);
            }
            let until = deadline.unwrap_or_else(|| Instant::now() + self.timeout);
            self.progress.wait_killable(seen, until)?;
        }
    }

    /// Queues a job whose answer is wanted in `reply`.
    pub(super) fn ask(&self, mut job: Job, reply: &Arc<Reply>) {
        (job.reply, job.urgency) = (Some(reply.clone()), Urgency::Now);
        self.push([job]);
    }

    /// Waits for the host's answer. After a time-out the job may still run.
    pub(super) fn answer<'a>(&self, reply: &'a Reply, limit: Option<Delta>) -> Result<&'a [u8]> {
        match self.wait(limit, || reply.as_ref())? {
            Ok(answer) => Ok(answer),
            Err(error) => Err(*error),
        }
    }

    /// Runs a job, and passes the host's answer to `read`.
    pub(super) fn call<R>(
        &self,
        job: Job,
        limit: Option<Delta>,
        read: impl FnOnce(&[u8]) -> Result<R>,
    ) -> Result<R> {
        let reply = Arc::new(Reply::new(), GFP_KERNEL)?;
        self.ask(job, &reply);
        read(self.answer(&reply, limit)?)
    }

    /// Waits until the job with `key` has entered the ring, ahead of any later command.
    pub(super) fn wait_until_started(&self, key: u64, timeout: Delta) -> Result {
        let has_started = || self.state.lock().queues.waiting.get(&key).is_none();
        self.wait(Some(timeout), || has_started().then_some(()))
    }

    fn announce(&self, state: &mut State, now: Delta) {
        self.gpu.control.announce_jobs();
        state.queues.doorbell.announced(now);
    }

    /// Notifies the host if that is due, and returns when it next will be.
    fn notify(&self, state: &mut State, now: Delta) -> Option<Delta> {
        let queues = &state.queues;
        if queues.paused {
            return None;
        }
        let unanswered = || queues.running.values().filter(|job| job.outcome.is_none());
        let is_awaited = unanswered().any(Job::is_awaited);
        // QEMU looks at its fences when it is notified, and otherwise every 10 ms.
        let needs_pokes = self.gpu.host == Host::QemuVirgl
            && (is_awaited || !queues.waiting.is_empty())
            && unanswered().any(|job| job.fence.is_some());

        if queues.doorbell.is_due(now) || (is_awaited && queues.doorbell.due.is_some()) {
            self.announce(state, now);
        } else if needs_pokes && queues.doorbell.due.is_none() && queues.doorbell.next_poke() <= now
        {
            self.gpu.control.poke();
            state.queues.doorbell.poked(now);
        }
        let doorbell = &state.queues.doorbell;
        doorbell.due.or(needs_pokes.then(|| doorbell.next_poke()))
    }

    /// What the thread does when it is woken. It returns how long it may then sleep.
    pub(super) fn step(&self) -> Option<Delta> {
        let (channel, mut finished) = (&self.gpu.control, Jobs::new());
        let mut guard = self.state.lock();
        let (state, now) = (&mut *guard, self.started.elapsed());
        if self.stopped.is_set() {
            return None;
        }
        channel.take_jobs(&mut state.answers);
        for message in state.answers.drain_all() {
            if let Some(job) = state.queues.running.get_mut(&(message.tag as u64)) {
                job.answer(message);
            }
        }
        let mut has_progress = false;
        loop {
            state.queues.retire(&mut finished);
            let (moved, cancelled) = state.queues.start(channel, now);
            has_progress |= moved;
            if !cancelled {
                break;
            }
        }

        // Running one more tick after the last job saves a busy client from waking the thread.
        let is_idle = state.queues.running.is_empty() && state.queues.waiting.is_empty();
        let tick = Some(now + TICK).filter(|_| !is_idle || !finished.is_empty());
        let alarms = [self.notify(state, now), tick, state.queues.end_of_grace];
        state.alarm = alarms.into_iter().flatten().min();
        let pause = state.alarm.map(|alarm| alarm - self.started.elapsed());
        drop(guard);
        has_progress |= !finished.is_empty();
        for job in finished.values_mut() {
            job.report(job.outcome.unwrap_or(Err(ECANCELED)));
        }
        // Dropping the jobs frees their ids, for which a suspend may be waiting.
        drop(finished);
        if has_progress {
            self.progress.wake_all();
        }
        pause
    }

    /// Limits how long the jobs of a closed context wait. An unanswered fence keeps its place in
    /// the ring, so the host gets time to finish the work if it `may_finish`.
    pub(super) fn close(&self, queue: &JobQueue, may_finish: bool) {
        let at = self.started.elapsed();
        let deadline = if may_finish { at + self.timeout } else { at };
        queue.closed.populate(Closed { at, deadline });
        self.open_contexts.subtract(1);
        if queue.waiting.get() != 0 {
            self.wait_queue().wake_all();
        }
    }

    /// Leaves the device alone until [`Scheduler::resume`].
    pub(super) fn pause(&self) {
        self.state.lock().queues.paused = true;
    }

    /// Also makes up for the interrupts that a sleep may have lost.
    pub(super) fn resume(&self) {
        self.state.lock().queues.paused = false;
        self.wait_queue().wake_all();
    }

    /// Ends the jobs that a reset has taken from the device.
    pub(super) fn forget_jobs(&self) {
        self.abort(EIO, || ());
    }

    /// Ends every job, and all later ones at once. The device has been reset.
    pub(super) fn stop(&self) {
        self.abort(ENODEV, || self.stopped.set());
    }

    fn abort(&self, error: Error, then: impl FnOnce()) {
        let mut state = self.state.lock();
        let aborted = state.queues.abort(error);
        then();
        drop(state);
        self.progress.wake_all();
        drop(aborted);
    }
}
