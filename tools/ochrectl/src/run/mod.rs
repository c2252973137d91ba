// SPDX-License-Identifier: GPL-2.0
//! `ochrectl run`: starts a program and answers its requests for the card with leases.

mod claim;
mod descendants;
mod evdev;
mod filter;
mod inputs;
mod lessor;
mod link;
mod opens;
mod seat;

use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use rustix::event::PollFlags;
use rustix::process::{self, Pid, Signal};

use crate::events::{self, Mask};
use crate::mount::Mount;
use crate::node::Node;
use crate::protocol::{MAX_NAME_BYTES, Registration};
use crate::{channel, child, cli, desktop, monitor};
use filter::{Filter, Trap};
use inputs::Inputs;
use lessor::Lessor;
use seat::Seat;

/// How long the last picture of a service's program stays, unless `--linger` says otherwise.
const SERVICE_LINGER_SECONDS: u32 = 10;
const WAIT_PAUSE: Duration = Duration::from_millis(250);
/// How long a program that has lost its outputs for good has between SIGTERM and SIGKILL.
const TERMINATION_GRACE: Duration = Duration::from_secs(5);

/// The program could not be executed.
#[derive(Debug)]
pub struct CannotExecute(pub String);

impl std::fmt::Display for CannotExecute {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(formatter, "cannot run {:?}", self.0)
    }
}

/// The exit statuses of `env` and `timeout`, which programs seldom use themselves.
pub fn failure_status(error: &anyhow::Error) -> u8 {
    match error
        .downcast_ref::<io::Error>()
        .filter(|_| error.is::<CannotExecute>())
    {
        Some(cause) if cause.kind() == io::ErrorKind::NotFound => 127,
        Some(_) => 126,
        None => 125,
    }
}

/// What a program may open.
struct Devices {
    lessor: Lessor,
    inputs: Inputs,
}

/// Returns the program's exit status.
pub fn run(cli: &cli::Cli, options: &cli::Run) -> Result<u8> {
    let name = options
        .name
        .clone()
        .unwrap_or_else(|| default_name(Path::new(&options.command[0])));
    let mount = Mount::parse(&options.mounting)?;
    let mut outputs = options.outputs.names.clone();
    if options.wait {
        wait_for_monitors(cli, &outputs);
    }
    monitor::resolve(&mut outputs);
    let linger = is_service().then_some(SERVICE_LINGER_SECONDS);
    let linger = options.linger.or(linger).unwrap_or(0);
    let wish = Registration {
        name,
        outputs,
        mount,
        linger,
    };
    let mut devices = Devices {
        inputs: Inputs::new(options)?,
        lessor: Lessor::find(cli, wish)?,
    };
    let outcome = supervise(&mut devices, options);
    let is_stranded = devices.lessor.is_stranded();
    drop(devices.inputs);
    devices.lessor.finish();
    let (status, trap, mask) = outcome?;
    serve_survivors(&trap, mask)?;
    ensure!(
        !is_stranded,
        "the program has lost its outputs, and has no owner to get them from"
    );
    Ok(status)
}

/// Whether systemd has started this very process.
fn is_service() -> bool {
    std::env::var("SYSTEMD_EXEC_PID").is_ok_and(|pid| pid == std::process::id().to_string())
}

/// A card, a connector behind a hub and a virtual monitor may all be yet to come.
fn wait_for_monitors(cli: &cli::Cli, outputs: &[String]) {
    let check = || {
        let (node, heads) = Node::with_heads(cli, outputs)?;
        heads.iter().try_for_each(|(_, output)| {
            let status = node.output_attribute(output, "status")?;
            ensure!(status != "disconnected", "{output} is not connected");
            Ok(())
        })
    };
    let Err(cause): Result<()> = check() else {
        return;
    };
    crate::warn(&format!("waiting: {cause:#}"));
    while check().is_err() {
        std::thread::sleep(WAIT_PAUSE);
    }
}

fn default_name(program: &Path) -> String {
    let file_name = program
        .file_name()
        .unwrap_or("program".as_ref())
        .to_string_lossy();
    let mut name = file_name.replace(char::is_control, "?");
    while name.len() > MAX_NAME_BYTES {
        name.pop();
    }
    name
}

fn supervise(devices: &mut Devices, options: &cli::Run) -> Result<(u8, Trap, Mask)> {
    let signals = child::divert_signals()?;
    // Orphans stay our descendants, which is how the seat knows its own.
    process::set_child_subreaper(Some(process::getpid()))?;
    let mut seat = Seat::new().context("cannot make a seat for the program")?;
    let mut command = Command::new(&options.command[0]);
    command
        .args(&options.command[1..])
        .env("LIBSEAT_BACKEND", "seatd")
        .env("SEATD_SOCK", seat.path());
    if let Some(name) = devices.lessor.node.further_seat() {
        command.env("XDG_SEAT", name);
    }
    if std::env::var_os("QT_QPA_PLATFORM").is_none() {
        // By itself Qt tries only the first two, which a compositor's own clients still need.
        command.env("QT_QPA_PLATFORM", "wayland;xcb;eglfs");
    }
    if devices.lessor.is_desktop() {
        for name in desktop::VARIABLES {
            command.env_remove(name);
        }
    }
    let (program, trap) = start(command, signals.former_mask())?;
    devices.lessor.note_started(program);
    let mut give_up_at = None;
    loop {
        let (watcher, limit) = devices.inputs.wait_for();
        let (notices, retry) = devices.lessor.wait_for();
        let limits = [limit, retry, give_up_at.map(|_| TERMINATION_GRACE / 10)];
        let limit = limits.into_iter().flatten().min();
        let files: Vec<_> = [signals.as_fd(), trap.as_fd(), watcher]
            .into_iter()
            .chain(seat.files())
            .chain(notices)
            .collect();
        let states = events::wait(&files, limit)?;
        if states[1].contains(PollFlags::IN) {
            opens::answer(&trap, devices);
        }
        seat.serve(&states[3..], devices);
        devices.lessor.serve();
        devices.inputs.serve(&devices.lessor);
        if give_up_at.is_none() && devices.lessor.is_stranded() {
            // With a dark screen and no exit, a service manager would never restart it.
            let _ = process::kill_process(program, Signal::TERM);
            give_up_at = Some(Instant::now() + TERMINATION_GRACE);
        }
        if give_up_at.is_some_and(|deadline| Instant::now() >= deadline) {
            let _ = process::kill_process(program, Signal::KILL);
        }
        if states[0].is_empty() {
            continue;
        }
        if let Some(status) = child::relay_signal(&signals, program)? {
            return Ok((status, trap, signals.former_mask()));
        }
    }
}

fn start(mut command: Command, mask: Mask) -> Result<(Pid, Trap)> {
    let filter = Filter::new();
    let (ours, theirs) = UnixStream::pair()?;
    let name = command.get_program().to_string_lossy().into_owned();
    // SAFETY: The closure makes only system calls, and does not allocate.
    unsafe {
        command.pre_exec(move || {
            mask.apply();
            // Without us, the program could open no file at all.
            process::set_parent_process_death_signal(Some(Signal::KILL))?;
            channel::send(&theirs, b"!", Some(filter.install()?.as_fd()))
        })
    };
    let spawned = command.spawn();
    drop(command);
    let trap = channel::receive(&ours)
        .ok()
        .and_then(|(_, file)| file)
        .map(Trap::new);
    match (spawned, trap) {
        (Ok(child), Some(trap)) => Ok((Pid::from_child(&child), trap)),
        (Ok(_), None) => Err(anyhow!("cannot receive the program's seccomp listener")),
        (Err(error), Some(_)) => Err(error).context(CannotExecute(name)),
        (Err(error), None) if error.raw_os_error() == Some(libc::EBUSY) => Err(anyhow!(
            "`ochrectl run` cannot be used under another, or under anything else that traps system calls"
        )),
        (Err(error), None) => {
            Err(error).context("cannot trap the program's opens (it needs CONFIG_SECCOMP_FILTER)")
        }
    }
}

/// A filter cannot be removed, so daemons that the program started need their opens let
/// through for as long as they live. A process in the background does that.
fn serve_survivors(trap: &Trap, mask: Mask) -> Result<()> {
    let in_use = |limit| {
        events::wait(&[trap.as_fd()], limit).is_ok_and(|states| !states[0].contains(PollFlags::HUP))
    };
    if !in_use(Some(Duration::ZERO)) {
        return Ok(());
    }
    let null = File::options().read(true).write(true).open("/dev/null")?;
    // SAFETY: This program has one thread, so the child may go on as the parent would.
    match unsafe { libc::fork() } {
        0 => {}
        -1 => {
            return Err(io::Error::last_os_error())
                .context("cannot stay behind for the program's children");
        }
        _ => return Ok(()),
    }
    mask.apply();
    process::setsid()?;
    process::chdir("/")?;
    rustix::stdio::dup2_stdin(&null)?;
    rustix::stdio::dup2_stdout(&null)?;
    rustix::stdio::dup2_stderr(&null)?;
    while in_use(None) {
        if let Some(call) = trap.next() {
            call.proceed();
        }
    }
    Ok(())
}
