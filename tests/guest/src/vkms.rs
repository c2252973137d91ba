// SPDX-License-Identifier: GPL-2.0

//! A `vkms` device that is wired like a real GPU: fewer CRTCs than connectors, and shared overlays.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};

use crate::{Node, Outcome, node, process};

const CONFIGFS: &str = "/sys/kernel/config";
const NAME: &str = "wired";
pub const CRTCS: usize = 3;
/// For each connector, the mask of the CRTCs that can drive it.
pub const WIRING: [u32; 5] = [0b111, 0b111, 0b011, 0b110, 0b100];
pub const SHARED_OVERLAYS: usize = 3;

/// It goes when this is dropped.
pub struct Vkms {
    pub node: Node,
}

fn root() -> PathBuf {
    Path::new(CONFIGFS).join("vkms").join(NAME)
}

/// Makes an item, and links it to those of the items in `targets` that are in `mask`.
fn add(item: &str, (links, targets): (&str, &str), mask: u32) -> Outcome<PathBuf> {
    let dir = root().join(item);
    fs::create_dir(&dir)?;
    for index in (0..u32::BITS).filter(|index| mask & (1 << index) != 0) {
        let name = index.to_string();
        symlink(root().join(targets).join(&name), dir.join(links).join(name))?;
    }
    Ok(dir)
}

/// Only the debug kernel has the setting.
fn prove_locking(is_on: bool) {
    const SETTING: &str = "/sys/module/lockdep/parameters/prove_locking";
    if Path::new(SETTING).exists() {
        node::write(SETTING, u8::from(is_on));
    }
}

impl Vkms {
    /// Any commit on two CRTCs of `vkms` trips lockdep, its own last one included, and lockdep then
    /// stops for good. So it checks no order of locks while this device is there.
    pub fn create() -> Outcome<Self> {
        Self::wired(CRTCS, &WIRING)
    }

    pub fn with_one_head() -> Outcome<Self> {
        Self::wired(1, &[1])
    }

    fn wired(crtcs: usize, wiring: &[u32]) -> Outcome<Self> {
        const TO_CRTCS: (&str, &str) = ("possible_crtcs", "crtcs");
        process::run("modprobe", &["vkms", "create_default_dev=0"])?;
        if !Path::new(CONFIGFS).join("vkms").exists() {
            process::run("mount", &["-t", "configfs", "none", CONFIGFS])?;
        }
        remove();
        prove_locking(crtcs == 1);
        fs::create_dir(root())?;
        for crtc in 0..crtcs {
            add(&format!("crtcs/{crtc}"), TO_CRTCS, 0)?;
            for kind in [1, 2] {
                let plane = add(&format!("planes/{crtc}-{kind}"), TO_CRTCS, 1 << crtc)?;
                node::write(plane.join("type"), kind);
            }
        }
        for overlay in 0..SHARED_OVERLAYS {
            add(&format!("planes/{overlay}"), TO_CRTCS, (1 << crtcs) - 1)?;
        }
        for (index, crtcs) in wiring.iter().copied().enumerate() {
            add(&format!("encoders/{index}"), TO_CRTCS, crtcs)?;
            let links = ("possible_encoders", "encoders");
            add(&format!("connectors/{index}"), links, 1 << index)?;
        }
        let before = Node::with_connectors();
        node::write(root().join("enabled"), 1);
        let mut nodes = Node::with_connectors().into_iter();
        let node = nodes.find(|node| !before.contains(node));
        Ok(Self {
            node: node.expect("a new card"),
        })
    }

    pub fn set_connected(&self, connector: usize, is_connected: bool) {
        let status = root().join(format!("connectors/{connector}/status"));
        node::write(status, if is_connected { 1 } else { 2 });
    }
}

/// Also what a test that was killed has left.
fn remove() {
    let _ = fs::write(root().join("enabled"), "0");
    for group in ["planes", "connectors", "encoders", "crtcs"] {
        for item in node::names_in(root().join(group)) {
            let dir = root().join(group).join(item);
            for links in ["possible_crtcs", "possible_encoders"].map(|links| dir.join(links)) {
                for link in node::names_in(&links) {
                    let _ = fs::remove_file(links.join(link));
                }
            }
            let _ = fs::remove_dir(dir);
        }
    }
    let _ = fs::remove_dir(root());
    prove_locking(true);
}

impl Drop for Vkms {
    fn drop(&mut self) {
        remove();
    }
}
