// SPDX-License-Identifier: GPL-2.0

//! The native device's objects by their ids, and which of them a group of files sees.

use super::heads::Heads;
use crate::kapi::drm::{
    kms::{bit, indices, ModeObject, ObjectSet},
    proxy::{Connector, CrtcInfo, Native, View},
};
use kernel::{prelude::*, sync::Arc};

/// Every plane belongs to one CRTC, its *home*, and moves with it. Desktops read only once which
/// CRTCs a plane may have, so the planes that CRTCs could share are dealt out among them.
pub(super) struct Objects {
    /// The CRTCs and planes, sorted by id. A colour operation stands for its plane.
    by_id: KVec<(u32, ModeObject)>,
    pub(super) crtcs: KVec<CrtcInfo>,
    /// The id of each plane, and the mask of its home.
    planes: KVec<(u32, u32)>,
    /// The id of each encoder, and the mask of its possible CRTCs.
    pub(super) encoders: KVec<(u32, u32)>,
    pub(super) heads: Heads<Connector>,
}

fn collect<T>(items: impl Iterator<Item = T>) -> Result<KVec<T>> {
    let mut all = KVec::new();
    for item in items {
        all.push(item, GFP_KERNEL)?;
    }
    Ok(all)
}

impl Objects {
    /// It has no heads yet.
    pub(super) fn new(native: &Native) -> Result<Self> {
        let (crtcs, mut planes) = (collect(native.crtcs())?, collect(native.planes())?);
        let mut dealt = [0u8; 32];
        for (plane, (_, possible)) in planes.iter_mut().enumerate() {
            let is_own = |crtc: &CrtcInfo| crtc.primary == plane || crtc.cursor == Some(plane);
            let home = crtcs.iter().position(is_own).or_else(|| {
                let home = indices(*possible).take_while(|crtc| *crtc < crtcs.len());
                home.min_by_key(|crtc| dealt[*crtc])
                    .inspect(|crtc| dealt[*crtc] += 1)
            });
            *possible = home.map_or(0, bit);
        }
        let crtc_ids = (0..)
            .zip(&crtcs)
            .map(|(index, crtc)| (crtc.id, ModeObject::Crtc(index)));
        let plane_ids = (0..).zip(&planes).map(|(index, plane)| (plane.0, index));
        let plane_ids = Iterator::chain(plane_ids, native.colorops());
        let plane_ids = plane_ids.map(|(id, plane)| (id, ModeObject::Plane(plane)));
        // objtool cannot follow the code of `sort_unstable()`.
        let mut by_id = KVec::<(u32, ModeObject)>::new();
        for entry in Iterator::chain(crtc_ids, plane_ids) {
            let place = by_id.partition_point(|(id, _)| *id < entry.0);
            by_id.push(entry, GFP_KERNEL)?;
            by_id[place..].rotate_right(1);
        }
        Ok(Self {
            by_id,
            crtcs,
            planes,
            encoders: collect(native.encoders())?,
            heads: Heads::new(),
        })
    }

    /// The object that user space knows as `id`, or whose part it is.
    pub(super) fn find(&self, id: u32) -> Option<ModeObject> {
        match self.by_id.binary_search_by_key(&id, |(id, _)| *id) {
            Ok(found) => Some(self.by_id[found].1),
            Err(_) => self.heads.find(id).map(ModeObject::Connector),
        }
    }

    pub(super) fn id(&self, object: ModeObject) -> Option<u32> {
        Some(match object {
            ModeObject::Crtc(index) => self.crtcs.get(index)?.id,
            ModeObject::Connector(head) => self.heads.get(head)?.id,
            ModeObject::Plane(index) => self.planes.get(index)?.0,
        })
    }

    /// The CRTCs in the mask, with their planes.
    pub(super) fn of_crtcs(&self, crtcs: u32) -> ObjectSet {
        let planes = self.planes.iter().enumerate();
        let planes = planes.filter(|(_, (_, home))| home & crtcs != 0);
        ObjectSet::new(
            crtcs,
            0,
            planes.fold(0, |mask, (index, _)| mask | bit(index)),
        )
    }

    /// The CRTCs of `objects`, and the homes of its planes.
    pub(super) fn crtcs_of(&self, objects: ObjectSet) -> u32 {
        let planes = indices(objects.planes).filter_map(|index| self.planes.get(index));
        planes.fold(objects.crtcs, |crtcs, (_, home)| crtcs | home)
    }

    /// Every CRTC and plane. A desktop lists them only once, so it has to see those it may get.
    pub(super) fn fixed(&self) -> ObjectSet {
        self.of_crtcs((0..self.crtcs.len()).map(bit).sum())
    }

    pub(super) fn all(&self) -> ObjectSet {
        self.fixed() | ObjectSet::new(0, self.heads.mask(|_| true), 0)
    }

    /// The heads that have a connector, and all other objects.
    fn present(&self) -> ObjectSet {
        ObjectSet::new(!0, self.heads.mask(|head| head.connector.is_some()), !0)
    }

    /// The connectors of the heads in the mask, so that they can be used with no lock held.
    pub(super) fn connectors(&self, heads: u32) -> Result<KVec<(usize, Connector)>> {
        let connector = |head| Some((head, self.heads.get(head)?.connector.clone()?));
        collect(indices(heads).filter_map(connector))
    }
}

/// A view, and what it shows.
pub(super) struct Visible {
    pub(super) view: Arc<View>,
    shown: ObjectSet,
}

impl Visible {
    pub(super) fn new(native: &Arc<Native>) -> Result<Self> {
        Ok(Self {
            view: Arc::new(View::new(native)?, GFP_KERNEL)?,
            shown: ObjectSet::EMPTY,
        })
    }

    /// Makes sure that [`Visible::show`] can show `wanted`.
    pub(super) fn reserve(&self, objects: &Objects, wanted: ObjectSet) -> Result {
        let ids = (wanted - self.shown).iter();
        ids.filter_map(|object| objects.id(object))
            .try_for_each(|id| self.view.reserve(id))
    }

    /// An object that there is no memory for stays hidden until a later call.
    pub(super) fn show(&mut self, objects: &Objects, wanted: ObjectSet) {
        let wanted = wanted & objects.present();
        for object in ((wanted - self.shown) | (self.shown - wanted)).iter() {
            let Some(id) = objects.id(object) else {
                continue;
            };
            if !wanted.contains(object) {
                self.view.show(id, false);
                self.shown = self.shown - object.into();
            } else if self.view.reserve(id).is_ok() {
                self.view.show(id, true);
                self.shown = self.shown | object;
            }
        }
    }
}
