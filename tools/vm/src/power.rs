// SPDX-License-Identifier: GPL-2.0

//! The host's part in the tests that need a machine of their own. `tests/power` plays the guest's.

use std::fs::{self, File};

use anyhow::ensure;
use harness::{Arch, Device, Picture, Result};
use tempfile::TempDir;

use crate::options::{Options, Setup};
use crate::session::{Ending, Session};
use crate::{output, qemu};

const BACKENDS: &[Device] = &[Device::Virtio, Device::Bochs, Device::Uefi, Device::Vesa];
const ADAPTERS: &[Device] = &[Device::Virtio, Device::Bochs];

type Scenario = fn(Setup) -> Result;

const X86_64: &[(&str, &[Device], Scenario)] = &[
    ("hibernate", BACKENDS, hibernate),
    ("hibernate-with-3d", &[Device::VirtioGl], hibernate),
    ("suspend-with-no-reset", &[Device::VirtioGl], keeps_state),
    ("reboot", BACKENDS, |setup| goes_down(setup, "guest-reset")),
    ("power-off", BACKENDS, |setup| {
        goes_down(setup, "guest-shutdown")
    }),
    ("reboot-with-blobs", &[Device::VirtioVenus], boots_twice),
    ("kexec", ADAPTERS, |setup| kexec(setup, false)),
    ("crash-kexec", ADAPTERS, |setup| kexec(setup, true)),
    ("panic", BACKENDS, shows_panic),
    ("no-scanouts", &[Device::Bochs], without_scanouts),
    ("small-host", &[Device::Virtio], small_host),
];
const ARM64: &[(&str, &[Device], Scenario)] =
    &[("reboot-amid-flips", &[Device::VirtioMmio], reboots_often)];

/// Runs the scenarios whose names have one of the words in `filters`. Returns whether all passed.
pub fn run_all(options: &Options, filters: &str) -> Result<bool> {
    let mut all_passed = true;
    let scenarios = match options.arch {
        Arch::X86_64 => X86_64,
        Arch::Arm64 => ARM64,
    };
    for &(scenario, devices, play) in scenarios {
        for &device in devices {
            let mut setup = Setup::new(device, options.kernel);
            setup.machine.arch = options.arch;
            setup.machine.driver = options.driver;
            let name = format!("{}: power/{scenario}", setup.name());
            if !filters.is_empty() && !filters.split_whitespace().any(|part| name.contains(part)) {
                continue;
            }
            setup.command = Some(format!("ochre-power {scenario}"));
            setup.timeout = Some(options.timeout.unwrap_or(300 * options.kernel.slowdown()));
            let outcome = play(setup);
            match &outcome {
                Ok(()) => println!("ok   {name}"),
                Err(error) => println!("FAIL {name}\n{error:#}"),
            }
            let failure = outcome.as_ref().err().map(|error| format!("{error:#}"));
            output::tally(&name, failure.as_deref())?;
            all_passed &= outcome.is_ok();
        }
    }
    Ok(all_passed)
}

fn ends(session: &mut Session, expected: &Ending) -> Result {
    let ending = session.run(|_| Ok(false))?;
    ensure!(
        ending == *expected,
        "the machine ended as {ending:?}; see {}",
        session.vm.save_log()?
    );
    Ok(())
}

fn hibernate(mut setup: Setup) -> Result {
    let dir = TempDir::new()?;
    let swap = dir.path().join("swap");
    File::create(&swap)?.set_len(2 << 30)?;
    let drive = format!(
        "if=none,id=swap,format=raw,cache=unsafe,file={}",
        qemu::escaped(&swap)
    );
    let arguments = [
        "-drive",
        &drive,
        "-device",
        "virtio-blk-pci,drive=swap",
        "-action",
        "reboot=reset",
    ];
    setup.qemu_args = arguments.map(String::from).into();
    setup.kernel_args.push("resume=/dev/vdc".into());
    if setup.machine.device.is_virtio() {
        setup.machine.heads = 2;
    }
    ends(&mut Session::start(&setup)?, &Ending::Exited(0))
}

/// Only on PCI Express can QEMU leave a device unreset across a suspend.
fn keeps_state(mut setup: Setup) -> Result {
    setup.has_root_port = true;
    setup.qemu_args = ["-global", "virtio-gpu-gl-pci.x-pcie-pm-no-soft-reset=on"]
        .map(String::from)
        .into();
    ends(&mut Session::start(&setup)?, &Ending::Exited(0))
}

fn goes_down(mut setup: Setup, reason: &str) -> Result {
    setup.kernel_args.push("console=tty0".into());
    ends(&mut Session::start(&setup)?, &Ending::Down(reason.into()))
}

/// About one reboot in three has an interrupt during the device's reset, which must not be handled.
fn reboots_often(setup: Setup) -> Result {
    let reset = Ending::Down("guest-reset".into());
    (0..12).try_for_each(|_| ends(&mut Session::start(&setup)?, &reset))
}

fn boots_twice(mut setup: Setup) -> Result {
    let share = TempDir::new()?;
    setup.share = Some(share.path().into());
    setup.qemu_args = ["-action", "reboot=reset"].map(String::from).into();
    ends(&mut Session::start(&setup)?, &Ending::Exited(0))
}

fn kexec(mut setup: Setup, by_crash: bool) -> Result {
    let share = TempDir::new()?;
    setup.share = Some(share.path().into());
    if by_crash {
        setup.kernel_args.push("crashkernel=384M".into());
    }
    let mut session = Session::start(&setup)?;
    // The guest waits for its first answer, so these are there in time.
    fs::copy(qemu::kit()?.join("vmlinuz"), share.path().join("vmlinuz"))?;
    fs::copy(session.vm.file(qemu::INITRD), share.path().join("initrd"))?;
    if !by_crash {
        return ends(&mut session, &Ending::Exited(0));
    }
    // The log has a panic in it. The guest itself fails if its second kernel warns.
    let ending = session.serve(|_| Ok(false));
    ensure!(
        matches!(ending, Ok(Ending::Exited(0))),
        "{ending:?}; see {}",
        session.vm.save_log()?
    );
    Ok(())
}

fn shows_panic(mut setup: Setup) -> Result {
    setup.kernel_args.push("panic=0".into());
    let mut session = Session::start(&setup)?;
    let ending = session.serve(|vm| {
        let log = fs::read(vm.file(qemu::LOG))?;
        let panicked = String::from_utf8_lossy(&log).contains("not syncing: sysrq triggered crash");
        Ok(panicked && is_panic_screen(&vm.viewer(0)?.screen()?))
    });
    let name = format!("{}-panic", session.vm.name);
    let picture = output::save_png(&name, &session.vm.viewer(0)?.screen()?)?;
    let log = session.vm.save_log()?;
    ensure!(
        matches!(ending, Ok(Ending::Stopped)),
        "{ending:?}; see {picture} and {log}"
    );
    Ok(())
}

/// The kernel draws a few white lines across the middle of a black screen.
fn is_panic_screen(screen: &Picture) -> bool {
    let third = screen.pixels.len() / 3;
    let white = |pixels: &[u32]| pixels.iter().filter(|&&pixel| pixel == 0xff_ffff).count();
    screen
        .pixels
        .iter()
        .all(|&pixel| pixel == 0 || pixel == 0xff_ffff)
        && (500..third / 10).contains(&white(&screen.pixels[third..2 * third]))
}

fn small_host(mut setup: Setup) -> Result {
    setup.qemu_args = ["-global", "virtio-gpu-device.max_hostmem=7M"]
        .map(String::from)
        .into();
    ends(&mut Session::start(&setup)?, &Ending::Exited(0))
}

/// The device without scanouts is added as a second card, since the host watches the first.
fn without_scanouts(mut setup: Setup) -> Result {
    setup.qemu_args = ["-device", "virtio-gpu-pci,max_outputs=0"]
        .map(String::from)
        .into();
    ends(&mut Session::start(&setup)?, &Ending::Exited(0))
}
