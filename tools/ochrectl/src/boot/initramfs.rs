// SPDX-License-Identifier: GPL-2.0
//! Keeping each kernel's initramfs in step with `/etc`.
//!
//! Its generator copies modprobe's settings. All but mkinitcpio follow their soft dependencies, so
//! Ochre is in an initramfs just when a C driver that it precedes is. Where it is not, udev hands
//! over once the root is mounted.

use std::fmt::{self, Display, Formatter};

use anyhow::{Context, Result, ensure};

use crate::node::names_in;
use crate::system;

pub struct Generator {
    pub tool: &'static str,
    arguments: &'static [&'static str],
    /// The tool's presets. If this folder is empty, another tool makes the images.
    presets: Option<&'static str>,
}

/// dracut comes last, since it is often installed beside the one in use.
const GENERATORS: &[Generator] = &[
    Generator {
        tool: "update-initramfs",
        arguments: &["-u", "-k", "all"],
        presets: None,
    },
    Generator {
        tool: "mkinitcpio",
        arguments: &["--allpresets"],
        presets: Some("/etc/mkinitcpio.d"),
    },
    Generator {
        tool: "dracut",
        arguments: &["--force", "--regenerate-all"],
        presets: None,
    },
];

pub fn generator() -> Option<&'static Generator> {
    let has_presets = |dir| names_in(dir).iter().any(|name| name.ends_with(".preset"));
    let mut known = GENERATORS.iter();
    known.find(|known| system::has(known.tool) && known.presets.is_none_or(has_presets))
}

/// Returns a warning if no image was rebuilt.
pub fn rebuild() -> Result<Option<String>> {
    let Some(generator) = generator() else {
        let tools = Vec::from_iter(GENERATORS.iter().map(|known| known.tool)).join(", ");
        return Ok(Some(format!(
            "no initramfs was rebuilt, since none of {tools} is in use; if this system has one, \
             rebuild it with its own tool"
        )));
    };
    let outcome = generator.run();
    outcome.with_context(|| format!("`{generator}` failed"))
}

impl Generator {
    fn run(&self) -> Result<Option<String>> {
        let output = system::run(self.tool, self.arguments)?;
        // update-initramfs says this and reports success: as an error with /boot read-only, and
        // otherwise because its settings forbid updates.
        let [said, complaint] =
            [&output.stdout, &output.stderr].map(|b| String::from_utf8_lossy(b));
        ensure!(!complaint.contains("Not updating"), "{}", complaint.trim());
        let warning = || {
            format!(
                "no initramfs was rebuilt, since the settings of {} forbid it",
                self.tool
            )
        };
        Ok(said.contains("Not updating").then(warning))
    }
}

impl Display for Generator {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        write!(out, "{} {}", self.tool, self.arguments.join(" "))
    }
}
