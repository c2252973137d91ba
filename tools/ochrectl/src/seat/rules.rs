// SPDX-License-Identifier: GPL-2.0
//! The udev rules that put devices on seats, where logind and compositors look for them.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use anyhow::Result;

use super::names::{FIRST_SEAT, is_usb, ports_above};
use super::stored::Stored;
use crate::boot::{files, plain};
use crate::node::SEAT_PARENT_PREFIX;

/// The seats of this boot. It sorts after what `loginctl attach` writes, and before
/// `73-seat-late.rules` acts on `ID_SEAT`.
pub const SEAT_RULES: &str = "/run/udev/rules.d/73-ochre-seats.rules";
/// The stored seats, which count until there are [`SEAT_RULES`]: from the start of the boot, and
/// for good if Ochre does not load.
pub const STORED_RULES: &str = "/etc/udev/rules.d/73-ochre-stored-seats.rules";
pub const BOOT_RULES: &str = "/etc/udev/rules.d/82-ochre-seats.rules";

const STORED_HEADER: &str =
    "# Written by `ochrectl seat`, and removed with the last stored seat.\n";
const SEAT_KEY: &str = "ENV{ID_SEAT}=\"";
const PORT_KEY: &str = "ENV{ID_PATH}==\"";

/// Skips devices that cannot be on a port, including the root hub `usbN`, which is above all ports.
const BEFORE_PORTS: &str = r#"SUBSYSTEMS=="usb", KERNELS=="*-*", GOTO="ochre_ports"
SUBSYSTEM!="input|hidraw", GOTO="ochre_end"
LABEL="ochre_ports"
ENV{ID_PATH}=="", IMPORT{builtin}="path_id"
"#;

/// Ochre gives each input device the attribute `ochre_isolated`, and announces that it comes or
/// goes. Without it, only switching a device off keeps it from the console and SysRq.
const AFTER_PORTS: &str = r#"SUBSYSTEM!="input", GOTO="ochre_end"
KERNEL!="input*", GOTO="ochre_end"
TEST!="ochre_isolated", ENV{.OCHRE_PORT}=="1", ATTR{inhibited}="1"
TEST!="ochre_isolated", GOTO="ochre_end"
ENV{ID_SEAT}=="", IMPORT{parent}="ID_SEAT"
ENV{ID_SEAT}=="|seat0", ATTR{ochre_isolated}="0"
ENV{ID_SEAT}!="|seat0", ATTR{ochre_isolated}="1"
ENV{.OCHRE_PORT}=="1", ATTR{inhibited}="0"
LABEL="ochre_end"
"#;

/// The seats but the first, and their ports. The rules are the only record of them.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Rules {
    pub seats: BTreeSet<String>,
    /// Maps each port to its seat.
    pub ports: BTreeMap<String, String>,
}

impl Rules {
    /// Reads the rules that are in force.
    pub fn read() -> Result<Self> {
        let text = files::read(SEAT_RULES)?.or(files::read(STORED_RULES)?);
        Ok(Self::parse(&text.unwrap_or_default()))
    }

    fn parse(text: &str) -> Self {
        let mut rules = Self::default();
        for line in text.lines() {
            let value = |key| Some(line.split_once(key)?.1.split(['"', '|']).next()?.to_owned());
            if let Some(seat) = value(SEAT_KEY) {
                rules.give(&seat, value(PORT_KEY).as_slice());
            }
        }
        rules
    }

    pub fn give(&mut self, seat: &str, ports: &[String]) {
        if seat == FIRST_SEAT {
            ports.iter().for_each(|port| drop(self.ports.remove(port)));
        } else {
            self.seats.insert(seat.into());
            self.ports
                .extend(ports.iter().map(|port| (port.clone(), seat.into())));
        }
    }

    pub fn add_stored(&mut self, stored: &Stored) {
        for (seat, members) in stored.seats() {
            self.give(&seat, &members.inputs);
        }
    }

    pub fn remove(&mut self, seat: &str) {
        self.seats.remove(seat);
        self.ports.retain(|_, holder| holder != seat);
    }

    pub fn ports_of(&self, seat: &str) -> Vec<String> {
        let own = self.ports.iter().filter(|(_, holder)| *holder == seat);
        own.map(|(port, _)| port.clone()).collect()
    }

    /// The port, or the nearest hub's above it, that a further seat has, and that seat.
    pub fn holder_of(&self, port: &str) -> Option<(&String, &String)> {
        ports_above(port).find_map(|port| self.ports.get_key_value(port))
    }

    pub fn seat_of(&self, port: &str) -> Option<&String> {
        self.holder_of(port).map(|(_, seat)| seat)
    }

    /// The text of [`SEAT_RULES`].
    pub fn text(&self) -> String {
        format!(
            "# Written by `ochrectl seat`, for this boot only.\n{}",
            self.body()
        )
    }

    /// The text of [`STORED_RULES`]. They apply only while `program` exists, since nothing else
    /// could undo them.
    pub fn stored_text(&self, program: &Path) -> Result<String> {
        let program = program.to_string_lossy();
        Ok(format!(
            "{STORED_HEADER}TEST==\"{SEAT_RULES}\", GOTO=\"ochre_end\"\n\
             TEST!=\"{}\", GOTO=\"ochre_end\"\n{}",
            plain(&program)?,
            self.body()
        ))
    }

    fn body(&self) -> String {
        let mut text = String::from("ACTION==\"remove\", GOTO=\"ochre_end\"\n");
        // GDM asks a card's parent whether it is virtual. It would take a seat's card for a GPU
        // that was passed through, and turn Wayland off.
        text += &format!(
            "SUBSYSTEM==\"platform\", KERNEL==\"{SEAT_PARENT_PREFIX}*\", \
             IMPORT{{parent}}=\"GDM_MACHINE_HAS_VIRTUAL_GPU\"\n"
        );
        // One name may end in another, and the last rule that matches wins.
        let mut seats = Vec::from_iter(&self.seats);
        seats.sort_by_key(|seat| seat.len());
        for seat in seats {
            text += &format!("KERNELS==\"{SEAT_PARENT_PREFIX}*-{seat}\", {SEAT_KEY}{seat}\"\n");
        }
        text += BEFORE_PORTS;
        // A hub's port sorts before those behind it.
        for (port, seat) in &self.ports {
            let next = if is_usb(port) { "[:.]" } else { ":" };
            text += &format!(
                "{PORT_KEY}{port}|{port}{next}*\", {SEAT_KEY}{seat}\", ENV{{.OCHRE_PORT}}=\"1\"\n"
            );
        }
        text + AFTER_PORTS
    }
}

/// udev tells logind and the display manager of a card only when its `RUN` programs have ended.
pub fn boot_rules(program: &Path) -> Result<String> {
    let program = program.to_string_lossy();
    let program = plain(&program)?;
    Ok(format!(
        "{STORED_HEADER}\
         ACTION==\"add\", SUBSYSTEM==\"drm\", KERNEL==\"card*\", ENV{{DEVTYPE}}==\"drm_minor\", \
         DEVPATH!=\"*/{SEAT_PARENT_PREFIX}*\", TEST==\"{program}\", \
         RUN+=\"{program} seat restore --new-card --device $devnode\"\n"
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn seats_and_ports_are_read_back_from_the_rules() -> Result<()> {
        let mut rules = Rules::default();
        rules.give(
            "seat1",
            &["pci-0000:00:05.0".into(), "pci-0000:00:14.0-usb-0:2".into()],
        );
        rules.give("seat2", &[]);
        assert_eq!(Rules::parse(&rules.text()), rules);
        assert_eq!(
            Rules::parse(&rules.stored_text("/usr/bin/ochrectl".as_ref())?),
            rules
        );
        Ok(())
    }

    #[test]
    fn the_nearest_hub_decides() {
        let port = |place| format!("pci-0000:00:14.0-usb-0:{place}");
        let mut rules = Rules::default();
        rules.give("seat1", &[port("2"), "pci-0000:00:14".into()]);
        rules.give("seat2", &[port("2.3")]);
        for (place, seat) in [
            ("2.1", "seat1"),
            ("2.3.4", "seat2"),
            ("2.31", "seat1"),
            ("21", ""),
        ] {
            assert_eq!(
                rules.seat_of(&port(place)).map_or("", |seat| seat),
                seat,
                "{place}"
            );
        }
    }
}
