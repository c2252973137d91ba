// SPDX-License-Identifier: GPL-2.0

//! The open files of a device, and the first-open and last-close decisions that rest on them.

use core::ops::Deref;
use kernel::{
    prelude::*,
    rbtree::{RBTree, RBTreeNodeReservation},
    sync::{new_mutex, Arc, Mutex},
};

/// One open file: its state `H`, and its place in a [`Handles`].
pub(crate) struct Handle<H> {
    serial: u64,
    state: H,
}

impl<H> Deref for Handle<H> {
    type Target = H;

    fn deref(&self) -> &H {
        &self.state
    }
}

struct List<H> {
    open: RBTree<u64, Arc<Handle<H>>>,
    count: usize,
    opened_ever: u64,
}

/// The open files of a device.
///
/// All the closures run under one lock, so a last close is over before the next first open
/// begins. They must not call back into the list.
#[pin_data]
pub(crate) struct Handles<H> {
    #[pin]
    list: Mutex<List<H>>,
}

impl<H> Handles<H> {
    pub(crate) fn new() -> impl PinInit<Self> {
        pin_init!(Self {
            list <- new_mutex!(List { open: RBTree::new(), count: 0, opened_ever: 0 }),
        })
    }

    /// Builds a file's state with `open`, lists it, and runs `firstopen` if it is the only one.
    ///
    /// Nothing can fail once `open` has succeeded, so each success is matched by a close.
    pub(crate) fn open(
        &self,
        open: impl FnOnce() -> Result<H>,
        firstopen: impl FnOnce(),
    ) -> Result<Arc<Handle<H>>> {
        let node = RBTreeNodeReservation::new(GFP_KERNEL_ACCOUNT)?;
        let room = kernel::sync::UniqueArc::new_uninit(GFP_KERNEL_ACCOUNT)?;

        let mut list = self.list.lock();
        let serial = list.opened_ever;
        let handle = Arc::from(room.write(Handle {
            serial,
            state: open()?,
        }));
        list.open.insert(node.into_node(serial, handle.clone()));
        list.opened_ever += 1;
        list.count += 1;
        if list.count == 1 {
            firstopen();
        }
        Ok(handle)
    }

    /// Unlists a file, runs `postclose`, frees the state, and runs `lastclose` if none is left.
    pub(crate) fn close(
        &self,
        handle: Arc<Handle<H>>,
        postclose: impl FnOnce(&H),
        lastclose: impl FnOnce(),
    ) {
        let mut list = self.list.lock();
        if list.open.remove(&handle.serial).is_none() {
            return;
        }
        list.count -= 1;
        postclose(&handle);
        drop(handle);
        if list.count == 0 {
            lastclose();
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
        self.list
            .lock()
            .open
            .values()
            .for_each(|handle| visit(handle));
    }
}
