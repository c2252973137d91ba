// SPDX-License-Identifier: GPL-2.0

//! The ioctls from before atomic commits that can change a picture, on a proxy.
//!
//! A call on another seat's object succeeds, and does nothing. An id that is no object of the right
//! type is left to the core to refuse.

use super::{
    buffers,
    commit::{Check, Commit, IgnoredFlips, Kind},
    copies::{self, with_copy},
    gpu::Gpu,
    heads::MAX_HEADS,
    Request,
};
use crate::driver::ioctl::user_slice;
use crate::kapi::{
    drm::{
        kms::{bit, ModeObject},
        proxy::CrtcInfo,
        refuse,
    },
    uapi::*,
};
use kernel::prelude::*;

/// The `fb_id` with which `SETCRTC` keeps the CRTC's framebuffer.
const CURRENT_FRAMEBUFFER: u32 = u32::MAX;

fn forward<A: FromBytes + IntoBytes>(request: &Request<'_>, mut argument: A) -> Result {
    with_copy(request, |copy| {
        copies::forward(request, copy, &mut argument)
    })
}

impl Check<'_> {
    /// Names a CRTC, and the plane that the call implies. Returns its mask if it is ignored.
    fn name_crtc(
        &mut self,
        id: u32,
        plane: impl Fn(&CrtcInfo) -> Option<usize>,
    ) -> Result<Option<u32>> {
        let Some(crtc @ ModeObject::Crtc(index)) = self.crtc_in(id.into()) else {
            return Ok(None);
        };
        if !self.name(crtc)? {
            return Ok(Some(bit(index)));
        }
        let implied = self.objects.crtcs.get(index).and_then(plane);
        implied.map_or(Ok(()), |plane| self.require(ModeObject::Plane(plane)))?;
        Ok(None)
    }

    /// The answer to a call that makes no commit, on an object that is ignored.
    fn ignore(&self) -> Result<bool> {
        match self.rights.is_lessee {
            true => Err(refuse!(Lease, EACCES, "the object is another's")),
            false => Ok(false),
        }
    }
}

pub(super) fn page_flip(request: &Request<'_>) -> Result {
    let (file, mut call) = (request.file(), request.peek::<drm_mode_crtc_page_flip>()?);
    let name = |check: &mut Check<'_>| check.name_crtc(call.crtc_id, |crtc| Some(crtc.primary));
    let (mut commit, ignored) = Commit::admit(file, Kind::Flip, name)?;
    if let Some(crtc) = ignored {
        let flipped = if call.flags & DRM_MODE_PAGE_FLIP_EVENT != 0 {
            crtc
        } else {
            0
        };
        IgnoredFlips::reserve(file, flipped, call.user_data)?.send(true);
        return Ok(());
    }
    commit.use_framebuffer(call.fb_id, ENOENT)?;
    with_copy(request, |copy| {
        commit.send_in_turn(|_| copies::forward(request, copy, &mut call))
    })
}

/// For a call that is about one CRTC, and has no framebuffer.
fn on_crtc<A: FromBytes + IntoBytes>(
    request: &Request<'_>,
    id: u32,
    call: A,
    plane: impl Fn(&CrtcInfo) -> Option<usize>,
) -> Result {
    let name = |check: &mut Check<'_>| match check.name_crtc(id, plane)? {
        Some(_) => check.ignore(),
        None => Ok(true),
    };
    match Commit::admit(request.file(), Kind::Other, name)? {
        (_commit, true) => forward(request, call),
        (_, false) => Ok(()),
    }
}

/// `A` begins as [`drm_mode_cursor`] does.
pub(super) fn cursor<A: FromBytes + IntoBytes>(request: &Request<'_>) -> Result {
    let mut call = request.peek::<A>()?;
    let (start, _) = drm_mode_cursor::read_from_prefix(call.as_mut_bytes()).map_err(|_| EINVAL)?;
    on_crtc(request, start.crtc_id, call, |crtc| crtc.cursor)
}

pub(super) fn set_gamma(request: &Request<'_>) -> Result {
    let call = request.peek::<drm_mode_crtc_lut>()?;
    on_crtc(request, call.crtc_id, call, |_| None)
}

pub(super) fn dirty(request: &Request<'_>) -> Result {
    let call = request.peek::<drm_mode_fb_dirty_cmd>()?;
    let (mut commit, ()) = Commit::admit(request.file(), Kind::Other, |_| Ok(()))?;
    if buffers::is_handed_over(request.file(), call.fb_id)? {
        return Ok(());
    }
    commit.use_framebuffer(call.fb_id, ENOENT)?;
    forward(request, call)
}

pub(super) fn set_plane(request: &Request<'_>) -> Result {
    let call = request.peek::<drm_mode_set_plane>()?;
    let name = |check: &mut Check<'_>| {
        let crtc = check
            .crtc_in(call.crtc_id.into())
            .filter(|_| call.fb_id != 0);
        let plane = check.objects.find(call.plane_id);
        let plane = plane.filter(|plane| matches!(plane, ModeObject::Plane(_)));
        let has_plane = plane.map_or(Ok(true), |plane| check.name(plane))?;
        match crtc.map_or(Ok(has_plane), |crtc| check.name(crtc))? == has_plane {
            true if has_plane => crtc
                .map_or(Ok(()), |crtc| check.require_for(plane, crtc))
                .map(|()| true),
            true => Ok(false),
            false => Err(refuse!(Kms, EINVAL, "the plane or the CRTC is another's")),
        }
    };
    match Commit::admit(request.file(), Kind::Flip, name)? {
        (mut commit, true) => {
            if call.fb_id != 0 {
                commit.use_framebuffer(call.fb_id, ENOENT)?;
            }
            forward(request, call)
        }
        (_, false) => Ok(()),
    }
}

/// Those of `heads` that may need an encoder which drives a head outside `usable`. A legacy mode set
/// takes an encoder from whichever connector has it, where a commit would fail.
pub(super) fn contested_heads(gpu: &Gpu, heads: u32, usable: u32) -> Result<u32> {
    let connectors = gpu.lock().objects.connectors(!0)?;
    let others = connectors
        .iter()
        .filter(|(head, _)| usable & bit(*head) == 0);
    let taken = others.fold(0, |taken, (_, connector)| taken | connector.route().encoder);
    // The driver picks among a connector's encoders. Only for an MST port does that go by the CRTC.
    let contested = connectors
        .iter()
        .filter(|(_, it)| it.encoders() & taken != 0 && it.path().is_empty());
    Ok(heads & contested.fold(0, |all, (head, _)| all | bit(*head)))
}

pub(super) fn set_crtc(request: &Request<'_>) -> Result {
    let mut call = request.peek::<drm_mode_crtc>()?;
    let has_mode = call.mode_valid != 0;
    with_copy(request, |copy| {
        // The core refuses any connector without a mode, before it reads one.
        let count = if has_mode {
            call.count_connectors as usize
        } else {
            0
        };
        let ids = copy.objects[..MAX_HEADS].get_mut(..count).ok_or(EINVAL)?;
        user_slice(call.set_connectors_ptr, size_of_val(ids))?
            .reader()
            .read_slice(ids.as_mut_bytes())?;
        let name = |check: &mut Check<'_>| {
            let primary = |crtc: &CrtcInfo| has_mode.then_some(crtc.primary);
            let has_crtc = check.name_crtc(call.crtc_id, primary)?.is_none();
            let mut heads = 0;
            for head in ids.iter().filter_map(|id| check.objects.heads.find(*id)) {
                if check.name(ModeObject::Connector(head))? != has_crtc {
                    return Err(refuse!(
                        Kms,
                        EINVAL,
                        "the connector or the CRTC is another's"
                    ));
                }
                heads |= bit(head);
            }
            Ok(has_crtc.then_some((heads, check.rights.usable.connectors)))
        };
        let (mut commit, Some((heads, usable))) =
            Commit::admit(request.file(), Kind::Modeset, name)?
        else {
            return Ok(());
        };
        if has_mode && call.fb_id != CURRENT_FRAMEBUFFER {
            commit.use_framebuffer(call.fb_id, ENOENT)?;
        }
        if contested_heads(&request.file().card().gpu, heads, usable)? != 0 {
            return Err(refuse!(
                Kms,
                EINVAL,
                "the connector's encoder drives another's output"
            ));
        }
        call.set_connectors_ptr = copy.address_of(&copy.objects);
        copies::forward(request, copy, &mut call)
    })
}

/// `drm_mode_obj_set_property`, with its padding spelled out.
#[derive(Clone, Copy, FromBytes, IntoBytes)]
#[repr(C)]
struct ObjectProperty {
    value: u64,
    prop_id: u32,
    obj_id: u32,
    obj_type: u32,
    padding: u32,
}

static_assert!(size_of::<ObjectProperty>() == size_of::<drm_mode_obj_set_property>());

fn set_property<A: FromBytes + IntoBytes>(
    request: &Request<'_>,
    (id, property, value): (u32, u32, u64),
    call: A,
) -> Result {
    let ids = &request.file().card().gpu.properties;
    let name = |check: &mut Check<'_>| {
        let object = check.objects.find(id);
        if !object.map_or(Ok(true), |object| check.name(object))? {
            return check.ignore();
        }
        let crtc = check.crtc_in(value).filter(|_| property == ids.crtc_id);
        crtc.map_or(Ok(()), |crtc| check.require_for(object, crtc))
            .map(|()| true)
    };
    let (mut commit, true) = Commit::admit(request.file(), Kind::Other, name)? else {
        return Ok(());
    };
    if property == ids.fb_id && value != 0 {
        commit.use_framebuffer(value as u32, EINVAL)?;
    }
    forward(request, call)
}

pub(super) fn set_connector_property(request: &Request<'_>) -> Result {
    let call = request.peek::<drm_mode_connector_set_property>()?;
    set_property(request, (call.connector_id, call.prop_id, call.value), call)
}

pub(super) fn set_object_property(request: &Request<'_>) -> Result {
    let call = request.peek::<ObjectProperty>()?;
    set_property(request, (call.obj_id, call.prop_id, call.value), call)
}
