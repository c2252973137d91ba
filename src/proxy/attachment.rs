// SPDX-License-Identifier: GPL-2.0

//! Ochre's hold on one native device, and the cards of its seats.

use super::{file::SeatCard, gpu::Gpu, hotplug, seat::Seat, transfer::Transfer, Card, Proxies};
use crate::driver::{
    input::FurtherSeat,
    seat::{Name, MAX_SEATS},
};
use crate::kapi::{
    drm::{
        kms::ObjectSet,
        proxy::{Client, Link, Master, Native, Parent, Registration},
        refuse,
    },
    vt::Alarm,
};
use kernel::{prelude::*, sync::Arc};

/// What user space sees of one seat.
struct Nodes {
    registration: Registration<SeatCard>,
    /// Tells the PCI addresses of the seats apart.
    slot: u32,
    _input: Option<FurtherSeat>,
}

/// Dropping this unplugs the proxies, and gives the device back.
pub(super) struct Attachment {
    pub(super) gpu: Arc<Gpu>,
    /// In the same order as the seats.
    nodes: KVec<Nodes>,
    /// From the native card to the first proxy. udev keeps such a card from the desktops.
    link: Option<Link>,
    master: Option<Master>,
    pub(super) alarm: Pin<KBox<Alarm>>,
    pub(super) client: Pin<KBox<Client>>,
}

impl Attachment {
    /// `card` and `render_node` are descriptors that name the native device's nodes.
    pub(super) fn new(proxies: &Arc<Proxies>, card: u32, render_node: Option<u32>) -> Result<Self> {
        let (native, master) = Native::take(card, render_node)?;
        // From here on, unbinding the driver waits.
        let client = Client::new(native.clone(), proxies.worker.clone())?;
        let mut this = Self {
            gpu: Gpu::new(native.clone())?,
            nodes: KVec::with_capacity(MAX_SEATS, GFP_KERNEL)?,
            link: None,
            master: Some(master),
            alarm: Alarm::new(proxies.worker.clone())?,
            client,
        };
        super::console::take_over(&this);
        hotplug::rescan(&this.gpu)?;
        let everything = this.gpu.lock().objects.all();
        // The last master may have left a shared plane on a CRTC that is not its home.
        native.clear(ObjectSet::new(0, 0, everything.planes))?;
        this.add_card(proxies, Name::FIRST, everything)?;
        this.link = Some(Link::new(
            native.node(),
            c"ochre_proxy",
            this.first_card()?.node(),
        )?);
        native.announce();
        Ok(this)
    }

    pub(super) fn cards(&self) -> impl Iterator<Item = &Card> {
        self.nodes.iter().map(|nodes| nodes.registration.card())
    }

    pub(super) fn first_card(&self) -> Result<&Card> {
        self.cards().next().ok_or(ENODEV)
    }

    fn place_of(&self, name: Name) -> Result<usize> {
        let place = self.cards().position(|card| card.name == name);
        place.ok_or_else(|| refuse!(Driver, ENOENT, "there is no seat {name}"))
    }

    fn add_card(&mut self, proxies: &Arc<Proxies>, name: Name, objects: ObjectSet) -> Result {
        let (gpu, place) = (&self.gpu, self.nodes.len());
        let slot = (0..).find(|slot| self.nodes.iter().all(|nodes| nodes.slot != *slot));
        let slot = slot.unwrap_or(0);
        let parent_name = name.of_parent(gpu.native.parent().name())?;
        let parent = Parent::new(&proxies.bus, &gpu.native, &parent_name, slot)?;
        let data = SeatCard {
            proxies: proxies.clone(),
            gpu: gpu.clone(),
            name,
        };
        // User space may open the card as soon as it sees it.
        let add_seat = |card: &Card| {
            let state = &mut *gpu.lock();
            let seat = Seat::new(card, &state.objects, objects)?;
            Ok(state.seats.push(seat, GFP_KERNEL)?)
        };
        let registration = Registration::new(parent, gpu.native.has_render_node(), data, add_seat)
            .inspect_err(|_| gpu.lock().seats.truncate(place))?;
        // `new()` made the room.
        let _ = self.nodes.push_within_capacity(Nodes {
            registration,
            slot,
            _input: (place != 0).then(FurtherSeat::new),
        });
        Ok(())
    }

    fn remove_card(&mut self, place: usize) {
        let _seat = self.gpu.lock().seats.remove(place);
        drop(self.nodes.remove(place));
    }

    /// Adds a seat, and moves `heads` to it. Returns the number of its card.
    pub(super) fn add(&mut self, proxies: &Arc<Proxies>, name: Name, heads: u32) -> Result<u32> {
        let place = self.nodes.len();
        if self.cards().any(|card| card.name == name) {
            return Err(refuse!(Driver, EEXIST, "there is a seat {name} already"));
        } else if place == MAX_SEATS {
            return Err(refuse!(
                Driver,
                ENOSPC,
                "there are {MAX_SEATS} seats already"
            ));
        }
        let transfer = Transfer::plan(self, heads, place)?;
        self.add_card(proxies, name, ObjectSet::EMPTY)?;
        transfer
            .carry_out(self)
            .inspect_err(|_| self.remove_card(place))?;
        self.cards().last().map(Card::number).ok_or(ENODEV)
    }

    /// Moves `heads` to a seat, from whichever have them.
    pub(super) fn move_heads(&self, heads: u32, to: Name) -> Result {
        Transfer::plan(self, heads, self.place_of(to)?)?.carry_out(self)
    }

    /// Gives all that a seat has to the first, and unplugs its card.
    pub(super) fn remove(&mut self, name: Name) -> Result {
        let place = self.place_of(name)?;
        if place == 0 {
            return Err(refuse!(Driver, EINVAL, "{name} goes once nothing uses it"));
        }
        Transfer::of_all(&self.gpu, place).carry_out(self)?;
        self.remove_card(place);
        Ok(())
    }
}

impl Drop for Attachment {
    fn drop(&mut self) {
        self.gpu.end();
        let was_hidden = self.link.take().is_some();
        while self.nodes.pop().is_some() {}
        self.master = None;
        if was_hidden {
            self.gpu.native.announce();
        }
    }
}
