// SPDX-License-Identifier: GPL-2.0

//! The list of object ids that a lessor passes in.

use crate::driver::Caller;
use crate::kapi::drm::{
    kms::{internals::lease::Tree, ModeObject, ObjectSet, Plane, PlaneType},
    refuse,
};
use kernel::{prelude::*, uaccess::UserSlice};

/// The core has no memory for a longer list.
const MAX_IDS: usize = 1 << 20;

/// An array of ids in the caller's memory.
pub(crate) struct IdList {
    address: UserPtr,
    count: usize,
}

impl IdList {
    pub(crate) fn new(address: u64, count: u32) -> Result<Self> {
        Ok(Self {
            address: UserPtr::from_addr(usize::try_from(address).map_err(|_| EFAULT)?),
            count: usize::try_from(count)?,
        })
    }

    /// Reads each id once, and has `find` say what it stands for. The caller's memory may take for
    /// ever to fault in, so no lock may be held. The other arguments are those of [`complete`].
    pub(crate) fn resolve_with(
        self,
        find: impl Fn(u32) -> Result<ModeObject>,
        universal_planes: bool,
        legacy_planes: impl Fn(usize) -> ObjectSet,
    ) -> Result<ObjectSet> {
        match self.count {
            0 => return Ok(ObjectSet::EMPTY),
            1..=MAX_IDS => (),
            _ => return Err(refuse!(Lease, ENOMEM, "{} ids are too many", self.count)),
        }
        let mut ids = UserSlice::new(self.address, self.count * size_of::<u32>()).reader();
        let objects = (0..self.count).map(|_| find(ids.read()?));
        complete(objects, universal_planes, legacy_planes)
    }

    pub(super) fn resolve(self, caller: &Caller) -> Result<ObjectSet> {
        let drm = caller.device().drm();
        let all = drm.objects();
        let held = caller
            .member()
            .map_or(all, |member| member.records().held(member.id(), all));
        let legacy_planes = |head| {
            let planes = drm
                .planes_of(head)
                .filter(|plane| plane.plane_type() != PlaneType::Overlay);
            planes.map(Plane::object).collect::<ObjectSet>() & held
        };
        let find = |id| caller.leasable_object(id);
        self.resolve_with(find, caller.has_universal_planes(), legacy_planes)
    }
}

/// Applies the core's rules for `CREATE_LEASE` to a list that is not empty, with its errors.
///
/// A lessor without universal planes also leases the `legacy_planes` of each CRTC: those of its
/// primary and cursor planes that the lessor holds.
pub(crate) fn complete(
    objects: impl Iterator<Item = Result<ModeObject>>,
    universal_planes: bool,
    legacy_planes: impl Fn(usize) -> ObjectSet,
) -> Result<ObjectSet> {
    let (mut set, mut repeated) = (ObjectSet::EMPTY, false);
    for object in objects {
        let added = match object? {
            crtc @ ModeObject::Crtc(head) if !universal_planes => legacy_planes(head) | crtc,
            object => object.into(),
        };
        repeated |= set.intersects(added);
        set = set | added;
    }
    if !set.intersects(ObjectSet::CRTCS)
        || !set.intersects(ObjectSet::CONNECTORS)
        || (universal_planes && !set.intersects(ObjectSet::PLANES))
    {
        Err(refuse!(
            Lease,
            EINVAL,
            "a lease needs a CRTC, a connector and a plane"
        ))
    } else if repeated {
        Err(refuse!(Lease, ENOSPC, "an object is listed twice"))
    } else {
        Ok(set)
    }
}
