// SPDX-License-Identifier: GPL-2.0

//! For KUnit: another driver's buffers, of kinds that no emulated device exports.
//!
//! ```
//! use crate::kapi::drm::{gem::exporter::Memory, DrmDevice};
//!
//! fn refuses_video_memory(device: &DrmDevice) -> Result<bool> {
//!     Ok(Memory::Io.add_framebuffer(device)? == Err(EINVAL))
//! }
//! ```

use crate::kapi::{bindings, drm::DrmDevice};
use core::ptr::null;
use kernel::{
    error::{from_err_ptr, to_result},
    page::PAGE_SIZE,
    prelude::*,
    types::{Opaque, ScopeGuard},
};

/// Where a buffer lives.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Memory {
    System = 1,
    Io,
    Unmappable,
}

/// What a buffer is mapped to. Nothing reads it.
static PIXELS: [u8; PAGE_SIZE] = [0; PAGE_SIZE];

/// # Safety
///
/// Called by the core, as `dma_buf_ops::vmap`.
unsafe extern "C" fn vmap(buffer: *mut bindings::dma_buf, map: *mut bindings::iosys_map) -> c_int {
    // SAFETY: The core passes a live buffer.
    let memory = unsafe { (*buffer).priv_.addr() };
    // SAFETY: The core passes a map for this call to fill.
    let map = unsafe { &mut *map };
    map.__bindgen_anon_1.vaddr = PIXELS.as_ptr().cast_mut().cast();
    map.is_iomem = memory == Memory::Io as usize;
    0
}

extern "C" fn map(
    _: *mut bindings::dma_buf_attachment,
    _: bindings::dma_data_direction,
) -> *mut bindings::sg_table {
    EINVAL.to_ptr()
}

extern "C" fn unmap(
    _: *mut bindings::dma_buf_attachment,
    _: *mut bindings::sg_table,
    _: bindings::dma_data_direction,
) {
}

extern "C" fn release(_: *mut bindings::dma_buf) {}

const OPERATIONS: &bindings::dma_buf_ops = &bindings::dma_buf_ops {
    map_dma_buf: Some(map),
    unmap_dma_buf: Some(unmap),
    release: Some(release),
    vmap: Some(vmap),
    // SAFETY: Every other field is an optional callback.
    ..unsafe { core::mem::zeroed() }
};

const WITHOUT_VMAP: &bindings::dma_buf_ops = &bindings::dma_buf_ops {
    vmap: None,
    ..*OPERATIONS
};

impl Memory {
    /// Imports such a buffer, and returns what `ADDFB2` would say to a framebuffer in it.
    pub(crate) fn add_framebuffer(self, device: &DrmDevice) -> Result<Result> {
        let device = device.as_raw();
        let export = bindings::dma_buf_export_info {
            exp_name: c"ochre-kunit".as_char_ptr(),
            owner: kernel::module::this_module::<crate::LocalModule>().as_ptr(),
            ops: if self == Self::Unmappable {
                WITHOUT_VMAP
            } else {
                OPERATIONS
            },
            size: PAGE_SIZE,
            priv_: core::ptr::without_provenance_mut(self as usize),
            ..Default::default()
        };
        // SAFETY: The name and the operations are static, and the buffer keeps the module loaded.
        let buffer = from_err_ptr(unsafe { bindings::dma_buf_export(&export) })?;
        // SAFETY: This drops the first reference, after its last use.
        let _buffer = ScopeGuard::new(|| unsafe { bindings::dma_buf_put(buffer) });
        // SAFETY: The device and the buffer are live.
        let imported = unsafe { bindings::drm_gem_shmem_prime_import_no_map(device, buffer) };
        let object = from_err_ptr(imported)?;
        // SAFETY: This drops the first reference, after its last use.
        let _object = ScopeGuard::new(|| unsafe { bindings::ochre_drm_gem_object_put(object) });

        let client = Opaque::<bindings::drm_client_dev>::zeroed();
        let name = c"kunit".as_char_ptr();
        // SAFETY: The client is zeroed, and stays in place until it is released.
        to_result(unsafe { bindings::drm_client_init(device, client.get(), name, null()) })?;
        // SAFETY: The client was initialised above, and is never registered.
        let _client = ScopeGuard::new(|| unsafe { bindings::drm_client_release(client.get()) });
        // SAFETY: An initialised client has an open file.
        let file = unsafe { (*client.get()).file };
        let mut request = bindings::drm_mode_fb_cmd2 {
            width: 1,
            height: 1,
            pixel_format: u32::from_le_bytes(*b"XR24"),
            pitches: [4, 0, 0, 0],
            ..Default::default()
        };
        // SAFETY: The file and the object are live, and of the same device.
        to_result(unsafe {
            bindings::drm_gem_handle_create(file, object, &mut request.handles[0])
        })?;
        // SAFETY: The core knows this format.
        let format = unsafe { bindings::drm_format_info(request.pixel_format) };
        // SAFETY: The device is live, and its callbacks are set before it is registered.
        let callbacks = unsafe { (*device).mode_config.funcs };
        // SAFETY: Every `DrmDevice` has a static table of them.
        let create = unsafe { (*callbacks).fb_create }.ok_or(EINVAL)?;
        // SAFETY: These are the arguments that the core would pass, and they pass its checks.
        let created = from_err_ptr(unsafe { create(device, file, format, &request) });
        Ok(created.map(|framebuffer| {
            // SAFETY: The framebuffer was just created.
            let object = unsafe { &raw mut (*framebuffer).base };
            // SAFETY: This drops its only reference.
            unsafe { bindings::drm_mode_object_put(object) };
        }))
    }
}
