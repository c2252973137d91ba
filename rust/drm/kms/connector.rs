// SPDX-License-Identifier: GPL-2.0

//! Connectors, each with its encoder.

use super::{Callbacks, ConnectorType, HeadConfig, KmsDriver, Modes, Panel};
use crate::kapi::{
    bindings,
    drm::{list, Device, DrmDevice},
};
use core::ptr::null;
use kernel::{
    error::{from_err_ptr, to_result},
    prelude::*,
    types::Opaque,
};

/// A connector, and the encoder that joins it to its CRTC.
///
/// # Invariants
///
/// Outside [`Device::new`], it is pinned and has been initialised.
#[repr(C)]
pub(crate) struct Connector {
    raw: Opaque<bindings::drm_connector>,
    encoder: Opaque<bindings::drm_encoder>,
    head: usize,
    non_desktop: bool,
    /// The number that the core assigned, if the connector uses a sibling's instead. Else 0.
    #[cfg(CONFIG_DRM_OCHRE_LEASES)]
    pub(super) own_number: kernel::sync::atomic::Atomic<c_int>,
}

// SAFETY: The core's locks protect the C objects, and the rest is constant.
unsafe impl Send for Connector {}
// SAFETY: As above.
unsafe impl Sync for Connector {}

const ENCODER: &bindings::drm_encoder_funcs = &bindings::drm_encoder_funcs {
    destroy: Some(bindings::drm_encoder_cleanup),
    // SAFETY: Every other field is an optional callback.
    ..unsafe { core::mem::zeroed() }
};

impl Connector {
    pub(super) fn new(head: usize, config: &HeadConfig) -> Result<Pin<KBox<Self>>> {
        let connector = init!(Self {
            raw <- pin_init::init_zeroed(),
            encoder <- pin_init::init_zeroed(),
            head,
            non_desktop: config.non_desktop,
            #[cfg(CONFIG_DRM_OCHRE_LEASES)]
            own_number: kernel::sync::atomic::Atomic::new(0),
        });
        KBox::init(connector, GFP_KERNEL).map(KBox::into_pin)
    }

    /// # Safety
    ///
    /// This is the only call for this connector, which belongs to `device`, a `Device<T>` that no
    /// one else is using yet.
    pub(super) unsafe fn init<T: KmsDriver>(
        &self,
        device: &DrmDevice,
        config: &HeadConfig,
    ) -> Result {
        let (device, raw, encoder) = (device.as_raw(), self.as_raw(), self.encoder.get());
        let encoder_type = bindings::DRM_MODE_ENCODER_VIRTUAL as c_int;
        // SAFETY: The encoder is zeroed, and stays in place until the device cleans it up.
        to_result(unsafe {
            bindings::drm_encoder_init(device, encoder, ENCODER, encoder_type, null())
        })?;
        // SAFETY: No one else is using the encoder.
        unsafe { (*encoder).possible_crtcs = 1 << self.head };

        let (functions, connector_type) =
            (Callbacks::<T>::CONNECTOR, config.connector_type as c_int);
        // SAFETY: The connector is zeroed, and stays in place until the device cleans it up.
        to_result(unsafe { bindings::drm_connector_init(device, raw, functions, connector_type) })?;
        // SAFETY: No one else is using the connector, and the table is static.
        unsafe { (*raw).helper_private = Callbacks::<T>::CONNECTOR_HELPER };
        if connector_type == ConnectorType::Virtual as c_int {
            // SAFETY: The connector is not registered. The core gave any other type this property.
            unsafe { bindings::drm_connector_attach_edid_property(raw) };
        }
        if config.has_hdr {
            let spaces = 1 << bindings::drm_colorspace_DRM_MODE_COLORIMETRY_BT2020_RGB;
            // SAFETY: The connector is initialised, and is not registered.
            to_result(unsafe { bindings::drm_mode_create_hdmi_colorspace_property(raw, spaces) })?;
            // SAFETY: As above, and it has that property.
            unsafe { bindings::drm_connector_attach_colorspace_property(raw) };
            // SAFETY: As above.
            unsafe { bindings::drm_connector_attach_hdr_output_metadata_property(raw) };
        }
        if config.has_margins {
            // SAFETY: The device is not registered. Later calls find the properties there.
            to_result(unsafe { bindings::drm_mode_create_tv_margin_properties(device) })?;
            // SAFETY: The connector is initialised, and the device has those properties.
            unsafe { bindings::drm_connector_attach_tv_margin_properties(raw) };
        }
        if config.follows_host {
            // SAFETY: As for this function.
            unsafe { self.attach_host_properties() }?;
        }
        if let Some(Panel { size, orientation }) = config.panel {
            let (width, height) = (size.width.into(), size.height.into());
            // SAFETY: The connector is initialised, and is not registered.
            to_result(unsafe {
                bindings::drm_connector_set_panel_orientation_with_quirk(
                    raw,
                    orientation as i32,
                    width,
                    height,
                )
            })?;
        }
        // SAFETY: Both were initialised above.
        to_result(unsafe { bindings::drm_connector_attach_encoder(raw, encoder) })
    }

    /// # Safety
    ///
    /// The connector is initialised, and no one else is using its device yet.
    unsafe fn attach_host_properties(&self) -> Result {
        let (device, name) = (self.device(), c"hotplug_mode_update".as_char_ptr());
        // SAFETY: The device is not registered. Later calls find the properties there.
        to_result(unsafe { bindings::drm_mode_create_suggested_offset_properties(device) })?;
        let flags = bindings::DRM_MODE_PROP_IMMUTABLE;
        // SAFETY: The name is a C string. The device frees the property.
        let update = unsafe { bindings::drm_property_create_range(device, flags, name, 0, 1) };
        if update.is_null() {
            return Err(ENOMEM);
        }
        // SAFETY: No one else is using the device, and the core is not called during the borrow.
        let config = unsafe { &(*device).mode_config };
        let (x, y) = (config.suggested_x_property, config.suggested_y_property);
        // SAFETY: The connector is live.
        let object = unsafe { &raw mut (*self.as_raw()).base };
        for (property, value) in [(update, 1), (x, 0), (y, 0)] {
            // SAFETY: The connector is not registered, and the property is of its device.
            unsafe { bindings::drm_object_attach_property(object, property, value) };
        }
        Ok(())
    }

    /// # Safety
    ///
    /// `raw` belongs to a connector that is live throughout `'a`.
    pub(super) unsafe fn from_raw<'a>(raw: *mut bindings::drm_connector) -> &'a Self {
        // SAFETY: The C object is the first field.
        unsafe { &*raw.cast() }
    }

    pub(super) fn as_raw(&self) -> *mut bindings::drm_connector {
        self.raw.get()
    }

    fn device(&self) -> *mut bindings::drm_device {
        // SAFETY: The connector is initialised, and its device never changes.
        unsafe { (*self.as_raw()).dev }
    }

    /// Such as `Virtual-1`.
    pub(crate) fn name(&self) -> &CStr {
        // SAFETY: By the type invariant, the connector is initialised, and so has its last name.
        let name = unsafe { (*self.as_raw()).name };
        // SAFETY: That is a C string, which lives as long as the connector.
        unsafe { CStr::from_char_ptr(name) }
    }

    pub(crate) fn encoder_id(&self) -> u32 {
        // SAFETY: By the type invariant, the encoder is registered, and its id is constant.
        unsafe { (*self.encoder.get()).base.id }
    }
}

impl<T: KmsDriver> Callbacks<T> {
    const CONNECTOR: &'static bindings::drm_connector_funcs = &bindings::drm_connector_funcs {
        detect: Some(Self::detect),
        fill_modes: Some(fill_modes),
        destroy: Some(T::OPTIONS.destroy_connector),
        atomic_create_state: Some(create_state),
        atomic_duplicate_state: Some(bindings::drm_atomic_helper_connector_duplicate_state),
        atomic_destroy_state: Some(bindings::drm_atomic_helper_connector_destroy_state),
        // SAFETY: Every other field is an optional callback.
        ..unsafe { core::mem::zeroed() }
    };

    const CONNECTOR_HELPER: &'static bindings::drm_connector_helper_funcs =
        &bindings::drm_connector_helper_funcs {
            get_modes: Some(Self::get_modes),
            // SAFETY: Every other field is an optional callback.
            ..unsafe { core::mem::zeroed() }
        };

    /// # Safety
    ///
    /// Called by the core, as `drm_connector_funcs::detect` of a `Device<T>`.
    unsafe extern "C" fn detect(
        raw: *mut bindings::drm_connector,
        _force: bool,
    ) -> bindings::drm_connector_status {
        // SAFETY: Only a `Connector` has this callback.
        let connector = unsafe { Connector::from_raw(raw) };
        // SAFETY: The caller vouches for the type of the device.
        let device = unsafe { Device::<T>::from_raw(connector.device()) };
        if T::is_connected(device, connector.head) {
            bindings::drm_connector_status_connector_status_connected
        } else {
            bindings::drm_connector_status_connector_status_disconnected
        }
    }

    /// # Safety
    ///
    /// Called by the core, as `drm_connector_helper_funcs::get_modes` of a `Device<T>`.
    unsafe extern "C" fn get_modes(raw: *mut bindings::drm_connector) -> c_int {
        // SAFETY: Only a `Connector` has this callback.
        let connector = unsafe { Connector::from_raw(raw) };
        // SAFETY: The caller vouches for the type of the device.
        let device = unsafe { Device::<T>::from_raw(connector.device()) };
        // SAFETY: The helpers call this while they probe.
        unsafe {
            Modes::list(connector, |modes| {
                T::list_modes(device, connector.head, modes)
            }) as c_int
        }
    }
}

/// # Safety
///
/// `raw` belongs to a [`Connector`], and `mode_config.mutex` is held.
unsafe extern "C" fn fill_modes(
    raw: *mut bindings::drm_connector,
    max_width: u32,
    max_height: u32,
) -> c_int {
    // SAFETY: The caller vouches for the type of the connector.
    let connector = unsafe { Connector::from_raw(raw) };
    // SAFETY: The helper needs that mutex, and the helper callbacks that `init()` set.
    let count =
        unsafe { bindings::drm_helper_probe_single_connector_modes(raw, max_width, max_height) };
    // Each probe resets `non_desktop` from the EDID.
    if connector.non_desktop {
        // SAFETY: That mutex protects the display information.
        unsafe { (*raw).display_info.non_desktop = true };
        // SAFETY: The device is live, and the field is constant.
        let property = unsafe { (*connector.device()).mode_config.non_desktop_property };
        // SAFETY: The connector is live.
        let object = unsafe { &raw mut (*raw).base };
        // SAFETY: Every connector has the property, and it is immutable, so it is in no state.
        unsafe { bindings::drm_object_property_set_value(object, property, 1) };
    }
    count
}

/// # Safety
///
/// Called by the core, as `drm_connector_funcs::atomic_create_state`.
unsafe extern "C" fn create_state(
    raw: *mut bindings::drm_connector,
) -> *mut bindings::drm_connector_state {
    // SAFETY: The helper is written to be this callback.
    let state = unsafe { bindings::drm_atomic_helper_connector_create_state(raw) };
    if from_err_ptr(state).is_ok() {
        // SAFETY: The connector is live, and what `video=` said of it is constant.
        let margins = unsafe { &raw const (*raw).cmdline_mode.tv_margins };
        // SAFETY: The margins are plain integers.
        let margins = unsafe { margins.read() };
        // SAFETY: The state is new, and ours.
        unsafe { (*state).tv.margins = margins };
    }
    state
}

impl DrmDevice {
    /// Brings every connector's status and modes up to date. Only a master can ask for that, so
    /// other clients rely on this.
    pub(in crate::kapi::drm) fn probe_connectors(&self) {
        // SAFETY: The device is live.
        let config = unsafe { &raw mut (*self.as_raw()).mode_config };
        // SAFETY: The configuration is part of the device.
        let mutex = unsafe { &raw mut (*config).mutex };
        // SAFETY: The mutex is initialised, and lives as long as the device.
        let _lock = unsafe { list::lock(mutex) };
        // SAFETY: The limits are constant.
        let width = unsafe { (*config).max_width };
        // SAFETY: As above.
        let height = unsafe { (*config).max_height };
        for connector in self.connectors() {
            // SAFETY: The mutex is held.
            unsafe { fill_modes(connector.as_raw(), width, height) };
        }
    }

    /// Probes the connectors, and tells user space and the console that they have changed.
    pub(crate) fn announce_hotplug(&self) {
        self.probe_connectors();
        // SAFETY: The device is live, and is not unregistered before this returns.
        self.while_plugged(|| unsafe { bindings::drm_kms_helper_hotplug_event(self.as_raw()) });
    }
}
