// SPDX-License-Identifier: GPL-2.0

//! The modes of a monitor, and its EDID.

use super::{Connector, Crtc, KmsDriver, Size};
use crate::kapi::{
    bindings,
    drm::{list, refuse, Device},
};
use core::{marker::PhantomData, mem::offset_of, ops::RangeInclusive};
use kernel::prelude::*;

/// The refresh rates that a mode may have. They bound the rate of the vblank timer, and the time
/// that a commit waits for it.
const REFRESH_HZ: RangeInclusive<u64> = 10..=1000;

/// The bytes in a block of an EDID.
pub(crate) const EDID_BLOCK: usize = bindings::EDID_LENGTH as usize;

const PREFERRED: u8 = bindings::DRM_MODE_TYPE_PREFERRED as u8;

/// The size of a mode, if it is one picture and its timing is one that a timer can follow.
fn size_of_mode(mode: &bindings::drm_display_mode) -> Option<Size> {
    let factor = |flag| if mode.flags & flag == 0 { 1 } else { 2 };
    let scans = factor(bindings::DRM_MODE_FLAG_DBLSCAN) * u64::from(mode.vscan.max(1));
    // The core keeps the lines in 16 bits, and multiplies the totals in an `int`.
    let lines = u16::try_from(u64::from(mode.vtotal) * scans).ok()?;
    let frame = i32::from(mode.htotal).checked_mul(lines.into())?;
    // Each field of an interlaced mode has a vblank.
    let fields = factor(bindings::DRM_MODE_FLAG_INTERLACE);
    let pixels = u64::try_from(mode.clock).ok()? * 1000 * fields;
    let refresh = pixels.checked_div(frame.unsigned_abs().into())?;
    let stereo = mode.flags & bindings::DRM_MODE_FLAG_3D_MASK;
    let is_one_picture = stereo != bindings::DRM_MODE_FLAG_3D_FRAME_PACKING;
    (is_one_picture && REFRESH_HZ.contains(&refresh)).then_some(Size {
        width: mode.hdisplay,
        height: mode.vdisplay,
    })
}

/// # Safety
///
/// Called by the core, as `drm_mode_config_funcs::mode_valid`.
pub(super) unsafe extern "C" fn timing_valid(
    _: *mut bindings::drm_device,
    mode: *const bindings::drm_display_mode,
) -> bindings::drm_mode_status {
    // SAFETY: The core passes a mode that it leaves alone meanwhile.
    let mode = unsafe { &*mode };
    status(
        mode,
        size_of_mode(mode).is_some(),
        "it packs two frames, or is not from 10 to 1000 Hz",
    )
}

/// # Safety
///
/// Called by the helpers, as `drm_crtc_helper_funcs::mode_valid` of a `Device<T>`.
pub(super) unsafe extern "C" fn size_valid<T: KmsDriver>(
    crtc: *mut bindings::drm_crtc,
    mode: *const bindings::drm_display_mode,
) -> bindings::drm_mode_status {
    // SAFETY: Only a `Crtc` has this callback.
    let crtc = unsafe { Crtc::from_raw(crtc) };
    // SAFETY: The caller vouches for the type of the device.
    let device = unsafe { Device::<T>::from_raw(crtc.device().as_raw()) };
    // SAFETY: The helpers pass a mode that they leave alone meanwhile.
    let mode = unsafe { &*mode };
    let size = Size::new(mode.hdisplay, mode.vdisplay);
    let is_valid = T::accepts_mode(device, crtc.head(), &crtc.modes, size);
    status(mode, is_valid, "the hardware cannot show that size")
}

fn status(
    mode: &bindings::drm_display_mode,
    is_valid: bool,
    fault: &str,
) -> bindings::drm_mode_status {
    if is_valid {
        return bindings::drm_mode_status_MODE_OK;
    }
    let width = mode.hdisplay;
    let height = mode.vdisplay;
    let bad = bindings::drm_mode_status_MODE_BAD;
    refuse!(Kms, bad, "mode {width}x{height}: {fault}")
}

/// The size and refresh rate of a mode. Other timings do not matter without a cable.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Timing {
    pub(crate) size: Size,
    pub(crate) refresh_hz: u16,
}

/// Where a connector's EDID comes from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum EdidSource {
    Monitor,
    /// `edid_override` in debugfs, or `drm.edid_firmware`.
    Override,
}

struct MonitorEdid<'a> {
    bytes: &'a [u8],
    read: bool,
}

/// # Safety
///
/// `context` is a [`MonitorEdid`] that nothing else is using, and `buffer` has `length` bytes.
unsafe extern "C" fn read_edid(
    context: *mut c_void,
    buffer: *mut u8,
    block: c_uint,
    length: usize,
) -> c_int {
    // SAFETY: The context is a `MonitorEdid`, which its owner leaves alone during the read.
    let monitor = unsafe { &mut *context.cast::<MonitorEdid<'_>>() };
    monitor.read = true;
    let rest = monitor.bytes.get(block as usize * EDID_BLOCK..);
    let Some(bytes) = rest.and_then(|rest| rest.get(..length)) else {
        return EINVAL.to_errno();
    };
    // SAFETY: Both have `length` bytes, and the buffer is the core's own allocation.
    unsafe { buffer.copy_from_nonoverlapping(bytes.as_ptr(), length) };
    0
}

/// The list of a connector's modes, while it is being probed.
///
/// Modes that the driver cannot show are dropped afterwards. Those that cannot be allocated are
/// left out.
///
/// # Invariants
///
/// `connector` is being probed, by this task, throughout `'a`.
pub(crate) struct Modes<'a> {
    connector: *mut bindings::drm_connector,
    _probe: PhantomData<&'a Connector>,
}

impl Modes<'_> {
    /// Passes the list of `connector` to `fill`, and returns how many modes it then has.
    ///
    /// # Safety
    ///
    /// This task is probing the connector.
    pub(super) unsafe fn list(connector: &Connector, fill: impl FnOnce(&mut Modes<'_>)) -> usize {
        // INVARIANT: The caller's probe lasts until this returns.
        let mut modes = Modes {
            connector: connector.as_raw(),
            _probe: PhantomData,
        };
        fill(&mut modes);
        modes.probed().count()
    }

    /// Publishes the user's EDID for the connector or, without one, the monitor's, and returns
    /// which it was. If that is not valid, it withdraws the old one instead.
    pub(crate) fn set_edid(&mut self, bytes: &[u8]) -> EdidSource {
        let mut monitor = MonitorEdid { bytes, read: false };
        let context = core::ptr::from_mut(&mut monitor).cast();
        // SAFETY: The connector is live, and the core is done with `context` when this returns.
        let edid =
            unsafe { bindings::drm_edid_read_custom(self.connector, Some(read_edid), context) };
        // SAFETY: By the type invariant, the probe's locks are held. A null EDID is accepted.
        unsafe { bindings::drm_edid_connector_update(self.connector, edid) };
        // SAFETY: The EDID is ours or null, and the connector has made a copy.
        unsafe { bindings::drm_edid_free(edid) };
        if monitor.read || edid.is_null() {
            EdidSource::Monitor
        } else {
            EdidSource::Override
        }
    }

    /// Publishes the size of the picture, unless the published EDID has one.
    pub(crate) fn set_default_millimetres(&mut self, Size { width, height }: Size) {
        // SAFETY: By the type invariant, the probe's lock is held, which protects this.
        let info = unsafe { &mut (*self.connector).display_info };
        if (info.width_mm, info.height_mm) == (0, 0) {
            (info.width_mm, info.height_mm) = (width.into(), height.into());
        }
    }

    /// Publishes where the host has put the monitor, on a connector that follows its host.
    pub(crate) fn suggest_position(&mut self, (x, y): (u32, u32)) {
        // SAFETY: By the type invariant, the connector is live.
        let object = unsafe { &raw mut (*self.connector).base };
        // SAFETY: As above.
        let device = unsafe { (*self.connector).dev };
        // SAFETY: The device outlives its connector, and the field is constant.
        let across = unsafe { (*device).mode_config.suggested_x_property };
        // SAFETY: As above.
        let down = unsafe { (*device).mode_config.suggested_y_property };
        for (property, value) in [(across, x), (down, y)] {
            if !property.is_null() {
                // SAFETY: The property is immutable, so it is in no state. An object without it
                // is left alone.
                unsafe { bindings::drm_object_property_set_value(object, property, value.into()) };
            }
        }
    }

    /// Adds the modes of the published EDID, and returns whether there were any.
    pub(crate) fn add_from_edid(&mut self) -> bool {
        // SAFETY: By the type invariant, the probe's lock is held, so modes may be added.
        unsafe { bindings::drm_edid_connector_add_modes(self.connector) > 0 }
    }

    /// Adds the VESA modes that fit in `largest`.
    pub(crate) fn add_standard(&mut self, largest: Size) {
        // SAFETY: By the type invariant, the probe's lock is held, so modes may be added.
        unsafe {
            bindings::drm_add_modes_noedid(
                self.connector,
                largest.width.into(),
                largest.height.into(),
            )
        };
    }

    fn raw_probed(&mut self) -> impl Iterator<Item = *mut bindings::drm_display_mode> + '_ {
        // SAFETY: By the type invariant, the connector is live.
        let probed = unsafe { &raw mut (*self.connector).probed_modes };
        let link = offset_of!(bindings::drm_display_mode, head);
        // SAFETY: Only the probing task uses the list, and `&mut self` keeps it from changing it.
        unsafe { list::entries::<bindings::drm_display_mode>(probed, link) }
    }

    fn probed(&mut self) -> impl Iterator<Item = &mut bindings::drm_display_mode> {
        // SAFETY: Only the probing task uses the entries, each of which comes once.
        self.raw_probed().map(|mode| unsafe { &mut *mode })
    }

    /// Drops the modes so far, except those of a size that is `wanted`.
    pub(crate) fn retain(&mut self, wanted: impl Fn(Size) -> bool) {
        // SAFETY: By the type invariant, the connector is live.
        let device = unsafe { (*self.connector).dev };
        for mode in self.raw_probed() {
            // SAFETY: Only the probing task uses the entries.
            let entry = unsafe { &mut *mode };
            if !wanted(Size::new(entry.hdisplay, entry.vdisplay)) {
                // SAFETY: The list is ours, and the loop allows removing the entry that it is at.
                unsafe { bindings::ochre_list_del_init(&mut entry.head) };
                // SAFETY: The core allocated the mode, which is in no list any more.
                unsafe { bindings::drm_mode_destroy(device, mode) };
            }
        }
    }

    /// Swaps the width and the height of each mode so far. Their rates stay.
    pub(crate) fn turn_sideways(&mut self) {
        use core::mem::swap;
        for mode in self.probed() {
            swap(&mut mode.hdisplay, &mut mode.vdisplay);
            swap(&mut mode.hsync_start, &mut mode.vsync_start);
            swap(&mut mode.hsync_end, &mut mode.vsync_end);
            swap(&mut mode.htotal, &mut mode.vtotal);
            swap(&mut mode.width_mm, &mut mode.height_mm);
            mode.picture_aspect_ratio = Default::default();
            // SAFETY: The mode is borrowed exclusively.
            unsafe { bindings::drm_mode_set_name(mode) };
        }
        // SAFETY: By the type invariant, the probe's lock is held, which protects this.
        let info = unsafe { &mut (*self.connector).display_info };
        swap(&mut info.width_mm, &mut info.height_mm);
    }

    /// The size of the mode that is preferred so far.
    pub(crate) fn preferred(&mut self) -> Option<Size> {
        self.probed()
            .filter(|mode| mode.type_ & PREFERRED != 0)
            .find_map(|mode| size_of_mode(mode))
    }

    /// Adds a mode, and makes it the only preferred one.
    pub(crate) fn add_preferred(&mut self, timing: Timing) {
        // Blanking gives clients that compute the refresh rate from the totals the exact figure:
        // a total width that is a multiple of 1000 makes the clock a whole number of kHz.
        let Size { width, height } = timing.size;
        let total_width = width
            .checked_add(2)
            .and_then(|width| width.checked_next_multiple_of(1000));
        let (Some(total_width), Some(total_height)) = (total_width, height.checked_add(2)) else {
            return;
        };
        let clock =
            u64::from(total_width / 1000) * u64::from(total_height) * u64::from(timing.refresh_hz);
        let mut mode = bindings::drm_display_mode {
            clock: clock.try_into().unwrap_or(0),
            hdisplay: width,
            hsync_start: width + 1,
            hsync_end: width + 2,
            htotal: total_width,
            vdisplay: height,
            vsync_start: height + 1,
            vsync_end: total_height,
            vtotal: total_height,
            type_: bindings::DRM_MODE_TYPE_DRIVER as u8 | PREFERRED,
            ..Default::default()
        };
        self.probed().for_each(|mode| mode.type_ &= !PREFERRED);
        // SAFETY: The mode is ours.
        unsafe { bindings::drm_mode_set_name(&mut mode) };
        // SAFETY: By the type invariant, the connector is live.
        let device = unsafe { (*self.connector).dev };
        // SAFETY: The device outlives its connector, and the mode is only read.
        let copy = unsafe { bindings::drm_mode_duplicate(device, &mode) };
        if !copy.is_null() {
            // SAFETY: The probe's lock is held, and the connector takes the copy over.
            unsafe { bindings::drm_mode_probed_add(self.connector, copy) };
        }
    }
}
