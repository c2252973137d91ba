// SPDX-License-Identifier: GPL-2.0

//! The buffers of a submission, and their implicit fences.

use super::Object;
use crate::kapi::{
    bindings,
    drm::{Driver, File},
    fence::{Fence, Signaller},
};
use core::{marker::PhantomData, mem::ManuallyDrop};
use kernel::{
    error::to_result,
    prelude::*,
    types::{Opaque, ScopeGuard},
};

/// Some buffers of a file.
///
/// # Invariants
///
/// Each entry is an [`Object`] to which this owns a reference, of a device that lives for `'a`.
pub(crate) struct BufferList<'a>(
    KVVec<*mut bindings::drm_gem_object>,
    PhantomData<&'a Object>,
);

impl<T: Driver> File<T> {
    /// Gives `ENOENT` unless the file has each of the handles.
    pub(crate) fn buffer_list(&self, handles: &[u32]) -> Result<BufferList<'_>> {
        let room = KVVec::with_capacity(handles.len(), GFP_KERNEL)?;
        let mut list = BufferList(room, PhantomData);
        for handle in handles {
            // INVARIANT: The lookup takes a reference, and there is room for it.
            let _ = list.0.push_within_capacity(self.look_up(*handle)?);
        }
        Ok(list)
    }
}

impl BufferList<'_> {
    pub(crate) fn iter(&self) -> impl ExactSizeIterator<Item = &Object> {
        // SAFETY: By the type invariant, each object and its device are live.
        self.0.iter().map(|raw| unsafe { Object::from_raw(*raw) })
    }

    /// Runs `task` with every reservation locked. A buffer that is listed twice gives `EALREADY`.
    pub(crate) fn with_locks<R>(&self, task: impl FnOnce(Locked<'_>) -> Result<R>) -> Result<R> {
        let (objects, count) = (self.0.as_ptr().cast_mut(), c_int::try_from(self.0.len())?);
        let ticket = Opaque::<bindings::ww_acquire_ctx>::uninit();
        // SAFETY: The array holds `count` live objects, and is only read. The ticket is not moved.
        to_result(unsafe { bindings::drm_gem_lock_reservations(objects, count, ticket.get()) })?;
        // SAFETY: Just these were locked above, with this ticket.
        let _unlock = ScopeGuard::new(|| unsafe {
            bindings::drm_gem_unlock_reservations(objects, count, ticket.get())
        });
        for buffer in self.iter() {
            // SAFETY: The reservation is locked.
            to_result(unsafe { bindings::dma_resv_reserve_fences(buffer.reservation(), 1) })?;
        }
        // INVARIANT: Established above, until the guard is dropped.
        task(Locked(self))
    }
}

impl Drop for BufferList<'_> {
    fn drop(&mut self) {
        for raw in &self.0 {
            // SAFETY: By the type invariant, there is a reference to give up.
            unsafe { bindings::ochre_drm_gem_object_put(*raw) };
        }
    }
}

/// # Invariants
///
/// Each buffer's reservation is locked, and has room for one more fence.
pub(crate) struct Locked<'a>(&'a BufferList<'a>);

impl Locked<'_> {
    /// Passes `task` the fences of all who read or write the buffers.
    pub(crate) fn for_each_fence(&self, mut task: impl FnMut(&Fence) -> Result) -> Result {
        for buffer in self.0.iter() {
            let mut cursor = bindings::dma_resv_iter {
                obj: buffer.reservation(),
                usage: bindings::dma_resv_usage_DMA_RESV_USAGE_READ,
                ..Default::default()
            };
            // SAFETY: The cursor is new, and its reservation is locked.
            let mut raw = unsafe { bindings::dma_resv_iter_first(&mut cursor) };
            // SAFETY: The locked reservation lends its reference, which is not dropped.
            while let Some(fence) = unsafe { Fence::from_raw(raw) }.map(ManuallyDrop::new) {
                task(&fence)?;
                // SAFETY: The reservation is still locked.
                raw = unsafe { bindings::dma_resv_iter_next(&mut cursor) };
            }
        }
        Ok(())
    }

    /// Notes that `work` writes to all the buffers.
    pub(crate) fn add_writer(self, work: &Signaller) {
        let fence = work.fence().as_raw();
        let usage = bindings::dma_resv_usage_DMA_RESV_USAGE_WRITE;
        for buffer in self.0.iter() {
            // SAFETY: The reservation is locked and has room, and the fence is no container.
            unsafe { bindings::dma_resv_add_fence(buffer.reservation(), fence, usage) };
        }
    }
}
