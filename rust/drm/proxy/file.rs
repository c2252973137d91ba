// SPDX-License-Identifier: GPL-2.0

//! A file of a proxy, and making a lessee of it.

use super::{Card, NativeFile, Proxy, View};
use crate::kapi::{
    bindings,
    drm::{
        file::{device_of, Hold},
        kms::internals::master,
    },
};
use core::{marker::PhantomData, ptr::NonNull};
use kernel::{
    fs::{self, file::FileDescriptorReservation},
    prelude::*,
    sync::aref::ARef,
    types::{Opaque, ScopeGuard},
};

/// A file that someone holds a reference to, such as the one that an ioctl is running on.
///
/// # Invariants
///
/// The file belongs to a `Card<T>`, and its `driver_priv` owns an `Arc<T::File>`.
#[repr(transparent)]
pub(crate) struct File<T>(Opaque<bindings::drm_file>, PhantomData<T>);

/// A lessee's file that has no descriptor yet, and on which no ioctl has run.
///
/// # Invariants
///
/// `file` is the DRM file of `filp`, and is of a `Card<T>`.
pub(crate) struct NewLessee<T> {
    descriptor: FileDescriptorReservation,
    filp: ARef<fs::File>,
    file: NonNull<File<T>>,
}

impl<T: Proxy> File<T> {
    /// # Safety
    ///
    /// `raw` is a file of a `Card<T>` that has been opened, and is kept open throughout `'a`.
    pub(super) unsafe fn from_raw<'a>(raw: *mut bindings::drm_file) -> &'a Self {
        // SAFETY: `File` is transparent.
        unsafe { &*raw.cast() }
    }

    pub(super) fn as_raw(&self) -> *mut bindings::drm_file {
        self.0.get()
    }

    pub(super) fn filp(&self) -> *mut bindings::file {
        // SAFETY: The file is live, and the field is set once, when it is opened.
        unsafe { (*self.as_raw()).filp }
    }

    pub(crate) fn card(&self) -> &Card<T> {
        // SAFETY: The file is open.
        let device = unsafe { device_of(self.as_raw()) };
        // SAFETY: By the type invariant it is a `Card<T>`, which an open file keeps alive.
        unsafe { Card::from_raw(device) }
    }

    pub(crate) fn state(&self) -> &T::File {
        // SAFETY: The file is open, and the field changes only as it is opened and closed.
        let state = unsafe { (*self.as_raw()).driver_priv };
        // SAFETY: By the type invariant, the file keeps its state alive.
        unsafe { &*state.cast() }
    }

    pub(crate) fn native(&self) -> &NativeFile {
        self.state().as_ref()
    }

    /// The native file, which blocks if this one does.
    pub(super) fn native_with_flags(&self) -> &NativeFile {
        // SAFETY: The file is open, and only its flags are read.
        let flags = unsafe { fs::LocalFile::from_raw_file(self.filp()) }.flags();
        self.native().follow_flags(flags);
        self.native()
    }

    /// Whether this is the card's master, or one of its lessees.
    pub(crate) fn is_current_master(&self) -> bool {
        // SAFETY: The file is open.
        unsafe { bindings::drm_is_current_master(self.as_raw()) }
    }

    /// Keeps the file open, as one more descriptor would.
    pub(crate) fn hold(&self) -> Hold {
        // SAFETY: Someone holds a reference.
        unsafe { Hold::new(self.filp()) }
    }

    /// Opens the card again, as a file that sees `view`, and is master whenever this one is.
    pub(crate) fn open_lessee(&self, view: &View, fd_flags: u32) -> Result<NewLessee<T>> {
        let descriptor = FileDescriptorReservation::get_unused_fd_flags(fd_flags)?;
        let lessee = master::allocate(self.card().as_raw())?.as_ptr();
        // SAFETY: This gives up the first reference, after its last use.
        let _first = ScopeGuard::new_with_data(lessee, |mut lessee| unsafe {
            bindings::drm_master_put(&mut lessee)
        });
        // SAFETY: The file is open, and the core locks its pointer to the master.
        let lessor = NonNull::new(unsafe { bindings::drm_file_get_master(self.as_raw()) });
        // SAFETY: No one else knows of the new master. Its destructor gives the reference up.
        unsafe { (*lessee).lessor = lessor.ok_or(EINVAL)?.as_ptr() };
        // SAFETY: The file is open.
        let (filp, raw) = unsafe { master::open_again(self.filp()) }?;
        // SAFETY: The new file has a master as this one has, is of the same device, and is unused.
        unsafe { master::make_lessee(raw, lessee) };
        // SAFETY: It has the same operations, so it is of a `Card<T>`, and `filp` keeps it open.
        let file = unsafe { Self::from_raw(raw) };
        // SAFETY: It has no descriptor, and its native file is reached only through it.
        unsafe { file.native().set_view(view) }?;
        // INVARIANT: See above.
        Ok(NewLessee {
            descriptor,
            filp,
            file: file.into(),
        })
    }
}

impl<T: Proxy> NewLessee<T> {
    pub(crate) fn state(&self) -> &T::File {
        // SAFETY: By the type invariant, `filp` keeps the file open.
        unsafe { self.file.as_ref() }.state()
    }

    /// Gives the file to the current task, and returns its descriptor.
    pub(crate) fn install(self) -> u32 {
        let number = self.descriptor.reserved_fd();
        self.descriptor.fd_install(self.filp);
        number
    }
}
