// SPDX-License-Identifier: GPL-2.0

//! Virtqueues that own the messages which the device is working on.

use crate::kapi::{bindings, wait_queue::WaitQueue};
use core::{mem::MaybeUninit, ptr::NonNull};
use kernel::{
    error::to_result,
    prelude::*,
    sync::{new_spinlock, Arc, SpinLock},
};

/// The most parts that [`Message::payload`] may have.
pub(crate) const MAX_PAYLOAD_PARTS: usize = 16;

/// A request, and room for its reply. All of it is `kmalloc()` memory, which is fit for DMA.
#[derive(Default)]
pub(crate) struct Message {
    pub(crate) request: KVec<u8>,
    /// The rest of a request that is too long for one allocation.
    pub(crate) payload: KVec<KVec<u8>>,
    /// Comes back cut to the length that the device claims to have written.
    pub(crate) reply: KVec<u8>,
    /// For the sender's own use.
    pub(crate) tag: usize,
}

/// A message that was not queued, and why not. `ENOSPC` means that the queue is full for now.
pub(crate) type Refused = (Error, KBox<Message>);

/// A live virtqueue.
///
/// # Invariants
///
/// The pointer is valid, and each token in the queue is a `KBox<Message>` that the queue owns.
pub(super) struct RawQueue(NonNull<bindings::virtqueue>);

// SAFETY: A virtqueue may be used from any thread, by one at a time.
unsafe impl Send for RawQueue {}

impl RawQueue {
    /// # Safety
    ///
    /// `queue` is empty, is used by no one else, and outlives the result.
    pub(super) unsafe fn new(queue: NonNull<bindings::virtqueue>) -> Self {
        Self(queue)
    }

    fn add(&mut self, mut message: KBox<Message>) -> Result<(), Refused> {
        let readable = 1 + message.payload.len();
        let writable = u32::from(!message.reply.is_empty());
        // SAFETY: The queue is valid, by the type invariant.
        let capacity = unsafe { bindings::virtqueue_get_vring_size(self.0.as_ptr()) };
        let fits = |part: &KVec<u8>| (1..=i32::MAX as usize).contains(&part.len());
        if message.payload.len() > MAX_PAYLOAD_PARTS
            || readable as u32 + writable > capacity
            || !fits(&message.request)
            || !message.payload.iter().all(fits)
        {
            return Err((EINVAL, message));
        }

        let mut request = MaybeUninit::<[bindings::scatterlist; 1 + MAX_PAYLOAD_PARTS]>::uninit();
        let mut reply = MaybeUninit::<bindings::scatterlist>::uninit();
        let mut lists = [
            request.as_mut_ptr().cast::<bindings::scatterlist>(),
            reply.as_mut_ptr(),
        ];
        // SAFETY: The list has room for `readable` entries, as was checked above.
        unsafe { bindings::sg_init_table(lists[0], readable as u32) };
        let parts = Iterator::chain([&message.request].into_iter(), &*message.payload);
        for (index, part) in parts.enumerate() {
            let entry = lists[0].wrapping_add(index);
            // SAFETY: That is one of the `readable` entries. The part is `kmalloc()` memory, whose
            // length fits in 32 bits.
            unsafe { bindings::ochre_sg_set_buf(entry, part.as_ptr().cast(), part.len() as u32) };
        }
        if writable != 0 {
            let length = message.reply.len() as u32;
            // SAFETY: The list has room for one entry, and the reply is `kmalloc()` memory.
            unsafe { bindings::sg_init_one(lists[1], message.reply.as_mut_ptr().cast(), length) };
        }

        let token = KBox::into_raw(message);
        // SAFETY: The queue is valid, and `&mut self` serialises its use. The buffers belong to
        // the message, which no one can reach until the device has handed it back.
        // INVARIANT: On success, the queue owns the token.
        let added = to_result(unsafe {
            let queue = self.0.as_ptr();
            bindings::virtqueue_add_sgs(
                queue,
                lists.as_mut_ptr(),
                1,
                writable,
                token.cast(),
                bindings::GFP_ATOMIC,
            )
        });
        // SAFETY: On failure the queue did not take the token.
        added.map_err(|error| (error, unsafe { KBox::from_raw(token) }))
    }

    fn kick(&mut self) -> bool {
        let queue = self.0.as_ptr();
        // SAFETY: The queue is valid, and `&mut self` serialises its use.
        let wanted = unsafe { bindings::virtqueue_kick_prepare(queue) };
        // SAFETY: The queue is valid, and notifying needs no more than that.
        wanted && unsafe { bindings::virtqueue_notify(queue) }
    }

    /// Frees the messages that the device never answered.
    ///
    /// # Safety
    ///
    /// The device has been reset.
    pub(super) unsafe fn drain(self) {
        // SAFETY: The queue is valid, and the device no longer uses it.
        let detach = || unsafe { bindings::virtqueue_detach_unused_buf(self.0.as_ptr()) };
        while let Some(token) = NonNull::new(detach()) {
            // SAFETY: By the type invariant the token is a message, which the queue has given up.
            drop(unsafe { KBox::<Message>::from_raw(token.as_ptr().cast()) });
        }
    }
}

/// A virtqueue. While the device is reset for a sleep, or gone, it refuses messages with `ENODEV`.
#[pin_data]
pub(crate) struct Queue {
    #[pin]
    pub(super) ring: SpinLock<Option<RawQueue>>,
    wait_queue: Arc<WaitQueue>,
}

impl Queue {
    pub(super) fn new() -> Result<Arc<Self>> {
        let wait_queue = Arc::pin_init(WaitQueue::new(), GFP_KERNEL)?;
        Arc::pin_init(
            pin_init!(Self { ring <- new_spinlock!(None), wait_queue }),
            GFP_KERNEL,
        )
    }
}

/// What a driver does with a [`Queue`]. It is a trait so that tests can use a fake device.
pub(crate) trait Ring: Send + Sync {
    /// Woken by the queue's interrupt, and when the queue stops.
    fn wait_queue(&self) -> &Arc<WaitQueue>;

    fn is_running(&self) -> bool;

    /// Offers a message to the device, which may not notice before [`Ring::kick`].
    fn add(&self, message: KBox<Message>) -> Result<(), Refused>;

    /// Notifies the device unless it has asked not to be, and returns whether it did.
    fn kick(&self) -> bool;

    /// Notifies the device although it has nothing new.
    fn poke(&self);

    /// How many descriptors are free, and how many there are. A message takes at least one.
    fn room(&self) -> (usize, usize);

    /// Adds and kicks without ever waiting, for use in a panic. It may drop the message.
    fn try_send(&self, message: KBox<Message>);

    /// Takes back a message that the device has answered.
    fn take(&self) -> Option<KBox<Message>>;

    /// Asks for an interrupt at the next answer or, unless `at_once`, when most of the pending
    /// messages have theirs. Returns `false` if that is so already, in which case none may come.
    fn request_interrupt(&self, at_once: bool) -> bool;

    /// Tells the device that no interrupt is needed until [`Ring::request_interrupt`].
    fn decline_interrupts(&self);

    /// Warns of an answer that was first seen after its time-out.
    fn log_late_answer(&self) {}
}

impl Ring for Queue {
    fn wait_queue(&self) -> &Arc<WaitQueue> {
        &self.wait_queue
    }

    fn is_running(&self) -> bool {
        self.ring.lock().is_some()
    }

    fn add(&self, message: KBox<Message>) -> Result<(), Refused> {
        match &mut *self.ring.lock() {
            Some(ring) => ring.add(message),
            None => Err((ENODEV, message)),
        }
    }

    fn kick(&self) -> bool {
        (*self.ring.lock()).as_mut().is_some_and(RawQueue::kick)
    }

    fn poke(&self) {
        if let Some(ring) = &*self.ring.lock() {
            // SAFETY: The queue is valid, and notifying needs no more than that.
            unsafe { bindings::virtqueue_notify(ring.0.as_ptr()) };
        }
    }

    fn room(&self) -> (usize, usize) {
        self.ring.lock().as_ref().map_or((0, 0), |ring| {
            // SAFETY: The queue is valid, and the lock serialises its use.
            let free = unsafe { ring.0.as_ref() }.num_free;
            // SAFETY: As above.
            let size = unsafe { bindings::virtqueue_get_vring_size(ring.0.as_ptr()) };
            (free as usize, size as usize)
        })
    }

    fn try_send(&self, message: KBox<Message>) {
        if let Some(Some(ring)) = self.ring.try_lock().as_deref_mut() {
            if ring.add(message).is_ok() {
                ring.kick();
            }
        }
    }

    fn take(&self) -> Option<KBox<Message>> {
        let mut written = 0;
        let ring = self.ring.lock();
        // SAFETY: The queue is valid, and the lock serialises its use.
        let token = NonNull::new(unsafe {
            bindings::virtqueue_get_buf(ring.as_ref()?.0.as_ptr(), &mut written)
        })?;
        // SAFETY: By `RawQueue`'s invariant the token is a message, which the queue has given up.
        let mut message = unsafe { KBox::<Message>::from_raw(token.as_ptr().cast()) };
        message.reply.truncate(written as usize);
        Some(message)
    }

    fn request_interrupt(&self, at_once: bool) -> bool {
        let enable = if at_once {
            bindings::virtqueue_enable_cb
        } else {
            bindings::virtqueue_enable_cb_delayed
        };
        let ring = self.ring.lock();
        // SAFETY: The queue is valid, and the lock serialises its use.
        Option::as_ref(&ring).is_none_or(|ring| unsafe { enable(ring.0.as_ptr()) })
    }

    fn decline_interrupts(&self) {
        if let Some(ring) = &*self.ring.lock() {
            // SAFETY: The queue is valid, and the lock serialises its use.
            unsafe { bindings::virtqueue_disable_cb(ring.0.as_ptr()) };
        }
    }

    fn log_late_answer(&self) {
        pr_warn!("the host's answer was first seen after its time limit\n");
    }
}
