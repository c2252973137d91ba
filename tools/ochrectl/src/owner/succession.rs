// SPDX-License-Identifier: GPL-2.0
//! Becoming the owner of a card: as its first, or after another whose programs still run.

use std::fs::{self, File};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use drm::Device as _;
use rustix::fs::{FlockOperation, Mode, flock};
use rustix::io::Errno;
use rustix::thread::{CapabilitySet, capabilities, set_capabilities};

use crate::card::Card;
use crate::client::Client;
use crate::node::Node;
use crate::protocol::Request;
use crate::seat;

/// Whoever opens an unowned card, `ochrectl status` too, is its master until it closes it.
const MASTER_WAIT: Duration = Duration::from_secs(2);
const POLL_PAUSE: Duration = Duration::from_millis(20);

/// Gives `None` if another owner has the lock. One that was started on demand makes way for one
/// that `is_lasting`.
pub fn lock(dir: &Path, node: &Node, is_lasting: bool) -> Result<Option<File>> {
    rustix::process::umask(Mode::WGRP | Mode::WOTH);
    let path = dir.join(format!("{}.lock", node.name));
    let mut options = File::options();
    options.append(true).create(true).mode(0o600);
    let file = fs::create_dir_all(dir)
        .and_then(|()| options.open(&path))
        .with_context(|| {
            format!(
                "no owner is running, and becoming one needs {}",
                path.display()
            )
        })?;
    let take = || match flock(&file, FlockOperation::NonBlockingLockExclusive) {
        Err(Errno::WOULDBLOCK) => Ok(false),
        outcome => {
            (outcome.map(|()| true)).with_context(|| format!("cannot lock {}", path.display()))
        }
    };
    let steps_aside = || {
        let owner = Client::connect_to_running(node);
        owner.is_ok_and(|owner| owner.programs(&Request::StepAside).is_ok())
    };
    if take()? {
        return Ok(Some(file));
    }
    if is_lasting && steps_aside() {
        let deadline = Instant::now() + MASTER_WAIT;
        while Instant::now() < deadline {
            if take()? {
                return Ok(Some(file));
            }
            std::thread::sleep(POLL_PAUSE);
        }
    }
    Ok(None)
}

/// Returns the card, and whether that is the last owner's file, with its leases.
pub fn become_master(node: &Node) -> Result<(Card, bool)> {
    let _attachment = seat::attach_if_free(node);
    let deadline = Instant::now() + MASTER_WAIT;
    loop {
        // Without privilege, the only way to become master is to open a card that has none.
        let card = Card::open_for_leases(node)?;
        if card.acquire_master_lock().is_ok() {
            return Ok((card, false));
        }
        // Any other master's leases would be a riddle without its journal.
        let has_journal = node.journal_in(&node.own_runtime_dir()).exists();
        if let Some(Ok(adopted)) = has_journal.then(|| card.adopt_lessor()) {
            return Ok((adopted, true));
        }
        if Instant::now() > deadline {
            bail!(busy_message(node, &card));
        }
        drop(card);
        std::thread::sleep(5 * POLL_PAUSE);
    }
}

/// Only putting a proxy in the card's place needs these.
pub fn give_up_privileges() -> Result<()> {
    let mut sets = capabilities(None)?;
    for set in [&mut sets.effective, &mut sets.permitted] {
        *set &= CapabilitySet::DAC_OVERRIDE;
    }
    set_capabilities(None, sets).context("cannot give up root's privileges")
}

fn busy_message(node: &Node, card: &Card) -> String {
    let users = match &node.users()[..] {
        [] => String::new(),
        users => format!(", which is open in {}", users.join(", ")),
    };
    let alternatives = match card.can_change_leases() {
        true => {
            ", or run `ochrectl reclaim` if it has died and left leases. \
             For a second login beside it, use `ochrectl seat add`"
        }
        false => "",
    };
    format!(
        "another program is the DRM master of {}{users}. End that program{alternatives}",
        node.path.display()
    )
}
