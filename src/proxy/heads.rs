// SPDX-License-Identifier: GPL-2.0

//! The numbering of a native device's connectors, which can come and go.

use crate::kapi::{drm::kms::bit, uapi::DRM_OCHRE_MAX_PROXY_HEADS};
use kernel::prelude::*;

/// The core gives a device no more connectors either.
pub(crate) const MAX_HEADS: usize = DRM_OCHRE_MAX_PROXY_HEADS as usize;

/// A connector, or the place that a seat keeps for an MST port while that is unplugged.
pub(crate) struct Head<C> {
    pub(crate) connector: Option<C>,
    /// The id that the connector has, or had.
    pub(crate) id: u32,
    /// The mask of the CRTCs that can drive it.
    pub(crate) crtcs: u32,
    /// The `PATH` of an MST port. The port's next connector has the same.
    pub(crate) path: KVec<u8>,
}

/// The heads by their numbers.
pub(crate) struct Heads<C>(KVec<Option<Head<C>>>);

impl<C> Heads<C> {
    pub(crate) fn new() -> Self {
        Self(KVec::new())
    }

    pub(crate) fn clear(&mut self) {
        self.0.clear();
    }

    pub(crate) fn get(&self, number: usize) -> Option<&Head<C>> {
        self.0.get(number)?.as_ref()
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (usize, &Head<C>)> {
        let slots = self.0.iter().enumerate();
        slots.filter_map(|(number, head)| Some((number, head.as_ref()?)))
    }

    pub(crate) fn mask(&self, is_wanted: impl Fn(&Head<C>) -> bool) -> u32 {
        let wanted = self.iter().filter(|(_, head)| is_wanted(head));
        wanted.fold(0, |mask, (number, _)| mask | bit(number))
    }

    /// The head whose connector has this id.
    pub(crate) fn find(&self, id: u32) -> Option<usize> {
        let found = self
            .iter()
            .find(|(_, head)| head.id == id && head.connector.is_some());
        found.map(|(number, _)| number)
    }

    /// Gives a new connector a number. Returns that, and the number of its port's last connector,
    /// whose seat it belongs to. They are the same if that one has been let go.
    pub(crate) fn add(&mut self, head: Head<C>) -> Result<(usize, Option<usize>)> {
        let is_same_port = |other: &Head<C>| !head.path.is_empty() && other.path == head.path;
        let former = self.iter().find(|(_, other)| is_same_port(other));
        let kept = former.filter(|(_, former)| former.connector.is_none());
        let (former, kept) = (former.map(|found| found.0), kept.map(|found| found.0));
        let number = kept.or(self.0.iter().position(Option::is_none));
        let number = number.unwrap_or(self.0.len());
        if number == MAX_HEADS {
            return Err(ENOSPC);
        } else if number == self.0.len() {
            self.0.push(None, GFP_KERNEL)?;
        }
        if let Some(former) = former.and_then(|former| self.0[former].as_mut()) {
            former.path.clear();
        }
        self.0[number] = Some(head);
        Ok((number, former))
    }

    /// Takes a head's connector. Its id stays known until [`Heads::forget_unplugged`].
    pub(crate) fn unplug(&mut self, number: usize) -> Option<C> {
        self.0.get_mut(number)?.as_mut()?.connector.take()
    }

    /// Frees the numbers that have no connector, but for the MST ports in the mask `kept`.
    pub(crate) fn forget_unplugged(&mut self, kept: u32) {
        for (number, slot) in self.0.iter_mut().enumerate() {
            slot.take_if(|head| {
                head.connector.is_none() && (head.path.is_empty() || kept & bit(number) == 0)
            });
        }
    }
}
