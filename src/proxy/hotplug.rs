// SPDX-License-Identifier: GPL-2.0

//! Following the native device's connectors, and telling the seats of its hotplugs.

use super::{
    attachment::Attachment,
    gpu::{Gpu, State},
    heads::Head,
    Card,
};
use crate::kapi::drm::{
    kms::{bit, indices},
    proxy::Connector,
};
use kernel::{prelude::*, sync::atomic::Release};

/// The mask of the heads whose connectors have gone, and are kept until they are off.
pub(super) fn gone_connectors(state: &State) -> u32 {
    let heads = &state.objects.heads;
    heads.mask(|head| head.connector.as_ref().is_some_and(Connector::is_gone))
}

impl State {
    fn settle_all(&mut self) {
        for seat in self.seats.iter_mut() {
            seat.settle(&self.objects);
        }
    }

    /// Gives a new connector to the seat that had its port, or else to the first.
    fn add(&mut self, connector: &Connector) -> Result {
        let mut path = KVec::new();
        path.extend_from_slice(connector.path(), GFP_KERNEL)?;
        let encoders =
            indices(connector.encoders()).filter_map(|index| self.objects.encoders.get(index));
        let head = Head {
            connector: Some(connector.clone()),
            id: connector.id(),
            crtcs: encoders.fold(0, |crtcs, (_, possible)| crtcs | possible),
            path,
        };
        let (number, former) = self.objects.heads.add(head)?;
        let former = former.map_or(0, bit);
        let place = self
            .seats
            .iter()
            .position(|seat| seat.objects.connectors & former != 0);
        if let Some(seat) = self.seats.get_mut(place.unwrap_or(0)) {
            seat.objects.connectors |= bit(number);
        }
        Ok(())
    }

    /// Hides a connector from every view before its id can be reused.
    fn remove(&mut self, id: u32) {
        let _connector = self
            .objects
            .heads
            .find(id)
            .and_then(|head| self.objects.heads.unplug(head));
        self.settle_all();
    }

    /// A further seat keeps the place of an MST port, and its CRTC, for the port's return.
    fn forget_unplugged(&mut self) {
        let further = self.seats.iter().skip(1);
        let kept = further.fold(0, |kept, seat| kept | seat.objects.connectors);
        self.objects.heads.forget_unplugged(kept);
        let known = self.objects.all();
        for seat in self.seats.iter_mut() {
            seat.objects = seat.objects & known;
        }
        self.settle_all();
    }
}

/// Brings the heads in step with the device's connectors.
pub(super) fn rescan(gpu: &Gpu) -> Result {
    let connectors = Connector::all(&gpu.native)?;
    // As on the native card, one that has gone stays until its desktop has turned it off.
    let gone = connectors.iter().filter(|connector| connector.is_gone());
    for connector in gone.filter(|connector| connector.route().crtc == 0) {
        gpu.lock().remove(connector.id());
    }
    let mut state = gpu.lock();
    state.forget_unplugged();
    let mut result = Ok(());
    for connector in connectors.iter().filter(|connector| !connector.is_gone()) {
        if state.objects.heads.find(connector.id()).is_none() {
            result = result.and(state.add(connector));
        }
    }
    state.settle_all();
    result
}

pub(super) fn follow(attachment: &Attachment) {
    let (gpu, has_hotplug) = (&attachment.gpu, attachment.client.take_hotplug());
    let gone = gone_connectors(&gpu.lock());
    if has_hotplug || gone != 0 {
        if let Err(error) = rescan(gpu) {
            dev_warn!(
                gpu.native.parent(),
                "a connector is left out of the seats: {error:?}\n"
            );
        }
    }
    // The device announces a connector's last end only on its own card.
    if has_hotplug || gone_connectors(&gpu.lock()) != gone {
        // The device does not say which connector it was, and each seat probes only its own.
        attachment.cards().for_each(Card::announce_hotplug);
        gpu.is_console_due.store(true, Release);
    }
}
