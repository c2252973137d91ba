// SPDX-License-Identifier: GPL-2.0
//! The owner: the device's DRM master, which leases outputs to those who ask on its socket.

mod peer;
mod programs;
mod start;
mod wiring;

use std::fs::{self, File, Permissions};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use drm::Device as _;
use rustix::fs::{FlockOperation, Mode, flock};
use rustix::io::Errno;
use rustix::net::{SocketAddrUnix, SocketFlags, accept_with, bind, listen};

use crate::card::Card;
use crate::events::{self, Signals};
use crate::node::Node;
use crate::protocol::{Reply, Request};
use crate::{channel, cli, seat};
use peer::{Admission, Peer};
use programs::Programs;
pub use start::start;

const MAX_CONNECTIONS: usize = 128;
/// How long an owner that was started on demand waits for its first client.
const FIRST_CLIENT_WAIT: Duration = Duration::from_secs(30);
/// Whoever opens an unowned card, `ochrectl status` too, is its master until it closes it.
const MASTER_WAIT: Duration = Duration::from_secs(2);

struct Connection {
    socket: OwnedFd,
    peer: Peer,
    /// Whether the client was last told that its program has outputs.
    has_outputs: bool,
}

/// Fields drop in order: whoever sees the lock free or a connection end finds the card closed.
struct Owner {
    listener: Listener,
    programs: Programs,
    _lock: File,
    connections: Vec<Connection>,
    admission: Admission,
    until_idle: bool,
}

pub fn serve(node: &Node, options: &cli::Serve) -> Result<()> {
    let admission = Admission::new(options.group.as_deref())?;
    let signals = Signals::divert(&[libc::SIGTERM, libc::SIGINT, libc::SIGHUP])?;
    let dir = node.own_runtime_dir();
    let Some(lock) = lock(&dir, node)? else {
        ensure!(
            options.until_idle,
            "another ochrectl already owns {}",
            node.path.display()
        );
        return Ok(());
    };
    let attachment = seat::attach_if_free(node);
    let card = open_as_master(node)?;
    drop(attachment);
    let mut owner = Owner {
        programs: Programs::new(card)?,
        listener: Listener::bind(node.socket_in(&dir))?,
        _lock: lock,
        connections: Vec::new(),
        admission,
        until_idle: options.until_idle,
    };
    if options.until_idle {
        // The `run` that started us takes the end of our stderr as the sign to connect.
        rustix::stdio::dup2_stderr(File::options().write(true).open("/dev/null")?)?;
    }
    let result = owner.work(&signals);
    owner.programs.reclaim();
    owner.send_notices();
    result
}

fn lock(dir: &Path, node: &Node) -> Result<Option<File>> {
    rustix::process::umask(Mode::WGRP | Mode::WOTH);
    let path = dir.join(format!("{}.lock", node.name));
    let file = fs::create_dir_all(dir)
        .and_then(|()| {
            File::options()
                .append(true)
                .create(true)
                .mode(0o600)
                .open(&path)
        })
        .with_context(|| {
            format!(
                "no owner is running, and becoming one needs {}",
                path.display()
            )
        })?;
    match flock(&file, FlockOperation::NonBlockingLockExclusive) {
        Ok(()) => Ok(Some(file)),
        Err(Errno::WOULDBLOCK) => Ok(None),
        Err(error) => Err(error).with_context(|| format!("cannot lock {}", path.display())),
    }
}

fn open_as_master(node: &Node) -> Result<Card> {
    let deadline = Instant::now() + MASTER_WAIT;
    loop {
        // Without privilege, the only way to become master is to open a card that has none.
        let card = Card::open_for_leases(node)?;
        if card.acquire_master_lock().is_ok() {
            return Ok(card);
        }
        if Instant::now() > deadline {
            bail!(busy_message(node, &card));
        }
        std::thread::sleep(MASTER_WAIT / 20);
    }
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

impl Owner {
    fn work(&mut self, signals: &Signals) -> Result<()> {
        loop {
            let own = [
                signals.as_fd(),
                self.listener.socket.as_fd(),
                self.programs.card().as_fd(),
            ];
            let clients = self
                .connections
                .iter()
                .map(|connection| connection.socket.as_fd());
            let files: Vec<_> = own.into_iter().chain(clients).collect();
            let idle = self.until_idle && self.connections.is_empty();
            let states = events::wait(&files, idle.then_some(FIRST_CLIENT_WAIT))?;
            let ready: Vec<_> = states.iter().map(|state| !state.is_empty()).collect();
            let (signalled, called, clients) = (ready[0], ready[1], &ready[own.len()..]);
            if signalled || !ready.contains(&true) {
                return Ok(());
            }
            self.programs
                .note_closed_files()
                .context("the device is gone")?;
            if called {
                self.accept();
            }
            for index in (0..clients.len()).rev().filter(|&index| clients[index]) {
                if self.answer(index).is_ok() {
                    continue;
                }
                self.programs.release(&self.connections[index].peer);
                if self.until_idle && self.connections.len() == 1 {
                    return Ok(());
                }
                self.connections.remove(index);
            }
            self.send_notices();
        }
    }

    /// A program with no output must give up its keyboard.
    fn send_notices(&mut self) {
        for connection in &mut self.connections {
            let now = self.programs.has_outputs(&connection.peer);
            if let Some(now) = now.filter(|&now| now != connection.has_outputs) {
                let sent = channel::send_json(&connection.socket, &Reply::HasOutputs(now), None);
                connection.has_outputs ^= sent.is_ok();
            }
        }
    }

    fn accept(&mut self) {
        let Ok(socket) = accept_with(
            &self.listener.socket,
            SocketFlags::CLOEXEC | SocketFlags::NONBLOCK,
        ) else {
            return;
        };
        let admitted = self.admission.check(&socket).and_then(|peer| {
            ensure!(
                self.connections.len() < MAX_CONNECTIONS,
                "the owner serves at most {MAX_CONNECTIONS} clients"
            );
            Ok(peer)
        });
        match admitted {
            Ok(peer) => self.connections.push(Connection {
                socket,
                peer,
                has_outputs: true,
            }),
            Err(error) => drop(channel::send_json(&socket, &refusal(&error), None)),
        }
    }

    /// Fails when the client has hung up or does not read its answers.
    fn answer(&mut self, index: usize) -> std::io::Result<()> {
        let Connection { socket, peer, .. } = &self.connections[index];
        let (bytes, _) = channel::receive(socket)?;
        let outcome = serde_json::from_slice::<Request>(&bytes)
            .context("the request is malformed")
            .and_then(|request| self.programs.carry_out(peer, request));
        match outcome {
            Ok(Some(file)) => {
                let outlives_owner = self.programs.card().can_change_leases();
                let reply = Reply::Opened { outlives_owner };
                channel::send_json(socket, &reply, Some(file.as_fd()))
            }
            Ok(None) => channel::send_json(socket, &Reply::Programs(self.programs.list()), None),
            Err(error) => channel::send_json(socket, &refusal(&error), None),
        }
    }
}

fn refusal(error: &anyhow::Error) -> Reply {
    Reply::Error(format!("{error:#}"))
}

struct Listener {
    socket: OwnedFd,
    path: PathBuf,
}

impl Listener {
    /// The caller holds the lock, so a socket that is already there is a dead owner's.
    fn bind(path: PathBuf) -> Result<Self> {
        let open = || -> std::io::Result<_> {
            let socket = channel::packet_socket(SocketFlags::NONBLOCK)?;
            let _ = fs::remove_file(&path);
            bind(&socket, &SocketAddrUnix::new(&path)?)?;
            // Anyone may connect, to be told why not; `Admission` decides.
            fs::set_permissions(&path, Permissions::from_mode(0o666))?;
            listen(&socket, MAX_CONNECTIONS as i32)?;
            Ok(socket)
        };
        let socket = open().with_context(|| format!("cannot listen on {}", path.display()))?;
        Ok(Self { socket, path })
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}
