// SPDX-License-Identifier: GPL-2.0
//! Starting an owner on demand, apart from the program that asks for it.

use std::fs;
use std::io::Read;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{self, Command, Stdio};

use anyhow::{Context, Result, ensure};

use crate::node::Node;

const OWN_PREFIX: &str = "ochrectl: ";

/// Returns once the new owner listens, or has found that another got there first.
pub fn start(node: &Node) -> Result<()> {
    let in_scope = scope_command(node).and_then(|command| launch(command, node).ok());
    // A sandbox may keep systemd out of reach. The owner then shares our unit.
    let complaint = match in_scope.filter(|text| text.is_empty() || text.starts_with(OWN_PREFIX)) {
        Some(complaint) => complaint,
        None => {
            let mut command = Command::new("/proc/self/exe");
            command.arg0("ochrectl");
            launch(command, node)?
        }
    };
    ensure!(
        complaint.is_empty(),
        "{}",
        complaint.trim_start_matches(OWN_PREFIX).trim_end()
    );
    Ok(())
}

/// systemd kills all of a unit's processes when the unit ends, and the owner serves other units too.
fn scope_command(node: &Node) -> Option<Command> {
    let user = rustix::process::geteuid();
    let manager = if user.is_root() {
        Path::new("/run/systemd/system")
            .exists()
            .then_some("--system")
    } else {
        // A user's manager can end before a login's processes, so it serves only its own units.
        let group = fs::read_to_string("/proc/self/cgroup").ok()?;
        let own_manager = format!("/user@{}.service/", user.as_raw());
        group.contains(&own_manager).then_some("--user")
    };
    let mut command = Command::new("systemd-run");
    command
        .args([manager?, "--scope", "--quiet", "--collect"])
        .arg(format!("--unit=ochrectl-{}-{}", node.name, process::id()))
        .arg(format!("--description=Lease the outputs of {}", node.name))
        .arg(std::env::current_exe().ok()?);
    Some(command)
}

/// Adds the owner's arguments to `command`, starts it, and returns what it has complained of.
fn launch(mut command: Command, node: &Node) -> Result<String> {
    command
        .args(["serve", "--until-idle"])
        // In an argument, `systemd-run` may expand a `$`.
        .env("OCHRECTL_DEVICE", &node.path)
        .env("OCHRECTL_RUNTIME_DIR", node.own_runtime_dir())
        .current_dir("/")
        .stdin(Stdio::null())
        .stdout(Stdio::null())
        .stderr(Stdio::piped());
    // SAFETY: The closure makes two system calls, and neither touches memory.
    unsafe {
        command.pre_exec(|| {
            // It may outlive us, and must hold neither our terminal nor our caller's pipes.
            rustix::process::setsid()?;
            libc::syscall(
                libc::SYS_close_range,
                3,
                u32::MAX,
                libc::CLOSE_RANGE_CLOEXEC,
            );
            Ok(())
        })
    };
    let mut complaint = String::new();
    let spawned = command.spawn().context("cannot start an owner")?;
    if let Some(mut stderr) = spawned.stderr {
        stderr.read_to_string(&mut complaint)?;
    }
    Ok(complaint)
}
