// SPDX-License-Identifier: GPL-2.0

//! QEMU's command line, and the files it names.

use std::fs::{self, File};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, ensure};
use harness::protocol::PORT;
use harness::{Arch, Device, Kernel, Machine, Result};

use crate::board::{pc, raspi, virt};
use crate::display::{self, vhost_user, virgl};
use crate::options::Setup;

/// The files of one boot, in its own folder.
pub const QMP: &str = "qmp";
pub const LINK: &str = "link";
pub const LOG: &str = "kernel.log";
pub const INITRD: &str = "initrd";

/// The kit's image of this build's files.
pub const PAYLOAD: &str = "payload.erofs";

/// The socket on which a head's VNC server listens.
pub fn vnc_socket(dir: &Path, head: u32) -> PathBuf {
    dir.join(format!("vnc{head}"))
}

/// The heads that have a VNC server.
pub fn vnc_heads(setup: &Setup) -> Range<u32> {
    let machine = &setup.machine;
    // A server's own refreshes would lose pans on the Raspberry Pi; see `Vm::screendump`.
    let has_vnc =
        machine.device.has_vnc() && machine.device != Device::Raspi && !setup.has_gl_windows();
    0..machine.cards * machine.heads * u32::from(has_vnc)
}

fn from_environment(name: &str) -> Result<PathBuf> {
    let path =
        std::env::var_os(name).with_context(|| format!("{name} is not set: use `make vm`"))?;
    Ok(path.into())
}

/// The folder with the kernel, the start of the initrd, and the image of this build's files.
pub fn kit() -> Result<PathBuf> {
    from_environment("OCHRE_KIT")
}

/// The image of the guest's Debian.
pub fn root_image() -> Result<PathBuf> {
    from_environment("OCHRE_ROOT")
}

/// A path as the value of a QEMU option, where commas are doubled.
pub fn escaped(path: &Path) -> String {
    path.to_string_lossy().replace(',', ",,")
}

/// Appends what differs from boot to boot to the kit's initrd.
fn write_initrd(setup: &Setup, dir: &Path) -> Result {
    let files = dir.join("ochre");
    fs::create_dir(&files)?;
    fs::write(
        files.join("machine.json"),
        serde_json::to_vec(&setup.machine)?,
    )?;
    if let Some(command) = &setup.command {
        fs::write(files.join("command"), command)?;
    }
    if setup.share.is_some() {
        fs::write(files.join("share"), "")?;
    }
    fs::copy(kit()?.join("initrd.cpio"), dir.join(INITRD))?;
    let readable = Command::new("chmod")
        .args(["-R", "a+rX"])
        .arg(files)
        .status()?;
    ensure!(readable.success(), "chmod failed");
    add_to_initrd(dir, "ochre")
}

/// Appends a folder of this boot's to its initrd, with files in place of links.
pub fn add_to_initrd(dir: &Path, folder: &str) -> Result {
    let status = Command::new("sh")
        .args([
            "-c",
            "find \"$0\" | cpio --quiet -oL -H newc -R 0:0",
            folder,
        ])
        .current_dir(dir)
        .stdout(File::options().append(true).open(dir.join(INITRD))?)
        .status()?;
    ensure!(status.success(), "cpio failed");
    Ok(())
}

/// A command line in the making.
pub struct Launch {
    pub qemu: Command,
    pub kernel_args: Vec<String>,
    /// The suffix of QEMU's virtio device names on this machine.
    pub bus: &'static str,
    /// Where this boot's files are.
    pub dir: PathBuf,
}

impl Launch {
    pub fn option(&mut self, name: &str, value: &str) {
        self.qemu.arg(name).arg(value);
    }
}

fn memory(machine: &Machine) -> &'static str {
    match machine.kernel {
        Kernel::Debug => "4G",
        _ => "3G",
    }
}

/// Whether the guest has one CPU, and a clock on which each instruction takes a nanosecond.
pub fn counts_instructions() -> bool {
    std::env::var("OCHRE_ACCEL").as_deref() == Ok("icount")
}

/// The options for the processors and the memory, where a board leaves the choice.
pub fn resources(machine: &Machine) -> [&'static str; 4] {
    // A second CPU that the kernel left alone would go on running the firmware's code.
    let cpus = if counts_instructions() { "1" } else { "2" };
    ["-smp", cpus, "-m", memory(machine)]
}

/// Gives a machine that has virtio its cards, its disks and its ports.
fn add_devices(setup: &Setup, launch: &mut Launch) -> Result {
    let (machine, kit, dir, bus) = (&setup.machine, kit()?, launch.dir.clone(), launch.bus);
    let (here, memory) = (escaped(&dir), memory(machine));
    launch.qemu.args(resources(machine));
    let mut option = |name: &str, value: &str| launch.option(name, value);
    if machine.device == Device::VirtioMmio {
        option("-global", "virtio-mmio.force-legacy=false");
    }
    if machine.device == Device::VhostUser {
        option(
            "-object",
            &format!("memory-backend-memfd,id=ram,size={memory},share=on"),
        );
        option("-machine", "memory-backend=ram");
        let name = vhost_user::SOCKET;
        option(
            "-chardev",
            &format!("socket,id={name},path={here}/{name},server=on,wait=on"),
        );
    }

    for card in 0..machine.cards {
        let port = if setup.has_root_port { ",bus=root" } else { "" };
        option("-device", &(display::device(machine, card) + port));
    }

    if setup.tablet {
        option("-device", &format!("virtio-tablet-{bus}"));
    }

    let payload = ("payload", kit.join(PAYLOAD), "on");
    let disks = match &setup.disk {
        // Its boot loader brings another initrd, so this boot's files come as a disk.
        Some(disk) => vec![
            ("image", disk.clone(), "off"),
            payload,
            ("initrd", dir.join(INITRD), "on"),
        ],
        None => vec![("image", root_image()?, "on"), payload],
    };
    for (id, path, read_only) in disks {
        option(
            "-drive",
            &format!(
                "if=none,id={id},format=raw,readonly={read_only},file={}",
                escaped(&path)
            ),
        );
        option(
            "-device",
            &format!("virtio-blk-{bus},drive={id},serial={id}"),
        );
    }
    if let Some(share) = &setup.share {
        let path = escaped(share);
        option(
            "-fsdev",
            &format!("local,id=share,security_model=none,multidevs=remap,path={path}"),
        );
        option(
            "-device",
            &format!("virtio-9p-{bus},fsdev=share,mount_tag=share"),
        );
    }

    option("-chardev", &format!("file,id=log,path={here}/{LOG}"));
    option("-serial", "chardev:log");
    option("-device", &format!("virtio-serial-{bus},max_ports=2"));
    option(
        "-device",
        &format!("virtserialport,chardev=link,name={PORT}"),
    );
    if setup.command.is_none() {
        option("-chardev", "stdio,id=terminal,signal=off");
        option("-device", "virtconsole,chardev=terminal");
    }
    Ok(())
}

/// The command that starts the machine, paused, with its files in `dir`.
pub fn command(setup: &Setup, dir: &Path) -> Result<Command> {
    write_initrd(setup, dir)?;
    let (machine, kit, here) = (&setup.machine, kit()?, escaped(dir));
    let mut launch = Launch {
        qemu: Command::new(match machine.arch {
            Arch::X86_64 => "qemu-system-x86_64",
            Arch::Arm64 => "qemu-system-aarch64",
        }),
        // The kernel's own suites would run at every boot.
        kernel_args: vec!["loglevel=5 panic=-1 kunit.filter_glob=ochre*".into()],
        bus: "pci",
        dir: dir.into(),
    };
    match (machine.arch, machine.device) {
        (_, Device::Raspi) => raspi::describe(setup, &mut launch)?,
        (Arch::Arm64, _) => virt::describe(setup, &mut launch)?,
        (Arch::X86_64, _) => pc::describe(setup, &mut launch),
    }
    if machine.device != Device::Raspi {
        add_devices(setup, &mut launch)?;
    }

    let Launch {
        mut qemu,
        mut kernel_args,
        ..
    } = launch;
    let mut option = |name: &str, value: &str| {
        qemu.arg(name).arg(value);
    };
    option("-qmp", &format!("unix:{here}/{QMP},server=on,wait=off"));
    option(
        "-chardev",
        &format!("socket,id=link,path={here}/{LINK},server=on,wait=off"),
    );
    for head in vnc_heads(setup) {
        let mut server = format!("unix:{},id=vnc{head}", escaped(&vnc_socket(dir, head)));
        if let Some((card, output)) = display::console(machine, head) {
            server += &format!(",display={card},head={output}");
        }
        option("-vnc", &server);
    }
    if counts_instructions() {
        option("-accel", "tcg,thread=single");
        option("-icount", "shift=0");
    }
    if setup.has_gl_windows() {
        kernel_args.extend(virgl::forced_heads(machine));
    }
    kernel_args.extend(display::kernel_args(machine)?);
    kernel_args.extend_from_slice(&setup.kernel_args);
    if setup.disk.is_some() {
        // GRUB's `smbios` command reads an OEM string.
        let words = kernel_args.join(" ").replace(',', ",,");
        option("-smbios", &format!("type=11,value={words}"));
    } else {
        option("-kernel", &kit.join("vmlinuz").to_string_lossy());
        option("-initrd", &dir.join(INITRD).to_string_lossy());
        option("-append", &kernel_args.join(" "));
    }
    // The machine stays to be looked at after it has gone down.
    option("-action", "reboot=shutdown,shutdown=pause");

    match (machine.device.has_3d(), setup.window) {
        (false, false) => option("-display", "none"),
        (false, true) => option("-display", "sdl"),
        (true, false) => virgl::without_window(&mut qemu),
        (true, true) => virgl::with_windows(&mut qemu),
    }
    qemu.args(["-nodefaults", "-no-user-config", "-S"])
        .args(&setup.qemu_args);
    if setup.command.is_some() {
        qemu.stdin(Stdio::null());
    }
    qemu.stderr(Stdio::piped());
    Ok(qemu)
}
