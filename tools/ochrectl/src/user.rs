// SPDX-License-Identifier: GPL-2.0
//! Users, by name or by number.

use anyhow::{Context, Result};

use crate::system;

fn look_up(user: &str, options: &[&str]) -> Option<String> {
    let output = system::run("id", &[options, &["--user", "--", user]].concat()).ok()?;
    Some(String::from_utf8_lossy(&output.stdout).trim().to_owned())
}

/// A number needs no account.
pub fn id_of(user: &str) -> Result<u32> {
    let id = user.parse().ok().filter(|id| *id != u32::MAX);
    id.or_else(|| look_up(user, &[])?.parse().ok())
        .with_context(|| format!("there is no user {user:?}"))
}

pub fn name_of(user: &str) -> Result<String> {
    look_up(user, &["--name"]).with_context(|| format!("there is no user {user:?}"))
}

/// Whoever has called `sudo` or `pkexec`, or else root.
pub fn caller() -> u32 {
    let mut variables = ["SUDO_UID", "PKEXEC_UID"].into_iter();
    variables
        .find_map(|name| std::env::var(name).ok()?.parse().ok())
        .unwrap_or(0)
}
