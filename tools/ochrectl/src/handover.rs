// SPDX-License-Identifier: GPL-2.0
//! Handing display hardware from its driver to Ochre and back, through sysfs.

use std::fmt::{self, Display, Formatter};
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, bail, ensure};
use serde::Serialize;

use crate::card::{Card, DRIVER, SYSTEM_RUNTIME_DIR, link_name, names_in};

/// Hardware that Ochre can drive.
struct Kind {
    bus: &'static str,
    modalias_prefix: &'static str,
    /// What else drives it: the driver's name on the bus, and the module that may hold it.
    usual_driver: (&'static str, &'static str),
}

/// Real devices come first: binding one removes the firmware framebuffer that lay on it.
const KINDS: &[Kind] = &[
    Kind {
        bus: "virtio",
        modalias_prefix: "virtio:d00000010v",
        usual_driver: ("virtio_gpu", "virtio_gpu"),
    },
    Kind {
        bus: "pci",
        modalias_prefix: "pci:v00001234d00001111",
        usual_driver: ("bochs-drm", "bochs"),
    },
    Kind {
        bus: "platform",
        modalias_prefix: "platform:efi-framebuffer",
        usual_driver: ("efi-framebuffer", "efidrm"),
    },
    Kind {
        bus: "platform",
        modalias_prefix: "platform:vesa-framebuffer",
        usual_driver: ("vesa-framebuffer", "vesadrm"),
    },
    Kind {
        bus: "platform",
        modalias_prefix: "platform:simple-framebuffer",
        usual_driver: ("simple-framebuffer", "simpledrm"),
    },
];

struct Hardware {
    kind: &'static Kind,
    name: String,
}

#[derive(Serialize)]
struct Change {
    hardware: String,
    from: Option<String>,
    to: String,
}

#[derive(Serialize)]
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
    let changes = present.map(|hardware| {
        if let Some(former) = hardware.driver().filter(|driver| driver != DRIVER) {
            fs::create_dir_all(SYSTEM_RUNTIME_DIR)
                .and_then(|()| fs::write(hardware.record(), former))
                .with_context(|| format!("cannot write {}", hardware.record().display()))?;
        }
        hardware.rebind(DRIVER)
    });
    Ok(Changes {
        changes: changes.collect::<Result<_>>()?,
    })
}

pub fn hand_back(name: Option<&str>) -> Result<Changes> {
    let mut chosen = choose(name)?;
    chosen.retain(|hardware| hardware.driver().as_deref() == Some(DRIVER));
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

fn choose(name: Option<&str>) -> Result<Vec<Hardware>> {
    ensure!(
        rustix::process::geteuid().is_root(),
        "only root may change a device's driver"
    );
    let mut found = Vec::new();
    for kind in KINDS {
        let all = names_in(bus_dir(kind.bus).join("devices"))
            .into_iter()
            .map(|name| Hardware { kind, name });
        found.extend(all.filter(|hardware| {
            fs::read_to_string(hardware.dir().join("modalias"))
                .is_ok_and(|alias| alias.starts_with(kind.modalias_prefix))
        }));
    }
    ensure!(
        !found.is_empty(),
        "there is no virtio GPU, Bochs VGA or firmware framebuffer here"
    );
    if let Some(name) = name {
        let known: Vec<_> = found.iter().map(|hardware| hardware.name.clone()).collect();
        found.retain(|hardware| hardware.name == name);
        ensure!(
            !found.is_empty(),
            "{name:?} is not among what Ochre can drive here: {}",
            known.join(", ")
        );
    }
    Ok(found)
}

fn bus_dir(bus: &str) -> PathBuf {
    Path::new("/sys/bus").join(bus)
}

/// Loads a module without letting it bind to whatever happens to be idle.
fn load_module(module: &str) -> Result<()> {
    let is_registered = |kind: &Kind| bus_dir(kind.bus).join("drivers").join(module).exists();
    if KINDS.iter().any(is_registered) {
        return Ok(());
    }
    let switches = KINDS
        .iter()
        .map(|kind| bus_dir(kind.bus).join("drivers_autoprobe"));
    let paused: Vec<_> = switches
        .filter(|switch| {
            fs::read_to_string(switch).is_ok_and(|state| state.trim() == "1")
                && fs::write(switch, "0").is_ok()
        })
        .collect();
    let outcome = Command::new("modprobe").arg(module).output();
    for switch in paused {
        fs::write(&switch, "1").with_context(|| format!("cannot restore {}", switch.display()))?;
    }
    let output = outcome.context("cannot run modprobe")?;
    ensure!(
        output.status.success(),
        "cannot load {module}: {}",
        String::from_utf8_lossy(&output.stderr).trim()
    );
    Ok(())
}

impl Hardware {
    fn dir(&self) -> PathBuf {
        bus_dir(self.kind.bus).join("devices").join(&self.name)
    }

    fn driver_dir(&self, driver: &str) -> PathBuf {
        bus_dir(self.kind.bus).join("drivers").join(driver)
    }

    fn driver(&self) -> Option<String> {
        link_name(self.dir().join("driver"))
    }

    /// The file that remembers which driver it had.
    fn record(&self) -> PathBuf {
        Path::new(SYSTEM_RUNTIME_DIR).join(format!("{}.driver", self.name))
    }

    fn former_driver(&self) -> Result<String> {
        let recorded = fs::read_to_string(self.record()).ok();
        if let Some(driver) = recorded.filter(|driver| self.driver_dir(driver).exists()) {
            return Ok(driver);
        }
        let (driver, module) = self.kind.usual_driver;
        if !self.driver_dir(driver).exists() {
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
                self.driver_dir(driver).exists(),
                "{driver} is not registered on the {} bus",
                kind.bus
            );
            let write = |driver: &str, file| fs::write(self.driver_dir(driver).join(file), name);
            if let Some(former) = &from {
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
