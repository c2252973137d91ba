// SPDX-License-Identifier: GPL-2.0

//! File handles: `struct v4l2_fh`, with the driver's state around it.
//!
//! The C calls must come in the order init, add, del, exit. Each is a change of type here:
//! making a [`Handle`], [`Handle::add`], [`Added::del`], and dropping the handle.
//!
//! ```
//! use crate::kapi::v4l2::{file::Slot, Node, Source};
//! use kernel::sync::Arc;
//!
//! /// Opens and closes a file, and returns whether it was the only one.
//! fn is_idle<T: Source>(node: &Arc<Node<T>>, slot: Slot<'_>) -> Result<bool> {
//!     let file = Node::open(node.as_arc_borrow(), slot)?;
//!     let alone = file.is_singular();
//!     file.close();
//!     Ok(alone)
//! }
//! ```

use super::{Node, Source};
use crate::kapi::{bindings, open_files::FileList, user::Permission};
use core::{marker::PhantomData, mem::ManuallyDrop, ptr::NonNull};
use kernel::{
    prelude::*,
    sync::{Arc, ArcBorrow},
    types::Opaque,
};

/// The sole right to a file's `private_data`.
///
/// # Invariants
///
/// The file is live throughout `'a`, and nothing else writes that field.
pub(crate) struct Slot<'a>(NonNull<bindings::file>, PhantomData<&'a mut ()>);

impl Slot<'_> {
    /// # Safety
    ///
    /// `file` satisfies the type invariant.
    pub(super) unsafe fn new(file: *mut bindings::file) -> Self {
        // SAFETY: A live file is not null.
        Self(unsafe { NonNull::new_unchecked(file) }, PhantomData)
    }
}

#[repr(C)]
struct Inner<T: Source> {
    raw: Opaque<bindings::v4l2_fh>,
    state: T::File,
    node: Arc<Node<T>>,
    permission: Option<Arc<Permission>>,
}

/// The permission with which the file of a handle was opened.
///
/// # Safety
///
/// `handle` is null, or is that of an open file of a `Node<T>`.
pub(super) unsafe fn permission_of<T: Source>(handle: *const c_void) -> Option<Arc<Permission>> {
    // SAFETY: The handle is the first field, and the rest is constant.
    unsafe { handle.cast::<Inner<T>>().as_ref() }?
        .permission
        .clone()
}

/// A handle that its node does not list.
///
/// # Invariants
///
/// `raw` is initialised for `node`, and is in no list.
pub(crate) struct Handle<T: Source>(Pin<KBox<Inner<T>>>);

impl<T: Source> Handle<T> {
    #[cfg(CONFIG_DRM_OCHRE_KUNIT_TEST)]
    pub(crate) fn init(node: ArcBorrow<'_, Node<T>>, state: T::File) -> Result<Self> {
        Self::with_permission(node, state, None)
    }

    fn with_permission(
        node: ArcBorrow<'_, Node<T>>,
        state: T::File,
        permission: Option<Permission>,
    ) -> Result<Self> {
        let permission = permission.map(|it| Arc::new(it, GFP_KERNEL_ACCOUNT));
        let inner = Inner {
            permission: permission.transpose()?,
            raw: Opaque::zeroed(),
            state,
            node: node.into(),
        };
        let inner = KBox::pin(inner, GFP_KERNEL_ACCOUNT)?;
        // SAFETY: The C handle is zeroed and pinned, and keeps its node alive.
        unsafe { bindings::v4l2_fh_init(inner.raw.get(), inner.node.as_raw()) };
        Ok(Self(inner))
    }

    /// Lists the handle, at the default priority, and makes it the private data of a file.
    pub(crate) fn add(self, slot: Slot<'_>) -> Added<'_, T> {
        // SAFETY: The handle is initialised and in no list, and the slot is the right to write the
        // file's private data. The core locks the list.
        unsafe { bindings::v4l2_fh_add(self.0.raw.get(), slot.0.as_ptr()) };
        Added {
            handle: ManuallyDrop::new(self),
            slot,
        }
    }
}

impl<T: Source> Drop for Handle<T> {
    fn drop(&mut self) {
        // SAFETY: The handle is initialised and in no list, and is not used again.
        unsafe { bindings::v4l2_fh_exit(self.0.raw.get()) };
    }
}

/// A handle that its node lists. Dropping it unlists it first.
///
/// # Invariants
///
/// `handle` is in its node's list, and is the private data of the file in `slot`.
pub(crate) struct Added<'a, T: Source> {
    handle: ManuallyDrop<Handle<T>>,
    slot: Slot<'a>,
}

impl<'a, T: Source> Added<'a, T> {
    /// Takes back a handle that was left in its file by forgetting it.
    ///
    /// # Safety
    ///
    /// That was an `Added<T>` for the file in `slot`, and it has not been taken back before.
    pub(super) unsafe fn reclaim(slot: Slot<'a>) -> Self {
        // SAFETY: The slot's file is live, and no one else writes the field.
        let inner = unsafe { (*slot.0.as_ptr()).private_data };
        // SAFETY: That is the first field of a boxed `Inner<T>`, whose owner was forgotten.
        let inner = unsafe { KBox::from_raw(inner.cast::<Inner<T>>()) };
        Self {
            handle: ManuallyDrop::new(Handle(KBox::into_pin(inner))),
            slot,
        }
    }

    pub(super) fn as_raw(&self) -> *mut bindings::v4l2_fh {
        self.handle.0.raw.get()
    }

    /// Whether the node lists no other handle.
    pub(crate) fn is_singular(&self) -> bool {
        // SAFETY: The handle is initialised, and the core locks the list.
        unsafe { bindings::v4l2_fh_is_singular(self.as_raw()) != 0 }
    }

    /// Unlists the handle, and gives up its priority.
    pub(crate) fn del(self) -> Handle<T> {
        // SAFETY: `self` is not dropped, so this is its last use.
        unsafe { ManuallyDrop::new(self).unlist() }
    }

    /// # Safety
    ///
    /// `self` is not used again.
    unsafe fn unlist(&mut self) -> Handle<T> {
        // SAFETY: The handle is listed, and is the private data of the slot's file.
        unsafe { bindings::v4l2_fh_del(self.as_raw(), self.slot.0.as_ptr()) };
        // SAFETY: The caller does not use `self` again.
        unsafe { ManuallyDrop::take(&mut self.handle) }
    }
}

impl<T: Source> Drop for Added<'_, T> {
    fn drop(&mut self) {
        // SAFETY: This is the last use.
        drop(unsafe { self.unlist() });
    }
}

/// The V4L2 core's list of a node's handles.
struct CoreList<'a, T: Source>(PhantomData<Added<'a, T>>);

impl<'a, T: Source> FileList for CoreList<'a, T> {
    type New = (Handle<T>, Slot<'a>);
    type Listed = Added<'a, T>;
    type Removed = Handle<T>;

    fn add(&mut self, (handle, slot): Self::New) -> Self::Listed {
        handle.add(slot)
    }

    fn is_singular(&self, file: &Self::Listed) -> bool {
        file.is_singular()
    }

    fn del(&mut self, file: Self::Listed) -> Self::Removed {
        file.del()
    }
}

impl<T: Source> Node<T> {
    /// Opens a file, with the source's hooks. A failure leaves nothing behind.
    pub(crate) fn open<'a>(this: ArcBorrow<'_, Self>, slot: Slot<'a>) -> Result<Added<'a, T>> {
        let _lock = this.lock.lock();
        // SAFETY: The file is live. Its handle, and any stream of it, end before it is released.
        let permission = unsafe { Permission::of(slot.0.as_ptr()) };
        let handle = Handle::with_permission(this, this.source.open()?, permission)?;
        CoreList(PhantomData).admit((handle, slot), || this.source.firstopen())
    }
}

impl<T: Source> Added<'_, T> {
    /// Closes a file that [`Node::open`] opened: frees its buffers, and runs the source's hook.
    pub(crate) fn close(self) {
        let node = self.handle.0.node.clone();
        let _lock = node.lock.lock();
        // SAFETY: The node's lock is held.
        unsafe { node.queue.release_for(self.as_raw()) };
        CoreList(PhantomData).dismiss(self, drop, || node.source.lastclose());
    }
}

/// Stands in for a file, in tests.
#[cfg(CONFIG_DRM_OCHRE_KUNIT_TEST)]
pub(crate) struct StandIn(Opaque<bindings::file>);

#[cfg(CONFIG_DRM_OCHRE_KUNIT_TEST)]
impl StandIn {
    pub(crate) fn new() -> Self {
        Self(Opaque::zeroed())
    }

    pub(crate) fn slot(&mut self) -> Slot<'_> {
        // SAFETY: The memory is borrowed exclusively, and handles use no other field of it.
        unsafe { Slot::new(self.0.get()) }
    }

    pub(crate) fn has_handle(&self) -> bool {
        // SAFETY: The memory is initialised, and no slot borrows it.
        unsafe { !(*self.0.get()).private_data.is_null() }
    }
}
