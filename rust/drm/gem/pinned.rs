// SPDX-License-Identifier: GPL-2.0

//! A buffer's pages, for a device that may go on using them after the buffer has been freed.

use super::{mapping::Scatter, DmaTarget, Object};
use crate::kapi::bindings;
use kernel::{error::from_err_ptr, page::PAGE_SIZE, prelude::*, sizes::SZ_256M};

/// # Invariants
///
/// This owns a reference to each folio.
struct Folios(KVVec<*mut bindings::folio>);

impl Drop for Folios {
    fn drop(&mut self) {
        for folio in &self.0 {
            // SAFETY: By the type invariant, there is a reference to give up.
            unsafe { bindings::ochre_folio_put(*folio) };
        }
    }
}

/// The pages of a buffer, which a device may read and write. It is for devices that are coherent
/// with the CPU. The references keep the pages from being swapped out or moved.
pub(crate) struct Pinned {
    scatter: Scatter,
    _folios: Folios,
}

// SAFETY: Pages and their DMA mappings belong to no thread.
unsafe impl Send for Pinned {}
// SAFETY: A shared reference only reads the table.
unsafe impl Sync for Pinned {}

/// Refuses a large request that exceeds the available memory. Trying to allocate it would make the
/// OOM killer end other processes.
fn check_room(pages: usize) -> Result {
    // SAFETY: This only reads counters.
    let available = || usize::try_from(unsafe { bindings::si_mem_available() }).unwrap_or(0);
    if pages > SZ_256M / PAGE_SIZE && pages >= available() {
        return Err(ENOMEM);
    }
    Ok(())
}

impl Pinned {
    /// Gives `EINVAL` for an imported buffer, and for a device that is not coherent.
    pub(crate) fn new(object: &Object, target: &DmaTarget) -> Result<Self> {
        // SAFETY: The object is live, and its file never changes.
        let file = unsafe { (*object.as_raw()).filp };
        if file.is_null() || !target.is_coherent() {
            return Err(EINVAL);
        }
        let count = object.size() / PAGE_SIZE;
        check_room(count)?;
        // SAFETY: The object holds its file, whose mapping never changes.
        let mapping = unsafe { (*file).f_mapping };
        // SAFETY: The mapping is live, and the shmem helper chose its mask when it made the object.
        let flags = unsafe { (*mapping).gfp_mask };
        // Otherwise reclaim would keep scanning pages that it cannot free.
        // SAFETY: The mapping is live, and this sets one of its flags atomically.
        unsafe { bindings::ochre_mapping_set_unevictable(mapping) };

        let mut pages = KVVec::with_capacity(count, GFP_KERNEL)?;
        let mut folios = Folios(KVVec::with_capacity(count, GFP_KERNEL)?);
        while pages.len() < count {
            let first = pages.len();
            // Others may be pinning too.
            check_room(count - first)?;
            // SAFETY: The mapping is one of shmem, and the index is within its size.
            let folio = unsafe { bindings::shmem_read_folio_gfp(mapping, first, flags) };
            let folio = from_err_ptr(folio)?;
            // INVARIANT: The reference passes to the list, which has room for one for each page.
            let _ = folios.0.push_within_capacity(folio);
            // SAFETY: The reference keeps the folio from being split or taken from the file.
            let end = unsafe { bindings::ochre_folio_next_index(folio) };
            for index in first..end.clamp(first + 1, count) {
                // SAFETY: The folio holds the page at that index.
                let page = unsafe { bindings::ochre_folio_file_page(folio, index) };
                pages.push(page, GFP_KERNEL)?;
            }
        }
        let (device, count) = (object.device().as_raw(), u32::try_from(count)?);
        // SAFETY: The device is live, and the array has that many allocated pages.
        let table = unsafe { bindings::drm_prime_pages_to_sg(device, pages.as_mut_ptr(), count) };
        let table = from_err_ptr(table)?;
        let both_ways = bindings::dma_data_direction::DMA_BIDIRECTIONAL;
        Ok(Self {
            // SAFETY: The table is new, and the folios are released after it.
            scatter: unsafe { Scatter::from_table(table, object.size(), target, both_ways) }?,
            _folios: folios,
        })
    }

    pub(crate) fn segment_count(&self) -> usize {
        self.scatter.segment_count()
    }

    /// The address and length of each piece of the buffer, as the device sees it.
    pub(crate) fn segments(&self) -> impl Iterator<Item = (u64, u32)> + '_ {
        self.scatter.segments()
    }
}
