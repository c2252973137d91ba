// SPDX-License-Identifier: GPL-2.0

//! Runs the same work on Ochre and on the kernel's C driver, in alternation, and compares them.
//! It runs in a guest that was booted with no display driver; `make bench` does that.

mod columns;
mod composition;
mod desktop;
mod frames;
mod glmark2;
mod instructions;
mod kernel_time;
mod measure;
mod objects;
mod proxy;
mod recording;
mod render;
mod scale;
mod table;

use std::collections::BTreeSet;
use std::process::ExitCode;

use anyhow::anyhow;
use clap::Parser;
use guest::{Outcome, edid};
use harness::{Machine, machine};

use columns::*;
use table::{Sample, Table};

struct Work {
    name: &'static str,
    applies: fn(&Machine) -> bool,
    run: fn() -> Outcome<Vec<Sample>>,
    rounds: u32,
    /// Whether it is for the machine that counts instructions, and not for the one with a real clock.
    is_counted: bool,
}

const fn work(
    name: &'static str,
    applies: fn(&Machine) -> bool,
    run: fn() -> Outcome<Vec<Sample>>,
) -> Work {
    Work {
        name,
        applies,
        run,
        rounds: 3,
        is_counted: false,
    }
}

impl Work {
    const fn counted(self) -> Self {
        Self {
            is_counted: true,
            ..self
        }
    }

    /// The drivers are close here, and it takes more rounds to tell them apart.
    const fn with_more_rounds(self) -> Self {
        Self { rounds: 8, ..self }
    }
}

fn one_head(machine: &Machine) -> bool {
    machine.heads == 1 && !renders(machine)
}

fn renders(machine: &Machine) -> bool {
    machine.device.has_3d()
}

fn virtio(machine: &Machine) -> bool {
    one_head(machine) && machine.device.is_virtio()
}

/// Buffers and files are the same on every backend, but Bochs has the quickest C driver.
fn virtio_or_bochs(machine: &Machine) -> bool {
    one_head(machine) && !machine.device.is_firmware()
}

fn many_heads(machine: &Machine) -> bool {
    machine.heads > 1
}

const WORK: &[Work] = &[
    work("damaged flip", one_head, frames::damaged_flips).counted(),
    work("full flip", one_head, frames::full_flips).counted(),
    work("DIRTYFB", virtio, frames::dirty),
    work("async flip", virtio, frames::async_flips),
    work("cursor", virtio, frames::cursor).counted(),
    work("idle", virtio, frames::idle),
    work("buffer", virtio_or_bochs, objects::buffers).counted(),
    work("file", virtio_or_bochs, objects::files).counted(),
    work("Weston", virtio, desktop::weston),
    work("sway", virtio, desktop::sway),
    work("heads", many_heads, scale::heads).counted(),
    work("neighbour", many_heads, scale::neighbours),
    work("many files", many_heads, scale::files).counted(),
    work("many buffers", many_heads, scale::buffers).counted(),
    work("round trip", renders, render::round_trips).with_more_rounds(),
    work("glmark2", renders, glmark2::score),
    work("glmark2 frame", renders, glmark2::kernel_share),
    work("resource", renders, render::resources),
    work("notifications", renders, render::notifications),
    work("foreign fence", renders, render::foreign_fence),
];

/// Only `vkms` has such planes.
const COMPOSITION: &[Work] = &[work("composition", virtio, composition::compose)];

/// No C driver has a camera, so this stands beside a copy, and beside writeback.
const RECORDING: &[Work] = &[work("recorded frame", virtio, recording::frames).counted()];
const UNWATCHED: &[Work] = &[work("unwatched flip", virtio, recording::unwatched_flips).counted()];
const LATENCY: &[Work] = &[work("flip to reader", virtio, recording::latency)];

/// On virtio an upright frame is not copied.
const TURNING: &[Work] = &[
    work(
        "turned full flip",
        |m| m.device.is_bochs(),
        frames::full_flips,
    )
    .counted(),
    work(
        "turned damaged flip",
        |m| m.device.is_bochs(),
        frames::damaged_flips,
    )
    .counted(),
];

/// These compare the C driver's card with a seat's proxy of it.
const THROUGH_A_PROXY: &[Work] = &[
    work("proxy: damaged flip", virtio, frames::damaged_flips).counted(),
    work("proxy: full flip", virtio, frames::full_flips).counted(),
    work("proxy: render call", virtio, proxy::render_calls).counted(),
    work("proxy: round trip", renders, render::round_trips).with_more_rounds(),
];

/// Each gets a table.
fn comparisons() -> [([Column; 2], &'static [Work]); 9] {
    [
        ([c_driver(), OCHRE], WORK),
        ([c_driver(), PROXY], THROUGH_A_PROXY),
        ([MEMCPY, WITH_CAMERA], RECORDING),
        ([WRITEBACK, WITH_CAMERA], RECORDING),
        ([VKMS, VIRTUAL_MONITOR], UNWATCHED),
        ([WITH_CAMERA, VIRTUAL_MONITOR], LATENCY),
        ([OCHRE, SIDEWAYS], TURNING),
        ([OCHRE, UPSIDE_DOWN], TURNING),
        ([VKMS, WITH_OVERLAYS], COMPOSITION),
    ]
}

/// Compares Ochre with the kernel's C driver for this machine's display.
#[derive(Parser)]
struct Options {
    /// How often each driver is loaded and measured [default: 3, or 8 where the drivers are close]
    #[arg(long, value_parser = clap::value_parser!(u32).range(1..=1000))]
    rounds: Option<u32>,
    /// Leave this module out, to profile the other
    #[arg(long, value_name = "MODULE")]
    without: Option<String>,
    /// Put the C driver in both columns, to show how far from 1 a tie can be
    #[arg(long)]
    control: bool,
    /// Run the work that counts instructions, which takes ACCEL=icount, in place of the timed work
    #[arg(long)]
    instructions: bool,
    /// Run only the work whose name contains one of these
    only: Vec<String>,
}

fn main() -> ExitCode {
    match run(&Options::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(failure) => {
            eprintln!("ochre-bench: {:#}", failure.0);
            ExitCode::FAILURE
        }
    }
}

fn run(options: &Options) -> Outcome {
    let all = || comparisons().into_iter().flat_map(|(_, work)| work);
    let matches = |work: &Work, part: &String| work.name.contains(part.as_str());
    if let Some(part) = options
        .only
        .iter()
        .find(|part| !all().any(|work| matches(work, part)))
    {
        let names = Vec::from_iter(BTreeSet::from_iter(all().map(|work| work.name)));
        Err(anyhow!(
            "there is no work named {part:?}, only: {}",
            names.join(", ")
        ))?;
    }
    let wanted = |work: &&Work| {
        (work.applies)(machine())
            && work.is_counted == options.instructions
            && (options.only.is_empty() || options.only.iter().any(|part| matches(work, part)))
    };
    if options.instructions && all().any(|work| wanted(&work)) {
        instructions::calibrate()?;
    }
    if renders(machine()) {
        // glmark2 takes the largest mode, and QEMU's monitor has one of 5120x2160.
        edid::supply("Virtual-1", &edid::with_one_mode(machine().size))?;
    }
    for (columns, work) in comparisons() {
        compare(options, columns, work.iter().filter(wanted).collect())?;
    }
    Ok(())
}

fn compare(options: &Options, columns: [Column; 2], chosen: Vec<&Work>) -> Outcome {
    if chosen.is_empty() {
        return Ok(());
    }
    let columns = if options.control {
        [columns[0]; 2]
    } else {
        columns
    };
    let modules = columns.map(|column| column.name);
    let mut table = Table::new(modules);
    for work in chosen {
        let rounds = options.rounds.unwrap_or(work.rounds);
        eprintln!("{}; rounds: {rounds}", work.name);
        for round in 0..rounds {
            // Each goes first in turn, so that a drift in the machine's speed favours neither.
            for column in if round % 2 == 0 { [0, 1] } else { [1, 0] } {
                let module = modules[column];
                if options.without.as_deref() == Some(module) {
                    continue;
                }
                let context = || format!("{} on {module}", work.name);
                let samples = columns[column]
                    .measure(&work.run, round == 0)
                    .map_err(|failure| failure.0.context(context()))?;
                table.add(column, work.name, samples);
            }
        }
    }
    let Machine {
        device,
        heads,
        size: (width, height),
        depth,
        ..
    } = machine();
    println!("\n{device:?}, {heads} x {width}x{height}, {depth} bpp\n\n{table}");
    Ok(())
}
