// SPDX-License-Identifier: GPL-2.0
//! `ochrectl status`: heads, programs and the lease tree.

use std::fmt::{self, Display, Formatter};
use std::path::PathBuf;

use anyhow::{Context, Result};
use drm::control::{Device as _, connector, crtc, from_u32};
use drm::{ClientCapability, Device as _};
use serde::Serialize;

use crate::boot;
use crate::card::{Card, Head};
use crate::client::{Client, OwnerGone};
use crate::mount::Mount;
use crate::node::{Node, node_path};
use crate::parameters::Parameters;
use crate::protocol::{Program, Request};
use crate::{monitor, seat, uapi};

#[derive(Serialize)]
pub struct Status {
    device: String,
    backend: &'static str,
    owner_pid: Option<i32>,
    heads: Vec<HeadStatus>,
    programs: Vec<Program>,
    /// Whether `leases` is the kernel's whole tree, or only what the owner has made.
    all_leases: bool,
    leases: Vec<Lease>,
    #[serde(flatten)]
    settings: Settings,
}

/// How the module is loaded now, and whether it is at boot.
#[derive(Serialize)]
pub struct Settings {
    parameters: Parameters,
    #[serde(flatten)]
    boot: boot::Report,
}

impl Settings {
    pub fn read() -> Result<Self> {
        Ok(Self {
            parameters: Parameters::read(),
            boot: boot::Report::read()?,
        })
    }
}

impl Display for Settings {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        write!(out, "{}{}", self.parameters, self.boot)
    }
}

#[derive(Serialize)]
struct HeadStatus {
    name: String,
    connected: bool,
    mode: Option<Mode>,
    modes: Vec<String>,
    program: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    camera: Option<PathBuf>,
    #[serde(skip_serializing_if = "Mount::is_empty")]
    mount: Mount,
    /// Where the output is, if this card does not have it.
    #[serde(skip_serializing_if = "Option::is_none")]
    elsewhere: Option<OtherSeat>,
}

#[derive(Serialize)]
struct OtherSeat {
    seat: String,
    device: PathBuf,
}

#[derive(Serialize)]
struct Mode {
    width: u16,
    height: u16,
    refresh: u32,
}

#[derive(Debug, PartialEq, Serialize)]
struct Lease {
    lessee: u32,
    /// 0 is the device's master.
    lessor: u32,
    pid: Option<i32>,
    terms: Vec<&'static str>,
    outputs: Vec<String>,
}

/// What each program holds.
#[derive(Serialize)]
pub struct Holdings {
    pub programs: Vec<Program>,
}

impl Status {
    pub fn read(node: &Node) -> Result<Self> {
        let card = Card::open(node)?;
        let heads = Output::all(node, &card)?;
        let (owner_pid, programs) = match Client::connect(node)?
            .map(|owner| (owner.owner_pid, owner.programs(&Request::List)))
        {
            Some((pid, Ok(programs))) => (Some(pid), programs),
            Some((_, Err(error))) if !error.is::<OwnerGone>() => return Err(error),
            _ => (None, Vec::new()),
        };
        let outputs: Vec<_> = heads
            .iter()
            .map(|head| (head.connector, head.name.as_str()))
            .collect();
        let tree = std::fs::read_to_string(format!(
            "/sys/kernel/debug/dri/{}/ochre_leases",
            node.minor()
        ))
        .ok();
        let mut leases: Vec<Lease> = match &tree {
            Some(tree) => tree
                .lines()
                .filter_map(|line| Lease::parse(line, &outputs))
                .collect(),
            None => programs.iter().filter_map(Lease::of).collect(),
        };
        leases.sort_by_key(|lease| lease.lessee);
        let backend = match uapi::get_param(&card, uapi::PARAM_BACKEND)
            .context("cannot ask for the backend")?
        {
            1 => "virtio",
            2 => "bochs",
            3 => "firmware",
            4 => "raspberrypi",
            5 => "proxy",
            6 => "virtual",
            _ => "unknown",
        };
        let mut other_seats = match card.can_change_leases() {
            true => uapi::list_seats(&card).context("cannot list the seats")?,
            false => Vec::new(),
        };
        other_seats.retain(|seat| seat.card != node.minor());
        let seat_of = |head: &Output| other_seats.iter().find(|seat| seat.heads & head.bit != 0);
        let heads = heads
            .iter()
            .map(|head| match seat_of(head) {
                Some(seat) => HeadStatus::on_other_seat(seat, head),
                None => HeadStatus::read(node, &card, head, &programs),
            })
            .collect::<Result<_>>()?;
        let device = node.path_in_use().display().to_string();
        Ok(Self {
            device,
            backend,
            owner_pid,
            heads,
            programs,
            all_leases: tree.is_some(),
            leases,
            settings: Settings::read()?,
        })
    }

    fn write_leases(&self, out: &mut Formatter, lessor: u32, depth: usize) -> fmt::Result {
        for lease in self.leases.iter().filter(|lease| lease.lessor == lessor) {
            write!(out, "{:1$}lessee {2}", "", depth * 2, lease.lessee)?;
            match (
                self.programs
                    .iter()
                    .find(|program| program.lessee == Some(lease.lessee)),
                lease.pid,
            ) {
                (Some(program), _) => write!(out, ", {}", program.name)?,
                (None, Some(pid)) => write!(out, ", pid {pid}")?,
                (None, None) => {}
            }
            writeln!(
                out,
                ": {} [{}]",
                list(&lease.outputs),
                lease.terms.join(" ")
            )?;
            // The file is not one snapshot, so a reused id could close a loop.
            if depth <= self.leases.len() {
                self.write_leases(out, lease.lessee, depth + 1)?;
            }
        }
        Ok(())
    }
}

/// An output of the card's hardware.
struct Output {
    name: String,
    /// Its bit in a mask of heads.
    bit: u32,
    connector: u32,
    crtc: Option<crtc::Handle>,
}

impl Output {
    fn all(node: &Node, card: &Card) -> Result<Vec<Self>> {
        if !card.is_proxy() {
            let describe = |(index, head): (u32, Head)| Self {
                name: head.name,
                bit: 1 << index,
                connector: head.connector.into(),
                crtc: Some(head.crtc),
            };
            return Ok((0..).zip(card.heads()?).map(describe).collect());
        }
        // The property, since an exclusive lease hides the encoder. An atomic client sees it.
        let _ = card.set_client_capability(ClientCapability::Atomic, true);
        let crtc_of = |id: u32| {
            let connector: connector::Handle = from_u32(id)?;
            let is_crtc = |id| {
                card.get_property(id)
                    .is_ok_and(|it| it.name() == c"CRTC_ID")
            };
            let properties = card.get_properties(connector).ok()?;
            let found = properties.iter().find(|(id, _)| is_crtc(**id));
            match found {
                Some((_, crtc)) => from_u32(*crtc as u32),
                None => card.crtc_of(&card.get_connector(connector, false).ok()?),
            }
        };
        let describe = |output: seat::Output| Self {
            name: output.name,
            bit: output.head,
            connector: output.connector,
            crtc: crtc_of(output.connector),
        };
        Ok(Vec::from_iter(
            seat::outputs_of(node, card)?.into_iter().map(describe),
        ))
    }
}

impl HeadStatus {
    fn read(node: &Node, card: &Card, head: &Output, programs: &[Program]) -> Result<Self> {
        let crtc = head.crtc.map(|crtc| card.get_crtc(crtc)).transpose();
        let crtc = crtc.with_context(|| format!("cannot read the mode of {}", head.name))?;
        Ok(Self {
            mode: crtc.and_then(|crtc| crtc.mode()).map(|mode| Mode {
                width: mode.size().0,
                height: mode.size().1,
                refresh: mode.vrefresh(),
            }),
            program: programs
                .iter()
                .find(|program| program.outputs.contains(&head.name))
                .map(|holder| holder.name.clone()),
            mount: Mount::of(card, head.bit.trailing_zeros() as usize).unwrap_or_default(),
            ..Self::from_sysfs(node, head)?
        })
    }

    /// That seat's card is not opened, since that could keep out a compositor that is starting.
    fn on_other_seat(seat: &uapi::SeatEntry, head: &Output) -> Result<Self> {
        let node = Node::find(Some(&node_path(seat.card)), None)?;
        Ok(Self {
            elsewhere: Some(OtherSeat {
                seat: uapi::text_of(&seat.name),
                device: node.path_in_use(),
            }),
            ..Self::from_sysfs(&node, head)?
        })
    }

    fn from_sysfs(node: &Node, head: &Output) -> Result<Self> {
        let modes = node.output_attribute(&head.name, "modes")?;
        let mut modes: Vec<_> = modes.lines().map(str::to_owned).collect();
        modes.dedup();
        Ok(Self {
            name: head.name.clone(),
            connected: node.output_attribute(&head.name, "status")? == "connected",
            mode: None,
            modes,
            program: None,
            camera: monitor::camera_of(node, &head.name),
            mount: Mount::default(),
            elsewhere: None,
        })
    }
}

impl Lease {
    /// Reads a line of the driver's `ochre_leases`; `outputs` names the connector ids.
    fn parse(line: &str, outputs: &[(u32, &str)]) -> Option<Self> {
        let field = |key: &str| {
            line.split_whitespace()
                .find_map(|word| word.strip_prefix(key)?.strip_prefix('='))
        };
        let objects: Vec<u32> = field("objects")?
            .split(',')
            .filter_map(|id| id.parse().ok())
            .collect();
        let flags = u32::from_str_radix(field("flags")?.strip_prefix("0x")?, 16).ok()?;
        let held = outputs
            .iter()
            .filter(|(connector, _)| objects.contains(connector));
        Some(Self {
            lessee: field("lessee")?.parse().ok()?,
            lessor: field("lessor")?.parse().ok()?,
            pid: field("pid")?.parse().ok(),
            terms: term_names(flags),
            outputs: held.map(|&(_, name)| name.to_owned()).collect(),
        })
    }

    fn of(program: &Program) -> Option<Self> {
        Some(Self {
            lessee: program.lessee?,
            lessor: 0,
            pid: program.pid,
            terms: term_names(
                uapi::USUAL_TERMS
                    | (u32::from(program.hotplug) * uapi::LEASE_HOTPLUG)
                    | (u32::from(program.lingers) * uapi::LEASE_KEEP_PICTURE),
            ),
            outputs: program.outputs.clone(),
        })
    }
}

fn term_names(flags: u32) -> Vec<&'static str> {
    let names = uapi::TERM_NAMES.into_iter().enumerate();
    let set = names.filter(|(bit, _)| flags & (1 << bit) != 0);
    set.map(|(_, name)| name).collect()
}

fn list(outputs: &[String]) -> String {
    if outputs.is_empty() {
        return "no outputs".into();
    }
    outputs.join(", ")
}

impl Display for Program {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        let pid = self.pid.unwrap_or(self.run_pid);
        write!(
            out,
            "{} (pid {pid}, user {}): {}",
            self.name,
            self.uid,
            list(&self.outputs)
        )
    }
}

impl Display for Holdings {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        self.programs
            .iter()
            .try_for_each(|program| writeln!(out, "{program}"))
    }
}

impl Display for Status {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        let owner = self
            .owner_pid
            .map_or("no owner running".into(), |pid| format!("owner pid {pid}"));
        writeln!(
            out,
            "{}: {} backend, {owner}\nOutputs",
            self.device, self.backend
        )?;
        for head in &self.heads {
            let link = if head.connected {
                "connected"
            } else {
                "disconnected"
            };
            let mode = match (&head.elsewhere, &head.mode) {
                (Some(other), _) => format!("on {} ({})", other.seat, other.device.display()),
                (None, Some(mode)) => format!("{}x{}@{}", mode.width, mode.height, mode.refresh),
                (None, None) => "off".into(),
            };
            let holder = head
                .program
                .as_ref()
                .map_or(String::new(), |name| format!(", held by {name}"));
            let camera = head
                .camera
                .as_ref()
                .map(|it| format!(", camera {}", it.display()));
            let camera = camera.unwrap_or_default();
            writeln!(out, "  {}: {link}, {mode}{holder}{camera}", head.name)?;
            if !head.mount.is_empty() {
                writeln!(out, "    {}", head.mount)?;
            }
            for (row, modes) in head.modes.chunks(7).enumerate() {
                writeln!(
                    out,
                    "    {:6} {}",
                    if row == 0 { "modes:" } else { "" },
                    modes.join(" ")
                )?;
            }
        }
        if !self.programs.is_empty() {
            writeln!(out, "Programs")?;
            self.programs
                .iter()
                .try_for_each(|program| writeln!(out, "  {program}"))?;
        }
        if !self.all_leases {
            writeln!(out, "Leases (the owner's only: debugfs is not readable)")?;
        } else if !self.leases.is_empty() {
            writeln!(out, "Leases")?;
        }
        self.write_leases(out, 0, 1)?;
        self.settings.fmt(out)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lease_line_gives_terms_and_outputs() {
        let outputs = [(40, "Virtual-1"), (47, "Virtual-2")];
        let expected = Lease {
            lessee: 3,
            lessor: 1,
            pid: Some(90),
            terms: vec!["exclusive", "notify"],
            outputs: vec!["Virtual-2".into()],
        };
        assert_eq!(
            Lease::parse(
                "lessee=3 lessor=1 pid=90 flags=0x9 objects=44,45,47",
                &outputs
            ),
            Some(expected)
        );
        let empty = Lease::parse("lessee=2 lessor=0 pid=7 flags=0x0 objects=", &outputs);
        assert_eq!(empty.map(|lease| lease.outputs), Some(Vec::new()));
        assert_eq!(Lease::parse("lessee=x", &outputs), None);
    }
}
