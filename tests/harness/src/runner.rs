// SPDX-License-Identifier: GPL-2.0

//! Runs each test in a process and control group of its own, with a time limit.

use std::fs::{self, File};
use std::process::{Command, ExitCode, Stdio};
use std::sync::mpsc;
use std::time::{Duration, Instant};
use std::{env, thread};

use anyhow::{Context, bail, ensure};

use crate::protocol::Request;
use crate::{Kernel, Machine, Result, Role, driver, host, machine, wait_until};

const USAGE: &str = "usage: PROGRAM [--slow | --slow-only | --soak] [--last] [--list] [--verbose] [--skip=PART] [PART-OF-A-NAME...]";
const CGROUP: &str = "/sys/fs/cgroup/test";
const OUTPUT: &str = "/run/test-output";
/// How much of a failed test's output is shown.
const OUTPUT_LINES: usize = 60;

/// One test. It fails by returning an error, panicking, or running out of time.
pub struct Test {
    name: String,
    body: Box<dyn Fn() -> Result>,
    conditions: Vec<fn(&Machine) -> bool>,
    last_role: Role,
    slow: bool,
    soak: bool,
    last: bool,
    needs_sw_sync: bool,
    in_desktop_image: bool,
    limit: Duration,
}

impl Test {
    /// A test that runs on the machine of each backend and transport, for at most two minutes.
    pub fn new(name: impl Into<String>, body: impl Fn() -> Result + 'static) -> Self {
        Self {
            name: name.into(),
            body: Box::new(body),
            conditions: Vec::new(),
            last_role: Role::Backend,
            slow: false,
            soak: false,
            last: false,
            needs_sw_sync: false,
            in_desktop_image: false,
            limit: Duration::from_secs(120),
        }
    }

    /// The test exists only on machines that satisfy `condition`, and any given before.
    pub fn on(mut self, condition: fn(&Machine) -> bool) -> Self {
        self.conditions.push(condition);
        self
    }

    fn applies(&self) -> bool {
        self.conditions.iter().all(|holds| holds(machine()))
    }

    /// The backend makes no difference: run only on the primary machine, two-head virtio.
    pub fn once(self) -> Self {
        Self {
            last_role: Role::Primary,
            ..self
        }
    }

    /// Run on the variant machines too: other adapters, depths, and numbers of heads and cards.
    pub fn everywhere(self) -> Self {
        Self {
            last_role: Role::Variant,
            ..self
        }
    }

    /// Run only in `make test-all`, or with `--slow`.
    pub fn slow(self) -> Self {
        Self { slow: true, ..self }
    }

    /// Run only in `make test-release`, or with `--soak`.
    pub fn soak(self) -> Self {
        Self { soak: true, ..self }
    }

    /// The test leaves the machine unfit for others, so it runs after all of them, with `--last`.
    /// A machine can have one such test.
    pub fn last(self) -> Self {
        Self { last: true, ..self }
    }

    /// The test signals fences by hand, which Debian's kernel has no means for.
    pub fn with_sw_sync(self) -> Self {
        Self {
            needs_sw_sync: true,
            ..self
        }
    }

    /// The test runs in the desktop image, where no others do: they expect the card to themselves.
    pub fn in_desktop_image(self) -> Self {
        Self {
            in_desktop_image: true,
            ..self
        }
    }

    /// Sets the time limit on the fast kernel. It grows on slower ones.
    pub fn limit(self, seconds: u64) -> Self {
        Self {
            limit: Duration::from_secs(seconds),
            ..self
        }
    }
}

#[derive(Default)]
struct Options {
    slow: bool,
    slow_only: bool,
    soak: bool,
    last: bool,
    list: bool,
    verbose: bool,
    filters: Vec<String>,
    skipped: Vec<String>,
}

/// The `main` of a test program: runs those of `tests` that the machine and the arguments select.
pub fn run(tests: Vec<Test>) -> ExitCode {
    let arguments: Vec<String> = env::args().skip(1).collect();
    let outcome = match &arguments[..] {
        [flag, name] if flag == "--child" => run_here(&tests, name),
        _ => parse(arguments).and_then(|options| run_selected(&tests, &options)),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("{error:#}");
            ExitCode::FAILURE
        }
    }
}

fn parse(arguments: Vec<String>) -> Result<Options> {
    let mut options = Options::default();
    for argument in arguments {
        match argument.as_str() {
            "--slow" => options.slow = true,
            "--slow-only" => options.slow_only = true,
            "--soak" => options.soak = true,
            "--last" => options.last = true,
            "--list" => options.list = true,
            "--verbose" => options.verbose = true,
            flag if flag.starts_with("--skip=") => {
                options.skipped.push(flag["--skip=".len()..].into())
            }
            flag if flag.starts_with('-') => bail!("unknown option {flag}\n{USAGE}"),
            _ => options.filters.push(argument),
        }
    }
    Ok(options)
}

fn run_here(tests: &[Test], name: &str) -> Result {
    let mut named = tests
        .iter()
        .filter(|test| test.name == name && test.applies());
    let test = named.next().context("no such test")?;
    ensure!(named.next().is_none(), "two tests have this name");
    fs::write(format!("{CGROUP}/cgroup.procs"), "0")?;
    (test.body)()
}

fn run_selected(tests: &[Test], options: &Options) -> Result {
    let executable = env::current_exe()?;
    let program = executable.file_name().unwrap_or_default().to_string_lossy();
    let suite = program.trim_start_matches("test-");
    ensure!(!tests.is_empty(), "{program} has no tests");
    let is_desktop_image = env::var("OCHRE_IMAGE").is_ok_and(|image| image == "desktop");
    let mut failed = 0;
    for test in tests {
        let name = format!("{suite}/{}", test.name);
        let selected = test.applies()
            && !(test.needs_sw_sync && machine().kernel == Kernel::Debian)
            && test.in_desktop_image == is_desktop_image
            && test.soak == options.soak
            && test.last == options.last
            && machine().role <= test.last_role
            && (options.slow || test.slow == options.slow_only)
            && !options.skipped.iter().any(|part| name.contains(part))
            && (options.filters.is_empty() || options.filters.iter().any(|f| name.contains(f)));
        if selected && options.list {
            println!("{name}");
        } else if selected && !run_reported(test, &name, options.verbose)? {
            failed += 1;
        }
    }
    ensure!(failed == 0, "{program}: failures: {failed}");
    Ok(())
}

/// Runs a test and tells the host and the user. An error means that no more tests can run.
fn run_reported(test: &Test, name: &str, verbose: bool) -> Result<bool> {
    let limit = test.limit * machine().kernel.slowdown();
    let started = Instant::now();
    host::call::<()>(&Request::Begin {
        test: name.into(),
        seconds: limit.as_secs(),
    })?;
    let failure = run_in_child(test, limit, verbose)
        .err()
        .map(|error| format!("{error:#}"));
    // The host has the last word, since it reads the kernel's log.
    let failure: Option<String> = host::call(&Request::End { failure })?;
    let seconds = started.elapsed().as_secs_f32();
    match &failure {
        None => println!("ok   {name} ({seconds:.1} s)"),
        Some(why) => println!(
            "FAIL {name} ({seconds:.1} s)\n     {}",
            why.replace('\n', "\n     ")
        ),
    }
    if !test.last {
        driver::restore().with_context(|| format!("cannot restore the driver after {name}"))?;
    }
    Ok(failure.is_none())
}

fn run_in_child(test: &Test, limit: Duration, verbose: bool) -> Result {
    fs::create_dir_all(CGROUP)?;
    let output = File::create(OUTPUT)?;
    let mut command = Command::new(env::current_exe()?);
    command.args(["--child", &test.name]).stdin(Stdio::null());
    if !verbose {
        command.stdout(output.try_clone()?).stderr(output);
    }
    let mut child = command.spawn()?;
    let (sender, receiver) = mpsc::channel();
    thread::spawn(move || sender.send(child.wait()));
    let ending = receiver.recv_timeout(limit);

    fs::write(format!("{CGROUP}/cgroup.kill"), "1")?;
    wait_until("the test's processes to die", || {
        Ok(fs::read_to_string(format!("{CGROUP}/cgroup.events"))?.contains("populated 0"))
    })?;

    let verdict = match ending {
        Ok(Ok(status)) if status.success() => return Ok(()),
        Ok(status) => status?.to_string(),
        Err(_) => format!("timed out after {} s", limit.as_secs()),
    };
    let output = fs::read(OUTPUT)?;
    let output = String::from_utf8_lossy(&output);
    let mut lines: Vec<&str> = output.lines().collect();
    lines.drain(..lines.len().saturating_sub(OUTPUT_LINES));
    lines.push(&verdict);
    bail!("{}", lines.join("\n"))
}
