// SPDX-License-Identifier: GPL-2.0

//! The guest tests of seats on another driver's card. They run with `DRIVER=upstream`.

mod cards;
mod console;
#[allow(dead_code, unused_imports)]
#[path = "../test-guest/fixture.rs"]
mod fixture;
mod lifetime;
mod model;
mod walls;
mod wiring;

use fixture::*;
use guest::proxy::Control;
use harness::Driver;

fn main() -> std::process::ExitCode {
    let on_two_heads = [
        cards::tests(),
        walls::tests(),
        console::tests(),
        lifetime::tests(),
    ];
    let on_two_heads = on_two_heads.into_iter().flatten().map(|test| {
        test.on(|m| m.driver == Driver::Upstream && m.device == Device::Virtio && m.heads == 2)
    });
    let on_vkms = wiring::tests().into_iter().chain(model::tests());
    let on_vkms =
        on_vkms.map(|test| test.on(|m| m.driver == Driver::Upstream && m.device == Device::Virtio));
    let on_any = test("a_seat_shows_its_picture", a_seat_shows_its_picture);
    let on_any = on_any.everywhere().on(|m| m.driver == Driver::Upstream);
    harness::run(on_two_heads.chain(on_vkms).chain([on_any]).collect())
}

/// A native card with a proxy. Dropping this removes its further seats.
struct Shared {
    native: Node,
    first: Node,
    _control: Control,
}

impl Shared {
    #[track_caller]
    fn attach(native: Node) -> Outcome<Self> {
        let control = Control::open()?;
        Ok(Self {
            native,
            first: control.attach(native)?,
            _control: control,
        })
    }

    #[track_caller]
    fn machines_card() -> Outcome<Self> {
        Self::attach(Node::with_connectors()[0])
    }

    /// A file for the seat ioctls.
    fn admin(&self) -> Card {
        self.first.open_bystander()
    }
}

impl Drop for Shared {
    fn drop(&mut self) {
        // The test may have ended them all.
        let Some(first) = self.native.proxy() else {
            return;
        };
        let admin = first.open_bystander();
        for seat in admin.seats().unwrap_or_default().iter().skip(1) {
            let _ = Node(seat.card).open_legacy().reclaim();
            let name = String::from_utf8_lossy(&seat.name);
            let _ = admin.remove_seat(name.trim_end_matches('\0'));
        }
    }
}

/// The mask of the CRTCs that this file can drive a connector with.
fn possible_crtcs(card: &Card, connector: u32) -> Result<u32> {
    let encoders = card.connector(connector)?.encoders.into_iter();
    encoders
        .map(|id| card.encoder(id))
        .try_fold(0, |mask, encoder| Ok(mask | encoder?.possible_crtcs))
}

/// The objects that drive a connector through the CRTC with this index.
fn wire(card: &Card, connector: u32, index: u32) -> Result<Head> {
    let resources = card.resources()?;
    let plane = |kind| {
        let fits = |&id: &u32| {
            card.plane(id)
                .is_ok_and(|it| it.possible_crtcs == 1 << index)
                && card.property(id, "type") == Ok(kind)
        };
        resources.planes.iter().copied().find(fits).unwrap_or(0)
    };
    Ok(Head {
        index,
        crtc: resources.crtcs[index as usize],
        connector,
        primary: plane(1),
        cursor: plane(2),
    })
}

/// A head by its number, with the first CRTC that this file has for it.
fn head_of(card: &Card, number: usize) -> Result<Head> {
    let connector = card.head_connectors()?[number];
    let crtc = possible_crtcs(card, connector)?.trailing_zeros();
    wire(card, connector, crtc)
}

/// A master that shows a pattern on one head.
struct Desktop {
    card: Card,
    lit: Lit,
}

impl Desktop {
    #[track_caller]
    fn start(node: Node, head: usize, seed: u32) -> Outcome<Self> {
        let card = node.open();
        let head = head_of(&card, head)?;
        // The console may have wired them otherwise.
        for crtc in card.resources()?.crtcs {
            card.disable_crtc(&Head { crtc, ..head })?;
        }
        let lit = Lit::new(&card, head, seed)?;
        Ok(Self { card, lit })
    }

    #[track_caller]
    fn advance(&mut self, seed: u32) -> Outcome {
        self.lit.advance(&self.card, seed)
    }
}

/// A second seat with the second head, and a desktop on each of the two.
#[track_caller]
fn two_desktops() -> Outcome<(Shared, Node, Desktop, Desktop)> {
    let shared = Shared::machines_card()?;
    let first = Desktop::start(shared.first, 0, 800)?;
    let seat = first.card.add_seat("seat1", 0b10)?;
    let second = Desktop::start(seat, 1, 801)?;
    Ok((shared, seat, first, second))
}

/// On every C driver: its buffers, their mappings and its flips go through.
fn a_seat_shows_its_picture() -> Outcome {
    let shared = Shared::machines_card()?;
    let seat = shared.admin().add_seat("seat1", 0b1)?;
    let mut desktop = Desktop::start(seat, 0, 802)?;
    desktop.lit.expect()?;
    desktop.advance(803)?;
    let area = Rect::new((40, 30), (200, 100));
    desktop.lit.repaint(area, 804);
    desktop.card.dirty(desktop.lit.framebuffer.id, &[area])?;
    desktop.lit.expect()
}
