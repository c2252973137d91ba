// SPDX-License-Identifier: GPL-2.0

//! Atomic mode setting, for devices whose heads are independent of each other.
//!
//! A head is a [`Crtc`], a [`Connector`] and some [`Plane`]s, which work only with each other. The
//! driver describes each head in a [`Config`], and implements [`KmsDriver`]. It never holds the C
//! states: it looks at a proposed [`CrtcState`] while the commit can still fail, takes what it
//! needs, and is handed that back when it is time to show it.
//!
//! ```
//! use crate::kapi::drm::{kms::CrtcState, Driver};
//!
//! /// How many planes a commit gives a picture to.
//! fn planes_lit<T: Driver>(state: &CrtcState<'_, T>) -> usize {
//!     state.planes().filter(|plane| plane.framebuffer.is_some()).count()
//! }
//! ```

mod builder;
mod check;
mod commit;
mod config;
mod connector;
mod console;
mod crc;
mod crtc;
pub(super) mod crtc_commit;
mod cursor;
mod fence;
mod framebuffer;
#[cfg(CONFIG_DRM_OCHRE_LEASES)]
pub(crate) mod internals;
pub(super) mod locks;
mod modes;
mod objects;
mod options;
mod panic;
mod plane;
mod properties;
mod state;
mod tail;
mod vblank;

pub(crate) use config::*;
pub(crate) use connector::Connector;
pub(crate) use crtc::Crtc;
pub(crate) use fence::FENCE_TIMEOUT;
pub(crate) use framebuffer::{DriverFramebuffer, Framebuffer, Layout};
pub(crate) use modes::{EdidSource, Modes, Timing, EDID_BLOCK};
pub(super) use objects::ModeObjects;
pub(crate) use objects::{bit, indices, ModeObject, ObjectSet, MAX_HEADS, MAX_PLANES};
pub(crate) use options::{CrcSource, DeferredWork, DirectUpdates, Options};
pub(crate) use panic::{PanicFlush, PanicScreen};
pub(crate) use plane::{Plane, PlaneType};
pub(crate) use properties::{BlendMode, ColorEncoding, ColorRange, PlaneProperties, Rotation};
pub(crate) use state::{CrtcState, PlaneState};

use super::{Device, Driver};
use crate::kapi::bindings;
use core::marker::PhantomData;
use kernel::{error::to_result, prelude::*};

/// The entries in a gamma table.
pub(crate) const GAMMA_SIZE: usize = 256;

/// When an update has to be on the screen.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum CommitMode {
    /// By the time [`KmsDriver::commit`] returns. The buffers that it replaces are then reused.
    Blocking,
    /// As soon as the hardware can. Replaced buffers are reused as after a blocking one.
    Nonblocking,
    /// A nonblocking one that may tear. [`KmsDriver::prepare`] sees it as `Nonblocking`.
    AsyncFlip,
    /// Within a refresh. The caller holds the head's locks, so do not wait for the hardware.
    AsyncCursor,
}

/// The mode-setting half of a driver. A `head` is an index into [`Config::heads`].
pub(crate) trait KmsDriver: Driver {
    /// What a commit does to one head, with everything that it needs in order to do it.
    type Update: Send;

    /// The optional traits that the driver implements.
    const OPTIONS: Options<Self> = Options::NONE;

    /// Whether a monitor is attached.
    fn is_connected(_device: &Device<Self>, _head: usize) -> bool {
        true
    }

    /// Lists the modes of the attached monitor.
    fn list_modes(device: &Device<Self>, head: usize, modes: &mut Modes<'_>);

    /// Whether a head can show a mode of `size`, given the `modes` of its [`HeadConfig`].
    fn accepts_mode(_device: &Device<Self>, _head: usize, modes: &ModeRange, size: Size) -> bool {
        modes.contains(size)
    }

    /// Refuses a state that cannot be shown. The commit may be a test, so this must have no effect.
    fn check(_device: &Device<Self>, _state: &CrtcState<'_, Self>) -> Result {
        Ok(())
    }

    /// Gets all that a checked state needs. The commit may still fail afterwards. Only a blocking
    /// one may wait for the hardware here.
    fn prepare(
        device: &Device<Self>,
        state: &CrtcState<'_, Self>,
        mode: CommitMode,
    ) -> Result<Self::Update>;

    /// A commit failed, perhaps after this head had been prepared.
    fn cleanup(_device: &Device<Self>, _head: usize) {}

    /// Shows an update. The updates of any one plane arrive in the order of their commits.
    fn commit(device: &Device<Self>, head: usize, update: Self::Update, mode: CommitMode);
}

/// The C callback tables of a driver.
struct Callbacks<T>(PhantomData<T>);

impl<T: KmsDriver> Callbacks<T> {
    const MODE_CONFIG: &'static bindings::drm_mode_config_funcs =
        &bindings::drm_mode_config_funcs {
            fb_create: Some(Self::create_framebuffer),
            mode_valid: Some(modes::timing_valid),
            atomic_check: Some(T::OPTIONS.atomic_check),
            atomic_commit: Some(T::OPTIONS.atomic_commit),
            // SAFETY: Every other field is an optional callback.
            ..unsafe { core::mem::zeroed() }
        };
}

/// Registers the mode-setting objects. The device's managed actions clean them up, also on failure.
///
/// # Safety
///
/// This is the only call for `device`, which no one else is using yet, and whose objects were
/// allocated for `config`.
pub(super) unsafe fn init<T: KmsDriver>(device: &Device<T>, config: &Config<'_>) -> Result {
    let (drm, raw) = (device.drm(), device.drm().as_raw());
    if !drm.planes().any(|plane| plane.config().has_hotspot) {
        // SAFETY: No one else is using the device.
        unsafe { (*raw).driver_features &= !bindings::drm_driver_feature_DRIVER_CURSOR_HOTSPOT };
    }
    // SAFETY: The device is live, and this is its only initialisation.
    to_result(unsafe { bindings::ochre_drmm_mode_config_init(raw) })?;
    {
        // SAFETY: No one else is using the device, and the core is not called during the borrow.
        let modes = unsafe { &mut (*raw).mode_config };
        modes.funcs = Callbacks::<T>::MODE_CONFIG;
        (modes.min_width, modes.min_height) = (1, 1);
        modes.max_width = config.max_framebuffer.width.into();
        modes.max_height = config.max_framebuffer.height.into();
        (modes.cursor_width, modes.cursor_height) =
            (CURSOR_SIZE.width.into(), CURSOR_SIZE.height.into());
        modes.preferred_depth = config.preferred_depth;
        modes.async_page_flip = true;
    }

    if config.heads.is_empty() {
        let mode_setting = bindings::drm_driver_feature_DRIVER_MODESET
            | bindings::drm_driver_feature_DRIVER_ATOMIC;
        // SAFETY: No one else is using the device.
        unsafe { (*raw).driver_features &= !mode_setting };
        return Ok(());
    }

    // The core numbers objects in order of creation, so its indices match ours.
    for ((crtc, connector), head) in drm.crtcs().zip(drm.connectors()).zip(config.heads) {
        for plane in drm.planes_of(crtc.head()) {
            // SAFETY: The plane is visited once, and its device is a `Device<T>`.
            unsafe { plane.init::<T>(drm, head) }?;
        }
        // SAFETY: The CRTC is visited once, after its planes, and the device is a `Device<T>`.
        unsafe { crtc.init::<T>(drm, head) }?;
        // SAFETY: The connector is visited once, and the device is a `Device<T>`.
        unsafe { connector.init::<T>(drm, head) }?;
    }
    // SAFETY: The device has that many CRTCs, and no vblank state yet.
    to_result(unsafe { bindings::drm_vblank_init(raw, drm.crtcs().len() as c_uint) })?;
    // SAFETY: All objects exist, and none has a state yet.
    to_result(unsafe { bindings::drm_mode_config_create_initial_state(raw) })
}
