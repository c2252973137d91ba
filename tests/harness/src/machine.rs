// SPDX-License-Identifier: GPL-2.0

//! The description of a virtual machine, shared by the host that builds it and the tests in it.

use std::sync::OnceLock;
use std::time::Duration;

use serde::{Deserialize, Serialize};

/// The display hardware.
#[derive(Clone, Copy, Debug, Deserialize, Eq, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Device {
    /// virtio-gpu on PCI.
    Virtio,
    /// virtio-gpu with a VGA side, on which firmware leaves a console.
    VirtioVga,
    /// virtio-gpu on a memory-mapped transport.
    VirtioMmio,
    /// virtio-gpu that reads only bounce buffers, as in a confidential guest.
    VirtioSwiotlb,
    /// virtio-gpu behind an IOMMU.
    VirtioIommu,
    /// virtio-gpu whose host renders OpenGL, through virgl.
    VirtioGl,
    /// The same with a VGA side, which makes it the boot display, as a real machine has one.
    VirtioVgaGl,
    /// `VirtioGl` with blob resources, host-visible memory, and Vulkan through Venus.
    VirtioVenus,
    /// virtio-gpu in QEMU's `vhost-user-gpu`, which has no VNC server.
    VhostUser,
    /// QEMU's standard VGA, on which firmware leaves a console.
    Bochs,
    /// The same registers with no VGA side.
    BochsDisplay,
    /// The same registers with no legacy ports.
    SecondaryVga,
    /// A device that Ochre does not drive, and whose C driver keeps buffers in video memory.
    Qxl,
    /// No display at all.
    None,
    /// The framebuffer that UEFI leaves.
    Uefi,
    /// The framebuffer that SeaBIOS leaves.
    Vesa,
    /// The framebuffer that a boot loader leaves, and describes in the device tree.
    Simplefb,
    /// The firmware of a Raspberry Pi 3.
    Raspi,
}

/// The guest's architecture.
#[derive(Clone, Copy, Debug, Deserialize, Eq, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Arch {
    X86_64,
    Arm64,
}

impl Device {
    /// Whether the virtio backend drives it.
    pub fn is_virtio(self) -> bool {
        matches!(self, Self::Virtio | Self::VirtioVga | Self::VirtioMmio) || self.varies_the_host()
    }

    /// Whether it is a virtio GPU whose host works otherwise, or reaches memory otherwise.
    pub fn varies_the_host(self) -> bool {
        matches!(
            self,
            Self::VirtioSwiotlb | Self::VirtioIommu | Self::VhostUser
        ) || self.has_3d()
    }

    /// Whether its host renders for the guest.
    pub fn has_3d(self) -> bool {
        matches!(self, Self::VirtioGl | Self::VirtioVgaGl | Self::VirtioVenus)
    }

    /// Whether it has blob resources, host-visible memory and the Venus capset.
    pub fn has_venus(self) -> bool {
        self == Self::VirtioVenus
    }

    /// Whether VNC can show its heads and their cursors, and resize or connect them.
    pub fn has_vnc(self) -> bool {
        !matches!(self, Self::VhostUser | Self::None)
    }

    /// Whether a second driver can follow the first. `vhost-user-gpu` exits after a reset.
    pub fn survives_reset(self) -> bool {
        self != Self::VhostUser
    }

    /// Whether the Bochs backend drives it.
    pub fn is_bochs(self) -> bool {
        matches!(self, Self::Bochs | Self::BochsDisplay | Self::SecondaryVga)
    }

    /// Whether the firmware backend drives it, in one fixed mode.
    pub fn is_firmware(self) -> bool {
        matches!(self, Self::Uefi | Self::Vesa | Self::Simplefb)
    }

    /// Whether QEMU can pull it out of the running machine.
    pub fn is_pluggable(self) -> bool {
        matches!(self, Self::SecondaryVga)
    }
}

/// Whose driver the machine loads.
#[derive(Clone, Copy, Debug, Deserialize, Eq, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Driver {
    Ochre,
    /// The kernel's C driver for the device.
    Upstream,
    /// The same, behind a proxy that each test attaches.
    Proxy,
    /// The driver in `samples/`, for Bochs VGA.
    Sample,
    /// No module is loaded at boot.
    None,
}

/// Which kernel the machine boots.
#[derive(Clone, Copy, Debug, Deserialize, Eq, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Kernel {
    Fast,
    /// With KASAN, lockdep, kmemleak and fault injection.
    Debug,
    /// Debian's own binary.
    Debian,
}

impl Kernel {
    /// How long to wait on this kernel for something that must happen.
    pub fn patience(self) -> Duration {
        Duration::from_secs(30) * self.slowdown()
    }

    /// The factor by which time limits grow on this kernel.
    pub fn slowdown(self) -> u32 {
        match self {
            Self::Fast => 1,
            Self::Debian => 2,
            Self::Debug => 6,
        }
    }
}

/// A machine's place in the test plan. Each role runs fewer tests than the one before it.
#[derive(Clone, Copy, Debug, Deserialize, Eq, Ord, PartialEq, PartialOrd, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Role {
    /// Runs every test that applies.
    Primary,
    /// Stands for a backend or transport: leaves out the tests marked `once`.
    Backend,
    /// A variation on another machine: runs only the tests marked `everywhere`.
    Variant,
}

/// One virtual machine.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Machine {
    pub arch: Arch,
    pub device: Device,
    /// How many such devices there are. The host numbers their heads in a row.
    pub cards: u32,
    /// Heads per device, all connected at the start of each test.
    pub heads: u32,
    /// The preferred mode of every head.
    pub size: (u32, u32),
    /// Bits per pixel of the firmware's framebuffer: 32, or 16 or 24 on `vesa`.
    pub depth: u32,
    pub driver: Driver,
    /// The module parameters given at boot.
    pub params: String,
    pub kernel: Kernel,
    pub role: Role,
}

impl Machine {
    /// Whether its pixels take a way to the screen that no machine of an earlier role tests.
    pub fn has_own_pixel_path(&self) -> bool {
        self.role <= Role::Backend || self.device.varies_the_host()
    }

    /// Whether it can suspend to RAM. QEMU's `virt` cannot.
    pub fn has_s3(&self) -> bool {
        self.arch == Arch::X86_64
    }

    /// The name that Ochre's cards report.
    pub fn card_name(&self) -> &'static str {
        match self.device.is_virtio() {
            true => "virtio_gpu",
            false => "ochre",
        }
    }

    /// What the outputs' names begin with, as in `Virtual-1`.
    pub fn connector_type(&self) -> &'static str {
        match self.device.is_firmware() {
            true => "Unknown",
            false => "Virtual",
        }
    }

    /// The name of the module that drives the display, if any does.
    pub fn module(&self) -> Option<&'static str> {
        let driver = match self.driver {
            Driver::Proxy => Driver::Upstream,
            driver => driver,
        };
        Some(match (driver, self.device) {
            (Driver::None, _) => return None,
            (Driver::Ochre, _) => "ochre",
            (Driver::Sample, _) => "ochre_sample",
            // Debian's kernel has efifb and vesafb built in instead.
            (Driver::Upstream, device) if device.is_firmware() && self.kernel == Kernel::Debian => {
                return None;
            }
            (Driver::Upstream, Device::Uefi) => "efidrm",
            (Driver::Upstream, Device::Vesa) => "vesadrm",
            (Driver::Upstream, Device::Simplefb) => "simpledrm",
            (Driver::Upstream, Device::Raspi | Device::None) => return None,
            (Driver::Upstream, Device::Qxl) => "qxl",
            (Driver::Upstream, device) if device.is_virtio() => "virtio_gpu",
            (Driver::Upstream | Driver::Proxy, _) => "bochs",
        })
    }
}

/// The machine this program runs in.
///
/// # Panics
///
/// Outside the project's virtual machines, where tests must not run.
pub fn machine() -> &'static Machine {
    static MACHINE: OnceLock<Machine> = OnceLock::new();
    MACHINE.get_or_init(|| {
        let text = std::fs::read("/ochre/machine.json").expect("this program runs under `make vm`");
        serde_json::from_slice(&text).expect("the host describes the machine")
    })
}
