// SPDX-License-Identifier: GPL-2.0

//! Takes a device from the driver, and gives it back.

use std::fs;
use std::path::PathBuf;

use crate::{Node, Outcome, node};

/// The first card's place on its bus.
pub struct Binding {
    /// The driver's directory in sysfs.
    pub driver: PathBuf,
    pub device: String,
}

impl Binding {
    pub fn find() -> Self {
        let parent = Node::with_connectors()[0]
            .sysfs()
            .join("device")
            .canonicalize()
            .expect("a parent device");
        let on_bus = |(bus, driver)| {
            let driver = PathBuf::from(format!("/sys/bus/{bus}/drivers/{driver}"));
            let ours = |name: &String| {
                driver
                    .join(name)
                    .canonicalize()
                    .is_ok_and(|path| path.starts_with(&parent))
            };
            let device = node::names_in(&driver).into_iter().find(ours)?;
            Some(Self { driver, device })
        };
        [
            ("virtio", "ochre"),
            ("virtio", "virtio_gpu"),
            ("pci", "ochre"),
            ("platform", "ochre"),
            ("platform", "ochre-raspberrypi"),
        ]
        .into_iter()
        .find_map(on_bus)
        .expect("a bound device")
    }

    pub fn unbind(&self) -> Outcome {
        Ok(fs::write(self.driver.join("unbind"), &self.device)?)
    }

    pub fn bind(&self) -> Outcome {
        Ok(fs::write(self.driver.join("bind"), &self.device)?)
    }
}
