// SPDX-License-Identifier: GPL-2.0
//! What keeps Ochre from driving a machine's displays, and the commands that mend it.

use serde::Serialize;

use super::machine::{self, Machine};
use crate::boot::kernels::{Kernel, Refusal, SERIES, is_too_old, version};
use crate::node::DRIVER;

const REBOOT: &str = "sudo reboot";

#[derive(Serialize)]
pub struct Obstacle {
    /// A stable name, so that scripts need not match the text.
    pub id: &'static str,
    pub cause: String,
    pub remedy: String,
    pub commands: Vec<String>,
}

fn obstacle(id: &'static str, cause: String, remedy: &str, commands: &[&str]) -> Obstacle {
    Obstacle {
        id,
        cause,
        remedy: remedy.into(),
        commands: commands.iter().map(|&command| command.into()).collect(),
    }
}

/// In the order in which to mend them.
pub fn on(machine: &Machine) -> Vec<Obstacle> {
    let mut found = Vec::new();
    if !machine.loaded {
        found.extend(unfit_kernel(machine).or_else(|| missing_module(machine, &machine.kernel)));
    }
    for kernel in &machine.installed_kernels {
        let is_older = version(&kernel.release) <= version(&machine.kernel);
        if machine.boot.enabled && !is_older && !is_too_old(&kernel.release) {
            found.extend(missing_module(machine, &kernel.release));
        }
        found.extend(failed_build(machine, kernel));
    }
    found.extend(refused_signature(machine));
    found.extend(kernel_argument(machine));
    // While the module cannot load, another driver is only the consequence.
    let can_load = machine.loaded || running(machine).is_some_and(Kernel::loads_ochre);
    let is_held_back = !can_load || found.iter().any(|found| found.id == "kernel-argument");
    if machine.hardware.is_empty() {
        found.extend(no_hardware(machine));
    } else if !is_held_back {
        found.extend(other_driver(machine));
    }
    found.extend(stray_overlay(machine));
    found.extend(closed_card(machine));
    found
}

fn running(machine: &Machine) -> Option<&Kernel> {
    let mut kernels = machine.installed_kernels.iter();
    kernels.find(|kernel| kernel.release == machine.kernel)
}

/// The known distribution that this system is or derives from; empty if there is none.
fn distribution(machine: &Machine) -> &str {
    let mut family = machine.system.family.iter().map(String::as_str);
    let known = family.find(|id| ["ubuntu", "debian", "fedora", "arch"].contains(id));
    known.unwrap_or_default()
}

fn unfit_kernel(machine: &Machine) -> Option<Obstacle> {
    let release = &machine.kernel;
    let cause = if is_too_old(release) {
        format!("Ochre needs Linux {SERIES}, and this is {release}.")
    } else if machine.rust == Some(false) {
        format!("Linux {release} was built without CONFIG_RUST.")
    } else {
        return None;
    };
    let mut others = machine.installed_kernels.iter();
    Some(
        if let Some(other) = others.rfind(|other| other.module.is_some()) {
            let remedy = format!("Choose Linux {} in the boot loader:", other.release);
            obstacle("kernel", cause, &remedy, &[REBOOT])
        } else if distribution(machine) == "debian" && !machine.system.codename.is_empty() {
            let flavour = if machine.system.architecture == "aarch64" {
                "arm64"
            } else {
                "amd64"
            };
            let suite = &machine.system.codename;
            let install =
                format!("sudo apt install linux-{{image,headers}}-{flavour}/{suite}-backports");
            obstacle(
                "kernel",
                cause,
                "Install the kernel of Debian's backports:",
                &[&install, REBOOT],
            )
        } else {
            let remedy = format!("Install and boot a Linux {SERIES} with CONFIG_RUST.");
            obstacle("kernel", cause, &remedy, &[])
        },
    )
}

/// The commands that have DKMS build for a release, and put the result in its initramfs.
fn dkms_commands(release: &str) -> [String; 2] {
    [
        format!("sudo dkms autoinstall -k {release}"),
        "sudo ochrectl refresh".into(),
    ]
}

fn missing_module(machine: &Machine, release: &str) -> Option<Obstacle> {
    let mut kernels = machine.installed_kernels.iter();
    let has_module = kernels.any(|kernel| kernel.release == release && kernel.module.is_some());
    let is_running = release == machine.kernel;
    if has_module || machine.failed_builds.contains_key(release) {
        return None;
    }
    let cause = format!("Linux {release} has no module of Ochre.");
    let headers = match distribution(machine) {
        _ if machine.headers && is_running => None,
        "debian" if !machine.dkms && !is_running => None,
        "debian" => Some(format!("sudo apt install linux-headers-{release}")),
        "ubuntu" => Some(format!(
            "sudo apt install linux-headers-{release} linux-lib-rust-{release}"
        )),
        "fedora" => Some(format!("sudo dnf install kernel-devel-{release}")),
        "arch" => Some("sudo pacman -S linux-headers".into()),
        _ => None,
    };
    let (remedy, build) = match distribution(machine) {
        _ if machine.dkms => (
            "Have DKMS build it, with the kernel's headers:",
            dkms_commands(release),
        ),
        "debian" if !is_running => (
            "Install a package for it, from Ochre's source:",
            [
                format!("make deb KVER={release}"),
                format!("sudo apt install ./out/prebuilt/ochre-modules-{release}_*.deb"),
            ],
        ),
        "debian" => (
            "Install its packages, from Ochre's source:",
            ["make deb", "sudo apt install ./out/ochre*.deb"].map(String::from),
        ),
        _ => (
            "Build it in Ochre's source, with the kernel's headers:",
            ["make build", "sudo make install"]
                .map(|make| format!("{make} KDIR=/lib/modules/{release}/build")),
        ),
    };
    let commands = Vec::from_iter(headers.iter().chain(&build).map(String::as_str));
    Some(obstacle("no-module", cause, remedy, &commands))
}

/// Nothing mends the build for an older kernel, which is often kept beside the one in use.
fn failed_build(machine: &Machine, kernel: &Kernel) -> Option<Obstacle> {
    let release = &kernel.release;
    let verdict = machine.failed_builds.get(release)?;
    if is_too_old(release) || kernel.module.is_some() {
        return None;
    }
    let cause = format!("DKMS could not build Ochre for Linux {release}: {verdict}");
    let remedy = format!(
        "The log is {}. Mend that, and then:",
        machine::build_log(release)
    );
    let [build, refresh] = dkms_commands(release);
    Some(obstacle(
        "build-failed",
        cause,
        &remedy,
        &[&build, &refresh],
    ))
}

fn refused_signature(machine: &Machine) -> Option<Obstacle> {
    let mut kernels = running(machine)
        .into_iter()
        .chain(&machine.installed_kernels);
    let (release, refusal) = kernels.find_map(|kernel| Some((&kernel.release, kernel.refusal?)))?;
    let cause = format!(
        "Signatures are enforced, and Linux {release} refuses the module: {}.",
        refusal.cause()
    );
    let certificate = match distribution(machine) {
        _ if !machine.dkms => "CERTIFICATE.der",
        "ubuntu" => "/var/lib/shim-signed/mok/MOK.der",
        _ => "/var/lib/dkms/mok.pub",
    };
    let enrol = format!("sudo mokutil --import {certificate}");
    Some(match refusal {
        Refusal::UnknownKey => {
            let remedy =
                "Enrol the key, and choose \"Enroll MOK\" on the screen that the reboot shows:";
            obstacle("unknown-key", cause, remedy, &[&enrol, REBOOT])
        }
        Refusal::Unsigned => {
            let install = match distribution(machine) {
                "debian" | "ubuntu" if !machine.dkms => "sudo apt install ./out/ochre-dkms_*.deb",
                _ => "sudo make install DKMS=1",
            };
            let remedy =
                "Have DKMS build it, which signs it if openssl is installed. In Ochre's source:";
            obstacle("unsigned", cause, remedy, &[install])
        }
    })
}

fn kernel_argument(machine: &Machine) -> Option<Obstacle> {
    let mut hardware = machine.hardware.iter();
    let has_framebuffer = hardware.any(|hardware| hardware.backend == "firmware");
    let is_in_the_way = |word: &&String| match word.split_once('=') {
        Some(("module_blacklist", names)) => names.split(',').any(|name| name == DRIVER),
        _ => *word == "nomodeset" && !has_framebuffer,
    };
    let word = machine.kernel_arguments.iter().find(is_in_the_way)?;
    let cause = format!("The kernel's command line has {word}, which keeps Ochre off the display.");
    let remedy = "Take it out of the boot loader's settings, such as /etc/default/grub, and then:";
    Some(obstacle("kernel-argument", cause, remedy, &[REBOOT]))
}

/// Any driver's card will do, since seats and changing leases work on top of it.
fn no_hardware(machine: &Machine) -> Option<Obstacle> {
    if machine.raspberry_pi {
        let cause = "This Raspberry Pi has booted without Ochre's overlay.".into();
        let (remedy, enable) = ("Install it, which turns vc4 off:", "sudo ochrectl enable");
        return Some(obstacle("other-driver", cause, remedy, &[enable, REBOOT]));
    }
    let cause = "There is no card, and no hardware that Ochre can drive.".into();
    let remedy = "Give a virtual machine a display, or boot a physical one through UEFI.";
    let is_bare = machine.cards.iter().all(|card| card.driver.is_none());
    is_bare.then(|| obstacle("no-hardware", cause, remedy, &[]))
}

fn other_driver(machine: &Machine) -> Option<Obstacle> {
    let (chosen, all) = (&machine.boot.hardware, &machine.hardware);
    // An idle device is the GPU behind a framebuffer, unless nothing at all is driven.
    let is_all_idle = all.iter().all(|hardware| hardware.driver.is_none());
    let left = all.iter().find(|hardware| {
        let is_chosen = chosen.is_empty() || chosen.contains(&hardware.address);
        is_chosen && !hardware.ochre && (hardware.driver.is_some() || is_all_idle)
    })?;
    let driver = left.driver.as_deref().unwrap_or("no driver");
    let cause = format!("{} is with {driver}, not with Ochre.", left.name);
    Some(if machine.boot.enabled {
        let remedy = "Ochre is enabled, so reboot. If this boot came after that, stop the desktop; this says why:";
        let take = format!("sudo ochrectl take-over {}", left.name);
        obstacle("other-driver", cause, remedy, &[&take])
    } else {
        let commands = ["sudo ochrectl enable", REBOOT];
        obstacle("other-driver", cause, "Make Ochre its driver:", &commands)
    })
}

fn stray_overlay(machine: &Machine) -> Option<Obstacle> {
    let cause = "Ochre is disabled, but its overlay still keeps vc4 off.".into();
    let commands = ["sudo ochrectl disable", REBOOT];
    (machine.boot.overlay && !machine.boot.enabled)
        .then(|| obstacle("stray-overlay", cause, "Remove the overlay:", &commands))
}

/// Users may not open the cards of other seats, so access to one card is enough.
fn closed_card(machine: &Machine) -> Option<Obstacle> {
    let ours = || machine.cards.iter().filter(|card| card.ochre);
    let card = ours()
        .next()
        .filter(|_| !ours().any(|card| card.accessible))?;
    let cause = format!("This user may not open {}.", card.node);
    Some(match card.group.as_deref() {
        None | Some("root" | "UNKNOWN") => obstacle(
            "permissions",
            cause,
            "Log in at the machine's own screen, or use sudo.",
            &[],
        ),
        Some(group) => {
            let remedy = "Log in at the machine's own screen, or join its group and log in again:";
            obstacle(
                "permissions",
                cause,
                remedy,
                &[&format!("sudo usermod -aG {group} \"$USER\"")],
            )
        }
    })
}

#[cfg(test)]
mod tests;
