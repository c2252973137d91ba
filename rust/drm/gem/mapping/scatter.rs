// SPDX-License-Identifier: GPL-2.0

//! A buffer's pages as a device sees them.

use super::Object;
use crate::kapi::{bindings, raw_device};
use core::{ops::Range, ptr::NonNull};
use kernel::{
    device,
    error::{from_err_ptr, to_result},
    prelude::*,
    sync::aref::ARef,
};

const TO_DEVICE: bindings::dma_data_direction = bindings::dma_data_direction::DMA_TO_DEVICE;

/// How a device addresses memory.
#[derive(Clone)]
pub(crate) enum DmaTarget {
    /// By physical address, as a hypervisor does.
    Physical,
    /// Through the DMA API, on behalf of this device.
    Device(ARef<device::Device>),
}

impl DmaTarget {
    /// Whether the device may read copies, from a small pool that all devices share.
    pub(crate) fn is_bounced(&self) -> bool {
        let Self::Device(device) = self else {
            return false;
        };
        // SAFETY: The reference keeps the device alive.
        let largest = unsafe { bindings::dma_max_mapping_size(raw_device(device)) };
        // Only bounce buffers limit the size of a mapping.
        largest != usize::MAX
    }

    /// Whether the device and the CPU see each other's writes with no sync in between.
    pub(crate) fn is_coherent(&self) -> bool {
        let Self::Device(device) = self else {
            return true;
        };
        // SAFETY: The device is live.
        !self.is_bounced() && unsafe { bindings::ochre_dev_is_dma_coherent(raw_device(device)) }
    }
}

/// A scatterlist, mapped for a device in one or more parts.
///
/// The DMA API syncs a list only as a whole, which for bounce buffers means copying it. So each
/// entry of a bounced list is a part of its own.
///
/// # Invariants
///
/// This owns `table`. Each of `parts` is a run of its entries that is mapped for the target's
/// device, and there are none without one.
pub(in crate::kapi::drm::gem) struct Scatter {
    table: NonNull<bindings::sg_table>,
    target: DmaTarget,
    direction: bindings::dma_data_direction,
    parts: KVec<Part>,
}

struct Part {
    table: bindings::sg_table,
    /// The bytes of the buffer that it covers.
    bytes: Range<usize>,
}

impl Scatter {
    /// # Safety
    ///
    /// `object` is not imported, and its pages stay pinned while the result lives.
    pub(super) unsafe fn new(object: &Object, target: &DmaTarget) -> Result<Self> {
        // SAFETY: The object is not imported and is pinned, so it has pages of its own.
        let table = from_err_ptr(unsafe { bindings::drm_gem_shmem_get_sg_table(object.shmem()) })?;
        // SAFETY: The table is new, and the caller keeps its pages pinned.
        unsafe { Self::from_table(table, object.size(), target, TO_DEVICE) }
    }

    /// # Safety
    ///
    /// The caller gives up `table`, which is unmapped and has its head in `kmalloc()` memory. Its
    /// pages stay pinned while the result lives.
    pub(in crate::kapi::drm::gem) unsafe fn from_table(
        table: *mut bindings::sg_table,
        size: usize,
        target: &DmaTarget,
        direction: bindings::dma_data_direction,
    ) -> Result<Self> {
        let mut this = Self {
            table: NonNull::new(table).ok_or(ENOMEM)?,
            target: target.clone(),
            direction,
            parts: KVec::new(),
        };
        let DmaTarget::Device(device) = target else {
            return Ok(this);
        };
        let whole = *this.whole();
        if !target.is_bounced() {
            // SAFETY: These are all the entries of the new table.
            unsafe { this.map(device, whole, 0..size) }?;
            return Ok(this);
        }
        let mut start = 0;
        // SAFETY: `this` owns the table until after the loop.
        for sgl in unsafe { entries(&whole) } {
            // SAFETY: The entry is in the table.
            let end = start + unsafe { (*sgl).length } as usize;
            let single = bindings::sg_table {
                sgl,
                nents: 1,
                orig_nents: 1,
            };
            // SAFETY: The loop comes to each entry of the new table once.
            unsafe { this.map(device, single, start..end) }?;
            start = end;
        }
        Ok(this)
    }

    /// # Safety
    ///
    /// `device` is the target's, and `table` is a run of entries of `self.table` that are unmapped.
    unsafe fn map(
        &mut self,
        device: &device::Device,
        mut table: bindings::sg_table,
        bytes: Range<usize>,
    ) -> Result {
        self.parts.reserve(1, GFP_KERNEL)?;
        let quiet = bindings::DMA_ATTR_NO_WARN as c_ulong;
        // SAFETY: The device is live, and these are unmapped entries of the table that this owns.
        to_result(unsafe {
            bindings::dma_map_sgtable(raw_device(device), &mut table, self.direction, quiet)
        })?;
        // INVARIANT: The part is mapped. Room was made for it, so it is not lost.
        Ok(self.parts.push(Part { table, bytes }, GFP_KERNEL)?)
    }

    fn whole(&self) -> &bindings::sg_table {
        // SAFETY: This owns the table, and nothing writes to its head.
        unsafe { self.table.as_ref() }
    }

    /// The tables whose first `nents` entries make up the buffer.
    fn tables(&self) -> impl Iterator<Item = &bindings::sg_table> {
        let unmapped = matches!(self.target, DmaTarget::Physical).then(|| self.whole());
        let mapped = self.parts.iter().map(|part| &part.table);
        Iterator::chain(unmapped.into_iter(), mapped)
    }

    pub(in crate::kapi::drm::gem) fn segment_count(&self) -> usize {
        self.tables().map(|table| table.nents as usize).sum()
    }

    pub(in crate::kapi::drm::gem) fn segments(&self) -> impl Iterator<Item = (u64, u32)> + '_ {
        // SAFETY: The tables and their entries live as long as `self`.
        let all = self.tables().flat_map(|table| unsafe { entries(table) });
        all.map(|entry| match self.target {
            DmaTarget::Physical => (
                // SAFETY: The entry is live, and has a page.
                unsafe { bindings::ochre_sg_phys(entry) },
                // SAFETY: The entry is live.
                unsafe { (*entry).length },
            ),
            DmaTarget::Device(_) => (
                // SAFETY: The entry is among the first `nents` of a mapped part.
                unsafe { bindings::sg_dma_address(entry) },
                // SAFETY: As for its address.
                unsafe { bindings::sg_dma_len(entry) },
            ),
        })
    }

    /// Syncs for the device each part of the buffer for which `written` returns `true`.
    pub(super) fn sync(&self, written: impl Fn(&Range<usize>) -> bool) {
        let DmaTarget::Device(device) = &self.target else {
            return;
        };
        for part in self.parts.iter().filter(|part| written(&part.bytes)) {
            let mut table = part.table;
            // SAFETY: By the type invariant, just these entries were mapped for this device.
            unsafe { bindings::ochre_dma_sync_sgtable_for_device(raw_device(device), &mut table) };
        }
    }
}

/// The first `nents` entries of a table.
///
/// # Safety
///
/// They stay allocated while the iterator is used.
unsafe fn entries(table: &bindings::sg_table) -> impl Iterator<Item = *mut bindings::scatterlist> {
    let mut next = table.sgl;
    (0..table.nents).map(move |_| {
        let entry = next;
        // SAFETY: `entry` is one of the first `nents`, which the caller keeps allocated.
        next = unsafe { bindings::sg_next(entry) };
        entry
    })
}

impl Drop for Scatter {
    fn drop(&mut self) {
        if let DmaTarget::Device(device) = &self.target {
            for Part { table, .. } in &self.parts {
                let (device, count) = (raw_device(device), table.orig_nents as c_int);
                // SAFETY: By the type invariant, just these entries were mapped for this device.
                unsafe {
                    bindings::dma_unmap_sg_attrs(device, table.sgl, count, self.direction, 0)
                };
            }
        }
        // SAFETY: This owns the table, none of which is mapped any more.
        unsafe { bindings::sg_free_table(self.table.as_ptr()) };
        // SAFETY: The table's head was allocated with `kmalloc()`.
        unsafe { bindings::kfree(self.table.as_ptr().cast()) };
    }
}
