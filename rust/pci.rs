// SPDX-License-Identifier: GPL-2.0

//! What a display driver needs on top of [`kernel::pci`].
//!
//! ```
//! use crate::kapi::{pci, vram::Vram};
//! use kernel::device::Core;
//!
//! fn take_over(device: &kernel::pci::Device<Core<'_>>) -> Result<Vram> {
//!     pci::evict_firmware(device, c"example")?;
//!     pci::enable(device)?;
//!     pci::map_vram(device, 0, c"example")
//! }
//! ```

use super::{
    bindings,
    vram::{Caching, Vram},
};
use kernel::{
    device::{Bound, Core},
    error::to_result,
    pci,
    prelude::*,
};

/// Matches a device of a vendor that [`pci::Vendor`] does not list.
pub(crate) const fn device_id(vendor: u16, device: u16) -> pci::DeviceId {
    let id = bindings::pci_device_id {
        vendor: vendor as u32,
        device: device as u32,
        subvendor: u32::MAX,
        subdevice: u32::MAX,
        ..pin_init::zeroed()
    };
    // SAFETY: `DeviceId` is a transparent wrapper around `pci_device_id`.
    unsafe { core::mem::transmute::<bindings::pci_device_id, pci::DeviceId>(id) }
}

/// Enables `device` until it is unbound. `kernel::pci` would leave it enabled for good.
pub(crate) fn enable(device: &pci::Device<Core<'_>>) -> Result {
    // SAFETY: The device is live and is being probed, so devres undoes this.
    to_result(unsafe { bindings::pcim_enable_device(raw(device)) })
}

/// Removes the drivers of firmware framebuffers and of the VGA console that live on `device`.
pub(crate) fn evict_firmware(device: &pci::Device, name: &CStr) -> Result {
    // SAFETY: `pci::Device` is a transparent wrapper around a live `pci_dev`.
    to_result(unsafe {
        bindings::ochre_aperture_remove_conflicting_pci_devices(raw(device), name.as_char_ptr())
    })
}

/// Whether the firmware may have used `device` for its console.
pub(super) fn is_vga(device: &pci::Device) -> bool {
    // SAFETY: `pci::Device` is a transparent wrapper around a live `pci_dev`.
    unsafe { bindings::ochre_pci_is_vga(raw(device)) }
}

/// The line on which `device` interrupts, unless it sends messages instead.
#[cfg(CONFIG_DRM_OCHRE_VIRTIO)]
pub(super) fn interrupt_line(device: &pci::Device) -> Option<u32> {
    // SAFETY: `pci::Device` is a transparent wrapper around a live `pci_dev`.
    let sends_messages = unsafe { bindings::ochre_pci_dev_msi_enabled(raw(device)) };
    // SAFETY: As above. Only the device's own driver changes the field.
    (!sends_messages).then(|| unsafe { (*raw(device)).irq })
}

/// Maps a whole memory BAR as video memory.
pub(crate) fn map_vram(device: &pci::Device<Bound>, bar: u32, name: &'static CStr) -> Result<Vram> {
    // SAFETY: The device is live, and its resources do not change while a driver is bound.
    let resources = unsafe { &(*raw(device)).resource };
    let resource = resources.get(usize::try_from(bar)?).ok_or(EINVAL)?;
    if resource.flags & bindings::IORESOURCE_MEM as c_ulong == 0 {
        return Err(ENODEV);
    }
    let size = usize::try_from(device.resource_len(bar)?)?;
    // SAFETY: The range is a memory BAR of a bound device.
    unsafe {
        Vram::map(
            device.as_ref(),
            device.resource_start(bar)?,
            size,
            Caching::WriteCombined,
            name,
        )
    }
}

fn raw(device: &pci::Device) -> *mut bindings::pci_dev {
    core::ptr::from_ref(device).cast_mut().cast()
}
