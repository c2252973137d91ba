// SPDX-License-Identifier: GPL-2.0

//! Making a lessee: its master, its place in the tree, and its file.

use super::{Member, Records};
use crate::kapi::{
    bindings,
    drm::{file::device_of, fops::drm_file_of, kms::ObjectSet, Caller, Driver},
};
use core::{mem::offset_of, ptr::NonNull};
use kernel::{
    error::{from_err_ptr, to_result},
    fs::file::FileDescriptorReservation,
    prelude::*,
    sync::aref::ARef,
};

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
        let lessee = self.allocate_master()?;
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

    /// Makes a master that is in no tree, in the state that the core's destructor expects.
    fn allocate_master(&self) -> Result<Self> {
        let master = bindings::drm_master {
            dev: self.device.as_raw(),
            ..Default::default()
        };
        // The core frees it with `kfree()`.
        let master = KBox::into_raw(KBox::new(master, GFP_KERNEL_ACCOUNT)?);
        // SAFETY: The master is live, and no one else knows of it.
        let count = unsafe { &raw mut (*master).refcount };
        // SAFETY: Nothing has used the count.
        unsafe { bindings::ochre_kref_init(count) };
        for offset in [
            offset_of!(bindings::drm_master, lessees),
            offset_of!(bindings::drm_master, lessee_list),
        ] {
            // SAFETY: That is an unused list head of the master, which is not moved again.
            unsafe { bindings::INIT_LIST_HEAD(master.wrapping_byte_add(offset).cast()) };
        }
        for (offset, base) in [
            (offset_of!(bindings::drm_master, leases), 0),
            (offset_of!(bindings::drm_master, magic_map), 1),
            (offset_of!(bindings::drm_master, lessee_idr), 1),
        ] {
            // SAFETY: That is an unused IDR of the master, which is not moved again.
            unsafe { bindings::ochre_idr_init_base(master.wrapping_byte_add(offset).cast(), base) };
        }
        // INVARIANT: The result owns the first reference.
        Ok(Self {
            device: self.device,
            master: NonNull::new(master).ok_or(ENOMEM)?,
        })
    }

    /// Opens the node of `caller` again, as the file of this new lessee.
    fn open_file<T: Driver>(&self, caller: &Caller<T>) -> Result<ARef<kernel::fs::File>> {
        // SAFETY: The caller's file is open.
        let filp = from_err_ptr(unsafe { bindings::ochre_file_clone_open(caller.filp()) })?;
        let opened = NonNull::new(filp.cast()).ok_or(ENOMEM)?;
        // SAFETY: This owns the only reference to the new file, so no `fdget_pos()` is running.
        let opened = unsafe { ARef::<kernel::fs::File>::from_raw(opened) };
        // SAFETY: Both files are open, and their operations no longer change.
        let [new, old] = [filp, caller.filp()].map(|filp| unsafe { (*filp).f_op });
        if new != old {
            return Err(ENODEV);
        }
        // SAFETY: The file has this driver's operations, so `drm_open()` made it.
        let file = unsafe { drm_file_of(filp) };
        // SAFETY: `opened` keeps it open.
        if unsafe { device_of(file) } != self.device.as_raw() {
            return Err(ENODEV);
        }
        // It became the device's master if the owner dropped that role in the meantime.
        // SAFETY: The file is open, and has no descriptor through which the flag could change.
        if unsafe { (*file).is_master } {
            return Err(EACCES);
        }

        // SAFETY: `self` owns a reference, so the count is not zero.
        let master = unsafe { bindings::drm_master_get(self.master.as_ptr()) };
        // SAFETY: The file is open.
        let lock = unsafe { &raw mut (*file).master_lookup_lock };
        // SAFETY: The lock was initialised with the file.
        unsafe { bindings::spin_lock(lock) };
        // SAFETY: Others read the pointer only under the lock. The file takes the reference over.
        let mut shared = core::mem::replace(unsafe { &mut (*file).master }, master);
        // SAFETY: The file is open, and nothing else writes the flag while it has no descriptor.
        unsafe { (*file).is_master = true };
        // SAFETY: As above.
        unsafe { (*file).authenticated = true };
        // SAFETY: It was locked above.
        unsafe { bindings::spin_unlock(lock) };
        // SAFETY: Opening gave the file a reference to the device's master, which this gives up.
        unsafe { bindings::drm_master_put(&mut shared) };
        Ok(opened)
    }
}
