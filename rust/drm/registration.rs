// SPDX-License-Identifier: GPL-2.0

//! The time during which user space can open a device.

use super::{
    console::Console,
    file::DriverFile,
    kms::{Crtc, KmsDriver},
    DebugFile, Device,
};
use crate::kapi::{bindings, power::Power, work};
use core::ptr::null_mut;
use kernel::{
    error::to_result,
    prelude::*,
    seq_file::SeqFile,
    sync::{aref::ARef, atomic::Relaxed, new_mutex, Mutex},
    ModuleMetadata,
};

/// A registered device. Dropping this unplugs it.
pub(crate) struct Registration<T: KmsDriver> {
    device: ARef<Device<T>>,
    /// Whether the core has registered the device, and it still has to be unregistered.
    published: bool,
    console: Console,
    /// Whether the core holds a state to resume to.
    suspended: Pin<KBox<Mutex<bool>>>,
}

impl<T: KmsDriver> Registration<T> {
    /// Creates the device's nodes. A device is registered only once.
    pub(crate) fn new(device: ARef<Device<T>>) -> Result<Self> {
        let suspended = KBox::pin_init(new_mutex!(false), GFP_KERNEL)?;
        let name = crate::LocalModule::NAME.as_char_ptr();
        // SAFETY: The name is a C string.
        let queue = unsafe { bindings::ochre_alloc_unbound_workqueue(name) };
        if queue.is_null() {
            return Err(ENOMEM);
        }
        let drm = device.drm();
        if drm.while_plugged(|| drm.queue.cmpxchg(null_mut(), queue, Relaxed).is_ok()) != Some(true)
        {
            // SAFETY: No one else has seen the queue.
            unsafe { bindings::destroy_workqueue(queue) };
            return Err(EBUSY);
        }

        let mut this = Self {
            device,
            published: false,
            console: Console::Unwanted,
            suspended,
        };
        let raw = this.device.drm().as_raw();
        this.device.drm().probe_connectors();
        // SAFETY: The device is complete, and setting its queue proved that this is the only try.
        to_result(unsafe { bindings::drm_dev_register(raw, 0) }).inspect_err(|_| {
            // A late failure leaves the flag set, and freeing each object would then warn.
            // SAFETY: The device is live, and after a failure no one else has it.
            unsafe { (*raw).registered = false };
        })?;
        this.published = true;

        for file in T::DEBUG_FILES {
            let (name, data) = (file.0.as_char_ptr(), core::ptr::from_ref(file).cast_mut());
            // SAFETY: The name and the data are static, and the data is what `show` expects.
            unsafe {
                bindings::ochre_drm_debugfs_add_file(raw, name, Some(Self::show), data.cast())
            };
        }
        Ok(this)
    }

    /// As [`Registration::new`], and starts a console on the device.
    pub(crate) fn with_console(device: ARef<Device<T>>) -> Result<Self> {
        let mut this = Self::new(device)?;
        if this.device.drm().has_heads() {
            this.console = Console::WANTED;
            this.start_console();
        }
        Ok(this)
    }

    /// The console cannot resize its framebuffer, so it has to start again for that.
    pub(crate) fn stop_console(&mut self) {
        // SAFETY: The device is registered and has no other client. No safe API locks the console.
        unsafe { self.console.stop(self.device.drm().as_raw()) }
    }

    /// Starts a console that has been stopped, unless a program still has its `/dev/fbN` open.
    pub(crate) fn start_console(&mut self) {
        // SAFETY: The device is registered and has no other client. No safe API locks the console.
        unsafe { self.console.start(self.device.drm().as_raw()) }
    }

    pub(crate) fn device(&self) -> &Device<T> {
        &self.device
    }

    /// # Safety
    ///
    /// `file` is being read, and was created by [`Registration::new`].
    unsafe extern "C" fn show(file: *mut bindings::seq_file, _: *mut c_void) -> c_int {
        // SAFETY: The file is being read, and the core has made its entry the private data.
        let entry = unsafe { (*file).private }.cast::<bindings::drm_debugfs_entry>();
        // SAFETY: The entry lives as long as the device, and its data is constant.
        let data = unsafe { (*entry).file.data };
        // SAFETY: `new()` passed one of the static `DEBUG_FILES` as the data.
        let (_, print) = unsafe { *data.cast::<DebugFile<T>>() };
        // SAFETY: The entry is live, and its device is constant.
        let device = unsafe { (*entry).dev };
        // SAFETY: It is a `Device<T>`. Unregistering removes the file, which waits for readers.
        let device = unsafe { Device::from_raw(device) };
        // SAFETY: The reader holds the file's lock, so no one else prints to it.
        print(device, unsafe { SeqFile::from_raw(file) });
        0
    }
}

impl<T: KmsDriver> Power for Registration<T> {
    /// Saves the display state, and switches every head off.
    fn suspend(&self) -> Result {
        let mut suspended = self.suspended.lock();
        if !*suspended && self.device.drm().has_heads() {
            // SAFETY: The device is registered, and holds no saved state.
            to_result(unsafe {
                bindings::drm_mode_config_helper_suspend(self.device.drm().as_raw())
            })?;
            *suspended = true;
        }
        Ok(())
    }

    /// Commits the saved state again.
    fn resume(&self) -> Result {
        let mut suspended = self.suspended.lock();
        if !core::mem::take(&mut *suspended) {
            return Ok(());
        }
        // SAFETY: The device is registered, and holds a saved state.
        to_result(unsafe { bindings::drm_mode_config_helper_resume(self.device.drm().as_raw()) })
    }
}

impl<T: KmsDriver> Drop for Registration<T> {
    fn drop(&mut self) {
        // A saved state holds references to the device. Failing to commit it still frees it.
        let _ = self.resume();
        let device = &*self.device;
        let drm = device.drm();
        if self.published {
            // SAFETY: The device is registered. A failed registration marks it unplugged itself.
            unsafe { bindings::drm_dev_unplug(drm.as_raw()) };
        }
        drm.crtcs().for_each(Crtc::cancel_fence_waits);
        T::unplug(device);

        // This reaches no hardware, but delivers the pending events and frees the framebuffers.
        let _ = work::uninterrupted(|| {
            if !drm.has_heads() {
                return Ok(());
            }
            // An open `/dev/fb0` waits for vblanks under this lock, and warns if they stop.
            let _no_fbdev = drm.lock_master();
            // SAFETY: The device is live, and this worker holds none of its modeset locks.
            unsafe { bindings::drm_atomic_helper_shutdown(drm.as_raw()) };
            Ok(())
        });
        device.open_files.unplug(|| T::File::lastclose(device));

        drm.crtcs().for_each(Crtc::cancel_work);
        // SAFETY: The device is unplugged, so nothing more is queued, and no timer will queue
        // work. This waits for the commits that are left.
        unsafe { bindings::destroy_workqueue(drm.queue.xchg(null_mut(), Relaxed)) };
        // The shutdown above can fail for lack of memory.
        drm.crtcs().for_each(Crtc::stop_vblank);
    }
}
