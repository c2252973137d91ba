// SPDX-License-Identifier: GPL-2.0

//! The file of the native device that does the work for one file of a proxy.

use super::{Framebuffer, Native, View};
use crate::kapi::{
    bindings,
    drm::{event::Reserved, kms::internals::master},
    list,
};
use core::{mem::offset_of, ptr::NonNull};
use kernel::{
    error::to_result,
    fs::{file::flags, File},
    prelude::*,
    sync::{aref::ARef, Arc},
    types::ScopeGuard,
};

const FRAMEBUFFER_LINK: usize = offset_of!(bindings::drm_framebuffer, filp_head);

/// A file that has no descriptor. Mappings keep it open after this is dropped.
///
/// # Invariants
///
/// `file` is the DRM file of `filp`, and is of `native`. Its master, if any, is a [`View`]'s.
pub(crate) struct NativeFile {
    filp: ARef<File>,
    file: *mut bindings::drm_file,
    pub(super) native: Arc<Native>,
}

// SAFETY: The core locks what it shares of a file, which may be closed from any thread.
unsafe impl Send for NativeFile {}
// SAFETY: As above.
unsafe impl Sync for NativeFile {}

/// A buffer that was found by its name.
///
/// # Invariants
///
/// This owns a reference to `object`, which is of `native`.
pub(crate) struct Buffer<'a> {
    native: &'a Native,
    object: NonNull<bindings::drm_gem_object>,
}

impl Native {
    /// The buffer that has this `FLINK` name, whoever named it.
    pub(crate) fn named_buffer(&self, name: u32) -> Option<Buffer<'_>> {
        let gem = bindings::drm_driver_feature_DRIVER_GEM;
        // SAFETY: The device is live.
        unsafe { bindings::ochre_drm_core_check_feature(self.as_raw(), gem) }.then_some(())?;
        // SAFETY: As above.
        let mutex = unsafe { &raw mut (*self.as_raw()).object_name_lock };
        // SAFETY: As above.
        let names = unsafe { &raw const (*self.as_raw()).object_name_idr };
        // SAFETY: A device with GEM has initialised the mutex.
        let _lock = unsafe { list::lock(mutex) };
        // SAFETY: The table's lock is held.
        let object = NonNull::new(unsafe { bindings::idr_find(names, name as c_ulong) })?.cast();
        // SAFETY: A buffer that has a name has a handle, which holds a reference.
        unsafe { bindings::ochre_drm_gem_object_get(object.as_ptr()) };
        // INVARIANT: The result owns the new reference.
        Some(Buffer {
            native: self,
            object,
        })
    }
}

impl Buffer<'_> {
    pub(crate) fn size(&self) -> usize {
        // SAFETY: The buffer is live, and its size is constant.
        unsafe { (*self.object.as_ptr()).size }
    }
}

impl Drop for Buffer<'_> {
    fn drop(&mut self) {
        // SAFETY: This gives up the reference that `self` owns.
        unsafe { bindings::ochre_drm_gem_object_put(self.object.as_ptr()) };
    }
}

impl NativeFile {
    /// Opens the render node or, if there is a `view`, the card. `flags` are those of `open()`.
    pub(crate) fn open(native: &Arc<Native>, view: Option<&View>, flags: u32) -> Result<Self> {
        if view.is_some_and(|view| !Arc::ptr_eq(&view.native, native)) {
            return Err(EINVAL);
        }
        let kept = flags::O_ACCMODE | flags::O_NONBLOCK | flags::O_LARGEFILE;
        let (filp, file) = native.open(view.is_none(), flags & kept)?;
        if let Some(view) = view {
            // SAFETY: The file is new, is not the master, and is of the view's device.
            unsafe { master::replace(file, view.master.as_ptr()) };
        }
        // INVARIANT: See above.
        Ok(Self {
            filp,
            file,
            native: native.clone(),
        })
    }

    /// # Safety
    ///
    /// No ioctl is running on the file, or has run.
    pub(super) unsafe fn set_view(&self, view: &View) -> Result {
        // SAFETY: The file is open, and no one is replacing its master.
        let is_card = !unsafe { (*self.file).master }.is_null();
        if !is_card || !Arc::ptr_eq(&view.native, &self.native) {
            return Err(EINVAL);
        }
        // SAFETY: The file is of the view's device, has not been used, and is not the master.
        unsafe { master::replace(self.file, view.master.as_ptr()) };
        Ok(())
    }

    pub(super) fn filp(&self) -> *mut bindings::file {
        self.filp.as_ptr()
    }

    pub(super) fn operations(&self) -> &bindings::file_operations {
        // SAFETY: The file is open, and its operations no longer change.
        let operations = unsafe { (*self.filp()).f_op };
        // SAFETY: They are constant, and an open file keeps them alive.
        unsafe { &*operations }
    }

    /// Takes over whether `outer` blocks.
    pub(super) fn follow_flags(&self, outer: u32) {
        // SAFETY: The file is open.
        let own = unsafe { &raw mut (*self.filp()).f_flags };
        let before = self.filp.flags();
        let after = (before & !flags::O_NONBLOCK) | (outer & flags::O_NONBLOCK);
        if after != before {
            // SAFETY: With no descriptor, no one else changes the field. It is read with no lock.
            unsafe { own.write_volatile(after) };
        }
    }

    /// Has the core treat the file as authenticated, or not.
    pub(super) fn set_authenticated(&self, is_authenticated: bool) {
        // SAFETY: The file is open.
        let flag = unsafe { &raw mut (*self.file).authenticated };
        // SAFETY: The core reads the flag with no lock.
        unsafe { flag.write_volatile(is_authenticated) };
    }

    /// Has the core treat a file of the card as the lessee of its view, or as a bystander.
    pub(super) fn set_master(&self, is_master: bool) {
        // SAFETY: The file is open, and its master is replaced only before it is used.
        let is_card = !unsafe { (*self.file).master }.is_null();
        // SAFETY: The file is open.
        let flag = unsafe { &raw mut (*self.file).is_master };
        // SAFETY: Either value is valid for a file that has a master.
        unsafe { flag.write_volatile(is_master && is_card) };
    }

    pub(crate) fn has_universal_planes(&self) -> bool {
        // SAFETY: The file is open.
        let flag = unsafe { &raw const (*self.file).universal_planes };
        // SAFETY: The flag is live. Another thread may be setting it, to a valid `bool`.
        unsafe { flag.read_volatile() }
    }

    /// Whether the file can look up an object, of any type, with this id.
    pub(crate) fn sees(&self, id: u32) -> bool {
        let (device, any) = (self.native.as_raw(), bindings::DRM_MODE_OBJECT_ANY);
        // SAFETY: The file is open, and belongs to that device.
        let object = unsafe { bindings::drm_mode_object_find(device, self.file, id, any) };
        if !object.is_null() {
            // SAFETY: This drops the reference that the lookup may have taken.
            unsafe { bindings::drm_mode_object_put(object) };
        }
        !object.is_null()
    }

    /// Whether any of the file's own framebuffers `is_wanted`. That runs under the list's lock, and
    /// may unlink the one that it is given.
    fn any_framebuffer(
        &self,
        is_wanted: impl FnMut(*mut bindings::drm_framebuffer) -> bool,
    ) -> bool {
        // SAFETY: The file is open.
        let mutex = unsafe { &raw mut (*self.file).fbs_lock };
        // SAFETY: As above.
        let owned = unsafe { &raw mut (*self.file).fbs };
        // SAFETY: The mutex lives as long as the file.
        let _lock = unsafe { list::lock(mutex) };
        // SAFETY: That is how a file's framebuffers are linked, and the mutex protects the list.
        unsafe { list::entries(owned, FRAMEBUFFER_LINK) }.any(is_wanted)
    }

    pub(crate) fn owns(&self, framebuffer: &Framebuffer<'_>) -> bool {
        self.any_framebuffer(|raw| raw == framebuffer.as_raw())
    }

    pub(crate) fn framebuffer_ids(&self) -> Result<KVVec<u32>> {
        let mut ids = KVVec::new();
        let is_full = self.any_framebuffer(|raw| {
            // SAFETY: The list holds a reference to each entry, whose id is constant.
            ids.push(unsafe { (*raw).base.id }, GFP_KERNEL).is_err()
        });
        (!is_full).then_some(ids).ok_or(ENOMEM)
    }

    /// Takes a framebuffer from the file, as `CLOSEFB` does. Returns whether the file owned it.
    pub(crate) fn disown(&self, framebuffer: &Framebuffer<'_>) -> bool {
        let was_owned = self.any_framebuffer(|raw| {
            let link = raw.wrapping_byte_add(FRAMEBUFFER_LINK).cast();
            // SAFETY: The entry is in the list, which is locked.
            let unlink = || unsafe { bindings::ochre_list_del_init(link) };
            (raw == framebuffer.as_raw()).then(unlink).is_some()
        });
        if was_owned {
            // SAFETY: This gives up the reference that the list held.
            unsafe { bindings::drm_mode_object_put(framebuffer.base()) };
        }
        was_owned
    }

    /// Whether the file has a handle to `buffer`.
    pub(crate) fn has(&self, buffer: &Buffer<'_>) -> bool {
        // SAFETY: The buffer is live.
        let node = unsafe { &raw mut (*buffer.object.as_ptr()).vma_node };
        // SAFETY: The node is initialised, and has its own lock. Each handle allows its file there.
        unsafe { bindings::drm_vma_node_is_allowed(node, self.file) }
    }

    pub(crate) fn create_handle(&self, buffer: &Buffer<'_>) -> Result<u32> {
        if !core::ptr::eq(buffer.native, &*self.native) {
            return Err(EINVAL);
        }
        let mut handle = 0;
        // SAFETY: The file is open, and the buffer is a live one of its device.
        to_result(unsafe {
            bindings::drm_gem_handle_create(self.file, buffer.object.as_ptr(), &mut handle)
        })?;
        Ok(handle)
    }

    /// A new handle for each plane of the framebuffer's format. Planes in one buffer share theirs.
    pub(crate) fn create_handles(&self, framebuffer: &Framebuffer<'_>) -> Result<[u32; 4]> {
        if !core::ptr::eq(framebuffer.native, &*self.native) {
            return Err(EINVAL);
        }
        // SAFETY: The framebuffer is live, and its buffers never change.
        let objects = unsafe { (*framebuffer.as_raw()).obj };
        let mut handles = ScopeGuard::new_with_data([0; 4], |handles: [u32; 4]| {
            for (plane, handle) in handles.into_iter().enumerate() {
                if handle != 0 && !handles[..plane].contains(&handle) {
                    // SAFETY: The file is open, and the core checks the handle.
                    unsafe { bindings::drm_gem_handle_delete(self.file, handle) };
                }
            }
        });
        for (plane, object) in objects
            .into_iter()
            .enumerate()
            .take(framebuffer.format_planes())
        {
            if object.is_null() {
                return Err(ENODEV);
            }
            match objects[..plane]
                .iter()
                .position(|earlier| *earlier == object)
            {
                Some(earlier) => handles[plane] = handles[earlier],
                // SAFETY: The file is open, and the framebuffer keeps that buffer alive.
                None => to_result(unsafe {
                    bindings::drm_gem_handle_create(self.file, object, &mut handles[plane])
                })?,
            }
        }
        Ok(handles.dismiss())
    }

    /// Reserves an event for this file. It gives `ENOMEM` when the file's queue is full.
    pub(crate) fn reserve_event<const WORDS: usize>(
        &self,
        kind: u32,
        payload: [u32; WORDS],
    ) -> Result<Reserved<Arc<Native>>> {
        // SAFETY: The file is open, and `native` keeps its device alive.
        unsafe { Reserved::new(self.native.clone(), self.file, kind, payload) }
    }
}

impl Drop for NativeFile {
    fn drop(&mut self) {
        // The core empties the lease of a master that closes, and other files share this one.
        self.set_master(false);
    }
}
