// SPDX-License-Identifier: GPL-2.0

//! User-space mappings of buffers.
//!
//! The shmem helper maps one page to a fault, and takes a second fault to see it written. Clients
//! draw into whole buffers, so this maps a run of pages at once, writable from the start.

use super::Object;
use crate::kapi::bindings;
use kernel::{page::PAGE_SIZE, prelude::*};

/// The most pages that one fault maps.
const FAULT_AROUND: usize = 64;

pub(super) const OPERATIONS: &bindings::vm_operations_struct = &bindings::vm_operations_struct {
    open: Some(open),
    close: Some(close),
    fault: Some(fault),
    #[cfg(all(CONFIG_TRANSPARENT_HUGEPAGE, CONFIG_ARCH_SUPPORTS_PMD_PFNMAP))]
    huge_fault: Some(huge_fault),
    ..pin_init::zeroed()
};

/// # Safety
///
/// Called by the core, as `drm_gem_object_funcs::mmap`.
pub(super) unsafe extern "C" fn mmap(
    raw: *mut bindings::drm_gem_object,
    area: *mut bindings::vm_area_struct,
) -> c_int {
    // SAFETY: By the contract. The reservation lock protects the flag.
    unsafe {
        let object = Object::from_raw(raw);
        let native = object.imported().is_none();
        let result = bindings::drm_gem_shmem_mmap(object.shmem(), area);
        if result == 0 && native {
            // Writes go unseen, so shmem has to assume them when it gets the pages back.
            bindings::dma_resv_lock((*raw).resv, core::ptr::null_mut());
            (*object.shmem()).set_pages_mark_dirty_on_put(true);
            (*object.shmem()).set_pages_mark_accessed_on_put(true);
            bindings::dma_resv_unlock((*raw).resv);
        }
        result
    }
}

/// # Safety
///
/// Called as `vm_operations_struct::open`, for an area that [`mmap`] set up.
unsafe extern "C" fn open(area: *mut bindings::vm_area_struct) {
    // SAFETY: The table is constant, and the shmem helper set the area up.
    unsafe { bindings::drm_gem_shmem_vm_ops.open.map(|open| open(area)) };
}

/// # Safety
///
/// Called as `vm_operations_struct::close`, for an area that [`mmap`] set up.
unsafe extern "C" fn close(area: *mut bindings::vm_area_struct) {
    // SAFETY: The table is constant, and the shmem helper set the area up.
    unsafe {
        bindings::drm_gem_shmem_vm_ops
            .close
            .map(|close| close(area))
    };
}

/// The area of a fault, seen as part of its buffer.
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
        // SAFETY: By the contract. The area holds a reference to the object and to its page
        // array, which the driver never purges, so the array stays as it is.
        unsafe {
            let (area, address) = (
                (*fault).__bindgen_anon_1.vma,
                (*fault).__bindgen_anon_1.address,
            );
            let range = (*area).__bindgen_anon_1.__bindgen_anon_1;
            let object = Object::from_raw((*area).vm_private_data.cast());
            let all =
                core::slice::from_raw_parts((*object.shmem()).pages, object.size() / PAGE_SIZE);
            // An area that was split, or maps part of a dma-buf, starts inside the buffer.
            let first = (*area)
                .vm_pgoff
                .checked_sub(bindings::ochre_drm_vma_node_start(
                    &raw const (*object.as_raw()).vma_node,
                ))?;
            let rest = all.get(first..)?;
            let pages = rest
                .get(..(range.vm_end - range.vm_start) / PAGE_SIZE)
                .unwrap_or(rest);
            let index = address.checked_sub(range.vm_start)? / PAGE_SIZE;
            (index < pages.len()).then_some(Self {
                area,
                start: range.vm_start,
                pages,
                index,
            })
        }
    }

    /// How many pages lie between the last address that is aligned to `count` pages and the fault.
    fn misalignment(&self, count: usize) -> usize {
        (self.start / PAGE_SIZE + self.index) % count
    }

    fn map(&self, index: usize) -> bindings::vm_fault_t {
        self.pages
            .get(index)
            .map_or(bindings::vm_fault_reason_VM_FAULT_SIGBUS, |page| {
                // SAFETY: The area is shared and `VM_PFNMAP`, and the page belongs at this address.
                unsafe {
                    bindings::vmf_insert_pfn(
                        self.area,
                        self.start + index * PAGE_SIZE,
                        bindings::ochre_page_to_pfn(*page),
                    )
                }
            })
    }
}

/// # Safety
///
/// Called as `vm_operations_struct::fault`, for an area that [`mmap`] set up.
unsafe extern "C" fn fault(raw: *mut bindings::vm_fault) -> bindings::vm_fault_t {
    // SAFETY: By the contract.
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
    // SAFETY: By the contract, and the page is live. An aligned page of a folio that is at least
    // this big is followed, in memory as in the buffer, by the rest of the run.
    let mapped = (|| unsafe {
        let fault = Fault::new(raw).filter(|_| order == bindings::ochre_pmd_order())?;
        let count = 1 << order;
        let first = fault.index.checked_sub(fault.misalignment(count))?;
        let page = *fault.pages.get(first..first + count)?.first()?;
        let frame = bindings::ochre_page_to_pfn(page);
        // Only the upgrade of an entry counts as a write. For any other, the core would warn if
        // another thread had just put a page table there.
        let write = (*raw).flags & bindings::fault_flag_FAULT_FLAG_WRITE != 0
            && !bindings::ochre_pmd_none(&raw const (*raw).__bindgen_anon_2.orig_pmd);
        (frame % count == 0 && bindings::ochre_folio_test_pmd_mappable(page))
            .then(|| bindings::vmf_insert_pfn_pmd(raw, frame, write))
    })();
    mapped.unwrap_or(bindings::vm_fault_reason_VM_FAULT_FALLBACK)
}
