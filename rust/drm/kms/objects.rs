// SPDX-License-Identifier: GPL-2.0

//! The objects that can be leased, and sets of them.

use crate::kapi::{
    bindings,
    drm::{Core, Driver, File},
};
use core::ops::{BitAnd, BitOr, Sub};
use kernel::prelude::*;

/// The most heads that a device can have.
pub(crate) const MAX_HEADS: usize = u64::BITS as usize / Kind::ALL.len();

/// The role of an object in its head.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    Crtc,
    Connector,
    Primary,
    Cursor,
}

impl Kind {
    pub(crate) const ALL: [Self; 4] = [Self::Crtc, Self::Connector, Self::Primary, Self::Cursor];
    pub(crate) const PLANES: [Self; 2] = [Self::Primary, Self::Cursor];
}

/// One object of one head.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Object {
    pub(crate) head: usize,
    pub(crate) kind: Kind,
}

/// A set of objects, with a bit for each.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct ObjectSet(u64);

impl ObjectSet {
    pub(crate) const EMPTY: Self = Self(0);
    /// Every object that any device could have.
    pub(crate) const ALL: Self = Self(u64::MAX);

    /// The set of one object. It is empty for a head beyond [`MAX_HEADS`].
    pub(crate) fn of(head: usize, kind: Kind) -> Self {
        Self(if head < MAX_HEADS {
            1 << (head * Kind::ALL.len() + kind as usize)
        } else {
            0
        })
    }

    pub(crate) fn of_head(head: usize) -> Self {
        Kind::ALL
            .into_iter()
            .map(|kind| Object { head, kind })
            .collect()
    }

    pub(crate) fn from_bits(bits: u64) -> Self {
        Self(bits)
    }

    pub(crate) fn bits(self) -> u64 {
        self.0
    }

    pub(crate) fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub(crate) fn has(self, head: usize, kind: Kind) -> bool {
        self.meets(Self::of(head, kind))
    }

    /// Whether the two sets have an object in common.
    pub(crate) fn meets(self, other: Self) -> bool {
        !(self & other).is_empty()
    }

    pub(crate) fn iter(self) -> impl Iterator<Item = Object> {
        let mut rest = self.0;
        core::iter::from_fn(move || {
            let bit = rest.trailing_zeros() as usize;
            rest &= rest.checked_sub(1)?;
            Some(Object {
                head: bit / Kind::ALL.len(),
                kind: Kind::ALL[bit % Kind::ALL.len()],
            })
        })
    }
}

impl FromIterator<Object> for ObjectSet {
    fn from_iter<I: IntoIterator<Item = Object>>(objects: I) -> Self {
        objects.into_iter().fold(Self::EMPTY, |set, object| {
            set | Self::of(object.head, object.kind)
        })
    }
}

impl BitOr for ObjectSet {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl BitAnd for ObjectSet {
    type Output = Self;

    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl Sub for ObjectSet {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }
}

impl Core {
    /// All objects of the device.
    pub(crate) fn objects(&self) -> ObjectSet {
        (0..self.heads().len()).fold(ObjectSet::EMPTY, |set, head| set | ObjectSet::of_head(head))
    }

    /// The number by which user space knows `object`.
    pub(crate) fn object_id(&self, object: Object) -> Option<u32> {
        self.head(object.head)
            .map(|head| head.object_id(object.kind))
    }

    /// The object that user space knows as `id`.
    pub(crate) fn object(&self, id: u32) -> Option<Object> {
        self.objects()
            .iter()
            .find(|object| self.object_id(*object) == Some(id))
    }
}

impl<T: Driver> File<T> {
    /// Looks `id` up as the core does for a lease: `ENOENT` if this file sees no such object, and
    /// `EINVAL` if it is of a type that cannot be leased.
    pub(crate) fn leasable_object(&self, id: u32) -> Result<Object> {
        let device = self.device().core();
        // SAFETY: The file is open, and the reference that a lookup may take is dropped at once.
        unsafe {
            let object = bindings::drm_mode_object_find(
                device.as_raw(),
                self.as_raw(),
                id,
                bindings::DRM_MODE_OBJECT_ANY,
            );
            if object.is_null() {
                return Err(ENOENT);
            }
            bindings::drm_mode_object_put(object);
        }
        device.object(id).ok_or(EINVAL)
    }
}
