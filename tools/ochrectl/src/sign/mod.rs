// SPDX-License-Identifier: GPL-2.0
//! Signs: programs that systemd runs on an output, from boot on.

mod unit;

use std::ffi::{OsStr, OsString};
use std::fmt::{self, Display, Formatter};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};
use std::{env, fs, io};

use anyhow::{Context, Result, bail, ensure};
use rustix::fs::{Access, access};
use serde::Serialize;

use crate::boot::files;
use crate::card::Card;
use crate::cli::{Cli, Run};
use crate::client::Client;
use crate::input::Input;
use crate::mount::{Mount, needs_ochre};
use crate::node::{Node, is_ochre};
use crate::protocol::{Request, check_name};
use crate::run::CannotExecute;
use crate::{boot, monitor, print, system, user};
use unit::Unit;

/// How long a card may take to appear at boot, and then its owner to listen. systemd tries again.
const START_WAIT: Duration = Duration::from_secs(20);
const POLL_PAUSE: Duration = Duration::from_millis(100);

fn systemctl(arguments: &[&str]) -> Result<()> {
    let outcome = system::run("systemctl", arguments).map(drop);
    outcome.with_context(|| format!("`systemctl {}` has failed", arguments.join(" ")))
}

fn retry<T>(mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
    let deadline = Instant::now() + START_WAIT;
    loop {
        match attempt() {
            Err(_) if Instant::now() < deadline => std::thread::sleep(POLL_PAUSE),
            outcome => return outcome,
        }
    }
}

/// `ochrectl start-owner`. A unit cannot name the card, whose number may differ at the next boot.
pub fn start_owner(cli: &Cli, outputs: &[String]) -> Result<()> {
    let node = retry(|| Ok(Node::with_heads(cli, outputs)?.0))?;
    lasting_owner(&node).map(drop)
}

/// Starts the card's unit `ochrectl@`, unless an owner that stays is running.
fn lasting_owner(node: &Node) -> Result<Client> {
    let connect = || {
        let owner = Client::connect_to_running(node)?;
        ensure!(!owner.describe()?.is_on_demand, "it would not stay");
        Ok(owner)
    };
    let unit = format!("ochrectl@{}.service", node.name);
    connect().or_else(|_| {
        systemctl(&["start", &unit])?;
        retry(connect).or_else(|_| {
            // It would take the card from a desktop at the first chance.
            systemctl(&["stop", &unit])?;
            let card = node.path.display();
            match &node.users()[..] {
                [] => bail!("{unit} does not start; `journalctl -u {unit}` says why"),
                users => bail!(
                    "{card} is open in {}. End that program, or give the sign a seat of its own \
                     with `ochrectl seat add`",
                    users.join(", ")
                ),
            }
        })
    })
}

/// A unit has another `PATH`, and reports a missing program only in the journal.
fn find_program(name: &OsStr) -> Result<PathBuf> {
    let is_path = name.as_encoded_bytes().contains(&b'/');
    let dirs = match is_path {
        true => vec![env::current_dir()?],
        false => system::search_path(),
    };
    let mut paths = dirs.into_iter().map(|dir| dir.join(name));
    let found = paths.find(|path| path.is_file() && access(path, Access::EXEC_OK).is_ok());
    let found = found.ok_or(io::Error::from(io::ErrorKind::NotFound));
    found.context(CannotExecute(name.to_string_lossy().into_owned()))
}

fn describe(cli: &Cli, options: &Run, outputs: Vec<String>, mount: Mount) -> Result<Unit> {
    let caller = Some(user::caller()).filter(|id| *id != 0);
    let user = (options.user.clone()).or(caller.map(|id| id.to_string()));
    let mut groups = vec!["video", "render"];
    // That group can read every keyboard.
    groups.extend((!options.inputs.is_empty()).then_some("input"));
    groups.retain(|group| system::run("getent", &["group", group]).is_ok());

    let (name, outputs) = (format!("ochre-sign-{}", outputs[0]), outputs.join(","));
    let command = |action: &str| -> Result<Vec<OsString>> {
        let mut words = vec![boot::trusted_program()?.into(), action.into()];
        if let Some(device) = &cli.device {
            words.extend(["--device".into(), std::path::absolute(device)?.into()]);
        }
        words.extend(["--output".into(), outputs.clone().into()]);
        Ok(words)
    };
    let mut run = command("run")?;
    run.push("--wait".into());
    run.extend(mount.arguments().into_iter().map(OsString::from));
    run.extend((options.name.iter()).map(|name| format!("--name={name}").into()));
    run.extend((options.linger.iter()).map(|seconds| format!("--linger={seconds}").into()));
    run.extend(options.no_input.then_some("--no-input".into()));
    for input in &options.inputs {
        run.extend(["--input".into(), std::path::absolute(input)?.into()]);
    }
    run.extend(["--".into(), find_program(&options.command[0])?.into()]);
    run.extend(options.command[1..].iter().cloned());
    Ok(Unit {
        name,
        user: user.as_deref().map(user::name_of).transpose()?,
        groups,
        directory: env::current_dir()?,
        commands: [command("start-owner")?, run],
        outputs,
    })
}

/// The sign that is about to be replaced may hold the outputs, and no other program.
fn check_free(owner: &Client, outputs: &[String], unit: &Unit) -> Result<()> {
    for program in owner.programs(&Request::List)? {
        let group = fs::read_to_string(format!("/proc/{}/cgroup", program.run_pid));
        let is_replaced = group.is_ok_and(|it| it.contains(&format!("/{}.service", unit.name)));
        let shared = outputs.iter().find(|it| program.outputs.contains(it));
        if let Some(output) = shared.filter(|_| !is_replaced) {
            bail!("{output} is held by {program}");
        }
    }
    Ok(())
}

/// `ochrectl run --persist`.
pub fn store(cli: &Cli, options: &Run) -> Result<()> {
    ensure!(
        rustix::process::geteuid().is_root(),
        "only root may store a sign"
    );
    ensure!(
        Path::new("/run/systemd/system").exists(),
        "--persist needs systemd. Under another init, have it start `ochrectl run --wait`"
    );
    ensure!(
        cli.runtime_dir.is_none(),
        "a stored sign uses the owner in /run/ochrectl, so it takes no --runtime-dir"
    );
    let mount = Mount::parse(&options.mounting)?;
    let (node, heads) = Node::with_heads(cli, &options.outputs.names)?;
    // The unit would report these only in the journal.
    options.name.as_deref().map(check_name).transpose()?;
    options
        .inputs
        .iter()
        .try_for_each(|path| Input::find(path).map(drop))?;
    for (head, output) in heads.iter().filter(|_| !mount.is_empty()) {
        ensure!(is_ochre(&node.name), needs_ochre(output));
        mount.check(&Card::open_for_seats(&node)?, *head, output)?;
    }
    let outputs = Vec::from_iter(heads.into_iter().map(|(_, output)| output));
    let names = outputs.iter().map(|output| monitor::name_of(output));
    let unit = describe(cli, options, names.collect(), mount)?;
    let (path, text) = (unit.path(), unit.text()?);
    check_free(&lasting_owner(&node)?, &outputs, &unit)?;

    // The old unit may have been edited.
    let former = files::read_bytes(&path)?.filter(|former| former != text.as_bytes());
    let backup = former.is_some().then(|| format!("{path}~"));
    let mut changes = Vec::from_iter(backup.clone().map(|backup| (backup, former)));
    changes.push((path.clone(), Some(text.into_bytes())));
    files::write_all_or_none(&changes, || systemctl(&["daemon-reload"]))?;
    systemctl(&["enable", &unit.name])?;
    systemctl(&["restart", &unit.name])?;
    let stored = Stored {
        unit: unit.name,
        path,
        user: unit.user,
        backup,
    };
    print(cli, &stored)
}

#[derive(Serialize)]
struct Stored {
    unit: String,
    path: String,
    user: Option<String>,
    backup: Option<String>,
}

impl Display for Stored {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        let Self { unit, path, .. } = self;
        let user =
            (self.user.as_deref()).unwrap_or("a user of its own, who can read only public files");
        writeln!(
            out,
            "Stored {path}, which runs now and at each boot as {user}."
        )?;
        if let Some(backup) = &self.backup {
            writeln!(out, "The unit that it replaces is in {backup}.")?;
        }
        writeln!(out, "Its log:    journalctl -u {unit}")?;
        writeln!(out, "To end it:  systemctl disable --now {unit}")
    }
}
