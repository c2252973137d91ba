// SPDX-License-Identifier: GPL-2.0
//! Running the system's administration tools, and taking turns with other runs of this one.

use std::env;
use std::fs::{self, File};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};

use anyhow::{Context, Result, ensure};
use rustix::fs::{FlockOperation, flock};

use crate::node::SYSTEM_RUNTIME_DIR;

/// Neither an ordinary user's `PATH` nor udev's need have these.
const USUAL_DIRS: [&str; 4] = ["/usr/sbin", "/usr/bin", "/sbin", "/bin"];

pub fn search_path() -> Vec<PathBuf> {
    let own = env::var_os("PATH").unwrap_or_default();
    env::split_paths(&own)
        .filter(|dir| dir.is_absolute())
        .chain(USUAL_DIRS.map(PathBuf::from))
        .collect()
}

pub fn has(tool: impl AsRef<Path>) -> bool {
    search_path().iter().any(|dir| dir.join(&tool).is_file())
}

/// If the tool fails, the error has its complaint.
pub fn run(tool: &str, arguments: &[&str]) -> Result<Output> {
    let output = Command::new(tool)
        .args(arguments)
        .env("PATH", env::join_paths(search_path())?)
        .output()
        .with_context(|| format!("cannot run {tool}"))?;
    ensure!(
        output.status.success(),
        "{} ({})",
        String::from_utf8_lossy(&output.stderr).trim(),
        output.status
    );
    Ok(output)
}

/// For one change at a time to what `name` stands for. Each reads its files and writes them again.
pub fn lock(name: &str) -> Result<File> {
    let path = Path::new(SYSTEM_RUNTIME_DIR).join(format!("{name}.lock"));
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
