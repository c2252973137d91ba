// SPDX-License-Identifier: GPL-2.0
//! A program's connection to the owner, which it makes again when one owner follows another.

use std::os::fd::{BorrowedFd, OwnedFd};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use super::descendants::{self, Display};
use crate::client::{Client, OwnerGone};
use crate::node::Node;
use crate::owner;
use crate::protocol::{Description, Request};

/// The pause between two looks for an owner. One that has been asked to step aside is replaced sooner.
const RETRY_PAUSE: Duration = Duration::from_millis(500);
/// How long a program that has no lease waits for another owner.
const SUCCESSOR_WAIT: Duration = Duration::from_secs(10);

pub struct Link {
    state: State,
    owner: Description,
}

enum State {
    Connected(Client),
    Waiting {
        has_outputs: bool,
        next_look: Instant,
        deadline: Instant,
    },
    /// The program has no outputs, and no owner will give it any.
    Stranded,
}

impl Link {
    pub fn register(node: &Node, request: &Request) -> Result<Self> {
        let client = Client::connect_or_start(node, request)?;
        Ok(Self {
            owner: client.describe()?,
            state: State::Connected(client),
        })
    }

    pub fn client(&self) -> Option<&Client> {
        match &self.state {
            State::Connected(client) => Some(client),
            _ => None,
        }
    }

    /// A file that can be read, or else a time that can pass, before [`Self::serve`] is due.
    pub fn wait_for(&self) -> (Option<BorrowedFd<'_>>, Option<Duration>) {
        let is_waiting = matches!(self.state, State::Waiting { .. });
        let socket = self.client().and_then(Client::notices);
        (socket, is_waiting.then_some(RETRY_PAUSE))
    }

    pub fn has_outputs(&self) -> bool {
        match &self.state {
            State::Connected(client) => client.has_outputs(),
            State::Waiting { has_outputs, .. } => *has_outputs,
            State::Stranded => false,
        }
    }

    pub fn is_stranded(&self) -> bool {
        matches!(self.state, State::Stranded)
    }

    pub fn serve(&mut self, node: &Node) {
        let now = Instant::now();
        match &mut self.state {
            State::Connected(client) => {
                client.read_notices();
                if client.notices().is_some() {
                    return;
                }
                self.state = match self.owner.leases_outlive_it {
                    false => State::Stranded,
                    true => State::Waiting {
                        has_outputs: client.has_outputs(),
                        next_look: now + RETRY_PAUSE,
                        deadline: now + SUCCESSOR_WAIT,
                    },
                };
            }
            State::Waiting {
                next_look,
                deadline,
                ..
            } if now >= *next_look => {
                *next_look = now + RETRY_PAUSE;
                match descendants::display_on(node) {
                    Display::Held => *deadline = now + SUCCESSOR_WAIT,
                    Display::None if now < *deadline => {}
                    Display::None | Display::Revoked => return self.state = State::Stranded,
                }
                if let Ok(resumed) = self.resume(node) {
                    *self = resumed;
                }
            }
            State::Waiting { .. } | State::Stranded => {}
        }
    }

    /// An owner that a service manager runs is left to that to start.
    fn resume(&self, node: &Node) -> Result<Self> {
        if self.owner.is_on_demand && Client::connect(node)?.is_none() {
            owner::start(node)?;
        }
        let client = Client::connect_to_running(node)?;
        client.programs(&Request::Resume)?;
        Ok(Self {
            owner: client.describe()?,
            state: State::Connected(client),
        })
    }

    /// Between two owners, this waits for the next.
    pub fn open_card(&mut self, node: &Node, with_hotplug: bool) -> Result<OwnedFd> {
        let deadline = Instant::now() + SUCCESSOR_WAIT;
        while !self.is_stranded() && Instant::now() < deadline {
            match self.client().map(|client| client.open_card(with_hotplug)) {
                Some(Err(error)) if error.is::<OwnerGone>() => {}
                Some(outcome) => return outcome,
                None => std::thread::sleep(RETRY_PAUSE / 10),
            }
            self.serve(node);
        }
        None.context(OwnerGone)
    }

    /// Gives the outputs back.
    pub fn finish(self) {
        if let State::Connected(client) = self.state {
            client.finish();
        }
    }
}
