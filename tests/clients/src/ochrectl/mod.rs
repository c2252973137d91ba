// SPDX-License-Identifier: GPL-2.0

//! Tests of `ochrectl`, and the means to drive it.

mod c_driver;
mod changes;
pub mod examples;
mod handover;
mod inputs;
mod keys;
mod mounts;
mod overlays;
mod owner;
mod parameters;
pub mod plain;
mod restarts;
mod run;
pub mod service;

use std::io::{BufRead, BufReader, Write};
use std::process::{ChildStdout, Command, Stdio};

use anyhow::Context;
use guest::{Head, Outcome, screen};
use harness::{Test, host};
use serde_json::Value;

use crate::painter;
use crate::program::{Program, command, wallpaper};

pub const CARD: &str = "/dev/dri/card0";

pub fn tests() -> Vec<Test> {
    [
        run::tests(),
        changes::tests(),
        overlays::tests(),
        owner::tests(),
        restarts::tests(),
        mounts::tests(),
        inputs::tests(),
        keys::tests(),
        parameters::tests(),
        plain::tests(),
        service::tests(),
        handover::tests(),
        c_driver::tests(),
    ]
    .into_iter()
    .flatten()
    .collect()
}

/// Runs a command, which must succeed, and returns its output.
#[track_caller]
pub fn succeeds(command: &mut Command) -> String {
    let output = command.output().expect("start a command");
    assert!(output.status.success(), "{command:?}: {output:?}");
    String::from_utf8(output.stdout).expect("text")
}

/// Runs a command, which must fail with this status and name the cause.
#[track_caller]
pub fn fails(command: &mut Command, status: i32, cause: &str) {
    let output = command.output().expect("start a command");
    let complaint = String::from_utf8_lossy(&output.stderr);
    assert!(
        output.status.code() == Some(status) && complaint.contains(cause),
        "{command:?}: {output:?}"
    );
}

pub fn ochrectl(arguments: &str) -> Command {
    command(&format!("ochrectl {arguments}"))
}

pub fn status() -> Value {
    serde_json::from_str(&succeeds(&mut ochrectl("status --json"))).expect("JSON")
}

/// The name of the program on each head, or null.
pub fn holders() -> Value {
    let status = status();
    status["heads"]
        .as_array()
        .expect("heads")
        .iter()
        .map(|head| head["program"].clone())
        .collect()
}

pub fn expect_painted(head: u32, seed: u32) -> Outcome {
    Ok(host::expect_screen(head, &wallpaper(seed))?)
}

pub fn expect_off(index: u32) -> Outcome {
    screen::expect_off(&Head {
        index,
        crtc: 0,
        connector: 0,
        primary: 0,
        cursor: 0,
    })
}

/// A [`painter`] and the pipes to it.
pub struct Painter {
    program: Program,
    answers: BufReader<ChildStdout>,
}

impl Painter {
    /// Appends the painter to a command that runs its arguments.
    pub fn start(mut wrapper: Command) -> Outcome<Self> {
        wrapper.arg(std::env::current_exe()?).arg(painter::FLAG);
        let mut program = Program::start(wrapper.stdout(Stdio::piped()))?;
        let answers = BufReader::new(program.0.stdout.take().context("no pipe")?);
        Ok(Self { program, answers })
    }

    /// Starts one on `outputs`, named `name`, with the card open.
    pub fn on(outputs: &str, name: &str) -> Outcome<Self> {
        let mut painter = Self::start(ochrectl(&format!(
            "run --output {outputs} --name {name} --"
        )))?;
        assert_eq!(painter.open(), outputs);
        Ok(painter)
    }

    /// As `on`, and waits until `head` shows the picture of `seed`.
    pub fn showing(head: u32, name: &str, seed: u32) -> Outcome<Self> {
        let output = format!("{}-{}", harness::machine().connector_type(), head + 1);
        let mut painter = Self::on(&output, name)?;
        painter.paint(seed);
        expect_painted(head, seed)?;
        Ok(painter)
    }

    #[track_caller]
    pub fn ask(&mut self, order: &str) -> String {
        let orders = self.program.0.stdin.as_mut().expect("a pipe");
        writeln!(orders, "{order}").expect("give an order");
        let mut answer = String::new();
        let length = self.answers.read_line(&mut answer).expect("read an answer");
        assert_ne!(length, 0, "the painter ended at {order:?}");
        answer.trim_end().to_owned()
    }

    #[track_caller]
    pub fn open(&mut self) -> String {
        self.ask(&format!("open {CARD}"))
    }

    /// Paints every head it has, and names them.
    #[track_caller]
    pub fn paint(&mut self, seed: u32) -> String {
        self.ask(&format!("paint {seed}"))
    }

    pub fn finish(mut self) -> Outcome {
        drop(self.program.0.stdin.take());
        assert!(self.program.wait()?.success());
        Ok(())
    }
}
