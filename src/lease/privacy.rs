// SPDX-License-Identifier: GPL-2.0

//! Keeping the pictures of an exclusive lessee from everyone else.
//!
//! Any master can name any framebuffer by its id, and a handle to a buffer allows writing to it.

use super::{
    enforce::{excluded, usable},
    rules,
};
use crate::driver::{display::frame::Frame, Caller, File, Framebuffer};
use crate::kapi::drm::{
    file::is_admin,
    kms::{internals::lease::Tree, ModeObject, ObjectSet},
    refuse,
};
use kernel::prelude::*;

fn may_use(file: &File, framebuffer: &Framebuffer) -> bool {
    if framebuffer.creator == Some(file.state().opener.client) {
        return true;
    }
    let (drm, planes) = (file.device().drm(), framebuffer.planes());
    if !excluded(file, planes).is_empty() {
        return false;
    }
    let Some(creator) = framebuffer
        .creator
        .and_then(|client| drm.member_of_client(client))
    else {
        return true;
    };
    // The master of another VT holds every plane only for now, so it counts as an outsider.
    let asker = file
        .member()
        .filter(|member| member.tree() == creator.tree());
    let asker = asker.map(|member| member.id());
    // The next holder of a head copies what it finds there, for a smooth handover.
    let is_inherited = asker.is_some() && !usable(file, planes).is_empty();
    let records = creator.records();
    is_inherited || !rules::shuts_out(&records, creator.id(), asker)
}

/// Decides whether `file` may put the framebuffer on one of its planes.
pub(crate) fn authorize_framebuffer(file: &File, framebuffer: &Framebuffer) -> Result {
    // All heads start on the console's framebuffer, and programs put that back when they end.
    if framebuffer.creator.is_none() || may_use(file, framebuffer) {
        return Ok(());
    }
    Err(refuse!(
        Lease,
        EACCES,
        "[FB:{}] belongs to an exclusive lease",
        framebuffer.id()
    ))
}

/// Whether `GETFB` and `GETFB2` give the caller handles to the framebuffer's buffers.
pub(crate) fn may_have_handles(caller: &Caller, framebuffer: &Framebuffer) -> bool {
    (caller.is_current_master() && may_use(caller, framebuffer)) || is_admin()
}

/// Whether the caller may read a head's `frame`. A lessor may, since it could end the lease and take
/// the picture over.
pub(crate) fn may_watch(caller: &Caller, head: usize, frame: &Frame) -> bool {
    let (drm, crtc) = (
        caller.device().drm(),
        ObjectSet::from(ModeObject::Crtc(head)),
    );
    let Some(member) = caller.member().filter(|_| caller.is_current_master()) else {
        return false;
    };
    let holds = member.records().held(member.id(), crtc) == crtc;
    // The master of another VT holds every head only for now.
    let mut creators = frame
        .layers()
        .iter()
        .filter_map(|layer| drm.member_of_client(layer.creator?));
    holds
        && creators.all(|creator| {
            creator.tree() == member.tree()
                || !rules::shuts_out(&creator.records(), creator.id(), None)
        })
}
