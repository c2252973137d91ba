// SPDX-License-Identifier: GPL-2.0

//! The x86-64 machines.

use std::fs::File;
use std::os::unix::fs::MetadataExt;
use std::time::{Duration, Instant};

use harness::Device;

use crate::options::Setup;
use crate::qemu::{self, Launch};

/// Five levels of paging and byte-wise string moves would only cost time.
const EMULATED_CPU: &str = "max,la57=off,erms=off,fsrm=off";

/// The sandbox hides a /dev/kvm in which guests would hang.
fn kvm_works() -> bool {
    const MISC_MAJOR: u32 = 10;
    let device = File::options().read(true).write(true).open("/dev/kvm");
    std::env::var("OCHRE_ACCEL").as_deref() != Ok("tcg")
        && device
            .and_then(|file| file.metadata())
            .is_ok_and(|node| rustix::fs::major(node.rdev()) == MISC_MAJOR)
}

/// The rate of the TSC, which an emulated guest shares but cannot measure on a busy host.
fn tsc_khz() -> u64 {
    // SAFETY: Every x86-64 processor has RDTSC, and it touches no memory.
    let tsc = || unsafe { std::arch::x86_64::_rdtsc() };
    // Of several readings, the one least disturbed by the scheduler.
    let reading = || {
        let readings = (0..16).map(|_| (tsc(), Instant::now(), tsc()));
        readings
            .min_by_key(|(before, _, after)| after.wrapping_sub(*before))
            .expect("16 readings")
    };
    let (start_tsc, start, _) = reading();
    std::thread::sleep(Duration::from_millis(20));
    let (end_tsc, end, _) = reading();
    (end_tsc.wrapping_sub(start_tsc) as f64 / (end - start).as_secs_f64() / 1e3) as u64
}

pub fn describe(setup: &Setup, launch: &mut Launch) {
    let machine = &setup.machine;
    launch
        .kernel_args
        .push("console=ttyS0 no_timer_check".into());
    if qemu::counts_instructions() {
        launch.option("-cpu", EMULATED_CPU);
        launch
            .kernel_args
            .push("tsc=reliable tsc_early_khz=1000000".into());
    } else if kvm_works() {
        launch.option("-accel", "kvm");
        launch.option("-cpu", "host");
    } else {
        // A mode set on the primary VGA moves its legacy window. If a CPU on another thread ends an
        // interrupt just then, QEMU 10.0 loses the write, and that CPU's timer never fires again.
        let threads = match machine.device {
            Device::Bochs => "single",
            _ => "multi",
        };
        launch.option("-accel", &format!("tcg,thread={threads}"));
        launch.option("-cpu", EMULATED_CPU);
        launch
            .kernel_args
            .push(format!("tsc=reliable tsc_early_khz={}", tsc_khz()));
        // QEMU can abort if one emulated CPU moves a PCI BAR while another touches its APIC.
        // The guest's init starts the other CPUs once the bus has been scanned.
        launch.kernel_args.push("maxcpus=1".into());
    }
    if machine.device == Device::VirtioMmio {
        launch.option("-machine", "microvm,rtc=on");
        launch.bus = "device";
    } else if machine.device == Device::VirtioIommu {
        launch.option("-machine", "q35");
        launch.option("-device", "intel-iommu,intremap=off");
        // This logs the cause when a command gets an empty response.
        launch.option("-d", "guest_errors");
    } else if setup.has_root_port {
        launch.option("-machine", "q35");
        launch.option("-device", "pcie-root-port,id=root,chassis=1");
    } else {
        launch.option("-machine", "pc");
    }
    if machine.device == Device::Uefi {
        launch.option("-bios", "/usr/share/ovmf/OVMF.fd");
    }
}
