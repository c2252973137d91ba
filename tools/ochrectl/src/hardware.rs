// SPDX-License-Identifier: GPL-2.0
//! The display hardware that Ochre can drive, as sysfs shows it.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use crate::node::{DRIVER, link_name, names_in};

/// Hardware that Ochre can drive.
pub struct Kind {
    pub bus: &'static str,
    /// A pattern, in which `*` stands for any text.
    pub modalias: &'static str,
    /// Ochre's name on the bus.
    pub driver: &'static str,
    /// What else drives it: the driver's name on the bus, and the module that may hold it.
    pub usual_driver: (&'static str, &'static str),
    /// The module parameter that turns Ochre's backend for it off.
    pub backend: &'static str,
}

/// Real devices come first: binding one removes the firmware framebuffer that lay on it.
pub const KINDS: &[Kind] = &[
    Kind {
        bus: "virtio",
        modalias: "virtio:d00000010v*",
        driver: DRIVER,
        usual_driver: ("virtio_gpu", "virtio_gpu"),
        backend: "virtio",
    },
    Kind {
        bus: "pci",
        modalias: "pci:v00001234d00001111*",
        driver: DRIVER,
        usual_driver: ("bochs-drm", "bochs"),
        backend: "bochs",
    },
    Kind {
        bus: "platform",
        modalias: "of:*Cbrcm,bcm2708-fb",
        driver: "ochre-raspberrypi",
        usual_driver: ("bcm2708_fb", "bcm2708_fb"),
        backend: "raspberrypi",
    },
    Kind {
        bus: "platform",
        modalias: "platform:efi-framebuffer*",
        driver: DRIVER,
        usual_driver: ("efi-framebuffer", "efidrm"),
        backend: "firmware",
    },
    Kind {
        bus: "platform",
        modalias: "platform:vesa-framebuffer*",
        driver: DRIVER,
        usual_driver: ("vesa-framebuffer", "vesadrm"),
        backend: "firmware",
    },
    Kind {
        bus: "platform",
        modalias: "platform:coreboot-framebuffer*",
        driver: DRIVER,
        usual_driver: ("coreboot-framebuffer", "corebootdrm"),
        backend: "firmware",
    },
    Kind {
        bus: "platform",
        modalias: "platform:simple-framebuffer*",
        driver: DRIVER,
        usual_driver: ("simple-framebuffer", "simpledrm"),
        backend: "firmware",
    },
    Kind {
        bus: "platform",
        modalias: "of:*Csimple-framebuffer*",
        driver: DRIVER,
        usual_driver: ("simple-framebuffer", "simpledrm"),
        backend: "firmware",
    },
];

/// Matches as udev does, for the patterns above.
fn matches(pattern: &str, text: &str) -> bool {
    let Some((start, pattern)) = pattern.split_once('*') else {
        return pattern == text;
    };
    text.strip_prefix(start).is_some_and(|text| {
        let mut rests = (0..=text.len()).filter_map(|skipped| text.get(skipped..));
        rests.any(|rest| matches(pattern, rest))
    })
}

impl Kind {
    pub fn bus_dir(&self) -> PathBuf {
        Path::new("/sys/bus").join(self.bus)
    }

    pub fn driver_dir(&self, driver: &str) -> PathBuf {
        self.bus_dir().join("drivers").join(driver)
    }
}

#[derive(Clone)]
pub struct Hardware {
    pub kind: &'static Kind,
    pub name: String,
}

impl Hardware {
    /// Like `present`, but fails if there is none.
    pub fn all() -> Result<Vec<Self>> {
        let found = Self::present();
        ensure!(
            !found.is_empty(),
            "there is no virtio GPU, Bochs VGA, Raspberry Pi or firmware framebuffer here"
        );
        Ok(found)
    }

    pub fn present() -> Vec<Self> {
        let on_bus = |kind: &'static Kind| {
            let names = names_in(kind.bus_dir().join("devices"));
            names.into_iter().map(move |name| Self { kind, name })
        };
        let is_of_its_kind = |hardware: &Self| {
            fs::read_to_string(hardware.dir().join("modalias"))
                .is_ok_and(|alias| matches(hardware.kind.modalias, alias.trim_end()))
        };
        KINDS
            .iter()
            .flat_map(on_bus)
            .filter(is_of_its_kind)
            .collect()
    }

    /// Finds it by its name or its address.
    pub fn named(name: &str) -> Result<Self> {
        let all = Self::all()?;
        let found = all
            .iter()
            .find(|hardware| hardware.name == name || hardware.address() == name);
        found.cloned().with_context(|| {
            let known: Vec<_> = all.iter().map(|hardware| hardware.name.as_str()).collect();
            format!(
                "{name:?} is not among what Ochre can drive here: {}",
                known.join(", ")
            )
        })
    }

    /// A name that holds from boot to boot. Virtio devices are numbered as they are found, so
    /// theirs is the transport's.
    pub fn address(&self) -> String {
        // Its device tree node was renamed, but stored udev rules still use the old name.
        if self.kind.backend == "raspberrypi" {
            return "soc:fb".into();
        }
        let transport = || {
            let dir = fs::canonicalize(self.dir()).ok()?;
            Some(dir.parent()?.file_name()?.to_str()?.to_owned())
        };
        (self.kind.bus == "virtio")
            .then(transport)
            .flatten()
            .unwrap_or_else(|| self.name.clone())
    }

    pub fn dir(&self) -> PathBuf {
        self.kind.bus_dir().join("devices").join(&self.name)
    }

    /// Whether its device tree node names anything that its driver has to keep on.
    pub fn has_supplies(&self) -> bool {
        let is_supply = |name: &String| {
            matches!(&name[..], "clocks" | "power-domains") || name.ends_with("-supply")
        };
        self.kind.backend == "firmware"
            && names_in(self.dir().join("of_node")).iter().any(is_supply)
    }

    pub fn driver(&self) -> Option<String> {
        link_name(self.dir().join("driver"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn aliases_name_their_backends() {
        for (alias, backend) in [
            ("virtio:d00000010v00001AF4", Some("virtio")),
            ("virtio:d00000012v00001AF4", None),
            ("platform:simple-framebuffer", Some("firmware")),
            (
                "of:NframebufferT(null)Csimple-framebuffer",
                Some("firmware"),
            ),
            (
                "of:NframebufferT(null)Capple,simple-framebufferCsimple-framebuffer",
                Some("firmware"),
            ),
            ("of:Nsimple-framebufferT(null)Cother", None),
            ("of:NfbT(null)Cbrcm,bcm2708-fb", Some("raspberrypi")),
            ("of:NfbT(null)Cbrcm,bcm2708-fbx", None),
        ] {
            let kind = KINDS.iter().find(|kind| matches(kind.modalias, alias));
            assert_eq!(kind.map(|kind| kind.backend), backend, "{alias}");
        }
    }
}
