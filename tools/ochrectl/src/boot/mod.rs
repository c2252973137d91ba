// SPDX-License-Identifier: GPL-2.0
//! Making Ochre the display driver at boot: `enable`, `disable`, and what `status` says of them.
//!
//! No C driver is ever kept from loading. Ochre only comes first, so whatever it does not take,
//! for whatever reason, is left to the C driver.

pub mod files;
pub mod initramfs;
pub mod kernels;
pub mod raspberrypi;
mod report;
mod settings;
pub mod signatures;

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use crate::handover::{self, Changes};
use crate::hardware::Hardware;
use crate::node::{DRIVER, SYSTEM_RUNTIME_DIR};
use crate::system;
use kernels::Kernel;
use raspberrypi::Firmware;
pub use report::{Boot, Report};
use settings::Choice;
pub use settings::plain;

const MODPROBE_FILE: &str = "/etc/modprobe.d/ochre-enable.conf";
/// It sorts after `80-drivers.rules`, which loads a device's modules.
const UDEV_FILE: &str = "/etc/udev/rules.d/81-ochre-enable.rules";
const DRACUT_FILE: &str = "/etc/dracut.conf.d/ochre-enable.conf";

fn is_enabled() -> bool {
    Path::new(UDEV_FILE).exists() || Path::new(MODPROBE_FILE).exists()
}

pub fn enable(names: &[String]) -> Result<Report> {
    handover::require_root()?;
    let firmware = Firmware::here()?;
    // A Pi has nothing for Ochre until it has booted with the overlay.
    let present = match firmware.takes_overlay() {
        true => Hardware::present(),
        false => Hardware::all()?,
    };
    let named = names.iter().map(|name| Hardware::named(name));
    let choice = Choice::new(&named.collect::<Result<Vec<_>>>()?, &present);
    // The running kernel need not have it: the next boot may be the first of a new one.
    ensure!(
        Kernel::installed()
            .iter()
            .any(|kernel| kernel.module.is_some()),
        "no installed kernel has the module {DRIVER}; `ochrectl doctor` says how to get one"
    );
    let rules = choice.udev_rules(&trusted_program()?)?;

    // udev may replay this boot's events, which must not take a display that is in use.
    for hardware in &present {
        mark_assigned(hardware)?;
    }
    let mut changes = vec![
        (MODPROBE_FILE.into(), Some(choice.modprobe_options().into())),
        (UDEV_FILE.into(), Some(rules.into())),
        (
            DRACUT_FILE.into(),
            system::has("dracut").then(|| settings::for_dracut(MODPROBE_FILE).into()),
        ),
    ];
    let mut warnings = Vec::new();
    if !choice.includes("raspberrypi") {
        changes.extend(firmware.turn_off()?);
    } else if firmware.takes_overlay() {
        changes.extend(firmware.turn_on(boots_with_module(&firmware)?)?);
    } else if firmware.is_pi() {
        warnings.push("no overlay was installed, which takes Debian's raspi-firmware and device trees; vc4 will take the display".into());
    }
    files::write_all_or_none(&changes, || {
        warnings.extend(initramfs::rebuild()?);
        Ok(())
    })?;
    Report::with(warnings)
}

pub fn disable() -> Result<Report> {
    handover::require_root()?;
    // Remove the overlay first: with it and without Ochre, a Pi has only a plain framebuffer.
    files::write_all(&Firmware::here()?.turn_off()?)?;
    let mut warning = None;
    if files::remove(MODPROBE_FILE)? | files::remove(UDEV_FILE)? | files::remove(DRACUT_FILE)? {
        warning = initramfs::rebuild()
            .context("the settings are removed, but an initramfs may still have them")?;
    }
    Report::with(warning.into_iter().collect())
}

/// Brings the next boot in step with the modules that are installed now. A new `kernel` has just
/// been given its initramfs.
pub fn refresh(kernel: Option<&str>) -> Result<()> {
    handover::require_root()?;
    let firmware = Firmware::here()?;
    files::write_all(&firmware.follow_module(boots_with_module(&firmware)?)?)?;
    let warning = match kernel.map(Kernel::of) {
        _ if !is_enabled() => None,
        None => initramfs::rebuild()?,
        // Debian keeps updating its older series beside the one in use.
        Some(kernel) if kernels::is_too_old(&kernel.release) => None,
        Some(kernel) => (!kernel.loads_ochre()).then(|| {
            let release = &kernel.release;
            format!("Ochre is enabled, but Linux {release} will boot without it; `ochrectl doctor` says why")
        }),
    };
    if let Some(warning) = warning {
        crate::warn(&format!("warning: {warning}"));
    }
    Ok(())
}

fn boots_with_module(firmware: &Firmware) -> Result<bool> {
    Ok(match firmware.kernel()? {
        Some(release) => Kernel::of(&release).loads_ochre(),
        None => Kernel::installed().iter().any(Kernel::loads_ochre),
    })
}

/// Does for one device what modprobe cannot: takes it from a driver that is built in or was
/// loaded earlier, or gives it up if it is not among the `chosen`.
pub fn assign(name: &str, chosen: &[String]) -> Result<Changes> {
    handover::require_root()?;
    let mut present = Hardware::present().into_iter();
    // A firmware framebuffer is gone by now if its GPU has found a driver.
    let Some(hardware) = present.find(|hardware| hardware.name == name) else {
        return Ok(Changes::default());
    };
    if assigned_mark(&hardware)?.exists() {
        return Ok(Changes::default());
    }
    mark_assigned(&hardware)?;
    let wanted = chosen.is_empty() || chosen.contains(&hardware.address());
    handover::assign(&hardware, wanted)
}

/// The inode tells a device from one that had its name earlier in this boot.
fn assigned_mark(hardware: &Hardware) -> Result<PathBuf> {
    let name = &hardware.name;
    let dir = fs::metadata(hardware.dir()).with_context(|| format!("{name} has gone"))?;
    Ok(Path::new(SYSTEM_RUNTIME_DIR).join(format!("{name}.{}.assigned", dir.ino())))
}

fn mark_assigned(hardware: &Hardware) -> Result<()> {
    let mark = assigned_mark(hardware)?;
    fs::create_dir_all(SYSTEM_RUNTIME_DIR)
        .and_then(|()| fs::write(&mark, ""))
        .with_context(|| format!("cannot write {}", mark.display()))
}

/// This program's path, which udev will run as root at each boot.
pub fn trusted_program() -> Result<PathBuf> {
    let program = std::env::current_exe().context("cannot find this program's file")?;
    for path in program.ancestors() {
        let shown = path.display();
        let metadata = fs::metadata(path).with_context(|| format!("cannot find {shown}"))?;
        ensure!(
            metadata.uid() == 0 && metadata.mode() & 0o002 == 0,
            "each boot would run {} as root, but others can change {shown}; \
             install ochrectl in /usr/local/bin",
            program.display()
        );
    }
    Ok(program)
}
