// SPDX-License-Identifier: GPL-2.0

//! A character device for the calls that come before there is a card.
//!
//! ```
//! use crate::kapi::control::{Access, Control, ControlNode};
//! use kernel::sync::Arc;
//!
//! /// Gives root a `/dev/acme`, until the result is dropped.
//! fn publish<T: Control>(control: Arc<T>) -> Result<Pin<KBox<ControlNode<T>>>> {
//!     ControlNode::new(c"acme", Access::Root, control)
//! }
//! ```

use crate::kapi::{bindings, drm::Argument};
use core::mem::ManuallyDrop;
use kernel::{
    error::{from_result, to_result},
    module::this_module,
    prelude::*,
    sync::Arc,
    types::Opaque,
};

/// Tells an open file from all others that are open.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct FileId(usize);

/// The mode of a node.
#[derive(Clone, Copy)]
pub(crate) enum Access {
    Root = 0o600,
    Anyone = 0o666,
}

/// What the files of a [`ControlNode`] do.
pub(crate) trait Control: Send + Sync + Sized + 'static {
    fn open(&self) -> Result {
        Ok(())
    }

    fn ioctl(this: &Arc<Self>, file: FileId, argument: Argument) -> Result;

    /// Undoes one [`Control::open`].
    fn close(&self, file: FileId);
}

/// A misc device. Dropping this removes it, and leaves its files open.
///
/// # Invariants
///
/// `raw` is registered if its `this_device` is set.
#[pin_data(PinnedDrop)]
#[repr(C)]
pub(crate) struct ControlNode<T: Control> {
    #[pin]
    raw: Opaque<bindings::miscdevice>,
    control: Arc<T>,
}

// SAFETY: The core locks the device, which belongs to no thread.
unsafe impl<T: Control> Send for ControlNode<T> {}
// SAFETY: As above.
unsafe impl<T: Control> Sync for ControlNode<T> {}

impl<T: Control> ControlNode<T> {
    const OPERATIONS: &'static bindings::file_operations = &bindings::file_operations {
        owner: this_module::<crate::LocalModule>().as_ptr(),
        open: Some(Self::open),
        release: Some(Self::release),
        unlocked_ioctl: Some(Self::ioctl),
        compat_ioctl: bindings::compat_ptr_ioctl,
        ..pin_init::zeroed()
    };

    pub(crate) fn new(
        name: &'static CStr,
        access: Access,
        control: Arc<T>,
    ) -> Result<Pin<KBox<Self>>> {
        let raw = Opaque::new(bindings::miscdevice {
            minor: bindings::MISC_DYNAMIC_MINOR as c_int,
            name: name.as_char_ptr(),
            fops: Self::OPERATIONS,
            mode: access as u16,
            ..Default::default()
        });
        let this = KBox::pin_init(pin_init!(Self { raw, control }), GFP_KERNEL)?;
        // SAFETY: The device is pinned, and is deregistered before it is freed.
        to_result(unsafe { bindings::misc_register(this.raw.get()) }).inspect_err(|_| {
            // SAFETY: After a failure, no one else has the device.
            unsafe { (*this.raw.get()).this_device = core::ptr::null_mut() };
        })?;
        Ok(this)
    }

    /// # Safety
    ///
    /// Called by the misc core, as `file_operations::open` of a `ControlNode<T>`.
    unsafe extern "C" fn open(_: *mut bindings::inode, filp: *mut bindings::file) -> c_int {
        // SAFETY: The file is being opened, and no one else has it.
        let data = unsafe { &mut (*filp).private_data };
        // SAFETY: The core has put the device there, which is the first field. Deregistering waits
        // for this function.
        let control = &unsafe { &*data.cast::<Self>() }.control;
        from_result(|| {
            control.open()?;
            *data = Arc::into_raw(control.clone()).cast_mut().cast();
            Ok(0)
        })
    }

    /// # Safety
    ///
    /// [`Self::open`] has succeeded on `filp`, which owns the reference until it is released.
    unsafe fn control_of(filp: *mut bindings::file) -> ManuallyDrop<Arc<T>> {
        // SAFETY: The file is live, and only `open()` writes the field.
        let data = unsafe { (*filp).private_data };
        // SAFETY: `open()` got the pointer from `Arc::into_raw()`.
        ManuallyDrop::new(unsafe { Arc::from_raw(data.cast()) })
    }

    /// # Safety
    ///
    /// Called by the VFS, as `file_operations::unlocked_ioctl`.
    unsafe extern "C" fn ioctl(
        filp: *mut bindings::file,
        command: c_uint,
        address: c_ulong,
    ) -> c_long {
        // SAFETY: Ioctls run only on files that `open()` succeeded on, and keep them open.
        let control = unsafe { Self::control_of(filp) };
        let (file, argument) = (FileId(filp.addr()), Argument { command, address });
        from_result(|| T::ioctl(&control, file, argument).map(|()| 0))
    }

    /// # Safety
    ///
    /// Called by the VFS, as `file_operations::release`.
    unsafe extern "C" fn release(_: *mut bindings::inode, filp: *mut bindings::file) -> c_int {
        // SAFETY: `open()` succeeded, and this is the last use of the file's reference.
        let control = unsafe { Self::control_of(filp) };
        ManuallyDrop::into_inner(control).close(FileId(filp.addr()));
        0
    }
}

#[pinned_drop]
impl<T: Control> PinnedDrop for ControlNode<T> {
    fn drop(self: Pin<&mut Self>) {
        // SAFETY: The field is written only while the device is being registered.
        if !unsafe { (*self.raw.get()).this_device }.is_null() {
            // SAFETY: By the type invariant, it is registered.
            unsafe { bindings::misc_deregister(self.raw.get()) };
        }
    }
}
