// SPDX-License-Identifier: GPL-2.0

//! The traits that a driver may implement besides [`KmsDriver`].

use super::{Callbacks, Framebuffer, KmsDriver, ObjectSet};
use crate::kapi::{
    bindings::{
        self, drm_atomic_commit, drm_clip_rect, drm_connector, drm_crtc, drm_device, drm_file,
        drm_framebuffer,
    },
    drm::{ioctl::Dispatcher, Caller, Device, File},
};
use kernel::prelude::*;

/// Frame CRCs in debugfs.
pub(crate) trait CrcSource: KmsDriver {
    /// Starts or stops keeping [`Crtc::set_crc`](super::Crtc::set_crc) up to date. Stopping
    /// cannot fail.
    fn enable_crc(device: &Device<Self>, head: usize, enabled: bool) -> Result;
}

/// Work items that belong to a head, and that unplugging cancels.
pub(crate) trait DeferredWork: KmsDriver {
    /// Does the work that was asked for with [`Crtc::queue_work`](super::Crtc::queue_work).
    fn run_work(device: &Device<Self>, head: usize, item: usize);
}

/// Updates that need no worker, or no commit at all. Without this trait, each is a plain commit.
pub(crate) trait DirectUpdates: KmsDriver {
    /// Shows the update of a nonblocking commit if that takes no waiting and little work, and
    /// returns whether it has. If not, a worker passes what is left of `update` to
    /// [`KmsDriver::commit`]. The caller holds the head's locks.
    fn try_commit(device: &Device<Self>, head: usize, update: &mut Self::Update) -> bool;

    /// Moves a visible cursor to another visible place, and returns whether it has. If not, a
    /// commit follows. The caller holds the head's locks.
    fn move_cursor(device: &Device<Self>, head: usize, position: (i32, i32)) -> bool;

    /// Parts of a framebuffer, or all of it if `clips` is empty, have been drawn into. The
    /// console has no `file`.
    fn dirty(
        device: &Device<Self>,
        framebuffer: &Framebuffer<Self>,
        file: Option<&File<Self>>,
        clips: impl ExactSizeIterator<Item = drm_clip_rect> + Clone,
    ) -> Result;
}

type Dirty = unsafe extern "C" fn(
    *mut drm_framebuffer,
    *mut drm_file,
    c_uint,
    c_uint,
    *mut drm_clip_rect,
    c_uint,
) -> c_int;
type ModeIoctl<T> = unsafe fn(&Caller<T>, c_uint, c_ulong, Dispatcher) -> c_long;
type MoveCursor<T> = fn(&Device<T>, usize, (i32, i32)) -> bool;

/// Says which optional traits `T` implements, as in `Options::NONE.with_crc_source()`.
///
/// # Invariants
///
/// Each C callback is fit to be the one of its name for a `Device<T>`.
pub(crate) struct Options<T: KmsDriver> {
    pub(super) set_crc_source: Option<unsafe extern "C" fn(*mut drm_crtc, *const c_char) -> c_int>,
    pub(super) run_work: fn(&Device<T>, usize, usize),
    pub(super) try_commit: fn(&Device<T>, usize, &mut T::Update) -> bool,
    pub(super) move_cursor: MoveCursor<T>,
    pub(super) dirty: Dirty,
    /// Whether the file that the current task is calling on may change the objects.
    pub(super) may_change: fn(&Device<T>, ObjectSet) -> bool,
    pub(in crate::kapi::drm) mode_ioctl: Option<ModeIoctl<T>>,
    pub(super) atomic_check: unsafe extern "C" fn(*mut drm_device, *mut drm_atomic_commit) -> c_int,
    pub(super) atomic_commit:
        unsafe extern "C" fn(*mut drm_device, *mut drm_atomic_commit, bool) -> c_int,
    pub(super) destroy_connector: unsafe extern "C" fn(*mut drm_connector),
}

impl<T: KmsDriver> Options<T> {
    pub(crate) const NONE: Self = Self {
        set_crc_source: None,
        run_work: |_, _, _| (),
        try_commit: |_, _, _| false,
        move_cursor: |_, _, _| false,
        dirty: bindings::drm_atomic_helper_dirtyfb,
        may_change: |_, _| true,
        mode_ioctl: None,
        atomic_check: Callbacks::<T>::atomic_check,
        atomic_commit: Callbacks::<T>::atomic_commit,
        destroy_connector: bindings::drm_connector_cleanup,
    };

    pub(crate) const fn with_crc_source(mut self) -> Self
    where
        T: CrcSource,
    {
        self.set_crc_source = Some(Callbacks::<T>::set_crc_source);
        self
    }

    pub(crate) const fn with_deferred_work(mut self) -> Self
    where
        T: DeferredWork,
    {
        self.run_work = T::run_work;
        self
    }

    pub(crate) const fn with_direct_updates(mut self) -> Self
    where
        T: DirectUpdates,
    {
        (self.try_commit, self.move_cursor) = (T::try_commit, T::move_cursor);
        self.dirty = Callbacks::<T>::dirty;
        self
    }
}
