// SPDX-License-Identifier: GPL-2.0

//! The device: its allocation, its reference count and its unplug guard.

use super::{
    gem,
    kms::{self, KmsDriver, ModeObjects},
    list, Driver, Interface,
};
use crate::kapi::{bindings, open_files::OpenFiles, raw_device, wait_queue::WaitQueue};
use core::{
    ops::Deref,
    ptr::{null_mut, NonNull},
};
use kernel::{
    device,
    error::{from_err_ptr, to_result},
    prelude::*,
    sync::{
        aref::{ARef, AlwaysRefCounted},
        atomic::{Atomic, Relaxed},
    },
    types::{Opaque, ScopeGuard},
};

/// The part of a [`Device`] that is the same for every driver.
///
/// # Invariants
///
/// `raw` is an initialised device, and `objects` are its mode-setting objects.
/// `queue` is null or a live workqueue, which is destroyed only after the device
/// has been unplugged.
#[pin_data]
#[repr(C)]
pub(crate) struct DrmDevice {
    #[pin]
    raw: Opaque<bindings::drm_device>,
    pub(super) objects: ModeObjects,
    pub(super) queue: Atomic<*mut bindings::workqueue_struct>,
    #[cfg(CONFIG_DRM_OCHRE_LEASES)]
    #[pin]
    pub(super) calls: kms::internals::Calls,
    /// Woken when a fence that a commit waits for signals, or when such waits are cancelled.
    #[pin]
    pub(super) fences: WaitQueue,
    /// Whether a mode-setting ioctl has been used since the defaults were last restored.
    pub(super) used: Atomic<bool>,
}

// SAFETY: The DRM core locks what it shares, and the last reference may be dropped anywhere.
unsafe impl Send for DrmDevice {}
// SAFETY: As above.
unsafe impl Sync for DrmDevice {}

impl DrmDevice {
    pub(super) fn as_raw(&self) -> *mut bindings::drm_device {
        self.raw.get()
    }

    /// # Safety
    ///
    /// `raw` was made by [`Device::new`], and is alive throughout `'a`.
    pub(super) unsafe fn from_raw<'a>(raw: *mut bindings::drm_device) -> &'a Self {
        // SAFETY: `Device::new()` made `raw` the first field of a `DrmDevice`, live for `'a`.
        unsafe { &*raw.cast() }
    }

    /// The hardware device, for messages.
    pub(crate) fn parent(&self) -> &device::Device {
        // SAFETY: The device is live, and its parent never changes.
        let parent = unsafe { (*self.as_raw()).dev };
        // SAFETY: A DRM device holds a reference to its parent.
        unsafe { device::Device::from_raw(parent) }
    }

    /// The N of `/dev/dri/cardN`.
    pub(crate) fn card_number(&self) -> u32 {
        // SAFETY: The device is live, and its minors never change.
        let minor = unsafe { (*self.as_raw()).primary };
        // SAFETY: A mode-setting device has a primary minor, whose index is constant.
        unsafe { (*minor).index as u32 }
    }

    /// Takes the lock of all the device's events. Interrupts are on, and are off while it is held.
    pub(super) fn lock_events(&self) -> impl Sized + '_ {
        // SAFETY: The device is live.
        let lock = unsafe { &raw mut (*self.as_raw()).event_lock };
        // SAFETY: The lock was initialised with the device.
        unsafe { bindings::ochre_spin_lock_irq(lock) };
        // SAFETY: This task locked it, and the guard borrows the device.
        ScopeGuard::new(move || unsafe { bindings::ochre_spin_unlock_irq(lock) })
    }

    /// Takes the lock of the master role.
    pub(super) fn lock_master(&self) -> impl Sized + '_ {
        // SAFETY: The device is live.
        let mutex = unsafe { &raw mut (*self.as_raw()).master_mutex };
        // SAFETY: The mutex was initialised with the device, which the guard borrows.
        unsafe { list::lock(mutex) }
    }

    /// Runs `task` unless the device is unplugged. Unplugging waits for it to finish.
    pub(super) fn while_plugged<R>(&self, task: impl FnOnce() -> R) -> Option<R> {
        let mut section = 0;
        // SAFETY: The device is live.
        if !unsafe { bindings::drm_dev_enter(self.as_raw(), &mut section) } {
            return None;
        }
        let result = task();
        // SAFETY: This ends the section that was entered above.
        unsafe { bindings::drm_dev_exit(section) };
        Some(result)
    }

    /// The result may be stale at once. Only [`DrmDevice::while_plugged`] holds off an unplug.
    pub(crate) fn is_unplugged(&self) -> bool {
        // SAFETY: The device is live.
        let flag = unsafe { &raw const (*self.as_raw()).unplugged };
        // SAFETY: The flag is live. Another thread may be setting it, to a valid `bool`.
        unsafe { flag.read_volatile() }
    }

    /// Passes the workqueue to `enqueue` if the device is registered, and returns whether it did.
    pub(super) fn with_queue(&self, enqueue: impl FnOnce(*mut bindings::workqueue_struct)) -> bool {
        self.while_plugged(|| {
            NonNull::new(self.queue.load(Relaxed)).map(|queue| enqueue(queue.as_ptr()))
        })
        .flatten()
        .is_some()
    }
}

// SAFETY: The DRM core counts the references, and frees the device when the last one goes.
unsafe impl AlwaysRefCounted for DrmDevice {
    fn inc_ref(&self) {
        // SAFETY: `self` proves that the count is not zero.
        unsafe { bindings::drm_dev_get(self.as_raw()) };
    }

    unsafe fn dec_ref(this: NonNull<Self>) {
        // SAFETY: The caller gives up a reference, and the C device is the first field.
        unsafe { bindings::drm_dev_put(this.as_ptr().cast()) };
    }
}

/// A DRM device with the driver's data. It outlives the hardware for as long as it is in use.
#[pin_data]
#[repr(C)]
pub(crate) struct Device<T: Driver> {
    #[pin]
    drm: DrmDevice,
    #[pin]
    pub(super) open_files: OpenFiles<T::File>,
    #[pin]
    data: T,
}

impl<T: Driver> Device<T> {
    /// # Safety
    ///
    /// `raw` was made by [`Device::new`] with this `T`, and is alive throughout `'a`.
    pub(super) unsafe fn from_raw<'a>(raw: *mut bindings::drm_device) -> &'a Self {
        // SAFETY: `new()` put `raw` at the start of a `Device<T>`, which is live for `'a`.
        unsafe { &*raw.cast() }
    }

    pub(crate) fn drm(&self) -> &DrmDevice {
        &self.drm
    }

    /// The files that user space has open, on both nodes.
    pub(crate) fn open_files(&self) -> &OpenFiles<T::File> {
        &self.open_files
    }

    /// # Safety
    ///
    /// `raw` is a fully initialised `Device<T>` that is not used again, but to be freed.
    unsafe extern "C" fn drop_contents(raw: *mut bindings::drm_device, _: *mut c_void) {
        // SAFETY: The contents are initialised, and are not used again. The C device is opaque, so
        // this leaves it alone.
        unsafe { raw.cast::<Self>().drop_in_place() };
    }
}

impl<T: KmsDriver> Device<T> {
    /// Creates a device with its mode-setting objects. User space sees it once it is registered.
    pub(crate) fn new(
        parent: &device::Device,
        interface: &'static Interface<T>,
        config: &kms::Config<'_>,
        data: impl PinInit<T, Error>,
    ) -> Result<ARef<Self>> {
        const { assert!(align_of::<Self>() <= bindings::ARCH_KMALLOC_MINALIGN) };
        let objects = ModeObjects::new(config)?;
        // SAFETY: The parent is live, the driver is static, and the C device is at offset 0.
        let slot = from_err_ptr(unsafe {
            bindings::__drm_dev_alloc(raw_device(parent), interface.as_raw(), size_of::<Self>(), 0)
        })?
        .cast::<Self>();
        let raw = slot.cast::<bindings::drm_device>();
        // SAFETY: This owns the first reference until it is dismissed.
        let unwind = ScopeGuard::new(|| unsafe { bindings::drm_dev_put(raw) });

        let contents = try_pin_init!(Self {
            drm <- pin_init!(DrmDevice {
                // `__drm_dev_alloc()` has filled this in.
                raw <- Opaque::ffi_init(|_| ()),
                objects,
                queue: Atomic::new(null_mut()),
                #[cfg(CONFIG_DRM_OCHRE_LEASES)]
                calls <- kms::internals::Calls::new(),
                fences <- WaitQueue::new(),
                used: Atomic::new(false),
            }),
            open_files <- OpenFiles::new(),
            data <- data,
        });
        // SAFETY: The slot is big enough, aligned, and stays in place until the device is freed.
        unsafe { pin_init::raw_try_init(slot, contents) }?;
        // Managed actions run in reverse, so this one runs after the mode-setting objects, which
        // live in the contents, have been cleaned up.
        // SAFETY: The contents are initialised, and on failure the action runs at once.
        to_result(unsafe {
            bindings::ochre_drmm_add_action_or_reset(raw, Some(Self::drop_contents))
        })?;

        // SAFETY: The device is initialised, and the first reference keeps it alive.
        let device = unsafe { Self::from_raw(raw) };
        // SAFETY: No one else knows of the device yet.
        unsafe { gem::enable_huge_pages(device.drm()) };
        // SAFETY: That is still so, and the objects were allocated for `config` above.
        unsafe { kms::init(device, config) }?;
        unwind.dismiss();
        // SAFETY: The first reference passes from the guard to the result.
        Ok(unsafe { ARef::from_raw(NonNull::from(device)) })
    }
}

impl<T: Driver> Deref for Device<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.data
    }
}

// SAFETY: The references are those of the `DrmDevice`, which is the first field.
unsafe impl<T: Driver> AlwaysRefCounted for Device<T> {
    fn inc_ref(&self) {
        self.drm.inc_ref();
    }

    unsafe fn dec_ref(this: NonNull<Self>) {
        // SAFETY: The caller gives up a reference.
        unsafe { DrmDevice::dec_ref(this.cast()) };
    }
}
