// SPDX-License-Identifier: GPL-2.0

//! The driver's own fences.

use super::Fence;
use crate::kapi::{bindings, wait_queue::WaitQueue};
use core::{num::NonZeroU32, ptr::NonNull};
use kernel::{
    fs::file::{flags::O_CLOEXEC, File, FileDescriptorReservation},
    prelude::*,
    sync::{
        aref::ARef,
        atomic::{Acquire, Atomic, Release},
        Arc,
    },
    types::Opaque,
};

/// A fence context: its fences signal in the order of their numbers.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Timeline(u64);

impl Timeline {
    /// Makes `count` timelines, and returns the first.
    pub(crate) fn allocate(count: NonZeroU32) -> Self {
        // SAFETY: This only adds to a counter.
        Self(unsafe { bindings::dma_fence_context_alloc(count.get()) })
    }

    /// The timeline that was made `index` places after this one.
    pub(crate) fn nth(self, index: u32) -> Self {
        Self(self.0.wrapping_add(index.into()))
    }
}

/// Where one of the driver's fences comes from.
#[derive(Clone, Copy)]
pub(crate) struct Origin {
    /// A timeline that stands for the device.
    pub(crate) device: Timeline,
    pub(crate) timeline: Timeline,
}

/// The core frees this through a pointer to its first field.
#[repr(C)]
struct OwnFence {
    fence: Opaque<bindings::dma_fence>,
    origin: Origin,
    started: Atomic<bool>,
    /// Live until the fence has signalled.
    awaited: *const WaitQueue,
}

extern "C" fn driver_name(_: *mut bindings::dma_fence) -> *const c_char {
    c"ochre".as_char_ptr()
}

extern "C" fn timeline_name(_: *mut bindings::dma_fence) -> *const c_char {
    c"render".as_char_ptr()
}

/// # Safety
///
/// Called by the core, as `dma_fence_ops::enable_signaling` of an [`OwnFence`].
unsafe extern "C" fn enable_signaling(fence: *mut bindings::dma_fence) -> bool {
    // SAFETY: The fence is the first field, and is live.
    let wait_queue = unsafe { (*fence.cast::<OwnFence>()).awaited };
    // SAFETY: The core holds the fence's lock and has seen it unsignalled, so its signaller lives.
    unsafe { &*wait_queue }.wake_all();
    true
}

/// Without `release`, a signalled fence drops these operations, and so may outlive the module.
static OPERATIONS: bindings::dma_fence_ops = bindings::dma_fence_ops {
    get_driver_name: Some(driver_name),
    get_timeline_name: Some(timeline_name),
    enable_signaling: Some(enable_signaling),
    ..pin_init::zeroed()
};

impl Fence {
    fn as_own(&self) -> Option<&OwnFence> {
        // SAFETY: The fence is live, and its operations are only compared.
        let operations = unsafe { bindings::ochre_dma_fence_ops(self.as_raw()) };
        // SAFETY: Only an `OwnFence` has these operations, and `self` keeps it alive.
        core::ptr::eq(operations, &OPERATIONS).then(|| unsafe { self.0.cast().as_ref() })
    }

    /// Gives `None` for another driver's fence, and for any that has signalled.
    pub(crate) fn origin(&self) -> Option<Origin> {
        self.as_own().map(|own| own.origin)
    }

    /// Whether the fence has signalled, or has had [`Signaller::start`].
    pub(crate) fn has_started(&self) -> bool {
        self.as_own().is_some_and(|own| own.started.load(Acquire)) || self.is_signaled()
    }
}

/// The duty to signal a fence. Dropping it signals `ECANCELED`.
///
/// # Invariants
///
/// `fence` is an [`OwnFence`] that points to `_awaited`. Nothing else signals it.
pub(crate) struct Signaller {
    fence: Fence,
    _awaited: Arc<WaitQueue>,
}

impl Signaller {
    /// Makes fence `number` of its timeline. The fence's first waiter wakes `awaited`.
    pub(crate) fn new(origin: Origin, number: u64, awaited: Arc<WaitQueue>) -> Result<Self> {
        let own = OwnFence {
            fence: Opaque::zeroed(),
            origin,
            started: Atomic::new(false),
            awaited: &*awaited,
        };
        let own = NonNull::from(KBox::leak(KBox::new(own, GFP_KERNEL_ACCOUNT)?));
        let (raw, inline_lock) = (own.as_ptr().cast(), core::ptr::null_mut());
        // SAFETY: The fence starts a `kmalloc()` block, which the core frees with its last
        // reference. The operations are static.
        unsafe {
            bindings::dma_fence_init64(raw, &OPERATIONS, inline_lock, origin.timeline.0, number)
        };
        Ok(Self {
            // INVARIANT: It has one reference, which this owns.
            fence: Fence(own.cast()),
            _awaited: awaited,
        })
    }

    pub(crate) fn fence(&self) -> &Fence {
        &self.fence
    }

    /// Notes that the device has been given the work.
    pub(crate) fn start(&self) {
        if let Some(own) = self.fence.as_own() {
            own.started.store(true, Release);
        }
    }

    /// Whether anyone has begun to wait for the fence.
    pub(crate) fn is_awaited(&self) -> bool {
        // SAFETY: The fence is live.
        unsafe { bindings::ochre_dma_fence_is_signaling_enabled(self.fence.as_raw()) }
    }

    /// Signals the fence, unless that has been done.
    pub(crate) fn signal(&mut self, outcome: Result) {
        if self.fence.is_signaled() {
            return;
        }
        if let Err(error) = outcome {
            // SAFETY: The fence is live, and only `self` could signal it meanwhile.
            unsafe { bindings::ochre_dma_fence_set_error(self.fence.as_raw(), error.to_errno()) };
        }
        // SAFETY: The fence is live, and its lock is not held.
        unsafe { bindings::dma_fence_signal(self.fence.as_raw()) };
    }
}

impl Drop for Signaller {
    fn drop(&mut self) {
        self.signal(Err(ECANCELED));
    }
}

/// A fence file and a descriptor for it, so that handing it to user space cannot fail.
pub(crate) struct SyncFile {
    descriptor: FileDescriptorReservation,
    file: ARef<File>,
}

impl SyncFile {
    pub(crate) fn new(fence: &Fence) -> Result<Self> {
        let descriptor = FileDescriptorReservation::get_unused_fd_flags(O_CLOEXEC)?;
        // SAFETY: The fence is live, and the file takes a reference of its own.
        let created = NonNull::new(unsafe { bindings::sync_file_create(fence.as_raw()) });
        // SAFETY: The `sync_file` is new, and lives as long as its file.
        let file = NonNull::new(unsafe { created.ok_or(ENOMEM)?.as_ref() }.file).ok_or(ENOMEM)?;
        Ok(Self {
            descriptor,
            // SAFETY: `File` is transparent, and this takes over the only reference.
            file: unsafe { ARef::from_raw(file.cast()) },
        })
    }

    /// The descriptor that the file will have.
    pub(crate) fn descriptor(&self) -> i32 {
        self.descriptor.reserved_fd() as i32
    }

    /// Gives the file to the current task, and returns its descriptor.
    pub(crate) fn install(self) -> i32 {
        let number = self.descriptor();
        self.descriptor.fd_install(self.file);
        number
    }
}
