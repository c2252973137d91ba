// SPDX-License-Identifier: GPL-2.0
//! Reaching the owner, and starting one when there is none.

use std::cell::Cell;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail, ensure};
use rustix::io::Errno;
use rustix::net::sockopt::{Timeout, set_socket_timeout};
use rustix::net::{Shutdown, SocketAddrUnix, SocketFlags, connect, shutdown};

use crate::credentials::Credentials;
use crate::node::Node;
use crate::protocol::{Description, Program, Reply, Request};
use crate::{channel, events, owner};

const TIMEOUT: Duration = Duration::from_secs(60);
const RETRY_PAUSE: Duration = Duration::from_millis(20);

pub struct Client {
    socket: OwnedFd,
    pub owner_pid: i32,
    has_outputs: Cell<bool>,
    has_hung_up: Cell<bool>,
}

/// The owner closed the connection without an answer, as one that is exiting does.
#[derive(Debug)]
pub struct OwnerGone;

impl std::fmt::Display for OwnerGone {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        formatter.write_str("the owner has exited")
    }
}

impl std::error::Error for OwnerGone {}

impl Client {
    pub fn connect(node: &Node) -> Result<Option<Self>> {
        for dir in node.runtime_dirs() {
            let path = node.socket_in(&dir);
            let context = || format!("cannot connect to {}", path.display());
            let socket = channel::packet_socket(SocketFlags::empty())?;
            set_socket_timeout(&socket, Timeout::Send, Some(TIMEOUT))?;
            match connect(&socket, &SocketAddrUnix::new(&path).with_context(context)?) {
                Err(Errno::NOENT | Errno::CONNREFUSED) => continue,
                result => result.with_context(context)?,
            }
            let owner = Credentials::of(&socket).with_context(context)?;
            ensure!(
                owner.is_trusted(),
                "{} is served by user {}, who is neither root nor you",
                path.display(),
                owner.uid
            );
            let client = Self {
                socket,
                owner_pid: owner.pid,
                has_outputs: Cell::new(true),
                has_hung_up: Cell::new(false),
            };
            client.set_timeout(TIMEOUT)?;
            return Ok(Some(client));
        }
        Ok(None)
    }

    pub fn connect_to_running(node: &Node) -> Result<Self> {
        Self::connect(node)?.with_context(|| {
            format!(
                "no program is running under ochrectl on {}",
                node.path.display()
            )
        })
    }

    /// Makes a first request, starting an owner if need be.
    pub fn connect_or_start(node: &Node, request: &Request) -> Result<Self> {
        let deadline = Instant::now() + TIMEOUT;
        while Instant::now() < deadline {
            match Self::connect(node)? {
                Some(client) => match client.programs(request) {
                    Err(error) if error.is::<OwnerGone>() => {}
                    result => return result.map(|_| client),
                },
                None => owner::start(node)?,
            }
            std::thread::sleep(RETRY_PAUSE);
        }
        bail!(
            "an owner holds the lock in {} but does not listen",
            node.own_runtime_dir().display()
        )
    }

    pub fn set_timeout(&self, limit: Duration) -> Result<()> {
        Ok(set_socket_timeout(
            &self.socket,
            Timeout::Recv,
            Some(limit),
        )?)
    }

    pub fn programs(&self, request: &Request) -> Result<Vec<Program>> {
        match self.ask(request)? {
            (Reply::Programs(programs), _) => Ok(programs),
            _ => bail!("the owner's answer does not fit the request"),
        }
    }

    pub fn describe(&self) -> Result<Description> {
        match self.ask(&Request::Describe)? {
            (Reply::Owner(description), _) => Ok(description),
            _ => bail!("the owner's answer does not fit the request"),
        }
    }

    pub fn open_card(&self, with_hotplug: bool) -> Result<OwnedFd> {
        let (_, file) = self.ask(&match with_hotplug {
            true => Request::OpenWithHotplug,
            false => Request::Open,
        })?;
        file.context("the owner sent no file")
    }

    /// Whether this connection's program has outputs, by the owner's last notice.
    pub fn has_outputs(&self) -> bool {
        self.has_outputs.get()
    }

    /// Gives `None` once the owner has hung up.
    pub fn notices(&self) -> Option<BorrowedFd<'_>> {
        (!self.has_hung_up.get()).then(|| self.socket.as_fd())
    }

    pub fn read_notices(&self) {
        let is_ready = |socket| {
            let states = events::wait(&[socket], Some(Duration::ZERO));
            states.is_ok_and(|states| !states[0].is_empty())
        };
        while self.notices().is_some_and(is_ready) {
            self.has_hung_up.set(self.receive().is_err());
        }
    }

    /// Hangs up, and waits until the owner has freed what this connection held.
    pub fn finish(self) {
        if shutdown(&self.socket, Shutdown::Write).is_ok() {
            while channel::receive(&self.socket).is_ok() {}
        }
    }

    pub fn ask(&self, request: &Request) -> Result<(Reply, Option<OwnedFd>)> {
        // An owner that turns us away has hung up already, but left its reason to be read.
        match channel::send_json(&self.socket, request, None) {
            Err(error) if !is_hang_up(&error) => {
                return Err(error).context("cannot write to the owner");
            }
            _ => {}
        }
        loop {
            match self.receive()? {
                (Reply::HasOutputs(_), _) => {}
                (Reply::Error(message), _) => return Err(anyhow!(message)),
                answer => return Ok(answer),
            }
        }
    }

    fn receive(&self) -> Result<(Reply, Option<OwnedFd>)> {
        let received = channel::receive(&self.socket).or_else(|error| match error.kind() {
            io::ErrorKind::ConnectionReset => channel::receive(&self.socket),
            _ => Err(error),
        });
        let (bytes, file) = received.map_err(|error| {
            // A late answer would be taken for that of the next request.
            let _ = shutdown(&self.socket, Shutdown::Both);
            match error.kind() {
                io::ErrorKind::WouldBlock => {
                    anyhow!("the owner (pid {}) does not answer", self.owner_pid)
                }
                _ if is_hang_up(&error) => OwnerGone.into(),
                _ => anyhow::Error::new(error).context("cannot read from the owner"),
            }
        })?;
        let reply = serde_json::from_slice(&bytes).context("the owner is of another version")?;
        if let Reply::HasOutputs(has_outputs) = reply {
            self.has_outputs.set(has_outputs);
        }
        Ok((reply, file))
    }
}

fn is_hang_up(error: &io::Error) -> bool {
    use io::ErrorKind::{BrokenPipe, ConnectionReset, UnexpectedEof};
    matches!(error.kind(), BrokenPipe | ConnectionReset | UnexpectedEof)
}
