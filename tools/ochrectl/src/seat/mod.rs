// SPDX-License-Identifier: GPL-2.0
//! `ochrectl seat`: further cards, each with outputs and input devices, for logins of their own.
//!
//! The kernel has the outputs, rules in `/run` have the input devices, and `/etc` has only what
//! `--persist` put there.

mod arrangement;
mod attach;
mod gpu;
mod greeter;
mod identify;
mod names;
mod replug;
mod report;
mod restart;
mod rules;
mod stored;
pub mod udev;

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use crate::card::Card;
use crate::cli::{Cli, Consent, SeatAction, SeatDevices};
use crate::input::Input;
use crate::node::Node;
use crate::{print, system, warn};
use arrangement::{Arrangement, STORED_FILE};
pub use attach::attach_if_free;
use gpu::Gpu;
pub use gpu::{Output, outputs_of};
pub use names::FIRST_SEAT;
use names::{port_in, seat_name};
use report::StoredSeats;
use stored::{Members, Stored};

/// How long a boot splash may take to close the card.
const SPLASH_WAIT: Duration = Duration::from_secs(5);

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
        SeatAction::Remove {
            seat,
            persist,
            consent,
        } => remove(cli, &seat_name(seat)?, *persist, consent),
        SeatAction::Restore { new_card: true, .. } => return restore_on_new_card(cli),
        SeatAction::Restore { consent, .. } => restore(cli, consent),
        SeatAction::List | SeatAction::Check { .. } => Ok(()),
    }?;
    udev::settle();
    print(cli, &Arrangement::read(cli)?.report()?)
}

/// The card of the seat that has an output of `node`'s hardware.
pub fn card_with(node: &Node, output: &str) -> Option<PathBuf> {
    let mut cards = Gpu::open(node.clone()).ok()?.cards().ok()?.into_iter();
    let is_wanted = |name: &String| name.eq_ignore_ascii_case(output);
    Some(cards.find(|card| card.outputs.iter().any(is_wanted))?.path)
}

fn check(file: Option<&Path>) -> Result<StoredSeats> {
    let file = file.unwrap_or(STORED_FILE.as_ref());
    fs::metadata(file).with_context(|| format!("cannot find {}", file.display()))?;
    Stored::read(file).map(Into::into)
}

fn give(cli: &Cli, seat: &str, devices: &SeatDevices, may_be_new: bool) -> Result<()> {
    let checked = || -> Result<_> {
        let arrangement = Arrangement::read(cli)?;
        arrangement.require_hardware()?;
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
    let (arrangement, outputs) = checked()?;
    let leaving = if seat == FIRST_SEAT {
        &[][..]
    } else {
        &outputs
    };
    let needs_restart = prepare_proxies(&arrangement, leaving, &devices.consent)?;
    drop(arrangement);
    let inputs = ports(devices)?;
    if needs_restart {
        let mut words = match may_be_new {
            true => vec!["add".into(), seat.into()],
            false => vec!["move".into(), format!("--to={seat}")],
        };
        words.extend(outputs.iter().map(|name| format!("--output={name}")));
        words.extend(inputs.iter().map(|port| format!("--input={port}")));
        words.extend(devices.persist.then(|| "--persist".into()));
        return restart::without_desktop(cli, &words);
    }
    let _lock = system::lock("seats")?;
    let (mut arrangement, _) = checked()?;
    arrangement.attach(leaving)?;
    let members = Members { outputs, inputs };
    if devices.persist {
        arrangement.store_with(seat, &members)?;
    }
    arrangement.give(seat, &members)
}

/// Loads the module if `outputs` need a proxy. Returns whether the desktop has to restart for it.
fn prepare_proxies(all: &Arrangement, outputs: &[String], consent: &Consent) -> Result<bool> {
    let native = all.native_cards_with(outputs);
    let needs_restart = restart::is_needed(&native, consent)?;
    native
        .iter()
        .try_for_each(|node| attach::load_module(node, false))?;
    Ok(needs_restart)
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

fn remove(cli: &Cli, seat: &str, persist: bool, consent: &Consent) -> Result<()> {
    ensure!(seat != FIRST_SEAT, "{FIRST_SEAT} cannot be removed");
    let freed = Arrangement::read(cli)?.cards_freed_by(seat);
    let frees_at_once = consent.restart_desktop || consent.desktop_has_stopped;
    if frees_at_once && restart::is_needed(&Vec::from_iter(&freed), consent)? {
        let mut words = vec!["remove".into(), seat.into()];
        words.extend(persist.then(|| "--persist".into()));
        return restart::without_desktop(cli, &words);
    }
    let _lock = system::lock("seats")?;
    Arrangement::read(cli)?.remove(seat, persist)?;
    for node in freed.iter().filter(|node| node.has_proxy()) {
        let [proxy, native] = [&node.path_in_use(), &node.path].map(|it| it.display().to_string());
        warn(&format!(
            "{FIRST_SEAT} gets {native} back once its programs have closed {proxy}"
        ));
    }
    Ok(())
}

fn restore(cli: &Cli, consent: &Consent) -> Result<()> {
    let lock = system::lock("seats")?;
    let mut arrangement = Arrangement::read(cli)?;
    arrangement.require_hardware()?;
    check(None)?;
    let seats = arrangement.stored.seats();
    for (seat, members) in &seats {
        let mut outputs = members.outputs.iter();
        outputs
            .try_for_each(|output| arrangement.outputs_named(&[output.clone()]).map(drop))
            .with_context(|| format!("{STORED_FILE}: [{seat}]"))?;
    }
    let outputs = arrangement.stored_outputs();
    if prepare_proxies(&arrangement, &outputs, consent)? {
        drop((lock, arrangement));
        return restart::without_desktop(cli, &["restore".into()]);
    }
    arrangement.attach(&outputs)?;
    arrangement.restore(false)
}

/// udev may replay a card's event, which must not undo what has been changed since.
fn restore_on_new_card(cli: &Cli) -> Result<()> {
    let node = Node::find(cli.device.as_deref(), None)?;
    if !node.is_ochres() {
        match Card::count_connectors(&node.path) {
            0 => return Ok(()),
            count => gpu::wait_for_connectors(&node, count)?,
        }
    }
    let _lock = system::lock("seats")?;
    if let Err(error) = Stored::read(STORED_FILE.as_ref()) {
        Arrangement::with(cli, Stored::default())?
            .withhold(&stored::salvage_ports(STORED_FILE.as_ref()))?;
        return Err(error.context("no seats are made, and their ports stay closed"));
    }
    let mut arrangement = Arrangement::read(cli)?;
    let outputs = arrangement.stored_outputs();
    let needs_proxy = !arrangement.native_cards_with(&outputs).is_empty();
    if arrangement.was_changed() || !(node.is_ochres() || needs_proxy) {
        return Ok(());
    }
    if needs_proxy {
        attach::load_module(&node, true)?;
        end_boot_splash(&node);
        restart::wait_until_closed(&node, SPLASH_WAIT)?;
        arrangement.attach(&outputs)?;
    }
    arrangement.restore(true)
}

/// Plymouth keeps the card until the display manager starts, which is too late for the seats.
fn end_boot_splash(node: &Node) {
    if node.users().iter().any(|it| it.starts_with("plymouthd ")) {
        let _ = system::run("plymouth", &["quit"]);
    }
}
