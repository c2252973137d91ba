// SPDX-License-Identifier: GPL-2.0

//! A client decides how long the kernel takes to read its memory, so no lock may be held for that.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::thread;

use harness::host::json;
use rustix::fs::{Advice, fadvise};

use crate::fixture::*;

pub fn tests() -> Vec<Test> {
    vec![case!(a_stalled_list_of_objects_stops_no_other_lease).once()]
}

/// While this lives, the host serves no read of the root image.
struct StalledDisk(File);

impl StalledDisk {
    /// Far apart, so that reading ahead from one does not reach the other.
    const OFFSETS: [u64; 2] = [64 << 20, 128 << 20];

    fn limit(bytes_a_second: u32) -> Outcome {
        let limits = json!({ "device": "image", "bps": 0, "bps_rd": bytes_a_second, "bps_wr": 0,
            "iops": 0, "iops_rd": 0, "iops_wr": 0 });
        Ok(host::qmp("block_set_io_throttle", limits).map(drop)?)
    }

    fn new() -> Outcome<Self> {
        let is_image = |name: &String| node::read(format!("/sys/block/{name}/serial")) == "image";
        let mut disks = node::names_in("/sys/block");
        disks.retain(|name| name.starts_with("vd") && is_image(name));
        let path = format!("/dev/{}", disks[0]);
        let disk = File::open(path)?;
        fadvise(&disk, 0, None, Advice::DontNeed)?;
        fadvise(&disk, 0, None, Advice::Random)?;
        Self::limit(1)?;
        let this = Self(disk);
        // The first read goes through, and uses up an hour's allowance.
        this.0.read_exact_at(&mut [0], Self::OFFSETS[0])?;
        Ok(this)
    }

    /// The address of a page whose fault waits. It stays mapped until the test ends.
    fn page(&self) -> Outcome<u64> {
        use rustix::mm::{MapFlags, ProtFlags, mmap};
        let (anywhere, offset) = (std::ptr::null_mut(), Self::OFFSETS[1]);
        // SAFETY: the kernel picks the address, so nothing in use is replaced.
        let page = unsafe {
            mmap(
                anywhere,
                1,
                ProtFlags::READ,
                MapFlags::SHARED,
                &self.0,
                offset,
            )
        };
        Ok(page? as u64)
    }
}

impl Drop for StalledDisk {
    fn drop(&mut self) {
        Self::limit(0).map_err(|failure| failure.0).unwrap();
    }
}

fn a_stalled_list_of_objects_stops_no_other_lease() -> Outcome {
    let (owner, first, second) = owner_of_two_heads();
    let changed = owner.create_lease(&first.objects())?;
    let other_calls = || -> Outcome {
        let lease = owner.lease_with(&second.objects(), uapi::LEASE_EXCLUSIVE)?;
        Ok(owner.revoke_lease(lease.id)?)
    };
    // This also brings in all the code that is needed while the disk stands still.
    thread::scope(|scope| scope.spawn(other_calls).join().unwrap())?;
    linger();

    let create = |object_ids| {
        let request = with!(drm_mode_create_lease {
            object_ids,
            object_count: 3
        });
        ioctl::CREATE_LEASE.call(&owner, request).map(drop)
    };
    let change = |object_ids| {
        let request = with!(uapi::ChangeLease {
            object_ids,
            object_count: 3,
            lessee_id: changed.id
        });
        uapi::CHANGE_LEASE.call(&owner, request).map(drop)
    };
    thread::scope(|scope| {
        let disk = StalledDisk::new()?;
        let page = disk.page()?;
        let stalled = [
            scope.spawn(move || create(page)),
            scope.spawn(move || change(page)),
        ];
        linger();
        linger();
        let others = scope.spawn(other_calls);
        wait_until("the other leases", || Ok(others.is_finished()))?;
        let were_stalled = stalled.iter().all(|call| !call.is_finished());
        assert!(were_stalled, "the page was read after all");
        drop(disk);
        // The disk's bytes name no objects.
        assert!(stalled.map(|call| call.join().unwrap().is_err()) == [true; 2]);
        others.join().unwrap()
    })
}
