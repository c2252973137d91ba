// SPDX-License-Identifier: GPL-2.0

//! The DRM core's lease records. Nothing else in the driver reads or writes them.
//!
//! The core keeps a tree of `drm_master`s for each owner, under `mode_config.idr_mutex`. It exports
//! no way to change a lease or to nest one, but its lookups and its revocation are written for
//! both. The driver's own terms are kept as a number in `drm_master::driver_priv`.
//!
//! The core lets a lessee look up any object that has an entry in its table. Here an entry may also
//! mark an object as seen only, and the driver must then keep the lessee from using the object.
//!
//! ```
//! use crate::kapi::drm::{kms::{internals::lease::Tree, ObjectSet}, Driver, File};
//!
//! /// Whether a file is the master, or a lessee with all of `objects`.
//! fn holds<T: Driver>(file: &File<T>, objects: ObjectSet) -> bool {
//!     file.member().is_some_and(|member| member.records().held(member.id(), objects) == objects)
//! }
//! ```

mod create;

use crate::kapi::{
    bindings,
    drm::{
        kms::{ModeObject, ObjectSet},
        refuse, Driver, DrmDevice, File,
    },
    list,
};
use core::{mem::offset_of, ptr::NonNull};
use kernel::{error::to_result, prelude::*, types::ScopeGuard};

/// The lessee id of a tree's owner, which holds every object.
pub(crate) const OWNER: u32 = 0;

/// Set in `driver_priv`, above the terms, if the lessee may hold something. Such lessees come last
/// in their lessor's list, so that finding them does not walk all the empty leases.
const MAY_HOLD: usize = 1 << u32::BITS;

/// Where a lessee is linked into its lessor's list.
const LINK: usize = offset_of!(bindings::drm_master, lessee_list);

/// One lessee, as the records have it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Lease {
    pub(crate) id: u32,
    pub(crate) lessor: u32,
    /// Bits that the driver keeps with the lease. A new lease has none.
    pub(crate) terms: u32,
}

/// Tells one lease tree from another, for as long as it has a member.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct TreeId(usize);

/// A member of a lease tree: its owner, or a lessee.
///
/// Dropping one may take the lock of the [`Records`], so do not do it while holding them.
///
/// # Invariants
///
/// This owns a reference to `master`, which belongs to `device`. The master's place in its tree
/// does not change, and it holds a reference to its lessor.
pub(crate) struct Member<'a> {
    device: &'a DrmDevice,
    master: NonNull<bindings::drm_master>,
}

// SAFETY: A master's reference count is atomic, and the rest is constant or locked.
unsafe impl Sync for Member<'_> {}

impl<'a> Member<'a> {
    /// # Safety
    ///
    /// `file` is an open file of `device`.
    unsafe fn of(device: &'a DrmDevice, file: *mut bindings::drm_file) -> Option<Self> {
        // Other files point to the current master too, and have no part in its leases. A lessee's
        // flag is set after its master, and neither changes again.
        // SAFETY: The file is open.
        let is_master = unsafe { &raw const (*file).is_master };
        // SAFETY: The flag is live. Another thread may be setting it, to a valid `bool`.
        if !unsafe { is_master.read_volatile() } {
            return None;
        }
        // SAFETY: The file is open, and the core locks its pointer to the master.
        let master = NonNull::new(unsafe { bindings::drm_file_get_master(file) })?;
        // INVARIANT: The result owns the new reference.
        Some(Self { device, master })
    }

    /// The lessee id, or [`OWNER`].
    pub(crate) fn id(&self) -> u32 {
        // SAFETY: The master is live, and its id is set before anyone else can see it.
        unsafe { (*self.master.as_ptr()).lessee_id as u32 }
    }

    fn owner(&self) -> *mut bindings::drm_master {
        let mut master = self.master.as_ptr();
        // SAFETY: By the type invariant, every master on the way up is live.
        while let Some(lessor) = NonNull::new(unsafe { (*master).lessor }) {
            master = lessor.as_ptr();
        }
        master
    }

    pub(crate) fn tree(&self) -> TreeId {
        TreeId(self.owner().addr())
    }

    /// Whether its owner is the device's master. That may change at once.
    pub(crate) fn is_current(&self) -> bool {
        // SAFETY: The device is live.
        let current = unsafe { &raw const (*self.device.as_raw()).master };
        // SAFETY: As above. Another thread may be setting the pointer, which is only compared.
        self.owner() == unsafe { current.read_volatile() }
    }

    /// Locks the records of this member's tree.
    pub(crate) fn records(&self) -> Records<'_> {
        // SAFETY: The device is live.
        let mutex = unsafe { &raw mut (*self.device.as_raw()).mode_config.idr_mutex };
        // SAFETY: The mutex is initialised, and lives as long as the device.
        let lock = unsafe { list::lock(mutex) };
        Records {
            device: self.device,
            owner: self.owner(),
            _lock: lock,
        }
    }
}

impl Drop for Member<'_> {
    fn drop(&mut self) {
        // SAFETY: This gives up the reference that `self` owns.
        unsafe { bindings::drm_master_put(&mut self.master.as_ptr()) };
    }
}

/// The locked records of one lease tree.
///
/// # Invariants
///
/// `owner` is a live master of `device` with no lessor, and `idr_mutex` is held. A lessee leaves
/// the owner's `lessee_idr` under that lock, before it lets go of its lessor and is freed.
pub(crate) struct Records<'a> {
    device: &'a DrmDevice,
    owner: *mut bindings::drm_master,
    _lock: ScopeGuard<*mut bindings::mutex, fn(*mut bindings::mutex)>,
}

impl Records<'_> {
    /// The owner's table of all the lessees in the tree.
    fn lessees(&self) -> *mut bindings::idr {
        // SAFETY: By the type invariant, the owner is live.
        unsafe { &raw mut (*self.owner).lessee_idr }
    }

    fn master(&self, id: u32) -> Option<*mut bindings::drm_master> {
        // SAFETY: The table is initialised, and its lock is held.
        let master = unsafe { bindings::idr_find(self.lessees(), id as c_ulong) };
        (!master.is_null()).then_some(master.cast())
    }

    /// # Safety
    ///
    /// `master` is a lessee in this tree.
    unsafe fn describe(&self, master: *mut bindings::drm_master) -> Lease {
        // SAFETY: A lessee of the locked tree is live.
        let id = unsafe { (*master).lessee_id };
        // SAFETY: As above.
        let lessor = unsafe { (*master).lessor };
        // SAFETY: It still holds its reference to its lessor.
        let lessor = unsafe { (*lessor).lessee_id };
        // SAFETY: The lessee is live, and the lock protects the terms.
        let terms = unsafe { (*master).driver_priv }.addr();
        Lease {
            id: id as u32,
            lessor: lessor as u32,
            terms: terms as u32,
        }
    }

    /// The head of a member's list of its own lessees.
    fn list_of(&self, lessor: u32) -> Option<*mut bindings::list_head> {
        let master = self
            .master(lessor)
            .or((lessor == OWNER).then_some(self.owner))?;
        // SAFETY: A member of the locked tree is live.
        Some(unsafe { &raw mut (*master).lessees })
    }

    /// Keeps the lessor's list in order: empty lessees at the front, and holders at the back.
    ///
    /// # Safety
    ///
    /// `master` is a lessee in this tree.
    unsafe fn sort(&mut self, master: *mut bindings::drm_master, holds: bool) {
        // SAFETY: The lessee is live, the lock protects the field, and the core never looks at it.
        let bits = unsafe { &mut (*master).driver_priv };
        if (bits.addr() & MAY_HOLD != 0) == holds {
            return;
        }
        *bits = core::ptr::without_provenance_mut(bits.addr() ^ MAY_HOLD);
        // SAFETY: The lessee is live.
        let link = unsafe { &raw mut (*master).lessee_list };
        // SAFETY: As above.
        let lessor = unsafe { (*master).lessor };
        // SAFETY: It holds a reference to its lessor.
        let siblings = unsafe { &raw mut (*lessor).lessees };
        if holds {
            // SAFETY: The link is in that list, which the lock protects.
            unsafe { bindings::ochre_list_move_tail(link, siblings) };
        } else {
            // SAFETY: As above.
            unsafe { bindings::ochre_list_move(link, siblings) };
        }
    }

    fn ids(&self, objects: ObjectSet) -> impl Iterator<Item = (ModeObject, u32)> + '_ {
        objects
            .iter()
            .filter_map(|object| Some((object, self.device.object_id(object)?)))
    }

    /// The table entry of an object that is seen only. A held object's entry points to its master.
    fn seen_only(&self) -> *mut c_void {
        self.device.as_raw().cast()
    }

    /// Those of `objects` that have an entry which is `wanted`.
    ///
    /// # Safety
    ///
    /// `master` is a live master of this device.
    unsafe fn listed(
        &self,
        master: *mut bindings::drm_master,
        objects: ObjectSet,
        wanted: impl Fn(*mut c_void) -> bool,
    ) -> ObjectSet {
        // SAFETY: The caller vouches that the master is live.
        let leases = unsafe { &raw const (*master).leases };
        // SAFETY: A live master's table is initialised, and its lock is held.
        let entry = |id: u32| NonNull::new(unsafe { bindings::idr_find(leases, id as c_ulong) });
        self.ids(objects)
            .filter(|(_, id)| entry(*id).is_some_and(|entry| wanted(entry.as_ptr())))
            .map(|(object, _)| object)
            .collect()
    }

    /// # Safety
    ///
    /// `master` is a live master of this device.
    unsafe fn replace_objects(
        &mut self,
        master: *mut bindings::drm_master,
        held: ObjectSet,
        seen: ObjectSet,
    ) -> Result {
        // SAFETY: The caller vouches that the master is live.
        let leases = unsafe { &raw mut (*master).leases };
        // SAFETY: And that it is of this device.
        let before = unsafe { self.listed(master, self.device.objects(), |_| true) };
        let after = held | seen;
        let remove = |objects| {
            for (_, id) in self.ids(objects) {
                // SAFETY: The lock is held. Removing an absent id does nothing.
                unsafe { bindings::idr_remove(leases, id as c_ulong) };
            }
        };
        for (_, id) in self.ids(after - before) {
            let (entry, mut slot) = (self.seen_only(), id);
            // SAFETY: The lock is held. The core only compares an entry with null.
            let added = unsafe {
                bindings::idr_alloc_u32(
                    leases,
                    entry,
                    &mut slot,
                    id as c_ulong,
                    bindings::GFP_KERNEL,
                )
            };
            to_result(added).inspect_err(|_| remove(after - before))?;
        }
        remove(before - after);
        for (object, id) in self.ids(after) {
            let entry = if held.contains(object) {
                master.cast()
            } else {
                self.seen_only()
            };
            // SAFETY: The lock is held, and the id has an entry, so this allocates nothing.
            unsafe { bindings::idr_replace(leases, entry, id as c_ulong) };
        }
        Ok(())
    }
}

/// The records of a lease tree. It is a trait so that tests can run the rules on a model.
pub(crate) trait Tree {
    fn get(&self, id: u32) -> Option<Lease>;

    /// The lessee of `lessor` that follows `previous`, or else its first.
    ///
    /// A lessee that loses all its objects moves to the front, so ask for the next one first.
    fn next_lessee(&self, lessor: u32, previous: Option<u32>) -> Option<Lease>;

    /// The lessees of `lessor` that hold anything, and perhaps some that the core has revoked.
    fn holders(&self, lessor: u32) -> impl Iterator<Item = Lease>;

    /// Those of `objects` that the member `id` holds.
    fn held(&self, id: u32, objects: ObjectSet) -> ObjectSet;

    /// Replaces the objects that a lessee holds, and those that it sees besides, all or nothing.
    /// It can fail only if it adds some that the lessee did not see.
    fn set_objects(&mut self, id: u32, held: ObjectSet, seen: ObjectSet) -> Result;

    fn set_terms(&mut self, id: u32, terms: u32);
}

impl Tree for Records<'_> {
    fn get(&self, id: u32) -> Option<Lease> {
        let master = self.master(id)?;
        // SAFETY: It is a lessee in this tree.
        Some(unsafe { self.describe(master) })
    }

    fn next_lessee(&self, lessor: u32, previous: Option<u32>) -> Option<Lease> {
        let head = self.list_of(lessor)?;
        let link = match previous {
            Some(id) => {
                self.get(id).filter(|lease| lease.lessor == lessor)?;
                self.master(id)?.wrapping_byte_add(LINK).cast()
            }
            None => head,
        };
        // SAFETY: The link is in that list, which the lock protects.
        let next = unsafe { (*link).next };
        // SAFETY: Every entry of the list is a lessee in this tree.
        (next != head).then(|| unsafe { self.describe(next.wrapping_byte_sub(LINK).cast()) })
    }

    fn holders(&self, lessor: u32) -> impl Iterator<Item = Lease> {
        let head = self.list_of(lessor);
        // SAFETY: The links are those of one list, which cannot change while `self` is borrowed.
        let links = core::iter::successors(head, |&link| Some(unsafe { (*link).prev })).skip(1);
        links
            .take_while(move |&link| Some(link) != head)
            .map(|link| link.wrapping_byte_sub(LINK).cast::<bindings::drm_master>())
            // SAFETY: Every entry of the list is a live lessee, and the lock protects the field.
            .take_while(|&master| unsafe { (*master).driver_priv }.addr() & MAY_HOLD != 0)
            // SAFETY: It is a lessee in this tree.
            .map(|master| unsafe { self.describe(master) })
    }

    fn held(&self, id: u32, objects: ObjectSet) -> ObjectSet {
        match self.master(id) {
            // SAFETY: It is a lessee in this tree.
            Some(master) => unsafe {
                self.listed(master, objects, |entry| entry != self.seen_only())
            },
            None if id == OWNER => objects,
            None => ObjectSet::EMPTY,
        }
    }

    fn set_objects(&mut self, id: u32, held: ObjectSet, seen: ObjectSet) -> Result {
        let master = self.master(id).ok_or(ENOENT)?;
        // SAFETY: It is a lessee in this tree.
        unsafe { self.replace_objects(master, held, seen) }?;
        // SAFETY: As above.
        unsafe { self.sort(master, !held.is_empty()) };
        Ok(())
    }

    fn set_terms(&mut self, id: u32, terms: u32) {
        if let Some(master) = self.master(id) {
            // SAFETY: The lessee is live, and the core never looks at this field.
            let bits = unsafe { &mut (*master).driver_priv };
            *bits = core::ptr::without_provenance_mut(bits.addr() & MAY_HOLD | terms as usize);
        }
    }
}

impl<T: Driver> File<T> {
    /// Looks `id` up as the core does for a lease: `ENOENT` if this file sees no such object, and
    /// `EINVAL` if it is of a type that cannot be leased.
    pub(crate) fn leasable_object(&self, id: u32) -> Result<ModeObject> {
        let (device, any) = (self.device().drm(), bindings::DRM_MODE_OBJECT_ANY);
        // SAFETY: The file is open, and belongs to that device.
        let object =
            unsafe { bindings::drm_mode_object_find(device.as_raw(), self.as_raw(), id, any) };
        if object.is_null() {
            return Err(refuse!(Lease, ENOENT, "the lessor has no object {id}"));
        }
        // SAFETY: This drops the reference that the lookup may have taken.
        unsafe { bindings::drm_mode_object_put(object) };
        device
            .object(id)
            .ok_or_else(|| refuse!(Lease, EINVAL, "object {id} is no CRTC, connector or plane"))
    }

    /// The file's place in a lease tree. Only masters, former masters and lessees have one.
    pub(crate) fn member(&self) -> Option<Member<'_>> {
        // SAFETY: The file is open.
        unsafe { Member::of(self.device().drm(), self.as_raw()) }
    }
}

/// A device's list of open files, locked. A file leaves the list before it is freed.
struct Files<'a> {
    device: &'a DrmDevice,
    _lock: ScopeGuard<*mut bindings::mutex, fn(*mut bindings::mutex)>,
}

impl Files<'_> {
    fn iter(&self) -> impl Iterator<Item = *mut bindings::drm_file> + '_ {
        let link = offset_of!(bindings::drm_file, lhead);
        // SAFETY: The device is live.
        let head = unsafe { &raw mut (*self.device.as_raw()).filelist };
        // SAFETY: That is how files are linked, and the lock outlives the iterator.
        unsafe { list::entries(head, link) }
    }
}

impl DrmDevice {
    fn lock_files(&self) -> Files<'_> {
        // SAFETY: The device is live.
        let mutex = unsafe { &raw mut (*self.as_raw()).filelist_mutex };
        // SAFETY: The mutex is initialised, and lives as long as the device.
        let lock = unsafe { list::lock(mutex) };
        Files {
            device: self,
            _lock: lock,
        }
    }

    /// Visits each member of each lease tree whose file is open, with the process that uses it.
    ///
    /// `visit` must not open or close a file.
    pub(crate) fn for_each_member(&self, mut visit: impl FnMut(&Member<'_>, i32)) {
        let lock = self.lock_files();
        for file in lock.iter() {
            // SAFETY: The lock keeps the file open.
            if let Some(member) = unsafe { Member::of(self, file) } {
                // SAFETY: A file's `pid` is replaced only under that lock.
                let pid = unsafe { (*file).pid };
                // SAFETY: The file holds a reference to it until then.
                visit(&member, unsafe { bindings::pid_vnr(pid) });
            }
        }
    }

    /// The place in a lease tree of the open file with this [`Opener::client`], if it has one.
    ///
    /// [`Opener::client`]: crate::kapi::drm::file::Opener::client
    pub(crate) fn member_of_client(&self, client: u64) -> Option<Member<'_>> {
        let lock = self.lock_files();
        let file = lock
            .iter()
            // SAFETY: The lock keeps the file open, and its id is constant.
            .find(|file| unsafe { (**file).client_id } == client)?;
        // SAFETY: The lock keeps the file open.
        unsafe { Member::of(self, file) }
    }

    /// Sends the `LEASE=1` and `HOTPLUG=1` uevents, which tell clients to look again.
    pub(crate) fn announce_lease_change(&self) {
        // SAFETY: The device is live, and has mode setting.
        self.while_plugged(|| unsafe { super::master::announce_lease_change(self.as_raw()) });
    }
}
