// SPDX-License-Identifier: GPL-2.0

//! The standard lease ioctls, and Ochre's.

use std::ops::Deref;
use std::os::fd::{FromRawFd, OwnedFd};

use drm_sys::*;

use crate::ioctl::{self, address, address_mut};
use crate::kms::ROOM;
use crate::{Card, Result, uapi};

/// A lessee's file, an atomic client, and its id.
#[derive(Debug)]
pub struct Lease {
    pub card: Card,
    pub id: u32,
}

impl Deref for Lease {
    type Target = Card;

    fn deref(&self) -> &Card {
        &self.card
    }
}

impl Card {
    pub fn create_lease(&self, objects: &[u32]) -> Result<Lease> {
        let request = with!(drm_mode_create_lease {
            object_ids: address(objects),
            object_count: objects.len() as u32,
            flags: libc::O_CLOEXEC as u32,
        });
        let reply = ioctl::CREATE_LEASE.call(self, request)?;
        // SAFETY: the kernel has just made this descriptor for us.
        let card = Card::from(unsafe { OwnedFd::from_raw_fd(reply.fd as i32) });
        card.enable_atomic()?;
        Ok(Lease {
            card,
            id: reply.lessee_id,
        })
    }

    /// Creates a lease, and gives it the terms in `flags`.
    pub fn lease_with(&self, objects: &[u32], flags: u32) -> Result<Lease> {
        let lease = self.create_lease(objects)?;
        self.change_lease(lease.id, objects, flags)?;
        Ok(lease)
    }

    pub fn change_lease(&self, lessee_id: u32, objects: &[u32], flags: u32) -> Result<()> {
        let request = with!(uapi::ChangeLease {
            object_ids: address(objects),
            object_count: objects.len() as u32,
            lessee_id,
            flags,
        });
        uapi::CHANGE_LEASE.call(self, request).map(drop)
    }

    pub fn revoke_lease(&self, lessee_id: u32) -> Result<()> {
        let request = drm_mode_revoke_lease { lessee_id };
        ioctl::REVOKE_LEASE.call(self, request).map(drop)
    }

    pub fn reclaim(&self) -> Result<()> {
        uapi::RECLAIM.call(self, uapi::Reclaim::default()).map(drop)
    }

    /// What this lessee holds, in ascending order. An owner holds every object of the card.
    pub fn leased(&self) -> Result<Vec<u32>> {
        whole_list(|ids| {
            let request = with!(drm_mode_get_lease {
                count_objects: ids.len() as u32,
                objects_ptr: address_mut(ids),
            });
            // SAFETY: the count is the array's length.
            Ok(unsafe { ioctl::GET_LEASE.call(self, request) }?.count_objects)
        })
    }

    /// This file's lessees that hold something.
    pub fn lessees(&self) -> Result<Vec<u32>> {
        whole_list(|ids| {
            let request = with!(drm_mode_list_lessees {
                count_lessees: ids.len() as u32,
                lessees_ptr: address_mut(ids),
            });
            // SAFETY: the count is the array's length.
            Ok(unsafe { ioctl::LIST_LESSEES.call(self, request) }?.count_lessees)
        })
    }
}

/// Reads a list that clients can grow. `fill` writes what fits, and returns how many there are.
fn whole_list(fill: impl Fn(&mut [u32]) -> Result<u32>) -> Result<Vec<u32>> {
    let mut ids = vec![0; ROOM];
    loop {
        let count = fill(&mut ids)? as usize;
        let fitted = count <= ids.len();
        ids.resize(count, 0);
        if fitted {
            return Ok(ids);
        }
    }
}
