// SPDX-License-Identifier: GPL-2.0
//! How a program arrives, ends, leaves its picture behind, and passes to the next owner.

use std::os::fd::{AsFd, BorrowedFd};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use super::Programs;
use crate::owner::entry::{Entry, Presence, start_time};
use crate::owner::journal::Record;
use crate::owner::outputs::HeadSet;
use crate::owner::peer::Peer;
use crate::protocol::{MAX_LINGER_SECONDS, Registration, check_name};
use crate::{events, uapi};

impl Programs {
    pub(super) fn register(&mut self, peer: &Peer, wish: Registration) -> Result<()> {
        let Registration {
            name,
            outputs,
            mount,
            linger,
        } = wish;
        ensure!(
            self.program_of(peer).is_err(),
            "this connection already has a program"
        );
        check_name(&name)?;
        ensure!(
            linger <= MAX_LINGER_SECONDS,
            "a picture lingers for at most {MAX_LINGER_SECONDS} s"
        );
        // A plain lease's pictures go with its file.
        let linger = if self.card().can_change_leases() {
            linger
        } else {
            0
        };
        let heads = self.free_heads(&outputs)?;
        self.outputs.check_mount(&heads, &mount)?;
        // The next holder of a picture can read it, so it passes only to the same program.
        let is_restart = |old: &Entry| (&old.name, old.uid, old.mount) == (&name, peer.uid, mount);
        let inherited = self.end_lingering(&heads, is_restart);
        let fresh = &heads - &inherited;
        self.outputs.detach(&fresh)?;
        if !mount.is_empty() {
            self.outputs.turn_off(&fresh);
            let mounted = self.outputs.mount(&fresh, &mount);
            mounted.inspect_err(|_| self.outputs.turn_off(&heads))?;
        }
        if !mount.is_empty() || linger != 0 {
            self.outputs.show_black(&fresh);
        }
        self.entries.push(Entry {
            presence: Presence::Connected(peer.connection),
            heads,
            name,
            pid: None,
            run_pid: peer.pid,
            run_started: start_time(peer.pid),
            uid: peer.uid,
            lessee: None,
            terms: uapi::USUAL_TERMS,
            mount,
            linger,
        });
        Ok(())
    }

    /// Takes `heads` from the programs that have ended. Those of a program that `is_inherited` keep
    /// their pictures and are returned. The others are turned off.
    pub(super) fn end_lingering(
        &mut self,
        heads: &HeadSet,
        is_inherited: impl Fn(&Entry) -> bool,
    ) -> HeadSet {
        let mut inherited = HeadSet::new();
        for entry in self.entries.iter_mut().filter(|it| !it.is_running()) {
            let taken = &entry.heads & heads;
            entry.heads = &entry.heads - heads;
            match is_inherited(entry) {
                true => inherited.extend(taken),
                false => self.outputs.turn_off(&taken),
            }
        }
        self.entries
            .retain(|it| it.is_running() || !it.heads.is_empty());
        inherited
    }

    /// Frees what a connection held, even if a leftover child still has the file.
    pub fn release(&mut self, peer: &Peer) {
        if let Ok(program) = self.program_of(peer) {
            self.entries[program].presence = Presence::Gone;
            self.expire();
        }
    }

    /// Deals with the programs that have ended, and the pictures whose time is up.
    pub fn expire(&mut self) {
        let has_ended = |process: BorrowedFd| {
            events::wait(&[process], Some(Duration::ZERO)).is_ok_and(|states| !states[0].is_empty())
        };
        for program in (0..self.entries.len()).rev() {
            let entry = &self.entries[program];
            let linger = Duration::from_secs(entry.linger.into());
            let until = match &entry.presence {
                Presence::Connected(_) => continue,
                Presence::Awaited(run) if !has_ended(run.as_fd()) => continue,
                Presence::Lingering(until) => *until,
                Presence::Awaited(_) | Presence::Gone => {
                    self.revoke(program);
                    if entry.linger != 0 {
                        self.outputs.clear_upper_planes(&entry.heads);
                    }
                    Instant::now() + linger
                }
            };
            let entry = &mut self.entries[program];
            (entry.presence, entry.lessee) = (Presence::Lingering(until), None);
            if until <= Instant::now() || entry.heads.is_empty() {
                self.outputs.turn_off(&self.entries.remove(program).heads);
            }
        }
    }

    /// The files that can be read, and the time that can pass, before [`Self::expire`] is due.
    pub fn wait_for(&self) -> (Vec<BorrowedFd<'_>>, Option<Duration>) {
        let (mut files, mut times) = (Vec::new(), Vec::new());
        for entry in &self.entries {
            match &entry.presence {
                Presence::Awaited(run) => files.push(run.as_fd()),
                Presence::Lingering(until) => times.push(*until),
                Presence::Connected(_) | Presence::Gone => {}
            }
        }
        let first = times.into_iter().min();
        (
            files,
            first.map(|it| it.saturating_duration_since(Instant::now())),
        )
    }

    pub fn records(&self) -> Vec<Record<&Entry>> {
        let records = self.entries.iter().map(|entry| Record {
            entry,
            heads: self.outputs.each(&entry.heads).map(Into::into).collect(),
        });
        records.collect()
    }

    /// Takes on the last owner's programs. If the card `is_adopted`, they still have their leases.
    pub fn inherit(&mut self, records: Vec<Record<Entry>>, is_adopted: bool) -> Result<()> {
        for Record { mut entry, heads } in records {
            entry.await_run();
            if is_adopted {
                entry.heads = heads
                    .into_iter()
                    .map(|it| self.outputs.remember(it.into()))
                    .collect();
            } else if entry.is_running() || entry.linger != 0 {
                // Its lease has gone. What is left of a picture may be long stale.
                entry.lessee = None;
                entry.linger *= u32::from(entry.is_running());
                let names = Vec::from_iter(heads.into_iter().map(|head| head.name));
                entry.heads = self.free_heads(&names).unwrap_or_default();
                let mounted = self.outputs.mount(&entry.heads, &entry.mount);
                mounted.unwrap_or_else(|error| crate::warn(&format!("{error:#}")));
            } else {
                continue;
            }
            self.entries.push(entry);
        }
        self.note_closed_files()?;
        self.expire();
        Ok(())
    }

    pub(super) fn resume(&mut self, peer: &Peer) -> Result<()> {
        let is_its = |entry: &&mut Entry| {
            matches!(entry.presence, Presence::Awaited(_))
                && (entry.run_pid, entry.uid) == (peer.pid, peer.uid)
        };
        let entry = self.entries.iter_mut().find(is_its);
        entry
            .context("the last owner had no such program")?
            .presence = Presence::Connected(peer.connection);
        Ok(())
    }
}
