// SPDX-License-Identifier: GPL-2.0

//! Keeping the pictures of an exclusive lessee from everyone else.
//!
//! Any master can name any framebuffer by its id, and a handle to a buffer allows writing to it.

use super::{
    enforce::{barred, reach},
    rules,
};
use crate::driver::{Caller, File, Framebuffer};

/// Whether the framebuffer was made under an exclusive lease that `file` has no part in.
fn is_private(file: &File, framebuffer: &Framebuffer) -> bool {
    let core = file.device().core();
    let Some(creator) = framebuffer
        .creator
        .and_then(|client| core.member_of_client(client))
    else {
        return false;
    };
    let asker = file
        .member()
        .filter(|member| member.tree() == creator.tree());
    let asker = asker.map(|member| member.id());
    let records = creator.records();
    rules::shuts_out(&records, creator.id(), asker)
}

fn may_use(file: &File, framebuffer: &Framebuffer) -> bool {
    if framebuffer.creator == Some(file.state().opener.client) {
        return true;
    }
    let planes = framebuffer.planes();
    // The next holder of a head copies what it finds there, for a smooth handover.
    barred(file, planes).is_empty()
        && (!reach(file, planes).is_empty() || !is_private(file, framebuffer))
}

/// Whether `file` may put the framebuffer on one of its planes.
pub(crate) fn may_show(file: &File, framebuffer: &Framebuffer) -> bool {
    // All heads start on the console's framebuffer, and programs put that back when they end.
    framebuffer.creator.is_none() || may_use(file, framebuffer)
}

/// Whether `GETFB` and `GETFB2` give the caller handles to the framebuffer's buffers.
pub(crate) fn may_have_handles(caller: &Caller, framebuffer: &Framebuffer) -> bool {
    (caller.is_current_master() && may_use(caller, framebuffer)) || caller.is_admin()
}
