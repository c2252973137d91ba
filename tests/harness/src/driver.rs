// SPDX-License-Identifier: GPL-2.0

//! Loading and unloading the machine's display driver.
//!
//! After a test that used these, or left the driver unbound, the runner loads it afresh.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, ensure};

use crate::{Kernel, Result, machine, wait_until};

/// Exists while the module may differ from how it was loaded at boot.
const DISTURBED: &str = "/run/driver-disturbed";

fn module() -> Result<&'static str> {
    machine().module().context("this machine has no driver")
}

fn run(command: &mut Command) -> Result {
    let output = command
        .output()
        .with_context(|| format!("cannot run {command:?}"))?;
    let complaint = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "{command:?}: {}", complaint.trim());
    Ok(())
}

/// Has the runner load the module afresh after this test.
pub fn disturb() {
    fs::write(DISTURBED, "").expect("write to /run");
}

/// Loads the module with `params`, such as `"capture=1 non_desktop=2"`.
pub fn load(params: &str) -> Result {
    fs::write(DISTURBED, "")?;
    run(Command::new("modprobe")
        .args(["--first-time", module()?])
        .args(params.split_whitespace()))
}

/// Takes the console off the display and unloads the module. No file of it may be open.
pub fn unload() -> Result {
    fs::write(DISTURBED, "")?;
    let module = module()?;
    bind_console(false)?;
    // The last reference can be dropped from a work queue, after `close` has returned.
    let users = format!("/sys/module/{module}/refcnt");
    wait_until("the module to be unused", || {
        Ok(fs::read_to_string(&users)?.trim() == "0")
    })?;
    run(Command::new("rmmod").arg(module))
}

/// Unloads the module and loads it with `params`.
pub fn reload(params: &str) -> Result {
    unload()?;
    load(params)?;
    bind_console(true)
}

/// Puts the text console on the framebuffer, or takes it off.
pub fn bind_console(bound: bool) -> Result {
    for console in fs::read_dir("/sys/class/vtconsole")? {
        let console = console?.path();
        if fs::read_to_string(console.join("name"))?.contains("frame buffer") {
            fs::write(console.join("bind"), if bound { "1" } else { "0" })?;
        }
    }
    Ok(())
}

/// Loads the machine's driver for the first time, and keeps other display drivers from loading unasked.
pub fn start() -> Result {
    let mut settings = String::new();
    for module in [
        "ochre",
        "virtio_gpu",
        "bochs",
        "qxl",
        "efidrm",
        "vesadrm",
        "simpledrm",
    ] {
        settings += &format!("blacklist {module}\n");
    }
    if machine().device.is_firmware() {
        // The adapter behind the framebuffer stands for a GPU that Ochre does not know.
        settings += "options ochre bochs=0\n";
    }
    fs::create_dir_all("/etc/modprobe.d")?;
    fs::write("/etc/modprobe.d/machine.conf", settings)?;
    if machine().module().is_some() {
        load(&machine().params)?;
        fs::remove_file(DISTURBED)?;
        if machine().kernel == Kernel::Debian && machine().device.is_firmware() {
            // A built-in driver has had the framebuffer since boot.
            run(Command::new("ochrectl").arg("take-over"))?;
        }
    }
    Ok(())
}

/// Puts the driver back as it was at boot, if a test changed that.
pub(crate) fn restore() -> Result {
    let Some(module) = machine().module() else {
        return Ok(());
    };
    let bound = || (0..machine().cards).all(|n| Path::new(&format!("/dev/dri/card{n}")).exists());
    if bound() && !Path::new(DISTURBED).exists() {
        return Ok(());
    }
    if Path::new("/sys/module").join(module).exists() {
        unload()?;
    }
    if !machine().device.is_firmware() {
        fs::write("/sys/bus/pci/rescan", "1")?;
    }
    load(&machine().params)?;
    wait_until("the cards to return", || Ok(bound()))?;
    bind_console(true)?;
    Ok(fs::remove_file(DISTURBED)?)
}
