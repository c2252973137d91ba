// SPDX-License-Identifier: GPL-2.0
//! The facts about this machine that `doctor` checks and prints.

use std::collections::BTreeMap;
use std::fmt::{self, Display, Formatter};
use std::fs;
use std::path::Path;

use anyhow::Result;
use rustix::fs::Access;
use serde::Serialize;

use crate::boot::kernels::{self, Kernel};
use crate::boot::raspberrypi::Firmware;
use crate::boot::{self, Boot, initramfs, signatures};
use crate::hardware::{Hardware, KINDS};
use crate::node::{self, DRIVER, DRM_CLASS, names_in};
use crate::parameters::Parameters;
use crate::system;

const LOG_LINES: usize = 20;
/// Prefixes of the kernel arguments that affect displays. Others may be private, and are not shown.
const DISPLAY_ARGUMENTS: [&str; 8] = [
    "nomodeset",
    "module_blacklist=",
    "modprobe.blacklist=",
    "module.sig_enforce",
    "lockdown=",
    "ochre.",
    "video=",
    "vga=",
];

#[derive(Default, Serialize)]
pub struct Machine {
    pub ochrectl: &'static str,
    pub system: System,
    /// The release that is running.
    pub kernel: String,
    /// Whether it has `CONFIG_RUST`, if its configuration can be found.
    pub rust: Option<bool>,
    pub headers: bool,
    pub kernel_arguments: Vec<String>,
    pub signatures_enforced: bool,
    pub loaded: bool,
    pub parameters: Parameters,
    pub installed_kernels: Vec<Kernel>,
    /// Whether DKMS has Ochre's source.
    pub dkms: bool,
    /// Why DKMS failed, by release.
    pub failed_builds: BTreeMap<String, String>,
    pub initramfs_tool: Option<&'static str>,
    /// Whether this is a Raspberry Pi on which `enable` installs the overlay.
    pub raspberry_pi: bool,
    pub hardware: Vec<Drivable>,
    pub cards: Vec<Card>,
    pub boot: Boot,
    /// Ochre's last lines in the kernel's log, if that can be read.
    pub log: Option<Vec<String>>,
}

#[derive(Default, Serialize)]
pub struct System {
    pub name: String,
    /// `ID` from os-release, followed by `ID_LIKE`.
    pub family: Vec<String>,
    pub codename: String,
    pub architecture: &'static str,
}

/// Hardware that Ochre can drive.
#[derive(Default, Serialize)]
pub struct Drivable {
    pub name: String,
    pub address: String,
    pub backend: &'static str,
    pub driver: Option<String>,
    pub ochre: bool,
    pub abilities: String,
}

#[derive(Default, Serialize)]
pub struct Card {
    pub node: String,
    pub driver: Option<String>,
    pub ochre: bool,
    /// Whether this user may open it.
    pub accessible: bool,
    pub group: Option<String>,
}

impl Machine {
    pub fn read() -> Result<Self> {
        let running = Kernel::of(&kernels::running_release());
        let installed_kernels = Kernel::installed();
        let failed_builds = installed_kernels
            .iter()
            .filter_map(|kernel| Some((kernel.release.clone(), build_failure(&kernel.release)?)));
        let arguments = fs::read_to_string("/proc/cmdline").unwrap_or_default();
        let arguments = arguments.split_whitespace().map(str::to_owned);
        let is_shown = |word: &String| {
            DISPLAY_ARGUMENTS
                .iter()
                .any(|start| word.starts_with(start))
        };
        Ok(Self {
            ochrectl: env!("CARGO_PKG_VERSION"),
            system: System::read(),
            rust: has_rust(&running),
            headers: Path::new(&running.path("build")).exists(),
            kernel: running.release,
            kernel_arguments: arguments.filter(is_shown).collect(),
            signatures_enforced: signatures::are_enforced(),
            loaded: kernels::is_ochre_loaded(),
            parameters: Parameters::read(),
            dkms: !names_in(Path::new("/var/lib/dkms").join(DRIVER)).is_empty(),
            failed_builds: failed_builds.collect(),
            installed_kernels,
            initramfs_tool: initramfs::generator().map(|generator| generator.tool),
            raspberry_pi: Firmware::here()?.takes_overlay(),
            hardware: Hardware::present().iter().map(Drivable::read).collect(),
            cards: names_in(DRM_CLASS)
                .iter()
                .filter_map(|name| Card::read(name))
                .collect(),
            boot: boot::Boot::read()?,
            log: log_lines(),
        })
    }
}

/// Where `tools/kernel/dkms-build` leaves the log of a failed build.
pub fn build_log(release: &str) -> String {
    format!("/var/log/ochre/failed-{release}.log")
}

fn build_failure(release: &str) -> Option<String> {
    let log = fs::read(build_log(release)).ok()?;
    let log = format!("\n{}", String::from_utf8_lossy(&log));
    let verdict = log.split_once("\nochre: ").map(|(_, verdict)| verdict);
    Some(
        verdict
            .unwrap_or("the build did not finish")
            .trim()
            .to_owned(),
    )
}

fn has_rust(kernel: &Kernel) -> Option<bool> {
    let places = [
        format!("/boot/config-{}", kernel.release),
        kernel.path("config"),
        kernel.path("build/.config"),
    ];
    let config = places
        .iter()
        .find_map(|path| fs::read_to_string(path).ok())?;
    Some(config.lines().any(|line| line == "CONFIG_RUST=y"))
}

fn log_lines() -> Option<Vec<String>> {
    let output = system::run("dmesg", &[]).ok()?;
    let log = String::from_utf8_lossy(&output.stdout);
    // The kernel's own messages begin with the driver's name, after the time.
    let is_ours = |line: &&str| {
        line.contains("] ochre")
            || line.contains("Initialized ochre")
            || line.contains("is rejected")
    };
    let lines = Vec::from_iter(log.lines().filter(is_ours).map(str::to_owned));
    Some(lines[lines.len().saturating_sub(LOG_LINES)..].to_vec())
}

impl System {
    fn read() -> Self {
        let text = fs::read_to_string("/etc/os-release").unwrap_or_default();
        let value = |key: &str| {
            let found = text
                .lines()
                .find_map(|line| line.strip_prefix(key)?.strip_prefix('='));
            found
                .unwrap_or_default()
                .trim_matches(['"', '\''])
                .to_owned()
        };
        let family = format!("{} {}", value("ID"), value("ID_LIKE"));
        Self {
            name: value("PRETTY_NAME"),
            family: family.split_whitespace().map(str::to_owned).collect(),
            codename: value("VERSION_CODENAME"),
            architecture: std::env::consts::ARCH,
        }
    }
}

impl Drivable {
    fn read(hardware: &Hardware) -> Self {
        // The first of a virtio GPU's feature bits is virgl.
        let features = fs::read_to_string(hardware.dir().join("features"));
        let abilities = match hardware.kind.backend {
            "virtio" if features.is_ok_and(|bits| bits.starts_with('1')) => {
                "any mode on each head, seats, and 3D"
            }
            "virtio" => "any mode on each head, and seats; no 3D",
            "bochs" => "any mode on one head; no 3D",
            "raspberrypi" => "any mode on one head, scaled by the firmware; no 3D",
            _ => "one head, in the mode that the firmware chose; no 3D",
        };
        let driver = hardware.driver();
        Self {
            name: hardware.name.clone(),
            address: hardware.address(),
            backend: hardware.kind.backend,
            ochre: KINDS
                .iter()
                .any(|kind| Some(kind.driver) == driver.as_deref()),
            driver,
            abilities: abilities.into(),
        }
    }
}

impl Card {
    fn read(name: &str) -> Option<Self> {
        let path = node::node_path(node::card_index(name)?)
            .display()
            .to_string();
        let group = system::run("stat", &["--format=%G", &path]).ok();
        Some(Self {
            driver: node::driver_of(name),
            ochre: node::is_ochre(name),
            accessible: rustix::fs::access(&path, Access::READ_OK | Access::WRITE_OK).is_ok(),
            group: group.map(|output| String::from_utf8_lossy(&output.stdout).trim().to_owned()),
            node: path,
        })
    }
}

fn either(condition: bool, yes: &'static str, no: &'static str) -> &'static str {
    if condition { yes } else { no }
}

impl Display for Machine {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        let System {
            name, architecture, ..
        } = &self.system;
        writeln!(out, "ochrectl {} on {name}, {architecture}", self.ochrectl)?;
        let rust = self
            .rust
            .map_or("perhaps with", |has| either(has, "with", "without"));
        writeln!(out, "Kernel: {}, {rust} Rust", self.kernel)?;
        if !self.kernel_arguments.is_empty() {
            writeln!(out, "  arguments: {}", self.kernel_arguments.join(" "))?;
        }
        let enforced = either(self.signatures_enforced, "enforced", "not enforced");
        writeln!(out, "  signatures: {enforced}")?;
        writeln!(
            out,
            "  initramfs: {}",
            self.initramfs_tool.unwrap_or("no known tool")
        )?;
        let loaded = either(self.loaded, "loaded", "not loaded");
        writeln!(
            out,
            "Module: {loaded}{}",
            either(self.dkms, ", and in DKMS", "")
        )?;
        for Kernel {
            release, module, ..
        } in &self.installed_kernels
        {
            writeln!(
                out,
                "  for {release}: {}",
                module.as_deref().unwrap_or("none")
            )?;
        }
        self.parameters.fmt(out)?;
        writeln!(
            out,
            "Ochre can drive:{}",
            either(self.hardware.is_empty(), " nothing", "")
        )?;
        let named = |driver: &Option<String>| driver.clone().unwrap_or("no driver".into());
        for Drivable {
            name,
            driver,
            abilities,
            ..
        } in &self.hardware
        {
            writeln!(out, "  {name}, now with {}: {abilities}", named(driver))?;
        }
        writeln!(out, "Cards:{}", either(self.cards.is_empty(), " none", ""))?;
        for card in &self.cards {
            let driver = if card.ochre {
                DRIVER.into()
            } else {
                named(&card.driver)
            };
            let access = either(card.accessible, "", ", closed to this user");
            writeln!(out, "  {}: {driver}{access}", card.node)?;
        }
        self.boot.fmt(out)?;
        match &self.log {
            None => writeln!(
                out,
                "Kernel log: not readable; run this with sudo to include it"
            ),
            Some(lines) if lines.is_empty() => Ok(()),
            Some(lines) => writeln!(out, "Kernel log:\n  {}", lines.join("\n  ")),
        }
    }
}
