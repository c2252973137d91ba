// SPDX-License-Identifier: GPL-2.0

//! Drivers on the virtio bus, for devices with two queues.
//!
//! ```
//! use crate::kapi::virtio::{Message, Queue, Ring};
//!
//! /// Sends a request. [`Ring::take`] gives it back once the device has answered.
//! fn send(queue: &Queue, request: KVec<u8>, reply: KVec<u8>) -> Result {
//!     let message = Message { request, payload: KVec::new(), reply, tag: 0 };
//!     queue.add(KBox::new(message, GFP_KERNEL)?).map_err(|(error, _)| error)?;
//!     queue.kick();
//!     Ok(())
//! }
//! ```

mod adapter;
mod dma_buf;
mod page;
mod queue;
mod reset;

pub(crate) use adapter::Adapter;
pub(crate) use dma_buf::DMA_BUF;
#[cfg(CONFIG_DRM_OCHRE_KUNIT_TEST)]
pub(crate) use page::read_physical;
pub(crate) use page::BlankPage;
pub(crate) use queue::{Message, Queue, Refused, Ring, MAX_PAYLOAD_PARTS};

use super::{bindings, drm::gem::DmaTarget, power::Power, raw_device, shared_memory::SharedMemory};
use core::marker::PhantomData;
use kernel::{device, prelude::*, sync::Arc, types::Opaque};

const QUEUES: usize = 2;

/// The device id of a GPU.
pub(crate) const ID_GPU: u32 = bindings::VIRTIO_ID_GPU;

/// How QEMU signs its transports: the vendor on virtio-mmio, and the subsystem on PCI.
const QEMU_VENDOR: u32 = u32::from_le_bytes(*b"QEMU");
#[cfg(CONFIG_PCI)]
const QEMU_SUBSYSTEM: (u16, u16) = (0x1af4, 0x1100);

/// A virtio driver. A value of the type is the state of one bound device.
pub(crate) trait Driver: Power + Send + Sized + 'static {
    const DEVICE_ID: u32;
    const QUEUE_NAMES: [&'static CStr; QUEUES];
    /// How much configuration space the specification gives such a device. A transport does not
    /// tell how much it has, and has its own check of each access.
    const CONFIG_SIZE: u32;

    /// The feature bits to accept.
    fn features() -> &'static [u32];

    /// Binds to a device whose queues are running. They stop before the result is dropped, and
    /// from [`Driver::freeze`] to [`Driver::restore`].
    fn probe(device: &Device<Self>, queues: [Arc<Queue>; QUEUES]) -> Result<Self>;

    /// The last chance to use the queues, before the reset of an unbind or a shutdown.
    fn unbinding(&self) {}

    /// The device is about to be reset for a sleep, unless this refuses. It follows
    /// [`Power::suspend`], and is left out if the device keeps its state.
    fn freeze(&self, _device: &Device<Self>) -> Result {
        Ok(())
    }

    /// The queues are running again after that reset, and are empty. [`Power::resume`] follows.
    fn restore(&self);

    /// The configuration space has changed. This may sleep.
    fn config_changed(&self, device: &Device<Self>);
}

/// A virtio device that is bound to `T`.
///
/// # Invariants
///
/// The device follows virtio 1.0 or later, and has a configuration space.
#[repr(transparent)]
pub(crate) struct Device<T>(Opaque<bindings::virtio_device>, PhantomData<T>);

impl<T: Driver> Device<T> {
    /// The operations of the device's transport.
    fn operations(&self) -> &bindings::virtio_config_ops {
        // SAFETY: The device is live, and its transport sets the field before registering it.
        let operations = unsafe { (*self.0.get()).config };
        // SAFETY: The table is constant, and outlives the device.
        unsafe { &*operations }
    }

    pub(crate) fn has_feature(&self, bit: u32) -> bool {
        // SAFETY: The device is live, and the bit is within the first word of its features.
        bit < u64::BITS && unsafe { bindings::ochre_virtio_test_bit(self.0.get(), bit) }
    }

    pub(crate) fn read_config<const OFFSET: u32>(&self) -> u32 {
        const { assert!(OFFSET % 4 == 0 && OFFSET + 4 <= T::CONFIG_SIZE) };
        // SAFETY: The device is bound and has a configuration space.
        unsafe { bindings::ochre_virtio_cread32(self.0.get(), OFFSET) }
    }

    pub(crate) fn write_config<const OFFSET: u32>(&self, value: u32) {
        const { assert!(OFFSET % 4 == 0 && OFFSET + 4 <= T::CONFIG_SIZE) };
        // SAFETY: The device is bound and has a configuration space.
        unsafe { bindings::ochre_virtio_cwrite32(self.0.get(), OFFSET, value) }
    }

    /// The shared memory region with `id`, if the device has it.
    pub(crate) fn shared_memory(&self, id: u8) -> Result<Option<SharedMemory>> {
        let mut region = bindings::virtio_shm_region::default();
        let find = self.operations().get_shm_region;
        // SAFETY: The device is live, and this is its transport's operation.
        if !find.is_some_and(|find| unsafe { find(self.0.get(), &mut region, id) }) {
            return Ok(None);
        }
        // SAFETY: The device is live.
        let base = unsafe { &raw mut (*self.0.get()).dev };
        // SAFETY: By the type's definition, it is bound for as long as it is borrowed.
        let bound = unsafe { device::Device::<device::Bound>::from_raw(base) };
        // SAFETY: The transport says that the range is the device's.
        unsafe { SharedMemory::new(bound, region.addr, region.len) }.map(Some)
    }

    /// The PCI or platform device that carries this one.
    pub(crate) fn transport(&self) -> &device::Device {
        // SAFETY: The device is live, and its parent never changes.
        let parent = unsafe { (*self.0.get()).dev.parent };
        // SAFETY: Every transport registers its virtio devices as children, and a child keeps
        // its parent alive.
        unsafe { device::Device::from_raw(parent) }
    }

    /// Whether QEMU provides the transport. The device itself may be in another process.
    pub(crate) fn is_on_qemu(&self) -> bool {
        #[cfg(CONFIG_PCI)]
        if let Ok(card) = <&kernel::pci::Device>::try_from(self.transport()) {
            return (card.subsystem_vendor_id(), card.subsystem_device_id()) == QEMU_SUBSYSTEM;
        }
        // SAFETY: The device is live, and its id never changes.
        (unsafe { (*self.0.get()).id.vendor }) == QEMU_VENDOR
    }

    /// How the device addresses guest memory, which is as the virtio core does for its queues.
    pub(crate) fn dma_target(&self) -> DmaTarget {
        // A Xen domain's physical addresses are not the machine's, whatever the device claims.
        // SAFETY: This only reads a variable that is set at boot.
        let in_xen = unsafe { bindings::ochre_xen_domain() };
        if in_xen || self.has_feature(bindings::VIRTIO_F_ACCESS_PLATFORM) {
            DmaTarget::Device(self.transport().into())
        } else {
            DmaTarget::Physical
        }
    }

    /// Lifts the transport's default limit on a DMA segment, which virtio does not have.
    fn allow_long_segments(&self) {
        let transport = raw_device(self.transport());
        // SAFETY: The transport is live, and its bus sets the field before any driver binds.
        if !unsafe { (*transport).dma_parms }.is_null() {
            // SAFETY: It has DMA parameters, and its driver leaves this limit to the device's.
            unsafe { bindings::dma_set_max_seg_size(transport, u32::MAX) };
        }
    }

    /// Removes the firmware's console, if the transport is also a VGA card.
    pub(crate) fn evict_firmware(&self, _name: &CStr) -> Result {
        #[cfg(CONFIG_PCI)]
        if let Ok(card) = <&kernel::pci::Device>::try_from(self.transport()) {
            if super::pci::is_vga(card) {
                return super::pci::evict_firmware(card, _name);
            }
        }
        Ok(())
    }
}
