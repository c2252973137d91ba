// SPDX-License-Identifier: GPL-2.0

//! Opening and closing the files of a seat.

use super::{
    buffers,
    gpu::{Gpu, State},
    hotplug, lease, route,
    seat::Rights,
    Card, Proxies, Request,
};
use crate::driver::seat::Name;
use crate::kapi::drm::{
    file::Opener,
    kms::internals::lease::OWNER,
    proxy::{NativeFile, Proxy},
};
use kernel::{
    prelude::*,
    seq_file::SeqFile,
    sync::{
        atomic::{Atomic, Relaxed, Release},
        Arc,
    },
};

/// The data of a seat's card, which lives on while any of its files is open.
pub(super) struct SeatCard {
    pub(super) proxies: Arc<Proxies>,
    pub(super) gpu: Arc<Gpu>,
    pub(super) name: Name,
}

pub(super) struct FileState {
    pub(super) native: NativeFile,
    pub(super) opener: Opener,
    /// These two are set before a lessee's file gets its descriptor, under the lock of the state.
    tree: Atomic<u64>,
    lessee: Atomic<u32>,
}

impl FileState {
    /// The client id of the master at the top of its tree, and its lessee id. A file that is no
    /// lessee is the owner of a tree of its own.
    pub(super) fn member(&self) -> (u64, u32) {
        (self.tree.load(Relaxed), self.lessee.load(Relaxed))
    }

    pub(super) fn set_member(&self, tree: u64, lessee: u32) {
        self.tree.store(tree, Relaxed);
        self.lessee.store(lessee, Relaxed);
    }
}

impl AsRef<NativeFile> for FileState {
    fn as_ref(&self) -> &NativeFile {
        &self.native
    }
}

impl Card {
    pub(super) fn rights(&self, file: &FileState) -> Result<Rights> {
        Ok(self.gpu.lock().seat_of(self)?.0.rights(file))
    }

    /// The files of the seat's card, so that they can be used with no lock held.
    pub(super) fn primary_files(&self) -> Result<KVVec<Arc<FileState>>> {
        let mut files = KVVec::new();
        for file in self.gpu.lock().seat_of(self)?.0.files.values() {
            if !file.opener.render_node {
                files.push(file.clone(), GFP_KERNEL)?;
            }
        }
        Ok(files)
    }

    /// The console returns once the first seat has no master.
    pub(super) fn note_master_may_have_left(&self) {
        if self.name == Name::FIRST {
            self.gpu.is_console_due.store(true, Release);
            self.proxies.worker.wake();
        }
    }
}

impl Proxy for SeatCard {
    type File = FileState;

    const DEBUG_FILE: (&'static CStr, fn(&Card, &SeqFile)) = (c"ochre_leases", lease::print);

    fn open(card: &Card, opener: Opener, flags: u32) -> Result<Arc<FileState>> {
        let view = card.gpu.lock().seat_of(card)?.0.visible.view.clone();
        let view = Some(&*view).filter(|_| !opener.render_node);
        let file = FileState {
            native: NativeFile::open(&card.gpu.native, view, flags)?,
            opener,
            tree: Atomic::new(opener.client),
            lessee: Atomic::new(OWNER),
        };
        let file = Arc::new(file, GFP_KERNEL_ACCOUNT)?;
        let mut state = card.gpu.lock();
        let files = &mut state.seat_of(card)?.0.files;
        files.try_create_and_insert(opener.client, file.clone(), GFP_KERNEL_ACCOUNT)?;
        Ok(file)
    }

    fn ioctl(request: &Request<'_>) -> Result<c_long> {
        route::route(request)
    }

    fn preclose(card: &Card, file: &FileState) {
        buffers::spare_handed_over(card, file);
        lease::close(card, file);
        if let Ok((seat, _)) = card.gpu.lock().seat_of(card) {
            seat.files.remove(&file.opener.client);
            seat.mutes.remove(file.opener.client);
        }
    }

    fn postclose(card: &Card, was_master: bool) {
        if was_master {
            card.note_master_may_have_left();
        }
        if hotplug::gone_connectors(&card.gpu.lock()) != 0 {
            card.proxies.worker.wake();
        }
        // The card is free when its last close returns, even if the worker got there first.
        let is_over = |state: &State| state.is_unused() || state.seats.is_empty();
        if is_over(&card.gpu.lock()) {
            card.proxies.give_back(&mut card.proxies.attachments.lock());
        }
    }
}
