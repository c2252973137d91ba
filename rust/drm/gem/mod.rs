// SPDX-License-Identifier: GPL-2.0

//! Buffers: GEM objects in shmem, or imported from another driver.

#[cfg(CONFIG_DRM_OCHRE_KUNIT_TEST)]
pub(crate) mod exporter;
mod fault;
mod mapping;

pub(crate) use mapping::{CpuAccess, DmaTarget, Mapping};

use super::{refuse, Core, Driver, File};
use crate::kapi::{bindings, signal::jiffies};
use core::ptr::NonNull;
use kernel::{
    error::{from_err_ptr, from_result, to_result},
    prelude::*,
    time::Delta,
    types::Opaque,
};

/// A buffer.
///
/// # Invariants
///
/// The object was allocated by [`create_object`], and both it and its device are live.
#[repr(transparent)]
pub(crate) struct Object(Opaque<bindings::drm_gem_shmem_object>);

impl Object {
    /// # Safety
    ///
    /// `raw` satisfies the type invariant throughout `'a`.
    pub(super) unsafe fn from_raw<'a>(raw: *mut bindings::drm_gem_object) -> &'a Self {
        // SAFETY: By the contract; the GEM object is the first field of the shmem object.
        unsafe { &*raw.cast() }
    }

    fn shmem(&self) -> *mut bindings::drm_gem_shmem_object {
        self.0.get()
    }

    fn as_raw(&self) -> *mut bindings::drm_gem_object {
        self.shmem().cast()
    }

    /// The size in bytes, which is a whole number of pages.
    pub(crate) fn size(&self) -> usize {
        // SAFETY: The object is live, and its size never changes.
        unsafe { (*self.as_raw()).size }
    }

    /// A number other than 0 that no other live buffer of the device has.
    pub(crate) fn id(&self) -> u32 {
        // SAFETY: The object is live.
        let node = unsafe { &raw const (*self.as_raw()).vma_node };
        // SAFETY: The shmem helper gave the object its place among the device's offsets, which
        // it keeps. Counted in pages, those run from 2^20 to below 2^29.
        unsafe { bindings::ochre_drm_vma_node_start(node) as u32 }
    }

    /// Waits, for at most `limit`, until no fence stands in the way of reading the buffer or, if
    /// `writing`, of writing it. Gives `EBUSY` after that time, or `ERESTARTSYS`.
    pub(crate) fn wait_idle(&self, writing: bool, limit: Delta) -> Result {
        let usage = if writing {
            bindings::dma_resv_usage_DMA_RESV_USAGE_READ
        } else {
            bindings::dma_resv_usage_DMA_RESV_USAGE_WRITE
        };
        // SAFETY: The object is live, and keeps the same reservation for as long as it is.
        let reservation = unsafe { (*self.as_raw()).resv };
        // SAFETY: The reservation is live, and waiting takes no lock on it.
        match unsafe { bindings::dma_resv_wait_timeout(reservation, usage, true, jiffies(limit)) } {
            0 => Err(EBUSY),
            left => to_result(left.min(0) as c_int),
        }
    }

    /// Maps an imported buffer, which pins it. Any other gives a null mapping.
    ///
    /// Another GPU's video memory cannot be read with plain loads on every architecture, and some
    /// exporters map nothing at all. Both give `EINVAL`.
    pub(super) fn vmap_import(&self) -> Result<bindings::iosys_map> {
        let mut map = bindings::iosys_map::default();
        if self.imported().is_some() {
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

    /// The other driver's buffer that this one stands for.
    fn imported(&self) -> Option<NonNull<bindings::dma_buf>> {
        // SAFETY: The object is live, and its attachment lasts as long as it does.
        unsafe {
            NonNull::new((*self.as_raw()).import_attach)
                .and_then(|attachment| NonNull::new((*attachment.as_ptr()).dmabuf))
        }
    }
}

/// Defines a GEM callback that passes its arguments on to a shmem helper.
macro_rules! forward {
    ($name:ident => $helper:ident($($argument:ident: $type:ty),*) $(-> $result:ty)?) => {
        /// # Safety
        ///
        /// Called by the core, as the `drm_gem_object_funcs` callback of this name.
        unsafe extern "C" fn $name(
            object: *mut bindings::drm_gem_object,
            $($argument: $type),*
        ) $(-> $result)? {
            // SAFETY: The object is a shmem object, and the helper's contract is the callback's.
            unsafe { bindings::$helper(object.cast(), $($argument),*) }
        }
    };
}

forward!(free => drm_gem_shmem_free());
forward!(pin => drm_gem_shmem_pin_locked() -> c_int);
forward!(unpin => drm_gem_shmem_unpin_locked());
forward!(get_sg_table => drm_gem_shmem_get_sg_table() -> *mut bindings::sg_table);
forward!(vmap => drm_gem_shmem_vmap_locked(map: *mut bindings::iosys_map) -> c_int);
forward!(vunmap => drm_gem_shmem_vunmap_locked(map: *mut bindings::iosys_map));

/// # Safety
///
/// Called by the core, as `drm_gem_object_funcs::status`.
unsafe extern "C" fn status(
    object: *mut bindings::drm_gem_object,
) -> bindings::drm_gem_object_status {
    // SAFETY: The object is live. The answer is a statistic, so it is read without the lock.
    let pages = unsafe { (&raw const (*Object::from_raw(object).shmem()).pages).read_volatile() };
    if pages.is_null() {
        0
    } else {
        bindings::drm_gem_object_status_DRM_GEM_OBJECT_RESIDENT
    }
}

const FUNCTIONS: &bindings::drm_gem_object_funcs = &bindings::drm_gem_object_funcs {
    free: Some(free),
    pin: Some(pin),
    unpin: Some(unpin),
    get_sg_table: Some(get_sg_table),
    vmap: Some(vmap),
    vunmap: Some(vunmap),
    status: Some(status),
    mmap: Some(fault::mmap),
    vm_ops: fault::OPERATIONS,
    // SAFETY: Every other field is an optional callback.
    ..unsafe { core::mem::zeroed() }
};

/// The `drm_driver::gem_create_object` callback. The shmem helper frees the result with `kfree()`.
pub(super) extern "C" fn create_object(
    _: *mut bindings::drm_device,
    _: usize,
) -> *mut bindings::drm_gem_object {
    match KBox::new(
        bindings::drm_gem_shmem_object::default(),
        GFP_KERNEL_ACCOUNT,
    ) {
        Ok(mut object) => {
            object.base.funcs = FUNCTIONS;
            KBox::into_raw(object).cast()
        }
        Err(_) => ENOMEM.to_ptr(),
    }
}

/// # Safety
///
/// `file` is an open file of `device`.
unsafe fn create_with_handle(
    device: *mut bindings::drm_device,
    file: *mut bindings::drm_file,
    size: usize,
) -> Result<u32> {
    if size == 0 || size > isize::MAX as usize {
        return Err(EINVAL);
    }
    let mut handle = 0;
    // SAFETY: By the contract. The handle takes a reference of its own.
    unsafe {
        let object = from_err_ptr(bindings::drm_gem_shmem_create(device, size))?.cast();
        let created = bindings::drm_gem_handle_create(file, object, &mut handle);
        bindings::ochre_drm_gem_object_put(object);
        to_result(created)?;
    }
    Ok(handle)
}

/// # Safety
///
/// Called by the core, as `drm_driver::dumb_create`.
pub(super) unsafe extern "C" fn dumb_create<T: Driver>(
    file: *mut bindings::drm_file,
    device: *mut bindings::drm_device,
    request: *mut bindings::drm_mode_create_dumb,
) -> c_int {
    from_result(|| {
        // SAFETY: By the contract, the file belongs to the device, and the request is ours alone.
        unsafe {
            let mut dumb = request.read_unaligned();
            let (pitch, size) = T::dumb_layout(dumb.width, dumb.height, dumb.bpp)?;
            dumb.handle = create_with_handle(device, file, size)?;
            (dumb.pitch, dumb.size) = (pitch, size as u64);
            request.write_unaligned(dumb);
        }
        Ok(0)
    })
}

/// Lets the device's buffers use huge pages, where the kernel has them.
///
/// # Safety
///
/// No one else is using the device yet.
pub(super) unsafe fn enable_huge_pages(_device: &Core) {
    #[cfg(all(CONFIG_TRANSPARENT_HUGEPAGE, CONFIG_ARCH_SUPPORTS_PMD_PFNMAP))]
    // SAFETY: By the contract. If this fails, buffers use small pages. The helper may then leave
    // an error pointer or a released mount behind, which must not be used.
    unsafe {
        let device = _device.as_raw();
        if bindings::ochre_has_transparent_hugepage()
            && (bindings::drm_gem_huge_mnt_create(device, c"within_size".as_char_ptr()) != 0
                || from_err_ptr((*device).huge_mnt).is_err())
        {
            (*device).huge_mnt = core::ptr::null_mut();
        }
    }
}

impl<T: Driver> File<T> {
    /// Creates a zeroed buffer, and returns its handle. Its pages are allocated on first use.
    pub(crate) fn create_buffer(&self, size: usize) -> Result<u32> {
        // SAFETY: The file is open.
        unsafe { create_with_handle(self.device().core().as_raw(), self.as_raw(), size) }
    }

    /// Gives the file a new handle to a buffer of its device.
    pub(crate) fn create_handle(&self, buffer: &Object) -> Result<u32> {
        // SAFETY: The object is live, and its device never changes.
        if unsafe { (*buffer.as_raw()).dev } != self.device().core().as_raw() {
            return Err(EINVAL);
        }
        let mut handle = 0;
        // SAFETY: The file is open, and the object is live and of the same device.
        to_result(unsafe {
            bindings::drm_gem_handle_create(self.as_raw(), buffer.as_raw(), &mut handle)
        })?;
        Ok(handle)
    }

    pub(crate) fn close_handle(&self, handle: u32) {
        // SAFETY: The file is open, and the core refuses a handle that it does not have.
        unsafe { bindings::drm_gem_handle_delete(self.as_raw(), handle) };
    }

    /// Passes the buffer with `handle` to `task`, or gives `ENOENT`.
    pub(crate) fn with_buffer<R>(
        &self,
        handle: u32,
        task: impl FnOnce(&Object) -> Result<R>,
    ) -> Result<R> {
        // SAFETY: The file is open.
        let raw = unsafe { bindings::drm_gem_object_lookup(self.as_raw(), handle) };
        if raw.is_null() {
            return Err(refuse!(
                Driver,
                ENOENT,
                "no buffer has the handle {}",
                handle
            ));
        }
        // SAFETY: The lookup took a reference, and the file keeps the object's device alive.
        let result = task(unsafe { Object::from_raw(raw) });
        // SAFETY: This drops the lookup's reference, after its last use.
        unsafe { bindings::ochre_drm_gem_object_put(raw) };
        result
    }

    /// The offset at which this file can `mmap()` the buffer with `handle`.
    pub(crate) fn mmap_offset(&self, handle: u32) -> Result<u64> {
        let mut offset = 0;
        // SAFETY: The file is open.
        to_result(unsafe {
            bindings::drm_gem_dumb_map_offset(
                self.as_raw(),
                self.device().core().as_raw(),
                handle,
                &mut offset,
            )
        })?;
        Ok(offset)
    }
}
