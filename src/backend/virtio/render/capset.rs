// SPDX-License-Identifier: GPL-2.0

//! Capability sets: the kinds of context that a host has, and what each can do.

use super::{
    job::{Job, Keep},
    protocol::{self, body, OK_CAPSET, OK_CAPSET_INFO},
    scheduler::Scheduler,
    VirtioRenderer,
};
use crate::kapi::{drm::refuse, uapi::virtio_gpu::virtio_gpu_resp_capset_info};
use kernel::{prelude::*, sizes::SZ_64K};

/// An id is a bit in a 64-bit mask.
const IDS: u32 = u64::BITS;
/// The largest known one has about 2 KiB.
const MAX_SIZE: usize = SZ_64K;

#[derive(Clone)]
pub(super) struct Capset {
    id: u32,
    max_version: u32,
    size: usize,
}

impl Capset {
    /// Asks the host about its first `count` sets, and keeps those that make sense.
    pub(super) fn list(scheduler: &Scheduler, count: u32) -> Result<KVec<Self>> {
        let mut list = KVec::new();
        for index in 0..count.min(IDS) {
            let request = protocol::get_capset_info(index);
            let job = Job::new(&scheduler.device_queue, request, Keep::Nothing)?;
            let described = scheduler.call(job, Some(scheduler.timeout), |reply| {
                let info: virtio_gpu_resp_capset_info = protocol::parse(reply, OK_CAPSET_INFO)?;
                Ok(Self {
                    id: info.capset_id,
                    max_version: info.capset_max_version,
                    size: info.capset_max_size as usize,
                })
            });
            match described {
                Ok(capset) if (1..IDS).contains(&capset.id) && capset.size <= MAX_SIZE => {
                    list.push(capset, GFP_KERNEL)?
                }
                Err(error) if error != EIO => return Err(error),
                _ => (),
            }
        }
        Ok(list)
    }
}

impl VirtioRenderer {
    pub(crate) fn capset_mask(&self) -> u64 {
        self.capsets
            .iter()
            .fold(0, |mask, capset| mask | (1 << capset.id))
    }

    /// Reads a set from the host. It has the size that the host announced.
    pub(crate) fn capset(&self, id: u32, version: u32) -> Result<KVec<u8>> {
        let mut capsets = self.capsets.iter();
        let capset = capsets
            .find(|capset| capset.id == id && capset.max_version >= version)
            .ok_or_else(|| refuse!(Driver, EINVAL, "no capset {id} of version {version}"))?;
        let mut bytes = KVec::zeroed(capset.size, GFP_KERNEL)?;
        let scheduler = &self.scheduler;
        let request = protocol::get_capset(id, version, capset.size);
        scheduler.wait_for_room(&scheduler.device_queue)?;
        let job = Job::new(&scheduler.device_queue, request, Keep::Nothing)?;
        scheduler.call(job, None, |reply| {
            let answer = body(reply, OK_CAPSET)?;
            bytes
                .iter_mut()
                .zip(answer)
                .for_each(|(to, from)| *to = *from);
            Ok(())
        })?;
        Ok(bytes)
    }
}
