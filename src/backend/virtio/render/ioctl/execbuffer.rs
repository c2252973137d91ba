// SPDX-License-Identifier: GPL-2.0

//! `EXECBUFFER`.

use super::{super::submit::Submission, at_most, read_commands, user_slice, Call, Caller, Context};
use crate::kapi::{
    drm::{
        refuse,
        syncobj::{SyncObj, SyncPoint},
    },
    fence::{Fence, SyncFile},
    uapi::virtgpu::*,
};
use kernel::prelude::*;

/// A job's buffers are all locked at once, and lockdep warns at 2048 locks of one class.
const MAX_HANDLES: usize = if cfg!(CONFIG_LOCKDEP) { 2000 } else { 1 << 14 };
/// The limit for inputs, and separately for outputs.
const MAX_SYNCOBJS: usize = 1024;

/// Passes `task` each entry of a list of sync objects, unless it has more than the `known` flags.
fn for_each_syncobj(
    (address, count, stride): (u64, u32, u32),
    known: u32,
    mut task: impl FnMut(&drm_virtgpu_execbuffer_syncobj) -> Result,
) -> Result {
    for index in 0..u64::from(count) {
        // The stride lets the struct grow: what a caller lacks is zero, and the rest is skipped.
        let mut entry = drm_virtgpu_execbuffer_syncobj::default();
        let length = size_of_val(&entry).min(stride as usize);
        let source = user_slice(address.wrapping_add(index * u64::from(stride)), length)?;
        source
            .reader()
            .read_slice(&mut entry.as_mut_bytes()[..length])?;
        if entry.flags & !known != 0 {
            return Err(refuse!(
                Driver,
                EINVAL,
                "unknown flags {:#x} for a syncobj",
                entry.flags
            ));
        }
        task(&entry)?;
    }
    Ok(())
}

fn syncobj(caller: &Caller, handle: u32) -> Result<SyncObj> {
    caller
        .syncobj(handle)
        .ok_or_else(|| refuse!(Driver, EINVAL, "no syncobj {handle}"))
}

/// The fences and sync objects of a call.
#[derive(Default)]
struct Synchronisation {
    after: KVec<Fence>,
    resets: KVec<SyncObj>,
    outputs: KVec<SyncPoint>,
}

impl Synchronisation {
    fn read(call: &drm_virtgpu_execbuffer, caller: &Caller) -> Result<Self> {
        let mut this = Self::default();
        let outputs = (
            call.out_syncobjs,
            call.num_out_syncobjs,
            call.syncobj_stride,
        );
        for_each_syncobj(outputs, 0, |entry| {
            let point = SyncPoint::new(syncobj(caller, entry.handle)?, entry.point)?;
            Ok(this.outputs.push(point, GFP_KERNEL)?)
        })?;
        let inputs = (call.in_syncobjs, call.num_in_syncobjs, call.syncobj_stride);
        for_each_syncobj(inputs, EXECBUF_SYNCOBJ_RESET, |entry| {
            this.after
                .push(caller.syncobj_fence(entry.handle, entry.point)?, GFP_KERNEL)?;
            if entry.flags & EXECBUF_SYNCOBJ_RESET != 0 {
                this.resets
                    .push(syncobj(caller, entry.handle)?, GFP_KERNEL)?;
            }
            Ok(())
        })?;
        if call.flags & EXECBUF_FENCE_FD_IN != 0 {
            let fence = Fence::from_file(call.fence_fd)
                .ok_or_else(|| refuse!(Driver, EINVAL, "{} is no fence file", call.fence_fd))?;
            this.after.push(fence, GFP_KERNEL)?;
        }
        Ok(this)
    }
}

impl Call for drm_virtgpu_execbuffer {
    fn serve(&mut self, caller: &Caller, context: &Context) -> Result {
        if self.flags & !EXECBUF_FLAGS != 0 {
            return Err(refuse!(Driver, EINVAL, "unknown flags {:#x}", self.flags));
        }
        let count = at_most(self.num_bo_handles, MAX_HANDLES, "handles")?;
        at_most(
            self.num_in_syncobjs.max(self.num_out_syncobjs),
            MAX_SYNCOBJS,
            "syncobjs",
        )?;
        let (mut ring, mut event) = (None, None);
        if self.flags & EXECBUF_RING_IDX != 0 {
            let settings = context.settings();
            if self.ring_idx >= settings.rings {
                return Err(refuse!(
                    Driver,
                    EINVAL,
                    "the context has no ring {}",
                    self.ring_idx
                ));
            }
            ring = Some(self.ring_idx as u8);
            if settings.polled_rings & (1 << self.ring_idx) != 0 {
                event = Some(caller.reserve_event(EVENT_FENCE_SIGNALED, [])?);
            }
        }

        let commands = read_commands(self.command, self.size)?;
        let mut handles = KVVec::<u32>::from_elem(0, count, GFP_KERNEL)?;
        let handles = handles.as_mut_slice();
        user_slice(self.bo_handles, size_of_val(handles))?
            .reader()
            .read_slice(handles.as_mut_bytes())?;
        let buffers = caller.buffer_list(handles)?;
        let Synchronisation {
            after,
            resets,
            outputs,
        } = Synchronisation::read(self, caller)?;

        let wants_file = self.flags & EXECBUF_FENCE_FD_OUT != 0;
        let submission = Submission {
            buffers: Some(&buffers),
            after: &after,
            ring,
            event,
            needs_fence: wants_file || !outputs.is_empty(),
        };
        let file = context.submit(commands, submission, |work| {
            let file = work
                .filter(|_| wants_file)
                .map(|work| SyncFile::new(work.fence()));
            let file = file.transpose()?;
            resets.iter().for_each(SyncObj::reset);
            if let Some(work) = work {
                outputs.into_iter().for_each(|point| point.set(work));
            }
            Ok(file)
        })?;
        self.fence_fd = file.map_or(self.fence_fd, SyncFile::install);
        Ok(())
    }
}
