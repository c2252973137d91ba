// SPDX-License-Identifier: GPL-2.0

//! The steps of making a lessee that the core keeps to itself.

use crate::kapi::{
    bindings,
    drm::{file::device_of, fops::drm_file_of},
};
use core::{mem::offset_of, ptr::NonNull};
use kernel::{error::from_err_ptr, fs::File, prelude::*, sync::aref::ARef};

/// Makes a master that is in no tree, in the state that the core's destructor expects. The caller
/// gets the first reference.
pub(in crate::kapi::drm) fn allocate(
    device: *mut bindings::drm_device,
) -> Result<NonNull<bindings::drm_master>> {
    let master = bindings::drm_master {
        dev: device,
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
    NonNull::new(master).ok_or(ENOMEM)
}

/// Opens the node of `original` again. The new file is of the same device, and is not its master.
///
/// # Safety
///
/// `original` is an open DRM file.
pub(in crate::kapi::drm) unsafe fn open_again(
    original: *mut bindings::file,
) -> Result<(ARef<File>, *mut bindings::drm_file)> {
    // SAFETY: The file is open.
    let filp = from_err_ptr(unsafe { bindings::ochre_file_clone_open(original) })?;
    let opened = NonNull::new(filp.cast()).ok_or(ENOMEM)?;
    // SAFETY: This owns the only reference to the new file, so no `fdget_pos()` is running.
    let opened = unsafe { ARef::<File>::from_raw(opened) };
    // SAFETY: Both files are open, and their operations no longer change.
    let [new, old] = [filp, original].map(|filp| unsafe { (*filp).f_op });
    if new != old {
        return Err(ENODEV);
    }
    // SAFETY: Both have a DRM driver's operations, so `drm_open()` made them.
    let files = [filp, original].map(|filp| unsafe { drm_file_of(filp) });
    // SAFETY: Both are open.
    let [new, old] = files.map(|file| unsafe { device_of(file) });
    if new != old {
        return Err(ENODEV);
    }
    // It became the device's master if the owner dropped that role in the meantime.
    // SAFETY: The file is open, and has no descriptor through which the flag could change.
    if unsafe { (*files[0]).is_master } {
        return Err(EACCES);
    }
    Ok((opened, files[0]))
}

/// Gives `file` a reference to `master`, in place of the master that it had.
///
/// # Safety
///
/// `file` is open on the primary node of the device of `master`, which is live. No ioctl is running
/// on it, it has no magic number, and it is not the device's master.
pub(in crate::kapi::drm) unsafe fn replace(
    file: *mut bindings::drm_file,
    master: *mut bindings::drm_master,
) {
    // SAFETY: The master is live, so its count is not zero.
    let master = unsafe { bindings::drm_master_get(master) };
    // SAFETY: The file is open.
    let lock = unsafe { &raw mut (*file).master_lookup_lock };
    // SAFETY: The lock was initialised with the file.
    unsafe { bindings::spin_lock(lock) };
    // SAFETY: Others read the pointer only under the lock. The file takes the reference over.
    let mut former = core::mem::replace(unsafe { &mut (*file).master }, master);
    // SAFETY: It was locked above.
    unsafe { bindings::spin_unlock(lock) };
    // SAFETY: A primary file owns a reference to its master, which this gives up.
    unsafe { bindings::drm_master_put(&mut former) };
}

/// Makes `file` the file of the lessee `master`.
///
/// # Safety
///
/// As for [`replace`].
pub(in crate::kapi::drm) unsafe fn make_lessee(
    file: *mut bindings::drm_file,
    master: *mut bindings::drm_master,
) {
    // SAFETY: The contract is the same.
    unsafe { replace(file, master) };
    // SAFETY: The file is open, and with no ioctl nothing else writes the flag.
    unsafe { (*file).is_master = true };
    // SAFETY: As above.
    unsafe { (*file).authenticated = true };
}

/// Sends the `LEASE=1` and `HOTPLUG=1` uevents, which tell clients to look again.
///
/// # Safety
///
/// `device` is a live device with mode setting.
pub(in crate::kapi::drm) unsafe fn announce_lease_change(device: *mut bindings::drm_device) {
    let mut environment = [c"LEASE=1".as_char_ptr().cast_mut(), core::ptr::null_mut()];
    let change = bindings::kobject_action_KOBJ_CHANGE;
    // SAFETY: The device is live, and its minors never change.
    let minor = unsafe { (*device).primary };
    // SAFETY: A mode-setting device has a primary minor, which lives as long as it does.
    let node = unsafe { (*minor).kdev };
    // SAFETY: A minor has its sysfs device from its allocation to its end.
    let node = unsafe { &raw mut (*node).kobj };
    // SAFETY: The object is live, and the list of C strings ends in null.
    unsafe { bindings::kobject_uevent_env(node, change, environment.as_mut_ptr()) };
    // SAFETY: The device is live, and has a primary minor.
    unsafe { bindings::drm_sysfs_hotplug_event(device) };
}
