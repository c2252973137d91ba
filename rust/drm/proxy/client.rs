// SPDX-License-Identifier: GPL-2.0

//! Hearing of the native device's hotplugs and of its end, and taking over its text console.

use super::{Framebuffer, Native};
use crate::kapi::{bindings, list, worker::Worker};
use kernel::{
    error::to_result,
    module::this_module,
    prelude::*,
    sync::{
        atomic::{Atomic, Full, Relaxed},
        Arc, Completion,
    },
    types::Opaque,
};

/// The addresses of the devices that have a [`Client`].
static CLAIMED: [Atomic<usize>; 64] = [const { Atomic::new(0) }; 64];

/// The right to be a device's one [`Client`]. A second could leave the device's list while the first
/// has let go of that list's lock, in [`Client::unregister`].
struct Claim(&'static Atomic<usize>);

impl Claim {
    fn new(native: &Native) -> Result<Self> {
        let device = native.as_raw() as usize;
        let mut slots = CLAIMED.iter();
        let slot = slots.find(|slot| slot.cmpxchg(0, device, Full).is_ok());
        let this = Self(slot.ok_or(ENOSPC)?);
        // Of two that claim at once, at least one sees the other.
        let claims = CLAIMED.iter().filter(|slot| slot.load(Relaxed) == device);
        (claims.count() == 1).then_some(this).ok_or(EBUSY)
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.0.xchg(0, Full);
    }
}

/// An in-kernel client of the native device. It notes what happens, and wakes a worker.
///
/// Unregistering the device waits until this is dropped, so that proxies go before the hardware.
///
/// # Invariants
///
/// `raw` is a client of `native` if `is_registered`. It is then in the device's list unless
/// `is_unregistering`, which is set under that list's lock.
#[pin_data(PinnedDrop)]
#[repr(C)]
pub(crate) struct Client {
    #[pin]
    raw: Opaque<bindings::drm_client_dev>,
    /// It goes before `native`, after which another device could have the same address.
    claim: Claim,
    native: Arc<Native>,
    worker: Arc<Worker>,
    is_registered: Atomic<bool>,
    is_unregistering: Atomic<bool>,
    has_hotplug: Atomic<bool>,
    has_forced_restore: Atomic<bool>,
    /// Whether fbdev has been kept from setting modes.
    holds_fbdev: Atomic<bool>,
    #[pin]
    dropping: Completion,
    #[pin]
    unregistered: Completion,
}

// SAFETY: The core locks the client, which belongs to no thread.
unsafe impl Send for Client {}

/// The text console's picture. While this lives, the device is neither suspended nor unregistered.
pub(crate) struct Console<'a> {
    pub(crate) framebuffer: Framebuffer<'a>,
}

const FUNCTIONS: &bindings::drm_client_funcs = &bindings::drm_client_funcs {
    owner: this_module::<crate::LocalModule>().as_ptr(),
    unregister: Some(Client::unregister),
    restore: Some(Client::restore),
    hotplug: Some(Client::hotplug),
    resume: Some(Client::hotplug),
    free: None,
    suspend: None,
};

impl Client {
    pub(crate) fn new(native: Arc<Native>, worker: Arc<Worker>) -> Result<Pin<KBox<Self>>> {
        let claim = Claim::new(&native)?;
        let this = pin_init!(Self {
            raw: Opaque::zeroed(),
            claim,
            native,
            worker,
            is_registered: Atomic::new(false),
            is_unregistering: Atomic::new(false),
            has_hotplug: Atomic::new(false),
            has_forced_restore: Atomic::new(false),
            holds_fbdev: Atomic::new(false),
            dropping <- Completion::new(),
            unregistered <- Completion::new(),
        });
        let this = KBox::pin_init(this, GFP_KERNEL)?;
        let (device, name) = (this.native.as_raw(), c"proxy".as_char_ptr());
        // SAFETY: The device is live, the client is pinned and zeroed, and the rest is static.
        to_result(unsafe { bindings::drm_client_init(device, this.raw.get(), name, FUNCTIONS) })?;
        // SAFETY: The client is initialised, and dropping it takes it off the list.
        unsafe { bindings::drm_client_register(this.raw.get()) };
        this.is_registered.xchg(true, Full);
        // SAFETY: The device is live.
        let flag = unsafe { &raw const (*device).registered };
        // SAFETY: The flag is live. The core clears it before it goes through the clients.
        unsafe { flag.read_volatile() }
            .then_some(this)
            .ok_or(ENODEV)
    }

    fn list_lock(&self) -> *mut bindings::mutex {
        // SAFETY: The device is live.
        unsafe { &raw mut (*self.native.as_raw()).clientlist_mutex }
    }

    fn lock_list(&self) -> impl Sized + '_ {
        // SAFETY: The mutex is initialised, and lives as long as the device.
        unsafe { list::lock(self.list_lock()) }
    }

    /// Whether the device is going, and waits for this to be dropped.
    pub(crate) fn is_unregistering(&self) -> bool {
        self.is_unregistering.load(kernel::sync::atomic::Acquire)
    }

    /// Whether connectors may have changed since the last call.
    pub(crate) fn take_hotplug(&self) -> bool {
        self.has_hotplug.xchg(false, Full)
    }

    /// Whether SysRq has asked for the console since the last call.
    pub(crate) fn take_forced_restore(&self) -> bool {
        self.has_forced_restore.xchg(false, Full)
    }

    /// The device's fbdev emulation, which may be null. The list's lock keeps it alive.
    fn fbdev(&self) -> *mut bindings::drm_fb_helper {
        match self.is_unregistering() {
            true => core::ptr::null_mut(),
            // SAFETY: The device is live, and the field changes only under the list's lock.
            false => unsafe { (*self.native.as_raw()).fb_helper },
        }
    }

    /// fbdev sets its modes on every CRTC when a terminal returns to text, whoever is master. It does
    /// not while it thinks that it has yet to be set up, nor hears of hotplugs after a failed one.
    ///
    /// # Safety
    ///
    /// The list's lock is held, and `fbdev` is the device's, and has been set up.
    unsafe fn hold_fbdev(&self, fbdev: *mut bindings::drm_fb_helper, is_held: bool) {
        // SAFETY: The helper is live, and the lock protects the field.
        if unsafe { (*fbdev).client.hotplug_failed } == is_held && self.holds_fbdev.load(Relaxed) {
            return;
        }
        // A restore that saw the flag change halfway would set fbdev up a second time.
        // SAFETY: This task may sleep, and fbdev too takes this lock inside the list's.
        unsafe { bindings::console_lock() };
        // SAFETY: The helper is live, and the lock protects the field.
        unsafe { (*fbdev).client.hotplug_failed = is_held };
        // SAFETY: The helper is live.
        let is_deferred = unsafe { &raw mut (*fbdev).deferred_setup };
        // SAFETY: fbdev reads the flag with no lock, and only a hotplug would write it.
        unsafe { is_deferred.write_volatile(is_held) };
        // SAFETY: This task took the lock above.
        unsafe { bindings::console_unlock() };
        self.holds_fbdev.xchg(is_held, Full);
    }

    /// Keeps fbdev from setting modes, and passes `task` its picture, if there is one and the device
    /// is awake. The worker is woken when it resumes.
    pub(crate) fn with_console<R>(&self, task: impl FnOnce(Console<'_>) -> R) -> Option<R> {
        let _lock = self.lock_list();
        let fbdev = core::ptr::NonNull::new(self.fbdev())?.as_ptr();
        // SAFETY: The helper is live, and sets the field only in a hotplug, under the lock.
        let framebuffer = core::ptr::NonNull::new(unsafe { (*fbdev).fb })?.as_ptr();
        // SAFETY: The lock is held, and a helper with a framebuffer has been set up.
        unsafe { self.hold_fbdev(fbdev, true) };
        // SAFETY: The helper holds a reference to its framebuffer.
        let framebuffer = self.native.framebuffer(unsafe { (*framebuffer).base.id })?;
        // SAFETY: The client is live, and the lock protects the field.
        (!unsafe { (*self.raw.get()).suspended }).then(|| task(Console { framebuffer }))
    }

    /// # Safety
    ///
    /// `raw` is that of a [`Client`], which is live throughout `'a`.
    unsafe fn from_raw<'a>(raw: *mut bindings::drm_client_dev) -> &'a Self {
        // SAFETY: It is the first field.
        unsafe { &*raw.cast() }
    }

    /// # Safety
    ///
    /// Called by the core, under the list's lock, for a [`Client`] that is in the list.
    unsafe extern "C" fn hotplug(raw: *mut bindings::drm_client_dev) -> c_int {
        // SAFETY: Dropping the client takes that lock first.
        let this = unsafe { Self::from_raw(raw) };
        this.has_hotplug.xchg(true, Full);
        this.worker.wake();
        0
    }

    /// # Safety
    ///
    /// As for [`Client::hotplug`].
    unsafe extern "C" fn restore(raw: *mut bindings::drm_client_dev, is_forced: bool) -> c_int {
        // SAFETY: Dropping the client takes the lock first.
        let this = unsafe { Self::from_raw(raw) };
        if is_forced {
            this.has_forced_restore.xchg(true, Full);
            this.worker.wake();
        }
        0
    }

    /// # Safety
    ///
    /// Called by the core, under the list's lock, for a [`Client`] that it has taken off the list.
    unsafe extern "C" fn unregister(raw: *mut bindings::drm_client_dev) {
        // SAFETY: Dropping the client waits for `unregistered`, and then for the lock.
        let this = unsafe { Self::from_raw(raw) };
        this.is_unregistering.xchg(true, Full);
        this.worker.wake();
        // Whoever drops the client needs the lock, and so does SysRq under one that they need.
        // SAFETY: This task holds it. The core has noted the next client, and only this function's
        // caller takes other clients off the list.
        unsafe { bindings::mutex_unlock(this.list_lock()) };
        this.dropping.wait_for_completion();
        // SAFETY: The mutex is initialised, and the caller expects to hold it.
        unsafe { bindings::mutex_lock(this.list_lock()) };
        this.unregistered.complete_all();
    }
}

#[pinned_drop]
impl PinnedDrop for Client {
    fn drop(self: Pin<&mut Self>) {
        if !self.is_registered.xchg(false, Full) {
            return;
        }
        let lock = self.lock_list();
        let (fbdev, is_listed) = (self.fbdev(), !self.is_unregistering());
        if !fbdev.is_null() && self.holds_fbdev.xchg(false, Full) {
            // SAFETY: The lock is held, and the helper had been set up when it was held.
            unsafe { self.hold_fbdev(fbdev, false) };
        }
        if is_listed {
            // SAFETY: The client is live.
            let link = unsafe { &raw mut (*self.raw.get()).list };
            // SAFETY: By the type invariant it is in the list, which is locked.
            unsafe { bindings::ochre_list_del_init(link) };
        }
        drop(lock);
        // SAFETY: The client is initialised, and is in no list.
        unsafe { bindings::drm_client_release(self.raw.get()) };
        if is_listed {
            // SAFETY: The device is live. This has fbdev set its modes again, if no one is master.
            unsafe { bindings::drm_client_dev_hotplug(self.native.as_raw()) };
        } else {
            self.dropping.complete_all();
            self.unregistered.wait_for_completion();
            // The core holds the lock until the callback has left this module.
            drop(self.lock_list());
        }
    }
}
