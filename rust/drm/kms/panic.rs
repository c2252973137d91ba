// SPDX-License-Identifier: GPL-2.0

//! The memory that the kernel draws its panic screen into.

use super::{Head, Size};
use crate::kapi::{bindings, memory::Drawable};
use core::cell::UnsafeCell;
use kernel::{error::from_result, prelude::*, sync::Arc};

/// Gets a panic screen to hardware that does not scan memory out by itself.
pub(crate) trait PanicFlush: Send + Sync {
    /// Other CPUs have been stopped wherever they were, so this must not sleep or wait for a lock.
    fn flush(&self, screen: &PanicScreen);
}

/// A picture in memory that a head shows.
pub(crate) struct PanicScreen {
    pub(crate) memory: Arc<dyn Drawable>,
    /// The offset of the top left pixel.
    pub(crate) origin: usize,
    pub(crate) pitch: u32,
    pub(crate) size: Size,
    pub(crate) fourcc: u32,
    pub(crate) flush: Option<Arc<dyn PanicFlush>>,
}

/// Protected by the device's panic lock, which the core holds while it draws.
pub(super) type PanicSlot = UnsafeCell<Option<PanicScreen>>;

impl Head {
    /// Says where a panic is to be drawn from now on.
    pub(crate) fn set_panic_screen(&self, _screen: Option<PanicScreen>) {
        #[cfg(CONFIG_DRM_PANIC)]
        {
            let device = self.device().as_raw();
            // SAFETY: The lock protects the slot. The old screen is dropped after unlocking.
            let _old = unsafe {
                let flags = bindings::ochre_drm_panic_lock(device);
                let old = self.panic.get().replace(_screen);
                bindings::ochre_drm_panic_unlock(device, flags);
                old
            };
        }
    }
}

/// # Safety
///
/// `plane` belongs to a head, and the panic lock is held throughout `'a`.
unsafe fn screen<'a>(plane: *mut bindings::drm_plane) -> Option<&'a PanicScreen> {
    // SAFETY: By the contract.
    unsafe { (*Head::from_plane(plane).panic.get()).as_ref() }
}

/// # Safety
///
/// Called by the core, as `drm_plane_helper_funcs::get_scanout_buffer` of a head.
pub(super) unsafe extern "C" fn get_scanout_buffer(
    plane: *mut bindings::drm_plane,
    buffer: *mut bindings::drm_scanout_buffer,
) -> c_int {
    from_result(|| {
        // SAFETY: By the contract. The formats are static.
        let (screen, buffer, format) = unsafe {
            let screen = screen(plane).ok_or(ENODEV)?;
            (
                screen,
                &mut *buffer,
                bindings::drm_format_info(screen.fourcc)
                    .as_ref()
                    .ok_or(EINVAL)?,
            )
        };
        // SAFETY: Both members of the union are arrays of bytes.
        let pixel = unsafe { format.__bindgen_anon_1.cpp[0] };
        let row = usize::from(screen.size.width) * usize::from(pixel);
        let last_row = usize::from(screen.size.height)
            .checked_sub(1)
            .ok_or(EINVAL)?;
        // The core draws wherever these numbers lead it, until it drops the lock.
        let start = screen
            .memory
            .sink()
            .range(screen.origin, last_row * screen.pitch as usize + row)?;
        buffer.format = format;
        (buffer.width, buffer.height) = (screen.size.width.into(), screen.size.height.into());
        buffer.pitch[0] = screen.pitch;
        buffer.map[0].__bindgen_anon_1.vaddr = start.cast();
        Ok(0)
    })
}

/// # Safety
///
/// Called by the core, as `drm_plane_helper_funcs::panic_flush` of a head.
pub(super) unsafe extern "C" fn flush(plane: *mut bindings::drm_plane) {
    // SAFETY: By the contract.
    if let Some(screen) = unsafe { screen(plane) } {
        screen.flush.iter().for_each(|flush| flush.flush(screen));
    }
}
