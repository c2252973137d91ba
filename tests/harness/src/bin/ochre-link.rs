// SPDX-License-Identifier: GPL-2.0

//! The guest's end of the link to the host, and its interface for shell scripts.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};

use anyhow::bail;
use harness::protocol::{Frame, PORT, Request, SOCKET};
use harness::{Result, host};

const USAGE: &str = "usage: ochre-link serve | port NAME | save HEAD NAME | exit STATUS";

fn main() -> Result {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    match arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["serve"] => serve()?,
        ["port", name] => println!("{}", port(name)?.display()),
        ["save", head, name] => println!("{}", host::save_screen(head.parse()?, name)?),
        ["exit", status] => host::call(&Request::Exit {
            status: status.parse()?,
        })?,
        _ => bail!(USAGE),
    }
    Ok(())
}

/// Waits for the virtio-serial port called `name`, and returns its device node.
fn port(name: &str) -> Result<PathBuf> {
    harness::wait_for(name, || {
        let mut ports = fs::read_dir("/sys/class/virtio-ports")?.flatten();
        let named = |port: &fs::DirEntry| {
            fs::read_to_string(port.path().join("name")).is_ok_and(|text| text.trim() == name)
        };
        Ok(ports
            .find(named)
            .map(|port| Path::new("/dev").join(port.file_name())))
    })
}

/// Relays whole frames, so that a client that is killed midway leaves the link in step.
fn serve() -> Result {
    let mut port = File::options().read(true).write(true).open(port(PORT)?)?;
    let listener = UnixListener::bind(SOCKET)?;
    fs::set_permissions(SOCKET, Permissions::from_mode(0o666))?;
    println!("ready");
    loop {
        let (mut client, _) = listener.accept()?;
        if let Ok(request) = Frame::read(&mut client) {
            request.write(&mut port)?;
            // A client that has gone needs no reply.
            let _ = Frame::read(&mut port)?.write(&mut client);
        }
    }
}
