// SPDX-License-Identifier: GPL-2.0

//! The DRM core's lease records. Nothing else in the driver reads or writes them.
//!
//! The core keeps a tree of `drm_master`s for each owner, under `mode_config.idr_mutex`. It exports
//! no way to change a lease or to nest one, but its lookups and its revocation are written for
//! both. The driver's own terms are kept as a number in `drm_master::driver_priv`.

use super::{
    kms::{ModeObject, ObjectSet},
    list, Caller, Core, Driver, File,
};
use crate::kapi::bindings;
use core::{
    mem::offset_of,
    ptr::{null_mut, NonNull},
};
use kernel::{
    error::{from_err_ptr, to_result},
    fs::file::FileDescriptorReservation,
    prelude::*,
    sync::aref::ARef,
    types::ScopeGuard,
};

/// The lessee id of a tree's owner, which holds every object.
pub(crate) const OWNER: u32 = 0;

/// One lessee, as the records have it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Lease {
    pub(crate) id: u32,
    pub(crate) lessor: u32,
    /// Bits that the driver keeps with the lease. A new lease has none.
    pub(crate) terms: u32,
}

/// Tells one lease tree from another, for as long as it has a member.
#[derive(Clone, Copy, PartialEq, Eq)]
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
    device: &'a Core,
    master: NonNull<bindings::drm_master>,
}

// SAFETY: A master's reference count is atomic, and the rest is constant or locked.
unsafe impl Sync for Member<'_> {}

impl<'a> Member<'a> {
    /// # Safety
    ///
    /// `file` is an open file of `device`.
    unsafe fn of(device: &'a Core, file: *mut bindings::drm_file) -> Option<Self> {
        // Other files point to the current master too, and have no part in its leases. A lessee's
        // flag is set after its master, and neither changes again.
        // SAFETY: By the contract.
        unsafe {
            if !(&raw const (*file).is_master).read_volatile() {
                return None;
            }
            NonNull::new(bindings::drm_file_get_master(file)).map(|master| Self { device, master })
        }
    }

    /// The lessee id, or [`OWNER`].
    pub(crate) fn id(&self) -> u32 {
        // SAFETY: By the type invariant.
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

    /// Locks the records of this member's tree.
    pub(crate) fn records(&self) -> Records<'_> {
        // SAFETY: The mutex lives as long as the device.
        let lock = unsafe { list::lock(&raw mut (*self.device.as_raw()).mode_config.idr_mutex) };
        Records {
            device: self.device,
            owner: self.owner(),
            _lock: lock,
        }
    }

    /// Adds a lessee below this member, if `approve` agrees, and opens a file for it.
    ///
    /// `caller` is this member's file. The result is the new descriptor, and the lessee id.
    pub(crate) fn create_lessee<T: Driver>(
        &self,
        caller: &Caller<T>,
        objects: ObjectSet,
        fd_flags: u32,
        approve: impl FnOnce(&Records<'_>) -> Result,
    ) -> Result<(u32, u32)> {
        if caller.member().is_none_or(|own| own.master != self.master) {
            return Err(EINVAL);
        }
        let descriptor = FileDescriptorReservation::get_unused_fd_flags(fd_flags)?;
        let lessee = self.allocate_master()?;
        {
            let mut records = self.records();
            approve(&records)?;
            let master = lessee.master.as_ptr();
            // SAFETY: The lock is held, and no one else knows the new master. If this fails half
            // way, the master is not in the tree yet, and destroying it frees its objects.
            unsafe {
                records.replace_objects(master, objects)?;
                let id = bindings::idr_alloc(
                    &raw mut (*records.owner).lessee_idr,
                    master.cast(),
                    1,
                    0,
                    bindings::GFP_KERNEL,
                );
                to_result(id)?;
                (*master).lessee_id = id;
                (*master).lessor = bindings::drm_master_get(self.master.as_ptr());
                bindings::ochre_list_add_tail(
                    &raw mut (*master).lessee_list,
                    &raw mut (*self.master.as_ptr()).lessees,
                );
            }
        }

        // SAFETY: The caller's file is open.
        let filp = from_err_ptr(unsafe { bindings::ochre_file_clone_open(caller.filp()) })?;
        // SAFETY: This owns the only reference to the new file, so no `fdget_pos()` is running.
        let opened =
            unsafe { ARef::<kernel::fs::File>::from_raw(NonNull::new(filp.cast()).ok_or(ENOMEM)?) };
        // SAFETY: The file is open, and no one else uses it yet. It has the caller's operations
        // only if it is a DRM file of this driver.
        unsafe {
            let file = (*filp).private_data.cast::<bindings::drm_file>();
            if (*filp).f_op != (*caller.filp()).f_op || (*(*file).minor).dev != self.device.as_raw()
            {
                return Err(ENODEV);
            }
            // It became the device's master if the owner dropped that role in the meantime.
            if (*file).is_master {
                return Err(EACCES);
            }
            bindings::spin_lock(&raw mut (*file).master_lookup_lock);
            let mut shared = core::mem::replace(
                &mut (*file).master,
                bindings::drm_master_get(lessee.master.as_ptr()),
            );
            (*file).is_master = true;
            (*file).authenticated = true;
            bindings::spin_unlock(&raw mut (*file).master_lookup_lock);
            bindings::drm_master_put(&mut shared);
        }
        let fd = descriptor.reserved_fd();
        descriptor.fd_install(opened);
        Ok((fd, lessee.id()))
    }

    /// Makes a master that is in no tree, in the state that the core's destructor expects.
    fn allocate_master(&self) -> Result<Self> {
        let master = KBox::into_raw(KBox::new(
            bindings::drm_master::default(),
            GFP_KERNEL_ACCOUNT,
        )?);
        // SAFETY: The memory is zeroed and is not moved again. The core frees it with `kfree()`.
        unsafe {
            bindings::ochre_kref_init(&raw mut (*master).refcount);
            (*master).dev = self.device.as_raw();
            bindings::ochre_init_list_head(&raw mut (*master).lessees);
            bindings::ochre_init_list_head(&raw mut (*master).lessee_list);
            bindings::ochre_idr_init_base(&raw mut (*master).leases, 0);
            bindings::ochre_idr_init_base(&raw mut (*master).magic_map, 1);
            bindings::ochre_idr_init_base(&raw mut (*master).lessee_idr, 1);
        }
        Ok(Self {
            device: self.device,
            master: NonNull::new(master).ok_or(ENOMEM)?,
        })
    }
}

impl Drop for Member<'_> {
    fn drop(&mut self) {
        // SAFETY: By the type invariant.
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
    device: &'a Core,
    owner: *mut bindings::drm_master,
    _lock: ScopeGuard<*mut bindings::mutex, fn(*mut bindings::mutex)>,
}

impl Records<'_> {
    fn master(&self, id: u32) -> Option<*mut bindings::drm_master> {
        // SAFETY: By the type invariant.
        let master =
            unsafe { bindings::idr_find(&raw const (*self.owner).lessee_idr, id as c_ulong) };
        (!master.is_null()).then_some(master.cast())
    }

    pub(crate) fn get(&self, id: u32) -> Option<Lease> {
        let master = self.master(id)?;
        // SAFETY: By the type invariant, the lessee and its lessor are live.
        let (lessor, terms) =
            unsafe { ((*(*master).lessor).lessee_id, (*master).driver_priv.addr()) };
        Some(Lease {
            id,
            lessor: lessor as u32,
            terms: terms as u32,
        })
    }

    /// The lessee with the lowest id above `id`.
    pub(crate) fn after(&self, id: u32) -> Option<Lease> {
        let mut next = c_int::try_from(id).ok()?.checked_add(1)?;
        // SAFETY: By the type invariant.
        NonNull::new(unsafe {
            bindings::idr_get_next(&raw mut (*self.owner).lessee_idr, &mut next)
        })?;
        self.get(next as u32)
    }

    /// Those of `objects` that the member `id` holds.
    pub(crate) fn held(&self, id: u32, objects: ObjectSet) -> ObjectSet {
        match self.master(id) {
            // SAFETY: It is a lessee in this tree.
            Some(master) => unsafe { self.held_by(master, objects) },
            None if id == OWNER => objects,
            None => ObjectSet::EMPTY,
        }
    }

    /// Replaces a lessee's objects, all or nothing. It can fail only if it adds some.
    pub(crate) fn set_objects(&mut self, id: u32, objects: ObjectSet) -> Result {
        let master = self.master(id).ok_or(ENOENT)?;
        // SAFETY: It is a lessee in this tree.
        unsafe { self.replace_objects(master, objects) }
    }

    pub(crate) fn set_terms(&mut self, id: u32, terms: u32) {
        if let Some(master) = self.master(id) {
            // SAFETY: The lessee is live, and the core never looks at this field.
            unsafe { (*master).driver_priv = core::ptr::without_provenance_mut(terms as usize) };
        }
    }

    fn ids(&self, objects: ObjectSet) -> impl Iterator<Item = (ModeObject, u32)> + '_ {
        objects
            .iter()
            .filter_map(|object| Some((object, self.device.object_id(object)?)))
    }

    /// # Safety
    ///
    /// `master` is a live master of this device.
    unsafe fn held_by(&self, master: *mut bindings::drm_master, objects: ObjectSet) -> ObjectSet {
        let holds = |id: u32| {
            // SAFETY: By the contract, and the lock is held.
            !unsafe { bindings::idr_find(&raw const (*master).leases, id as c_ulong) }.is_null()
        };
        self.ids(objects)
            .filter(|(_, id)| holds(*id))
            .map(|(object, _)| object)
            .collect()
    }

    /// # Safety
    ///
    /// `master` is a live master of this device.
    unsafe fn replace_objects(
        &mut self,
        master: *mut bindings::drm_master,
        objects: ObjectSet,
    ) -> Result {
        // SAFETY: By the contract.
        let (leases, before) = unsafe {
            (
                &raw mut (*master).leases,
                self.held_by(master, self.device.objects()),
            )
        };
        let remove = |objects| {
            for (_, id) in self.ids(objects) {
                // SAFETY: The lock is held. Removing an absent id does nothing.
                unsafe { bindings::idr_remove(leases, id as c_ulong) };
            }
        };
        for (_, id) in self.ids(objects - before) {
            let mut slot = id;
            // SAFETY: The lock is held. The core only compares an entry with null.
            let added = unsafe {
                bindings::idr_alloc_u32(
                    leases,
                    master.cast(),
                    &mut slot,
                    id as c_ulong,
                    bindings::GFP_KERNEL,
                )
            };
            to_result(added).inspect_err(|_| remove(objects - before))?;
        }
        remove(before - objects);
        Ok(())
    }
}

impl<T: Driver> File<T> {
    /// The file's place in a lease tree. Only masters, former masters and lessees have one.
    pub(crate) fn member(&self) -> Option<Member<'_>> {
        // SAFETY: The file is open.
        unsafe { Member::of(self.device().core(), self.as_raw()) }
    }
}

/// A device's list of open files, locked. A file leaves the list before it is freed.
struct Files<'a> {
    device: &'a Core,
    _lock: ScopeGuard<*mut bindings::mutex, fn(*mut bindings::mutex)>,
}

impl Files<'_> {
    fn iter(&self) -> impl Iterator<Item = *mut bindings::drm_file> + '_ {
        let link = offset_of!(bindings::drm_file, lhead);
        // SAFETY: That is how files are linked, and the lock outlives the iterator.
        unsafe { list::entries(&raw mut (*self.device.as_raw()).filelist, link) }
    }
}

impl Core {
    fn lock_files(&self) -> Files<'_> {
        // SAFETY: The mutex lives as long as the device.
        let lock = unsafe { list::lock(&raw mut (*self.as_raw()).filelist_mutex) };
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
                visit(&member, unsafe { bindings::pid_vnr((*file).pid) });
            }
        }
    }

    /// The place in a lease tree of the open file with this [`Opener::client`], if it has one.
    ///
    /// [`Opener::client`]: super::file::Opener::client
    pub(crate) fn member_of_client(&self, client: u64) -> Option<Member<'_>> {
        let lock = self.lock_files();
        // SAFETY: The lock keeps the file open, and its id is constant.
        let file = lock
            .iter()
            .find(|file| unsafe { (**file).client_id } == client)?;
        // SAFETY: The lock keeps the file open.
        unsafe { Member::of(self, file) }
    }

    /// Sends the `LEASE=1` and `HOTPLUG=1` uevents, which tell clients to look again.
    pub(crate) fn announce_lease_change(&self) {
        let mut environment = [c"LEASE=1".as_char_ptr().cast_mut(), null_mut()];
        // SAFETY: The primary minor has its sysfs device from the start, and the list ends in null.
        self.while_plugged(|| unsafe {
            let node = &raw mut (*(*(*self.as_raw()).primary).kdev).kobj;
            bindings::kobject_uevent_env(
                node,
                bindings::kobject_action_KOBJ_CHANGE,
                environment.as_mut_ptr(),
            );
            bindings::drm_sysfs_hotplug_event(self.as_raw());
        });
    }
}
