// SPDX-License-Identifier: GPL-2.0

//! Deciding who serves each ioctl on a proxy: the core, Ochre or the native driver.

use super::{atomic, buffers, ioctl, ioctl::serve, legacy, queries, Request};
use crate::driver::lease::framebuffers::FramebufferCommand2;
use crate::kapi::{
    drm::{
        ioctl::{MASTER, RENDER_ALLOW},
        refuse,
    },
    uapi::{command::*, *},
};
use kernel::{ioctl::_IOC_NR, prelude::*};

/// The ioctls of the master role, which each seat has for itself.
const ROLES: [u32; 7] = [
    GET_UNIQUE,
    GET_MAGIC,
    GET_CLIENT,
    SET_VERSION,
    AUTH_MAGIC,
    SET_MASTER,
    DROP_MASTER,
];

/// The last of the core's ioctls for a primary node. A later one might reach another seat.
const LAST_KNOWN: u32 = CLOSEFB;

pub(super) fn route(request: &Request<'_>) -> Result<c_long> {
    if !request.is_drm() {
        return ioctl::route(request).map(|()| 0);
    }
    let flags = request.flags().ok_or(EINVAL)?;
    if request.is_private() && flags & MASTER != 0 {
        return Err(refuse!(
            Driver,
            EACCES,
            "the driver's ioctls for a master know no seats"
        ));
    }
    let is_for_rendering = request.is_private() || flags & RENDER_ALLOW != 0;
    if !is_for_rendering && ROLES.iter().any(|role| request.is(*role)) {
        let result = request.keep()?;
        // Drivers grant a master more, such as a higher priority.
        request.pass_on_master_role();
        if request.is(DROP_MASTER) {
            request.file().card().note_master_may_have_left();
        }
        return Ok(result);
    }
    request.permit(flags)?;
    match is_for_rendering {
        true => request.forward(),
        false => route_mode_setting(request).map(|()| 0),
    }
}

fn route_mode_setting(request: &Request<'_>) -> Result {
    let _visit = request.file().card().gpu.visit()?;
    let is = |command| request.is(command);
    match () {
        () if is(ATOMIC) => atomic::commit(request),
        () if is(PAGE_FLIP) => legacy::page_flip(request),
        () if is(CURSOR) => legacy::cursor::<drm_mode_cursor>(request),
        () if is(CURSOR2) => legacy::cursor::<drm_mode_cursor2>(request),
        () if is(DIRTYFB) => legacy::dirty(request),
        () if is(SETCRTC) => legacy::set_crtc(request),
        () if is(SETPLANE) => legacy::set_plane(request),
        () if is(SETGAMMA) => legacy::set_gamma(request),
        () if is(SETPROPERTY) => legacy::set_connector_property(request),
        () if is(OBJ_SETPROPERTY) => legacy::set_object_property(request),
        () if is(RMFB) => buffers::remove_framebuffer(request),
        () if is(GETFB) => serve::<drm_mode_fb_cmd>(request),
        () if is(GETFB2) => serve::<FramebufferCommand2>(request),
        () if is(GEM_OPEN) => serve::<drm_gem_open>(request),
        () if is(CREATE_LEASE) => serve::<drm_mode_create_lease>(request),
        () if is(LIST_LESSEES) => serve::<drm_mode_list_lessees>(request),
        () if is(REVOKE_LEASE) => serve::<drm_mode_revoke_lease>(request),
        () if is(GETCONNECTOR) => queries::connector(request),
        () if is(GETENCODER) => queries::encoder(request),
        () if is(GETCRTC) => queries::crtc(request),
        () if is(GETPLANE) => queries::plane(request),
        () if is(OBJ_GETPROPERTIES) => queries::properties(request),
        // The rest touch only what the file owns, or only read.
        () if _IOC_NR(request.command) <= _IOC_NR(LAST_KNOWN) => request.forward().map(drop),
        () => Err(refuse!(
            Kms,
            EINVAL,
            "ioctl {:#x} is newer than Ochre",
            request.command
        )),
    }
}
