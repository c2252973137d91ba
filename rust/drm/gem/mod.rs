// SPDX-License-Identifier: GPL-2.0

//! Buffers: GEM objects in shmem, or imported from another driver.
//!
//! ```
//! use crate::kapi::drm::{gem::Mapping, Driver, File};
//!
//! fn first_pixel<T: Driver>(file: &File<T>, handle: u32) -> Result<u32> {
//!     let mapping = file.with_buffer(handle, |buffer| Mapping::new(buffer, None))?;
//!     let access = mapping.begin_read();
//!     access.source().load(0)
//! }
//! ```

mod callbacks;
mod device_memory;
#[cfg(CONFIG_DRM_OCHRE_KUNIT_TEST)]
pub(crate) mod exporter;
mod extension;
mod fault;
mod mapping;
mod pinned;
mod prime;
mod reservation;
mod size;

pub(super) use callbacks::{create_object, dumb_create};
pub(crate) use extension::Extension;
pub(crate) use mapping::{CpuAccess, DmaTarget, Mapping};
pub(crate) use pinned::Pinned;
pub(in crate::kapi) use prime::exported;
pub(super) use prime::import;
pub(crate) use prime::DmaBufOperations;
pub(crate) use reservation::BufferList;
pub(crate) use size::{checked_size, DumbShape};

use super::{refuse, Driver, DrmDevice, File};
use crate::kapi::{bindings, wait_queue::jiffies};
use core::ptr::NonNull;
use kernel::{
    error::{from_err_ptr, to_result},
    prelude::*,
    sync::SetOnce,
    time::Delta,
    types::Opaque,
};

/// A buffer.
///
/// # Invariants
///
/// The object was allocated by [`create_object`], and both it and its device are live.
#[repr(C)]
pub(crate) struct Object {
    shmem: Opaque<bindings::drm_gem_shmem_object>,
    dumb_shape: SetOnce<DumbShape>,
    extension: SetOnce<KBox<dyn Extension>>,
}

impl Object {
    /// # Safety
    ///
    /// `raw` satisfies the type invariant throughout `'a`.
    pub(super) unsafe fn from_raw<'a>(raw: *mut bindings::drm_gem_object) -> &'a Self {
        // SAFETY: The GEM object is the first field of the shmem object, which is live for `'a`.
        unsafe { &*raw.cast() }
    }

    fn shmem(&self) -> *mut bindings::drm_gem_shmem_object {
        self.shmem.get()
    }

    fn as_raw(&self) -> *mut bindings::drm_gem_object {
        self.shmem().cast()
    }

    pub(crate) fn device(&self) -> &DrmDevice {
        // SAFETY: The object is live, and its device never changes.
        let device = unsafe { (*self.as_raw()).dev };
        // SAFETY: Only a `DrmDevice` has `create_object()`, and by the type invariant it is live.
        unsafe { DrmDevice::from_raw(device) }
    }

    fn reservation(&self) -> *mut bindings::dma_resv {
        // SAFETY: The object is live, and keeps the same reservation for as long as it is.
        unsafe { (*self.as_raw()).resv }
    }

    /// Where the buffer starts among the device's `mmap()` offsets, in pages.
    fn page_offset(&self) -> usize {
        // SAFETY: The object is live.
        let node = unsafe { &raw const (*self.as_raw()).vma_node };
        // SAFETY: The shmem helper gave the object its place when it made it, and it keeps that.
        unsafe { bindings::ochre_drm_vma_node_start(node) }
    }

    /// The size in bytes, which is a whole number of pages.
    pub(crate) fn size(&self) -> usize {
        // SAFETY: The object is live, and its size never changes.
        unsafe { (*self.as_raw()).size }
    }

    /// A number other than 0 that no other live buffer of the device has.
    pub(crate) fn id(&self) -> u32 {
        // Counted in pages, the offsets run from 2^20 to below 2^29.
        self.page_offset() as u32
    }

    /// Waits, for at most `limit`, until no fence stands in the way of reading the buffer or, if
    /// `writing`, of writing it. Gives `EBUSY` after that time, or `ERESTARTSYS`.
    pub(crate) fn wait_idle(&self, writing: bool, limit: Delta) -> Result {
        let usage = if writing {
            bindings::dma_resv_usage_DMA_RESV_USAGE_READ
        } else {
            bindings::dma_resv_usage_DMA_RESV_USAGE_WRITE
        };
        let reservation = self.reservation();
        if limit <= Delta::ZERO {
            // Even a wait of no length would tell the fences' drivers to hurry.
            // SAFETY: The reservation is live, and testing takes no lock on it.
            let is_idle = unsafe { bindings::dma_resv_test_signaled(reservation, usage) };
            return is_idle.then_some(()).ok_or(EBUSY);
        }
        // SAFETY: The reservation is live, and waiting takes no lock on it.
        match unsafe { bindings::dma_resv_wait_timeout(reservation, usage, true, jiffies(limit)) } {
            0 => Err(EBUSY),
            left => to_result(left.min(0) as c_int),
        }
    }

    /// Maps an imported buffer, which pins it. Any other gives a null mapping, and so does one that
    /// [`Object::is_in_device`].
    ///
    /// Another GPU's video memory cannot be read with plain loads on every architecture, and some
    /// exporters map nothing at all. Both give `EINVAL`.
    pub(super) fn vmap_import(&self) -> Result<bindings::iosys_map> {
        let mut map = bindings::iosys_map::default();
        if self.is_imported() && !self.is_in_device() {
            // SAFETY: The object is live, and its reservation is not locked.
            to_result(unsafe { bindings::drm_gem_vmap(self.as_raw(), &mut map) })
                .map_err(|error| if error == ENOMEM { error } else { EINVAL })?;
        }
        if map.is_iomem {
            // SAFETY: This undoes the mapping that was made above.
            unsafe { bindings::drm_gem_vunmap(self.as_raw(), &mut map) };
            return Err(EINVAL);
        }
        Ok(map)
    }

    /// Whether it is another device's.
    pub(crate) fn is_imported(&self) -> bool {
        self.imported().is_some()
    }

    /// Whether it has a dma-buf at this moment, as it does while a file imports it.
    pub(crate) fn has_dma_buf(&self) -> bool {
        // SAFETY: The object is live.
        let dma_buf = unsafe { &raw const (*self.as_raw()).dma_buf };
        // SAFETY: The field is live. It is read without the lock, but is only compared with null.
        !unsafe { dma_buf.read_volatile() }.is_null()
    }

    /// The other driver's buffer that this one stands for.
    fn imported(&self) -> Option<NonNull<bindings::dma_buf>> {
        // SAFETY: The object is live, and its attachment is set when it is imported.
        let attachment = NonNull::new(unsafe { (*self.as_raw()).import_attach })?;
        // SAFETY: The attachment lasts as long as the object, and its dma-buf never changes.
        NonNull::new(unsafe { (*attachment.as_ptr()).dmabuf })
    }
}

/// Creates a zeroed buffer, which outlives `task` only if that takes a reference to it.
pub(crate) fn with_new_object<R>(
    device: &DrmDevice,
    size: usize,
    task: impl FnOnce(&Object) -> Result<R>,
) -> Result<R> {
    if size == 0 || size > isize::MAX as usize {
        return Err(EINVAL);
    }
    // SAFETY: The device is live, and rounding the size up to a page cannot overflow.
    let raw = from_err_ptr(unsafe { bindings::drm_gem_shmem_create(device.as_raw(), size) })?;
    // SAFETY: The helper used `create_object()`, and the first reference is held until below.
    let result = task(unsafe { Object::from_raw(raw.cast()) });
    // SAFETY: This gives up the first reference, after its last use.
    unsafe { bindings::ochre_drm_gem_object_put(raw.cast()) };
    result
}

/// # Safety
///
/// `file` is an open file of the buffer's device.
unsafe fn create_handle(file: *mut bindings::drm_file, buffer: &Object) -> Result<u32> {
    let mut handle = 0;
    // SAFETY: Both are live and of one device. The handle takes a reference of its own.
    to_result(unsafe { bindings::drm_gem_handle_create(file, buffer.as_raw(), &mut handle) })?;
    Ok(handle)
}

/// Lets the device's buffers use huge pages, where the kernel has them.
///
/// # Safety
///
/// No one else is using the device yet.
pub(super) unsafe fn enable_huge_pages(_device: &DrmDevice) {
    #[cfg(all(CONFIG_TRANSPARENT_HUGEPAGE, CONFIG_ARCH_SUPPORTS_PMD_PFNMAP))]
    // SAFETY: This only asks what the CPU can do.
    if unsafe { bindings::ochre_has_transparent_hugepage() } {
        let (device, when) = (_device.as_raw(), c"within_size".as_char_ptr());
        // SAFETY: The device is live, and has no buffers yet.
        let failed = unsafe { bindings::drm_gem_huge_mnt_create(device, when) } != 0;
        // SAFETY: No one else is using the device.
        let mount = unsafe { &mut (*device).huge_mnt };
        // The helper may leave an error pointer or a released mount behind. Small pages will do.
        if failed || from_err_ptr(*mount).is_err() {
            *mount = core::ptr::null_mut();
        }
    }
}

impl<T: Driver> File<T> {
    /// Creates a zeroed buffer, and returns its handle. Its pages are allocated on first use.
    pub(crate) fn create_buffer(&self, size: usize) -> Result<u32> {
        with_new_object(self.device().drm(), size, |new| self.create_handle(new))
    }

    /// Gives the file a new handle to a buffer of its device.
    pub(crate) fn create_handle(&self, buffer: &Object) -> Result<u32> {
        if !core::ptr::eq(buffer.device(), self.device().drm()) {
            return Err(EINVAL);
        }
        // SAFETY: The file is open, and was just seen to be of the buffer's device.
        unsafe { create_handle(self.as_raw(), buffer) }
    }

    pub(crate) fn close_handle(&self, handle: u32) {
        // SAFETY: The file is open, and the core refuses a handle that it does not have.
        unsafe { bindings::drm_gem_handle_delete(self.as_raw(), handle) };
    }

    /// Takes a reference to the buffer with `handle`, or gives `ENOENT`.
    fn look_up(&self, handle: u32) -> Result<*mut bindings::drm_gem_object> {
        // SAFETY: The file is open.
        let raw = unsafe { bindings::drm_gem_object_lookup(self.as_raw(), handle) };
        if raw.is_null() {
            return Err(refuse!(Driver, ENOENT, "no buffer has the handle {handle}"));
        }
        Ok(raw)
    }

    /// Passes the buffer with `handle` to `task`, or gives `ENOENT`.
    pub(crate) fn with_buffer<R>(
        &self,
        handle: u32,
        task: impl FnOnce(&Object) -> Result<R>,
    ) -> Result<R> {
        let raw = self.look_up(handle)?;
        // SAFETY: The lookup took a reference, and the file keeps the object's device alive.
        let result = task(unsafe { Object::from_raw(raw) });
        // SAFETY: This drops the lookup's reference, after its last use.
        unsafe { bindings::ochre_drm_gem_object_put(raw) };
        result
    }

    /// The offset at which this file can `mmap()` the buffer with `handle`.
    pub(crate) fn mmap_offset(&self, handle: u32) -> Result<u64> {
        let (file, device, mut offset) = (self.as_raw(), self.device().drm().as_raw(), 0);
        // SAFETY: The file is open.
        to_result(unsafe { bindings::drm_gem_dumb_map_offset(file, device, handle, &mut offset) })?;
        Ok(offset)
    }
}
