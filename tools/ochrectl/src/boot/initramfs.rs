// SPDX-License-Identifier: GPL-2.0
//! Keeping each kernel's initramfs in step with `/etc`.
//!
//! Its generator copies modprobe's settings and follows their soft dependencies, so Ochre is in an
//! initramfs just when a C driver that it precedes is.

use anyhow::{Context, Result, ensure};

use crate::system;

const GENERATORS: [(&str, &[&str]); 2] = [
    ("update-initramfs", &["-u", "-k", "all"]),
    ("dracut", &["--force", "--regenerate-all"]),
];

/// Without a known generator this does nothing: udev then hands over once the root is mounted.
pub fn rebuild() -> Result<()> {
    if let Some((tool, arguments)) = GENERATORS.iter().find(|(tool, _)| system::has(tool)) {
        generate(tool, arguments)
            .with_context(|| format!("`{tool} {}` failed", arguments.join(" ")))?;
    }
    Ok(())
}

fn generate(tool: &str, arguments: &[&str]) -> Result<()> {
    let output = system::run(tool, arguments)?;
    let warnings = String::from_utf8_lossy(&output.stderr);
    // With /boot read-only, update-initramfs says this and reports success.
    ensure!(!warnings.contains("Not updating"), "{}", warnings.trim());
    Ok(())
}
