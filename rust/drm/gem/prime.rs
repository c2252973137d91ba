// SPDX-License-Identifier: GPL-2.0

//! Sharing buffers as dma-bufs.

use super::{fault, Object};
use crate::kapi::bindings;
use core::ptr::NonNull;
use kernel::{module::this_module, prelude::*, ModuleMetadata};

/// The buffer behind a dma-buf that any of the driver's devices has exported.
///
/// # Safety
///
/// `buffer` is live throughout `'a`.
pub(in crate::kapi) unsafe fn exported<'a>(
    buffer: NonNull<bindings::dma_buf>,
) -> Option<&'a Object> {
    // SAFETY: The dma-buf is live, and its operations never change.
    let operations = unsafe { (*buffer.as_ptr()).ops };
    // SAFETY: They are constant, and outlive it.
    let release = unsafe { (*operations).release }?;
    let of_gem: unsafe extern "C" fn(_) = bindings::drm_gem_dmabuf_release;
    if !core::ptr::fn_addr_eq(release, of_gem) {
        return None;
    }
    // SAFETY: The dma-buf is live, and its data never changes.
    let object = unsafe { (*buffer.as_ptr()).priv_ }.cast::<bindings::drm_gem_object>();
    // SAFETY: That release function takes the data for a GEM object, and gives up a reference to
    // it and to its device.
    let functions = unsafe { (*object).funcs };
    // SAFETY: Every GEM object has a constant table of functions.
    let is_ours = core::ptr::eq(unsafe { (*functions).vm_ops }, &fault::OPERATIONS.0);
    // SAFETY: Only an `Object` has these operations, and the dma-buf keeps it and its device alive.
    is_ours.then(|| unsafe { Object::from_raw(object) })
}

/// # Safety
///
/// Called by the core, as `drm_driver::gem_prime_import`.
pub(in crate::kapi::drm) unsafe extern "C" fn import(
    device: *mut bindings::drm_device,
    buffer: *mut bindings::dma_buf,
) -> *mut bindings::drm_gem_object {
    // SAFETY: The core holds a reference to the dma-buf.
    let exported = NonNull::new(buffer).and_then(|buffer| unsafe { exported(buffer) });
    match exported.filter(|object| object.device().as_raw() == device) {
        // The helper would not recognise the device's own dma-buf if it has custom operations.
        Some(own) => {
            // SAFETY: The dma-buf holds a reference, so the count is not zero.
            unsafe { bindings::ochre_drm_gem_object_get(own.as_raw()) };
            own.as_raw()
        }
        // SAFETY: The helper is written to be this callback.
        None => unsafe { bindings::drm_gem_shmem_prime_import_no_map(device, buffer) },
    }
}

/// The operations of a kind of dma-buf.
///
/// # Invariants
///
/// They are static, take a GEM object for the dma-buf's data, and release it as the core's do.
pub(crate) struct DmaBufOperations(pub(in crate::kapi) *const bindings::dma_buf_ops);

/// # Safety
///
/// Called by the core, as `drm_gem_object_funcs::export`.
pub(super) unsafe extern "C" fn export(
    raw: *mut bindings::drm_gem_object,
    flags: c_int,
) -> *mut bindings::dma_buf {
    // SAFETY: Only an `Object` has this callback, and the caller holds a reference to it.
    let object = unsafe { Object::from_raw(raw) };
    let extension = object.extension.as_ref();
    let Some(operations) = extension.and_then(|extension| extension.dma_buf_operations()) else {
        // SAFETY: This is what the core calls where there is no callback.
        return unsafe { bindings::drm_gem_prime_export(raw, flags) };
    };
    let mut export = bindings::dma_buf_export_info {
        exp_name: crate::LocalModule::NAME.as_char_ptr(),
        owner: this_module::<crate::LocalModule>().as_ptr(),
        ops: operations.0,
        size: object.size(),
        flags,
        resv: object.reservation(),
        priv_: raw.cast(),
    };
    // SAFETY: The name and the operations are static, and the dma-buf keeps the module loaded.
    // The helper takes the references that the release function gives up.
    unsafe { bindings::drm_gem_dmabuf_export(object.device().as_raw(), &mut export) }
}
