// SPDX-License-Identifier: GPL-2.0
//! Revoking a seat's access to the devices that it loses.
//!
//! A new seat in udev alone would leave the former seat's programs reading. So each device is
//! taken from its driver and given back, which ends every file that is open on it.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use super::rules::Rules;
use super::udev;
use crate::input::Input;
use crate::node::names_in;

const USB_DEVICES: &str = "/sys/bus/usb/devices";
const BLOCK_DEVICES: &str = "/sys/class/block";

/// The sysfs paths of the devices to rebind. None is a descendant of another.
#[derive(Default)]
pub struct Replug(Vec<PathBuf>);

impl Replug {
    /// Finds what changes seats, and refuses what could not be closed without harm.
    pub fn plan(before: &Rules, after: &Rules) -> Result<Self> {
        if before.ports == after.ports {
            return Ok(Self::default());
        }
        let has_moved = |dir: &Path| {
            udev::port_of(dir).is_ok_and(|port| before.seat_of(&port) != after.seat_of(&port))
        };
        // Without the root hubs, `usbN`, and the interfaces, `N-N:N.N`.
        let mut usb = names_in(USB_DEVICES);
        usb.retain(|name| name.contains('-') && !name.contains(':'));
        let mut moved =
            BTreeSet::from_iter(in_sysfs(USB_DEVICES, &usb).filter(|dir| has_moved(dir)));
        for input in Input::all() {
            if has_moved(input.dir()) {
                moved.extend(fs::canonicalize(input.dir().join("device")));
            }
        }
        let is_behind = |dir: &Path| dir.ancestors().skip(1).any(|above| moved.contains(above));
        let hardware = Vec::from_iter(moved.iter().filter(|dir| !is_behind(dir)).cloned());
        hardware.iter().try_for_each(|dir| check(dir))?;
        Ok(Self(hardware))
    }

    /// A failure does not keep the other devices from being closed.
    pub fn carry_out(&self) -> Result<()> {
        let outcomes = Vec::from_iter(self.0.iter().map(|dir| rebind(dir)));
        outcomes.into_iter().collect()
    }
}

fn in_sysfs(list: &str, names: &[String]) -> impl Iterator<Item = PathBuf> {
    let list = Path::new(list);
    names
        .iter()
        .filter_map(|name| list.join(name).canonicalize().ok())
}

fn check(hardware: &Path) -> Result<()> {
    let shown = hardware.display();
    // A USB device that is not authorised has no driver, and nothing that is open.
    ensure!(
        hardware.join("driver/unbind").exists() || hardware.join("authorized").exists(),
        "{shown} cannot change seats: it has no driver that could close it to the old one"
    );
    let disks = names_in(BLOCK_DEVICES);
    for disk in in_sysfs(BLOCK_DEVICES, &disks).filter(|disk| disk.starts_with(hardware)) {
        let node = Path::new("/dev").join(disk.file_name().unwrap_or_default());
        let opened = File::options()
            .read(true)
            .custom_flags(libc::O_EXCL | libc::O_NONBLOCK)
            .open(&node);
        ensure!(
            opened.err().and_then(|error| error.raw_os_error()) != Some(libc::EBUSY),
            "{} is in use, and would be unplugged by changing seats; unmount it first",
            node.display()
        );
    }
    Ok(())
}

fn rebind(hardware: &Path) -> Result<()> {
    // It may have been unplugged since.
    let (Ok(driver), Some(name)) = (hardware.join("driver").canonicalize(), hardware.file_name())
    else {
        return Ok(());
    };
    ["unbind", "bind"].into_iter().try_for_each(|step| {
        fs::write(driver.join(step), name.as_encoded_bytes())
            .with_context(|| format!("cannot {step} {}; plug it in again", hardware.display()))
    })
}
