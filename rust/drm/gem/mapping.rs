// SPDX-License-Identifier: GPL-2.0

//! Buffers that are held in memory, where the kernel and a device can read them.

mod scatter;

pub(crate) use scatter::DmaTarget;
pub(super) use scatter::Scatter;

use super::{with_new_object, Object, Pinned};
use crate::kapi::{
    bindings,
    drm::DrmDevice,
    memory::{Drawable, ScanoutMemory, Sink, Source},
};
use core::{ops::Range, ptr::NonNull};
use kernel::{error::to_result, prelude::*, sync::aref::ARef, time::Delta};

const FROM_DEVICE: bindings::dma_data_direction = bindings::dma_data_direction::DMA_FROM_DEVICE;

/// A buffer that is pinned and mapped into the kernel.
///
/// # Invariants
///
/// This owns a reference to `object`, and `map` is a `drm_gem_vmap()` of it that covers its size.
pub(crate) struct Mapping {
    object: NonNull<bindings::drm_gem_object>,
    map: bindings::iosys_map,
    scatter: Option<Scatter>,
    /// An object does not keep its device alive, and needs it in order to be freed.
    _device: ARef<DrmDevice>,
}

// SAFETY: The mapping belongs to no thread, and its memory is only reached by copying.
unsafe impl Send for Mapping {}
// SAFETY: As above.
unsafe impl Sync for Mapping {}

impl Mapping {
    /// Maps `object` for the CPU and, where that is possible, for `target`.
    pub(crate) fn new(object: &Object, target: Option<&DmaTarget>) -> Result<Self> {
        let raw = object.as_raw();
        let mut map = bindings::iosys_map::default();
        // SAFETY: The object is live, and its reservation is not locked.
        to_result(unsafe { bindings::drm_gem_vmap(raw, &mut map) })?;
        // SAFETY: The borrow shows that the count is not zero.
        unsafe { bindings::ochre_drm_gem_object_get(raw) };
        // INVARIANT: The result owns the new reference, and the mapping.
        let mut this = Self {
            object: NonNull::from(object).cast(),
            map,
            scatter: None,
            _device: object.device().into(),
        };
        // Another GPU's video memory cannot be read with plain loads on every architecture.
        if this.map.is_iomem {
            return Err(EINVAL);
        }
        if let (Some(target), None) = (target, object.imported()) {
            // SAFETY: The kernel mapping pins the pages, and is dropped after the table.
            this.scatter = match unsafe { Scatter::new(object, target) } {
                // Bounce buffers and IOMMU space are scarce; the buffer can still be copied.
                Err(error) if error != ENOMEM || matches!(target, DmaTarget::Device(_)) => None,
                scatter => Some(scatter?),
            };
        }
        Ok(this)
    }

    /// Allocates and maps a zeroed buffer that user space cannot reach.
    pub(crate) fn allocate(
        device: &DrmDevice,
        size: usize,
        target: Option<&DmaTarget>,
    ) -> Result<Self> {
        with_new_object(device, size, |object| Self::new(object, target))
    }

    /// The same pages, for a device that writes to them.
    pub(crate) fn pin(&self, target: &DmaTarget) -> Result<Pinned> {
        Pinned::new(self.object(), target)
    }

    fn object(&self) -> &Object {
        // SAFETY: By the type invariant, the object and its device are live.
        unsafe { Object::from_raw(self.object.as_ptr()) }
    }

    fn start(&self) -> *mut u8 {
        // SAFETY: Both members of the union are the same pointer.
        unsafe { self.map.__bindgen_anon_1.vaddr.cast() }
    }

    pub(crate) fn size(&self) -> usize {
        self.object().size()
    }

    pub(crate) fn is_of(&self, object: &Object) -> bool {
        self.object.as_ptr() == object.as_raw()
    }

    /// Whether it is another driver's, which [`Mapping::begin_read`] may then wait for.
    pub(crate) fn is_imported(&self) -> bool {
        self.object().is_imported()
    }

    /// Opens the buffer for reading, with the cache maintenance that its exporter needs.
    pub(crate) fn begin_read(&self) -> CpuAccess<'_> {
        // Commits have done their own bounded wait, so a buffer that is still busy is read as it
        // is. `dma_buf_begin_cpu_access()` would wait without limit, even for this commit's own
        // out-fence if the client added that just now, so only the exporter's part of it is done.
        let begun = self.object().imported().filter(|buffer| {
            // SAFETY: The object keeps the dma-buf alive, and its operations never change.
            let operations = unsafe { (*buffer.as_ptr()).ops };
            // SAFETY: They are constant, and outlive the dma-buf.
            let begin = unsafe { (*operations).begin_cpu_access };
            self.object().wait_idle(false, Delta::ZERO).is_ok()
                // SAFETY: The dma-buf is live, and its reservation is not locked.
                && begin.is_none_or(|begin| unsafe { begin(buffer.as_ptr(), FROM_DEVICE) } == 0)
        });
        CpuAccess {
            mapping: self,
            begun,
        }
    }

    /// An imported buffer may be mapped read-only, so its sink is empty.
    pub(crate) fn sink(&self) -> Sink<'_> {
        let size = self.object().imported().map_or(self.size(), |_| 0);
        // SAFETY: The shmem helper maps its own pages for writing, for as long as `self` lives.
        unsafe { Sink::new(self.start(), size) }
    }

    /// How many [`Mapping::segments`] there are, if the buffer is mapped for a device.
    pub(crate) fn segment_count(&self) -> Option<usize> {
        self.scatter.as_ref().map(Scatter::segment_count)
    }

    /// The address and length of each piece of the buffer, as the device sees it.
    pub(crate) fn segments(&self) -> impl Iterator<Item = (u64, u32)> + '_ {
        self.scatter.iter().flat_map(Scatter::segments)
    }

    /// Like [`ScanoutMemory::sync_for_device`], but may skip the bytes that were not `written`.
    pub(crate) fn sync_where(&self, written: impl Fn(&Range<usize>) -> bool) {
        if let Some(scatter) = &self.scatter {
            scatter.sync(written);
        }
    }
}

/// A buffer that is open for reading.
///
/// # Invariants
///
/// `begun` is the mapping's dma-buf, if its exporter has been told of the access.
pub(crate) struct CpuAccess<'a> {
    mapping: &'a Mapping,
    begun: Option<NonNull<bindings::dma_buf>>,
}

impl CpuAccess<'_> {
    pub(crate) fn source(&self) -> Source<'_> {
        // SAFETY: The whole buffer is mapped for as long as the mapping is borrowed.
        unsafe { Source::new(self.mapping.start(), self.mapping.size()) }
    }
}

impl Drop for CpuAccess<'_> {
    fn drop(&mut self) {
        if let Some(buffer) = self.begun {
            // SAFETY: By the type invariant, there is an access to end.
            unsafe { bindings::dma_buf_end_cpu_access(buffer.as_ptr(), FROM_DEVICE) };
        }
    }
}

impl Drawable for Mapping {
    fn draw(&self, draw: &mut dyn FnMut(Sink<'_>) -> Result) -> Result {
        draw(self.sink())
    }
}

// SAFETY: The buffer is mapped for as long as `self` lives.
unsafe impl ScanoutMemory for Mapping {
    fn sync_for_device(&self) {
        self.sync_where(|_| true);
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        self.scatter = None;
        // SAFETY: `map` is a mapping of this object, and nothing borrows it any more.
        unsafe { bindings::drm_gem_vunmap(self.object.as_ptr(), &mut self.map) };
        // SAFETY: This gives up the reference that `self` owns, before the device's.
        unsafe { bindings::ochre_drm_gem_object_put(self.object.as_ptr()) };
    }
}
