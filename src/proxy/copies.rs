// SPDX-License-Identifier: GPL-2.0

//! Where the checked copy of a call's arguments is kept, while the native driver reads it.
//!
//! That driver reads only user memory, which the caller's other threads could change after Ochre's
//! check. So the copy is in a sealed, read-only mapping in the caller's process.

use super::Request;
use crate::kapi::{
    drm::refuse,
    sealed::{Process, Sealed},
};
use kernel::{
    prelude::*,
    sync::{new_mutex, Mutex},
};

/// The most objects, and the most properties, of one commit. It is twice what any device has.
pub(super) const MAX_ENTRIES: usize = 3072;
/// How many threads of one process can be in such a call at once.
const MAX_THREADS: usize = 64;

#[derive(FromBytes, IntoBytes)]
#[repr(C)]
pub(super) struct Arrays {
    argument: [u8; 128],
    pub(super) values: [u64; MAX_ENTRIES],
    pub(super) objects: [u32; MAX_ENTRIES],
    pub(super) counts: [u32; MAX_ENTRIES],
    pub(super) properties: [u32; MAX_ENTRIES],
}

/// A mapping cannot be taken back, so each is kept for its process's next call. It is `None` while
/// a call has it.
#[pin_data]
pub(super) struct Copies {
    #[pin]
    slots: Mutex<KVec<(Process, Option<Sealed<Arrays>>)>>,
}

impl Copies {
    pub(super) fn new() -> impl PinInit<Self> {
        pin_init!(Self { slots <- new_mutex!(KVec::new()) })
    }

    fn take(&self) -> Result<Sealed<Arrays>> {
        let process = Process::current();
        let mut slots = self.slots.lock();
        let mut own = slots.iter_mut().filter(|(owner, _)| *owner == process);
        if let Some(idle) = own.find_map(|(_, memory)| memory.take()) {
            return Ok(idle);
        }
        if slots.iter().filter(|(owner, _)| *owner == process).count() >= MAX_THREADS {
            return Err(refuse!(
                Kms,
                EAGAIN,
                "{MAX_THREADS} threads are setting modes already"
            ));
        }
        slots.retain(|(_, memory)| !memory.as_ref().is_some_and(Sealed::has_outlived_process));
        slots.push((process, None), GFP_KERNEL)?;
        // Mapping waits for the process's own threads, so it must not hold up the others.
        drop(slots);
        Sealed::new().inspect_err(|_| self.put_back(process, None))
    }

    /// Fills a slot that a call of `process` has emptied, or else removes it.
    fn put_back(&self, process: Process, memory: Option<Sealed<Arrays>>) {
        let mut slots = self.slots.lock();
        let slot = slots
            .iter()
            .position(|(owner, memory)| *owner == process && memory.is_none());
        match (slot, memory) {
            (Some(slot), None) => drop(slots.remove(slot)),
            (Some(slot), memory) => slots[slot].1 = memory,
            (None, _) => (),
        }
    }
}

/// Lends `task` the memory for one call's copy.
pub(super) fn with_copy(
    request: &Request<'_>,
    task: impl FnOnce(&mut Sealed<Arrays>) -> Result,
) -> Result {
    let copies = &request.file().card().proxies.copies;
    let mut memory = copies.take()?;
    let result = task(&mut memory);
    copies.put_back(memory.process(), Some(memory));
    result
}

/// Has the native driver serve the request with `argument` in place of the caller's.
pub(super) fn forward<A: FromBytes + IntoBytes>(
    request: &Request<'_>,
    copy: &mut Sealed<Arrays>,
    argument: &mut A,
) -> Result {
    let room = copy.argument.get_mut(..size_of::<A>()).ok_or(EINVAL)?;
    room.copy_from_slice(argument.as_mut_bytes());
    request.forward_copy::<A>(copy.address_of(&copy.argument))
}
