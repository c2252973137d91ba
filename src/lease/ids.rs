// SPDX-License-Identifier: GPL-2.0

//! The list of object ids that a lessor passes in.

use crate::{
    driver::Caller,
    kapi::drm::kms::{Kind, Object, ObjectSet},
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

    /// Reads each id once, and works out what they stand for. The caller's memory may take for
    /// ever to fault in, so no lock may be held.
    pub(super) fn resolve(self, caller: &Caller) -> Result<ObjectSet> {
        match self.count {
            0 => return Ok(ObjectSet::EMPTY),
            1..=MAX_IDS => (),
            _ => return Err(ENOMEM),
        }
        let mut ids = UserSlice::new(self.address, self.count * size_of::<u32>()).reader();
        let objects = (0..self.count).map(|_| caller.leasable_object(ids.read()?));
        let all = caller.device().core().objects();
        let held = caller
            .member()
            .map_or(all, |member| member.records().held(member.id(), all));
        complete(objects, caller.has_universal_planes(), held)
    }
}

/// Applies the core's rules for `CREATE_LEASE` to a list that is not empty, with its errors.
///
/// A lessor that does not see planes passes on those of each CRTC, as far as it has `held` them.
pub(crate) fn complete(
    objects: impl Iterator<Item = Result<Object>>,
    universal_planes: bool,
    held: ObjectSet,
) -> Result<ObjectSet> {
    let (mut set, mut repeated) = (ObjectSet::EMPTY, false);
    for object in objects {
        let Object { head, kind } = object?;
        let added = match kind {
            Kind::Crtc if !universal_planes => {
                ObjectSet::of(head, kind)
                    | ((ObjectSet::of(head, Kind::Primary) | ObjectSet::of(head, Kind::Cursor))
                        & held)
            }
            _ => ObjectSet::of(head, kind),
        };
        repeated |= set.meets(added);
        set = set | added;
    }
    let has = |kind| set.iter().any(|object| object.kind == kind);
    if !has(Kind::Crtc)
        || !has(Kind::Connector)
        || (universal_planes && !Kind::PLANES.into_iter().any(has))
    {
        return Err(EINVAL);
    }
    if repeated {
        Err(ENOSPC)
    } else {
        Ok(set)
    }
}
