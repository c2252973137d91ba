// SPDX-License-Identifier: GPL-2.0

//! Video memory.
//!
//! ```
//! use crate::kapi::{memory::Drawable, vram::Vram};
//!
//! /// Gives `ENODEV` once the device has been unbound.
//! fn paint_first_pixel(vram: &Vram, pixel: u32) -> Result {
//!     vram.draw(&mut |sink| sink.write(0, &pixel.to_le_bytes()))
//! }
//! ```

use super::{
    bindings,
    memory::{Drawable, ScanoutMemory, Sink},
};
use core::ptr::NonNull;
use kernel::{
    device::{Bound, Device},
    devres::Devres,
    prelude::*,
};

/// How the CPU's writes get to video memory.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Caching {
    WriteCombined,
    Uncached,
    WriteThrough,
    WriteBack,
}

/// A write-only mapping of video memory, which ends when its device is unbound.
pub(crate) struct Vram {
    region: Devres<Region>,
    size: usize,
}

/// # Invariants
///
/// `mapping` is an `ioremap()` of the `size` bytes of video memory at `start`. If `reserved`, this
/// owns the `request_mem_region()` of that range.
pub(super) struct Region {
    mapping: NonNull<u8>,
    start: bindings::resource_size_t,
    size: usize,
    reserved: bool,
}

// SAFETY: The mapping belongs to no thread, and is written with volatile accesses only.
unsafe impl Send for Region {}
// SAFETY: As above.
unsafe impl Sync for Region {}

/// Whether the kernel maps any of a range as its own. On arm64, writes through a second mapping
/// with other caching could be lost, or be overwritten from the cache.
fn is_kernel_memory(start: bindings::resource_size_t, size: usize) -> bool {
    // RAM that ends within a page is listed without that page, but is mapped with it.
    #[cfg(CONFIG_ARM64)]
    // SAFETY: This only searches the list of memory.
    if unsafe { bindings::pfn_is_map_memory((start >> kernel::page::PAGE_SHIFT) as c_ulong) } != 0 {
        return true;
    }
    // SAFETY: This only searches the resource tree.
    unsafe { bindings::ochre_region_intersects_ram(start, size) }
}

impl Region {
    /// Maps a range, and lists it in `/proc/iomem` under `name` if no one else has done so.
    ///
    /// # Safety
    ///
    /// The range is a device's memory.
    pub(super) unsafe fn map(
        start: u64,
        size: usize,
        caching: Caching,
        name: Option<&'static CStr>,
    ) -> Result<Self> {
        let start = bindings::resource_size_t::try_from(start).map_err(|_| EINVAL)?;
        let length = bindings::resource_size_t::try_from(size)?;
        if start == 0 || size == 0 || start.checked_add(length).is_none() {
            return Err(EINVAL);
        }
        if is_kernel_memory(start, size) {
            return Err(EINVAL);
        }
        let remap = |flags: u32| {
            // SAFETY: The range is not the kernel's own memory, so no other mapping conflicts.
            unsafe { bindings::memremap(start, size, flags as c_ulong) }
        };
        let mapping = match caching {
            Caching::WriteCombined => remap(bindings::MEMREMAP_WC),
            Caching::WriteThrough => remap(bindings::MEMREMAP_WT),
            Caching::WriteBack => remap(bindings::MEMREMAP_WB),
            // SAFETY: As for `remap`. A sink's writes are aligned, as such a mapping needs.
            Caching::Uncached => unsafe { bindings::ioremap(start, size) },
        };
        let mapping = NonNull::new(mapping.cast()).ok_or(ENOMEM)?;
        // Some firmware reserves its framebuffer's range itself, so failure is no error.
        let reserved = name.is_some_and(|name| {
            // SAFETY: `name` is a C string that outlives the reservation.
            !unsafe { bindings::request_mem_region(start, length, name.as_char_ptr()) }.is_null()
        });
        // INVARIANT: Established above.
        Ok(Self {
            mapping,
            start,
            size,
            reserved,
        })
    }

    pub(super) fn as_ptr(&self) -> *mut u8 {
        self.mapping.as_ptr()
    }

    pub(super) fn sink(&self) -> Sink<'_> {
        // SAFETY: By the type invariant, the range is mapped while `self` is borrowed.
        unsafe { Sink::new(self.mapping.as_ptr(), self.size) }
    }
}

impl Vram {
    /// # Safety
    ///
    /// The range is video memory of `device`.
    pub(super) unsafe fn map(
        device: &Device<Bound>,
        start: u64,
        size: usize,
        caching: Caching,
        name: &'static CStr,
    ) -> Result<Self> {
        // SAFETY: The caller vouches for the range.
        let region = unsafe { Region::map(start, size, caching, Some(name)) }?;
        Ok(Self {
            region: Devres::new(device, region)?,
            size,
        })
    }

    pub(crate) fn size(&self) -> usize {
        self.size
    }
}

impl Drawable for Vram {
    fn draw(&self, draw: &mut dyn FnMut(Sink<'_>) -> Result) -> Result {
        draw(self.region.try_access().ok_or(ENODEV)?.sink())
    }
}

// SAFETY: Unbinding waits for an RCU grace period, which cannot end while interrupts are off.
unsafe impl ScanoutMemory for Vram {}

impl Drop for Region {
    fn drop(&mut self) {
        // SAFETY: This owns the mapping, and no `Sink` outlives `self`. For anything but RAM,
        // `memunmap()` is `iounmap()`, so it undoes either kind.
        unsafe { bindings::memunmap(self.mapping.as_ptr().cast()) };
        if self.reserved {
            let length = self.size as bindings::resource_size_t;
            // SAFETY: `reserved` says that this owns the reservation of just that range.
            unsafe { bindings::release_mem_region(self.start, length) };
        }
    }
}
