// SPDX-License-Identifier: GPL-2.0
//! Which program holds which output, and the leases that enforce it.
//!
//! An output belongs to a program for as long as the program runs. A lease lasts only as long
//! as one open file, so each open gets a new one, with nothing left in it from the last.

use std::collections::BTreeSet;
use std::io;
use std::os::fd::OwnedFd;

use anyhow::{Context, Result, bail, ensure};
use drm::control::{Device as _, LeaseId, RawResourceHandle};
use rustix::io::Errno;

use super::peer::Peer;
use super::wiring;
use crate::card::{Card, Head, find_outputs};
use crate::protocol::{MAX_NAME_BYTES, Program, Request};
use crate::uapi;

/// Indices into [`Programs::heads`].
type HeadSet = BTreeSet<usize>;

struct Entry {
    connection: u64,
    name: String,
    pid: Option<i32>,
    run_pid: i32,
    uid: u32,
    heads: HeadSet,
    lessee: Option<LeaseId>,
    terms: u32,
}

impl Entry {
    fn label(&self) -> String {
        format!("{} (pid {})", self.name, self.pid.unwrap_or(self.run_pid))
    }

    fn follows_hotplug(&self) -> bool {
        self.lessee.is_some() && self.terms & uapi::LEASE_HOTPLUG != 0
    }

    fn check_access(&self, peer: &Peer) -> Result<()> {
        ensure!(
            peer.is_admin || peer.uid == self.uid,
            "{} belongs to user {}, not to you",
            self.label(),
            self.uid
        );
        Ok(())
    }
}

pub struct Programs {
    card: Card,
    /// Unless the card has fixed heads, this has only the heads that a program holds or has held.
    heads: Vec<Head>,
    entries: Vec<Entry>,
}

impl Programs {
    pub fn new(card: Card) -> Result<Self> {
        Ok(Self {
            heads: if card.has_fixed_heads() {
                card.heads()?
            } else {
                Vec::new()
            },
            card,
            entries: Vec::new(),
        })
    }

    pub fn card(&self) -> &Card {
        &self.card
    }

    pub fn list(&self) -> Vec<Program> {
        let describe = |entry: &Entry| Program {
            name: entry.name.clone(),
            pid: entry.pid,
            run_pid: entry.run_pid,
            uid: entry.uid,
            outputs: entry
                .heads
                .iter()
                .map(|&head| self.heads[head].name.clone())
                .collect(),
            lessee: entry.lessee.map(LeaseId::get),
            hotplug: entry.follows_hotplug(),
        };
        self.entries.iter().map(describe).collect()
    }

    /// Carries out a request, and returns the file that it asked for, if any.
    pub fn carry_out(&mut self, peer: &Peer, request: Request) -> Result<Option<OwnedFd>> {
        match request {
            Request::List => {}
            Request::Register { name, outputs } => self.register(peer, name, &outputs)?,
            Request::Started { pid } => {
                let program = self.program_of(peer)?;
                self.entries[program].pid = Some(pid);
            }
            Request::OpenWithHotplug if self.card.can_change_leases() => {
                return self
                    .open(peer, uapi::USUAL_TERMS | uapi::LEASE_HOTPLUG)
                    .map(Some);
            }
            Request::Open | Request::OpenWithHotplug => {
                return self.open(peer, uapi::USUAL_TERMS).map(Some);
            }
            _ if !self.card.can_change_leases() => {
                bail!(
                    "changes to a running program's lease need Ochre with CONFIG_DRM_OCHRE_LEASES"
                )
            }
            Request::Grant { outputs, to } => {
                let heads = self.free_heads(&outputs)?;
                let recipient = self.recipient(peer, &to)?;
                self.detach(&heads)?;
                self.transfer(&heads, Some(recipient))?;
            }
            Request::Move { outputs, to } => {
                let heads = self.held_heads(peer, &outputs)?;
                self.transfer(&heads, Some(self.recipient(peer, &to)?))?;
            }
            Request::Revoke { outputs } => {
                let heads = self.held_heads(peer, &outputs)?;
                self.transfer(&heads, None)?;
                self.turn_off(&heads);
            }
            Request::Reclaim => {
                ensure!(peer.is_admin, "only root may reclaim leases");
                self.reclaim();
            }
        }
        Ok(None)
    }

    /// Reads the card's events. Fails when the device has been unplugged.
    pub fn note_closed_files(&mut self) -> io::Result<()> {
        if !self.card.can_change_leases() {
            let open = self.card.list_lessees()?;
            self.forget_lessees(|lessee| !open.contains(&lessee));
            return Ok(());
        }
        let mut events = [0; 1024];
        loop {
            let length = match rustix::io::read(&self.card, &mut events) {
                Ok(0) | Err(Errno::AGAIN) => {
                    return uapi::get_param(&self.card, uapi::PARAM_BACKEND).map(drop);
                }
                result => result?,
            };
            let closed = uapi::closed_lessees(&events[..length]);
            self.forget_lessees(|lessee| closed.contains(&lessee.get()));
        }
    }

    fn forget_lessees(&mut self, is_closed: impl Fn(LeaseId) -> bool) {
        for entry in &mut self.entries {
            entry.lessee.take_if(|lessee| is_closed(*lessee));
        }
    }

    /// `None` for a connection that has no program.
    pub fn has_outputs(&self, peer: &Peer) -> Option<bool> {
        let program = self.program_of(peer).ok()?;
        Some(!self.entries[program].heads.is_empty())
    }

    /// Frees what a connection held, even if a leftover child still has the file.
    pub fn release(&mut self, peer: &Peer) {
        if let Ok(program) = self.program_of(peer) {
            self.strip(program);
            self.entries.remove(program);
        }
    }

    pub fn reclaim(&mut self) {
        (0..self.entries.len()).for_each(|program| self.strip(program));
    }

    fn strip(&mut self, program: usize) {
        let heads = std::mem::take(&mut self.entries[program].heads);
        if let Some(lessee) = self.entries[program].lessee {
            // It fails only if the lease, or the device, is gone already.
            let _ = self.card.revoke_lease(lessee);
        }
        self.turn_off(&heads);
    }

    fn register(&mut self, peer: &Peer, name: String, outputs: &[String]) -> Result<()> {
        ensure!(
            self.program_of(peer).is_err(),
            "this connection already has a program"
        );
        ensure!(
            (1..=MAX_NAME_BYTES).contains(&name.len()) && !name.contains(char::is_control),
            "a program's name must be 1 to {MAX_NAME_BYTES} bytes of printable text"
        );
        let heads = self.free_heads(outputs)?;
        self.detach(&heads)?;
        self.entries.push(Entry {
            connection: peer.connection,
            name,
            pid: None,
            run_pid: peer.pid,
            uid: peer.uid,
            heads,
            lessee: None,
            terms: uapi::USUAL_TERMS,
        });
        Ok(())
    }

    /// Assigns a CRTC to each of these free outputs.
    fn wire(&mut self, outputs: &[String]) -> Result<HeadSet> {
        let (names, ids): (Vec<_>, Vec<_>) = wiring::outputs(&self.card)?.into_iter().unzip();
        let mut wired = HeadSet::new();
        for index in find_outputs(&names, outputs)? {
            let known = self.heads.iter().position(|head| head.name == names[index]);
            known.map_or(Ok(()), |head| self.check_free(head))?;
            let held = self.entries.iter().flat_map(|entry| &entry.heads);
            let taken = held.chain(&wired).map(|&head| self.heads[head].crtc);
            let head = wiring::wire(&self.card, ids[index], &taken.collect::<Vec<_>>())?;
            wired.insert(known.unwrap_or(self.heads.len()));
            match known {
                Some(known) => self.heads[known] = head,
                None => self.heads.push(head),
            }
        }
        Ok(wired)
    }

    fn detach(&self, heads: &HeadSet) -> Result<()> {
        let heads = heads.iter().filter(|_| !self.card.has_fixed_heads());
        heads.map(|&head| &self.heads[head]).try_for_each(|head| {
            wiring::detach(&self.card, head)
                .with_context(|| format!("cannot take {} from the console", head.name))
        })
    }

    /// As on a bare card, the first file is the one that may display. A file opened while it
    /// is still open gets an empty lease, which is good for buffers only.
    fn open(&mut self, peer: &Peer, terms: u32) -> Result<OwnedFd> {
        let program = self.program_of(peer)?;
        self.note_closed_files()?;
        let entry = &self.entries[program];
        let displays = entry.lessee.is_none();
        let objects = if displays {
            self.objects(&entry.heads)
        } else {
            Vec::new()
        };
        let (lessee, file) = self
            .card
            .create_lease(&objects, libc::O_CLOEXEC as u32)
            .context("cannot create a lease")?;
        // The id may be that of a file closed just now.
        self.forget_lessees(|other| other == lessee);
        if displays {
            if self.card.can_change_leases() {
                // Consume the old file's close event now, so that it is not taken for this
                // lessee's.
                self.note_closed_files()?;
                uapi::change_lease(&self.card, lessee, &objects, terms)
                    .context("cannot set the lease's terms")?;
            }
            self.entries[program].lessee = Some(lessee);
            self.entries[program].terms = terms;
        }
        Ok(file)
    }

    /// Takes `heads` from whoever has them and gives them to `recipient`: all or nothing.
    fn transfer(&mut self, heads: &HeadSet, recipient: Option<usize>) -> Result<()> {
        let givers = (0..self.entries.len()).filter(|&program| Some(program) != recipient);
        let mut steps: Vec<_> = givers
            .map(|giver| (giver, &self.entries[giver].heads - heads))
            .collect();
        steps.extend(recipient.map(|taker| (taker, &self.entries[taker].heads | heads)));
        let mut undo = Vec::new();
        for (program, wanted) in steps {
            let former = self.entries[program].heads.clone();
            if self.entries[program].follows_hotplug() {
                // A compositor expects a monitor that is plugged in to have no planes on it. At
                // worst, the last holder's cursor stays.
                for &head in wanted.difference(&former) {
                    let _ = match self.card.has_fixed_heads() {
                        true => self.card.clear_upper_planes(&self.heads[head]),
                        false => wiring::clear_upper_planes(&self.card, &self.heads[head]),
                    };
                }
            }
            if let Err(error) = self.assign(program, wanted) {
                for (program, former) in undo.into_iter().rev() {
                    let _ = self.assign(program, former);
                }
                return Err(error);
            }
            undo.push((program, former));
        }
        Ok(())
    }

    fn assign(&mut self, program: usize, heads: HeadSet) -> Result<()> {
        let entry = &self.entries[program];
        if let Some(lessee) = entry.lessee.filter(|_| entry.heads != heads) {
            if let Err(error) =
                uapi::change_lease(&self.card, lessee, &self.objects(&heads), entry.terms)
            {
                // A file that has just been closed needs no change.
                self.note_closed_files()?;
                let entry = &self.entries[program];
                ensure!(
                    entry.lessee.is_none(),
                    "cannot change the lease of {}: {error}",
                    entry.label()
                );
            }
        }
        self.entries[program].heads = heads;
        Ok(())
    }

    fn turn_off(&self, heads: &HeadSet) {
        for head in heads.iter().map(|&head| &self.heads[head]) {
            let outcome = match self.card.has_fixed_heads() {
                true => self.card.turn_off(head),
                false => wiring::turn_off(&self.card, head),
            };
            if let Err(error) = outcome {
                crate::warn(&format!("cannot turn {} off: {error}", head.name));
            }
        }
    }

    fn objects(&self, heads: &HeadSet) -> Vec<RawResourceHandle> {
        heads
            .iter()
            .flat_map(|&head| self.heads[head].objects())
            .collect()
    }

    fn program_of(&self, peer: &Peer) -> Result<usize> {
        let position = self
            .entries
            .iter()
            .position(|entry| entry.connection == peer.connection);
        position.context("this connection has no program")
    }

    fn holder(&self, head: usize) -> Option<&Entry> {
        self.entries
            .iter()
            .find(|entry| entry.heads.contains(&head))
    }

    fn named_heads(&self, outputs: &[String]) -> Result<HeadSet> {
        let names: Vec<_> = self.heads.iter().map(|head| head.name.clone()).collect();
        find_outputs(&names, outputs)
    }

    fn check_free(&self, head: usize) -> Result<()> {
        match self.holder(head) {
            Some(holder) => bail!("{} is held by {}", self.heads[head].name, holder.label()),
            None => Ok(()),
        }
    }

    fn free_heads(&mut self, outputs: &[String]) -> Result<HeadSet> {
        if !self.card.has_fixed_heads() {
            return self.wire(outputs);
        }
        let heads = self.named_heads(outputs)?;
        heads.iter().try_for_each(|&head| self.check_free(head))?;
        Ok(heads)
    }

    fn held_heads(&self, peer: &Peer, outputs: &[String]) -> Result<HeadSet> {
        let (names, _): (Vec<_>, Vec<_>) = wiring::outputs(&self.card)?.into_iter().unzip();
        let held = |index: usize| {
            let head = self.heads.iter().position(|head| head.name == names[index]);
            let found = head.and_then(|head| Some((head, self.holder(head)?)));
            let (head, holder) =
                found.with_context(|| format!("no program holds {}", names[index]))?;
            holder.check_access(peer).map(|()| head)
        };
        let named = find_outputs(&names, outputs)?;
        named.into_iter().map(held).collect()
    }

    fn recipient(&self, peer: &Peer, wanted: &str) -> Result<usize> {
        let pid = wanted.parse().ok();
        let fits = |entry: &Entry| {
            entry.name == wanted
                || pid.is_some_and(|pid| entry.run_pid == pid || entry.pid == Some(pid))
        };
        let found: Vec<_> = (0..self.entries.len())
            .filter(|&program| fits(&self.entries[program]))
            .collect();
        match found[..] {
            [program] => self.entries[program].check_access(peer).map(|()| program),
            [] => bail!("there is no program {wanted:?}; `ochrectl status` lists them"),
            _ => {
                let labels: Vec<_> = found
                    .iter()
                    .map(|&program| self.entries[program].label())
                    .collect();
                bail!(
                    "{wanted:?} could be {}; give a process id",
                    labels.join(" or ")
                )
            }
        }
    }
}
