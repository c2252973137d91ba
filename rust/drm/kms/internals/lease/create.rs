// SPDX-License-Identifier: GPL-2.0

//! Making a lessee: its master, its place in the tree, and its file.

use super::{super::master, Member, Records};
use crate::kapi::{
    bindings,
    drm::{kms::ObjectSet, Caller, Driver},
};
use kernel::{error::to_result, fs::file::FileDescriptorReservation, prelude::*, sync::aref::ARef};

impl Member<'_> {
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
        let lessee = self.add_lessee(objects, approve)?;
        let file = lessee.open_file(caller)?;
        let fd = descriptor.reserved_fd();
        descriptor.fd_install(file);
        Ok((fd, lessee.id()))
    }

    fn add_lessee(
        &self,
        objects: ObjectSet,
        approve: impl FnOnce(&Records<'_>) -> Result,
    ) -> Result<Self> {
        // Declared before the lock, because freeing the master after a failure takes that lock.
        // INVARIANT: The member owns the first reference.
        let lessee = Self {
            device: self.device,
            master: master::allocate(self.device.as_raw())?,
        };
        let (lessor, master) = (self.master.as_ptr(), lessee.master.as_ptr());
        let mut records = self.records();
        approve(&records)?;
        // SAFETY: The new master is live, and of this device.
        unsafe { records.replace_objects(master, objects, ObjectSet::EMPTY) }?;
        // SAFETY: The table's lock is held, so no one finds the master before it is complete.
        let id = unsafe {
            bindings::idr_alloc(records.lessees(), master.cast(), 1, 0, bindings::GFP_KERNEL)
        };
        to_result(id)?;
        // SAFETY: `self` owns a reference, so the count is not zero.
        let reference = unsafe { bindings::drm_master_get(lessor) };
        // SAFETY: No one else can reach the new master while the lock is held.
        unsafe { (*master).lessee_id = id };
        // SAFETY: As above. Its destructor gives the reference up.
        unsafe { (*master).lessor = reference };
        // SAFETY: The new master is live.
        let link = unsafe { &raw mut (*master).lessee_list };
        // SAFETY: So is the lessor.
        let siblings = unsafe { &raw mut (*lessor).lessees };
        // SAFETY: The link is in no list, and the lock protects the lessor's.
        unsafe { bindings::ochre_list_add(link, siblings) };
        // SAFETY: It is now a lessee in the tree.
        unsafe { records.sort(master, !objects.is_empty()) };
        Ok(lessee)
    }

    /// Opens the node of `caller` again, as the file of this new lessee.
    fn open_file<T: Driver>(&self, caller: &Caller<T>) -> Result<ARef<kernel::fs::File>> {
        // SAFETY: The caller's file is open, and is of this driver.
        let (opened, file) = unsafe { master::open_again(caller.filp()) }?;
        // SAFETY: The file is new, and of the device of the master, which `self` keeps alive.
        unsafe { master::make_lessee(file, self.master.as_ptr()) };
        Ok(opened)
    }
}
