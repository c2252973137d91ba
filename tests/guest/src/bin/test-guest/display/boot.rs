// SPDX-License-Identifier: GPL-2.0

//! What the kernel's command line and the firmware say of the display.
//!
//! Each test exists only on a machine that `tools/test/boot-options` has set up for it. Most run
//! there on the C driver too.

use std::fs::{self, OpenOptions};
use std::path::Path;

use harness::driver;

use crate::fixture::*;

pub fn tests() -> Vec<Test> {
    vec![
        case!(video_sets_a_mode_and_forces_connectors).on(|_| booted_with("video=Virtual-1:904")),
        case!(no_program_inherits_the_consoles_rotation)
            .on(|m| booted_with("upside_down") && m.params.contains("overlays")),
        case!(video_insets_the_picture).on(|_| booted_with("margin_left")),
        case!(video_picks_a_smaller_firmware_mode).on(|_| booted_with("Unknown-1:640x480")),
        case!(video_turns_a_firmware_panel).on(|_| booted_with("video=Unknown-1:panel")),
        case!(a_known_panel_is_turned).on(|_| is_steam_deck()),
        case!(nomodeset_keeps_the_firmware_mode).on(|_| booted_with("nomodeset")),
        case!(coreboot_describes_the_frame).on(|_| Path::new(COREBOOT_TABLE).exists()),
    ]
}

// The values of `panel orientation`.
const UPSIDE_DOWN: u64 = 1;
const LEFT_SIDE_UP: u64 = 2;
pub const RIGHT_SIDE_UP: u64 = 3;

const COREBOOT_TABLE: &str = "/sys/bus/acpi/devices/GOOGCB00:00";

fn booted_with(word: &str) -> bool {
    node::read("/proc/cmdline").contains(word)
}

fn is_steam_deck() -> bool {
    fs::read_to_string("/sys/class/dmi/id/product_name").is_ok_and(|name| name == "Jupiter\n")
}

fn orientation() -> Outcome<Option<u64>> {
    let card = Card::open();
    let properties = card.properties(card.heads()[0].connector)?;
    Ok(properties.get("panel orientation").copied())
}

fn video_sets_a_mode_and_forces_connectors() -> Outcome {
    host::wait_screen(0, "the console in that mode", |seen| {
        seen.size() == (904, 600)
    })?;
    assert_eq!(orientation()?, Some(UPSIDE_DOWN));
    if let [_, forced_off, forced_on] = Card::open().heads()[..] {
        host::disconnect(forced_on.index)?;
        linger();
        let card = Card::open();
        assert!(!card.connector(forced_off.connector)?.connected);
        let connector = card.connector(forced_on.connector)?;
        assert!(connector.connected && !connector.modes.is_empty());
    }
    Ok(())
}

fn no_program_inherits_the_consoles_rotation() -> Outcome {
    const RED: u32 = 0xaa_0000;
    let console_is_turned = || {
        host::wait_screen(0, "a red first line at the bottom", |seen| {
            let colour = |y| seen.at(seen.width - 4, y) & 0xff_ffff;
            (colour(4), colour(seen.height - 4)) == (0, RED)
        })
    };
    fs::write("/dev/tty1", "\x1bc\x1b[?25l\x1b[41m\x1b[2K")?;
    console_is_turned()?;
    let card = Card::open();
    let head = card.heads()[0];
    let (console, mode) = (card.crtc(head.crtc)?.fb_id, card.crtc(head.crtc)?.mode);
    assert_eq!(
        card.property(head.primary, "rotation")?,
        u64::from(DRM_MODE_ROTATE_0)
    );
    Lit::in_mode(&card, head, mode, 493)?.expect()?;
    // Programs put the console's framebuffer back as they end.
    card.flip(&head, console)?;
    console_is_turned()?;
    drop(card);
    console_is_turned()?;
    Ok(())
}

fn video_insets_the_picture() -> Outcome {
    // A client's own margins go when it does.
    for _ in 0..2 {
        let (card, lit) = Lit::first(494)?;
        screen::expect(
            &lit.head,
            &super::margins::inset(&lit.picture, [40, 0, 0, 120]),
        )?;
        card.set_property(lit.head.connector, "left margin", 0)?;
    }
    Ok(())
}

fn video_picks_a_smaller_firmware_mode() -> Outcome {
    assert_eq!(
        node::read("/sys/class/graphics/fb0/virtual_size").trim(),
        "640,480"
    );
    Console::clear_to(4).expect()
}

fn video_turns_a_firmware_panel() -> Outcome {
    assert_eq!(orientation()?, Some(LEFT_SIDE_UP));
    Ok(())
}

fn a_known_panel_is_turned() -> Outcome {
    assert_eq!(orientation()?, Some(RIGHT_SIDE_UP));
    Ok(())
}

/// The machine has a firmware framebuffer on a Bochs adapter, and a virtio GPU.
fn nomodeset_keeps_the_firmware_mode() -> Outcome {
    driver::unload()?;
    // The machine's own settings would keep Ochre off the adapter.
    process::run("modprobe", &["--config", "/dev/null", "ochre"])?;
    assert_eq!(Node::all().len(), 1);
    let (card, lit) = Lit::first(491)?;
    assert_eq!(card.backend(), Backend::Firmware);
    lit.expect()
}

/// Sets the Bochs adapter to the mode that the machine's coreboot table speaks of.
fn set_mode((width, height): (u32, u32)) -> Outcome {
    let is_bochs = |path: &String| node::read(format!("{path}/vendor")).trim() == "0x1234";
    let names = node::names_in("/sys/bus/pci/devices");
    let mut paths = names
        .iter()
        .map(|name| format!("/sys/bus/pci/devices/{name}"));
    let path = paths.find(is_bochs).expect("a Bochs adapter") + "/resource2";
    let file = OpenOptions::new().read(true).write(true).open(path)?;
    let mut registers = Mapping::new(file, 0, 4096)?;
    // Width, height, depth, and on with a linear frame.
    for (offset, value) in [(0x502, width), (0x504, height), (0x506, 32), (0x508, 0x41)] {
        let register = registers[offset..].as_mut_ptr().cast::<u16>();
        // SAFETY: the register is within the mapping, and is aligned.
        unsafe { register.write_volatile(value as u16) };
    }
    // The VGA's attribute controller starts with the picture blanked.
    registers[0x400] = 0x20;
    Ok(())
}

fn coreboot_describes_the_frame() -> Outcome {
    const SIZE: (u32, u32) = (648, 480);
    set_mode(SIZE)?;
    process::run(
        "modprobe",
        &["-a", "coreboot_table", "framebuffer-coreboot"],
    )?;
    process::run("modprobe", &["ochre", "bochs=0"])?;
    assert_eq!(orientation()?, Some(LEFT_SIDE_UP));
    let card = Card::open();
    let head = card.heads()[0];
    let lit = Lit::in_mode(&card, head, card.preferred_mode(&head), 492)?;
    assert_eq!(lit.size(), SIZE);
    lit.expect()
}
