// SPDX-License-Identifier: GPL-2.0

//! Making a boot's device tree, as a boot loader would.

use std::path::Path;
use std::process::Command;

use anyhow::{Context, ensure};
use harness::Result;

use crate::options::Setup;
use crate::qemu::Launch;

pub fn run(command: &mut Command) -> Result {
    let program = command.get_program().to_string_lossy().into_owned();
    let output = command
        .output()
        .with_context(|| format!("cannot run {program}"))?;
    let complaint = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "{program}: {}", complaint.trim());
    Ok(())
}

/// Boots with the device tree `base`, after applying `overlays` and the user's overlay.
pub fn boot_with(setup: &Setup, launch: &mut Launch, base: &Path, overlays: &[&Path]) -> Result {
    let tree = launch.dir.join("boot.dtb");
    let mut merge = Command::new("fdtoverlay");
    merge.arg("-i").arg(base).arg("-o").arg(&tree);
    let sources = overlays.iter().copied().chain(setup.overlay.as_deref());
    for (index, source) in sources.enumerate() {
        let compiled = launch.dir.join(format!("{index}.dtbo"));
        run(Command::new("dtc")
            .args(["-q", "-@", "-o"])
            .arg(&compiled)
            .arg("--")
            .arg(source))?;
        merge.arg(compiled);
    }
    run(&mut merge)?;
    launch.option("-dtb", &tree.to_string_lossy());
    Ok(())
}
