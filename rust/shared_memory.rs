// SPDX-License-Identifier: GPL-2.0

//! A window in which a device shows parts of its own memory.
//!
//! ```
//! use crate::kapi::{memory::Sink, shared_memory::SharedMemory, vram::Caching};
//! use kernel::{page::PAGE_SIZE, sync::Arc};
//!
//! fn read_start(window: &Arc<SharedMemory>, bytes: &mut [u8; 16]) -> Result {
//!     let range = SharedMemory::map(window, 0, PAGE_SIZE, Caching::WriteBack)?;
//!     range.copy_to(Sink::from(&mut bytes[..]), 0, 16)
//! }
//! ```

use super::{
    bindings,
    memory::Sink,
    vram::{Caching, Region},
};
use kernel::{
    device::{Bound, Device},
    devres::Devres,
    page::{Page, PAGE_SHIFT, PAGE_SIZE},
    prelude::*,
    sizes::SZ_64K,
    sync::Arc,
};

/// # Invariants
///
/// The range starts at a page, and is the device's while `bound` can be accessed.
pub(crate) struct SharedMemory {
    start: u64,
    size: usize,
    bound: Devres<()>,
}

impl SharedMemory {
    /// # Safety
    ///
    /// The range is memory of `device`.
    pub(super) unsafe fn new(device: &Device<Bound>, start: u64, size: u64) -> Result<Self> {
        if start % PAGE_SIZE as u64 != 0 || start.checked_add(size).is_none() {
            return Err(EINVAL);
        }
        Ok(Self {
            start,
            size: size.try_into()?,
            bound: Devres::new(device, ())?,
        })
    }

    pub(crate) fn size(&self) -> usize {
        self.size
    }

    /// Maps whole pages. On x86 this also sets the caching that user space gets for them.
    pub(crate) fn map(
        this: &Arc<Self>,
        offset: usize,
        size: usize,
        caching: Caching,
    ) -> Result<SharedRange> {
        let fits = offset.checked_add(size).is_some_and(|end| end <= this.size);
        if !fits || (offset | size) % PAGE_SIZE != 0 {
            return Err(EINVAL);
        }
        let start = this.start + offset as u64;
        Ok(SharedRange {
            // SAFETY: The range is within the window, and is touched only while that is bound.
            region: unsafe { Region::map(start, size, caching, Some(c"ochre")) }?,
            first_frame: (start >> PAGE_SHIFT).try_into()?,
            size,
            caching,
            window: this.clone(),
            stand_in: Page::alloc_page(GFP_KERNEL_ACCOUNT | __GFP_ZERO)?,
        })
    }
}

/// Some pages of a [`SharedMemory`].
///
/// # Invariants
///
/// `region` maps the `size` bytes from `first_frame` on, which are within `window`.
pub(crate) struct SharedRange {
    region: Region,
    first_frame: usize,
    size: usize,
    caching: Caching,
    window: Arc<SharedMemory>,
    stand_in: Page,
}

impl SharedRange {
    /// Copies `length` bytes at `offset` to the same offset of `sink`.
    pub(crate) fn copy_to(&self, sink: Sink<'_>, offset: usize, length: usize) -> Result {
        let to = sink.range(offset, length)?;
        if offset + length > self.size {
            return Err(ERANGE);
        }
        // The guard is an RCU read section, and the memory may be uncached.
        for done in (0..length).step_by(SZ_64K) {
            let _bound = self.window.bound.try_access().ok_or(ENODEV)?;
            let from = self.region.as_ptr().wrapping_add(offset + done);
            let (to, part) = (to.wrapping_add(done), SZ_64K.min(length - done));
            // SAFETY: Both ranges were checked and are mapped. The guard keeps the device bound.
            unsafe { bindings::memcpy_fromio(to.cast(), from.cast(), part) };
        }
        Ok(())
    }

    /// The frame number of a page, if the range has it and the device is bound.
    pub(super) fn frame(&self, page: usize) -> Option<usize> {
        let _bound = self.window.bound.try_access()?;
        (page < self.size / PAGE_SIZE).then(|| self.first_frame + page)
    }

    /// The frame that takes the place of all others once the device has gone.
    pub(super) fn stand_in(&self) -> usize {
        // SAFETY: The page is allocated.
        unsafe { bindings::ochre_page_to_pfn(self.stand_in.as_ptr()) }
    }

    /// Gives an area the flags and the caching for these frames.
    ///
    /// # Safety
    ///
    /// The area is being set up, and no one else uses it.
    pub(super) unsafe fn prepare(&self, area: *mut bindings::vm_area_struct) {
        // SAFETY: The area is this task's to change.
        unsafe { bindings::ochre_vm_flags_set_io(area) };
        // SAFETY: As above.
        let plain = unsafe { bindings::ochre_vma_get_decrypted_page_prot(area) };
        let protection = match self.caching {
            Caching::WriteBack => plain,
            // SAFETY: This only computes a value.
            Caching::WriteCombined => unsafe { bindings::ochre_pgprot_writecombine(plain) },
            // SAFETY: As above.
            _ => unsafe { bindings::ochre_pgprot_noncached(plain) },
        };
        // SAFETY: The area is this task's to change.
        unsafe { (*area).vm_page_prot = protection };
    }
}
