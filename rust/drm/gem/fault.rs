// SPDX-License-Identifier: GPL-2.0

//! User-space mappings of buffers.
//!
//! The shmem helper maps one page to a fault, and takes a second fault to see it written. Clients
//! draw into whole buffers, so this maps a run of pages at once, writable from the start.

use super::{device_memory, Object};
use crate::kapi::bindings;
use kernel::{error::from_result, page::PAGE_SIZE, prelude::*};

/// The most pages that one fault maps.
const FAULT_AROUND: usize = 64;

pub(super) struct Operations(pub(super) bindings::vm_operations_struct);

// SAFETY: Nothing writes to the table. Its one raw pointer, with `CONFIG_USERFAULTFD`, is null.
unsafe impl Sync for Operations {}

/// The address of this table also identifies the driver's buffers.
pub(super) static OPERATIONS: Operations = Operations(bindings::vm_operations_struct {
    open: Some(open),
    close: Some(close),
    fault: Some(fault),
    #[cfg(all(CONFIG_TRANSPARENT_HUGEPAGE, CONFIG_ARCH_SUPPORTS_PMD_PFNMAP))]
    huge_fault: Some(huge_fault),
    ..pin_init::zeroed()
});

/// # Safety
///
/// Called by the core, as `drm_gem_object_funcs::mmap`.
pub(super) unsafe extern "C" fn mmap(
    raw: *mut bindings::drm_gem_object,
    area: *mut bindings::vm_area_struct,
) -> c_int {
    // SAFETY: Only an `Object` has this callback, and the caller holds a reference to it.
    let object = unsafe { Object::from_raw(raw) };
    if let Some(extension) = object.in_device() {
        // SAFETY: The core is setting the area up for this buffer.
        return from_result(|| unsafe { device_memory::mmap(extension, area) }.map(|()| 0));
    }
    let (shmem, native) = (object.shmem(), object.imported().is_none());
    // SAFETY: The helper is written to be this callback.
    let result = unsafe { bindings::drm_gem_shmem_mmap(shmem, area) };
    if result == 0 && native {
        // SAFETY: The reservation is live. With no context, locking it cannot fail.
        unsafe { bindings::dma_resv_lock(object.reservation(), core::ptr::null_mut()) };
        // Writes are not tracked, so shmem must treat the pages as dirty when it gets them back.
        // SAFETY: The object is live, and the reservation lock protects its flags.
        unsafe { (*shmem).set_pages_mark_dirty_on_put(true) };
        // SAFETY: As above.
        unsafe { (*shmem).set_pages_mark_accessed_on_put(true) };
        // SAFETY: It was locked above.
        unsafe { bindings::dma_resv_unlock(object.reservation()) };
    }
    result
}

fn shmem_operations() -> &'static bindings::vm_operations_struct {
    // SAFETY: The table is constant.
    unsafe { &bindings::drm_gem_shmem_vm_ops }
}

/// # Safety
///
/// Called as `vm_operations_struct::open`, for an area that [`mmap`] set up.
unsafe extern "C" fn open(area: *mut bindings::vm_area_struct) {
    if let Some(open) = shmem_operations().open {
        // SAFETY: The shmem helper set the area up, and this is its callback for the same event.
        unsafe { open(area) };
    }
}

/// # Safety
///
/// Called as `vm_operations_struct::close`, for an area that [`mmap`] set up.
unsafe extern "C" fn close(area: *mut bindings::vm_area_struct) {
    if let Some(close) = shmem_operations().close {
        // SAFETY: The shmem helper set the area up, and this is its callback for the same event.
        unsafe { close(area) };
    }
}

/// The area of a fault, in pages.
pub(super) struct Area<'a> {
    pub(super) raw: *mut bindings::vm_area_struct,
    pub(super) object: &'a Object,
    /// Its address.
    pub(super) start: usize,
    /// Its first page in the buffer. Not 0 if the area was split, or maps part of a dma-buf.
    pub(super) first: usize,
    pub(super) pages: usize,
    /// Where the fault is in the area.
    pub(super) index: usize,
}

impl Area<'_> {
    /// # Safety
    ///
    /// `fault` is being handled, in an area that [`mmap`] set up, while the result is in use.
    pub(super) unsafe fn of(fault: *mut bindings::vm_fault) -> Option<Self> {
        // SAFETY: The fault is being handled, and this part of it is constant.
        let area = unsafe { (*fault).__bindgen_anon_1.vma };
        // SAFETY: As above.
        let address = unsafe { (*fault).__bindgen_anon_1.address };
        // SAFETY: A fault holds a lock that keeps its area as it is.
        let bounds = unsafe { &(*area).__bindgen_anon_1 };
        // SAFETY: The union's other member is used only once the area has been freed.
        let range = unsafe { bounds.__bindgen_anon_1 };
        // SAFETY: The area is locked.
        let offset = unsafe { (*area).vm_pgoff };
        // SAFETY: As above.
        let object = unsafe { (*area).vm_private_data };
        // SAFETY: The core made the object the area's private data, with a reference to it.
        let object = unsafe { Object::from_raw(object.cast()) };
        Some(Self {
            raw: area,
            object,
            start: range.vm_start,
            first: offset.checked_sub(object.page_offset())?,
            pages: (range.vm_end - range.vm_start) / PAGE_SIZE,
            index: address.checked_sub(range.vm_start)? / PAGE_SIZE,
        })
    }
}

/// The area of a fault, with the pages of its buffer.
struct Fault<'a> {
    area: *mut bindings::vm_area_struct,
    start: usize,
    /// The pages that the area shows, from `start` on.
    pages: &'a [*mut bindings::page],
    /// The position of the faulting page in `pages`.
    index: usize,
}

impl Fault<'_> {
    /// # Safety
    ///
    /// `fault` is being handled, in an area that [`mmap`] set up, while the result is in use.
    unsafe fn new(fault: *mut bindings::vm_fault) -> Option<Self> {
        // SAFETY: `mmap()` set the area up, and the fault is being handled.
        let area = unsafe { Area::of(fault) }?;
        let object = area.object;
        // SAFETY: The area holds a use of the page array, and the driver never purges one.
        let all = unsafe { (*object.shmem()).pages };
        // SAFETY: So the array stays as it is, with an entry for each page of the object.
        let all = unsafe { core::slice::from_raw_parts(all, object.size() / PAGE_SIZE) };
        let rest = all.get(area.first..)?;
        let pages = rest.get(..area.pages).unwrap_or(rest);
        (area.index < pages.len()).then_some(Self {
            area: area.raw,
            start: area.start,
            pages,
            index: area.index,
        })
    }

    /// How many pages lie between the last address that is aligned to `count` pages and the fault.
    fn misalignment(&self, count: usize) -> usize {
        (self.start / PAGE_SIZE + self.index) % count
    }

    fn map(&self, index: usize) -> bindings::vm_fault_t {
        self.pages
            .get(index)
            .map_or(bindings::vm_fault_reason_VM_FAULT_SIGBUS, |page| {
                // SAFETY: The area keeps its pages allocated.
                let frame = unsafe { bindings::ochre_page_to_pfn(*page) };
                let address = self.start + index * PAGE_SIZE;
                // SAFETY: The area is shared and `VM_PFNMAP`, and the page belongs at this address.
                unsafe { bindings::vmf_insert_pfn(self.area, address, frame) }
            })
    }
}

/// # Safety
///
/// Called as `vm_operations_struct::fault`, for an area that [`mmap`] set up.
unsafe extern "C" fn fault(raw: *mut bindings::vm_fault) -> bindings::vm_fault_t {
    // SAFETY: Only areas that `mmap()` set up have this callback, and the result ends with it.
    let Some(fault) = (unsafe { Fault::new(raw) }) else {
        return bindings::vm_fault_reason_VM_FAULT_SIGBUS;
    };
    let result = fault.map(fault.index);
    if result == bindings::vm_fault_reason_VM_FAULT_NOPAGE {
        // The run is aligned, so it stays within the page table that has just been used.
        let before = fault.misalignment(FAULT_AROUND);
        let end = fault.pages.len().min(fault.index + FAULT_AROUND - before);
        for index in (fault.index.saturating_sub(before)..end).filter(|index| *index != fault.index)
        {
            fault.map(index);
        }
    }
    result
}

/// # Safety
///
/// Called as `vm_operations_struct::huge_fault`, for an area that [`mmap`] set up.
#[cfg(all(CONFIG_TRANSPARENT_HUGEPAGE, CONFIG_ARCH_SUPPORTS_PMD_PFNMAP))]
unsafe extern "C" fn huge_fault(
    raw: *mut bindings::vm_fault,
    order: c_uint,
) -> bindings::vm_fault_t {
    let mapped = (|| {
        // SAFETY: Only areas that `mmap()` set up have this callback, and the result ends with it.
        let fault = unsafe { Fault::new(raw) }?;
        // SAFETY: This only gives a constant.
        let count = (order == unsafe { bindings::ochre_pmd_order() }).then(|| 1 << order)?;
        let first = fault.index.checked_sub(fault.misalignment(count))?;
        let page = *fault.pages.get(first..first + count)?.first()?;
        // SAFETY: The area keeps its pages allocated.
        let frame = unsafe { bindings::ochre_page_to_pfn(page) };
        // SAFETY: As above.
        if frame % count != 0 || !unsafe { bindings::ochre_folio_test_pmd_mappable(page) } {
            return None;
        }
        // SAFETY: The fault is this task's own.
        let flags = unsafe { (*raw).flags };
        // SAFETY: As above.
        let entry = unsafe { &raw const (*raw).__bindgen_anon_2 };
        // Only the upgrade of an existing entry is passed as a write. Otherwise the core would warn
        // if another thread had just put a page table there.
        let write = flags & bindings::fault_flag_FAULT_FLAG_WRITE != 0
            // SAFETY: In a fault of this order, the union holds `orig_pmd`.
            && !unsafe { bindings::ochre_pmd_none(entry.cast()) };
        // SAFETY: An aligned page of a folio that is at least this big is followed, in memory as
        // in the buffer, by the rest of the run, all of which the area shows.
        Some(unsafe { bindings::vmf_insert_pfn_pmd(raw, frame, write) })
    })();
    mapped.unwrap_or(bindings::vm_fault_reason_VM_FAULT_FALLBACK)
}
