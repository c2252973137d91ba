// SPDX-License-Identifier: GPL-2.0
//! Where a program's files of the card come from: the owner, or the desktop around it.

use std::os::fd::{BorrowedFd, OwnedFd};
use std::time::Duration;

use anyhow::{Result, anyhow};
use rustix::fs::{OFlags, fcntl_setfl};
use rustix::io::Errno;
use rustix::process::Pid;

use super::link::Link;
use crate::card::Card;
use crate::cli::Cli;
use crate::client::Client;
use crate::desktop::{self, Desktop};
use crate::node::Node;
use crate::protocol::{Registration, Request};

pub struct Lessor {
    pub node: Node,
    source: Source,
}

enum Source {
    Owner(Link),
    Desktop(desktop::Lease),
}

impl Lessor {
    /// An owner that runs comes first, then the desktop, and last an owner that is started for it.
    pub fn find(cli: &Cli, wish: Registration) -> Result<Self> {
        let outputs = &wish.outputs;
        let node = Node::with_outputs(cli, outputs);
        // An owner that was killed has left its socket, so only a connection tells.
        let has_owner = |node: &Node| !matches!(Client::connect(node), Ok(None));
        let mut refusal = None;
        if let Some(desktop) = Desktop::current().filter(|_| !node.as_ref().is_ok_and(has_owner)) {
            let answer = desktop.ask_for(outputs)?;
            match answer.and_then(|lease| Self::of_desktop(cli, lease, &wish)) {
                Ok(lessor) => return Ok(lessor),
                Err(error) => refusal = Some(error),
            }
        }
        let lessor = node.and_then(|node| Self::of_owner(node, wish));
        lessor.map_err(|error| match refusal {
            Some(refusal) => anyhow!("{refusal:#}; and {error:#}"),
            None => error,
        })
    }

    fn of_desktop(cli: &Cli, lease: desktop::Lease, wish: &Registration) -> Result<Self> {
        let node = Node::of_file(&lease.file)?;
        if let Some(wanted) = &cli.device {
            anyhow::ensure!(
                node.is(&wanted.metadata()?),
                "the desktop's output is on {}",
                node.path.display()
            );
        }
        if !wish.mount.is_empty() {
            let card = Card::of_file(lease.file.try_clone()?.into())?;
            for output in &wish.outputs {
                let (head, output) = node.find_head(output)?;
                wish.mount.lend(&card, head, &output)?;
            }
        }
        let source = Source::Desktop(lease);
        Ok(Self { node, source })
    }

    fn of_owner(node: Node, wish: Registration) -> Result<Self> {
        let outputs = wish.outputs.clone();
        let source = Source::Owner(Link::register(&node, &Request::Register(wish))?);
        for output in &outputs {
            let status = node.output_attribute(output, "status");
            if status.is_ok_and(|status| status == "disconnected") {
                crate::warn(&format!("{output} is not connected"));
            }
        }
        Ok(Self { node, source })
    }

    pub fn is_desktop(&self) -> bool {
        self.owner().is_none()
    }

    fn owner(&self) -> Option<&Link> {
        match &self.source {
            Source::Owner(owner) => Some(owner),
            Source::Desktop(_) => None,
        }
    }

    /// A file that can be read, or else a time that can pass, before [`Self::serve`] is due.
    pub fn wait_for(&self) -> (Option<BorrowedFd<'_>>, Option<Duration>) {
        self.owner().map(Link::wait_for).unwrap_or_default()
    }

    pub fn serve(&mut self) {
        if let Source::Owner(owner) = &mut self.source {
            owner.serve(&self.node);
        }
    }

    pub fn has_outputs(&self) -> bool {
        self.owner().is_none_or(Link::has_outputs)
    }

    pub fn is_stranded(&self) -> bool {
        self.owner().is_some_and(Link::is_stranded)
    }

    pub fn note_started(&self, program: Pid) {
        let Some(owner) = self.owner().and_then(Link::client) else {
            return;
        };
        let pid = program.as_raw_nonzero().get();
        if let Err(error) = owner.programs(&Request::Started { pid }) {
            crate::warn(&format!("{error:#}"));
        }
    }

    /// `with_hotplug` is for compositors, which list CRTCs once and then follow only connectors.
    pub fn open(&mut self, flags: OFlags, with_hotplug: bool) -> Result<OwnedFd, Errno> {
        let file = match &mut self.source {
            Source::Owner(owner) => owner.open_card(&self.node, with_hotplug),
            // A desktop gives one file, which cannot be leased further.
            Source::Desktop(lease) => lease.file.try_clone().map_err(Into::into),
        };
        let file = file.map_err(|error| {
            crate::warn(&format!(
                "cannot open {} for the program: {error:#}",
                self.node.path.display()
            ));
            Errno::NODEV
        })?;
        // A lease starts with its lessor's status flags.
        fcntl_setfl(&file, flags & OFlags::NONBLOCK)?;
        Ok(file)
    }

    /// Gives the outputs back.
    pub fn finish(self) {
        if let Source::Owner(owner) = self.source {
            owner.finish();
        }
    }
}
