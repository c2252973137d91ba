// SPDX-License-Identifier: GPL-2.0

//! The fbdev console of a registered device.

use crate::kapi::bindings;

/// The pixel value of each of the console's colours.
type Palette = [u32; 17];

const BLACK: Palette = [0; 17];

pub(super) enum Console {
    Unwanted,
    Started,
    /// It has no client. These were its colours.
    Stopped(Palette),
}

/// # Safety
///
/// `device` is live.
unsafe fn fbdev(device: *mut bindings::drm_device) -> *mut bindings::drm_fb_helper {
    // SAFETY: The device is live.
    let place = unsafe { &raw const (*device).fb_helper };
    // SAFETY: As above. The last close of an unregistered `/dev/fbN` may be clearing it.
    unsafe { place.read_volatile() }
}

impl Console {
    pub(super) const WANTED: Self = Self::Stopped(BLACK);

    /// # Safety
    ///
    /// `device` is registered, and this is its console and its only client. The console's lock is
    /// not held.
    pub(super) unsafe fn stop(&mut self, device: *mut bindings::drm_device) {
        // SAFETY: A registered device is live.
        let fbdev = unsafe { fbdev(device) };
        if !matches!(self, Self::Started) || fbdev.is_null() {
            return;
        }
        // SAFETY: The helper lives until its client is unregistered, which takes `&mut self`.
        let info = unsafe { &raw const (*fbdev).info };
        // SAFETY: As above. A hotplug may be setting it, if the console has had no monitor yet.
        if unsafe { info.read_volatile() }.is_null() {
            return;
        }
        // SAFETY: As above.
        let palette = unsafe { &raw const (*fbdev).pseudo_palette };
        // SAFETY: As above. Any value is a palette, so someone may be setting it.
        *self = Self::Stopped(unsafe { palette.read_volatile() });
        // SAFETY: The device is registered, and the console is its only client.
        unsafe { bindings::drm_client_dev_unregister(device) };
    }

    /// # Safety
    ///
    /// As for [`Console::stop`].
    pub(super) unsafe fn start(&mut self, device: *mut bindings::drm_device) {
        let Self::Stopped(colours) = *self else {
            return;
        };
        // SAFETY: A registered device is live.
        if !unsafe { fbdev(device) }.is_null() {
            return;
        }
        // SAFETY: The device is registered, and has no client and no helper.
        unsafe { bindings::ochre_drm_client_setup(device) };
        *self = Self::Started;

        // The helper refuses a palette while the device has a master, and the console would then
        // draw black on black until the next VT switch.
        // SAFETY: A registered device is live.
        let fbdev = unsafe { fbdev(device) };
        if fbdev.is_null() || colours == BLACK {
            return;
        }
        // SAFETY: The helper lives until its client is unregistered, which takes `&mut self`.
        let palette = unsafe { &raw mut (*fbdev).pseudo_palette };
        // SAFETY: As above. Any value is a palette, so someone may be setting it.
        if unsafe { palette.read_volatile() } != BLACK {
            return;
        }
        // SAFETY: As above.
        unsafe { palette.write_volatile(colours) };
        // Resuming redraws the text.
        #[cfg(CONFIG_DRM_FBDEV_EMULATION)]
        for is_suspended in [true, false] {
            // SAFETY: The helper is live, and the console's lock is not held.
            unsafe { bindings::drm_fb_helper_set_suspend_unlocked(fbdev, is_suspended) };
        }
    }
}
