// SPDX-License-Identifier: GPL-2.0
//! The seats of one piece of hardware, as the kernel has them.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use rustix::io::Errno;

use super::names::FIRST_SEAT;
use crate::card::Card;
use crate::node::{DRM_CLASS, Node, names_in, node_path};
use crate::uapi::{self, MAX_SEATS};

/// A new card is announced before its connectors are.
const CONNECTOR_WAIT: Duration = Duration::from_secs(10);

pub struct Gpu {
    card: Card,
    /// In the order of the heads.
    pub outputs: Vec<String>,
}

pub struct SeatCard {
    pub seat: String,
    pub path: PathBuf,
    pub outputs: Vec<String>,
    leased: Vec<String>,
}

impl Gpu {
    pub fn open(node: &Node) -> Result<Self> {
        let card = Card::open_for_seats(node)?;
        let heads = list(&card)?.iter().fold(0, |all, seat| all | seat.heads);
        let deadline = Instant::now() + CONNECTOR_WAIT;
        loop {
            let outputs = outputs_in_sysfs(node);
            if outputs.len() == heads.count_ones() as usize {
                return Ok(Self { card, outputs });
            }
            ensure!(
                Instant::now() < deadline,
                "sysfs lacks outputs of {}",
                node.name
            );
            std::thread::sleep(CONNECTOR_WAIT / 200);
        }
    }

    pub fn cards(&self) -> Result<Vec<SeatCard>> {
        let describe = |seat: &uapi::SeatEntry| SeatCard {
            seat: uapi::name_of(seat),
            path: node_path(seat.card),
            outputs: self.outputs_in(seat.heads),
            leased: self.outputs_in(seat.leased_heads),
        };
        Ok(list(&self.card)?.iter().map(describe).collect())
    }

    fn outputs_in(&self, heads: u32) -> Vec<String> {
        let outputs = self.outputs.iter().enumerate();
        let chosen = outputs.filter(|(head, _)| heads & (1 << head) != 0);
        chosen.map(|(_, name)| name.clone()).collect()
    }

    fn has_card_for(&self, seat: &str) -> Result<bool> {
        Ok(self.cards()?.iter().any(|card| card.seat == seat))
    }

    /// Those of `outputs` that belong to this GPU, in the kernel's spelling.
    pub fn own(&self, outputs: &[String]) -> Vec<String> {
        let is_named = |own: &&String| outputs.iter().any(|name| name.eq_ignore_ascii_case(own));
        self.outputs.iter().filter(is_named).cloned().collect()
    }

    /// Gives a seat some of its own outputs, and a card if it has none here.
    pub fn give(&self, outputs: &[String], seat: &str) -> Result<()> {
        let heads = self.outputs.iter().enumerate();
        let heads = heads.filter(|(_, name)| outputs.contains(name));
        let heads = heads.fold(0, |mask, (head, _)| mask | (1 << head));
        let call = match self.has_card_for(seat)? {
            true => uapi::move_heads,
            false => uapi::add_seat,
        };
        call(&self.card, seat, heads).map_err(|error| match error {
            Errno::BUSY => {
                self.blame_a_lease(|card, output| card.seat != seat && outputs.contains(output))
            }
            Errno::NOSPC => anyhow!("too many seats: there can be {MAX_SEATS}, with {FIRST_SEAT}"),
            _ => anyhow::Error::new(error).context(format!("cannot give {seat} its outputs")),
        })
    }

    pub fn remove(&self, seat: &str) -> Result<()> {
        match uapi::remove_seat(&self.card, seat) {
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

/// Connectors get their ids in the order of the heads.
fn outputs_in_sysfs(node: &Node) -> Vec<String> {
    let with_id = |entry: String| {
        let name = entry.strip_prefix(&node.name)?.strip_prefix('-')?;
        let id = node.output_attribute(name, "connector_id").ok()?;
        Some((id.parse::<u32>().ok()?, name.to_owned()))
    };
    let mut outputs: Vec<_> = names_in(DRM_CLASS)
        .into_iter()
        .filter_map(with_id)
        .collect();
    outputs.sort();
    outputs.into_iter().map(|(_, name)| name).collect()
}
