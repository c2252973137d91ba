// SPDX-License-Identifier: GPL-2.0
//! The seats of one piece of hardware, as the kernel has them.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use rustix::io::Errno;

use super::attach::{Attachment, attach};
use super::names::FIRST_SEAT;
use crate::card::Card;
use crate::node::{Node, node_path};
use crate::uapi::{self, MAX_SEATS};

/// A new card is announced before its connectors are.
const CONNECTOR_WAIT: Duration = Duration::from_secs(10);

pub struct Gpu {
    pub node: Node,
    /// Another driver's card has none until it is attached. All its outputs are then the first seat's.
    card: Option<Card>,
    _attachment: Option<Attachment>,
    pub outputs: Vec<Output>,
}

pub struct Output {
    /// Its bit in a mask of heads.
    pub head: u32,
    pub connector: u32,
    pub name: String,
}

pub struct SeatCard {
    pub seat: String,
    pub path: PathBuf,
    pub outputs: Vec<String>,
    leased: Vec<String>,
}

impl Gpu {
    pub fn open(node: Node) -> Result<Self> {
        let card = node.is_ochres().then(|| Card::open_for_seats(&node));
        let card = card.transpose()?;
        let outputs = match &card {
            Some(card) => outputs_of(&node, card)?,
            None => in_order(&node),
        };
        Ok(Self {
            node,
            card,
            _attachment: None,
            outputs,
        })
    }

    /// Whether it is another driver's, and has no proxy.
    pub fn is_native(&self) -> bool {
        self.card.is_none()
    }

    pub fn attach(&mut self) -> Result<()> {
        let attachment = attach(&self.node)?;
        *self = Self::open(self.node.clone())?;
        self._attachment = Some(attachment);
        Ok(())
    }

    pub fn cards(&self) -> Result<Vec<SeatCard>> {
        let Some(card) = &self.card else {
            return Ok(vec![SeatCard {
                seat: FIRST_SEAT.into(),
                path: self.node.path.clone(),
                outputs: self.names(),
                leased: Vec::new(),
            }]);
        };
        let describe = |seat: &uapi::SeatEntry| SeatCard {
            seat: uapi::text_of(&seat.name),
            path: node_path(seat.card),
            outputs: self.outputs_in(seat.heads),
            leased: self.outputs_in(seat.leased_heads),
        };
        Ok(list(card)?.iter().map(describe).collect())
    }

    pub fn names(&self) -> Vec<String> {
        Vec::from_iter(self.outputs.iter().map(|output| output.name.clone()))
    }

    fn outputs_in(&self, heads: u32) -> Vec<String> {
        let chosen = self.outputs.iter().filter(|it| heads & it.head != 0);
        chosen.map(|output| output.name.clone()).collect()
    }

    fn has_card_for(&self, seat: &str) -> Result<bool> {
        Ok(self.cards()?.iter().any(|card| card.seat == seat))
    }

    /// Those of `outputs` that belong to this GPU, in the kernel's spelling.
    pub fn own(&self, outputs: &[String]) -> Vec<String> {
        let mut own = self.names();
        own.retain(|own| outputs.iter().any(|name| name.eq_ignore_ascii_case(own)));
        own
    }

    /// Gives a seat some of its own outputs, and a card if it has none here.
    pub fn give(&self, outputs: &[String], seat: &str) -> Result<()> {
        let Some(card) = &self.card else {
            let shown = self.node.path.display();
            ensure!(seat == FIRST_SEAT, "{shown} has no proxy");
            return Ok(());
        };
        let chosen = self.outputs.iter().filter(|it| outputs.contains(&it.name));
        let heads = chosen.fold(0, |mask, output| mask | output.head);
        let call = match self.has_card_for(seat)? {
            true => uapi::move_heads,
            false => {
                let outcome = super::greeter::turn_animations_off();
                outcome.unwrap_or_else(|error| crate::warn(&format!("{error:#}")));
                uapi::add_seat
            }
        };
        call(card, seat, heads).map_err(|error| match error {
            Errno::BUSY => {
                self.blame_a_lease(|card, output| card.seat != seat && outputs.contains(output))
            }
            Errno::NOSPC => anyhow!("too many seats: there can be {MAX_SEATS}, with {FIRST_SEAT}"),
            Errno::NOSR => anyhow!(
                "no CRTC is free for {}: those that could drive it are in use, or are the last \
                 that {FIRST_SEAT} has; turn another of this card's outputs off first",
                outputs.join(", ")
            ),
            _ => anyhow::Error::new(error).context(format!("cannot give {seat} its outputs")),
        })
    }

    pub fn remove(&self, seat: &str) -> Result<()> {
        let outcome = self.card.as_ref().map(|card| uapi::remove_seat(card, seat));
        match outcome.unwrap_or(Ok(())) {
            Err(Errno::NOENT) => Ok(()),
            Err(Errno::BUSY) => Err(self.blame_a_lease(|card, _| card.seat == seat)),
            outcome => outcome.with_context(|| format!("cannot remove the card of {seat}")),
        }
    }

    fn blame_a_lease(&self, would_move: impl Fn(&SeatCard, &String) -> bool) -> anyhow::Error {
        for card in self.cards().unwrap_or_default() {
            if let Some(output) = card.leased.iter().find(|output| would_move(&card, output)) {
                return anyhow!(
                    "{output} is in use by a lease; end the program that has it, or run \
                     `ochrectl reclaim --device {}`",
                    card.path.display()
                );
            }
        }
        anyhow!("an output was in use by a lease; try again")
    }
}

fn list(card: &Card) -> Result<Vec<uapi::SeatEntry>> {
    uapi::list_seats(card).context("cannot list the seats")
}

/// The outputs of a card that Ochre drives, or of a proxy.
pub fn outputs_of(node: &Node, card: &Card) -> Result<Vec<Output>> {
    let mut outputs = in_order(node);
    if card.is_proxy() {
        let ids = uapi::list_heads(card).context("cannot list the heads")?;
        for output in &mut outputs {
            let head = ids.iter().position(|&id| id == output.connector);
            output.head = head.map_or(0, |head| 1 << head);
        }
        outputs.retain(|output| output.head != 0);
        return Ok(outputs);
    }
    let heads = list(card)?.iter().fold(0, |all, seat| all | seat.heads);
    wait_for_connectors(node, heads.count_ones() as usize)?;
    Ok(in_order(node))
}

pub fn wait_for_connectors(node: &Node, count: usize) -> Result<()> {
    let deadline = Instant::now() + CONNECTOR_WAIT;
    while node.connectors().len() < count {
        let name = &node.name;
        ensure!(Instant::now() < deadline, "sysfs lacks outputs of {name}");
        std::thread::sleep(CONNECTOR_WAIT / 200);
    }
    Ok(())
}

/// Ochre's own connectors get their ids in the order of the heads.
fn in_order(node: &Node) -> Vec<Output> {
    let describe = |(index, (connector, name))| Output {
        head: 1u32.checked_shl(index).unwrap_or(0),
        connector,
        name,
    };
    (0..).zip(node.connectors()).map(describe).collect()
}
