// SPDX-License-Identifier: GPL-2.0

//! Random changes to seats and leases on `vkms`, checked against a model after each.

use std::collections::BTreeMap;

use fastrand::Rng;
use guest::seat::FIRST;
use guest::vkms::{CRTCS, Vkms, WIRING};

use crate::fixture::*;
use crate::{Shared, possible_crtcs, wire};

pub fn tests() -> Vec<Test> {
    vec![case!(seats_and_leases_follow_the_model).limit(300)]
}

const NAMES: [&str; 4] = [FIRST, "a", "b", "c"];
const SIZE: (u32, u32) = (64, 64);

/// A file, and a framebuffer that only it shows.
struct Client<C> {
    card: C,
    picture: Framebuffer,
}

fn picture_of(card: &Card) -> Result<Framebuffer> {
    card.framebuffer(Layout::packed(SIZE, Format::Xrgb8888))
}

struct Output {
    seat: &'static str,
    connector: u32,
    lit: Option<Head>,
    lessee: Option<Client<Lease>>,
}

struct Model {
    seats: BTreeMap<&'static str, Client<Card>>,
    outputs: Vec<Output>,
    /// How often each kind of step has had each outcome.
    outcomes: BTreeMap<(&'static str, Option<i32>), u32>,
}

/// Whether each of `masks` can have a CRTC of its own, outside `taken`.
fn can_match(masks: &[u32], taken: u32) -> bool {
    let Some((mask, rest)) = masks.split_first() else {
        return true;
    };
    let mut crtcs = (0..CRTCS).map(|crtc| 1 << crtc);
    crtcs.any(|crtc| mask & !taken & crtc != 0 && can_match(rest, taken | crtc))
}

impl Model {
    fn admin(&self) -> &Card {
        &self.seats[FIRST].card
    }

    fn note<T>(&mut self, step: &'static str, outcome: &Result<T>) {
        let errno = outcome.as_ref().err().map(|errno| errno.raw_os_error());
        *self.outcomes.entry((step, errno)).or_default() += 1;
    }

    fn lit_crtcs(&self, except: usize) -> u32 {
        let others = self
            .outputs
            .iter()
            .enumerate()
            .filter(|(head, _)| *head != except);
        others
            .filter_map(|(_, output)| Some(1 << output.lit?.index))
            .sum()
    }

    /// The CRTCs that a seat's connectors may use, with those that it has leased out.
    fn crtcs_of(&self, seat: &str) -> Result<u32> {
        let own = self.outputs.iter().filter(|output| output.seat == seat);
        own.map(|output| {
            let leased = output.lit.filter(|_| output.lessee.is_some());
            let leased = leased.map_or(0, |head| 1 << head.index);
            Ok(possible_crtcs(&self.seats[seat].card, output.connector)? | leased)
        })
        .try_fold(0, |all, mask: Result<u32>| Ok(all | mask?))
    }

    fn give(&mut self, head: usize, seat: &'static str) -> Outcome {
        let from = self.outputs[head].seat;
        let spare = self.crtcs_of(FIRST)? & !self.lit_crtcs(head);
        let outcome = match self.seats.contains_key(seat) {
            true => self.admin().move_heads(1 << head, seat).map(|()| None),
            false => self.admin().add_seat(seat, 1 << head).map(Some),
        };
        self.note("give", &outcome);
        let is_leased = self.outputs[head].lessee.is_some();
        match outcome {
            _ if from == seat => assert_eq!(outcome, Ok(None)),
            _ if is_leased => assert_eq!(outcome, Err(Errno::BUSY)),
            // The first two connectors can use any CRTC, so the first seat then has one left.
            Err(errno) => {
                let is_easy = spare.count_ones() >= 2
                    && spare & WIRING[head] != 0
                    && (0..2).any(|other| other != head && self.outputs[other].seat == FIRST);
                assert!(errno == Errno::NOSR && seat != FIRST && !is_easy, "{errno}");
            }
            Ok(node) => {
                if let Some(card) = node.map(Node::open) {
                    let picture = picture_of(&card)?;
                    self.seats.insert(seat, Client { card, picture });
                }
                (self.outputs[head].seat, self.outputs[head].lit) = (seat, None);
            }
        }
        Ok(())
    }

    fn remove(&mut self, seat: &'static str) {
        let outcome = self.admin().remove_seat(seat);
        self.note("remove", &outcome);
        let own = self.outputs.iter_mut().filter(|output| output.seat == seat);
        let own = Vec::from_iter(own);
        if seat == FIRST {
            refused!(outcome, INVAL);
        } else if own.iter().any(|output| output.lessee.is_some()) {
            refused!(outcome, BUSY);
        } else if let Some(gone) = self.seats.remove(seat) {
            assert_eq!(outcome, Ok(()));
            refused!(gone.card.resources(), NODEV);
            for output in own {
                (output.seat, output.lit) = (FIRST, None);
            }
        } else {
            refused!(outcome, NOENT);
        }
    }

    fn switch(&mut self, head: usize, rng: &mut Rng) -> Outcome {
        let (taken, output) = (self.lit_crtcs(head), &mut self.outputs[head]);
        let Client { card, picture } = &self.seats[output.seat];
        match output.lit {
            Some(lit) if output.lessee.is_some() => refused!(card.disable_crtc(&lit), ACCESS),
            Some(lit) => {
                card.commit().off(&lit).modeset()?;
                output.lit = None;
            }
            None => {
                let free = possible_crtcs(card, output.connector)? & !taken;
                let crtcs = (0..CRTCS as u32).filter(|crtc| free & (1 << crtc) != 0);
                if let Some(crtc) = rng.choice(Vec::from_iter(crtcs)) {
                    let lit = wire(card, output.connector, crtc)?;
                    card.show(&lit, &custom_mode(SIZE), picture)?;
                    output.lit = Some(lit);
                }
            }
        }
        Ok(())
    }

    /// Leases a lit output, or ends its lease in one of three ways.
    fn lease(&mut self, head: usize, rng: &mut Rng) -> Outcome {
        let output = &mut self.outputs[head];
        let (Some(lit), Client { card, picture }) = (output.lit, &self.seats[output.seat]) else {
            return Ok(());
        };
        let Some(lessee) = output.lessee.take() else {
            let hotplug = if rng.bool() { uapi::LEASE_HOTPLUG } else { 0 };
            let card = card.lease_with(&lit.objects(), uapi::LEASE_EXCLUSIVE | hotplug)?;
            let picture = picture_of(&card)?;
            card.flip(&lit, picture.id)?;
            output.lessee = Some(Client { card, picture });
            self.note("lease", &Ok(()));
            return Ok(());
        };
        match rng.u8(..3) {
            0 => card.revoke_lease(lessee.card.id)?,
            1 => card.change_lease(lessee.card.id, &[], 0)?,
            _ => drop(lessee),
        }
        Ok(card.show(&lit, &custom_mode(SIZE), picture)?)
    }

    /// Every other file tries to show its picture on an output, and to turn that off.
    fn intrude(&self, head: usize) {
        let (output, Some(lit)) = (&self.outputs[head], self.outputs[head].lit) else {
            return;
        };
        let seats = self.seats.iter();
        let seats = seats.filter(|(name, _)| **name != output.seat || output.lessee.is_some());
        let others = self
            .outputs
            .iter()
            .filter(|other| other.connector != output.connector);
        let lessees = others.filter_map(|other| other.lessee.as_ref());
        let seats = seats.map(|(_, it)| (&it.card, &it.picture));
        for (card, picture) in seats.chain(lessees.map(|it| (&it.card.card, &it.picture))) {
            // Whether a call is refused or ignored, the check that follows decides.
            let _ = card.commit().flip(&lit, picture).apply();
            let _ = card.show(&lit, &custom_mode(SIZE), picture);
            let _ = card.disable_crtc(&lit);
        }
    }

    fn check(&self) -> Outcome {
        let (listed, mut taken) = (self.admin().seats()?, 0);
        assert_eq!(listed.len(), self.seats.len());
        for (name, Client { card, .. }) in &self.seats {
            let own = || (0..).zip(&self.outputs).filter(|(_, it)| it.seat == *name);
            let entry = listed
                .iter()
                .find(|it| it.name == seat::field(name))
                .expect(name);
            let leased = own().filter(|(_, output)| output.lessee.is_some());
            assert_eq!(entry.heads, own().map(|(head, _)| 1 << head).sum::<u32>());
            assert_eq!(
                entry.leased_heads,
                leased.map(|(head, _)| 1 << head).sum::<u32>()
            );
            let connectors = Vec::from_iter(own().map(|(_, output)| output.connector));
            assert_eq!(card.resources()?.connectors, connectors);
            let crtcs = self.crtcs_of(name)?;
            assert_eq!(crtcs & taken, 0, "two seats have one CRTC");
            taken |= crtcs;
            let masks = Vec::from_iter(own().map(|(head, _)| WIRING[head] & crtcs));
            assert!(
                *name == FIRST || can_match(&masks, 0),
                "{name} lacks a CRTC"
            );
        }
        for output in &self.outputs {
            let seat = &self.seats[output.seat];
            let (card, picture) = match &output.lessee {
                Some(lessee) => (&lessee.card.card, &lessee.picture),
                None => (&seat.card, &seat.picture),
            };
            let crtc = output.lit.map_or(0, |lit| lit.crtc);
            assert_eq!(card.property(output.connector, "CRTC_ID")?, u64::from(crtc));
            if crtc != 0 {
                assert_eq!(card.crtc(crtc)?.fb_id, picture.id);
            }
        }
        Ok(())
    }
}

fn seats_and_leases_follow_the_model() -> Outcome {
    let vkms = Vkms::create()?;
    let shared = Shared::attach(vkms.node)?;
    let card = shared.first.open();
    (0..CRTCS as u32).try_for_each(|crtc| card.disable_crtc(&wire(&card, 0, crtc)?))?;
    let output = |&connector| Output {
        seat: FIRST,
        connector,
        lit: None,
        lessee: None,
    };
    let mut model = Model {
        outputs: Vec::from_iter(card.head_connectors()?[..WIRING.len()].iter().map(output)),
        seats: [(
            FIRST,
            Client {
                picture: picture_of(&card)?,
                card,
            },
        )]
        .into(),
        outcomes: BTreeMap::new(),
    };
    let mut rng = Rng::with_seed(1);
    for step in 0..600 {
        let (head, seat) = (rng.usize(..WIRING.len()), NAMES[rng.usize(..NAMES.len())]);
        let kind = rng.u8(..12);
        println!("step {step}: kind {kind}, head {head}, {seat}");
        match kind {
            0..3 => model.give(head, seat)?,
            3 => model.remove(seat),
            4..8 => model.switch(head, &mut rng)?,
            8..10 => model.lease(head, &mut rng)?,
            _ => model.intrude(head),
        }
        model.check()?;
    }
    let (busy, no_crtc) = (Some(libc::EBUSY), Some(libc::ENOSR));
    for wanted in [
        ("give", None),
        ("give", busy),
        ("give", no_crtc),
        ("remove", None),
        ("remove", busy),
        ("lease", None),
    ] {
        assert!(model.outcomes.contains_key(&wanted), "{:?}", model.outcomes);
    }
    Ok(())
}
