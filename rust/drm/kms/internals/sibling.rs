// SPDX-License-Identifier: GPL-2.0

//! A further DRM device for the same heads, whose connectors have the first device's names.

use super::LeaseTerms;
use crate::kapi::{
    bindings,
    drm::{
        kms::{Config, Connector, ConnectorType, HeadConfig},
        Device, DrmDevice, Interface,
    },
    raw_device,
};
use kernel::{
    device,
    prelude::*,
    sync::{aref::ARef, atomic::Relaxed},
};

impl<T: LeaseTerms> Device<T> {
    /// As [`Device::new`], for the heads of `first`, whose names and DMA device it takes.
    pub(crate) fn new_sibling(
        first: &DrmDevice,
        parent: &device::Device,
        interface: &'static Interface<T>,
        config: &Config<'_>,
        data: impl PinInit<T, Error>,
    ) -> Result<ARef<Self>> {
        // The core numbers each type of connector across all cards. Numbers of the heads' own type
        // would change the names of hardware that is probed later.
        let mut heads = KVec::with_capacity(config.heads.len(), GFP_KERNEL)?;
        for head in config.heads {
            heads.push(
                HeadConfig {
                    connector_type: ConnectorType::Din,
                    ..*head
                },
                GFP_KERNEL,
            )?;
        }
        let this = Self::new(
            parent,
            interface,
            &Config {
                heads: &heads,
                ..*config
            },
            data,
        )?;
        // SAFETY: Both devices are live, and the core takes a reference to the second.
        unsafe { bindings::drm_dev_set_dma_dev(this.drm().as_raw(), raw_device(first.parent())) };
        for (own, twin) in this.drm().connectors().zip(first.connectors()) {
            // SAFETY: Each connector is visited once, and no one else knows of the device yet.
            unsafe { own.take_name_of(twin) }?;
        }
        Ok(this)
    }
}

impl Connector {
    /// Copies the name of `twin`. The core numbers connectors across all cards, so a connector
    /// would otherwise be renamed whenever its head moves to another card.
    ///
    /// # Safety
    ///
    /// This is the only call. The C connector is initialised, and no one else is using it.
    unsafe fn take_name_of(&self, twin: &Self) -> Result {
        let twin = twin.as_raw();
        // SAFETY: The twin is live, and its name is constant.
        let name = unsafe { (*twin).name };
        // SAFETY: The name is a C string.
        let name = unsafe { bindings::kstrdup(name, bindings::GFP_KERNEL) };
        if name.is_null() {
            return Err(ENOMEM);
        }
        // SAFETY: No one else is using the connector.
        let own = unsafe { &mut *self.as_raw() };
        // SAFETY: The core got the old name from `kmalloc()`, and frees the new one likewise.
        unsafe { bindings::kfree(core::mem::replace(&mut own.name, name).cast()) };
        self.own_number.store(own.connector_type_id, Relaxed);
        // SAFETY: The twin is live, and its type is constant.
        own.connector_type = unsafe { (*twin).connector_type };
        // SAFETY: So is its number.
        own.connector_type_id = unsafe { (*twin).connector_type_id };
        // SAFETY: The twin is live.
        let options = unsafe { &raw const (*twin).cmdline_mode };
        // SAFETY: What `video=` says of it is constant, and is plain data.
        own.cmdline_mode = unsafe { options.read() };
        // If `video=` forced the connector on, it would look connected on every card.
        own.force = bindings::drm_connector_force_DRM_FORCE_UNSPECIFIED;
        Ok(())
    }
}

/// # Safety
///
/// `raw` belongs to a [`Connector`], which is not used again.
pub(super) unsafe extern "C" fn destroy_connector(raw: *mut bindings::drm_connector) {
    // SAFETY: The caller vouches for the type of the connector.
    let own_number = unsafe { Connector::from_raw(raw) }.own_number.load(Relaxed);
    if own_number != 0 {
        // SAFETY: No one else is using the connector.
        let own = unsafe { &mut *raw };
        // The core frees the connector's number, so put back the one that it assigned.
        (own.connector_type, own.connector_type_id) = (ConnectorType::Din as c_int, own_number);
    }
    // SAFETY: The connector is initialised, and is not used again.
    unsafe { bindings::drm_connector_cleanup(raw) };
}
