// SPDX-License-Identifier: GPL-2.0

//! The open files of a device, and the first-open and last-close decisions that rest on them.
//!
//! ```
//! use crate::kapi::handles::Handles;
//!
//! fn visit(files: &Handles<u32>) -> Result {
//!     let file = files.open(|| Ok(7), || pr_info!("first open\n"))?;
//!     files.close(file, |state| pr_info!("closed {}\n", state), || pr_info!("last close\n"));
//!     Ok(())
//! }
//! ```

use core::{convert::Infallible, ops::Deref, ptr};
use kernel::{
    list::{impl_list_arc_safe, impl_list_item, List, ListArc, ListLinks},
    prelude::*,
    sync::{
        atomic::{Atomic, Relaxed},
        new_mutex, Arc, Mutex, UniqueArc,
    },
};

/// A locked list of open files. DRM and V4L2 keep theirs differently, but the hooks have one order.
pub(super) trait FileList {
    type New;
    type Listed;
    type Removed;

    fn add(&mut self, file: Self::New) -> Self::Listed;

    /// Whether the list has no other file.
    fn is_singular(&self, file: &Self::Listed) -> bool;

    fn del(&mut self, file: Self::Listed) -> Self::Removed;

    /// Lists a file, and runs `firstopen` if it is the only one. If that fails, the file is freed.
    fn admit(
        &mut self,
        file: Self::New,
        firstopen: impl FnOnce() -> Result,
    ) -> Result<Self::Listed> {
        let file = self.add(file);
        if let Some(Err(error)) = self.is_singular(&file).then(firstopen) {
            self.del(file);
            return Err(error);
        }
        Ok(file)
    }

    /// Unlists a file, gives it to `postclose`, and runs `lastclose` if it was the only one.
    fn dismiss(
        &mut self,
        file: Self::Listed,
        postclose: impl FnOnce(Self::Removed),
        lastclose: impl FnOnce(),
    ) {
        let last = self.is_singular(&file);
        postclose(self.del(file));
        if last {
            lastclose();
        }
    }
}

/// One open file: its state `H`, and its place in a [`Handles`].
///
/// # Invariants
///
/// It is in the list of the [`Handles`] at the address `owner`, or in none if there is no such list.
#[pin_data]
pub(crate) struct Handle<H> {
    #[pin]
    links: ListLinks,
    owner: Atomic<usize>,
    state: H,
}

impl_list_arc_safe! {
    impl{H} ListArcSafe<0> for Handle<H> { untracked; }
}

impl_list_item! {
    impl{H} ListItem<0> for Handle<H> { using ListLinks { self.links }; }
}

impl<H> Deref for Handle<H> {
    type Target = H;

    fn deref(&self) -> &H {
        &self.state
    }
}

struct OpenFiles<H> {
    handles: List<Handle<H>>,
    count: usize,
}

impl<H> FileList for OpenFiles<H> {
    type New = ListArc<Handle<H>>;
    type Listed = Arc<Handle<H>>;
    type Removed = Arc<Handle<H>>;

    fn add(&mut self, handle: Self::New) -> Self::Listed {
        let listed = handle.clone_arc();
        self.handles.push_back(handle);
        self.count += 1;
        listed
    }

    fn is_singular(&self, _: &Self::Listed) -> bool {
        self.count == 1
    }

    fn del(&mut self, handle: Self::Listed) -> Self::Removed {
        // SAFETY: Only `Handles::open()` and `Handles::close()` get here, each with a handle that
        // it owns. By the handle's invariant, that is in no other list.
        let removed = unsafe { self.handles.remove(&handle) };
        self.count -= usize::from(removed.is_some());
        handle.owner.store(0, Relaxed);
        handle
    }
}

/// The open files of a DRM device.
///
/// All the closures run under one lock, so a last close is over before the next first open
/// begins. They must not call back into the list.
#[pin_data]
pub(crate) struct Handles<H> {
    #[pin]
    list: Mutex<OpenFiles<H>>,
}

impl<H> Handles<H> {
    pub(crate) fn new() -> impl PinInit<Self> {
        pin_init!(Self {
            list <- new_mutex!(OpenFiles { handles: List::new(), count: 0 }),
        })
    }

    /// It is pinned, so no other list has this address while it has any handle.
    fn address(&self) -> usize {
        ptr::from_ref(self).addr()
    }

    /// Builds a file's state with `open`, lists it, and runs `firstopen` if it is the only one.
    ///
    /// Nothing can fail once `open` has succeeded, so each success is matched by a close.
    pub(crate) fn open(
        &self,
        open: impl FnOnce() -> Result<H>,
        firstopen: impl FnOnce(),
    ) -> Result<Arc<Handle<H>>> {
        // The `struct file` that comes with this is larger, and is charged to the caller.
        let room = UniqueArc::new_uninit(GFP_KERNEL)?;

        let mut list = self.list.lock();
        let (owner, state) = (Atomic::new(self.address()), open()?);
        // INVARIANT: The handle's only `ListArc` goes into this list.
        let handle = pin_init!(Handle { links <- ListLinks::new(), owner, state });
        let Ok(handle) = room.write_pin_init::<Infallible>(handle);
        list.admit(handle.into(), || {
            firstopen();
            Ok(())
        })
    }

    /// Unlists a file, runs `postclose`, frees the state, and runs `lastclose` if none is left.
    /// A file that is not in this list is left alone.
    pub(crate) fn close(
        &self,
        handle: Arc<Handle<H>>,
        postclose: impl FnOnce(&H),
        lastclose: impl FnOnce(),
    ) {
        let mut list = self.list.lock();
        if handle.owner.load(Relaxed) == self.address() {
            list.dismiss(handle, |handle| postclose(&handle), lastclose);
        }
    }

    /// Runs `lastclose` if any file is open. It will run again when the last of them closes.
    pub(crate) fn unplug(&self, lastclose: impl FnOnce()) {
        let list = self.list.lock();
        if list.count != 0 {
            lastclose();
        }
    }

    pub(crate) fn count(&self) -> usize {
        self.list.lock().count
    }

    /// Visits the files in the order in which they were opened.
    pub(crate) fn for_each(&self, mut visit: impl FnMut(&H)) {
        let list = self.list.lock();
        list.handles.iter().for_each(|handle| visit(&handle));
    }
}
