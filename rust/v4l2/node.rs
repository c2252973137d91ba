// SPDX-License-Identifier: GPL-2.0

//! A video node, and the time during which user space can open it.

use super::{queue::Queue, Source};
use crate::kapi::{bindings, raw_device};
use core::mem::ManuallyDrop;
use kernel::{
    device,
    error::to_result,
    prelude::*,
    sync::{aref::ARef, new_mutex, Arc, ArcBorrow, Mutex},
    types::Opaque,
};

/// A capture node. It outlives its [`Registration`] for as long as a file is open.
///
/// # Invariants
///
/// Outside [`Registration::new`], the node is in an [`Arc`], `video` has been registered with
/// `lock` as its lock, and `queue` has been initialised.
#[pin_data]
#[repr(C)]
pub(crate) struct Node<T: Source> {
    #[pin]
    video: Opaque<bindings::video_device>,
    /// Each node has its own, because V4L2 tracks priorities per `v4l2_device`.
    #[pin]
    group: Opaque<bindings::v4l2_device>,
    /// Serialises ioctls, reads, opens and closes.
    #[pin]
    pub(super) lock: Mutex<()>,
    #[pin]
    pub(super) queue: Queue<T>,
    parent: ARef<device::Device>,
    pub(super) source: T,
}

// SAFETY: The V4L2 core locks what it shares, and `T` is `Send` and `Sync`.
unsafe impl<T: Source> Send for Node<T> {}
// SAFETY: As above.
unsafe impl<T: Source> Sync for Node<T> {}

/// Copies as much of `text` as fits, with a terminator.
pub(super) fn copy_name(field: &mut [u8], text: &[u8]) {
    field.fill(0);
    if let Some((_terminator, room)) = field.split_last_mut() {
        room.iter_mut().zip(text).for_each(|(to, from)| *to = *from);
    }
}

impl<T: Source> Node<T> {
    pub(super) fn as_raw(&self) -> *mut bindings::video_device {
        self.video.get()
    }

    /// # Safety
    ///
    /// `file` is being opened, or is open, on a `Node<T>`, and stays so throughout `'a`.
    pub(super) unsafe fn of_file<'a>(file: *mut bindings::file) -> ArcBorrow<'a, Self> {
        // SAFETY: The file is live, and is of a video node.
        let video = unsafe { bindings::video_devdata(file) };
        // SAFETY: The file holds a reference to the video device, which is the first field of a
        // node and owns a reference to that, from `Arc::into_raw()`.
        unsafe { ArcBorrow::from_raw(video.cast::<Self>()) }
    }

    pub(super) fn name(&self) -> &[u8] {
        // SAFETY: The name does not change once the node is registered.
        unsafe { &(*self.as_raw()).name }
    }

    pub(crate) fn source(&self) -> &T {
        &self.source
    }

    /// The N of `/dev/videoN`.
    pub(crate) fn number(&self) -> u32 {
        // SAFETY: The number does not change once the node is registered.
        unsafe { (*self.as_raw()).num }.into()
    }

    /// Cuts the pause of a running stream short. It takes no lock that a tick holds.
    pub(crate) fn tick_soon(&self) {
        self.queue.tick_soon();
    }

    pub(super) fn is_registered(&self) -> bool {
        // SAFETY: The device is live, and this is an atomic read of a flag.
        unsafe { bindings::ochre_video_is_registered(self.as_raw()) }
    }

    /// Tells the files that have subscribed that the picture has another size.
    pub(crate) fn announce_source_change(&self) {
        let mut event = bindings::v4l2_event {
            type_: bindings::V4L2_EVENT_SOURCE_CHANGE,
            ..Default::default()
        };
        event.u.src_change = ManuallyDrop::new(bindings::v4l2_event_src_change {
            changes: bindings::V4L2_EVENT_SRC_CH_RESOLUTION,
        });
        // SAFETY: Registering set up the list of files and its lock, which last as long as `self`.
        unsafe { bindings::v4l2_event_queue(self.as_raw(), &event) };
    }

    /// # Safety
    ///
    /// The core is done with `video`, which belongs to a `Node<T>`, or has refused it.
    unsafe extern "C" fn release(video: *mut bindings::video_device) {
        // SAFETY: This takes back the reference that the core was given, and is done with.
        let node = unsafe { Arc::from_raw(video.cast::<Self>()) };
        // SAFETY: The group's only device is gone.
        unsafe { bindings::v4l2_device_unregister(node.group.get()) };
    }
}

/// A registered node. Dropping this stops its stream, and its open files get `ENODEV`.
pub(crate) struct Registration<T: Source>(Arc<Node<T>>);

impl<T: Source> Registration<T> {
    /// Creates the next free `/dev/video*`.
    pub(crate) fn new(parent: &device::Device, name: &CStr, source: T) -> Result<Self> {
        let node = Arc::pin_init(
            try_pin_init!(Node {
                video: Opaque::zeroed(),
                group: Opaque::zeroed(),
                lock <- new_mutex!(()),
                queue <- Queue::new(),
                parent: parent.into(),
                source,
            }),
            GFP_KERNEL,
        )?;
        // A `Mutex<()>` has the layout of the C mutex.
        let lock = core::ptr::from_ref(&node.lock).cast_mut().cast();
        // SAFETY: The node is new and pinned, no one else knows of it, and that is its lock.
        unsafe { Queue::init(&node, lock) }?;
        let group = node.group.get();
        // SAFETY: The group is zeroed, and no one else knows of it.
        copy_name(unsafe { &mut (*group).name }, T::DRIVER.to_bytes());
        // SAFETY: The group is pinned, and has the name that it needs when it has no device.
        to_result(unsafe { bindings::v4l2_device_register(core::ptr::null_mut(), group) })?;
        {
            // SAFETY: The video device is zeroed, and no one else knows of it.
            let video = unsafe { &mut *node.as_raw() };
            copy_name(&mut video.name, name.to_bytes());
            video.fops = Node::<T>::FILE_OPERATIONS;
            video.ioctl_ops = Node::<T>::IOCTLS;
            video.release = Some(Node::<T>::release);
            video.device_caps = bindings::V4L2_CAP_VIDEO_CAPTURE
                | bindings::V4L2_CAP_STREAMING
                | bindings::V4L2_CAP_READWRITE;
            video.v4l2_dev = group;
            video.dev_parent = raw_device(&node.parent);
            video.queue = node.queue.as_raw();
            video.lock = lock;
        }
        let video = Arc::into_raw(node.clone()).cast_mut().cast();
        // SAFETY: The device is complete, and owns a reference to its node, which holds all that
        // it points to.
        to_result(unsafe { bindings::ochre_video_register_device(video) }).inspect_err(|_| {
            // SAFETY: The core has refused the device, and so does not call `release` itself.
            unsafe { Node::<T>::release(video) };
        })?;
        Ok(Self(node))
    }

    pub(crate) fn node(&self) -> &Arc<Node<T>> {
        &self.0
    }
}

impl<T: Source> Drop for Registration<T> {
    fn drop(&mut self) {
        // SAFETY: The device is registered, has a queue, and its lock is not held.
        unsafe { bindings::vb2_video_unregister_device(self.0.as_raw()) };
        // Only an event ends a wait in `VIDIOC_DQEVENT`.
        self.0.announce_source_change();
    }
}
