// SPDX-License-Identifier: GPL-2.0
//! All the seats of this machine, and changes to them that happen whole or not at all.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};

use super::gpu::{Gpu, SeatCard};
use super::names::FIRST_SEAT;
use super::replug::Replug;
use super::report::{Seat, Seats};
use super::rules::{self, BOOT_RULES, Rules, SEAT_RULES, STORED_RULES};
use super::stored::{Members, Stored};
use super::udev;
use crate::boot::{files, trusted_program};
use crate::card::find_outputs;
use crate::cli::Cli;
use crate::node::{DRM_CLASS, Node, SYSTEM_RUNTIME_DIR};

pub const STORED_FILE: &str = "/etc/ochre/seats.conf";
const STORED_DIR: &str = "/etc/ochre";
/// A seat with no card. If the stored file has an error, the ports that it names are parked here.
const WITHHELD: &str = "seat-withheld";

/// A path and its new text, or `None` to remove the file.
type NewFile = (&'static str, Option<String>);

pub struct Arrangement {
    gpus: Vec<Gpu>,
    /// A marker file for each GPU. Once it exists, stored seats are restored there only on request.
    marks: Vec<PathBuf>,
    rules: Rules,
    pub stored: Stored,
    writes_stored: bool,
}

impl Arrangement {
    pub fn read(cli: &Cli) -> Result<Self> {
        Self::with(cli, Stored::read(STORED_FILE.as_ref())?)
    }

    pub fn with(cli: &Cli, stored: Stored) -> Result<Self> {
        let nodes = match &cli.device {
            Some(path) => vec![Node::find(Some(path), None)?],
            None => Node::of_each_gpu()?,
        };
        Ok(Self {
            marks: nodes.iter().map(mark_of).collect::<Result<_>>()?,
            gpus: nodes.into_iter().map(Gpu::open).collect::<Result<_>>()?,
            rules: Rules::read()?,
            stored,
            writes_stored: false,
        })
    }

    pub fn require_hardware(&self) -> Result<()> {
        ensure!(!self.gpus.is_empty(), "no card here has an output");
        Ok(())
    }

    /// The cards that need a proxy before a further seat can have `outputs`.
    pub fn native_cards_with(&self, outputs: &[String]) -> Vec<&Node> {
        let native = self.gpus.iter().filter(|gpu| needs_proxy(gpu, outputs));
        native.map(|gpu| &gpu.node).collect()
    }

    pub fn attach(&mut self, outputs: &[String]) -> Result<()> {
        let mut native = self.gpus.iter_mut().filter(|gpu| needs_proxy(gpu, outputs));
        native.try_for_each(Gpu::attach)
    }

    /// The native cards on which `seat` is the only further seat.
    pub fn cards_freed_by(&self, seat: &str) -> Vec<Node> {
        let is_last = |cards: Vec<SeatCard>| matches!(&cards[..], [_, last] if last.seat == seat);
        let shared = self.gpus.iter().filter(|gpu| gpu.node.has_proxy());
        let freed = shared.filter(|gpu| gpu.cards().is_ok_and(is_last));
        freed.map(|gpu| gpu.node.clone()).collect()
    }

    /// Those of all the stored seats.
    pub fn stored_outputs(&self) -> Vec<String> {
        let seats = self.stored.seats().into_iter();
        seats.flat_map(|(_, members)| members.outputs).collect()
    }

    /// Whether seats have been made or changed on these GPUs since they appeared.
    pub fn was_changed(&self) -> bool {
        self.marks.iter().all(|mark| mark.exists())
    }

    fn cards(&self) -> Result<Vec<SeatCard>> {
        let cards = self.gpus.iter().map(Gpu::cards);
        Ok(cards
            .collect::<Result<Vec<_>>>()?
            .into_iter()
            .flatten()
            .collect())
    }

    pub fn is_running(&self, seat: &str) -> Result<bool> {
        Ok(self.cards()?.iter().any(|card| card.seat == seat))
    }

    /// As the kernel spells them. One call can move only the outputs of one GPU.
    pub fn outputs_named(&self, outputs: &[String]) -> Result<Vec<String>> {
        if outputs.is_empty() {
            return Ok(Vec::new());
        }
        let all = Vec::from_iter(self.gpus.iter().flat_map(Gpu::names));
        let found = find_outputs(&all, outputs)?.into_iter();
        let found = Vec::from_iter(found.map(|index| all[index].clone()));
        ensure!(
            self.gpus.iter().any(|gpu| gpu.own(&found) == found),
            "{} are on different GPUs; name those of one at a time",
            found.join(", ")
        );
        Ok(found)
    }

    pub fn report(&self) -> Result<Seats> {
        let cards = self.cards()?;
        let mut names = Vec::from_iter(cards.iter().map(|card| card.seat.clone()));
        names.extend(self.rules.seats.iter().cloned());
        names.extend(self.stored.seats().into_iter().map(|(name, _)| name));
        names.sort_by_key(|name| (name != FIRST_SEAT, name.clone()));
        names.dedup();
        let describe = |name: String| {
            let own = || cards.iter().filter(|card| card.seat == name);
            Seat {
                cards: own().map(|card| card.path.clone()).collect(),
                members: Members {
                    outputs: own().flat_map(|card| card.outputs.clone()).collect(),
                    inputs: self.rules.ports_of(&name),
                },
                stored: self.stored.seat(&name),
                name,
            }
        };
        let seats = names.into_iter().map(describe).collect();
        Ok(Seats { seats })
    }

    /// Has the next change store every running seat, and `seat` with what it is about to gain.
    pub fn store_with(&mut self, seat: &str, gains: &Members) -> Result<()> {
        self.writes_stored = true;
        for running in self.report()?.seats {
            if running.name != FIRST_SEAT && !running.cards.is_empty() {
                // Hardware that is absent today keeps its place.
                let mut absent = running.stored.unwrap_or_default().outputs;
                absent.retain(|output| self.outputs_named(&[output.clone()]).is_err());
                let mut members = running.members;
                members.outputs.extend(absent);
                self.stored.store(&running.name, &members)?;
            }
        }
        let mut members = match self.is_running(seat)? {
            true => self.stored.seat(seat).unwrap_or_default(),
            false => Members::default(),
        };
        members.outputs.extend(gains.outputs.clone());
        members.inputs.extend(gains.inputs.clone());
        if !self.is_running(seat)? {
            // A seat whose card has gone keeps the input ports that it had.
            members.inputs.extend(self.rules.ports_of(seat));
        }
        for list in [&mut members.outputs, &mut members.inputs] {
            list.sort();
            list.dedup();
        }
        self.stored.store(seat, &members)
    }

    pub fn give(&mut self, seat: &str, members: &Members) -> Result<()> {
        let before = self.rules.clone();
        self.rules.give(seat, &members.inputs);
        for port in members.inputs.iter().filter(|_| seat == FIRST_SEAT) {
            if let Some((hub, holder)) = self.rules.holder_of(port) {
                bail!("{port} is behind the hub on {hub}, all of which is {holder}'s");
            }
        }
        self.commit(&before, self.stored_files()?, |gpu| {
            give_outputs(gpu, seat, members)
        })
    }

    pub fn remove(&mut self, seat: &str, persist: bool) -> Result<()> {
        ensure!(
            self.report()?.seats.iter().any(|it| it.name == seat),
            "there is no {seat}; `ochrectl seat list` lists the seats"
        );
        if persist {
            self.store_with(FIRST_SEAT, &Members::default())?;
            self.stored.forget(seat);
        }
        let before = self.rules.clone();
        self.rules.remove(seat);
        self.commit(&before, self.stored_files()?, |gpu| gpu.remove(seat))
    }

    /// Makes the stored seats, as far as their outputs are here. One that has none, or cannot be
    /// made, keeps its ports, and does not keep the others from being made.
    pub fn restore(&mut self, is_for_new_card: bool) -> Result<()> {
        let before = self.rules.clone();
        if !Path::new(SEAT_RULES).exists() {
            // The stored rules are those of the file before its last edit.
            self.rules = Rules::default();
        }
        self.rules.remove(WITHHELD);
        self.rules.add_stored(&self.stored);
        if is_for_new_card {
            self.commit(&before, Vec::new(), |_| Ok(()))?;
            // This early in the boot, /etc may be read-only.
            if let Err(error) = self.stored_rules().and_then(|files| write(&files)) {
                crate::warn(&format!("{error:#}"));
            }
        } else {
            self.commit(&before, self.stored_rules()?, |_| Ok(()))?;
        }
        let give = |(seat, members): (String, Members)| {
            let mut gpus = self.gpus.iter();
            gpus.try_for_each(|gpu| give_outputs(gpu, &seat, &members))
                .with_context(|| format!("cannot restore {seat}"))
        };
        let outcomes = Vec::from_iter(self.stored.seats().into_iter().map(give));
        outcomes.into_iter().collect()
    }

    /// Takes ports from the first seat, and gives them to no other.
    pub fn withhold(&mut self, ports: &[String]) -> Result<()> {
        let before = self.rules.clone();
        let mut ports = ports.to_vec();
        ports.retain(|port| before.seat_of(port).is_none());
        if ports.is_empty() {
            return Ok(());
        }
        self.rules.give(WITHHELD, &ports);
        self.commit(&before, Vec::new(), |_| Ok(()))
    }

    /// The rules that have udev place the stored seats' ports, and make the seats.
    fn stored_rules(&self) -> Result<Vec<NewFile>> {
        let mut stored = Rules::default();
        stored.add_stored(&self.stored);
        let program = (!stored.seats.is_empty())
            .then(trusted_program)
            .transpose()?;
        let program = program.as_deref();
        Ok(vec![
            (
                STORED_RULES,
                program.map(|it| stored.stored_text(it)).transpose()?,
            ),
            (BOOT_RULES, program.map(rules::boot_rules).transpose()?),
        ])
    }

    /// What `--persist` writes, if it was given.
    fn stored_files(&self) -> Result<Vec<NewFile>> {
        if !self.writes_stored {
            return Ok(Vec::new());
        }
        let text = (!self.stored.seats().is_empty()).then(|| self.stored.text());
        Ok([vec![(STORED_FILE, text.transpose()?)], self.stored_rules()?].concat())
    }

    /// The rules come first: a card that udev announces without them is the first seat's.
    fn commit(
        &self,
        before: &Rules,
        mut texts: Vec<NewFile>,
        change: impl Fn(&Gpu) -> Result<()>,
    ) -> Result<()> {
        let replug = Replug::plan(before, &self.rules)?;
        // With no seat there is no file, unless the stored rules would then count.
        let is_needed = !self.rules.seats.is_empty()
            || match texts.iter().find(|(path, _)| *path == STORED_RULES) {
                Some((_, text)) => text.is_some(),
                None => Path::new(STORED_RULES).exists(),
            };
        texts.push((SEAT_RULES, is_needed.then(|| self.rules.text())));
        let former = texts.iter().map(|&(path, _)| files::Former::of(path));
        let former = former.collect::<Result<Vec<_>>>()?;
        let outcome = write(&texts)
            .and_then(|()| udev::reload())
            .and_then(|()| self.gpus.iter().try_for_each(change));
        if let Err(error) = &outcome {
            let undone = former.iter().try_for_each(files::Former::put_back);
            undone.with_context(|| format!("{error:#}"))?;
            let _ = udev::reload();
        }
        if self.writes_stored {
            // This removes the folder only if it is empty.
            let _ = fs::remove_dir(STORED_DIR);
        }
        outcome?;
        let replugged = replug.carry_out();
        for mark in &self.marks {
            fs::write(mark, "").with_context(|| format!("cannot write {}", mark.display()))?;
        }
        replugged.context("the seats are changed, but not all their devices")
    }
}

/// Leaves alone a file that is as it should be.
fn write(texts: &[NewFile]) -> Result<()> {
    texts
        .iter()
        .try_for_each(|(path, text)| match files::read(path)? == *text {
            true => Ok(()),
            false => files::set(path, text.as_deref()),
        })
}

fn needs_proxy(gpu: &Gpu, outputs: &[String]) -> bool {
    gpu.is_native() && !gpu.own(outputs).is_empty()
}

fn give_outputs(gpu: &Gpu, seat: &str, members: &Members) -> Result<()> {
    match gpu.own(&members.outputs) {
        outputs if outputs.is_empty() => Ok(()),
        outputs => gpu.give(&outputs, seat),
    }
}

/// The inode tells a card from one that had its number earlier in this boot.
fn mark_of(node: &Node) -> Result<PathBuf> {
    let dir = fs::metadata(Path::new(DRM_CLASS).join(&node.name));
    let inode = dir
        .with_context(|| format!("{} has gone", node.name))?
        .ino();
    Ok(Path::new(SYSTEM_RUNTIME_DIR).join(format!("{}.{inode}.seated", node.name)))
}
