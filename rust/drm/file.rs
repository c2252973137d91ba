// SPDX-License-Identifier: GPL-2.0

//! Files that user space has open, and the five hooks of their life.
//!
//! ```
//! use crate::kapi::drm::{file::Hold, Caller, Driver};
//!
//! /// Keeps the master's file open, whatever becomes of its descriptors.
//! fn keep_master<T: Driver>(caller: &Caller<T>) -> Result<Hold> {
//!     caller.is_current_master().then(|| caller.hold()).ok_or(EACCES)
//! }
//! ```

use super::{gem, Device, Driver};
use crate::kapi::{bindings, open_files::OpenFile, user::User};
use core::{marker::PhantomData, ops::Deref, ptr::NonNull};
use kernel::{
    fs::file::{flags::O_CLOEXEC, FileDescriptorReservation},
    prelude::*,
    types::Opaque,
};

/// The driver's state for one open file, and the hooks of that file's life.
///
/// The in-kernel console's file has none. `open`, `firstopen`, `postclose` and `lastclose` run
/// under the lock of [`Device::open_files`].
pub(crate) trait DriverFile<T: Driver>: Send + Sync + Sized {
    /// Builds the state of a file, on either node or for a lease. Only then is the file listed.
    fn open(device: &Device<T>, opener: Opener) -> Result<Self>;

    /// Follows [`DriverFile::open`] when no other file is open.
    fn firstopen(_device: &Device<T>) {}

    /// The last descriptor and mapping of a file are gone. It still has all that it owned.
    fn preclose(_file: &File<T>) {}

    /// The core has released what the file owned. The state is dropped when this returns.
    fn postclose(&self, _device: &Device<T>) {}

    /// Follows the last [`DriverFile::postclose`], after which the core restores the console.
    ///
    /// It also runs when the device is unplugged while files are open, so it may run twice for
    /// one [`DriverFile::firstopen`].
    fn lastclose(_device: &Device<T>) {}

    /// The file is getting a handle to a buffer, to which it may have other handles.
    fn open_buffer(&self, _buffer: &gem::Object) -> Result {
        Ok(())
    }

    /// Undoes one [`DriverFile::open_buffer`].
    fn close_buffer(&self, _buffer: &gem::Object) {}
}

impl<T: Driver> DriverFile<T> for () {
    fn open(_: &Device<T>, _: Opener) -> Result {
        Ok(())
    }
}

/// Who opens a file.
#[derive(Clone, Copy)]
pub(crate) struct Opener {
    /// The `drm-client-id` of fdinfo.
    pub(crate) client: u64,
    pub(crate) render_node: bool,
    pub(crate) pid: i32,
}

impl Opener {
    /// # Safety
    ///
    /// The current task is opening `file`.
    pub(super) unsafe fn of(file: *mut bindings::drm_file) -> Self {
        // SAFETY: The file is open, and its minor never changes.
        let minor = unsafe { (*file).minor };
        // SAFETY: The file keeps its minor alive, whose type is constant.
        let node = unsafe { (*minor).type_ };
        Self {
            // SAFETY: The file is open, and its id is constant.
            client: unsafe { (*file).client_id },
            render_node: node == bindings::drm_minor_type_DRM_MINOR_RENDER as c_int,
            pid: current!().tgid(),
        }
    }
}

/// A file that user space has open.
///
/// # Invariants
///
/// The file belongs to a `Device<T>`, and its `driver_priv` is an `OpenFile<T::File>`.
#[repr(transparent)]
pub(crate) struct File<T>(Opaque<bindings::drm_file>, PhantomData<T>);

// SAFETY: The core locks what it shares of a file, and `T::File` is `Sync`.
unsafe impl<T: Driver> Sync for File<T> {}

impl<T: Driver> File<T> {
    /// Returns `None` for no file, and for the files of in-kernel clients.
    ///
    /// # Safety
    ///
    /// `raw` is null, or a file of a `Device<T>` that stays open throughout `'a`.
    pub(super) unsafe fn from_raw<'a>(raw: *mut bindings::drm_file) -> Option<&'a Self> {
        // SAFETY: `File` is transparent, and a file that is not null is open for `'a`.
        let file = unsafe { raw.cast::<Self>().as_ref() }?;
        // INVARIANT: Only the driver's `open` sets `driver_priv`.
        (!file.entry().is_null()).then_some(file)
    }

    fn entry(&self) -> *const OpenFile<T::File> {
        // SAFETY: The file is open, and the field changes only as it is opened and closed.
        unsafe { (*self.as_raw()).driver_priv }.cast()
    }

    pub(super) fn as_raw(&self) -> *mut bindings::drm_file {
        self.0.get()
    }

    pub(crate) fn device(&self) -> &Device<T> {
        // SAFETY: The file is open.
        let device = unsafe { device_of(self.as_raw()) };
        // SAFETY: By the type invariant it is a `Device<T>`, which an open file keeps alive.
        unsafe { Device::from_raw(device) }
    }

    pub(crate) fn state(&self) -> &T::File {
        // SAFETY: The file owns a reference to its `OpenFile` until `postclose()`.
        unsafe { &*self.entry() }
    }

    /// Whether no other file of the device is open.
    pub(crate) fn is_singular(&self) -> bool {
        self.device().open_files().count() == 1
    }

    /// Whether the client has asked to see primary and cursor planes.
    pub(crate) fn has_universal_planes(&self) -> bool {
        // SAFETY: The file is open.
        let flag = unsafe { &raw const (*self.as_raw()).universal_planes };
        // SAFETY: The flag is live. Another thread may be setting it, to a valid `bool`.
        unsafe { flag.read_volatile() }
    }
}

/// Whether the current task has `CAP_SYS_ADMIN`.
pub(crate) fn is_admin() -> bool {
    // SAFETY: This only looks at the current task.
    unsafe { bindings::capable(bindings::CAP_SYS_ADMIN as c_int) }
}

/// The device of a DRM file of any driver.
///
/// # Safety
///
/// `file` is open.
pub(super) unsafe fn device_of(file: *mut bindings::drm_file) -> *mut bindings::drm_device {
    // SAFETY: The file is open, and its minor never changes.
    let minor = unsafe { (*file).minor };
    // SAFETY: An open file keeps its minor alive, whose device never changes.
    unsafe { (*minor).dev }
}

/// A file that an ioctl is running on, which therefore is not being closed.
#[repr(transparent)]
pub(crate) struct Caller<T>(File<T>);

impl<T: Driver> Caller<T> {
    /// # Safety
    ///
    /// `raw` is a file of a `Device<T>`, with an ioctl running on it throughout `'a`.
    pub(super) unsafe fn from_raw<'a>(raw: *mut bindings::drm_file) -> &'a Self {
        // SAFETY: Both wrappers are transparent, and the ioctl keeps the file open. Ioctls come
        // from user space, whose files all have an `OpenFile`.
        unsafe { &*raw.cast() }
    }

    pub(super) fn filp(&self) -> *mut bindings::file {
        // SAFETY: The file is live, and the field is set once, when it is opened.
        unsafe { (*self.as_raw()).filp }
    }

    /// Whether this is the device's master, or one of its lessees.
    pub(crate) fn is_current_master(&self) -> bool {
        // SAFETY: The file is open.
        unsafe { bindings::drm_is_current_master(self.as_raw()) }
    }

    /// Keeps the file open, as one more descriptor would.
    pub(crate) fn hold(&self) -> Hold {
        // SAFETY: The ioctl holds a reference.
        unsafe { Hold::new(self.filp()) }
    }
}

impl<T> Deref for Caller<T> {
    type Target = File<T>;

    fn deref(&self) -> &File<T> {
        &self.0
    }
}

/// Keeps a file open. If this is the last reference, the file closes soon after it is dropped, not
/// during the drop, so it may be dropped under any lock.
///
/// # Invariants
///
/// This owns a reference to the file, which is of a DRM node.
pub(crate) struct Hold(NonNull<bindings::file>);

// SAFETY: Any thread may drop a reference to a file.
unsafe impl Send for Hold {}

impl Hold {
    /// # Safety
    ///
    /// Someone holds a reference to `file`, which is of a DRM node.
    pub(super) unsafe fn new(file: *mut bindings::file) -> Self {
        // SAFETY: So the count is not zero.
        let file = unsafe { bindings::get_file(file) };
        // SAFETY: `get_file()` returns its argument, which is a live file.
        // INVARIANT: The result owns the new reference.
        Self(unsafe { NonNull::new_unchecked(file) })
    }

    pub(crate) fn is_of_same_file(&self, other: &Self) -> bool {
        self.0 == other.0
    }

    /// How many holds, descriptors and mappings the file has. It may change at once.
    pub(crate) fn references(&self) -> usize {
        // SAFETY: By the type invariant, the file is live.
        unsafe { bindings::ochre_file_count(self.0.as_ptr()) }
    }

    /// Whether the file is the master of its device, or a lessee of that.
    pub(crate) fn is_current_master(&self) -> bool {
        // SAFETY: By the type invariant, the file is live, and is a DRM file.
        let file = unsafe { (*self.0.as_ptr()).private_data };
        // SAFETY: That is its `drm_file`, which lives as long.
        unsafe { bindings::drm_is_current_master(file.cast()) }
    }

    fn file(&self) -> &kernel::fs::File {
        // SAFETY: The file is live while `self` is. A DRM node has no `FMODE_ATOMIC_POS`, and its
        // position is not used.
        unsafe { kernel::fs::File::from_raw_file(self.0.as_ptr()) }
    }

    pub(crate) fn opener(&self) -> User {
        User::of(self.file().cred())
    }

    /// Gives the current task a descriptor of the file, with `O_CLOEXEC`.
    pub(crate) fn install(&self) -> Result<u32> {
        let descriptor = FileDescriptorReservation::get_unused_fd_flags(O_CLOEXEC)?;
        let number = descriptor.reserved_fd();
        descriptor.fd_install(self.file().into());
        Ok(number)
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        // SAFETY: This gives up the reference that `self` owns.
        unsafe { bindings::fput(self.0.as_ptr()) };
    }
}
