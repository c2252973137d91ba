// SPDX-License-Identifier: GPL-2.0

//! The guest's part in the tests that need a machine of their own. `ochre-vm power` plays the host's.

use std::fs::{self, File};
use std::io::Write;
use std::process::Command;
use std::thread;

use anyhow::{anyhow, ensure};
use guest::virtgpu::{Texture, venus};
use guest::{
    Card, Errno, Format, Framebuffer, Head, Outcome, Picture, busy, custom_mode, mode_size, paint,
    screen, system,
};
use harness::{Result, driver, host};
use rustix::system::{RebootCommand, reboot};

const SWAP: &str = "/dev/vdc";
const REBOOTED: &str = "/share/rebooted";
/// Marks the command line of the second kernel.
const SECOND_KERNEL: &str = "ochre_second_kernel";

fn main() -> Result {
    let outcome = match std::env::args().nth(1).as_deref() {
        Some("hibernate") => hibernate(),
        Some("hibernate-with-3d") => hibernate_with_3d(),
        Some("suspend-with-no-reset") => suspend_with_no_reset(),
        Some("reboot") => go_down_in_a_flood(RebootCommand::Restart),
        Some("power-off") => go_down_in_a_flood(RebootCommand::PowerOff),
        Some("reboot-amid-flips") => busy::amid_flips(|| Ok(reboot(RebootCommand::Restart)?)),
        Some("reboot-with-blobs") => reboot_with_blobs(),
        Some("kexec") => kexec(false),
        Some("crash-kexec") => kexec(true),
        Some("panic") => Showing::start(1).and_then(|_showing| crash()),
        Some("no-scanouts") => without_scanouts(),
        Some("small-host") => small_host(),
        other => Err(anyhow!("no such scenario: {other:?}").into()),
    };
    outcome.map_err(|failure| failure.0)
}

fn run(program: &str, arguments: &[&str]) -> Result {
    let status = Command::new(program).args(arguments).status()?;
    ensure!(status.success(), "{program}: {status}");
    Ok(())
}

/// A client with a different picture on every head.
struct Showing {
    card: Card,
    heads: Vec<(Head, Picture, Framebuffer)>,
}

impl Showing {
    fn start(seed: u32) -> Outcome<Self> {
        let card = Card::open();
        let mut heads = Vec::new();
        for (head, seed) in card.heads().into_iter().zip(seed..) {
            let mode = card.preferred_mode(&head);
            let picture = paint::pattern(mode_size(&mode), seed);
            let framebuffer = card.framebuffer_of(&picture, Format::Xrgb8888);
            card.show(&head, &mode, &framebuffer)?;
            heads.push((head, picture, framebuffer));
        }
        let showing = Self { card, heads };
        showing.check()?;
        Ok(showing)
    }

    fn check(&self) -> Outcome {
        self.heads
            .iter()
            .try_for_each(|(head, picture, _)| screen::expect(head, picture))
    }
}

/// A client whose picture only the host has.
struct Rendering {
    card: Card,
    head: Head,
    texture: Texture,
    picture: Picture,
}

impl Rendering {
    fn start() -> Outcome<Self> {
        let card = Card::open();
        let head = card.heads()[0];
        let mode = card.preferred_mode(&head);
        let (texture, picture) = (
            card.texture(mode_size(&mode))?,
            paint::pattern(mode_size(&mode), 1),
        );
        card.render(&texture, &picture, texture.whole())?;
        card.show(
            &head,
            &mode,
            &card.framebuffer_on(&texture, Format::Xrgb8888)?,
        )?;
        screen::expect(&head, &picture)?;
        Ok(Self {
            card,
            head,
            texture,
            picture,
        })
    }

    /// Checks that the host still has the picture, and that the context still draws.
    fn goes_on(&self) -> Outcome {
        let Self {
            card,
            head,
            texture,
            picture,
        } = self;
        screen::expect(head, picture)?;
        assert_eq!(card.download(texture)?.difference(picture), None);
        let next = paint::pattern(texture.size, 2);
        card.render(texture, &next, texture.whole())?;
        card.flip(head, card.framebuffer_on(texture, Format::Xrgb8888)?.id)?;
        screen::expect(head, &next)
    }
}

fn allow_hibernation() -> Result {
    run("mkswap", &["--quiet", SWAP])?;
    run("swapon", &[SWAP])?;
    Ok(fs::write("/sys/power/disk", "reboot")?)
}

fn hibernate_with_3d() -> Outcome {
    allow_hibernation()?;
    let rendering = Rendering::start()?;
    system::expect_sleep_refused(|| host::enter_sleep_state("disk"))?;
    rendering.goes_on()?;
    drop(rendering);
    host::enter_sleep_state("disk")?;
    Rendering::start()?.goes_on()
}

/// The device keeps its state in D3hot.
fn suspend_with_no_reset() -> Outcome {
    let rendering = Rendering::start()?;
    host::suspend()?;
    rendering.goes_on()
}

fn hibernate() -> Outcome {
    allow_hibernation()?;
    let showing = Showing::start(1)?;
    host::enter_sleep_state("disk")?;
    showing.check()?;
    for (head, picture, _) in &showing.heads {
        let next = paint::pattern(picture.size(), 99);
        let framebuffer = showing.card.framebuffer_of(&next, Format::Xrgb8888);
        showing.card.flip(head, framebuffer.id)?;
        screen::expect(head, &next)?;
    }
    Ok(())
}

fn go_down_in_a_flood(command: RebootCommand) -> Outcome {
    let quiet = host::screen(0)?;
    fs::write("/proc/sys/kernel/printk_devkmsg", "on\n")?;
    let open = |path| File::options().write(true).open(path);
    let consoles = [open("/dev/tty1")?, open("/dev/kmsg")?];
    // One writer takes turns. With two, messages pile up while the terminal has the console's lock,
    // and printk later draws them all with preemption off. On a slow host that stalls RCU.
    thread::spawn(move || {
        let mut turns = consoles.iter().cycle().zip(0u64..);
        turns.try_for_each(|(mut console, n)| {
            console.write_all(format!("<4>flood {n}\n").as_bytes())
        })
    });
    let first = host::wait_screen(0, "the flood to show", |seen| *seen != quiet)?;
    host::wait_screen(0, "the flood to go on", |seen| *seen != first)?;
    reboot(command)?;
    Err(anyhow!("the machine is still running").into())
}

/// QEMU keeps its window over a reboot, and aborts when the next kernel maps a blob of the same id.
fn reboot_with_blobs() -> Outcome {
    if fs::exists(REBOOTED)? {
        let blobs = venus::mapped_blobs(50, 2)?;
        assert_eq!([blobs[0][0], blobs[1][0]], [2, 0]);
        return Ok(());
    }
    let _blobs = venus::mapped_blobs(50, 1)?;
    fs::write(REBOOTED, "")?;
    reboot(RebootCommand::Restart)?;
    Err(anyhow!("the machine is still running").into())
}

fn crash() -> Outcome {
    fs::write("/proc/sysrq-trigger", "c")?;
    Err(anyhow!("the kernel did not panic").into())
}

/// Starts another kernel while a picture is up. After a crash, nothing has shut the device down.
fn kexec(by_crash: bool) -> Outcome {
    let command_line = fs::read_to_string("/proc/cmdline")?;
    if command_line.contains(SECOND_KERNEL) {
        return Showing::start(50).map(drop);
    }
    let (load, extra) = if by_crash {
        ("--load-panic", "nr_cpus=1")
    } else {
        ("--load", "")
    };
    let append = format!("--append={} {SECOND_KERNEL} {extra}", command_line.trim());
    run(
        "kexec",
        &[
            "--kexec-syscall",
            load,
            "/share/vmlinuz",
            "--initrd=/share/initrd",
            &append,
        ],
    )?;
    let _showing = Showing::start(1)?;
    if by_crash {
        return crash();
    }
    reboot(RebootCommand::Kexec)?;
    Err(anyhow!("the first kernel is still running").into())
}

/// The host has room for two 1024x768 pictures. Each request fails or shows, and the display recovers.
fn small_host() -> Outcome {
    let card = Card::open();
    let head = card.heads()[0];
    let mut kept = Vec::new();
    let sizes = [
        (1024, 768),
        (1920, 1200),
        (1024, 768),
        (1280, 1024),
        (1024, 768),
        (1600, 1200),
    ];
    for (seed, size) in (1..).zip(sizes) {
        let picture = paint::pattern(size, seed);
        let framebuffer = card.framebuffer_of(&picture, Format::Xrgb8888);
        match card.show(&head, &custom_mode(size), &framebuffer) {
            Ok(()) => screen::expect(&head, &picture)?,
            Err(errno) => println!("{size:?} is refused: {errno}"),
        }
        kept.push(framebuffer);
    }
    kept.into_iter()
        .try_for_each(|framebuffer| card.destroy(framebuffer))?;
    drop(card);
    Showing::start(20).map(drop)
}

fn without_scanouts() -> Outcome {
    let find = |kind: &str| {
        let names = guest::node::names_in("/dev/dri").into_iter();
        let cards = names.filter(|name| name.starts_with(kind));
        let mut cards = cards.flat_map(|name| Card::open_path(format!("/dev/dri/{name}")));
        cards.find(|card| {
            card.version()
                .is_ok_and(|version| version.name == "virtio_gpu")
        })
    };
    let (card, render) = (
        find("card").expect("a card"),
        find("renderD").expect("a render node"),
    );
    // Compositors pass over a card that answers so.
    assert_eq!(card.resources().err(), Some(Errno::OPNOTSUPP));
    assert_eq!(card.create_lease(&[]).err(), Some(Errno::OPNOTSUPP));
    let texture = render.texture((8, 8))?;
    render.map_resource(texture.handle, 256)?[9] = 7;
    host::suspend()?;
    assert_eq!(
        card.map_resource(card.import(render.export(texture.handle)?)?, 256)?[9],
        7
    );
    drop((card, render));
    Ok(driver::unload()?)
}
