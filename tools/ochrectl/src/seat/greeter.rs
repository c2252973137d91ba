// SPDX-License-Identifier: GPL-2.0
//! Keeping GDM's greeter from hanging on a further seat.
//!
//! On a seat with no VTs, logind makes a new session the active one at once. The greeter is then
//! paused, and never finishes the fade after which it would start that session (systemd issue 42247).
//! So it gets a default of no animations, in `/run`, below everything that the system has set.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};

use crate::boot::files;
use crate::{system, user};

const USERS: [&str; 2] = ["gdm", "Debian-gdm"];
/// In the order in which dconf looks.
const PROFILES: [&str; 2] = ["/etc/dconf/profile/gdm", "/usr/share/dconf/profile/gdm"];
const DATABASE: &str = "/run/ochrectl/greeter.dconf";
const SETTINGS: &str = "[org/gnome/desktop/interface]\nenable-animations=false\n";

/// Does nothing without GDM, or if the greeter's user has a profile in `/run` already.
pub fn turn_animations_off() -> Result<()> {
    let profile = PROFILES
        .iter()
        .find_map(|path| fs::read_to_string(path).ok());
    let (Some(profile), Some(user)) = (profile, USERS.iter().find_map(|it| user::id_of(it).ok()))
    else {
        return Ok(());
    };
    // dconf takes this one in place of the profile that the environment names.
    let path = format!("/run/dconf/user/{user}");
    let write = || {
        let source = format!("{DATABASE}.d");
        files::set(&format!("{source}/animations"), Some(SETTINGS))?;
        system::run("dconf", &["compile", DATABASE, &source])?;
        fs::set_permissions(
            DATABASE,
            std::os::unix::fs::PermissionsExt::from_mode(0o644),
        )?;
        files::set(
            &path,
            Some(format!("{}\nfile-db:{DATABASE}\n", profile.trim_end())),
        )
    };
    match Path::new(&path).exists() {
        true => Ok(()),
        false => write()
            .context("a login on a further seat may hang unless GDM's greeter has no animations"),
    }
}
