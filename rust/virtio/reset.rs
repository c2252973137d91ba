// SPDX-License-Identifier: GPL-2.0

//! Resetting a device without an interrupt handler that reads its registers meanwhile.
//!
//! QEMU lets the other CPUs run in the middle of a GPU's reset, and refuses their accesses to it.
//! On arm64 that is an external abort, and so a panic.

use super::{Device, Driver};
use crate::kapi::bindings;
use kernel::platform;

impl<T: Driver> Device<T> {
    /// The interrupt line, whose handler reads the device's registers. MSI-X handlers do not.
    fn interrupt_line(&self) -> Option<u32> {
        #[cfg(CONFIG_PCI)]
        if let Ok(card) = <&kernel::pci::Device>::try_from(self.transport()) {
            return crate::kapi::pci::interrupt_line(card);
        }
        let mmio = <&platform::Device>::try_from(self.transport()).ok()?;
        let mmio = core::ptr::from_ref(mmio).cast_mut().cast();
        // SAFETY: `platform::Device` is a transparent wrapper around a live `platform_device`.
        u32::try_from(unsafe { bindings::platform_get_irq_optional(mmio, 0) }).ok()
    }

    /// Resets the device. It has an interrupt handler if it has queues.
    ///
    /// # Safety
    ///
    /// `has_queues` is true only if it has, and nothing else uses the device or its queues.
    pub(super) unsafe fn reset(&self, has_queues: bool) {
        let must_mask = has_queues && self.is_on_qemu();
        let line = must_mask.then(|| self.interrupt_line()).flatten();
        if let Some(line) = line {
            // SAFETY: The transport has requested the line, and the caller may sleep. Devices that
            // share it get their interrupts afterwards, and the reset needs none.
            unsafe { bindings::disable_irq(line) };
        }
        // SAFETY: The device is bound, and by the caller's promise not in use.
        unsafe { bindings::virtio_reset_device(self.0.get()) };
        if let Some(line) = line {
            // SAFETY: This undoes the `disable_irq()` above.
            unsafe { bindings::enable_irq(line) };
        }
    }
}
