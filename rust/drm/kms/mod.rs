// SPDX-License-Identifier: GPL-2.0

//! Atomic mode setting, for devices whose heads are all alike and independent.
//!
//! A head is a CRTC, an encoder, a connector, a primary plane and a cursor plane, which work only
//! with each other. The driver never sees their C states: it looks at a proposed [`Change`] while
//! the commit can still fail, takes what it needs, and is handed that back when it is time to
//! show it.

mod change;
mod commit;
mod connector;
mod fence;
mod framebuffer;
mod head;
mod internal;
mod objects;
mod panic;
mod unlocked;
mod vblank;

pub(crate) use change::{Change, Placement, PlaneChange};
pub(crate) use connector::{
    ConnectorType, EdidSource, Modes, Orientation, Panel, Timing, EDID_BLOCK,
};
pub(crate) use fence::FENCE_TIMEOUT;
pub(crate) use framebuffer::{Framebuffer, Layout};
pub(crate) use head::Head;
pub(crate) use objects::{Kind, Object, ObjectSet, MAX_HEADS};
pub(crate) use panic::{PanicFlush, PanicScreen};
pub(super) use unlocked::Unlocked;

use super::{gem, Device, Driver, File};
use crate::kapi::{bindings, uapi};
use core::marker::PhantomData;
use kernel::{error::to_result, prelude::*};

/// The entries in a gamma table.
pub(crate) const GAMMA_SIZE: usize = 256;

/// A width and a height, in pixels.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Size {
    pub(crate) width: u16,
    pub(crate) height: u16,
}

/// What a device can do.
pub(crate) struct Config<'a> {
    /// From 1 to [`MAX_HEADS`].
    pub(crate) heads: usize,
    /// A bit for each head that desktops should leave alone.
    pub(crate) non_desktop: u32,
    pub(crate) connector_type: ConnectorType,
    pub(crate) panel: Option<Panel>,
    pub(crate) primary_formats: &'a [u32],
    pub(crate) cursor_formats: &'a [u32],
    pub(crate) max_framebuffer: Size,
    pub(crate) max_cursor: Size,
    /// Whether a host draws the cursor, and so needs to know its hotspot.
    pub(crate) host_cursor: bool,
    pub(crate) preferred_depth: u32,
}

/// When an update has to be on the screen.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Due {
    /// By the time that [`Kms::present`] returns. The buffers that it replaces are then reused.
    Now,
    /// As soon as the hardware can. The buffers that it replaces are reused as for [`Due::Now`].
    Next,
    /// Within a refresh. The caller holds the head's locks, so do not wait for the hardware.
    Soon,
}

/// The mode-setting half of a driver. A `head` is an index below [`Config::heads`].
pub(crate) trait Kms: Driver {
    /// What a commit does to one head, with everything that it needs in order to do it.
    type Update: Send;

    /// Whether a monitor is attached.
    fn is_connected(device: &Device<Self>, head: usize) -> bool;

    /// Lists the modes of the attached monitor.
    fn list_modes(device: &Device<Self>, head: usize, modes: &mut Modes<'_>);

    /// Whether the hardware can show a mode of this size. Its timing has been checked.
    fn can_show(device: &Device<Self>, size: Size) -> bool;

    /// Makes the data of a new framebuffer. The console has no `file`.
    fn create_framebuffer(device: &Device<Self>, file: Option<&File<Self>>) -> Self::Framebuffer;

    /// A framebuffer in `buffer` has been destroyed. This is not called after an unplug.
    fn framebuffer_gone(device: &Device<Self>, buffer: &gem::Object);

    /// Parts of a framebuffer, or all of it if `clips` is empty, have been drawn into. The
    /// console has no `file`.
    fn dirty(
        device: &Device<Self>,
        framebuffer: &Framebuffer<Self>,
        file: Option<&File<Self>>,
        clips: impl ExactSizeIterator<Item = uapi::drm_clip_rect> + Clone,
    ) -> Result;

    /// Decides whether `file` may make a commit that involves `objects`. `moved` are those that
    /// were passed to [`Core::settle`](super::Core::settle) since its ioctl began.
    fn authorize(file: &File<Self>, objects: ObjectSet, moved: ObjectSet) -> Result;

    /// Decides whether `file` may put `framebuffer` on a plane that does not have it yet.
    fn authorize_framebuffer(file: &File<Self>, framebuffer: &Framebuffer<Self>) -> Result;

    /// Refuses a change that cannot be shown. It may be a test, so it must have no effect.
    fn check(device: &Device<Self>, change: &Change<'_, Self>) -> Result;

    /// Gets all that a checked change needs. The commit may still fail afterwards. Only
    /// a commit that is [`Due::Now`] may wait for the hardware here.
    fn prepare(device: &Device<Self>, change: &Change<'_, Self>, due: Due) -> Result<Self::Update>;

    /// A commit failed, perhaps after this head had been prepared.
    fn abandon(device: &Device<Self>, head: usize);

    /// Shows an update. The updates of any one plane arrive in the order of their commits.
    fn present(device: &Device<Self>, head: usize, update: Self::Update, due: Due);

    /// Does the work that was asked for with [`Head::schedule`].
    fn run_chore(device: &Device<Self>, head: usize, chore: usize);
}

/// The C callback tables of a driver.
struct Callbacks<T>(PhantomData<T>);

impl<T: Kms> Callbacks<T> {
    const MODE_CONFIG: &'static bindings::drm_mode_config_funcs =
        &bindings::drm_mode_config_funcs {
            fb_create: Some(Self::create_framebuffer),
            mode_valid: Some(Self::mode_valid),
            atomic_check: Some(Self::atomic_check),
            atomic_commit: Some(Self::atomic_commit),
            // SAFETY: Every other field is an optional callback.
            ..unsafe { core::mem::zeroed() }
        };
}

/// Creates the mode-setting objects. The device's managed actions clean them up, also on failure.
///
/// # Safety
///
/// This is the only call for `device`, which no one else is using yet.
pub(super) unsafe fn init<T: Kms>(device: &Device<T>, config: &Config<'_>) -> Result {
    let raw = device.core().as_raw();
    // SAFETY: By the contract.
    unsafe {
        if !config.host_cursor {
            (*raw).driver_features &= !bindings::drm_driver_feature_DRIVER_CURSOR_HOTSPOT;
        }
        to_result(bindings::ochre_drmm_mode_config_init(raw))?;
        let modes = &raw mut (*raw).mode_config;
        (*modes).funcs = Callbacks::<T>::MODE_CONFIG;
        ((*modes).min_width, (*modes).min_height) = (1, 1);
        (*modes).max_width = config.max_framebuffer.width.into();
        (*modes).max_height = config.max_framebuffer.height.into();
        (*modes).cursor_width = config.max_cursor.width.into();
        (*modes).cursor_height = config.max_cursor.height.into();
        (*modes).preferred_depth = config.preferred_depth;
        (*modes).async_page_flip = true;

        for head in device.core().heads() {
            head.init::<T>(device.core(), config)?;
        }
        to_result(bindings::drm_vblank_init(
            raw,
            device.core().heads().len() as c_uint,
        ))?;
        to_result(bindings::drm_mode_config_create_initial_state(raw))
    }
}
