// SPDX-License-Identifier: GPL-2.0

//! The memory that the kernel draws its panic screen into.

use super::{Crtc, Plane, Size};
use crate::kapi::{bindings, memory::ScanoutMemory};
use core::cell::UnsafeCell;
use kernel::{error::from_result, prelude::*, sync::Arc};

/// Gets a panic screen to hardware that does not scan memory out by itself.
pub(crate) trait PanicFlush: Send + Sync {
    /// Other CPUs have been stopped wherever they were, so this must not sleep or wait for a lock.
    fn flush(&self, screen: &PanicScreen);
}

/// A picture in memory that a head shows.
pub(crate) struct PanicScreen {
    pub(crate) memory: Arc<dyn ScanoutMemory>,
    /// The offset of the top left pixel.
    pub(crate) origin: usize,
    pub(crate) pitch: u32,
    pub(crate) size: Size,
    pub(crate) fourcc: u32,
    pub(crate) flush: Option<Arc<dyn PanicFlush>>,
}

/// Protected by the device's panic lock, which the core holds while it draws.
pub(super) type PanicSlot = UnsafeCell<Option<PanicScreen>>;

impl Crtc {
    /// Says where a panic is to be drawn from now on.
    pub(crate) fn set_panic_screen(&self, _screen: Option<PanicScreen>) {
        #[cfg(CONFIG_DRM_PANIC)]
        {
            let device = self.device().as_raw();
            // SAFETY: The device is live, and has its mode configuration.
            let flags = unsafe { bindings::ochre_drm_panic_lock(device) };
            // SAFETY: The lock protects the slot. The old screen is dropped after unlocking.
            let _old = unsafe { self.panic.get().replace(_screen) };
            // SAFETY: It was locked above, with these flags.
            unsafe { bindings::ochre_drm_panic_unlock(device, flags) };
        }
    }
}

/// # Safety
///
/// `plane` belongs to a [`Plane`], and the panic lock is held throughout `'a`.
unsafe fn screen<'a>(plane: *mut bindings::drm_plane) -> Option<&'a PanicScreen> {
    // SAFETY: The caller vouches for the type of the plane.
    let plane = unsafe { Plane::from_raw(plane) };
    // SAFETY: The lock protects the slot.
    unsafe { &*plane.device().crtc(plane.head())?.panic.get() }.as_ref()
}

/// # Safety
///
/// Called by the core, as `drm_plane_helper_funcs::get_scanout_buffer`.
pub(super) unsafe extern "C" fn get_scanout_buffer(
    plane: *mut bindings::drm_plane,
    buffer: *mut bindings::drm_scanout_buffer,
) -> c_int {
    from_result(|| {
        // SAFETY: Only a `Plane` has this callback, which the core calls under the panic lock.
        let screen = unsafe { screen(plane) }.ok_or(ENODEV)?;
        // SAFETY: This only searches a static table.
        let format = unsafe { bindings::drm_format_info(screen.fourcc) };
        // SAFETY: The result is null, or in that table.
        let format = unsafe { format.as_ref() }.ok_or(EINVAL)?;
        // SAFETY: Both members of the union are arrays of bytes.
        let pixel = unsafe { format.__bindgen_anon_1.cpp[0] };
        let row = usize::from(screen.size.width) * usize::from(pixel);
        let last_row = usize::from(screen.size.height)
            .checked_sub(1)
            .ok_or(EINVAL)?;
        // SAFETY: The core passes a buffer for this call to fill.
        let buffer = unsafe { &mut *buffer };
        buffer.format = format;
        (buffer.width, buffer.height) = (screen.size.width.into(), screen.size.height.into());
        buffer.pitch[0] = screen.pitch;
        // The core draws wherever these numbers lead it, with interrupts off until it is done.
        screen.memory.draw(&mut |sink| {
            let start = sink.range(screen.origin, last_row * screen.pitch as usize + row)?;
            buffer.map[0].__bindgen_anon_1.vaddr = start.cast();
            Ok(())
        })?;
        Ok(0)
    })
}

/// # Safety
///
/// Called by the core, as `drm_plane_helper_funcs::panic_flush`.
pub(super) unsafe extern "C" fn flush(plane: *mut bindings::drm_plane) {
    // SAFETY: Only a `Plane` has this callback, which the core calls under the panic lock.
    if let Some(screen) = unsafe { screen(plane) } {
        screen.flush.iter().for_each(|flush| flush.flush(screen));
    }
}
