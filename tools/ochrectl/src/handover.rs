// SPDX-License-Identifier: GPL-2.0
//! Handing display hardware from its driver to Ochre and back, through sysfs.

use std::collections::BTreeSet;
use std::fmt::{self, Display, Formatter};
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use serde::Serialize;

use crate::boot::{Boot, kernels};
use crate::card::Card;
use crate::hardware::{Hardware, KINDS, Kind};
use crate::node::{DRIVER, SYSTEM_RUNTIME_DIR, names_in};
use crate::system;

#[derive(Serialize)]
struct Change {
    hardware: String,
    from: Option<String>,
    to: String,
}

#[derive(Default, Serialize)]
pub struct Changes {
    changes: Vec<Change>,
}

pub fn take_over(name: Option<&str>) -> Result<Changes> {
    let mut chosen = choose(name)?;
    // A firmware framebuffer in use lies on some idle device, which is better left alone:
    // binding that one would remove the framebuffer for good.
    if chosen.iter().any(|hardware| hardware.driver().is_some()) {
        chosen.retain(|hardware| hardware.driver().is_some());
    }
    load_module(DRIVER)?;
    let present = chosen.iter().filter(|hardware| hardware.dir().exists());
    let changes = present.map(Hardware::give_to_ochre);
    Ok(Changes {
        changes: changes.collect::<Result<_>>()?,
    })
}

pub fn hand_back(name: Option<&str>) -> Result<Changes> {
    let mut chosen = choose(name)?;
    chosen.retain(|hardware| hardware.is_ochres());
    ensure!(
        !chosen.is_empty(),
        "Ochre does not drive {}",
        name.unwrap_or("anything")
    );
    let changes = chosen.iter().map(|hardware| {
        let change = hardware.rebind(&hardware.former_driver()?)?;
        let _ = fs::remove_file(hardware.record());
        Ok(change)
    });
    Ok(Changes {
        changes: changes.collect::<Result<_>>()?,
    })
}

/// Gives hardware that has just appeared to Ochre, or takes it from Ochre if it is not `wanted`.
///
/// Other drivers are loading at this time, so the buses' probing must not be paused.
pub fn assign(hardware: &Hardware, wanted: bool) -> Result<Changes> {
    let (usual, module) = hardware.kind.usual_driver;
    let to_usual = || {
        if !hardware.kind.driver_dir(usual).exists() {
            modprobe(module)?;
        }
        hardware.rebind(usual)
    };
    let change = if wanted {
        modprobe(DRIVER)?;
        // Binding a real device removes the firmware framebuffer that lay on it.
        let is_left = hardware.dir().exists();
        let outcome = is_left.then(|| hardware.give_to_ochre()).transpose();
        // So may a probe that fails, which makes even a blacklisted driver better than none.
        let was_probed = hardware.kind.driver_dir(hardware.kind.driver).exists();
        match outcome {
            Err(error) if was_probed && hardware.driver().is_none() => {
                to_usual().with_context(|| format!("{error:#}"))?;
                return Err(error);
            }
            outcome => outcome?,
        }
    } else {
        let is_taken = hardware.is_ochres();
        is_taken.then(to_usual).transpose()?
    };
    Ok(Changes {
        changes: change.into_iter().collect(),
    })
}

pub fn require_root() -> Result<()> {
    ensure!(
        rustix::process::geteuid().is_root(),
        "only root may change a device's driver"
    );
    Ok(())
}

fn choose(name: Option<&str>) -> Result<Vec<Hardware>> {
    require_root()?;
    match name {
        Some(name) => Ok(vec![Hardware::named(name)?]),
        None => Hardware::all(),
    }
}

/// Loads a module without letting it bind to whatever happens to be idle.
fn load_module(module: &str) -> Result<()> {
    let is_registered = |kind: &Kind| kind.driver_dir(module).exists();
    if KINDS.iter().any(is_registered) {
        return Ok(());
    }
    let switches = KINDS
        .iter()
        .map(|kind| kind.bus_dir().join("drivers_autoprobe"));
    let paused: Vec<_> = switches
        .filter(|switch| {
            fs::read_to_string(switch).is_ok_and(|state| state.trim() == "1")
                && fs::write(switch, "0").is_ok()
        })
        .collect();
    let outcome = modprobe(module);
    for switch in paused {
        fs::write(&switch, "1").with_context(|| format!("cannot restore {}", switch.display()))?;
    }
    outcome
}

/// Loads Ochre so that it takes no hardware. At boot, probing cannot be paused.
pub fn load_without_hardware(is_at_boot: bool) -> Result<()> {
    if kernels::is_ochre_loaded() {
        return Ok(());
    } else if !is_at_boot {
        return load_module(DRIVER);
    } else if Boot::read()?.enabled {
        return modprobe(DRIVER);
    }
    let off = BTreeSet::from_iter(KINDS.iter().map(|kind| format!("{}=0", kind.backend)));
    let words = [DRIVER].into_iter().chain(off.iter().map(String::as_str));
    system::run("modprobe", &Vec::from_iter(words)).context("cannot load ochre")?;
    Ok(())
}

fn modprobe(module: &str) -> Result<()> {
    system::run("modprobe", &[module]).with_context(|| format!("cannot load {module}"))?;
    Ok(())
}

impl Hardware {
    fn is_ochres(&self) -> bool {
        self.driver().as_deref() == Some(self.kind.driver)
    }

    fn give_to_ochre(&self) -> Result<Change> {
        if let Some(former) = self.driver().filter(|_| !self.is_ochres()) {
            fs::create_dir_all(SYSTEM_RUNTIME_DIR)
                .and_then(|()| fs::write(self.record(), former))
                .with_context(|| format!("cannot write {}", self.record().display()))?;
        }
        self.rebind(self.kind.driver)
    }

    /// The file that remembers which driver it had.
    fn record(&self) -> PathBuf {
        Path::new(SYSTEM_RUNTIME_DIR).join(format!("{}.driver", self.name))
    }

    fn former_driver(&self) -> Result<String> {
        let recorded = fs::read_to_string(self.record()).ok();
        if let Some(driver) = recorded.filter(|driver| self.kind.driver_dir(driver).exists()) {
            return Ok(driver);
        }
        let (driver, module) = self.kind.usual_driver;
        if !self.kind.driver_dir(driver).exists() {
            load_module(module)
                .with_context(|| format!("{} has no other driver to go back to", self.name))?;
        }
        Ok(driver.to_owned())
    }

    /// `virtio_gpu` leaks a buffer that is drawn to while it is being unbound, and then warns.
    /// The console's blinking cursor is enough, so keep it off the display for that time.
    fn silence_virtio_gpu(&self) -> Option<Card> {
        // Its card hangs off the transport, one level above the virtio device.
        let nodes = names_in(self.dir().join("../drm"));
        let card = nodes.iter().find(|node| node.starts_with("card"))?;
        Card::hold_dark(&Path::new("/dev/dri").join(card)).ok()
    }

    /// If the new driver refuses the hardware, the old one gets it again.
    fn rebind(&self, driver: &str) -> Result<Change> {
        let Self { kind, name } = self;
        let from = self.driver();
        if from.as_deref() != Some(driver) {
            ensure!(
                self.kind.driver_dir(driver).exists(),
                "{driver} is not registered on the {} bus",
                kind.bus
            );
            let write =
                |driver: &str, file| fs::write(self.kind.driver_dir(driver).join(file), name);
            if let Some(former) = &from {
                ensure!(
                    !self.has_supplies(),
                    "{name} stays with {former}: between two drivers its display would lose power, \
                     and neither can set it up again"
                );
                let _held = (former == "virtio_gpu").then(|| self.silence_virtio_gpu());
                write(former, "unbind")
                    .with_context(|| format!("cannot unbind {name} from {former}"))?;
            }
            if let Err(error) = write(driver, "bind") {
                let holder = from
                    .filter(|former| write(former, "bind").is_ok())
                    .unwrap_or("no driver".into());
                bail!(
                    "{driver} refused {name}, which now has {holder}: {error}; the kernel log may say why"
                );
            }
        }
        Ok(Change {
            hardware: name.clone(),
            from,
            to: driver.to_owned(),
        })
    }
}

impl Display for Changes {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        self.changes
            .iter()
            .try_for_each(|Change { hardware, from, to }| {
                writeln!(
                    out,
                    "{hardware}: {} -> {to}",
                    from.as_deref().unwrap_or("no driver")
                )
            })
    }
}
