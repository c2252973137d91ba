// SPDX-License-Identifier: GPL-2.0

//! Guest memory by the addresses that a device is given.

use crate::kapi::{bindings, drm::gem::DmaTarget, raw_device};
use kernel::{
    page::{Page, PAGE_SHIFT, PAGE_SIZE},
    prelude::*,
};

const TO_DEVICE: bindings::dma_data_direction = bindings::dma_data_direction::DMA_TO_DEVICE;

/// A page of zeros that a device may read. Unlike a buffer, it needs no DRM device.
///
/// # Invariants
///
/// If the target is a device, `address` is a mapping of the whole page for it.
pub(crate) struct BlankPage {
    address: u64,
    target: DmaTarget,
    _page: Page,
}

impl BlankPage {
    pub(crate) fn new(target: &DmaTarget) -> Result<Self> {
        let page = Page::alloc_page(GFP_KERNEL | __GFP_ZERO)?;
        let address = match target {
            DmaTarget::Physical => {
                // SAFETY: The page is allocated.
                (unsafe { bindings::ochre_page_to_pfn(page.as_ptr()) } as u64) << PAGE_SHIFT
            }
            DmaTarget::Device(device) => {
                let (device, page) = (raw_device(device), page.as_ptr());
                // SAFETY: The device is live, and the page is freed only after it is unmapped.
                match unsafe {
                    bindings::dma_map_page_attrs(device, page, 0, PAGE_SIZE, TO_DEVICE, 0)
                } {
                    bindings::dma_addr_t::MAX => return Err(ENOMEM),
                    address => address,
                }
            }
        };
        Ok(Self {
            address,
            target: target.clone(),
            _page: page,
        })
    }

    /// Its address and length, as the device sees it.
    pub(crate) fn segment(&self) -> (u64, u32) {
        (self.address, PAGE_SIZE as u32)
    }
}

impl Drop for BlankPage {
    fn drop(&mut self) {
        if let DmaTarget::Device(device) = &self.target {
            let device = raw_device(device);
            // SAFETY: By the type invariant, this is a mapping of that size for that device.
            unsafe {
                bindings::dma_unmap_page_attrs(device, self.address, PAGE_SIZE, TO_DEVICE, 0)
            };
        }
    }
}

/// Reads RAM by its physical address, for a simulated host.
#[cfg(CONFIG_DRM_OCHRE_KUNIT_TEST)]
pub(crate) fn read_physical(address: u64, bytes: &mut [u8]) -> Result {
    // SAFETY: This only looks the range up.
    if !unsafe { bindings::ochre_region_intersects_ram(address, bytes.len()) } {
        return Err(EFAULT);
    }
    // SAFETY: For RAM, a cached mapping is the one that the kernel has already.
    let start =
        unsafe { bindings::memremap(address, bytes.len(), bindings::MEMREMAP_WB as c_ulong) };
    if start.is_null() {
        return Err(EFAULT);
    }
    // SAFETY: `bytes` has room, and this copy survives any source, whoever else is writing to it.
    let failed = unsafe {
        bindings::copy_from_kernel_nofault(bytes.as_mut_ptr().cast(), start, bytes.len())
    };
    // SAFETY: `start` came from `memremap()`, and is not used again.
    unsafe { bindings::memunmap(start) };
    (failed == 0).then_some(()).ok_or(EFAULT)
}
