// SPDX-License-Identifier: GPL-2.0

//! What the user asks for, on the command line or through the Makefile's variables.

use std::path::PathBuf;

use anyhow::{Context, ensure};
use harness::{Arch, Device, Driver, Kernel, Machine, Result, Role};
use serde::de::{DeserializeOwned, IntoDeserializer, value};

use crate::{board, display};

const MAX_HEADS: u32 = 16;
/// QEMU's VNC server shows no more than this.
const MAX_SIZE: (u32, u32) = (5120, 2160);
/// Neither virtio-gpu nor the Bochs adapter takes a smaller mode.
const MIN_SIDE: u32 = 64;

/// The machine to boot.
#[derive(clap::Args, Clone)]
pub struct Options {
    /// x86_64 or arm64
    #[arg(long, env = "OCHRE_ARCH", default_value = "x86_64", value_parser = named::<Arch>)]
    pub arch: Arch,
    /// virtio, virtio-vga, virtio-mmio, virtio-swiotlb, virtio-iommu, virtio-gl, virtio-venus,
    /// vhost-user, bochs, bochs-display, secondary-vga, uefi, vesa, simplefb or raspi
    #[arg(long, env = "OCHRE_DEVICE", default_value = "virtio", value_parser = named::<Device>)]
    device: Device,
    /// Heads of a virtio device, all connected
    #[arg(long, env = "OCHRE_HEADS", value_parser = clap::value_parser!(u32).range(1..=i64::from(MAX_HEADS)))]
    heads: Option<u32>,
    /// How many virtio devices
    #[arg(long, env = "OCHRE_CARDS", default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..=4))]
    cards: u32,
    /// The preferred mode
    #[arg(long, env = "OCHRE_SIZE", default_value = "1024x768", value_parser = size)]
    size: (u32, u32),
    /// Bits per pixel of the VESA framebuffer: 16, 24 or 32
    #[arg(long, env = "OCHRE_DEPTH", default_value_t = 32)]
    depth: u32,
    /// ochre, upstream, proxy, sample or none
    #[arg(long, env = "OCHRE_DRIVER", default_value = "ochre", value_parser = named::<Driver>)]
    pub driver: Driver,
    /// Module parameters
    #[arg(long, env = "OCHRE_PARAMS", default_value = "")]
    params: String,
    /// The kind of kernel that the kit holds
    #[arg(long, env = "OCHRE_KERNEL", default_value = "fast", value_parser = named::<Kernel>)]
    pub kernel: Kernel,
    /// A folder to show at /share
    #[arg(long, env = "OCHRE_SHARE")]
    share: Option<PathBuf>,
    /// More arguments for QEMU, split as a shell would
    #[arg(
        long,
        env = "OCHRE_QEMU_ARGS",
        default_value = "",
        allow_hyphen_values = true
    )]
    qemu_args: String,
    /// More words for the kernel's command line
    #[arg(long, env = "OCHRE_KERNEL_ARGS", default_value = "")]
    kernel_args: String,
    /// The source of a device tree overlay, for simplefb or raspi
    #[arg(long)]
    overlay: Option<PathBuf>,
    /// The kind of root image that the machine has
    #[arg(long, env = "OCHRE_IMAGE")]
    image: Option<String>,
    /// A raw disk to boot through its own boot loader, and write to, in place of the image
    #[arg(long)]
    disk: Option<PathBuf>,
    /// Seconds after which the machine is stopped
    #[arg(long, env = "OCHRE_TIMEOUT")]
    pub timeout: Option<u32>,
}

/// Everything that one boot depends on, besides the kit.
#[derive(Clone)]
pub struct Setup {
    pub machine: Machine,
    /// A shell command line. Without one, the user gets a shell.
    pub command: Option<String>,
    pub share: Option<PathBuf>,
    pub qemu_args: Vec<String>,
    pub kernel_args: Vec<String>,
    pub disk: Option<PathBuf>,
    pub overlay: Option<PathBuf>,
    /// Whether the machine has a pointing device.
    pub tablet: bool,
    /// Whether a PC's card is behind a PCI Express root port.
    pub has_root_port: bool,
    pub window: bool,
    pub timeout: Option<u32>,
}

impl Setup {
    /// One head of `device` on x86-64 at 1024x768, driven by Ochre.
    pub fn new(device: Device, kernel: Kernel) -> Self {
        Self {
            machine: Machine {
                arch: Arch::X86_64,
                device,
                cards: 1,
                heads: 1,
                size: (1024, 768),
                depth: 32,
                driver: Driver::Ochre,
                params: String::new(),
                kernel,
                role: Role::Primary,
            },
            command: None,
            share: None,
            qemu_args: Vec::new(),
            kernel_args: Vec::new(),
            disk: None,
            overlay: None,
            tablet: false,
            has_root_port: false,
            window: false,
            timeout: None,
        }
    }

    /// Whether QEMU draws windows with OpenGL, beside which it refuses VNC.
    pub fn has_gl_windows(&self) -> bool {
        self.window && self.machine.device.has_3d()
    }

    /// A name for messages and files.
    pub fn name(&self) -> String {
        let machine = &self.machine;
        let mut name = name_of(&machine.device);
        for (count, usual, unit) in [
            (machine.heads, 1, "heads"),
            (machine.cards, 1, "cards"),
            (machine.depth, 32, "bpp"),
        ] {
            if count != usual {
                name += &format!("-{count}{unit}");
            }
        }
        if machine.arch != Arch::X86_64 {
            name += &format!("-{}", name_of(&machine.arch));
        }
        name.extend(std::env::var("OCHRE_PAGES").map(|size| format!("-{size}")));
        if machine.kernel != Kernel::Fast {
            name += &format!("-{}", name_of(&machine.kernel));
        }
        name
    }
}

impl Options {
    /// Checks the options against each other. A virtio device gets `usual_heads` unless told otherwise.
    pub fn setup(&self, usual_heads: u32) -> Result<Setup> {
        // Further heads are connected through VNC.
        let has_heads = self.device.is_virtio() && self.device.has_vnc();
        let heads = self
            .heads
            .unwrap_or(if has_heads { usual_heads } else { 1 });
        let device = name_of(&self.device);
        ensure!(
            board::has(self.arch, self.device),
            "DEVICE: there is no {device} on {}",
            name_of(&self.arch)
        );
        ensure!(has_heads || heads == 1, "HEADS: {device} has one head");
        ensure!(
            self.device == Device::Virtio || self.cards == 1,
            "CARDS needs DEVICE=virtio"
        );
        ensure!(
            self.device == Device::Vesa || self.depth == 32,
            "DEPTH needs DEVICE=vesa"
        );

        let mut setup = Setup::new(self.device, self.kernel);
        setup.machine = Machine {
            arch: self.arch,
            heads,
            cards: self.cards * u32::from(self.device != Device::None),
            size: self.size,
            depth: self.depth,
            driver: self.driver,
            params: self.params.clone(),
            ..setup.machine
        };
        setup.share.clone_from(&self.share);
        setup.qemu_args = shlex::split(&self.qemu_args).context("QEMU_ARGS has an open quote")?;
        setup.kernel_args = vec![self.kernel_args.clone()];
        setup.disk.clone_from(&self.disk);
        setup.overlay.clone_from(&self.overlay);
        setup.tablet = self.image.as_deref() == Some("desktop");
        setup.timeout = self.timeout;
        display::kernel_args(&setup.machine)?;
        board::check(&setup)?;
        Ok(setup)
    }
}

fn named<T: DeserializeOwned>(name: &str) -> Result<T> {
    Ok(T::deserialize(
        IntoDeserializer::<value::Error>::into_deserializer(name),
    )?)
}

fn name_of(value: &impl serde::Serialize) -> String {
    serde_json::json!(value)
        .as_str()
        .unwrap_or_default()
        .to_owned()
}

fn size(text: &str) -> Result<(u32, u32)> {
    let sides = text
        .split_once('x')
        .and_then(|(w, h)| Some((w.parse().ok()?, h.parse().ok()?)));
    let (width, height) = sides.context("it should look like 1024x768")?;
    let (max_width, max_height) = MAX_SIZE;
    ensure!(
        (MIN_SIDE..=max_width).contains(&width) && (MIN_SIDE..=max_height).contains(&height),
        "it should be from {MIN_SIDE}x{MIN_SIDE} to {max_width}x{max_height}"
    );
    Ok((width, height))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_two_numbers_within_the_limits() {
        assert_eq!(size("1366x768").unwrap(), (1366, 768));
        for bad in [
            "",
            "1024",
            "x",
            "0x0",
            "63x64",
            "5121x768",
            "1024x768x2",
            "-1x5",
            "1e3x768",
        ] {
            assert!(size(bad).is_err(), "{bad}");
        }
    }

    #[test]
    fn an_unknown_device_is_refused_with_the_choices() {
        assert_eq!(named::<Device>("virtio-mmio").unwrap(), Device::VirtioMmio);
        assert!(
            named::<Device>("cirrus")
                .unwrap_err()
                .to_string()
                .contains("`bochs-display`")
        );
    }
}
