// SPDX-License-Identifier: GPL-2.0

//! An input filter, which decides who hears each event of each input device.
//!
//! ```
//! use crate::kapi::input::{Filter, Registration, Router};
//!
//! fn start<T: Router>(filter: &'static Filter<T>) -> Result<Registration<T>> {
//!     filter.register()
//! }
//! ```

mod handle;
mod route;

pub(crate) use handle::Handle;

use super::bindings;
use core::{marker::PhantomData, mem::offset_of};
use kernel::{
    error::to_result,
    fs::LocalFile,
    prelude::*,
    str::as_char_ptr_in_const_context,
    sync::{
        atomic::{Acquire, Atomic, Release},
        Arc,
    },
    types::Opaque,
};

/// The number of key codes.
pub(crate) const KEY_COUNT: usize = bindings::KEY_CNT as usize;

/// Who hears an event.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Audience {
    All,
    /// All but the text console, and with it Ctrl-Alt-Del and the keys that switch VTs.
    AllButConsole,
    /// Only the readers of the device's nodes: no console, SysRq or other handler in the kernel.
    UserSpace,
}

/// An event, as far as routing it goes. The numbers are key codes.
#[derive(Clone, Copy)]
pub(crate) enum Event {
    Press(u16),
    Release(u16),
    Repeat(u16),
    Other,
}

/// What the filter keeps for one input device.
pub(crate) trait Router: Send + Sync + Sized + 'static {
    /// The name of a boolean attribute of the device in sysfs. A `change` uevent is sent when the
    /// attribute is added, and when it is removed from a device that stays.
    const ATTRIBUTE: &'static CStr;

    fn new() -> Self;

    fn attribute(&self) -> bool;

    fn set_attribute(&self, value: bool);

    /// Whether the next events are all for [`Audience::All`], and need not be shown to `route`.
    fn is_idle(&self) -> bool;

    /// Like `is_idle`, this runs with interrupts off, and never twice at once for one device.
    fn route(&self, event: Event) -> Audience;
}

/// A filter of every input device.
///
/// # Invariants
///
/// The callbacks of `handler` are those of a `Handle<T>`. It is registered only while
/// `is_registered` is set.
pub(crate) struct Filter<T> {
    handler: Opaque<bindings::input_handler>,
    is_registered: Atomic<bool>,
    _router: PhantomData<T>,
}

// SAFETY: Only the input core touches the handler, under its own locks.
unsafe impl<T: Router> Sync for Filter<T> {}

/// Every device has `EV_SYN`.
const ALL_DEVICES: &[bindings::input_device_id; 2] = &[
    bindings::input_device_id {
        flags: bindings::INPUT_DEVICE_ID_MATCH_EVBIT as c_ulong,
        evbit: [1 << bindings::EV_SYN],
        // SAFETY: The struct has only integers.
        ..unsafe { core::mem::zeroed() }
    },
    // SAFETY: As above.
    unsafe { core::mem::zeroed() },
];

impl<T: Router> Filter<T> {
    pub(crate) const fn new(name: &'static CStr) -> Self {
        Self {
            handler: Opaque::new(bindings::input_handler {
                name: as_char_ptr_in_const_context(name),
                id_table: ALL_DEVICES.as_ptr(),
                connect: Some(Handle::<T>::connect),
                disconnect: Some(Handle::<T>::disconnect),
                filter: Some(route::keep),
                // A device that no one else listens to stays off.
                passive_observer: true,
                // SAFETY: The other fields are optional, or are set on registration.
                ..unsafe { core::mem::zeroed() }
            }),
            is_registered: Atomic::new(false),
            _router: PhantomData,
        }
    }

    /// Filters the present devices and all that come, until the result is dropped.
    pub(crate) fn register(&'static self) -> Result<Registration<T>> {
        if self.is_registered.xchg(true, Acquire) {
            return Err(EBUSY);
        }
        // SAFETY: The handler is complete and static, and was not registered.
        to_result(unsafe { bindings::input_register_handler(self.handler.get()) })
            .inspect_err(|_| self.is_registered.store(false, Release))?;
        Ok(Registration(self))
    }

    /// The router of the device of which `file` is a node, unless that has been unplugged.
    ///
    /// It gives `EINVAL` for any other kind of file, and `EACCES` if the calling task could not
    /// open that node itself. A file that a seat manager has lent is not enough.
    pub(crate) fn find(&self, file: &LocalFile) -> Result<Option<Arc<Handle<T>>>> {
        let device = device_of(file).ok_or(EINVAL)?;
        // SAFETY: The file is open.
        to_result(unsafe {
            bindings::ochre_file_permission(file.as_ptr(), bindings::MAY_READ as c_int)
        })?;
        // SAFETY: The file keeps the device alive, and the handler's handles are `Handle<T>`s.
        Ok(unsafe { Handle::find(device, self.handler.get()) })
    }
}

/// The input device behind a node. It lives as long as the file is open.
fn device_of(file: &LocalFile) -> Option<*mut bindings::input_dev> {
    // SAFETY: The file is open.
    let node = unsafe { bindings::ochre_file_char_device(file.as_ptr(), bindings::INPUT_MAJOR) };
    if node.is_null() {
        return None;
    }
    // SAFETY: An open file holds its `cdev`, whose parent is constant.
    let parent = unsafe { (*node).kobj.parent };
    if parent.is_null() {
        return None;
    }
    let node = parent
        .wrapping_byte_sub(offset_of!(bindings::device, kobj))
        .cast::<bindings::device>();
    // SAFETY: Every input handler adds its nodes with `cdev_device_add()`, which makes the node's
    // `device` the parent of the `cdev`, and holds it. Its own parent is constant.
    let device = unsafe { (*node).parent };
    // `/dev/input/mice` has none. Any other node holds its input device until it is freed.
    let input = device.wrapping_byte_sub(offset_of!(bindings::input_dev, dev));
    (!device.is_null()).then_some(input.cast())
}

/// A registered filter.
pub(crate) struct Registration<T: Router>(&'static Filter<T>);

impl<T: Router> Drop for Registration<T> {
    fn drop(&mut self) {
        // SAFETY: `register()` registered it, and only this undoes that.
        unsafe { bindings::input_unregister_handler(self.0.handler.get()) };
        self.0.is_registered.store(false, Release);
    }
}
