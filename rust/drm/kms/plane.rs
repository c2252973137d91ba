// SPDX-License-Identifier: GPL-2.0

//! Planes.

use super::{
    console::ConsoleRotation, panic, Callbacks, HeadConfig, KmsDriver, Layout, ModeObject,
    PlaneConfig, PlaneProperties,
};
use crate::kapi::{bindings, drm::DrmDevice};
use core::ptr::{null, null_mut};
use kernel::{error::to_result, prelude::*, sync::atomic::Atomic, types::Opaque};

/// The `type` property.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u32)]
pub(crate) enum PlaneType {
    Primary = bindings::drm_plane_type_DRM_PLANE_TYPE_PRIMARY,
    Overlay = bindings::drm_plane_type_DRM_PLANE_TYPE_OVERLAY,
    Cursor = bindings::drm_plane_type_DRM_PLANE_TYPE_CURSOR,
}

/// A plane.
///
/// # Invariants
///
/// Outside [`Device::new`](crate::kapi::drm::Device::new), it is pinned and has been initialised.
#[repr(C)]
pub(crate) struct Plane {
    raw: Opaque<bindings::drm_plane>,
    index: usize,
    head: usize,
    slot: usize,
    plane_type: PlaneType,
    config: PlaneConfig,
    /// The framebuffer in the current state, for a look without the plane's lock.
    pub(super) framebuffer: Atomic<*mut bindings::drm_framebuffer>,
    pub(super) console_rotation: ConsoleRotation,
}

// SAFETY: The core's locks protect the C object, and the rest is constant or atomic.
unsafe impl Send for Plane {}
// SAFETY: As above.
unsafe impl Sync for Plane {}

/// The core refuses async flips on any other plane than the primary.
///
/// # Safety
///
/// Called by the core, as `drm_plane_funcs::format_mod_supported_async`.
unsafe extern "C" fn flips_async(plane: *mut bindings::drm_plane, _: u32, _: u64) -> bool {
    // SAFETY: Only a `Plane` has this callback.
    unsafe { Plane::from_raw(plane) }.plane_type == PlaneType::Primary
}

/// # Safety
///
/// Called by the helpers, as `drm_plane_helper_funcs::atomic_check`.
unsafe extern "C" fn atomic_check(
    plane: *mut bindings::drm_plane,
    commit: *mut bindings::drm_atomic_commit,
) -> c_int {
    // SAFETY: The helpers pass a live commit, and a plane of its device.
    let state = unsafe { bindings::ochre_drm_atomic_get_new_plane_state(commit, plane) };
    // SAFETY: They check only planes that are part of the commit, whose new states are ours.
    let state = unsafe { &mut *state };
    if state.crtc.is_null() {
        state.visible = false;
        return 0;
    }
    // SAFETY: The commit is live, and the state's CRTC is of its device.
    let crtc = unsafe { bindings::ochre_drm_atomic_get_new_crtc_state(commit, state.crtc) };
    // SAFETY: Only a `Plane` has this callback.
    let plane = unsafe { Plane::from_raw(plane) };
    // SAFETY: A plane brings its CRTC into a commit, so both states are there.
    unsafe { plane.check_state(state, crtc) }
}

const FUNCTIONS: &bindings::drm_plane_funcs = &bindings::drm_plane_funcs {
    update_plane: Some(bindings::drm_atomic_helper_update_plane),
    disable_plane: Some(bindings::drm_atomic_helper_disable_plane),
    destroy: Some(bindings::drm_plane_cleanup),
    atomic_create_state: Some(bindings::drm_atomic_helper_plane_create_state),
    atomic_duplicate_state: Some(bindings::drm_atomic_helper_plane_duplicate_state),
    atomic_destroy_state: Some(bindings::drm_atomic_helper_plane_destroy_state),
    format_mod_supported_async: Some(flips_async),
    // SAFETY: Every other field is an optional callback.
    ..unsafe { core::mem::zeroed() }
};

impl<T: KmsDriver> Callbacks<T> {
    const CURSOR: &'static bindings::drm_plane_funcs = &bindings::drm_plane_funcs {
        update_plane: Some(Self::update_cursor),
        ..*FUNCTIONS
    };
}

const HELPER: &bindings::drm_plane_helper_funcs = &bindings::drm_plane_helper_funcs {
    atomic_check: Some(atomic_check),
    // SAFETY: Every other field is an optional callback.
    ..unsafe { core::mem::zeroed() }
};

const PRIMARY_HELPER: &bindings::drm_plane_helper_funcs = &bindings::drm_plane_helper_funcs {
    get_scanout_buffer: Some(panic::get_scanout_buffer),
    panic_flush: Some(panic::flush),
    ..*HELPER
};

impl Plane {
    pub(super) fn new(
        index: usize,
        head: usize,
        slot: usize,
        plane_type: PlaneType,
        config: PlaneConfig,
    ) -> Result<Pin<KBox<Self>>> {
        let plane = Self {
            raw: Opaque::zeroed(),
            index,
            head,
            slot,
            plane_type,
            config,
            framebuffer: Atomic::new(null_mut()),
            console_rotation: ConsoleRotation::new(),
        };
        Ok(KBox::pin(plane, GFP_KERNEL)?)
    }

    /// # Safety
    ///
    /// This is the only call for this plane, which belongs to `device`, a `Device<T>` that no one
    /// else is using.
    pub(super) unsafe fn init<T: KmsDriver>(
        &self,
        device: &DrmDevice,
        head: &HeadConfig,
    ) -> Result {
        // The list ends in `DRM_FORMAT_MOD_INVALID`.
        const MODIFIERS: [u64; 2] = [Layout::LINEAR, (1 << 56) - 1];
        let (raw, is_cursor) = (self.as_raw(), self.plane_type == PlaneType::Cursor);
        let functions = if is_cursor {
            Callbacks::<T>::CURSOR
        } else {
            FUNCTIONS
        };
        let formats = self.config.formats;
        // SAFETY: The plane is zeroed, and stays in place until the mode configuration has been
        // cleaned up. The core copies the formats and the modifiers.
        to_result(unsafe {
            bindings::drm_universal_plane_init(
                device.as_raw(),
                raw,
                1 << self.head,
                functions,
                formats.as_ptr(),
                formats.len().try_into()?,
                MODIFIERS.as_ptr(),
                self.plane_type as u32,
                null(),
            )
        })?;
        let helper = if self.plane_type == PlaneType::Primary {
            PRIMARY_HELPER
        } else {
            HELPER
        };
        // SAFETY: No one else is using the plane, and the table is static.
        unsafe { (*raw).helper_private = helper };
        // SAFETY: The plane is initialised. The core does not report a failure to create this.
        if self.config.has_hotspot && unsafe { (*raw).hotspot_y_property }.is_null() {
            return Err(ENOMEM);
        }
        // SAFETY: The plane is initialised, and its device is not registered.
        unsafe { bindings::drm_plane_enable_fb_damage_clips(raw) };

        // SAFETY: As above.
        unsafe { self.add_properties(head) }
    }

    /// # Safety
    ///
    /// The plane is initialised, and its device is not registered, so it may gain properties.
    unsafe fn add_properties(&self, head: &HeadConfig) -> Result {
        let (raw, slot, defaults) = (self.as_raw(), self.slot as u32, PlaneProperties::DEFAULT);
        if self.config.rotates {
            let upright = bindings::DRM_MODE_ROTATE_0;
            let all = bindings::DRM_MODE_ROTATE_MASK | bindings::DRM_MODE_REFLECT_MASK;
            // SAFETY: The plane may gain properties, and the default is among the rotations.
            to_result(unsafe { bindings::drm_plane_create_rotation_property(raw, upright, all) })?;
        }
        let mut blend_modes = 1 << bindings::DRM_MODE_BLEND_PREMULTI;
        if self.config.blends {
            blend_modes |= (1 << bindings::DRM_MODE_BLEND_COVERAGE)
                | (1 << bindings::DRM_MODE_BLEND_PIXEL_NONE);
            let top = slot.max(head.overlays.iter().flatten().count() as u32);
            // SAFETY: The plane may gain properties, and its slot is within the range.
            to_result(unsafe { bindings::drm_plane_create_zpos_property(raw, slot, 0, top) })?;
            // SAFETY: The plane may gain properties.
            to_result(unsafe { bindings::drm_plane_create_alpha_property(raw) })?;
        } else if head.planes().any(|(_, other)| other.blends) {
            // SAFETY: The plane may gain properties.
            to_result(unsafe { bindings::drm_plane_create_zpos_immutable_property(raw, slot) })?;
        }
        if self.config.converts_yuv {
            // SAFETY: The plane may gain properties, and the masks have every value.
            to_result(unsafe {
                bindings::drm_plane_create_color_properties(
                    raw,
                    (1 << bindings::drm_color_encoding_DRM_COLOR_ENCODING_MAX) - 1,
                    (1 << bindings::drm_color_range_DRM_COLOR_RANGE_MAX) - 1,
                    defaults.color_encoding as u32,
                    defaults.color_range as u32,
                )
            })?;
        }
        // SAFETY: The plane may gain properties.
        to_result(unsafe { bindings::drm_plane_create_blend_mode_property(raw, blend_modes) })
    }

    /// Refuses scaling beyond the plane's limits, and works out `visible`.
    ///
    /// # Safety
    ///
    /// `state` is a valid state of this plane, and `crtc` one of the CRTC that it names.
    pub(super) unsafe fn check_state(
        &self,
        state: &mut bindings::drm_plane_state,
        crtc: *const bindings::drm_crtc_state,
    ) -> c_int {
        let one = bindings::DRM_PLANE_NO_SCALING as c_int;
        let least = one / c_int::from(self.config.max_upscale.max(1));
        let most = one * c_int::from(self.config.max_downscale);
        // SAFETY: The caller vouches for both states.
        unsafe {
            bindings::drm_atomic_helper_check_plane_state(state, crtc, least, most, true, true)
        }
    }

    /// # Safety
    ///
    /// `raw` belongs to a plane that is live throughout `'a`.
    pub(super) unsafe fn from_raw<'a>(raw: *mut bindings::drm_plane) -> &'a Self {
        // SAFETY: The C object is the first field.
        unsafe { &*raw.cast() }
    }

    pub(super) fn as_raw(&self) -> *mut bindings::drm_plane {
        self.raw.get()
    }

    pub(super) fn device(&self) -> &DrmDevice {
        // SAFETY: The plane is initialised, and its device never changes.
        let device = unsafe { (*self.as_raw()).dev };
        // SAFETY: That is the `DrmDevice` which owns the plane.
        unsafe { DrmDevice::from_raw(device) }
    }

    pub(super) fn lock(&self) -> *mut bindings::drm_modeset_lock {
        // SAFETY: The plane is live.
        unsafe { &raw mut (*self.as_raw()).mutex }
    }

    /// # Safety
    ///
    /// This task holds the plane's lock for as long as it uses the result.
    pub(super) unsafe fn state(&self) -> &bindings::drm_plane_state {
        // SAFETY: The lock protects the pointer.
        let state = unsafe { (*self.as_raw()).state };
        // SAFETY: A plane always has a state, which only the holder of the lock replaces or writes.
        unsafe { &*state }
    }

    pub(crate) fn object(&self) -> ModeObject {
        ModeObject::Plane(self.index)
    }

    /// Its place among all the device's planes.
    pub(crate) fn index(&self) -> usize {
        self.index
    }

    pub(crate) fn head(&self) -> usize {
        self.head
    }

    /// The plane's place in its head: the primary plane, then the overlays, then the cursor.
    pub(crate) fn slot(&self) -> usize {
        self.slot
    }

    pub(crate) fn plane_type(&self) -> PlaneType {
        self.plane_type
    }

    pub(crate) fn config(&self) -> &PlaneConfig {
        &self.config
    }

    pub(super) fn default_properties(&self) -> PlaneProperties {
        // SAFETY: The plane is initialised, and has gained all its properties.
        let has_zpos = !unsafe { (*self.as_raw()).zpos_property }.is_null();
        PlaneProperties {
            zpos: if has_zpos { self.slot as u32 } else { 0 },
            ..PlaneProperties::DEFAULT
        }
    }
}
