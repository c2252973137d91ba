// SPDX-License-Identifier: GPL-2.0

//! Dma-bufs that other virtio devices can name by a UUID.

use crate::kapi::{
    bindings,
    drm::gem::{exported, DmaBufOperations},
};
use core::ptr::NonNull;
use kernel::{error::from_result, prelude::*};

/// # Safety
///
/// Called as `virtio_dma_buf_ops::get_uuid`.
unsafe extern "C" fn get_uuid(
    buffer: *mut bindings::dma_buf,
    uuid: *mut bindings::uuid_t,
) -> c_int {
    from_result(|| {
        // SAFETY: The caller holds a reference to the dma-buf.
        let object = unsafe { exported(NonNull::new(buffer).ok_or(EINVAL)?) }.ok_or(EINVAL)?;
        let bytes = object.uuid()?;
        // SAFETY: The caller passes room for the result.
        unsafe { (*uuid).b = bytes };
        Ok(0)
    })
}

const OPERATIONS: &bindings::virtio_dma_buf_ops = &bindings::virtio_dma_buf_ops {
    ops: bindings::dma_buf_ops {
        attach: Some(bindings::virtio_dma_buf_attach),
        detach: Some(bindings::drm_gem_map_detach),
        map_dma_buf: Some(bindings::drm_gem_map_dma_buf),
        unmap_dma_buf: Some(bindings::drm_gem_unmap_dma_buf),
        release: Some(bindings::drm_gem_dmabuf_release),
        mmap: Some(bindings::drm_gem_dmabuf_mmap),
        vmap: Some(bindings::drm_gem_dmabuf_vmap),
        vunmap: Some(bindings::drm_gem_dmabuf_vunmap),
        // SAFETY: Every other field is an optional callback.
        ..unsafe { core::mem::zeroed() }
    },
    device_attach: Some(bindings::drm_gem_map_attach),
    get_uuid: Some(get_uuid),
};

// INVARIANT: They start with the core's operations for GEM objects.
pub(crate) const DMA_BUF: DmaBufOperations =
    DmaBufOperations(core::ptr::from_ref(OPERATIONS).cast());
