// SPDX-License-Identifier: GPL-2.0

//! Keeping clients away from objects that they have lost, or that another holds exclusively.

use super::rules::{self, Terms};
use crate::driver::{Device, File, Framebuffer, Ochre};
use crate::kapi::{
    drm::{
        kms::{
            internals::{
                lease::{Member, Tree, OWNER},
                Request,
            },
            ModeObject, ObjectSet, Plane, PlaneType,
        },
        refuse,
    },
    uapi::{command::*, *},
};
use core::mem::offset_of;
use kernel::prelude::*;

/// The subset of `objects` that the file is excluded from, by another's exclusive lease.
pub(super) fn excluded(file: &File, objects: ObjectSet) -> ObjectSet {
    file.member().map_or(ObjectSet::EMPTY, |member| {
        rules::excluded(&member.records(), member.id(), objects)
    })
}

/// The subset of `objects` that is seen only: visible through `HOTPLUG`, but not held.
pub(crate) fn seen_only(file: &File, objects: ObjectSet) -> ObjectSet {
    file.member()
        .filter(|member| member.id() != OWNER)
        .map_or(ObjectSet::EMPTY, |member| {
            rules::seen_only(&member.records(), member.id(), objects)
        })
}

/// The subset of `objects` that is usable: the file holds it, and is not excluded from it.
pub(crate) fn usable(file: &File, objects: ObjectSet) -> ObjectSet {
    file.member()
        .map_or(objects, |member| usable_by(&member, objects))
}

fn usable_by(member: &Member<'_>, objects: ObjectSet) -> ObjectSet {
    let records = member.records();
    records.held(member.id(), objects) - rules::excluded(&records, member.id(), objects)
}

/// Whether the file with a `client` id is open, is a master or a lessee, and may use `plane`.
pub(crate) fn may_client_use(device: &Device, client: u64, plane: &Plane) -> bool {
    let member = device.drm().member_of_client(client);
    member.is_some_and(|member| !usable_by(&member, plane.object().into()).is_empty())
}

/// Decides on a commit, from the states that the core has built for it.
///
/// The core checked the lease when it looked the objects up, but that check is stale for objects
/// that have `moved` since.
pub(crate) fn authorize(file: &File, objects: ObjectSet, moved: ObjectSet) -> Result {
    let Some(member) = file.member() else {
        return Ok(());
    };
    let (records, id, stale) = (member.records(), member.id(), objects & moved);
    if !rules::excluded(&records, id, objects).is_empty() {
        Err(refuse!(
            Lease,
            EACCES,
            "an object of the commit is leased exclusively to another"
        ))
    } else if id != OWNER && !rules::seen_only(&records, id, objects).is_empty() {
        Err(refuse!(
            Lease,
            EACCES,
            "an object of the commit is not in the lease"
        ))
    } else if !stale.is_empty() && records.held(id, stale) != stale {
        Err(refuse!(
            Lease,
            EACCES,
            "an object of the commit left the lease during the call"
        ))
    } else {
        Ok(())
    }
}

/// Whether removing its framebuffer lets a file turn `plane` off. If the plane was handed over with
/// this picture on it, the picture stays until the new holder replaces it.
pub(crate) fn may_disable(file: &File, framebuffer: &Framebuffer, plane: &Plane) -> bool {
    let set = ObjectSet::from(plane.object());
    let terms = |member: Member<'_>| rules::terms_of(&member.records(), member.id());
    if file
        .member()
        .map(terms)
        .is_some_and(|terms| terms.has(Terms::KEEP_PICTURE))
    {
        false
    } else if framebuffer.was_handed_over(plane) {
        usable(file, set) == set
    } else {
        excluded(file, set).is_empty()
    }
}

/// Turns off the planes that have a framebuffer which `file` has removed, as far as it may.
pub(crate) fn disable_planes(file: &File, framebuffer: &Framebuffer) {
    // If memory is short the picture stays, as it does after `CLOSEFB`.
    if let Err(error) = framebuffer.disable_planes(|plane| may_disable(file, framebuffer, plane)) {
        let (parent, client) = (file.device().drm().parent(), file.state().opener.client);
        dev_dbg!(
            parent,
            "client {client}: cannot turn a plane off: {error:?}\n"
        );
    }
}

/// The objects of a legacy ioctl that has effects before its commit is checked, or makes none.
fn legacy_target(request: &Request<'_, Ochre>) -> Option<ObjectSet> {
    let is_cursor = request.is(CURSOR) || request.is(CURSOR2);
    let id = if is_cursor {
        request.peek::<drm_mode_cursor>().ok()?.crtc_id
    } else if request.is(SETGAMMA) {
        request.peek::<drm_mode_crtc_lut>().ok()?.crtc_id
    } else if request.is(SETPROPERTY) {
        let call: drm_mode_connector_set_property = request.peek().ok()?;
        call.connector_id
    } else if request.is(OBJ_SETPROPERTY) {
        request.peek::<drm_mode_obj_set_property>().ok()?.obj_id
    } else {
        return None;
    };
    let drm = request.caller().device().drm();
    let object = drm.object(id)?;
    let cursor = match object {
        ModeObject::Crtc(head) if is_cursor => drm.plane_of(head, PlaneType::Cursor),
        _ => None,
    };
    Some(ObjectSet::from(object) | cursor.map_or(object, Plane::object))
}

/// Whether the file holds one of `objects`, but has leased it out exclusively. The core itself
/// hides the objects that the file does not hold.
fn is_shut_out(file: &File, objects: ObjectSet) -> bool {
    file.member().is_some_and(|member| {
        let records = member.records();
        !rules::excluded(&records, member.id(), records.held(member.id(), objects)).is_empty()
    })
}

/// Forwards an ioctl to the core, with the differences that `EXCLUSIVE` and `HOTPLUG` make to it.
///
/// This only gives the right answer to a client that does not change its arguments during the call.
/// Enforcement is left to [`authorize`], which alone decides what reaches the screen.
pub(crate) fn forward(request: &Request<'_, Ochre>) -> Result {
    let drm = request.caller().device().drm();
    let is_leased_out = |objects| is_shut_out(request.caller(), objects);
    let is_foreign = |objects| !seen_only(request.caller(), objects).is_empty();
    let is_unusable = |objects| is_leased_out(objects) || is_foreign(objects);
    let overwrite = |offset, value: u32| request.amend(offset, &value.to_ne_bytes());

    if request.is(GETCONNECTOR) {
        type Reply = drm_mode_get_connector;
        let asked = request.peek::<Reply>().ok();
        let object = asked.and_then(|asked| drm.object(asked.connector_id));
        request.forward()?;
        if matches!(object, Some(connector @ ModeObject::Connector(_)) if is_unusable(connector.into()))
        {
            overwrite(offset_of!(Reply, connection), DISCONNECTED)?;
            overwrite(offset_of!(Reply, count_modes), 0)?;
            overwrite(offset_of!(Reply, encoder_id), 0)?;
        }
        Ok(())
    } else if request.is(GETENCODER) {
        type Reply = drm_mode_get_encoder;
        let asked = request.peek::<Reply>().ok();
        let head = asked.and_then(|asked| {
            drm.connectors()
                .position(|connector| connector.encoder_id() == asked.encoder_id)
        });
        request.forward()?;
        let connector = head.map(|head| ModeObject::Connector(head).into());
        // A lessee may read `possible_crtcs` only once, before it gets the head.
        if connector.is_some_and(is_leased_out) {
            overwrite(offset_of!(Reply, possible_crtcs), 0)?;
        }
        if connector.is_some_and(is_unusable) {
            overwrite(offset_of!(Reply, crtc_id), 0)?;
        }
        Ok(())
    } else if legacy_target(request).is_some_and(is_unusable) {
        Err(refuse!(Lease, EACCES, "the object is another's"))
    } else {
        request.forward()
    }
}
