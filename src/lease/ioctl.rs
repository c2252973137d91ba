// SPDX-License-Identifier: GPL-2.0

//! The ioctls that make, change and end leases.

use super::{
    enforce,
    framebuffers::{FramebufferCommand2, FramebufferId},
    ids::IdList,
    rules::Terms,
};
use crate::driver::{
    input::Mutes,
    ioctl::{at_most, must_be_zero},
    Caller, Ochre,
};
use crate::kapi::{
    drm::{
        ioctl::{Handler, ANYONE, MASTER},
        kms::internals::Request,
    },
    uapi::{command::*, *},
};
use kernel::prelude::*;

/// Routes the core's ioctls that depend on lease terms. Each keeps the core's ioctl flags.
pub(super) fn route(request: &Request<'_, Ochre>) -> Result {
    if !request.caller().device().drm().has_heads() {
        // The core refuses them all.
        request.forward()
    } else if request.is(RMFB) {
        request.serve::<FramebufferId>(ANYONE)
    } else if request.is(GETFB) {
        request.serve::<drm_mode_fb_cmd>(ANYONE)
    } else if request.is(GETFB2) {
        request.serve::<FramebufferCommand2>(ANYONE)
    } else if request.is(REVOKE_LEASE) {
        request.serve::<drm_mode_revoke_lease>(MASTER)
    } else if request.is(CREATE_LEASE) {
        request.serve::<drm_mode_create_lease>(MASTER)
    } else {
        enforce::forward(request)
    }
}

impl Handler<Ochre> for drm_ochre_reclaim {
    fn handle(&mut self, caller: &Caller) -> Result {
        must_be_zero(self.flags | self.pad)?;
        super::reclaim(caller.device());
        *caller.device().mutes.lock() = Mutes::new();
        Ok(())
    }
}

impl Handler<Ochre> for drm_ochre_adopt_lessor {
    fn handle(&mut self, caller: &Caller) -> Result {
        must_be_zero(self.flags)?;
        let refs = caller.device().lessor_refs.lock();
        self.fd = super::adoption::adopt(|| refs.owners())?;
        Ok(())
    }
}

impl Handler<Ochre> for drm_ochre_change_lease {
    fn handle(&mut self, caller: &Caller) -> Result {
        must_be_zero(self.pad)?;
        let terms = Terms::from_flags(self.flags)?;
        let objects = caller.device().drm().objects().iter().count();
        at_most(self.object_count, objects, "objects")?;
        let ids = IdList::new(self.object_ids, self.object_count)?;
        super::change(caller, self.lessee_id, ids, terms)
    }
}

impl Handler<Ochre> for drm_mode_create_lease {
    fn handle(&mut self, caller: &Caller) -> Result {
        use kernel::fs::file::flags::{O_CLOEXEC, O_NONBLOCK};
        must_be_zero(self.flags & !(O_CLOEXEC | O_NONBLOCK))?;
        let ids = IdList::new(self.object_ids, self.object_count)?;
        (self.fd, self.lessee_id) = super::create(caller, ids, self.flags)?;
        Ok(())
    }
}

impl Handler<Ochre> for drm_mode_revoke_lease {
    fn handle(&mut self, caller: &Caller) -> Result {
        super::revoke(caller, self.lessee_id)
    }
}
