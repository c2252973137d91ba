// SPDX-License-Identifier: GPL-2.0

//! Mesa on a seat's card, whose parent is on no bus that Mesa knows the GPU by.

use guest::{Node, Outcome, case};
use harness::{Driver, Test, machine};
use rustix::process::Signal;

use super::{Tidy, seat};
use crate::kmscube;
use crate::ochrectl::succeeds;
use crate::program::{Program, command};

pub fn tests() -> Vec<Test> {
    let test = case!(each_seat_renders_on_the_host).everywhere();
    let test = test.on(|m| m.driver == Driver::Ochre && m.device.has_3d() && m.heads == 2);
    vec![test.slow().limit(400)]
}

fn each_seat_renders_on_the_host() -> Outcome {
    let _tidy = Tidy;
    seat("add seat1 --output Virtual-2");
    let said = succeeds(&mut command("kmscube -D /dev/dri/card1 -c 1"));
    assert!(said.contains("renderer: \"virgl"), "{said}");

    let cube = |card| Program::start(&mut command(&format!("kmscube -D /dev/dri/card{card}")));
    let spins = |head| kmscube::expect_spinning(head, machine().size);
    let read_back = Node::first().stat("read_back_bytes");
    let (mut first, mut second) = (cube(0)?, cube(1)?);
    spins(0)?;
    spins(1)?;
    assert_eq!(Node::first().stat("read_back_bytes"), read_back);

    first.end(Signal::KILL)?;
    spins(1)?;
    let mut first = cube(0)?;
    spins(0)?;
    seat("remove seat1");
    second.wait()?;
    spins(0)?;
    first.end(Signal::TERM).map(drop)
}
