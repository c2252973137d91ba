// SPDX-License-Identifier: GPL-2.0

//! The objects that can be leased, and sets of them.

use super::{Config, Connector, Crtc, Plane, PlaneType};
use crate::kapi::drm::DrmDevice;
use core::ops::{BitAnd, BitOr, Sub};
use kernel::prelude::*;

/// The most planes that a device can have. The core keeps them in 32-bit masks.
pub(crate) const MAX_PLANES: usize = 32;
/// The most heads that a device can have, with a primary and a cursor plane each.
pub(crate) const MAX_HEADS: usize = MAX_PLANES / 2;

/// An object by its index among those of its type. On a [`DrmDevice`], that of a CRTC or a
/// connector is its head.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum ModeObject {
    Crtc(usize),
    Connector(usize),
    Plane(usize),
}

/// A set of objects, with a bit for each index.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct ObjectSet {
    pub(crate) crtcs: u32,
    pub(crate) connectors: u32,
    pub(crate) planes: u32,
}

/// The mask of one index. It is empty for an index that no object can have.
pub(crate) fn bit(index: usize) -> u32 {
    match index {
        ..32 => 1 << index,
        _ => 0,
    }
}

/// The indices in a mask, from the lowest up.
pub(crate) fn indices(mut mask: u32) -> impl Iterator<Item = usize> + Clone {
    core::iter::from_fn(move || {
        let index = mask.trailing_zeros() as usize;
        mask &= mask.checked_sub(1)?;
        Some(index)
    })
}

impl ObjectSet {
    pub(crate) const EMPTY: Self = Self::new(0, 0, 0);
    /// Every object that any device could have.
    pub(crate) const ALL: Self = Self::new(!0, !0, !0);
    pub(crate) const CRTCS: Self = Self::new(!0, 0, 0);
    pub(crate) const CONNECTORS: Self = Self::new(0, !0, 0);
    pub(crate) const PLANES: Self = Self::new(0, 0, !0);

    pub(crate) const fn new(crtcs: u32, connectors: u32, planes: u32) -> Self {
        Self {
            crtcs,
            connectors,
            planes,
        }
    }

    fn combine(self, other: Self, operation: impl Fn(u32, u32) -> u32) -> Self {
        Self::new(
            operation(self.crtcs, other.crtcs),
            operation(self.connectors, other.connectors),
            operation(self.planes, other.planes),
        )
    }

    pub(crate) fn is_empty(self) -> bool {
        self == Self::EMPTY
    }

    pub(crate) fn contains(self, object: ModeObject) -> bool {
        self.intersects(object.into())
    }

    pub(crate) fn intersects(self, other: Self) -> bool {
        !(self & other).is_empty()
    }

    pub(crate) fn iter(self) -> impl Iterator<Item = ModeObject> {
        let crtcs = indices(self.crtcs).map(ModeObject::Crtc);
        let connectors = indices(self.connectors).map(ModeObject::Connector);
        let planes = indices(self.planes).map(ModeObject::Plane);
        Iterator::chain(Iterator::chain(crtcs, connectors), planes)
    }
}

impl From<ModeObject> for ObjectSet {
    fn from(object: ModeObject) -> Self {
        match object {
            ModeObject::Crtc(index) => Self::new(bit(index), 0, 0),
            ModeObject::Connector(index) => Self::new(0, bit(index), 0),
            ModeObject::Plane(index) => Self::new(0, 0, bit(index)),
        }
    }
}

impl FromIterator<ModeObject> for ObjectSet {
    fn from_iter<I: IntoIterator<Item = ModeObject>>(objects: I) -> Self {
        objects
            .into_iter()
            .fold(Self::EMPTY, |set, object| set | object)
    }
}

impl<S: Into<Self>> BitOr<S> for ObjectSet {
    type Output = Self;

    fn bitor(self, other: S) -> Self {
        self.combine(other.into(), u32::bitor)
    }
}

impl BitAnd for ObjectSet {
    type Output = Self;

    fn bitand(self, other: Self) -> Self {
        self.combine(other, u32::bitand)
    }
}

impl Sub for ObjectSet {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        self.combine(other, |own, other| own & !other)
    }
}

/// The mode-setting objects of a device, each kind in the order of its indices.
///
/// # Invariants
///
/// Each head has a CRTC, a connector, and the range of planes that its CRTC names.
pub(in crate::kapi::drm) struct ModeObjects {
    crtcs: KVec<Pin<KBox<Crtc>>>,
    connectors: KVec<Pin<KBox<Connector>>>,
    planes: KVec<Pin<KBox<Plane>>>,
}

impl ModeObjects {
    /// Allocates the objects, which [`super::init()`] then registers.
    pub(in crate::kapi::drm) fn new(config: &Config<'_>) -> Result<Self> {
        let planes: usize = config.heads.iter().map(|head| head.planes().count()).sum();
        if config.heads.len() > MAX_HEADS || planes > MAX_PLANES {
            return Err(EINVAL);
        }
        let mut this = Self {
            crtcs: KVec::new(),
            connectors: KVec::new(),
            planes: KVec::new(),
        };
        for (head, config) in config.heads.iter().enumerate() {
            let first = this.planes.len();
            for (slot, (plane_type, config)) in config.planes().enumerate() {
                let plane = Plane::new(first + slot, head, slot, plane_type, config)?;
                this.planes.push(plane, GFP_KERNEL)?;
            }
            let crtc = Crtc::new(head, first..this.planes.len(), config.modes)?;
            this.crtcs.push(crtc, GFP_KERNEL)?;
            this.connectors
                .push(Connector::new(head, config)?, GFP_KERNEL)?;
        }
        Ok(this)
    }
}

impl DrmDevice {
    pub(crate) fn has_heads(&self) -> bool {
        !self.objects.crtcs.is_empty()
    }

    pub(crate) fn crtcs(&self) -> impl ExactSizeIterator<Item = &Crtc> {
        self.objects.crtcs.iter().map(|crtc| &**crtc)
    }

    pub(crate) fn connectors(&self) -> impl Iterator<Item = &Connector> {
        self.objects.connectors.iter().map(|connector| &**connector)
    }

    pub(crate) fn planes(&self) -> impl Iterator<Item = &Plane> {
        self.objects.planes.iter().map(|plane| &**plane)
    }

    pub(crate) fn crtc(&self, head: usize) -> Option<&Crtc> {
        self.objects.crtcs.get(head).map(|crtc| &**crtc)
    }

    pub(super) fn connector(&self, head: usize) -> Option<&Connector> {
        Some(self.objects.connectors.get(head)?)
    }

    fn plane(&self, index: usize) -> Option<&Plane> {
        self.objects.planes.get(index).map(|plane| &**plane)
    }

    /// A head's planes, in the order of their slots.
    pub(crate) fn planes_of(&self, head: usize) -> impl Iterator<Item = &Plane> {
        let planes = self
            .crtc(head)
            .and_then(|crtc| self.objects.planes.get(crtc.planes.clone()));
        planes.unwrap_or(&[]).iter().map(|plane| &**plane)
    }

    /// A head's first plane of a type.
    pub(crate) fn plane_of(&self, head: usize, plane_type: PlaneType) -> Option<&Plane> {
        self.planes_of(head)
            .find(|plane| plane.plane_type() == plane_type)
    }

    pub(crate) fn crtcs_in(&self, objects: ObjectSet) -> impl Iterator<Item = &Crtc> {
        indices(objects.crtcs).filter_map(|head| self.crtc(head))
    }

    pub(crate) fn planes_in(&self, objects: ObjectSet) -> impl Iterator<Item = &Plane> {
        indices(objects.planes).filter_map(|index| self.plane(index))
    }

    pub(crate) fn objects_of(&self, head: usize) -> ObjectSet {
        let planes: ObjectSet = self.planes_of(head).map(Plane::object).collect();
        planes | ModeObject::Crtc(head) | ModeObject::Connector(head)
    }

    pub(crate) fn objects(&self) -> ObjectSet {
        (0..self.crtcs().len()).fold(ObjectSet::EMPTY, |set, head| set | self.objects_of(head))
    }

    /// The number by which user space knows `object`.
    pub(crate) fn object_id(&self, object: ModeObject) -> Option<u32> {
        Some(match object {
            // SAFETY: The CRTC is registered, and its id is constant.
            ModeObject::Crtc(head) => unsafe { (*self.crtc(head)?.as_raw()).base.id },
            // SAFETY: The connector is registered, and its id is constant.
            ModeObject::Connector(head) => unsafe { (*self.connector(head)?.as_raw()).base.id },
            // SAFETY: The plane is registered, and its id is constant.
            ModeObject::Plane(index) => unsafe { (*self.plane(index)?.as_raw()).base.id },
        })
    }

    /// The object that user space knows as `id`.
    pub(crate) fn object(&self, id: u32) -> Option<ModeObject> {
        self.objects()
            .iter()
            .find(|object| self.object_id(*object) == Some(id))
    }
}
