// SPDX-License-Identifier: GPL-2.0

//! Programs that run beside a test. The runner kills any that are left when the test ends.

use std::process::{Child, Command, ExitStatus, Stdio};

use anyhow::Context;
use rustix::process::{Pid, Signal, kill_process};

use crate::Outcome;

pub struct Program(pub Child);

/// A command from a line whose words hold no spaces.
pub fn command(line: &str) -> Command {
    let mut words = line.split_whitespace();
    let mut command = Command::new(words.next().expect("a program"));
    command.args(words);
    command
}

impl Program {
    /// Its standard input stays open and silent: some clients quit when it is readable.
    pub fn start(command: &mut Command) -> Outcome<Self> {
        let child = command.stdin(Stdio::piped()).spawn();
        Ok(Self(
            child.with_context(|| format!("cannot start {command:?}"))?,
        ))
    }

    pub fn pid(&self) -> i64 {
        self.0.id().into()
    }

    pub fn is_running(&mut self) -> bool {
        matches!(self.0.try_wait(), Ok(None))
    }

    pub fn wait(&mut self) -> Outcome<ExitStatus> {
        Ok(harness::wait_for("a program to end", || {
            Ok(self.0.try_wait()?)
        })?)
    }

    /// Ends a program that must still be running.
    #[track_caller]
    pub fn end(&mut self, with: Signal) -> Outcome<ExitStatus> {
        assert!(
            self.is_running(),
            "it had ended already: {:?}",
            self.0.try_wait()
        );
        kill_process(Pid::from_child(&self.0), with)?;
        self.wait()
    }
}
