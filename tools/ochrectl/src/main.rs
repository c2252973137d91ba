// SPDX-License-Identifier: GPL-2.0
//! Runs unmodified programs on leased outputs of an Ochre display device.

mod boot;
mod card;
mod channel;
mod child;
mod cli;
mod client;
mod credentials;
mod desktop;
mod doctor;
mod events;
mod handover;
mod hardware;
mod input;
mod mode;
mod monitor;
mod mount;
mod node;
mod owner;
mod parameters;
mod protocol;
mod run;
mod screenshot;
mod seat;
mod sign;
mod status;
mod system;
mod uapi;
mod user;

use std::io::{self, Write};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result};
use clap::Parser;
use rustix::io::Errno;
use serde::Serialize;

use card::Card;
use cli::{Action, Cli};
use client::Client;
use node::Node;
use protocol::Request;

/// The way out from a hung lessee must not wait long for a hung owner.
const RECLAIM_TIMEOUT: Duration = Duration::from_secs(10);

fn main() -> ExitCode {
    let mut cli = Cli::parse();
    if let Some(outputs) = named_outputs(&mut cli.action) {
        monitor::resolve(outputs);
    }
    perform(&cli).unwrap_or_else(|error| {
        let message = format!("{error:#}{}", permission_hint(&error));
        if cli.json {
            warn_raw(&serde_json::json!({ "error": message }).to_string());
        } else {
            warn(&message);
        }
        match cli.action {
            Action::Run(_) => ExitCode::from(run::failure_status(&error)),
            _ => ExitCode::FAILURE,
        }
    })
}

/// Commands that wait for their outputs resolve the names of monitors themselves.
fn named_outputs(action: &mut Action) -> Option<&mut [String]> {
    use cli::OutputAction::{Reset, Set};
    use cli::SeatAction::{Add, Move};
    match action {
        Action::Screenshot { output, .. }
        | Action::Output(Set { output, .. } | Reset { output }) => {
            Some(std::slice::from_mut(&mut output.name))
        }
        Action::Grant { outputs, .. }
        | Action::Move { outputs, .. }
        | Action::Revoke { outputs } => Some(&mut outputs.names),
        Action::Seat(Add { devices, .. } | Move { devices, .. }) => Some(&mut devices.outputs),
        _ => None,
    }
}

fn permission_hint(error: &anyhow::Error) -> &'static str {
    let is_denied = |cause: &(dyn std::error::Error + 'static)| {
        let errno = cause.downcast_ref().and_then(Errno::from_io_error);
        errno.or(cause.downcast_ref().copied()) == Some(Errno::ACCESS)
    };
    let is_ours = !error.is::<run::CannotExecute>();
    match is_ours && error.chain().any(is_denied) && !rustix::process::geteuid().is_root() {
        true => "; use sudo, or ask `ochrectl doctor` what this user lacks",
        false => "",
    }
}

fn perform(cli: &Cli) -> Result<ExitCode> {
    let node = || Node::find(cli.device.as_deref(), cli.runtime_dir.as_deref());
    let change = |outputs: &cli::Outputs, request| {
        let node = Node::with_outputs(cli, &outputs.names)?;
        node.require_ochre()?;
        let programs = Client::connect_to_running(&node)?.programs(&request)?;
        print(cli, &status::Holdings { programs })
    };
    match &cli.action {
        Action::Run(arguments) if arguments.persist => sign::store(cli, arguments),
        Action::StartOwner { outputs } => sign::start_owner(cli, &outputs.names),
        Action::Output(action) => mount::perform(cli, action),
        Action::Screenshot { output, file } => screenshot::save(cli, &output.name, file),
        Action::Run(arguments) => return run::run(cli, arguments).map(ExitCode::from),
        Action::Serve(arguments) => owner::serve(&Node::with_outputs(cli, &[])?, arguments),
        Action::Status => match node().and_then(|node| status::Status::read(&node)) {
            Ok(status) => print(cli, &status),
            // The settings need no card, and may be why there is none.
            Err(error) if cli.device.is_none() => {
                print(cli, &status::Settings::read()?).and(Err(error))
            }
            Err(error) => Err(error),
        },
        Action::Doctor => {
            let diagnosis = doctor::Diagnosis::make()?;
            print(cli, &diagnosis)?;
            return Ok(ExitCode::from(u8::from(!diagnosis.is_clear())));
        }
        Action::Grant { outputs, to } => change(
            outputs,
            Request::Grant {
                outputs: outputs.names.clone(),
                to: to.name.clone(),
            },
        ),
        Action::Move { outputs, to } => change(
            outputs,
            Request::Move {
                outputs: outputs.names.clone(),
                to: to.name.clone(),
            },
        ),
        Action::Revoke { outputs } => change(
            outputs,
            Request::Revoke {
                outputs: outputs.names.clone(),
            },
        ),
        Action::Reclaim => print(cli, &reclaim(&node()?)?),
        Action::Seat(action) => seat::perform(cli, action),
        Action::Monitor(action) => return monitor::perform(cli, action).map(ExitCode::from),
        Action::TakeOver { hardware } => print(cli, &handover::take_over(hardware.as_deref())?),
        Action::HandBack { hardware } => print(cli, &handover::hand_back(hardware.as_deref())?),
        Action::Enable { hardware } => print(cli, &boot::enable(hardware)?),
        Action::Disable => print(cli, &boot::disable()?),
        Action::Refresh { kernel } => boot::refresh(kernel.as_deref()),
        Action::Assign { hardware, chosen } => print(cli, &boot::assign(hardware, chosen)?),
    }?;
    Ok(ExitCode::SUCCESS)
}

fn reclaim(node: &Node) -> Result<status::Holdings> {
    uapi::reclaim(&Card::open(node)?).map_err(|error| match error.kind() {
        io::ErrorKind::PermissionDenied => anyhow::anyhow!("only root may reclaim leases"),
        _ => anyhow::Error::new(error).context("cannot reclaim the leases"),
    })?;
    let tell_owner = || match Client::connect(node)? {
        Some(owner) => {
            owner.set_timeout(RECLAIM_TIMEOUT)?;
            owner.programs(&Request::Reclaim)
        }
        None => {
            // The next owner would keep the outputs for programs that have lost them.
            let _ = std::fs::remove_file(node.journal_in(&node.own_runtime_dir()));
            Ok(Vec::new())
        }
    };
    let programs = tell_owner().context("the leases are revoked, but the owner was not told")?;
    Ok(status::Holdings { programs })
}

fn print(cli: &Cli, report: &(impl Serialize + std::fmt::Display)) -> Result<()> {
    let text = if cli.json {
        serde_json::to_string_pretty(report)? + "\n"
    } else {
        report.to_string()
    };
    match io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        result => result.context("cannot write to standard output"),
    }
}

fn warn(message: &str) {
    warn_raw(&format!("ochrectl: {message}"));
}

fn warn_raw(line: &str) {
    // A closed stderr is no reason to abandon a running program.
    let _ = writeln!(io::stderr(), "{line}");
}
