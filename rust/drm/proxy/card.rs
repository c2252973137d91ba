// SPDX-License-Identifier: GPL-2.0

//! The proxy's own DRM device, which has nodes and masters, and nothing to show.

use super::{fops::FileOperations, Parent, Proxy};
use crate::kapi::{bindings, drm::kms::internals::master, list, raw_device};
use core::{
    ops::Deref,
    ptr::{null_mut, NonNull},
};
use kernel::{
    device,
    error::{from_err_ptr, to_result},
    prelude::*,
    seq_file::SeqFile,
    str::as_char_ptr_in_const_context,
    sync::aref::{ARef, AlwaysRefCounted},
    types::{Opaque, ScopeGuard},
};

/// # Invariants
///
/// `raw` is an initialised device, whose driver is one of [`Card::DRIVERS`].
#[repr(C)]
pub(crate) struct Card<T> {
    raw: Opaque<bindings::drm_device>,
    data: T,
}

// SAFETY: The DRM core locks what it shares, and the last reference may be dropped anywhere.
unsafe impl<T: Proxy> Send for Card<T> {}
// SAFETY: As above.
unsafe impl<T: Proxy> Sync for Card<T> {}

/// The sysfs device of a card.
///
/// # Safety
///
/// `device` has a primary minor, and is live throughout `'a`.
pub(super) unsafe fn node_of<'a>(device: *mut bindings::drm_device) -> &'a device::Device {
    // SAFETY: The device is live, and its minors never change.
    let minor = unsafe { (*device).primary };
    // SAFETY: A minor lives as long as its device.
    let node = unsafe { (*minor).kdev };
    // SAFETY: A minor has its sysfs device from its allocation to its end.
    unsafe { device::Device::from_raw(node) }
}

impl<T: Proxy> Card<T> {
    /// Without a render node, and with one.
    const DRIVERS: &'static [bindings::drm_driver; 2] = &[
        Self::driver(0),
        Self::driver(bindings::drm_driver_feature_DRIVER_RENDER),
    ];

    const fn driver(features: u32) -> bindings::drm_driver {
        let name = as_char_ptr_in_const_context(c"ochre-proxy").cast_mut();
        bindings::drm_driver {
            name,
            desc: name,
            driver_features: features
                | bindings::drm_driver_feature_DRIVER_GEM
                | bindings::drm_driver_feature_DRIVER_MODESET,
            fops: FileOperations::<T>::TABLE,
            // SAFETY: Every other field is a number or is optional.
            ..unsafe { core::mem::zeroed() }
        }
    }

    fn new(parent: &Parent, render_node: bool, data: T) -> Result<ARef<Self>> {
        const { assert!(align_of::<Self>() <= bindings::ARCH_KMALLOC_MINALIGN) };
        let (parent, driver) = (
            raw_device(parent.device()),
            &Self::DRIVERS[usize::from(render_node)],
        );
        // SAFETY: The parent is live, the driver is static, and the C device is at offset 0.
        let slot = unsafe { bindings::__drm_dev_alloc(parent, driver, size_of::<Self>(), 0) };
        let slot = from_err_ptr(slot)?.cast::<Self>();
        let raw = slot.cast::<bindings::drm_device>();
        // SAFETY: This owns the first reference until it is dismissed.
        let unwind = ScopeGuard::new(|| unsafe { bindings::drm_dev_put(raw) });
        // SAFETY: The slot has room for a `Self`.
        let field = unsafe { &raw mut (*slot).data };
        // SAFETY: The field is aligned, and no one else knows of it.
        unsafe { field.write(data) };
        // SAFETY: The data is initialised, and on failure the action runs at once.
        to_result(unsafe { bindings::ochre_drmm_add_action_or_reset(raw, Some(Self::drop_data)) })?;
        // SAFETY: The device is new.
        to_result(unsafe { bindings::ochre_drmm_mode_config_init(raw) })?;
        unwind.dismiss();
        // SAFETY: The first reference passes from the guard to the result.
        Ok(unsafe { ARef::from_raw(NonNull::new(slot).ok_or(ENOMEM)?) })
    }

    /// # Safety
    ///
    /// `raw` is a `Card<T>` with its data, and is not used again, but to be freed.
    unsafe extern "C" fn drop_data(raw: *mut bindings::drm_device, _: *mut c_void) {
        // SAFETY: The caller vouches for the data. The C device is opaque, so this leaves it alone.
        unsafe { raw.cast::<Self>().drop_in_place() };
    }

    /// # Safety
    ///
    /// `raw` was made by [`Card::new`] with this `T`, and is alive throughout `'a`.
    pub(super) unsafe fn from_raw<'a>(raw: *mut bindings::drm_device) -> &'a Self {
        // SAFETY: It is the first field.
        unsafe { &*raw.cast() }
    }

    pub(super) fn as_raw(&self) -> *mut bindings::drm_device {
        self.raw.get()
    }

    /// The card in sysfs.
    pub(crate) fn node(&self) -> &device::Device {
        // SAFETY: The device is live, and has a primary minor.
        unsafe { node_of(self.as_raw()) }
    }

    /// The N of `/dev/dri/cardN`.
    pub(crate) fn number(&self) -> u32 {
        // SAFETY: The device is live, and its minors never change.
        let minor = unsafe { (*self.as_raw()).primary };
        // SAFETY: It has a primary minor, whose index is constant.
        unsafe { (*minor).index as u32 }
    }

    /// Runs `task` if the card has no master. No file can become master meanwhile.
    pub(crate) fn without_master<R>(&self, task: impl FnOnce() -> R) -> Option<R> {
        // SAFETY: The device is live.
        let mutex = unsafe { &raw mut (*self.as_raw()).master_mutex };
        // SAFETY: The mutex is initialised, and lives as long as the device.
        let _lock = unsafe { list::lock(mutex) };
        // SAFETY: The mutex protects the field.
        unsafe { (*self.as_raw()).master }.is_null().then(task)
    }

    fn while_plugged(&self, task: impl FnOnce()) {
        let mut section = 0;
        // SAFETY: The device is live.
        if unsafe { bindings::drm_dev_enter(self.as_raw(), &mut section) } {
            task();
            // SAFETY: This ends the section that was entered above.
            unsafe { bindings::drm_dev_exit(section) };
        }
    }

    /// Sends `HOTPLUG=1`.
    pub(crate) fn announce_hotplug(&self) {
        // SAFETY: The device is live, and has a primary minor.
        self.while_plugged(|| unsafe { bindings::drm_sysfs_hotplug_event(self.as_raw()) });
    }

    /// Sends `LEASE=1` and `HOTPLUG=1`.
    pub(crate) fn announce_lease_change(&self) {
        // SAFETY: The device is live, and has mode setting.
        self.while_plugged(|| unsafe { master::announce_lease_change(self.as_raw()) });
    }
}

impl<T> Deref for Card<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.data
    }
}

// SAFETY: The DRM core counts the references, and frees the card when the last one goes.
unsafe impl<T: Proxy> AlwaysRefCounted for Card<T> {
    fn inc_ref(&self) {
        // SAFETY: `self` proves that the count is not zero.
        unsafe { bindings::drm_dev_get(self.as_raw()) };
    }

    unsafe fn dec_ref(this: NonNull<Self>) {
        // SAFETY: The caller gives up a reference, and the C device is the first field.
        unsafe { bindings::drm_dev_put(this.as_ptr().cast()) };
    }
}

/// A card that user space can open. Dropping this unplugs it, and then removes its parent.
pub(crate) struct Registration<T: Proxy> {
    card: ARef<Card<T>>,
    _parent: Parent,
}

impl<T: Proxy> Registration<T> {
    /// Makes a card, lets `prepare` see it, and then creates its nodes.
    pub(crate) fn new(
        parent: Parent,
        render_node: bool,
        data: T,
        prepare: impl FnOnce(&Card<T>) -> Result,
    ) -> Result<Self> {
        let card = Card::new(&parent, render_node, data)?;
        prepare(&card)?;
        // SAFETY: The device is complete, and has not been registered.
        to_result(unsafe { bindings::drm_dev_register(card.as_raw(), 0) })?;
        let (name, show) = (T::DEBUG_FILE.0.as_char_ptr(), Self::show);
        // SAFETY: The device is registered, the name is static, and `show` needs no data.
        unsafe {
            bindings::ochre_drm_debugfs_add_file(card.as_raw(), name, Some(show), null_mut())
        };
        Ok(Self {
            card,
            _parent: parent,
        })
    }

    /// # Safety
    ///
    /// `file` is being read, and was created by [`Registration::new`].
    unsafe extern "C" fn show(file: *mut bindings::seq_file, _: *mut c_void) -> c_int {
        // SAFETY: The file is being read, and the core has made its entry the private data.
        let entry = unsafe { (*file).private }.cast::<bindings::drm_debugfs_entry>();
        // SAFETY: The entry lives as long as the device, which is constant.
        let device = unsafe { (*entry).dev };
        // SAFETY: It is a `Card<T>`. Unregistering removes the file, which waits for readers.
        let card = unsafe { Card::from_raw(device) };
        // SAFETY: The reader holds the file's lock, so no one else prints to it.
        T::DEBUG_FILE.1(card, unsafe { SeqFile::from_raw(file) });
        0
    }

    pub(crate) fn card(&self) -> &Card<T> {
        &self.card
    }
}

impl<T: Proxy> Drop for Registration<T> {
    fn drop(&mut self) {
        // SAFETY: The device is registered.
        unsafe { bindings::drm_dev_unplug(self.card.as_raw()) };
    }
}
