// SPDX-License-Identifier: GPL-2.0
//! Restarting the desktop, which cannot change from a card to its proxy, or back, while it runs.

use std::io::{self, IsTerminal, Write};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail, ensure};

use crate::cli::{Cli, Consent};
use crate::node::Node;
use crate::system;

const DISPLAY_MANAGER: &str = "display-manager.service";
/// How long the programs of a login may outlive their display manager.
const CLOSE_WAIT: Duration = Duration::from_secs(30);

fn has_display_manager() -> bool {
    system::run("systemctl", &["is-active", DISPLAY_MANAGER]).is_ok()
}

/// Returns whether the change has to be made through [`without_desktop`]. Fails if programs have
/// one of `nodes` open, and the user has not agreed to end them.
pub fn is_needed(nodes: &[&Node], consent: &Consent) -> Result<bool> {
    match nodes.iter().find_map(|node| who_has(node)) {
        None => Ok(false),
        Some(cause) if !consent.desktop_has_stopped && has_display_manager() => {
            agree(&cause, consent).map(|()| true)
        }
        Some(_) => {
            let limit = CLOSE_WAIT * consent.desktop_has_stopped.into();
            let mut nodes = nodes.iter();
            nodes.try_for_each(|node| wait_until_closed(node, limit))?;
            Ok(false)
        }
    }
}

fn who_has(node: &Node) -> Option<String> {
    let (shown, users) = (node.path.display(), node.users());
    (!users.is_empty()).then(|| format!("{shown} is open in {}", users.join(", ")))
}

pub fn wait_until_closed(node: &Node, limit: Duration) -> Result<()> {
    let deadline = Instant::now() + limit;
    while let Some(cause) = who_has(node) {
        ensure!(
            Instant::now() < deadline,
            "{cause}, which cannot go on through this change; end that first"
        );
        std::thread::sleep(Duration::from_millis(200));
    }
    Ok(())
}

fn agree(cause: &str, consent: &Consent) -> Result<()> {
    if consent.restart_desktop {
        return Ok(());
    }
    let notice = format!("{cause}. The desktop has to restart once, which ends every login on it");
    ensure!(
        io::stdin().is_terminal() && io::stderr().is_terminal(),
        "{notice}; add --restart-desktop to agree"
    );
    write!(io::stderr(), "{notice}.\nRestart it now? [y/N] ")?;
    let mut answer = String::new();
    io::stdin().read_line(&mut answer)?;
    match answer.trim().to_lowercase().as_str() {
        "y" | "yes" => Ok(()),
        _ => bail!("nothing was changed"),
    }
}

/// Runs `ochrectl seat ARGUMENTS` as a service, since our terminal may end with the desktop. systemd
/// stops the display manager first, and starts it afterwards however the service ends.
pub fn without_desktop(cli: &Cli, arguments: &[String]) -> Result<()> {
    let program = std::env::current_exe().context("cannot find this program's file")?;
    let mut words = Vec::from(["--pipe", "--quiet", "--collect"].map(String::from));
    words.push("--description=Change the seats".into());
    for relation in ["Conflicts", "After", "OnSuccess", "OnFailure"] {
        words.push(format!("--property={relation}={DISPLAY_MANAGER}"));
    }
    if let Some(device) = &cli.device {
        let device = Node::find(Some(device), None)?;
        words.push(format!("--setenv=OCHRECTL_DEVICE={}", device.name));
    }
    words.extend([program.to_string_lossy().into_owned(), "seat".into()]);
    // The names and ports in these have been checked, so systemd finds no `$` to expand.
    words.extend_from_slice(arguments);
    words.push("--desktop-has-stopped".into());
    let words = Vec::from_iter(words.iter().map(String::as_str));
    let outcome = system::run("systemd-run", &words).map(drop);
    outcome.map_err(|error| anyhow!("{}", format!("{error:#}").trim_start_matches("ochrectl: ")))
}
