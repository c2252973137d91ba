// SPDX-License-Identifier: GPL-2.0

//! The videobuf2 queue of a node, and the worker that fills its buffers.

use super::{budget::Budget, file::permission_of, Node, Source};
use crate::kapi::{
    bindings, drm::kms::bit, memory::Sink, user::Permission, wait_queue::jiffies,
    work::system_queue,
};
use core::{marker::PhantomData, mem::offset_of, ptr::null_mut};
use kernel::{
    error::{from_result, to_result},
    prelude::*,
    sync::{new_mutex, Arc, Mutex},
    time::Delta,
    types::Opaque,
};

/// One to fill, one to read, and one to spare for a reader that is late.
pub(super) const MIN_BUFFERS: u32 = 3;
pub(crate) const MAX_BUFFERS: usize = bindings::VB2_MAX_FRAME as usize;
/// How often a reader that has lost its permission is asked whether it has that back.
const PERMISSION_PAUSE: Delta = Delta::from_millis(100);

/// Which frame a buffer holds.
#[derive(Clone, Copy)]
pub(crate) struct Stamp {
    pub(crate) sequence: u32,
    /// When it was taken, on the monotonic clock.
    pub(crate) time: Delta,
}

/// A buffer that the driver has been given.
///
/// # Invariants
///
/// It is an active buffer of a node's queue, which is not freed before [`Buffer::finish`].
struct Buffer(*mut bindings::vb2_buffer);

// SAFETY: Any thread may fill and finish an active buffer.
unsafe impl Send for Buffer {}

/// The length of a buffer's only plane.
///
/// # Safety
///
/// `buffer` is a live buffer of a node's queue.
unsafe fn plane_length(buffer: *mut bindings::vb2_buffer) -> c_uint {
    // SAFETY: The buffer is live, and its length is set when it is allocated.
    unsafe { (*buffer).planes[0].length }
}

impl Buffer {
    fn stamp(&mut self, stamp: Stamp) {
        let frame = self.0.cast::<bindings::vb2_v4l2_buffer>();
        // SAFETY: The buffers of a V4L2 queue have this type, and an active one is the driver's.
        unsafe { (*frame).sequence = stamp.sequence };
        // SAFETY: As above.
        unsafe { (*frame).field = bindings::v4l2_field_V4L2_FIELD_NONE };
        // SAFETY: As above.
        unsafe { (*frame).vb2_buf.timestamp = stamp.time.as_nanos() as u64 };
    }

    fn sink(&self) -> Option<Sink<'_>> {
        // SAFETY: The buffer is live, and has one plane.
        let start = unsafe { bindings::vb2_plane_vaddr(self.0, 0) };
        // SAFETY: It is of a node's queue.
        let length = unsafe { plane_length(self.0) };
        // SAFETY: The plane stays mapped at its whole length until the buffer is finished.
        (!start.is_null()).then(|| unsafe { Sink::new(start.cast(), length as usize) })
    }

    fn finish(self, state: bindings::vb2_buffer_state) {
        // SAFETY: The buffer is active, and this consumes the driver's only pointer to it.
        unsafe { bindings::vb2_buffer_done(self.0, state) };
    }
}

/// The buffers that wait to be filled, oldest first.
#[pin_data]
pub(crate) struct Buffers {
    #[pin]
    waiting: Mutex<KVec<Buffer>>,
    /// A bit for each buffer that has got other memory since it was last filled.
    #[pin]
    renewed: Mutex<u32>,
}

/// A buffer that is being filled. Dropping this hands it to the reader, marked as bad.
pub(crate) struct Target<'a> {
    buffer: Option<Buffer>,
    index: usize,
    is_new: bool,
    /// Stopping a stream waits for the tick that has borrowed the buffers.
    _buffers: PhantomData<&'a Buffers>,
}

impl Target<'_> {
    /// It is below [`MAX_BUFFERS`].
    pub(crate) fn index(&self) -> usize {
        self.index
    }

    /// Whether it lacks what was last drawn into the buffer of this index.
    pub(crate) fn is_new(&self) -> bool {
        self.is_new
    }

    pub(crate) fn sink(&self) -> Result<Sink<'_>> {
        self.buffer.as_ref().and_then(Buffer::sink).ok_or(EFAULT)
    }

    /// Hands it to the reader, marked as bad after an error.
    pub(crate) fn finish(mut self, stamp: Stamp, outcome: Result) {
        self.buffer
            .iter_mut()
            .for_each(|buffer| buffer.stamp(stamp));
        if let Some(buffer) = self.buffer.take_if(|_| outcome.is_ok()) {
            buffer.finish(bindings::vb2_buffer_state_VB2_BUF_STATE_DONE);
        }
    }
}

impl Drop for Target<'_> {
    fn drop(&mut self) {
        if let Some(buffer) = self.buffer.take() {
            buffer.finish(bindings::vb2_buffer_state_VB2_BUF_STATE_ERROR);
        }
    }
}

/// # Safety
///
/// `buffer` is live.
unsafe fn index_of(buffer: *mut bindings::vb2_buffer) -> usize {
    // SAFETY: The index is set when the buffer is allocated.
    unsafe { (*buffer).index as usize }
}

impl Buffers {
    /// The oldest, if the reader has left any.
    pub(crate) fn next(&self) -> Option<Target<'_>> {
        let buffer = self.waiting.lock().remove(0).ok()?;
        // SAFETY: By its type invariant, the buffer is live.
        let index = unsafe { index_of(buffer.0) };
        let mut renewed = self.renewed.lock();
        let is_new = *renewed & bit(index) != 0;
        *renewed &= !bit(index);
        Some(Target {
            buffer: Some(buffer),
            index,
            is_new,
            _buffers: PhantomData,
        })
    }

    fn give_back(&self, state: bindings::vb2_buffer_state) {
        let mut waiting = self.waiting.lock();
        waiting.drain_all().for_each(|buffer| buffer.finish(state));
    }
}

/// A stream, and the permission with which its reader opened the node.
type Running<T> = (<T as Source>::Stream, Option<Arc<Permission>>);

/// # Invariants
///
/// After [`Queue::init`], this is the queue of a `Node<T>`, which is the private data of `raw`.
/// `work` is pending or running only between the start of a stream and the end of its stop.
#[pin_data]
pub(super) struct Queue<T: Source> {
    #[pin]
    raw: Opaque<bindings::vb2_queue>,
    #[pin]
    work: Opaque<bindings::delayed_work>,
    /// Held throughout a tick. It nests inside the node's lock, and outside that of `buffers`.
    #[pin]
    stream: Mutex<Option<Running<T>>>,
    /// Whether `work` may be queued. No other lock is taken under this one.
    #[pin]
    is_running: Mutex<bool>,
    #[pin]
    buffers: Buffers,
    /// It nests inside the node's lock.
    #[pin]
    budget: Mutex<Budget>,
}

impl<T: Source> Queue<T> {
    const OPERATIONS: &'static bindings::vb2_ops = &bindings::vb2_ops {
        queue_setup: Some(Self::negotiate),
        buf_init: Some(Self::count_buffer),
        buf_prepare: Some(Self::prepare_buffer),
        buf_queue: Some(Self::take_buffer),
        start_streaming: Some(Self::start),
        stop_streaming: Some(Self::stop),
        // SAFETY: Every other field is an optional callback.
        ..unsafe { core::mem::zeroed() }
    };

    pub(super) fn new() -> impl PinInit<Self, Error> {
        try_pin_init!(Self {
            raw: Opaque::zeroed(),
            work: Opaque::zeroed(),
            stream <- new_mutex!(None),
            is_running <- new_mutex!(false),
            buffers <- try_pin_init!(Buffers {
                waiting <- new_mutex!(KVec::with_capacity(MAX_BUFFERS, GFP_KERNEL)?),
                renewed <- new_mutex!(0),
            }),
            budget <- new_mutex!(Budget::default()),
        })
    }

    /// # Safety
    ///
    /// This is the only call. `node` is pinned and not yet shared, and `lock` is its lock.
    pub(super) unsafe fn init(node: &Node<T>, lock: *mut bindings::mutex) -> Result {
        // SAFETY: The work is pinned and unused, and is where `tick()` expects it.
        unsafe { bindings::ochre_init_capture_work(node.queue.work.get(), Some(Self::tick)) };
        {
            // SAFETY: The C queue is zeroed, and no one else knows of it.
            let raw = unsafe { &mut *node.queue.as_raw() };
            raw.type_ = bindings::v4l2_buf_type_V4L2_BUF_TYPE_VIDEO_CAPTURE;
            raw.io_modes = bindings::vb2_io_modes_VB2_MMAP
                | bindings::vb2_io_modes_VB2_READ
                | bindings::vb2_io_modes_VB2_DMABUF;
            raw.timestamp_flags = bindings::V4L2_BUF_FLAG_TIMESTAMP_MONOTONIC
                | bindings::V4L2_BUF_FLAG_TSTAMP_SRC_SOE;
            raw.ops = Self::OPERATIONS;
            raw.mem_ops = &raw const bindings::vb2_vmalloc_memops;
            raw.min_reqbufs_allocation = MIN_BUFFERS;
            raw.max_num_buffers = MAX_BUFFERS as c_uint;
            raw.drv_priv = core::ptr::from_ref(node).cast_mut().cast();
            raw.lock = lock;
        }
        // SAFETY: The queue is filled in. What it points to is static, or part of the same node.
        to_result(unsafe { bindings::vb2_queue_init(node.queue.as_raw()) })
    }

    pub(super) fn as_raw(&self) -> *mut bindings::vb2_queue {
        self.raw.get()
    }

    /// Stops the stream and frees the buffers, unless they belong to another file than `handle`.
    ///
    /// # Safety
    ///
    /// The node's lock is held.
    pub(super) unsafe fn release_for(&self, handle: *mut bindings::v4l2_fh) {
        let raw = self.as_raw();
        // SAFETY: The queue is initialised, and the node's lock protects its owner.
        if [null_mut(), handle.cast()].contains(&unsafe { (*raw).owner }) {
            // SAFETY: The queue's lock is held, and no other file has buffers in it.
            unsafe { bindings::vb2_queue_release(raw) };
            // SAFETY: The lock protects the owner.
            unsafe { (*raw).owner = null_mut() };
            self.budget.lock().settle();
        }
    }

    /// # Safety
    ///
    /// `raw` is the queue of a `Node<T>` that is live throughout `'a`.
    unsafe fn node<'a>(raw: *mut bindings::vb2_queue) -> &'a Node<T> {
        // SAFETY: The queue is live, and only `init()` writes its private data.
        let node = unsafe { (*raw).drv_priv };
        // SAFETY: That is the node, which is live for `'a`.
        unsafe { &*node.cast() }
    }

    /// # Safety
    ///
    /// `buffer` is a live buffer of a `Node<T>` that is live throughout `'a`.
    unsafe fn node_of_buffer<'a>(buffer: *mut bindings::vb2_buffer) -> &'a Node<T> {
        // SAFETY: The buffer is live, and its queue never changes.
        let raw = unsafe { (*buffer).vb2_queue };
        // SAFETY: That is the queue of the node.
        unsafe { Self::node(raw) }
    }

    /// # Safety
    ///
    /// Called by videobuf2, as `vb2_ops::queue_setup` of a `Queue<T>`.
    unsafe extern "C" fn negotiate(
        raw: *mut bindings::vb2_queue,
        count: *mut c_uint,
        planes: *mut c_uint,
        size: *mut c_uint,
        _: *mut *mut bindings::device,
    ) -> c_int {
        // SAFETY: Only the queue of a `Node<T>` has this callback, and an open file holds the node.
        let node = unsafe { Self::node(raw) };
        // SAFETY: These are three initialised variables of the caller, for this call alone.
        let [count, planes, size] = [count, planes, size].map(|place| unsafe { &mut *place });
        from_result(|| {
            let needed = c_uint::try_from(node.source.format().bytes())?;
            match *planes {
                0 => (*planes, *size) = (1, needed),
                // `VIDIOC_CREATE_BUFS` names a size.
                1 if *size >= needed => (),
                _ => return Err(EINVAL),
            }
            let left = T::MAX_BUFFER_BYTES.saturating_sub(node.queue.budget.lock().spent());
            let fitting = left.checked_div(*size as usize).ok_or(EINVAL)?;
            *count = fitting.min(*count as usize).try_into()?;
            (*count != 0).then_some(0).ok_or(ENOMEM)
        })
    }

    /// # Safety
    ///
    /// Called by videobuf2, as `vb2_ops::buf_init` of a `Queue<T>`.
    unsafe extern "C" fn count_buffer(buffer: *mut bindings::vb2_buffer) -> c_int {
        // SAFETY: videobuf2 passes a buffer of a `Node<T>`, which outlives its buffers.
        let node = unsafe { Self::node_of_buffer(buffer) };
        // SAFETY: The buffer is live.
        *node.queue.buffers.renewed.lock() |= bit(unsafe { index_of(buffer) });
        // SAFETY: As above, and its kind of memory is constant. The reader pays for a dma-buf.
        if unsafe { (*buffer).memory } != bindings::vb2_memory_VB2_MEMORY_MMAP {
            return 0;
        }
        // SAFETY: The buffer has been allocated.
        let length = unsafe { plane_length(buffer) } as usize;
        // SAFETY: As above, and it has one plane.
        let start = unsafe { bindings::vb2_plane_vaddr(buffer, 0) };
        // SAFETY: The buffer is not imported, and the allocator uses `vmalloc_user()`.
        from_result(|| unsafe { node.queue.budget.lock().charge(start, length) }.map(|()| 0))
    }

    /// # Safety
    ///
    /// Called by videobuf2, as `vb2_ops::buf_prepare` of a `Queue<T>`.
    unsafe extern "C" fn prepare_buffer(buffer: *mut bindings::vb2_buffer) -> c_int {
        // SAFETY: videobuf2 passes a buffer of a `Node<T>`, which outlives its buffers.
        let node = unsafe { Self::node_of_buffer(buffer) };
        from_result(|| {
            let needed = c_uint::try_from(node.source.format().bytes())?;
            // SAFETY: The buffer is live during this call.
            if needed > unsafe { plane_length(buffer) } {
                return Err(EINVAL);
            }
            // SAFETY: The buffer is ours to prepare, and `read()` stays within this payload, which
            // is no longer than the plane.
            unsafe { (*buffer).planes[0].bytesused = needed };
            Ok(0)
        })
    }

    /// # Safety
    ///
    /// Called by videobuf2, as `vb2_ops::buf_queue` of a `Queue<T>`.
    unsafe extern "C" fn take_buffer(buffer: *mut bindings::vb2_buffer) {
        // SAFETY: videobuf2 passes a buffer of a `Node<T>`, which outlives its buffers.
        let node = unsafe { Self::node_of_buffer(buffer) };
        let mut waiting = node.queue.buffers.waiting.lock();
        // INVARIANT: The buffer is active, and videobuf2 stops the stream before it frees any.
        if let Err(refused) = waiting.push_within_capacity(Buffer(buffer)) {
            refused
                .0
                .finish(bindings::vb2_buffer_state_VB2_BUF_STATE_ERROR);
        }
    }

    /// Does nothing if a tick is due already.
    fn schedule(&self, pause: Delta) {
        let (is_running, work) = (self.is_running.lock(), self.work.get());
        if *is_running {
            // SAFETY: The work is initialised. `stop()` clears the flag, and then cancels it.
            unsafe { bindings::ochre_queue_delayed_work(system_queue(), work, jiffies(pause)) };
        }
    }

    pub(super) fn tick_soon(&self) {
        let is_running = self.is_running.lock();
        if *is_running {
            // SAFETY: As in `schedule()`.
            unsafe { bindings::ochre_mod_delayed_work(system_queue(), self.work.get(), 0) };
        }
    }

    /// # Safety
    ///
    /// Called by videobuf2, as `vb2_ops::start_streaming` of a `Queue<T>`.
    unsafe extern "C" fn start(raw: *mut bindings::vb2_queue, _: c_uint) -> c_int {
        // SAFETY: Only the queue of a `Node<T>` has this callback, and an open file holds the node.
        let node = unsafe { Self::node(raw) };
        let queue = &node.queue;
        // A `read()` can get here after unplugging, which would then not stop its stream.
        let registered = node.is_registered().then_some(()).ok_or(ENODEV);
        match registered.and_then(|()| node.source.start()) {
            Ok(stream) => {
                // SAFETY: The node's lock is held, which protects the owner.
                let owner = unsafe { (*raw).owner };
                // SAFETY: That is the handle of the file that has the buffers.
                *queue.stream.lock() = Some((stream, unsafe { permission_of::<T>(owner) }));
                *queue.is_running.lock() = true;
                // A worker would race with the `read()` that starts a stream and does not wait.
                queue.run_tick(node);
                0
            }
            Err(error) => {
                queue
                    .buffers
                    .give_back(bindings::vb2_buffer_state_VB2_BUF_STATE_QUEUED);
                error.to_errno()
            }
        }
    }

    /// # Safety
    ///
    /// Called by videobuf2, as `vb2_ops::stop_streaming` of a `Queue<T>`.
    unsafe extern "C" fn stop(raw: *mut bindings::vb2_queue) {
        // SAFETY: It is the queue of a `Node<T>`, which a file or the registration holds.
        let queue = &unsafe { Self::node(raw) }.queue;
        *queue.is_running.lock() = false;
        *queue.stream.lock() = None;
        // SAFETY: The work is initialised, and is not queued again.
        unsafe { bindings::cancel_delayed_work_sync(queue.work.get()) };
        queue
            .buffers
            .give_back(bindings::vb2_buffer_state_VB2_BUF_STATE_ERROR);
    }

    /// # Safety
    ///
    /// `work` belongs to a `Queue<T>`.
    unsafe extern "C" fn tick(work: *mut bindings::work_struct) {
        let offset = offset_of!(Self, work) + offset_of!(bindings::delayed_work, work);
        // SAFETY: That is where a queue has its work. A stream ends before its file closes or its
        // node is unplugged, each of which holds the node.
        let queue = unsafe { &*work.wrapping_byte_sub(offset).cast::<Self>() };
        // SAFETY: The queue is part of that node.
        let node = unsafe { Self::node(queue.as_raw()) };
        queue.run_tick(node);
    }

    fn run_tick(&self, node: &Node<T>) {
        if let Some((stream, permission)) = &mut *self.stream.lock() {
            self.schedule(match permission.as_deref().is_none_or(Permission::holds) {
                true => node.source.tick(stream, &self.buffers),
                false => PERMISSION_PAUSE,
            });
        }
    }
}
