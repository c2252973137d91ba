// SPDX-License-Identifier: GPL-2.0
//! The owner: the device's DRM master, which leases outputs to those who ask on its socket.

mod entry;
mod journal;
mod outputs;
mod peer;
mod programs;
mod start;
mod succession;
mod wiring;

use std::fs::{self, File, Permissions};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use rustix::net::{SocketAddrUnix, SocketFlags, accept_with, bind, listen};

use crate::events::{self, Signals};
use crate::node::Node;
use crate::protocol::{Description, Reply, Request};
use crate::{channel, cli};
use journal::Journal;
use peer::{Admission, Peer};
use programs::Programs;
pub use start::start;

const MAX_CONNECTIONS: usize = 128;
/// How long an owner that was started on demand waits for its first client.
const FIRST_CLIENT_WAIT: Duration = Duration::from_secs(30);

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
    journal: Journal,
    until_idle: bool,
    /// Before this, an owner that has had no client does not count as idle.
    first_client_by: Option<Instant>,
    is_stepping_aside: bool,
}

pub fn serve(node: &Node, options: &cli::Serve) -> Result<()> {
    let admission = Admission::new(options.group.as_deref())?;
    let signals = Signals::divert(&[libc::SIGTERM, libc::SIGINT, libc::SIGHUP])?;
    let dir = node.own_runtime_dir();
    let Some(lock) = succession::lock(&dir, node, !options.until_idle)? else {
        ensure!(
            options.until_idle,
            "another ochrectl already owns {}",
            node.path.display()
        );
        return Ok(());
    };
    let (card, is_adopted) = succession::become_master(node)?;
    succession::give_up_privileges()?;
    let (journal, mut programs) = (Journal::new(node.journal_in(&dir)), Programs::new(card)?);
    programs.inherit(journal.read(), is_adopted)?;
    let mut owner = Owner {
        programs,
        listener: Listener::bind(node.socket_in(&dir))?,
        _lock: lock,
        connections: Vec::new(),
        admission,
        journal,
        until_idle: options.until_idle,
        first_client_by: Some(Instant::now() + FIRST_CLIENT_WAIT),
        is_stepping_aside: false,
    };
    if options.until_idle {
        // The `run` that started us takes the end of our stderr as the sign to connect.
        rustix::stdio::dup2_stderr(File::options().write(true).open("/dev/null")?)?;
    }
    let result = owner.work(&signals);
    if result.is_ok() && owner.describe().leases_outlive_it {
        owner.write_journal();
    } else {
        owner.programs.reclaim();
        owner.send_notices();
        owner.journal.write(&[]);
    }
    result
}

impl Owner {
    fn describe(&self) -> Description {
        Description {
            is_on_demand: self.until_idle,
            leases_outlive_it: self.programs.card().can_change_leases(),
        }
    }

    fn write_journal(&mut self) {
        if self.describe().leases_outlive_it {
            self.journal.write(&self.programs.records());
        }
    }

    /// Whether it is to exit if it has no connection.
    fn is_done(&self) -> bool {
        let is_expecting = self.first_client_by.is_some_and(|it| Instant::now() < it);
        self.until_idle && self.programs.is_empty() && !is_expecting
    }

    fn work(&mut self, signals: &Signals) -> Result<()> {
        while !(self.is_stepping_aside || self.is_done() && self.connections.is_empty()) {
            self.write_journal();
            let own = [
                signals.as_fd(),
                self.listener.socket.as_fd(),
                self.programs.card().as_fd(),
            ];
            let clients = self.connections.iter().map(|it| it.socket.as_fd());
            let (awaited, expiry) = self.programs.wait_for();
            let files: Vec<_> = own.into_iter().chain(clients).chain(awaited).collect();
            let first_client = self.first_client_by.filter(|_| self.until_idle);
            let first_client =
                first_client.and_then(|it| it.checked_duration_since(Instant::now()));
            let states = events::wait(&files, expiry.into_iter().chain(first_client).min())?;
            let ready: Vec<_> = states.iter().map(|state| !state.is_empty()).collect();
            let (signalled, called) = (ready[0], ready[1]);
            let clients = &ready[own.len()..][..self.connections.len()];
            if signalled {
                break;
            }
            self.programs
                .note_closed_files()
                .context("the device is gone")?;
            self.programs.expire();
            if called {
                self.accept();
            }
            for index in (0..clients.len()).rev().filter(|&index| clients[index]) {
                if self.answer(index).is_ok() {
                    continue;
                }
                self.programs.release(&self.connections[index].peer);
                if self.is_done() && self.connections.len() == 1 {
                    return Ok(());
                }
                self.connections.remove(index);
            }
            self.send_notices();
        }
        Ok(())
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
        let (bytes, _) = channel::receive(&self.connections[index].socket)?;
        let outcome = serde_json::from_slice::<Request>(&bytes)
            .context("the request is malformed")
            .and_then(|request| self.carry_out(index, request));
        // A successor has to know of whatever the client is told.
        self.write_journal();
        let (reply, file) = outcome.unwrap_or_else(|error| (refusal(&error), None));
        let socket = &self.connections[index].socket;
        channel::send_json(socket, &reply, file.as_ref().map(AsFd::as_fd))
    }

    fn carry_out(&mut self, index: usize, request: Request) -> Result<(Reply, Option<OwnedFd>)> {
        let (peer, own) = (&self.connections[index].peer, self.describe());
        match request {
            Request::Describe => return Ok((Reply::Owner(own), None)),
            Request::StepAside => {
                ensure!(
                    peer.is_admin && own.is_on_demand && own.leases_outlive_it,
                    "this owner stays"
                );
                self.is_stepping_aside = true;
            }
            Request::Register(_) | Request::Resume => self.first_client_by = None,
            _ => {}
        }
        self.programs.carry_out(peer, request)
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
