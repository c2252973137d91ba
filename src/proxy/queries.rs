// SPDX-License-Identifier: GPL-2.0

//! Correcting what the native driver says of objects that the caller does not hold.
//!
//! Another seat's CRTCs and planes look idle, and no object seems to work with them. The native
//! driver reads the argument again, so a client that changes it meanwhile can see modes and ids as
//! they are. It can use none of them.

use super::{seat::Rights, Request};
use crate::driver::ioctl::user_slice;
use crate::kapi::{
    drm::kms::{bit, indices, ModeObject, ObjectSet},
    uapi::*,
};
use core::mem::offset_of;
use kernel::prelude::*;

/// Forwards a query about the object `id`. Returns that object, and the caller's rights.
fn forward(request: &Request<'_>, id: u32) -> Result<(Option<ModeObject>, Rights)> {
    request.forward()?;
    let card = request.file().card();
    let mut state = card.gpu.lock();
    let (seat, objects) = state.seat_of(card)?;
    Ok((objects.find(id), seat.rights(request.file().state())))
}

fn is_in(object: Option<ModeObject>, set: ObjectSet) -> bool {
    object.is_some_and(|object| set.contains(object))
}

fn overwrite(request: &Request<'_>, offset: usize, value: u32) -> Result {
    request.amend(offset, &value.to_ne_bytes())
}

pub(super) fn connector(request: &Request<'_>) -> Result {
    type Reply = drm_mode_get_connector;
    // Only a master may have the hardware probed.
    request.pass_on_master_role();
    let (connector, rights) = forward(request, request.peek::<Reply>()?.connector_id)?;
    if is_in(connector, rights.excluded) {
        overwrite(request, offset_of!(Reply, connection), DISCONNECTED)?;
        overwrite(request, offset_of!(Reply, count_modes), 0)?;
        overwrite(request, offset_of!(Reply, encoder_id), 0)?;
    }
    Ok(())
}

pub(super) fn encoder(request: &Request<'_>) -> Result {
    type Reply = drm_mode_get_encoder;
    let (_, rights) = forward(request, 0)?;
    let reply = request.peek::<Reply>()?;
    let crtc = request.file().card().gpu.lock().objects.find(reply.crtc_id);
    if !is_in(crtc, rights.usable) {
        overwrite(request, offset_of!(Reply, crtc_id), 0)?;
    }
    // The core numbers only the CRTCs that a file lists.
    let listed = (rights.usable | rights.excluded | rights.ignored).crtcs;
    let usable = indices(listed).enumerate();
    let usable = usable.filter(|(_, crtc)| rights.usable.crtcs & bit(*crtc) != 0);
    let possible = reply.possible_crtcs & usable.map(|(place, _)| bit(place)).sum::<u32>();
    overwrite(request, offset_of!(Reply, possible_crtcs), possible)
}

pub(super) fn crtc(request: &Request<'_>) -> Result {
    type Reply = drm_mode_crtc;
    let (crtc, rights) = forward(request, request.peek::<Reply>()?.crtc_id)?;
    if is_in(crtc, rights.ignored) {
        let reply = request.peek::<Reply>()?;
        let mut idle = Reply {
            set_connectors_ptr: reply.set_connectors_ptr,
            count_connectors: reply.count_connectors,
            crtc_id: reply.crtc_id,
            gamma_size: reply.gamma_size,
            ..Default::default()
        };
        request.amend(0, idle.as_mut_bytes())?;
    }
    Ok(())
}

pub(super) fn plane(request: &Request<'_>) -> Result {
    type Reply = drm_mode_get_plane;
    let (plane, rights) = forward(request, request.peek::<Reply>()?.plane_id)?;
    if is_in(plane, rights.ignored) {
        overwrite(request, offset_of!(Reply, crtc_id), 0)?;
        overwrite(request, offset_of!(Reply, fb_id), 0)?;
    }
    if let Some(plane) = plane.filter(|_| rights.sees_all()) {
        let home = request
            .file()
            .card()
            .gpu
            .lock()
            .objects
            .crtcs_of(plane.into());
        overwrite(request, offset_of!(Reply, possible_crtcs), home)?;
    }
    Ok(())
}

pub(super) fn properties(request: &Request<'_>) -> Result {
    type Reply = drm_mode_obj_get_properties;
    /// No object has more properties.
    const MOST: u32 = 128;
    let asked = request.peek::<Reply>()?;
    let (object, rights) = forward(request, asked.obj_id)?;
    if !is_in(object, rights.ignored) {
        return Ok(());
    }
    let ids = &request.file().card().gpu.properties;
    let count = asked
        .count_props
        .min(request.peek::<Reply>()?.count_props)
        .min(MOST);
    let mut properties = user_slice(asked.props_ptr, usize::MAX)?.reader();
    for index in 0..u64::from(count) {
        let property = properties.read()?;
        if [ids.fb_id, ids.crtc_id, ids.active, ids.mode_id].contains(&property)
            || ids.placement.contains(&property)
        {
            let value = asked
                .prop_values_ptr
                .wrapping_add(index * size_of::<u64>() as u64);
            user_slice(value, size_of::<u64>())?.writer().write(&0u64)?;
        }
    }
    Ok(())
}
