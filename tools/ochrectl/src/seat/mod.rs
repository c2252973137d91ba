// SPDX-License-Identifier: GPL-2.0
//! `ochrectl seat`: further cards, each with outputs and input devices, for logins of their own.
//!
//! The kernel has the outputs, rules in `/run` have the input devices, and `/etc` has only what
//! `--persist` put there.

mod arrangement;
mod gpu;
mod identify;
mod names;
mod replug;
mod report;
mod rules;
mod stored;
mod udev;

use std::fs::{self, File};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use rustix::fs::{FlockOperation, flock};

use crate::cli::{Cli, SeatAction, SeatDevices};
use crate::input::Input;
use crate::node::{Node, SYSTEM_RUNTIME_DIR};
use crate::print;
use arrangement::{Arrangement, STORED_FILE};
pub use names::FIRST_SEAT;
use names::{port_in, seat_name};
use report::StoredSeats;
use stored::{Members, Stored};

pub fn perform(cli: &Cli, action: &SeatAction) -> Result<()> {
    match action {
        SeatAction::List => return print(cli, &Arrangement::read(cli)?.report()?),
        SeatAction::Check { file } => return print(cli, &check(file.as_deref())?),
        _ => ensure!(
            rustix::process::geteuid().is_root(),
            "only root may change seats"
        ),
    }
    match action {
        SeatAction::Add { seat, devices } => give(cli, &seat_name(seat)?, devices, true),
        SeatAction::Move { to, devices } => give(cli, &seat_name(to)?, devices, false),
        SeatAction::Remove { seat, persist } => remove(cli, &seat_name(seat)?, *persist),
        SeatAction::Restore { new_card: true } => return restore_on_new_card(cli),
        _ => restore(cli),
    }?;
    udev::settle();
    print(cli, &Arrangement::read(cli)?.report()?)
}

fn check(file: Option<&Path>) -> Result<StoredSeats> {
    let file = file.unwrap_or(STORED_FILE.as_ref());
    fs::metadata(file).with_context(|| format!("cannot find {}", file.display()))?;
    Stored::read(file).map(Into::into)
}

/// One change at a time: each reads the files and writes them again.
fn lock() -> Result<File> {
    let path = Path::new(SYSTEM_RUNTIME_DIR).join("seats.lock");
    let take = || -> std::io::Result<_> {
        fs::create_dir_all(SYSTEM_RUNTIME_DIR)?;
        // Whoever can open it can hold it.
        let mut options = File::options();
        let file = options.append(true).create(true).mode(0o600).open(&path)?;
        flock(&file, FlockOperation::LockExclusive)?;
        Ok(file)
    };
    take().with_context(|| format!("cannot lock {}", path.display()))
}

fn give(cli: &Cli, seat: &str, devices: &SeatDevices, may_be_new: bool) -> Result<()> {
    let checked = || -> Result<_> {
        let arrangement = Arrangement::read(cli)?;
        arrangement.require_hardware(cli)?;
        let (exists, has_outputs) = (arrangement.is_running(seat)?, !devices.outputs.is_empty());
        if may_be_new {
            ensure!(
                !(exists && has_outputs),
                "{seat} exists already; `ochrectl seat move` gives it outputs"
            );
            ensure!(exists || has_outputs, "a new seat needs an --output");
        } else {
            ensure!(exists, "there is no {seat}; `ochrectl seat add` makes it");
        }
        let outputs = arrangement.outputs_named(&devices.outputs)?;
        Ok((arrangement, outputs))
    };
    // Before anyone is asked to press a key, and again under the lock.
    checked()?;
    let inputs = ports(devices)?;
    let _lock = lock()?;
    let (mut arrangement, outputs) = checked()?;
    let members = Members { outputs, inputs };
    if devices.persist {
        arrangement.store_with(seat, &members)?;
    }
    arrangement.give(seat, &members)
}

fn ports(devices: &SeatDevices) -> Result<Vec<String>> {
    ensure!(
        (devices.inputs.is_empty() && devices.identify == 0) || udev::is_running(),
        "udev is not running, and only it can put input devices on a seat"
    );
    let port = |path: &Path| match path.to_str() {
        // A port as `seat list` shows it, where nothing need be plugged in.
        Some(word) if !word.contains('/') && !path.exists() => port_in(word),
        _ => udev::port_of_input(&Input::find(path)?),
    };
    let ports = devices.inputs.iter().map(|path| port(path));
    let mut ports = ports.collect::<Result<Vec<_>>>()?;
    for _ in 0..devices.identify {
        ports.push(identify::next_used(&ports)?);
    }
    Ok(ports)
}

fn remove(cli: &Cli, seat: &str, persist: bool) -> Result<()> {
    ensure!(seat != FIRST_SEAT, "{FIRST_SEAT} cannot be removed");
    let _lock = lock()?;
    Arrangement::read(cli)?.remove(seat, persist)
}

fn restore(cli: &Cli) -> Result<()> {
    let _lock = lock()?;
    let mut arrangement = Arrangement::read(cli)?;
    arrangement.require_hardware(cli)?;
    check(None)?;
    let seats = arrangement.stored.seats();
    for (seat, members) in &seats {
        let mut outputs = members.outputs.iter();
        outputs
            .try_for_each(|output| arrangement.outputs_named(&[output.clone()]).map(drop))
            .with_context(|| format!("{STORED_FILE}: [{seat}]"))?;
    }
    arrangement.restore(false)
}

/// udev may replay a card's event, which must not undo what has been changed since.
fn restore_on_new_card(cli: &Cli) -> Result<()> {
    let node = Node::find(cli.device.as_deref(), None)?;
    if node.require_ochre().is_err() {
        return Ok(());
    }
    let _lock = lock()?;
    if let Err(error) = Stored::read(STORED_FILE.as_ref()) {
        Arrangement::with(cli, Stored::default())?
            .withhold(&stored::salvage_ports(STORED_FILE.as_ref()))?;
        return Err(error.context("no seats are made, and their ports stay closed"));
    }
    let mut arrangement = Arrangement::read(cli)?;
    if arrangement.was_changed() {
        return Ok(());
    }
    arrangement.restore(true)
}
