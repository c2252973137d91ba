// SPDX-License-Identifier: GPL-2.0

//! Monitors and their modes.

use super::{Callbacks, Head, Kms, Size};
use crate::kapi::{
    bindings,
    drm::{list, Core, Device},
};
use core::{marker::PhantomData, mem::offset_of, ops::RangeInclusive};
use kernel::{prelude::*, sync::atomic::Relaxed};

/// The refresh rates that a mode may have. They bound the rate of the vblank timer, and the time
/// that a commit waits for it.
const REFRESH_HZ: RangeInclusive<u64> = 10..=1000;

/// The bytes in a block of an EDID.
pub(crate) const EDID_BLOCK: usize = bindings::EDID_LENGTH as usize;

const PREFERRED: u8 = bindings::DRM_MODE_TYPE_PREFERRED as u8;

/// The size of a mode, if it is progressive and its timing is one that a timer can follow.
fn size_of_mode(mode: &bindings::drm_display_mode) -> Option<Size> {
    let odd = bindings::DRM_MODE_FLAG_INTERLACE
        | bindings::DRM_MODE_FLAG_DBLSCAN
        | bindings::DRM_MODE_FLAG_3D_MASK;
    let frame = u64::from(mode.htotal) * u64::from(mode.vtotal);
    let refresh = (u64::try_from(mode.clock).ok()? * 1000).checked_div(frame)?;
    // The core multiplies the totals in an `int`.
    let plain = mode.flags & odd == 0 && mode.vscan <= 1 && i32::try_from(frame).is_ok();
    (plain && REFRESH_HZ.contains(&refresh)).then_some(Size {
        width: mode.hdisplay,
        height: mode.vdisplay,
    })
}

/// What a connector is called: `Virtual-1` or `Unknown-1`, say.
#[derive(Clone, Copy)]
#[repr(u32)]
pub(crate) enum ConnectorType {
    Virtual = bindings::DRM_MODE_CONNECTOR_VIRTUAL,
    Unknown = bindings::DRM_MODE_CONNECTOR_Unknown,
}

/// A mode, as far as it matters without a cable.
#[derive(Clone, Copy)]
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
    // SAFETY: By the contract on `context`.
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

/// Which side of a built-in panel is at the top of its case.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(i32)]
pub(crate) enum Orientation {
    Unknown = bindings::drm_panel_orientation_DRM_MODE_PANEL_ORIENTATION_UNKNOWN,
    Normal = bindings::drm_panel_orientation_DRM_MODE_PANEL_ORIENTATION_NORMAL,
    BottomUp = bindings::drm_panel_orientation_DRM_MODE_PANEL_ORIENTATION_BOTTOM_UP,
    LeftUp = bindings::drm_panel_orientation_DRM_MODE_PANEL_ORIENTATION_LEFT_UP,
    RightUp = bindings::drm_panel_orientation_DRM_MODE_PANEL_ORIENTATION_RIGHT_UP,
}

/// A screen of one size, which may be built in.
#[derive(Clone, Copy)]
pub(crate) struct Panel {
    pub(crate) size: Size,
    /// What firmware says. `video=` and the kernel's quirks count for more.
    pub(crate) orientation: Orientation,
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
    _probe: PhantomData<&'a Head>,
}

impl Modes<'_> {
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

    /// Adds the modes of the published EDID, and returns whether there were any.
    pub(crate) fn add_from_edid(&mut self) -> bool {
        // SAFETY: By the type invariant.
        unsafe { bindings::drm_edid_connector_add_modes(self.connector) > 0 }
    }

    /// Adds the VESA modes that fit in `largest`.
    pub(crate) fn add_standard(&mut self, largest: Size) {
        // SAFETY: By the type invariant.
        unsafe {
            bindings::drm_add_modes_noedid(
                self.connector,
                largest.width.into(),
                largest.height.into(),
            )
        };
    }

    fn probed(&mut self) -> impl Iterator<Item = &mut bindings::drm_display_mode> {
        // SAFETY: By the type invariant, this task alone uses the list, and `&mut self` keeps it
        // from changing. The references are to distinct entries.
        unsafe {
            list::entries::<bindings::drm_display_mode>(
                &raw mut (*self.connector).probed_modes,
                offset_of!(bindings::drm_display_mode, head),
            )
            .map(|mode| &mut *mode)
        }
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
        // SAFETY: By the type invariant. The connector takes the copy over.
        unsafe {
            bindings::drm_mode_set_name(&mut mode);
            let copy = bindings::drm_mode_duplicate((*self.connector).dev, &mode);
            if !copy.is_null() {
                bindings::drm_mode_probed_add(self.connector, copy);
            }
        }
    }
}

impl<T: Kms> Callbacks<T> {
    pub(super) const CONNECTOR: &'static bindings::drm_connector_funcs =
        &bindings::drm_connector_funcs {
            detect: Some(Self::detect),
            fill_modes: Some(fill_modes),
            destroy: Some(bindings::drm_connector_cleanup),
            atomic_create_state: Some(bindings::drm_atomic_helper_connector_create_state),
            atomic_duplicate_state: Some(bindings::drm_atomic_helper_connector_duplicate_state),
            atomic_destroy_state: Some(bindings::drm_atomic_helper_connector_destroy_state),
            // SAFETY: Every other field is an optional callback.
            ..unsafe { core::mem::zeroed() }
        };

    pub(super) const CONNECTOR_HELPER: &'static bindings::drm_connector_helper_funcs =
        &bindings::drm_connector_helper_funcs {
            get_modes: Some(Self::get_modes),
            // SAFETY: Every other field is an optional callback.
            ..unsafe { core::mem::zeroed() }
        };

    /// # Safety
    ///
    /// Called by the core, as `drm_connector_funcs::detect` of a `Device<T>`.
    unsafe extern "C" fn detect(
        connector: *mut bindings::drm_connector,
        _force: bool,
    ) -> bindings::drm_connector_status {
        // SAFETY: By the contract.
        let (device, head) = unsafe {
            (
                Device::<T>::from_raw((*connector).dev),
                Head::from_connector(connector),
            )
        };
        if T::is_connected(device, head.index()) {
            bindings::drm_connector_status_connector_status_connected
        } else {
            bindings::drm_connector_status_connector_status_disconnected
        }
    }

    /// # Safety
    ///
    /// Called by the core, as `drm_connector_helper_funcs::get_modes` of a `Device<T>`.
    unsafe extern "C" fn get_modes(connector: *mut bindings::drm_connector) -> c_int {
        // SAFETY: By the contract.
        let (device, head) = unsafe {
            (
                Device::<T>::from_raw((*connector).dev),
                Head::from_connector(connector),
            )
        };
        // INVARIANT: By the contract.
        let mut modes = Modes {
            connector,
            _probe: PhantomData,
        };
        T::list_modes(device, head.index(), &mut modes);
        modes.probed().count() as c_int
    }

    /// # Safety
    ///
    /// Called by the core, as `drm_mode_config_funcs::mode_valid` of a `Device<T>`.
    pub(super) unsafe extern "C" fn mode_valid(
        device: *mut bindings::drm_device,
        mode: *const bindings::drm_display_mode,
    ) -> bindings::drm_mode_status {
        // SAFETY: By the contract.
        let (device, mode) = unsafe { (Device::<T>::from_raw(device), &*mode) };
        match size_of_mode(mode) {
            Some(size) if T::can_show(device, size) => bindings::drm_mode_status_MODE_OK,
            _ => bindings::drm_mode_status_MODE_BAD,
        }
    }
}

/// # Safety
///
/// `connector` belongs to a head, and `mode_config.mutex` is held.
unsafe extern "C" fn fill_modes(
    connector: *mut bindings::drm_connector,
    max_width: u32,
    max_height: u32,
) -> c_int {
    // SAFETY: By the contract; that mutex protects the display information.
    unsafe {
        let count =
            bindings::drm_helper_probe_single_connector_modes(connector, max_width, max_height);
        // Each probe takes this from the EDID again.
        if Head::from_connector(connector).non_desktop.load(Relaxed) {
            (*connector).display_info.non_desktop = true;
            let property = (*(*connector).dev).mode_config.non_desktop_property;
            bindings::drm_object_property_set_value(&raw mut (*connector).base, property, 1);
        }
        count
    }
}

impl Core {
    /// Brings every connector's status and modes up to date. Only a master can ask for that, so
    /// other clients rely on this.
    pub(in crate::kapi::drm) fn probe_connectors(&self) {
        // SAFETY: The device and its connectors are initialised, and the mutex is held.
        unsafe {
            let config = &raw mut (*self.as_raw()).mode_config;
            let _lock = list::lock(&raw mut (*config).mutex);
            for head in self.heads() {
                fill_modes(head.connector(), (*config).max_width, (*config).max_height);
            }
        }
    }

    /// Probes the connectors, and tells user space and the console that they have changed.
    pub(crate) fn announce_hotplug(&self) {
        self.probe_connectors();
        // SAFETY: The device is live, and is not unregistered before this returns.
        self.while_plugged(|| unsafe { bindings::drm_kms_helper_hotplug_event(self.as_raw()) });
    }
}
