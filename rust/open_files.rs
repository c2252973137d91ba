// SPDX-License-Identifier: GPL-2.0

//! The open files of a device, and the first-open and last-close decisions that rest on them.
//!
//! ```
//! use crate::kapi::open_files::OpenFiles;
//!
//! fn visit(files: &OpenFiles<u32>) -> Result {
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

/// A locked list of open files. DRM and V4L2 each keep their own, but order the hooks alike.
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

/// One open file: its state `H`, and its place in an [`OpenFiles`].
///
/// # Invariants
///
/// It is in the list of the [`OpenFiles`] at the address `owner`, if there is one, or else in none.
#[pin_data]
pub(crate) struct OpenFile<H> {
    #[pin]
    links: ListLinks,
    owner: Atomic<usize>,
    state: H,
}

impl_list_arc_safe! {
    impl{H} ListArcSafe<0> for OpenFile<H> { untracked; }
}

impl_list_item! {
    impl{H} ListItem<0> for OpenFile<H> { using ListLinks { self.links }; }
}

impl<H> Deref for OpenFile<H> {
    type Target = H;

    fn deref(&self) -> &H {
        &self.state
    }
}

struct FileSet<H> {
    files: List<OpenFile<H>>,
    count: usize,
}

impl<H> FileList for FileSet<H> {
    type New = ListArc<OpenFile<H>>;
    type Listed = Arc<OpenFile<H>>;
    type Removed = Arc<OpenFile<H>>;

    fn add(&mut self, file: Self::New) -> Self::Listed {
        let listed = file.clone_arc();
        self.files.push_back(file);
        self.count += 1;
        listed
    }

    fn is_singular(&self, _: &Self::Listed) -> bool {
        self.count == 1
    }

    fn del(&mut self, file: Self::Listed) -> Self::Removed {
        // SAFETY: Only `OpenFiles::open()` and `OpenFiles::close()` get here, each with a file that
        // it owns. By the invariant of `OpenFile`, the file is in no other list.
        let removed = unsafe { self.files.remove(&file) };
        self.count -= usize::from(removed.is_some());
        file.owner.store(0, Relaxed);
        file
    }
}

/// The open files of a DRM device.
///
/// All the closures run under one lock, so a last close is over before the next first open
/// begins. They must not call back into the list.
#[pin_data]
pub(crate) struct OpenFiles<H> {
    #[pin]
    list: Mutex<FileSet<H>>,
}

impl<H> OpenFiles<H> {
    pub(crate) fn new() -> impl PinInit<Self> {
        pin_init!(Self {
            list <- new_mutex!(FileSet { files: List::new(), count: 0 }),
        })
    }

    /// The list is pinned, so no other list has this address while this one has any file.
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
    ) -> Result<Arc<OpenFile<H>>> {
        // Not charged to the caller: the file's `struct file` is larger, and is charged.
        let room = UniqueArc::new_uninit(GFP_KERNEL)?;

        let mut list = self.list.lock();
        let (owner, state) = (Atomic::new(self.address()), open()?);
        // INVARIANT: The file's only `ListArc` goes into this list.
        let file = pin_init!(OpenFile { links <- ListLinks::new(), owner, state });
        let Ok(file) = room.write_pin_init::<Infallible>(file);
        list.admit(file.into(), || {
            firstopen();
            Ok(())
        })
    }

    /// Unlists a file, runs `postclose`, frees the state, and runs `lastclose` if none is left.
    /// A file that is not in this list is left alone.
    pub(crate) fn close(
        &self,
        file: Arc<OpenFile<H>>,
        postclose: impl FnOnce(&H),
        lastclose: impl FnOnce(),
    ) {
        let mut list = self.list.lock();
        if file.owner.load(Relaxed) == self.address() {
            list.dismiss(file, |file| postclose(&file), lastclose);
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
        list.files.iter().for_each(|file| visit(&file));
    }
}
