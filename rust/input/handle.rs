// SPDX-License-Identifier: GPL-2.0

//! The filter's hold on one input device.

use super::{route, Router};
use crate::kapi::{bindings, list, work::system_queue};
use core::{mem::offset_of, ops::Deref};
use kernel::{
    error::{from_result, to_result},
    prelude::*,
    str::kstrtobool,
    sync::{Arc, ArcBorrow},
    types::{Opaque, ScopeGuard},
};

/// A router, and what connects it to its device.
///
/// # Invariants
///
/// It is in an `Arc`. From `connect()` to `disconnect()` the device owns a reference, `raw` is in
/// the device's list, and the attribute and the work are in use. The device is live meanwhile.
#[repr(C)]
pub(crate) struct Handle<T> {
    raw: Opaque<bindings::input_handle>,
    attribute: Opaque<bindings::device_attribute>,
    /// Moves the handle to the front.
    work: Opaque<bindings::work_struct>,
    router: T,
}

// SAFETY: The C objects are used under the locks of their subsystems, and `T` is `Send`.
unsafe impl<T: Router> Send for Handle<T> {}
// SAFETY: As above, and `T` is `Sync`.
unsafe impl<T: Router> Sync for Handle<T> {}

impl<T> Deref for Handle<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.router
    }
}

/// Holds the mutex under which a device's list of handles changes.
///
/// # Safety
///
/// `device` outlives the result.
unsafe fn lock(device: *mut bindings::input_dev) -> impl Sized {
    // SAFETY: The device is live.
    let mutex = unsafe { &raw mut (*device).mutex };
    // SAFETY: The mutex is initialised, and lives as long as the device.
    unsafe { list::lock(mutex) }
}

/// Tells udev to look at a device again.
///
/// # Safety
///
/// `device` has been added, and has not been deleted.
unsafe fn announce(device: *mut bindings::device) {
    // SAFETY: The device is live.
    let object = unsafe { &raw mut (*device).kobj };
    // SAFETY: So is its object.
    unsafe { bindings::kobject_uevent(object, bindings::kobject_action_KOBJ_CHANGE) };
}

impl<T: Router> Handle<T> {
    /// # Safety
    ///
    /// `field` points `offset` bytes into a `Handle<T>` that is live throughout `'a`.
    pub(super) unsafe fn around<'a, F>(field: *mut F, offset: usize) -> &'a Self {
        // SAFETY: The caller vouches for the place and the lifetime.
        unsafe { &*field.wrapping_byte_sub(offset).cast() }
    }

    pub(super) fn device(&self) -> *mut bindings::input_dev {
        // SAFETY: The field is set before the handle is shared, and is constant.
        unsafe { (*self.raw.get()).dev }
    }

    pub(super) fn link(&self) -> *mut bindings::list_head {
        // SAFETY: The C handle is part of `self`.
        unsafe { &raw mut (*self.raw.get()).d_node }
    }

    /// # Safety
    ///
    /// Called by the core, as `input_handler::connect`.
    pub(super) unsafe extern "C" fn connect(
        handler: *mut bindings::input_handler,
        device: *mut bindings::input_dev,
        _: *const bindings::input_device_id,
    ) -> c_int {
        from_result(|| {
            let handle = Self {
                raw: Opaque::new(bindings::input_handle {
                    dev: device,
                    handler,
                    // SAFETY: The handler is static, and so is its name.
                    name: unsafe { (*handler).name },
                    ..Default::default()
                }),
                attribute: Opaque::zeroed(),
                work: Opaque::zeroed(),
                router: T::new(),
            };
            let handle = Arc::new(handle, GFP_KERNEL)?;
            // SAFETY: The handle is new, and the core is connecting it.
            unsafe { handle.attach() }?;
            // INVARIANT: The device owns this reference, which `disconnect()` takes back.
            let _ = Arc::into_raw(handle);
            Ok(0)
        })
    }

    /// # Safety
    ///
    /// This is the only call, and is made from `connect()`.
    unsafe fn attach(&self) -> Result {
        let (raw, attribute, work) = (self.raw.get(), self.attribute.get(), self.work.get());
        // SAFETY: The work is unused, and stays in place.
        unsafe { bindings::ochre_init_input_work(work, Some(Self::run_work)) };
        // SAFETY: The handle names its device and handler, and stays in place while it is listed.
        to_result(unsafe { bindings::input_register_handle(raw) })?;
        // SAFETY: It has just been registered.
        let registered = ScopeGuard::new(move || unsafe { bindings::input_unregister_handle(raw) });
        // A filter's own callback gets one event at a time, and could not keep a packet in order.
        // SAFETY: The core does not read this until the handle is open.
        unsafe { (*raw).handle_events = Some(route::handle_events::<T>) };
        // SAFETY: The handle is registered.
        to_result(unsafe { bindings::input_open_device(raw) })?;
        // SAFETY: It has just been opened.
        let opened = ScopeGuard::new(|| unsafe { self.close() });
        let name = T::ATTRIBUTE.as_char_ptr();
        // SAFETY: The attribute is unused, and the name is static.
        unsafe {
            bindings::ochre_init_attribute(attribute, name, Some(Self::show), Some(Self::store))
        };
        // SAFETY: The device is live while it is being connected.
        let device = unsafe { &raw mut (*self.device()).dev };
        // SAFETY: It has been added, and the attribute stays in place until it is removed.
        to_result(unsafe { bindings::device_create_file(device, attribute) })?;
        opened.dismiss();
        registered.dismiss();
        // SAFETY: The core adds a device before it connects it.
        unsafe { announce(device) };
        Ok(())
    }

    /// # Safety
    ///
    /// The handle is open, and is not opened again.
    unsafe fn close(&self) {
        // SAFETY: The work is initialised. Events that still come cannot queue it after this.
        unsafe { bindings::disable_work_sync(self.work.get()) };
        // SAFETY: The handle is open.
        unsafe { bindings::input_close_device(self.raw.get()) };
    }

    /// # Safety
    ///
    /// Called by the core, as `input_handler::disconnect`, after [`Self::connect`] succeeded.
    pub(super) unsafe extern "C" fn disconnect(raw: *mut bindings::input_handle) {
        // SAFETY: The C handle is the first field, and this takes the device's reference back.
        let handle = unsafe { Arc::<Self>::from_raw(raw.cast()) };
        let input = handle.device();
        // SAFETY: The device is live while it is being disconnected.
        let device = unsafe { &raw mut (*input).dev };
        // SAFETY: `attach()` created it. This waits for its callbacks.
        unsafe { bindings::device_remove_file(device, handle.attribute.get()) };
        // SAFETY: `attach()` opened it.
        unsafe { handle.close() };
        // SAFETY: `attach()` registered it. This waits for the events that are under way.
        unsafe { bindings::input_unregister_handle(raw) };
        // SAFETY: The device is live.
        let _lock = unsafe { lock(input) };
        // SAFETY: The mutex protects the flag.
        if !unsafe { (*input).going_away } {
            // SAFETY: The core deletes a device only after it has disconnected it.
            unsafe { announce(device) };
        }
    }

    /// Finds the handle that `handler` has on `device`, and moves it to the front.
    ///
    /// # Safety
    ///
    /// `device` is live, and all the handles of `handler` are `Handle<T>`s.
    pub(super) unsafe fn find(
        device: *mut bindings::input_dev,
        handler: *mut bindings::input_handler,
    ) -> Option<Arc<Self>> {
        // SAFETY: The device is live.
        let _lock = unsafe { lock(device) };
        // SAFETY: As above.
        let head = unsafe { &raw mut (*device).h_list };
        let link = offset_of!(bindings::input_handle, d_node);
        // SAFETY: That is how handles are linked, and the lock outlives the iterator.
        let mut handles = unsafe { list::entries::<bindings::input_handle>(head, link) };
        // SAFETY: A listed handle is live, and its handler is constant.
        let raw = handles.find(|&raw| unsafe { (*raw).handler } == handler)?;
        // SAFETY: It is the first field of a `Handle<T>`, whose `Arc` lives while it is listed.
        let handle = unsafe { ArcBorrow::<Self>::from_raw(raw.cast()) };
        // SAFETY: It is listed, and the mutex is held.
        unsafe { handle.move_to_front_locked() };
        Some(handle.into())
    }

    /// SysRq is a filter too, and goes to the front whenever it is switched on.
    ///
    /// # Safety
    ///
    /// The handle is in its device's list, and the device's mutex is held.
    unsafe fn move_to_front_locked(&self) {
        let device = self.device();
        // The core walks the list of a device that is going away without these locks.
        // SAFETY: The device is live, and the mutex protects the flag.
        if unsafe { (*device).going_away } {
            return;
        }
        // SAFETY: The device is live.
        let head = unsafe { &raw mut (*device).h_list };
        // SAFETY: As above.
        let event_lock = unsafe { &raw mut (*device).event_lock };
        // SAFETY: The lock is initialised, and this task may sleep, so interrupts are on.
        unsafe { bindings::ochre_spin_lock_irq(event_lock) };
        // SAFETY: The mutex keeps other writers out, and the lock all events. The one reader left,
        // `/proc/bus/input/devices`, finds only valid links.
        unsafe { bindings::ochre_list_move(self.link(), head) };
        // SAFETY: It was locked above.
        unsafe { bindings::ochre_spin_unlock_irq(event_lock) };
    }

    /// # Safety
    ///
    /// The handle is in its device's list until this returns.
    unsafe fn move_to_front(&self) {
        // SAFETY: The device is live while the handle is listed.
        let _lock = unsafe { lock(self.device()) };
        // SAFETY: The handle is listed, and the mutex is held.
        unsafe { self.move_to_front_locked() };
    }

    /// Like [`Self::move_to_front`], for a context that cannot sleep.
    pub(super) fn move_to_front_soon(&self) {
        // SAFETY: The work is initialised, and is disabled before the handle can be freed.
        unsafe { bindings::ochre_queue_work(system_queue(), self.work.get()) };
    }

    /// # Safety
    ///
    /// `work` is that of a `Handle<T>`.
    unsafe extern "C" fn run_work(work: *mut bindings::work_struct) {
        // SAFETY: `close()` waits for this before the handle can be freed.
        let handle = unsafe { Self::around(work, offset_of!(Self, work)) };
        // SAFETY: It does so before the handle is unlisted.
        unsafe { handle.move_to_front() };
    }

    /// # Safety
    ///
    /// Called by sysfs, for the attribute of a `Handle<T>`.
    unsafe extern "C" fn show(
        _: *mut bindings::device,
        attribute: *mut bindings::device_attribute,
        page: *mut c_char,
    ) -> isize {
        // SAFETY: The attribute is removed before the handle can be freed.
        let handle = unsafe { Self::around(attribute, offset_of!(Self, attribute)) };
        let value = c_int::from(handle.router.attribute());
        // SAFETY: The page is sysfs's, and the format takes one `int`.
        unsafe { bindings::sysfs_emit(page, c"%d\n".as_char_ptr(), value) as isize }
    }

    /// # Safety
    ///
    /// Called by sysfs, for the attribute of a `Handle<T>`.
    unsafe extern "C" fn store(
        _: *mut bindings::device,
        attribute: *mut bindings::device_attribute,
        text: *const c_char,
        length: usize,
    ) -> isize {
        // SAFETY: The attribute is removed before the handle can be freed.
        let handle = unsafe { Self::around(attribute, offset_of!(Self, attribute)) };
        // SAFETY: sysfs ends the text with a NUL, and leaves it alone meanwhile.
        let text = unsafe { CStr::from_char_ptr(text) };
        from_result(|| {
            handle.router.set_attribute(kstrtobool(text)?);
            // SAFETY: The attribute is removed before the handle is unlisted.
            unsafe { handle.move_to_front() };
            Ok(length as isize)
        })
    }
}
