// SPDX-License-Identifier: GPL-2.0

//! Leases, and the terms that CHANGE_LEASE gives them.

mod change;
mod exclusive;
mod handover;
mod hotplug;
mod lifetime;
mod neighbours;
mod nesting;
mod page_faults;
mod plain;
mod soak;

use guest::{Card, Lease, Result};

use crate::fixture::lease_record;

/// Returns the lease, if it is still open.
type Ending = fn(&Card, Lease) -> Result<Option<Lease>>;

/// How a term can stop applying: it is withdrawn, or the lease is emptied, revoked or closed.
const ENDINGS: [Ending; 4] = [
    |lessor, lease| {
        lessor.change_lease(lease.id, &lease.leased()?, 0)?;
        Ok(Some(lease))
    },
    |lessor, lease| {
        let (_, terms) = lease_record(lease.id).expect("a record of the lease");
        lessor.change_lease(lease.id, &[], terms)?;
        Ok(Some(lease))
    },
    |lessor, lease| lessor.revoke_lease(lease.id).map(|()| Some(lease)),
    |_, _| Ok(None),
];

pub fn tests() -> impl Iterator<Item = harness::Test> {
    [
        change::tests(),
        handover::tests(),
        exclusive::tests(),
        hotplug::tests(),
        neighbours::tests(),
        nesting::tests(),
        page_faults::tests(),
        plain::tests(),
        lifetime::tests(),
        soak::tests(),
    ]
    .into_iter()
    .flatten()
}
