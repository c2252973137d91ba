// SPDX-License-Identifier: GPL-2.0

//! The native device's connectors, which can come and go.

use super::Native;
use crate::kapi::{bindings, drm::kms::bit};
use core::ptr::{null_mut, NonNull};
use kernel::{prelude::*, sync::Arc};

/// While this lives, no other object can get the connector's id.
///
/// # Invariants
///
/// This owns a reference to `raw`, which is a connector of `native`.
pub(crate) struct Connector {
    pub(super) native: Arc<Native>,
    raw: NonNull<bindings::drm_connector>,
}

// SAFETY: The DRM core locks what it shares, and the reference may be dropped anywhere.
unsafe impl Send for Connector {}
// SAFETY: As above.
unsafe impl Sync for Connector {}

/// The masks of the encoder and the CRTC that feed a connector. They are empty while it is off.
#[derive(Clone, Copy, Default)]
pub(crate) struct Route {
    pub(crate) encoder: u32,
    pub(crate) crtc: u32,
}

impl Connector {
    /// Those of `native`, but for writeback connectors, which could read any CRTC.
    pub(crate) fn all(native: &Arc<Native>) -> Result<KVec<Self>> {
        let (mut all, mut result) = (KVec::new(), Ok(()));
        let mut walk = bindings::drm_connector_list_iter::default();
        // SAFETY: The device is live, and the walk is ended below.
        unsafe { bindings::drm_connector_list_iter_begin(native.as_raw(), &mut walk) };
        // SAFETY: The walk has begun.
        let mut next = || unsafe { bindings::drm_connector_list_iter_next(&mut walk) };
        while let Some(raw) = NonNull::new(next()) {
            // SAFETY: The walk holds a reference until its next step.
            let connector = unsafe { Self::get(native.clone(), raw) };
            // SAFETY: The connector is live, and its type is constant.
            if unsafe { (*raw.as_ptr()).connector_type } as u32
                != bindings::DRM_MODE_CONNECTOR_WRITEBACK
            {
                result = result.and(all.push(connector, GFP_KERNEL));
            }
        }
        // SAFETY: The walk has begun, and is not used again.
        unsafe { bindings::drm_connector_list_iter_end(&mut walk) };
        Ok(result.map(|()| all)?)
    }

    /// # Safety
    ///
    /// `raw` is a connector of `native`, to which someone holds a reference.
    unsafe fn get(native: Arc<Native>, raw: NonNull<bindings::drm_connector>) -> Self {
        // INVARIANT: The result owns the reference that is taken next.
        let this = Self { native, raw };
        // SAFETY: The count is not zero.
        unsafe { bindings::drm_mode_object_get(this.base()) };
        this
    }

    pub(super) fn as_raw(&self) -> *mut bindings::drm_connector {
        self.raw.as_ptr()
    }

    fn base(&self) -> *mut bindings::drm_mode_object {
        // SAFETY: The connector is live.
        unsafe { &raw mut (*self.as_raw()).base }
    }

    pub(crate) fn id(&self) -> u32 {
        // SAFETY: The connector is live.
        unsafe { super::native::id_of(self.base()) }
    }

    /// Whether its port has been unplugged, as those of an MST hub can be. It never comes back.
    pub(crate) fn is_gone(&self) -> bool {
        // SAFETY: The connector is live.
        unsafe { bindings::ochre_drm_connector_is_unregistered(self.as_raw()) }
    }

    /// What the last probe found. The result may be stale at once.
    pub(crate) fn is_connected(&self) -> bool {
        // SAFETY: The connector is live.
        let status = unsafe { &raw const (*self.as_raw()).status };
        // SAFETY: The field is live. Another thread may be setting it.
        let status = unsafe { status.read_volatile() };
        status == bindings::drm_connector_status_connector_status_connected
    }

    /// The mask of its possible encoders.
    pub(crate) fn encoders(&self) -> u32 {
        // SAFETY: The connector is live, and the field is set before it is listed.
        unsafe { (*self.as_raw()).possible_encoders }
    }

    /// Its `PATH` property, which names an MST port. It is empty for any other connector.
    pub(crate) fn path(&self) -> &[u8] {
        // SAFETY: The connector is live, and the field is set before it is listed.
        let blob = unsafe { (*self.as_raw()).path_blob_ptr };
        if blob.is_null() {
            return &[];
        }
        // SAFETY: The connector holds a reference to the blob, whose fields are constant.
        let data = unsafe { (*blob).data };
        // SAFETY: As above.
        let length = unsafe { (*blob).length };
        // SAFETY: A blob has that many constant bytes.
        unsafe { core::slice::from_raw_parts(data.cast(), length) }
    }

    /// This waits for any mode set that is under way.
    pub(crate) fn route(&self) -> Route {
        // SAFETY: The device is live.
        let lock = unsafe { &raw mut (*self.native.config()).connection_mutex };
        // SAFETY: The lock is initialised, and this task holds no other modeset lock.
        unsafe { bindings::drm_modeset_lock(lock, null_mut()) };
        // SAFETY: The lock is held.
        let route = unsafe { self.locked_route() };
        // SAFETY: It was locked above.
        unsafe { bindings::drm_modeset_unlock(lock) };
        route.unwrap_or_default()
    }

    /// # Safety
    ///
    /// This task holds `connection_mutex`.
    unsafe fn locked_route(&self) -> Option<Route> {
        // SAFETY: The connector is live, and the lock protects the field.
        let state = unsafe { (*self.as_raw()).state };
        // SAFETY: The lock protects the state too. A driver that is not atomic has none.
        let (encoder, crtc) = match unsafe { state.as_ref() } {
            Some(state) => (NonNull::new(state.best_encoder)?.as_ptr(), state.crtc),
            None => {
                // SAFETY: The connector is live, and the lock protects the field.
                let encoder = NonNull::new(unsafe { (*self.as_raw()).encoder })?.as_ptr();
                // SAFETY: The encoder lives as long as the device, and the lock protects the field.
                (encoder, unsafe { (*encoder).crtc })
            }
        };
        Some(Route {
            // SAFETY: The encoder lives as long as the device, and its index is constant.
            encoder: bit(unsafe { (*encoder).index } as usize),
            crtc: bit(self.native.raw_crtcs().position(|other| other == crtc)?),
        })
    }
}

impl Clone for Connector {
    fn clone(&self) -> Self {
        // SAFETY: By the type invariant.
        unsafe { Self::get(self.native.clone(), self.raw) }
    }
}

impl Drop for Connector {
    fn drop(&mut self) {
        // SAFETY: This gives up the reference that `self` owns, while the device is still live.
        unsafe { bindings::drm_mode_object_put(self.base()) };
    }
}
