// SPDX-License-Identifier: GPL-2.0

//! The guest's end of the link to the host: relays requests, and runs the machine's command.

use std::fs::{self, File, Permissions};
use std::io::{self, Read};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{UnixDatagram, UnixListener};
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::{Command, ExitStatus, Stdio};
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use anyhow::{bail, ensure};
use harness::protocol::{Frame, Link, PORT, RASPI_PORTS, Request, SOCKET};
use harness::{Device, Result, driver, host, machine};
use rustix::event::{self, PollFd, PollFlags, Timespec};
use rustix::fs::{Mode, OFlags};
use rustix::termios::{self, OptionalActions};

const USAGE: &str = "usage: ochre-link save HEAD NAME      saves the head as a PNG on the host
       ochre-link colours HEAD COUNT  waits until it shows that many colours";
const COMMAND: &str = "/ochre/command";
const CGROUP: &str = "/sys/fs/cgroup/command";
/// The taints that a bad page, an oops and a warning leave.
const BAD_TAINTS: u64 = (1 << 5) | (1 << 7) | (1 << 9);

fn main() -> Result {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    match arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["serve"] => serve()?,
        ["save", head, name] => println!("{}", host::save_screen(head.parse()?, name)?),
        ["colours", head, count] => {
            let count: usize = count.parse()?;
            host::wait_screen(head.parse()?, "colours", |seen| seen.colours() >= count)?;
        }
        _ => bail!(USAGE),
    }
    Ok(())
}

fn serve() -> Result {
    let memory = (machine().device == Device::Raspi)
        .then(|| File::options().read(true).write(true).open("/dev/mem"))
        .transpose()?;
    let link = Link {
        port: open_port()?,
        memory,
    };
    let listener = UnixListener::bind(SOCKET)?;
    fs::set_permissions(SOCKET, Permissions::from_mode(0o666))?;
    let relay = thread::spawn(move || relay(&listener, link));

    let status = run_machine().or_else(|error| {
        forward(format!("ochre-link: {error:#}\n").as_bytes(), true).map(|()| 1)
    })?;
    host::call::<()>(&Request::Exit { status })?;
    relay.join().expect("the relay does not panic")
}

fn open_terminal(name: &str) -> Result<File> {
    let flags = OFlags::RDWR | OFlags::NOCTTY | OFlags::CLOEXEC;
    Ok(rustix::fs::open(format!("/dev/{name}"), flags, Mode::empty())?.into())
}

fn open_port() -> Result<File> {
    if machine().device == Device::Raspi {
        let port = open_terminal(RASPI_PORTS[0])?;
        let mut settings = termios::tcgetattr(&port)?;
        settings.make_raw();
        termios::tcsetattr(&port, OptionalActions::Now, &settings)?;
        return Ok(port);
    }
    let port = harness::wait_for("the port to the host", || {
        let mut ports = fs::read_dir("/sys/class/virtio-ports")?.flatten();
        let ours = ports.find(|port| {
            fs::read_to_string(port.path().join("name")).is_ok_and(|name| name.trim() == PORT)
        });
        let node = ours.map(|port| Path::new("/dev").join(port.file_name()));
        Ok(node.and_then(|node| File::options().read(true).write(true).open(node).ok()))
    })?;
    harness::wait_until("the host to open the port", || Ok(!is_hung_up(&port)?))?;
    Ok(port)
}

fn is_hung_up(port: &File) -> Result<bool> {
    let mut poll = [PollFd::new(port, PollFlags::HUP)];
    Ok(rustix::io::retry_on_intr(|| event::poll(&mut poll, Some(&Timespec::default())))? > 0)
}

/// On waking, virtio_console can miss the host's word that the port is open. A new probe hears it.
fn reconnect(port: File) -> Result<File> {
    drop(port);
    let driver = Path::new("/sys/bus/virtio/drivers/virtio_console");
    let names: Vec<_> = fs::read_dir(driver)?
        .flatten()
        .map(|entry| entry.file_name())
        .collect();
    for device in names
        .iter()
        .map(|name| name.as_encoded_bytes())
        .filter(|name| name.starts_with(b"virtio"))
    {
        fs::write(driver.join("unbind"), device)?;
        fs::write(driver.join("bind"), device)?;
    }
    open_port()
}

/// Passes on whole frames, so that a client that is killed midway leaves the link in step.
fn relay(listener: &UnixListener, mut link: Link<File>) -> Result {
    loop {
        let (mut client, _) = listener.accept()?;
        let Ok(request) = Frame::read(&mut client) else {
            continue;
        };
        if is_hung_up(&link.port)? {
            link.port = reconnect(link.port)?;
        }
        link.send(&request)?;
        // A client that has gone needs no reply.
        let _ = link.receive()?.write(&mut client);
        if matches!(
            serde_json::from_slice(&request.header),
            Ok(Request::Hold | Request::HoldUntilKey)
        ) {
            let _ = io::copy(&mut client, &mut io::sink());
        }
    }
}

fn run_machine() -> Result<u8> {
    driver::start()?;
    host::call::<()>(&Request::Booted)?;
    if let Some(systemd) = std::env::var_os("NOTIFY_SOCKET") {
        finish_boot(Path::new(&systemd))?;
    }
    let status = if Path::new(COMMAND).exists() {
        run_command()?
    } else {
        run_shell()?
    };
    // The host reads the console, but a command can silence that.
    let taints: u64 = fs::read_to_string("/proc/sys/kernel/tainted")?
        .trim()
        .parse()?;
    ensure!(
        taints & BAD_TAINTS == 0,
        "the kernel has warned or crashed (tainted {taints:#x})"
    );
    Ok(status
        .code()
        .or(status.signal().map(|signal| 128 + signal))
        .unwrap_or(1) as u8)
}

/// Lets systemd go on, now that the driver is loaded, and waits until it has started everything.
fn finish_boot(systemd: &Path) -> Result {
    UnixDatagram::unbound()?.send_to(b"READY=1", systemd)?;
    // A unit that has failed is no reason to withhold the shell.
    Command::new("systemctl")
        .args(["is-system-running", "--wait", "--quiet"])
        .env_remove("NOTIFY_SOCKET")
        .status()?;
    Ok(())
}

fn setsid() -> Command {
    let mut setsid = Command::new("setsid");
    setsid.env_remove("NOTIFY_SOCKET");
    setsid
}

fn run_shell() -> Result<ExitStatus> {
    let terminal = open_terminal(match machine().device {
        Device::Raspi => RASPI_PORTS[1],
        _ => "hvc0",
    })?;
    let mut shell = setsid();
    shell.args(["--ctty", "--wait", "bash"]);
    Ok(shell
        .stdin(terminal.try_clone()?)
        .stdout(terminal.try_clone()?)
        .stderr(terminal)
        .status()?)
}

fn run_command() -> Result<ExitStatus> {
    fs::create_dir(CGROUP)?;
    let mut child = setsid()
        .args([
            "sh",
            "-c",
            &format!("echo 0 >{CGROUP}/cgroup.procs && exec bash {COMMAND}"),
        ])
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()?;
    // Kmscube and modetest quit at the end of their input, so it stays open and silent.
    let _input = child.stdin.take();
    let (busy, idle) = mpsc::channel::<()>();
    let stdout = child
        .stdout
        .take()
        .map(|pipe| (Box::new(pipe) as Box<dyn Read + Send>, false));
    let stderr = child
        .stderr
        .take()
        .map(|pipe| (Box::new(pipe) as Box<dyn Read + Send>, true));
    for (pipe, is_stderr) in stdout.into_iter().chain(stderr) {
        let busy = busy.clone();
        thread::spawn(move || (forward(pipe, is_stderr), drop(busy)));
    }
    drop(busy);
    let status = child.wait()?;
    // What it left running would hold the pipes open.
    fs::write(format!("{CGROUP}/cgroup.kill"), "1")?;
    let _ = idle.recv_timeout(Duration::from_secs(60));
    Ok(status)
}

fn forward(mut from: impl Read, stderr: bool) -> Result {
    let mut buffer = vec![0; 64 << 10];
    loop {
        match from.read(&mut buffer)? {
            0 => return Ok(()),
            count => host::exchange::<()>(&Request::Output { stderr }, buffer[..count].to_vec())?,
        };
    }
}
