// SPDX-License-Identifier: GPL-2.0

//! `MODE_ATOMIC` on a proxy.
//!
//! Desktops name every plane that they know in a mode set, so what a commit says of another seat's
//! objects is left out of the copy.

use super::{
    commit::{Check, Commit, IgnoredFlips, Kind},
    copies::{self, Arrays, MAX_ENTRIES},
    Request,
};
use crate::driver::ioctl::user_slice;
use crate::kapi::{
    drm::{
        kms::{ModeObject, ObjectSet},
        proxy::Properties,
        refuse,
    },
    fence::{Fence, SyncFile},
    uapi::*,
};
use kernel::prelude::*;

/// How much of the arrays is in use.
#[derive(Clone, Copy, Default)]
struct Lengths {
    objects: usize,
    properties: usize,
}

/// What was left out of a commit, and still has to be answered.
#[derive(Default)]
struct Ignored {
    /// The mask of the CRTCs that it would have involved.
    crtcs: u32,
    /// Where their out-fences go.
    fence_addresses: KVec<u64>,
}

/// Copies the caller's arrays, in the order in which the core reads them.
fn read(call: &drm_mode_atomic, copy: &mut Arrays) -> Result<Lengths> {
    let reader = |address| user_slice(address, usize::MAX).map(|slice| slice.reader());
    let (mut objects, mut counts) = (reader(call.objs_ptr)?, reader(call.count_props_ptr)?);
    let (mut properties, mut values) = (reader(call.props_ptr)?, reader(call.prop_values_ptr)?);
    let too_many = || refuse!(Atomic, E2BIG, "a commit has at most {MAX_ENTRIES} entries");
    let existing = |id: u32| (id != 0).then_some(id).ok_or(ENOENT);
    let mut lengths = Lengths::default();
    for _ in 0..call.count_objs {
        *copy.objects.get_mut(lengths.objects).ok_or_else(too_many)? = existing(objects.read()?)?;
        let count = counts.read()?;
        copy.counts[lengths.objects] = count;
        lengths.objects += 1;
        for _ in 0..count {
            let property = copy.properties.get_mut(lengths.properties);
            *property.ok_or_else(too_many)? = existing(properties.read()?)?;
            copy.values[lengths.properties] = values.read()?;
            lengths.properties += 1;
        }
    }
    Ok(lengths)
}

impl Ignored {
    /// Notes one property of an object that is left out.
    fn note(
        &mut self,
        check: &Check<'_>,
        ids: &Properties,
        object: ModeObject,
        (property, value): (u32, u64),
    ) -> Result {
        let target = check.crtc_in(value).filter(|_| property == ids.crtc_id);
        if target.is_some_and(|crtc| check.rights.usable.contains(crtc)) {
            return Err(refuse!(
                Atomic,
                EINVAL,
                "the plane or connector is another's"
            ));
        }
        if property == ids.out_fence_ptr && value != 0 {
            self.fence_addresses.push(value, GFP_KERNEL)?;
        }
        // Turning a plane off that is off already involves no CRTC.
        if matches!(object, ModeObject::Crtc(_)) || (property == ids.fb_id && value != 0) {
            self.crtcs |= check.objects.crtcs_of(ObjectSet::from(object));
        }
        Ok(())
    }
}

/// Checks the objects and CRTCs that the copy names, and takes out those that are ignored.
fn filter(
    check: &mut Check<'_>,
    ids: &Properties,
    copy: &mut Arrays,
    lengths: Lengths,
) -> Result<(Lengths, Ignored)> {
    let (mut kept, mut ignored, mut next) = (Lengths::default(), Ignored::default(), 0);
    for index in 0..lengths.objects {
        let (id, count) = (copy.objects[index], copy.counts[index]);
        let entries = next..next + count as usize;
        next = entries.end;
        // The core refuses an id that is none of these.
        let object = check.objects.find(id);
        if let Some(object) = object {
            if !check.name(object)? {
                for entry in entries {
                    ignored.note(
                        check,
                        ids,
                        object,
                        (copy.properties[entry], copy.values[entry]),
                    )?;
                }
                continue;
            }
        }
        (copy.objects[kept.objects], copy.counts[kept.objects]) = (id, count);
        kept.objects += 1;
        for entry in entries {
            let (property, value) = (copy.properties[entry], copy.values[entry]);
            if property == ids.crtc_id {
                check
                    .crtc_in(value)
                    .map_or(Ok(()), |crtc| check.require_for(object, crtc))?;
            }
            (
                copy.properties[kept.properties],
                copy.values[kept.properties],
            ) = (property, value);
            kept.properties += 1;
        }
    }
    Ok((kept, ignored))
}

/// A fence that has signalled for each address. It is announced there, and not yet installed.
fn out_fences(addresses: &[u64]) -> Result<KVec<SyncFile>> {
    let mut files = KVec::new();
    // A commit can set the property again and again, but only the last counts.
    for address in addresses.iter().rev().take(u32::BITS as usize) {
        let file = SyncFile::new(&Fence::stub()?)?;
        user_slice(*address, size_of::<i32>())?
            .writer()
            .write(&file.descriptor())?;
        files.push(file, GFP_KERNEL)?;
    }
    Ok(files)
}

pub(super) fn commit(request: &Request<'_>) -> Result {
    let (file, mut call) = (request.file(), request.peek::<drm_mode_atomic>()?);
    let ids = &file.card().gpu.properties;
    let flags = call.flags;
    let has = |flag| flags & flag != 0;
    let (is_test, is_nonblocking) = (
        has(DRM_MODE_ATOMIC_TEST_ONLY),
        has(DRM_MODE_ATOMIC_NONBLOCK),
    );
    let kind = match has(DRM_MODE_ATOMIC_ALLOW_MODESET) {
        false => Kind::Flip,
        true if is_test => Kind::Other,
        true if is_nonblocking => Kind::NonblockingModeset,
        true => Kind::Modeset,
    };
    copies::with_copy(request, |copy| {
        let lengths = read(&call, copy)?;
        let (mut commit, (kept, mut ignored)) =
            Commit::admit(file, kind, |check| filter(check, ids, copy, lengths))?;
        let entries = copy
            .properties
            .iter()
            .zip(&copy.values)
            .take(kept.properties);
        for (_, id) in entries.filter(|(property, id)| **property == ids.fb_id && **id != 0) {
            commit.use_framebuffer(*id as u32, EINVAL)?;
        }

        if is_test {
            ignored = Ignored::default();
        }
        let flipped = if has(DRM_MODE_PAGE_FLIP_EVENT) {
            ignored.crtcs
        } else {
            0
        };
        let flips = IgnoredFlips::reserve(file, flipped, call.user_data)?;
        let fences = out_fences(&ignored.fence_addresses)?;
        if kept.objects == 0 && !flips.is_empty() {
            call.flags &= !DRM_MODE_PAGE_FLIP_EVENT;
        }
        call.count_objs = kept.objects as u32;
        call.objs_ptr = copy.address_of(&copy.objects);
        call.count_props_ptr = copy.address_of(&copy.counts);
        call.props_ptr = copy.address_of(&copy.properties);
        call.prop_values_ptr = copy.address_of(&copy.values);
        let mut send = |must_block| {
            if must_block {
                call.flags &= !DRM_MODE_ATOMIC_NONBLOCK;
            }
            copies::forward(request, copy, &mut call)
        };
        match is_nonblocking {
            true => commit.send_in_turn(send),
            false => send(false),
        }?;
        drop(commit);
        fences.into_iter().for_each(|fence| _ = fence.install());
        flips.send(kept.objects == 0);
        Ok(())
    })
}
