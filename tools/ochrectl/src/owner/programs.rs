// SPDX-License-Identifier: GPL-2.0
//! Which program holds which output, and the leases that enforce it.
//!
//! An output belongs to a program for as long as the program runs. A lease lasts only as long
//! as one open file, so each open gets a new one, with nothing left in it from the last.

mod lifetime;

use std::io;
use std::os::fd::OwnedFd;

use anyhow::{Context, Result, bail, ensure};
use drm::control::{Device as _, LeaseId};
use rustix::io::Errno;

use super::entry::{Entry, Presence};
use super::outputs::{HeadSet, Outputs};
use super::peer::Peer;
use crate::card::Card;
use crate::mount::Mount;
use crate::protocol::{Program, Reply, Request};
use crate::screenshot::Picture;
use crate::uapi;

pub struct Programs {
    outputs: Outputs,
    entries: Vec<Entry>,
}

impl Programs {
    pub fn new(card: Card) -> Result<Self> {
        Ok(Self {
            outputs: Outputs::new(card)?,
            entries: Vec::new(),
        })
    }

    pub fn card(&self) -> &Card {
        &self.outputs.card
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    fn running(&self) -> impl Iterator<Item = &Entry> {
        self.entries.iter().filter(|entry| entry.is_running())
    }

    pub fn list(&self) -> Vec<Program> {
        let describe = |entry: &Entry| Program {
            name: entry.name.clone(),
            pid: entry.pid,
            run_pid: entry.run_pid,
            uid: entry.uid,
            outputs: self.outputs.names(&entry.heads),
            lessee: entry.lessee.map(LeaseId::get),
            hotplug: entry.follows_hotplug(),
            lingers: entry.linger != 0,
        };
        self.running().map(describe).collect()
    }

    /// Carries out a request, and returns the reply with the file that it carries.
    pub fn carry_out(&mut self, peer: &Peer, request: Request) -> Result<(Reply, Option<OwnedFd>)> {
        match request {
            Request::List | Request::Describe | Request::StepAside => {}
            Request::Register(registration) => self.register(peer, registration)?,
            Request::Resume => self.resume(peer)?,
            Request::Screenshot { output } => return self.screenshot(peer, output),
            Request::Started { pid } => {
                let program = self.program_of(peer)?;
                self.entries[program].pid = Some(pid);
            }
            Request::Open | Request::OpenWithHotplug => {
                let file = self.open(peer, matches!(request, Request::OpenWithHotplug))?;
                return Ok((Reply::Opened, Some(file)));
            }
            _ if !self.card().can_change_leases() => {
                bail!(
                    "changes to a running program's lease need Ochre with CONFIG_DRM_OCHRE_LEASES"
                )
            }
            Request::Grant { outputs, to } => {
                self.recipient(peer, &to)?;
                let heads = self.free_heads(&outputs)?;
                self.end_lingering(&heads, |_| false);
                self.outputs.detach(&heads)?;
                self.transfer(&heads, Some(self.recipient(peer, &to)?))?;
            }
            Request::Move { outputs, to } => {
                let heads = self.held_heads(peer, &outputs)?;
                self.transfer(&heads, Some(self.recipient(peer, &to)?))?;
            }
            Request::Revoke { outputs } => {
                let heads = self.held_heads(peer, &outputs)?;
                self.transfer(&heads, None)?;
                self.outputs.turn_off(&heads);
            }
            Request::Reclaim => {
                ensure!(peer.is_admin, "only root may reclaim leases");
                self.reclaim();
            }
        }
        Ok((Reply::Programs(self.list()), None))
    }

    fn screenshot(&self, peer: &Peer, output: String) -> Result<(Reply, Option<OwnedFd>)> {
        let head = self.held_heads(peer, &[output])?.pop_first();
        let head = head.context("no output was named")?;
        let picture = Picture::of(self.card(), head, &self.outputs.heads[head].name)?;
        let (width, height) = (picture.width, picture.height);
        let file = picture.to_file()?.into();
        Ok((Reply::Picture { width, height }, Some(file)))
    }

    /// Reads the card's events. Fails when the device has been unplugged.
    pub fn note_closed_files(&mut self) -> io::Result<()> {
        if !self.card().can_change_leases() {
            let open = self.card().list_lessees()?;
            self.forget_lessees(|lessee| !open.contains(&lessee));
            return Ok(());
        }
        let mut events = [0; 1024];
        loop {
            let length = match rustix::io::read(self.card(), &mut events) {
                Ok(0) | Err(Errno::AGAIN) => {
                    return uapi::get_param(self.card(), uapi::PARAM_BACKEND).map(drop);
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

    pub fn reclaim(&mut self) {
        for program in 0..self.entries.len() {
            self.revoke(program);
            let heads = std::mem::take(&mut self.entries[program].heads);
            self.outputs.turn_off(&heads);
        }
    }

    fn revoke(&self, program: usize) {
        if let Some(lessee) = self.entries[program].lessee {
            // It fails only if the lease, or the device, is gone already.
            let _ = self.card().revoke_lease(lessee);
        }
    }

    /// As on a bare card, the first file is the one that may display. A file opened while it
    /// is still open gets an empty lease, which is good for buffers only.
    fn open(&mut self, peer: &Peer, with_hotplug: bool) -> Result<OwnedFd> {
        let program = self.program_of(peer)?;
        self.note_closed_files()?;
        let entry = &self.entries[program];
        let displays = entry.lessee.is_none();
        let term = |term, is_wanted| match is_wanted && self.card().can_change_leases() {
            true => term,
            false => 0,
        };
        let terms = uapi::USUAL_TERMS
            | term(uapi::LEASE_HOTPLUG, with_hotplug)
            | term(uapi::LEASE_KEEP_PICTURE, entry.linger != 0);
        let objects = if displays {
            self.outputs.objects(&entry.heads)
        } else {
            Vec::new()
        };
        let (lessee, file) = self
            .card()
            .create_lease(&objects, libc::O_CLOEXEC as u32)
            .context("cannot create a lease")?;
        // The id may be that of a file closed just now.
        self.forget_lessees(|other| other == lessee);
        if displays {
            if self.card().can_change_leases() {
                // Consume the old file's close event now, so that it is not taken for this
                // lessee's.
                self.note_closed_files()?;
                uapi::change_lease(self.card(), lessee, &objects, terms)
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
        if let Some(taker) = recipient {
            self.outputs
                .check_mount(heads, &self.entries[taker].mount)?;
        }
        let mut undo: Vec<(usize, HeadSet)> = Vec::new();
        for (program, wanted) in steps {
            let former = self.entries[program].heads.clone();
            let gained = &wanted - &former;
            if self.entries[program].follows_hotplug() {
                // A compositor expects a monitor that is plugged in to have no planes on it.
                self.outputs.clear_upper_planes(&gained);
            }
            let mounted = self.outputs.mount(&gained, &self.entries[program].mount);
            if let Err(error) = mounted.and_then(|()| self.assign(program, wanted)) {
                let _ = self.outputs.mount(&gained, &Mount::default());
                for (program, former) in undo.into_iter().rev() {
                    let _ = self
                        .outputs
                        .mount(&(&former & heads), &self.entries[program].mount);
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
            if let Err(error) = uapi::change_lease(
                self.card(),
                lessee,
                &self.outputs.objects(&heads),
                entry.terms,
            ) {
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

    fn program_of(&self, peer: &Peer) -> Result<usize> {
        let position = self.entries.iter().position(
            |entry| matches!(entry.presence, Presence::Connected(id) if id == peer.connection),
        );
        position.context("this connection has no program")
    }

    fn holder(&self, head: usize) -> Option<&Entry> {
        self.running().find(|entry| entry.heads.contains(&head))
    }

    /// A head that only shows a lingering picture is free, and keeps its CRTC.
    fn free_heads(&mut self, outputs: &[String]) -> Result<HeadSet> {
        let mut free = HeadSet::new();
        for (name, known) in self.outputs.find(outputs)? {
            if let Some(holder) = known.and_then(|head| self.holder(head)) {
                bail!("{name} is held by {}", holder.label());
            }
            let mut taken = free.clone();
            taken.extend(self.entries.iter().flat_map(|entry| &entry.heads));
            taken.retain(|head| Some(*head) != known);
            free.insert(self.outputs.wire(&name, &self.outputs.crtcs(&taken))?);
        }
        Ok(free)
    }

    fn held_heads(&self, peer: &Peer, outputs: &[String]) -> Result<HeadSet> {
        let held = |(name, head): (String, Option<usize>)| {
            let found = head.and_then(|head| Some((head, self.holder(head)?)));
            let (head, holder) = found.with_context(|| format!("no program holds {name}"))?;
            holder.check_access(peer).map(|()| head)
        };
        self.outputs.find(outputs)?.into_iter().map(held).collect()
    }

    fn recipient(&self, peer: &Peer, wanted: &str) -> Result<usize> {
        let pid = wanted.parse().ok();
        let fits = |entry: &Entry| {
            entry.name == wanted
                || pid.is_some_and(|pid| entry.run_pid == pid || entry.pid == Some(pid))
        };
        let found: Vec<_> = (0..self.entries.len())
            .filter(|&program| self.entries[program].is_running() && fits(&self.entries[program]))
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
