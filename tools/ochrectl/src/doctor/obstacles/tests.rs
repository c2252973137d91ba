// SPDX-License-Identifier: GPL-2.0

use super::super::machine::{Card, Drivable};
use super::*;

/// Debian on virtio, with the module from DKMS, before `enable`.
fn fresh_install() -> Machine {
    let release = format!("{SERIES}.1+deb13-amd64");
    let mut machine = Machine {
        kernel: release.clone(),
        rust: Some(true),
        headers: true,
        dkms: true,
        ..Default::default()
    };
    machine.system.family = vec!["debian".into()];
    machine.system.codename = "trixie".into();
    machine.installed_kernels.push(Kernel {
        release,
        module: Some("ochre.ko".into()),
        refusal: None,
    });
    machine.hardware.push(Drivable {
        name: "virtio0".into(),
        address: "0000:00:02.0".into(),
        backend: "virtio",
        driver: Some("virtio_gpu".into()),
        ..Default::default()
    });
    machine
}

fn working() -> Machine {
    let mut machine = fresh_install();
    (machine.loaded, machine.boot.enabled) = (true, true);
    (machine.hardware[0].driver, machine.hardware[0].ochre) = (Some(DRIVER.into()), true);
    machine
}

/// Checks that this is the only obstacle, and how its first command starts.
#[track_caller]
fn expect(machine: &Machine, id: &str, command: &str) {
    let found = on(machine);
    assert_eq!(Vec::from_iter(found.iter().map(|found| found.id)), [id]);
    let first = &found[0].commands[0];
    assert!(first.starts_with(command), "{first}");
}

#[test]
fn another_driver_counts_only_on_chosen_hardware() {
    expect(&fresh_install(), "other-driver", "sudo ochrectl enable");
    let mut machine = working();
    machine.hardware.push(Drivable::default());
    assert!(on(&machine).is_empty());
    machine.hardware[1].driver = Some("bochs-drm".into());
    expect(&machine, "other-driver", "sudo ochrectl take-over");
    machine.boot.hardware = vec!["0000:00:02.0".into()];
    assert!(on(&machine).is_empty());
}

#[test]
fn an_unfit_kernel_is_the_only_obstacle() {
    let mut machine = fresh_install();
    machine.kernel = "6.12.48+deb13-amd64".into();
    expect(&machine, "kernel", REBOOT);
    machine.installed_kernels.clear();
    expect(
        &machine,
        "kernel",
        "sudo apt install linux-{image,headers}-amd64/trixie-backports",
    );
    (machine.kernel, machine.rust) = ("10.0-rc1".into(), Some(false));
    assert!(on(&machine)[0].cause.contains("CONFIG_RUST"));
}

#[test]
fn a_missing_module_is_traced_to_its_cause() {
    let mut machine = fresh_install();
    machine.installed_kernels[0].module = None;
    expect(&machine, "no-module", "sudo dkms autoinstall -k");
    (machine.headers, machine.dkms) = (false, false);
    for (family, command) in [
        ("linuxmint ubuntu debian", "sudo apt install linux-headers-"),
        ("fedora", "sudo dnf install kernel-devel-"),
        ("manjaro arch", "sudo pacman -S linux-headers"),
        ("void", "make build"),
    ] {
        machine.system.family = family.split(' ').map(String::from).collect();
        expect(&machine, "no-module", command);
    }
    machine
        .failed_builds
        .insert(machine.kernel.clone(), "no space".into());
    expect(&machine, "build-failed", "sudo dkms autoinstall -k");
}

#[test]
fn a_failed_build_counts_for_a_later_kernel_and_not_for_an_older() {
    let mut machine = working();
    for release in ["6.12.1", "99.1.0"] {
        assert!(on(&machine).is_empty());
        machine.failed_builds.insert(release.into(), String::new());
        machine.installed_kernels.push(Kernel {
            release: release.into(),
            module: None,
            refusal: None,
        });
    }
    expect(&machine, "build-failed", "sudo dkms autoinstall -k 99.1.0");
}

#[test]
fn a_newer_kernel_without_the_module_is_named_before_it_is_booted() {
    let mut machine = working();
    for release in [
        "6.12.1".into(),
        format!("{SERIES}.0"),
        format!("{SERIES}.10"),
    ] {
        assert!(on(&machine).is_empty());
        machine.installed_kernels.push(Kernel {
            release,
            module: None,
            refusal: None,
        });
    }
    expect(
        &machine,
        "no-module",
        &format!("sudo apt install linux-headers-{SERIES}.10"),
    );
    machine.dkms = false;
    expect(&machine, "no-module", &format!("make deb KVER={SERIES}.10"));
}

#[test]
fn a_refused_signature_names_the_key_or_the_package_that_signs() {
    let mut machine = fresh_install();
    machine.installed_kernels[0].refusal = Some(Refusal::UnknownKey);
    expect(
        &machine,
        "unknown-key",
        "sudo mokutil --import /var/lib/dkms/mok.pub",
    );
    (machine.installed_kernels[0].refusal, machine.dkms) = (Some(Refusal::Unsigned), false);
    expect(&machine, "unsigned", "sudo apt install ./out/ochre-dkms");
}

#[test]
fn kernel_arguments_count_only_where_they_keep_ochre_out() {
    let mut machine = fresh_install();
    for (word, backend, id) in [
        ("module_blacklist=a,ochre", "firmware", "kernel-argument"),
        ("module_blacklist=ochre2", "virtio", "other-driver"),
        ("nomodeset", "virtio", "kernel-argument"),
        ("nomodeset", "firmware", "other-driver"),
    ] {
        (machine.kernel_arguments, machine.hardware[0].backend) = (vec![word.into()], backend);
        expect(&machine, id, "sudo");
    }
}

#[test]
fn a_native_driver_will_do_and_a_stray_overlay_is_named() {
    let mut machine = fresh_install();
    machine.hardware.clear();
    assert_eq!(on(&machine)[0].id, "no-hardware");
    machine.cards.push(Card {
        driver: Some("amdgpu".into()),
        ..Default::default()
    });
    assert!(on(&machine).is_empty());
    machine.raspberry_pi = true;
    expect(&machine, "other-driver", "sudo ochrectl enable");
    let mut machine = working();
    (machine.boot.enabled, machine.boot.overlay) = (false, true);
    expect(&machine, "stray-overlay", "sudo ochrectl disable");
}

#[test]
fn one_open_card_is_enough() {
    let mut machine = working();
    for accessible in [false, true] {
        machine.cards.push(Card {
            ochre: true,
            accessible,
            group: Some("video".into()),
            ..Default::default()
        });
    }
    assert!(on(&machine).is_empty());
    machine.cards.pop();
    expect(&machine, "permissions", "sudo usermod -aG video");
}
