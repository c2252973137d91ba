// SPDX-License-Identifier: GPL-2.0

//! The list of object ids that a lessor passes in.

use crate::{
    driver::Caller,
    kapi::drm::kms::{Kind, Object, ObjectSet, MAX_HEADS},
};
use kernel::{prelude::*, uaccess::UserSlice};

const MAX_OBJECTS: usize = MAX_HEADS * Kind::ALL.len();

/// An array of ids in the caller's memory, no longer than the device has objects to lease.
pub(crate) struct IdList {
    address: UserPtr,
    count: usize,
}

impl IdList {
    pub(crate) fn new(caller: &Caller, address: u64, count: u32) -> Result<Self> {
        let count = usize::try_from(count)?;
        if count > caller.device().heads.len() * Kind::ALL.len() {
            return Err(EINVAL);
        }
        Ok(Self {
            address: UserPtr::from_addr(usize::try_from(address).map_err(|_| EFAULT)?),
            count,
        })
    }

    /// Copies the ids in, once, and works out what they stand for.
    pub(super) fn resolve(self, caller: &Caller) -> Result<ObjectSet> {
        let mut ids = [0u32; MAX_OBJECTS];
        let ids = ids.get_mut(..self.count).ok_or(EINVAL)?;
        if ids.is_empty() {
            return Ok(ObjectSet::EMPTY);
        }
        UserSlice::new(self.address, size_of_val(ids))
            .reader()
            .read_slice(ids.as_mut_bytes())?;
        let objects = ids.iter().map(|id| caller.leasable_object(*id));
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
