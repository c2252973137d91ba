// SPDX-License-Identifier: GPL-2.0

//! Passing the file of a master that has exited to its successor, with all its leases.

use crate::kapi::{
    drm::{
        file::{is_admin, Hold},
        refuse,
    },
    user::User,
};
use kernel::prelude::*;

/// Gives the caller a descriptor of the current master's file. `holds` are those that lessees have
/// of any master's file, and stay locked meanwhile, so that only one caller succeeds.
pub(crate) fn adopt<'a, I: Iterator<Item = &'a Hold>>(holds: impl Fn() -> I) -> Result<u32> {
    let master = holds().find(|hold| hold.is_current_master());
    let master = master.ok_or_else(|| refuse!(Lease, ENOENT, "no lease keeps the master"))?;
    if master.opener() != User::current() && !is_admin() {
        return Err(refuse!(Lease, EACCES, "the master was another user's"));
    }
    if master.references() != holds().filter(|it| it.is_of_same_file(master)).count() {
        return Err(refuse!(Lease, EBUSY, "the master has not exited"));
    }
    master.install()
}
