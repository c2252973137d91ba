// SPDX-License-Identifier: GPL-2.0

//! Answering a guest's requests until it ends.

use std::io::{self, Write};
use std::sync::mpsc::RecvTimeoutError;
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow, bail};
use harness::protocol::{Frame, Reply, Request, View};
use harness::{Driver, Picture, Result};
use serde_json::{Value, json};

use crate::options::Setup;
use crate::vm::{Event, Vm};
use crate::waker::Waker;
use crate::{output, typist};

const TICK: Duration = Duration::from_millis(500);

/// How a guest ended.
#[derive(Debug, PartialEq)]
pub enum Ending {
    /// Its command ended, with this status.
    Exited(u8),
    /// It powered off or reset, with the reason that QEMU gave.
    Down(String),
    /// The caller had seen enough.
    Stopped,
}

pub struct Session {
    pub vm: Vm,
    /// Whether the guest's lines get the machine's name in front, because others run beside it.
    pub labelled: bool,
    pub passed: u32,
    pub failed: u32,
    /// Kernel reports that came between tests.
    reports: Vec<String>,
    test: Option<String>,
    /// When the guest must have made progress: booted, or ended a test, or begun the next.
    step_deadline: Option<Instant>,
    deadline: Option<Instant>,
    unfinished_line: Vec<u8>,
    ending: Option<Ending>,
    /// Wakes a suspended guest. It is dropped at the guest's next request.
    waker: Option<Waker>,
}

impl Session {
    pub fn start(setup: &Setup) -> Result<Self> {
        let mut vm = Vm::boot(setup)?;
        match setup.machine.driver {
            Driver::Upstream => vm.name += "-upstream",
            Driver::Proxy => vm.name += "-proxy",
            _ => {}
        }
        let mut session = Self {
            vm,
            labelled: false,
            passed: 0,
            failed: 0,
            reports: Vec::new(),
            test: None,
            step_deadline: None,
            deadline: setup
                .timeout
                .map(|seconds| Instant::now() + Duration::from_secs(seconds.into())),
            unfinished_line: Vec::new(),
            ending: None,
            waker: None,
        };
        session.allow(Duration::ZERO);
        Ok(session)
    }

    /// Gives the guest `time` for its next step, and a margin for a busy host.
    fn allow(&mut self, time: Duration) {
        self.step_deadline = Some(Instant::now() + time + self.vm.timeout() * 6);
    }

    /// Serves the guest until it ends or `enough` says so. A kernel report outside a test is an error.
    pub fn run(&mut self, enough: impl FnMut(&Vm) -> Result<bool>) -> Result<Ending> {
        let outcome = self.serve(enough);
        self.reports.extend(self.vm.log.new_report()?);
        let mut problems = std::mem::take(&mut self.reports);
        if !matches!(self.vm.machine.driver, Driver::Upstream | Driver::Proxy) {
            problems.extend(self.vm.take_refusal());
        }
        match outcome {
            Ok(ending) if problems.is_empty() && self.test.is_none() => return Ok(ending),
            Ok(Ending::Down(reason)) => {
                problems.insert(0, format!("the machine went down ({reason})"))
            }
            Ok(_) => {}
            Err(error) => problems.insert(0, format!("{error:#}")),
        }
        problems.extend(
            self.test
                .take()
                .map(|test| format!("{test} did not finish")),
        );
        bail!(
            "{}\nthe kernel's log is saved as {}",
            problems.join("\n"),
            self.vm.save_log()?
        )
    }

    /// Serves the guest, without judging its kernel's log.
    pub fn serve(&mut self, mut enough: impl FnMut(&Vm) -> Result<bool>) -> Result<Ending> {
        loop {
            match self.vm.events.recv_timeout(TICK) {
                Ok(Event::Request(frame)) => self.reply_to(frame)?,
                Ok(Event::Suspended) => drop(self.vm.qmp.run("system_wakeup", json!({}))?),
                Ok(Event::Down(reason)) => return Ok(Ending::Down(reason)),
                Ok(Event::Gone) | Err(RecvTimeoutError::Disconnected) => bail!("QEMU has ended"),
                Err(RecvTimeoutError::Timeout) if enough(&self.vm)? => return Ok(Ending::Stopped),
                Err(RecvTimeoutError::Timeout) => {}
            }
            if let Some(waker) = &mut self.waker {
                waker.press_if_idle(&self.vm)?;
            }
            if let Some(ending) = self.ending.take() {
                return Ok(ending);
            }
            if self
                .deadline
                .into_iter()
                .chain(self.step_deadline)
                .any(|end| Instant::now() > end)
            {
                bail!("the machine timed out");
            }
        }
    }

    fn reply_to(&mut self, frame: Frame) -> Result {
        let request = serde_json::from_slice(&frame.header).context("the guest sent nonsense")?;
        self.waker = None;
        let mut pixels = Vec::new();
        let reply: Reply = match request {
            // If our own output is closed, nobody is reading the results, so stop.
            Request::Output { stderr } => Ok(json!(self.print(stderr, &frame.payload)?)),
            _ => self
                .answer(request, &frame.payload, &mut pixels)
                .map_err(|e| format!("{e:#}")),
        };
        Ok(self.vm.link.send(&Frame::new(&reply, pixels)?)?)
    }

    fn answer(&mut self, request: Request, payload: &[u8], pixels: &mut Vec<u8>) -> Result<Value> {
        let vm = &mut self.vm;
        Ok(match request {
            Request::Screen { head, view } => {
                let picture = match view {
                    View::Flushed => vm.screen(head)?,
                    View::Stored => vm.screendump(head)?,
                };
                *pixels = picture.to_bytes();
                json!(picture.size())
            }
            Request::ExpectScreen {
                head,
                size: (width, height),
                limit,
            } => {
                json!(self.expect(head, &Picture::from_bytes(width, height, payload)?, limit)?)
            }
            Request::SaveScreen { head, name } => {
                let screen = vm.screen(head)?;
                json!(self.save(&name, &screen)?)
            }
            Request::Cursor { head } => {
                let cursor = vm.cursor(head)?;
                *pixels = cursor.image.to_bytes();
                json!((&cursor, cursor.image.size()))
            }
            Request::Resize { head, size } => json!(vm.resize(head, size)?),
            Request::Type { head, span } => {
                json!(typist::type_letters(vm.viewer(head)?, span, vm.timeout())?)
            }
            Request::Watch { head, span } => json!(typist::watch(vm.viewer(head)?, span)?),
            Request::Unplug => json!(vm.unplug()?),
            Request::Plug => json!(vm.plug()?),
            Request::Qmp { command, arguments } => vm.qmp.run(&command, arguments)?,
            Request::CpuTime => json!(vm.cpu_time()?),
            Request::TraceStart { events } => json!(vm.trace_start(&events)?),
            Request::TraceStop => json!(vm.trace_stop()?),
            Request::Booted => {
                self.step_deadline = None;
                Value::Null
            }
            Request::Begin { test, seconds } => json!(self.begin(test, seconds)?),
            Request::End { failure } => json!(self.end(failure)?),
            Request::Exit { status } => {
                self.ending = Some(Ending::Exited(status));
                Value::Null
            }
            Request::HoldUntilKey => {
                self.waker = Some(Waker::new(vm)?);
                Value::Null
            }
            Request::Hold | Request::Output { .. } => Value::Null,
        })
    }

    fn print(&mut self, stderr: bool, bytes: &[u8]) -> Result {
        if self.labelled {
            self.unfinished_line.extend(bytes);
            while let Some(end) = self.unfinished_line.iter().position(|&byte| byte == b'\n') {
                let line: Vec<u8> = self.unfinished_line.drain(..=end).collect();
                write!(
                    io::stdout(),
                    "{}: {}",
                    self.vm.name,
                    String::from_utf8_lossy(&line)
                )?;
            }
        } else if stderr {
            io::stderr().write_all(bytes)?;
        } else {
            io::stdout().write_all(bytes)?;
        }
        Ok(io::stdout().flush()?)
    }

    fn save(&self, name: &str, picture: &Picture) -> Result<String> {
        let test = self
            .test
            .as_ref()
            .map(|test| format!("{test}-"))
            .unwrap_or_default();
        output::save_png(&format!("{}-{test}{name}", self.vm.name), picture)
    }

    fn expect(&self, head: u32, expected: &Picture, limit: Duration) -> Result {
        let deadline = Instant::now() + limit;
        loop {
            let last_try = Instant::now() > deadline;
            let seen = self.vm.screen(head)?;
            match seen.difference(expected) {
                None => return Ok(()),
                Some(difference) if last_try => {
                    let paths = (self.save("seen", &seen)?, self.save("expected", expected)?);
                    return Err(anyhow!(
                        "head {head}: {difference}\nsee {} and {}",
                        paths.0,
                        paths.1
                    ));
                }
                Some(_) => {}
            }
        }
    }

    fn begin(&mut self, test: String, seconds: u64) -> Result {
        self.reports.extend(self.vm.log.new_report()?);
        self.test = Some(test);
        self.allow(Duration::from_secs(seconds));
        self.vm.follow_cursor()
    }

    /// Returns why the test has failed, if it has.
    fn end(&mut self, failure: Option<String>) -> Result<Option<String>> {
        let test = self.test.take().context("no test has begun")?;
        let not_restored = self.vm.restore().err().map(|error| format!("{error:#}"));
        let report = self.vm.log.new_report()?;
        let log = report.is_some().then(|| self.vm.save_log()).transpose()?;
        let problems: Vec<String> = [failure, not_restored, report, log]
            .into_iter()
            .flatten()
            .collect();
        let passed = problems.is_empty();
        *(if passed {
            &mut self.passed
        } else {
            &mut self.failed
        }) += 1;
        let failure = (!passed).then(|| problems.join("\n"));
        output::tally(&format!("{}: {test}", self.vm.name), failure.as_deref())?;
        self.allow(Duration::ZERO);
        Ok(failure)
    }
}
