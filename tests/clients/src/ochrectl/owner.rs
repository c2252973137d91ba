// SPDX-License-Identifier: GPL-2.0

//! `ochrectl serve`: whom it serves.

use std::fs::{self, Permissions};
use std::io::{Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use guest::{Outcome, case};
use harness::{Test, wait_until};
use rustix::net::{self, AddressFamily, SocketAddrUnix, SocketType};
use rustix::process::Signal;
use serde_json::json;

use super::{CARD, Painter, expect_painted, fails, holders, ochrectl, succeeds};
use crate::program::{Program, command};

const SOCKET: &str = "/run/ochrectl/card0.sock";
pub const VIDEO: u32 = 44;
const OTHER: u32 = 100;

pub fn tests() -> Vec<Test> {
    vec![
        case!(it_checks_its_peers).once(),
        case!(an_ordinary_user_can_be_the_owner).once(),
        case!(malformed_requests_do_no_harm).once(),
    ]
}

fn connect() -> std::io::Result<fs::File> {
    let socket = net::socket_with(
        AddressFamily::UNIX,
        SocketType::SEQPACKET,
        net::SocketFlags::CLOEXEC,
        None,
    )?;
    net::connect(&socket, &SocketAddrUnix::new(SOCKET)?)?;
    Ok(socket.into())
}

pub fn serve(options: &str) -> Outcome<Program> {
    let owner = Program::start(&mut ochrectl(&format!("serve {options}")))?;
    wait_until("the owner to listen", || Ok(connect().is_ok()))?;
    Ok(owner)
}

pub fn as_user(user: u32, group: u32, arguments: &str) -> Command {
    command(&format!(
        "setpriv --reuid {user} --regid {user} --groups {group} ochrectl {arguments}"
    ))
}

/// Gives the card a mode until it is dropped.
struct CardMode(Permissions);

impl CardMode {
    fn set(mode: u32) -> Outcome<Self> {
        let before = fs::metadata(CARD)?.permissions();
        fs::set_permissions(CARD, Permissions::from_mode(mode))?;
        Ok(Self(before))
    }
}

impl Drop for CardMode {
    fn drop(&mut self) {
        fs::set_permissions(CARD, self.0.clone()).expect("restore the card's mode");
    }
}

fn it_checks_its_peers() -> Outcome {
    const RUN: &str = "run --output Virtual-2 -- true";
    let _closed = CardMode::set(0o600)?;
    fails(
        &mut ochrectl("serve --group no-such-group"),
        1,
        r#"no group "no-such-group""#,
    );
    let mut private = serve("")?;
    fails(
        &mut as_user(1000, VIDEO, RUN),
        125,
        "user 1000 may not use this owner",
    );
    fails(&mut ochrectl("serve"), 1, "another ochrectl already owns");
    assert!(private.end(Signal::TERM)?.success());

    let mut shared = serve("--group video")?;
    fails(
        &mut as_user(1000, OTHER, RUN),
        125,
        "it serves the group video",
    );
    let mut member = Painter::start(as_user(
        1000,
        VIDEO,
        "run --output Virtual-1 --name member --",
    ))?;
    member.open();
    assert_eq!(member.paint(1), "Virtual-1");
    for change in [
        "revoke -o Virtual-1",
        "grant -o Virtual-2 --to member",
        "move -o Virtual-1 --to member",
    ] {
        fails(&mut as_user(1001, VIDEO, change), 1, "belongs to user 1000");
    }
    expect_painted(0, 1)?;
    succeeds(&mut as_user(1000, VIDEO, "grant -o Virtual-2 --to member"));
    succeeds(&mut ochrectl("revoke -o Virtual-1"));
    assert_eq!(member.ask("outputs"), "Virtual-2");

    assert!(shared.end(Signal::TERM)?.success());
    member.finish()?;
    assert!(!fs::exists(SOCKET)?);
    for (arguments, code) in [("status", 1), (RUN, 125)] {
        let hint = "Permission denied (os error 13); use sudo";
        fails(&mut as_user(1000, OTHER, arguments), code, hint);
    }
    Ok(())
}

fn an_ordinary_user_can_be_the_owner() -> Outcome {
    let _open = CardMode::set(0o666)?;
    let dir = tempfile::tempdir()?;
    std::os::unix::fs::chown(&dir, Some(1000), None)?;
    let user = |arguments| {
        let mut command = as_user(1000, OTHER, arguments);
        command.env("XDG_RUNTIME_DIR", dir.path());
        command
    };
    let mut painter = Painter::start(user("run --output Virtual-2 --name mine --"))?;
    painter.open();
    assert_eq!(painter.paint(1), "Virtual-2");
    assert!(succeeds(&mut user("status")).contains("mine: Virtual-2"));
    fails(&mut user("reclaim"), 1, "only root");
    let mut root = ochrectl("status --runtime-dir");
    fails(
        root.arg(dir.path().join("ochrectl")),
        1,
        "neither root nor you",
    );
    expect_painted(1, 1)?;
    painter.finish()
}

fn malformed_requests_do_no_harm() -> Outcome {
    let mut painter = Painter::showing(0, "bystander", 1)?;
    let mut socket = connect()?;
    for (request, cause) in [
        (&b"\xff\0"[..], "malformed"),
        (br#"{"revoke":{}}"#, "malformed"),
        (&[b'['; 5000], "malformed"),
        (br#"{"revoke":{"outputs":[]}}"#, "no output was named"),
        (br#""open""#, "has no program"),
    ] {
        socket.write_all(request)?;
        let mut reply = [0; 1024];
        let length = socket.read(&mut reply)?;
        let reply = String::from_utf8_lossy(&reply[..length]);
        assert!(
            reply.starts_with(r#"{"error""#) && reply.contains(cause),
            "{reply}"
        );
    }
    // A client that never reads is dropped, not waited for.
    assert!((0..10_000).any(|_| socket.write_all(br#""list""#).is_err()));
    assert_eq!(holders(), json!(["bystander", null]));
    painter.paint(2);
    expect_painted(0, 2)
}
