// SPDX-License-Identifier: GPL-2.0

//! Keyboards made through uinput, and those who hear them: readers of a node, and the console.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::Context;
use harness::wait_until;
use rustix::termios::{QueueSelector, tcflush};

use crate::ioctl::{self, IN, OUT};
use crate::{Outcome, node, process};

pub const ENTER: u16 = 28;
pub const CTRL: u16 = 29;
pub const A: u16 = 30;
pub const S: u16 = 31;
pub const D: u16 = 32;
pub const SHIFT: u16 = 42;
pub const ALT: u16 = 56;
pub const F2: u16 = 60;
pub const SYSRQ: u16 = 99;
pub const DELETE: u16 = 111;

pub const RELEASE: i32 = 0;
pub const PRESS: i32 = 1;
pub const REPEAT: i32 = 2;

const EV_KEY: u16 = 1;
const EV_REP: u16 = 0x14;
const EVENT_BYTES: usize = size_of::<libc::input_event>();

/// Dropping it unplugs it.
pub struct Keyboard {
    uinput: File,
    pub sysfs: PathBuf,
    pub node: String,
}

impl Keyboard {
    pub fn new() -> Outcome<Self> {
        Self::with(&[EV_KEY])
    }

    /// One whose keys the kernel repeats, as it does those of a USB keyboard.
    pub fn repeating() -> Outcome<Self> {
        Self::with(&[EV_KEY, EV_REP])
    }

    fn with(kinds: &[u16]) -> Outcome<Self> {
        process::run("modprobe", &["uinput"])?;
        let uinput = File::options().write(true).open("/dev/uinput")?;
        let call = |direction, nr, size, argument: usize| {
            let number = ioctl::number(direction, b'U', nr, size);
            // SAFETY: the argument is a number, or the address of `size` bytes.
            unsafe { ioctl::raw(&uinput, number, argument as *mut _) }
        };
        // UI_SET_EVBIT, UI_SET_KEYBIT, UI_DEV_SETUP, UI_DEV_CREATE and UI_GET_SYSNAME.
        for &kind in kinds {
            call(IN, 100, 4, kind.into())?;
        }
        for key in 1..=DELETE {
            call(IN, 101, 4, key.into())?;
        }
        let mut setup = [0u8; size_of::<libc::uinput_setup>()];
        setup[8..12].copy_from_slice(b"test");
        call(IN, 3, setup.len(), setup.as_ptr() as usize)?;
        call(0, 1, 0, 0)?;
        let mut name = [0u8; 32];
        call(OUT, 44, name.len(), name.as_mut_ptr() as usize)?;
        let name = std::ffi::CStr::from_bytes_until_nul(&name)?.to_str()?;
        let sysfs = Path::new("/sys/class/input").join(name);
        let mut names = node::names_in(&sysfs).into_iter();
        let event = names.find(|name| name.starts_with("event"));
        let node = format!("/dev/input/{}", event.context("no event node")?);
        Ok(Self {
            uinput,
            sysfs,
            node,
        })
    }

    /// Every handler has had the event when this returns.
    pub fn send(&self, key: u16, value: i32) -> Outcome {
        // The key, and then a report, which is all zeroes.
        let mut events = [0; 2 * EVENT_BYTES];
        let fields = [
            &EV_KEY.to_ne_bytes()[..],
            &key.to_ne_bytes(),
            &value.to_ne_bytes(),
        ];
        events[EVENT_BYTES - 8..EVENT_BYTES].copy_from_slice(&fields.concat());
        Ok((&self.uinput).write_all(&events)?)
    }

    /// Presses the keys one after the other, and then lets go of them all.
    pub fn chord(&self, keys: &[u16]) -> Outcome {
        keys.iter().try_for_each(|&key| self.send(key, PRESS))?;
        keys.iter()
            .rev()
            .try_for_each(|&key| self.send(key, RELEASE))
    }

    /// Types a line of one letter.
    pub fn enter(&self, letter: u16) -> Outcome {
        self.chord(&[letter])?;
        self.chord(&[ENTER])
    }
}

/// Opens a node so that reading it never blocks.
pub fn open(path: impl AsRef<Path>) -> std::io::Result<File> {
    let flags = libc::O_NONBLOCK | libc::O_NOCTTY;
    File::options().read(true).custom_flags(flags).open(path)
}

/// The keys that have come to a file of an event node with this value, since the last call.
pub fn heard(mut file: &File, value: i32) -> Vec<u16> {
    let (mut event, mut keys) = ([0; EVENT_BYTES], Vec::new());
    while file.read(&mut event).is_ok() {
        let [.., a, b, c, d, e, f, g, h] = event;
        if (u16::from_ne_bytes([a, b]), i32::from_ne_bytes([e, f, g, h])) == (EV_KEY, value) {
            keys.push(u16::from_ne_bytes([c, d]));
        }
    }
    keys
}

/// What a shell on the first VT would read.
pub struct Console {
    tty: File,
    /// A keyboard that is never muted or grabbed, so the console always gets its keys.
    spare: Keyboard,
}

impl Console {
    pub fn new() -> Outcome<Self> {
        let tty = open("/dev/tty1")?;
        tcflush(&tty, QueueSelector::IFlush)?;
        let spare = Keyboard::new()?;
        // With more than one seat, a new device stays isolated until udev has placed it.
        let _ = fs::write(spare.sysfs.join("ochre_isolated"), "0");
        Ok(Self { tty, spare })
    }

    /// All that has been typed since the last call.
    pub fn typed(&self) -> Outcome<String> {
        // The terminal passes input on later, but in order, so this ends it.
        const MARK: u16 = 44;
        self.spare.enter(MARK)?;
        let mut text = String::new();
        wait_until("the console's input", || {
            let _ = (&self.tty).read_to_string(&mut text);
            Ok(text.to_lowercase().ends_with("z\n"))
        })?;
        Ok(text.strip_suffix("z\n").unwrap_or(&text).into())
    }
}

impl Drop for Console {
    fn drop(&mut self) {
        let _ = fs::write("/dev/tty1", "\x1bc");
    }
}

/// Whether SysRq obeys the `chord` that is typed: Alt, SysRq and 6, which sets the log level.
pub fn sysrq_obeys(chord: impl FnOnce() -> Outcome) -> Outcome<bool> {
    const LEVELS: &str = "/proc/sys/kernel/printk";
    let before = node::read(LEVELS);
    assert!(!before.starts_with('6'));
    chord()?;
    let obeyed = node::read(LEVELS).starts_with('6');
    node::write(LEVELS, before);
    Ok(obeyed)
}
