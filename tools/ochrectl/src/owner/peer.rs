// SPDX-License-Identifier: GPL-2.0
//! Who may talk to the owner.

use std::ffi::CString;
use std::os::fd::OwnedFd;

use anyhow::{Context, Result, bail, ensure};

use crate::credentials::{Credentials, supplementary_groups};

pub struct Peer {
    /// Tells connections apart; a process may have several.
    pub connection: u64,
    pub pid: i32,
    pub uid: u32,
    /// Root or the owner's own user, who may also change other users' leases.
    pub is_admin: bool,
}

pub struct Admission {
    group: Option<(String, u32)>,
    admitted: u64,
}

impl Admission {
    pub fn new(group: Option<&str>) -> Result<Self> {
        let group = group
            .map(|name| group_id(name).map(|id| (name.to_owned(), id)))
            .transpose()?;
        Ok(Self { group, admitted: 0 })
    }

    pub fn check(&mut self, socket: &OwnedFd) -> Result<Peer> {
        let peer = Credentials::of(socket).context("the owner cannot tell who you are")?;
        let uid = peer.uid;
        let is_admin = peer.is_trusted();
        match &self.group {
            _ if is_admin => {}
            Some((name, id)) => ensure!(
                peer.gid == *id || supplementary_groups(socket)?.contains(id),
                "user {uid} may not use this owner: it serves the group {name}"
            ),
            None => bail!("user {uid} may not use this owner: it was started without --group"),
        }
        self.admitted += 1;
        Ok(Peer {
            connection: self.admitted,
            pid: peer.pid,
            uid,
            is_admin,
        })
    }
}

fn group_id(name: &str) -> Result<u32> {
    if let Ok(id) = name.parse() {
        return Ok(id);
    }
    let text = CString::new(name)?;
    // SAFETY: `text` ends in a NUL. The entry is null or valid until the next look-up, and
    // this program has one thread.
    let entry = unsafe { libc::getgrnam(text.as_ptr()).as_ref() };
    Ok(entry
        .with_context(|| format!("there is no group {name:?}"))?
        .gr_gid)
}
