// SPDX-License-Identifier: GPL-2.0

//! Frame CRCs, through the `crc` folder that each CRTC has in debugfs.

use super::{Callbacks, CrcSource, Crtc};
use crate::kapi::{
    bindings,
    drm::{refuse, Device},
};
use kernel::{
    error::{from_result, to_result},
    prelude::*,
    sync::atomic::{Acquire, Atomic, Relaxed, Release},
};

/// Readers expect an entry for each frame, even if a tick was late or the CRC was not known yet. At
/// most this many missed entries are added, which leaves room in the core's buffer of 128.
const MAX_BACKLOG: u64 = 64;
/// A value that no CRC has.
const UNKNOWN: u64 = u64::MAX;

pub(super) struct Crc {
    /// Whether there is a source, and with it a reference to the vblank.
    enabled: Atomic<bool>,
    value: Atomic<u64>,
    /// The last frame that has an entry.
    reported: Atomic<u64>,
}

impl Crc {
    pub(super) fn new() -> Self {
        Self {
            enabled: Atomic::new(false),
            value: Atomic::new(UNKNOWN),
            reported: Atomic::new(0),
        }
    }
}

impl Crtc {
    /// Sets the CRC of the frames from now on. `None` holds their entries back until it is known.
    pub(crate) fn set_crc(&self, crc: Option<u32>) {
        self.crc
            .value
            .store(crc.map_or(UNKNOWN, u64::from), Relaxed);
    }

    fn vblank_count(&self) -> u64 {
        // SAFETY: The CRTC is initialised, and has vblank support.
        unsafe { bindings::drm_crtc_vblank_count(self.as_raw()) }
    }

    /// Adds the entries that are due, at a vblank.
    pub(super) fn report_crc(&self) {
        if !self.crc.enabled.load(Acquire) {
            return;
        }
        let Ok(crc) = u32::try_from(self.crc.value.load(Relaxed)) else {
            return;
        };
        let now = self.vblank_count();
        let reported = self.crc.reported.xchg(now, Relaxed);
        for before in reported.max(now.saturating_sub(MAX_BACKLOG))..now {
            // SAFETY: The CRTC is initialised, and its one source has one value to an entry.
            unsafe {
                bindings::ochre_drm_crtc_add_crc_entry(self.as_raw(), (before + 1) as u32, crc)
            };
        }
    }
}

/// # Safety
///
/// Called by the core, as `drm_crtc_funcs::verify_crc_source`.
pub(super) unsafe extern "C" fn verify_source(
    _: *mut bindings::drm_crtc,
    source: *const c_char,
    values: *mut usize,
) -> c_int {
    // SAFETY: The core passes null or a C string.
    if !source.is_null() && unsafe { CStr::from_char_ptr(source) } != c"auto" {
        return refuse!(Driver, EINVAL, "the only CRC source is auto").to_errno();
    }
    // SAFETY: The core passes a place for the count.
    unsafe { values.write(1) };
    0
}

impl<T: CrcSource> Callbacks<T> {
    /// # Safety
    ///
    /// Called by the core, as `drm_crtc_funcs::set_crc_source` of a `Device<T>`.
    pub(super) unsafe extern "C" fn set_crc_source(
        raw: *mut bindings::drm_crtc,
        source: *const c_char,
    ) -> c_int {
        // SAFETY: Only a `Crtc` has this callback.
        let crtc = unsafe { Crtc::from_raw(raw) };
        // SAFETY: The caller vouches for the type of the device.
        let device = unsafe { Device::<T>::from_raw(crtc.device().as_raw()) };
        // SAFETY: Each call below gives up a reference that was taken when enabling.
        let put_vblank = || unsafe { bindings::drm_crtc_vblank_put(raw) };
        from_result(|| {
            if source.is_null() {
                if crtc.crc.enabled.xchg(false, Relaxed) {
                    put_vblank();
                }
                return T::enable_crc(device, crtc.head(), false).map(|()| 0);
            }
            // SAFETY: The CRTC is initialised, and has vblank support.
            to_result(unsafe { bindings::drm_crtc_vblank_get(raw) })?;
            crtc.set_crc(None);
            T::enable_crc(device, crtc.head(), true).inspect_err(|_| put_vblank())?;
            crtc.crc.reported.store(crtc.vblank_count(), Relaxed);
            // The core may admit the next reader before it has disabled the last reader's source.
            if crtc.crc.enabled.xchg(true, Release) {
                put_vblank();
            }
            Ok(0)
        })
    }
}
