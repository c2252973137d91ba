// SPDX-License-Identifier: GPL-2.0

//! Framebuffers: pictures in buffers.

use super::{Callbacks, Kind, Kms, Object, ObjectSet};
use crate::kapi::{
    bindings,
    drm::{gem, list, Device, Driver, File},
};
use core::{
    mem::offset_of,
    ops::Deref,
    ptr::{null_mut, NonNull},
};
use kernel::{
    error::{from_result, to_result},
    prelude::*,
    sync::atomic::Acquire,
    types::Opaque,
};

/// How a framebuffer's picture is laid out. All of it lies within the buffer.
pub(crate) struct Layout {
    pub(crate) fourcc: u32,
    pub(crate) modifier: u64,
    pub(crate) width: u32,
    pub(crate) height: u32,
    pub(crate) pitch: u32,
    pub(crate) offset: u32,
}

impl Layout {
    /// The modifier of rows that follow one another.
    pub(crate) const LINEAR: u64 = 0;
}

/// A framebuffer, with the driver's data.
///
/// # Invariants
///
/// `raw` is a framebuffer of a live `Device<T>`, and owns a reference to its one buffer, which
/// holds the whole picture.
#[repr(C)]
pub(crate) struct Framebuffer<T: Driver> {
    raw: Opaque<bindings::drm_framebuffer>,
    /// Keeps an imported buffer where the CPU can read it, so that no commit fails for that.
    import: Opaque<bindings::iosys_map>,
    data: T::Framebuffer,
}

// SAFETY: What is used of the C struct never changes, and the data is `Sync`.
unsafe impl<T: Driver> Sync for Framebuffer<T> {}

impl<T: Driver> Framebuffer<T> {
    /// # Safety
    ///
    /// `raw` is null, or a framebuffer of a `Device<T>`; both are live throughout `'a`.
    pub(super) unsafe fn from_raw<'a>(raw: *mut bindings::drm_framebuffer) -> Option<&'a Self> {
        // SAFETY: By the contract; `fb_create` makes all of a device's framebuffers.
        unsafe { raw.cast::<Self>().as_ref() }
    }

    pub(super) fn as_raw(&self) -> *mut bindings::drm_framebuffer {
        self.raw.get()
    }

    pub(super) fn device(&self) -> &Device<T> {
        // SAFETY: By the type invariant.
        unsafe { Device::from_raw((*self.as_raw()).dev) }
    }

    pub(crate) fn buffer(&self) -> &gem::Object {
        // SAFETY: By the type invariant.
        unsafe { gem::Object::from_raw((*self.as_raw()).obj[0]) }
    }

    pub(crate) fn layout(&self) -> Layout {
        let raw = self.as_raw();
        Layout {
            // SAFETY: The format is static, and the framebuffer's pointer to it is constant.
            fourcc: unsafe { (*(*raw).format).format },
            // SAFETY: The framebuffer is live, and the field is constant.
            modifier: unsafe { (*raw).modifier },
            // SAFETY: As above.
            width: unsafe { (*raw).width },
            // SAFETY: As above.
            height: unsafe { (*raw).height },
            // SAFETY: As above.
            pitch: unsafe { (*raw).pitches[0] },
            // SAFETY: As above.
            offset: unsafe { (*raw).offsets[0] },
        }
    }

    /// The colour depth and the bits per pixel, as `GETFB` reports them.
    pub(crate) fn depth_and_bpp(&self) -> (u32, u32) {
        // SAFETY: The format is static, and the framebuffer's pointer to it is constant.
        let format = unsafe { &*(*self.as_raw()).format };
        // SAFETY: Every format has a first plane.
        (format.depth.into(), unsafe {
            bindings::drm_format_info_bpp(format, 0)
        })
    }

    /// The planes whose latest commit has this framebuffer, whether it is on the screen yet or not.
    pub(crate) fn planes(&self) -> ObjectSet {
        let planes = self
            .device()
            .core()
            .heads()
            .flat_map(|head| Kind::PLANES.map(|kind| (head, kind)));
        planes
            .filter(|(head, kind)| head.shown(*kind).load(Acquire) == self.as_raw())
            .map(|(head, kind)| Object {
                head: head.index(),
                kind,
            })
            .collect()
    }
}

impl<T: Driver> Deref for Framebuffer<T> {
    type Target = T::Framebuffer;

    fn deref(&self) -> &T::Framebuffer {
        &self.data
    }
}

impl<T: Kms> Callbacks<T> {
    const FRAMEBUFFER: &'static bindings::drm_framebuffer_funcs =
        &bindings::drm_framebuffer_funcs {
            destroy: Some(Self::destroy_framebuffer),
            create_handle: Some(bindings::drm_gem_fb_create_handle),
            dirty: Some(Self::dirty),
        };

    /// # Safety
    ///
    /// Called by the core, as `drm_mode_config_funcs::fb_create` of a `Device<T>`.
    pub(super) unsafe extern "C" fn create_framebuffer(
        device: *mut bindings::drm_device,
        file: *mut bindings::drm_file,
        format: *const bindings::drm_format_info,
        request: *const bindings::drm_mode_fb_cmd2,
    ) -> *mut bindings::drm_framebuffer {
        // SAFETY: The core calls this for a device with these callbacks, which is live.
        let owner = unsafe { Device::<T>::from_raw(device) };
        // SAFETY: The core passes an open file of that device.
        let data = T::create_framebuffer(owner, unsafe { File::from_raw(file) });
        let framebuffer = Framebuffer::<T> {
            raw: Opaque::zeroed(),
            import: Opaque::zeroed(),
            data,
        };
        let Ok(this) = KBox::new(framebuffer, GFP_KERNEL_ACCOUNT).map(KBox::into_raw) else {
            return ENOMEM.to_ptr();
        };
        let raw = this.cast::<bindings::drm_framebuffer>();
        // SAFETY: The arguments are the core's, and the zeroed struct stays in place until
        // `destroy_framebuffer()`. The helper checks the format, and the size of the buffer.
        let published = to_result(unsafe {
            bindings::drm_gem_fb_init_with_funcs(
                device,
                raw,
                file,
                format,
                request,
                Self::FRAMEBUFFER,
            )
        });
        if let Err(error) = published {
            // SAFETY: This came from a box, and the core kept no pointer to it.
            drop(unsafe { KBox::from_raw(this) });
            return error.to_ptr();
        }
        // SAFETY: The framebuffer is initialised, and the first reference is ours.
        let framebuffer = unsafe { &*this };
        match framebuffer.buffer().vmap_import() {
            // SAFETY: Only `destroy_framebuffer()` uses the field, after our reference has gone.
            Ok(map) => unsafe { framebuffer.import.get().write(map) },
            Err(error) => {
                // SAFETY: This gives up the first reference.
                unsafe { bindings::drm_mode_object_put(&raw mut (*raw).base) };
                return error.to_ptr();
            }
        }
        raw
    }

    /// # Safety
    ///
    /// Called by the core, as `drm_framebuffer_funcs::destroy`.
    unsafe extern "C" fn destroy_framebuffer(raw: *mut bindings::drm_framebuffer) {
        // SAFETY: By the contract, no one else uses the framebuffer. Its device may be in the
        // middle of being freed, but only if it is unplugged, and then the driver is not told.
        unsafe {
            let (device, buffer) = (Device::<T>::from_raw((*raw).dev), (*raw).obj[0]);
            if !device.core().is_unplugged() {
                T::framebuffer_gone(device, gem::Object::from_raw(buffer));
            }
            bindings::drm_framebuffer_cleanup(raw);
            // This does nothing if nothing was mapped.
            bindings::drm_gem_vunmap(buffer, (*raw.cast::<Framebuffer<T>>()).import.get());
            bindings::ochre_drm_gem_object_put(buffer);
            drop(KBox::from_raw(raw.cast::<Framebuffer<T>>()));
        }
    }

    /// # Safety
    ///
    /// Called by the core, as `drm_framebuffer_funcs::dirty`.
    unsafe extern "C" fn dirty(
        framebuffer: *mut bindings::drm_framebuffer,
        file: *mut bindings::drm_file,
        flags: c_uint,
        _color: c_uint,
        clips: *mut bindings::drm_clip_rect,
        count: c_uint,
    ) -> c_int {
        // SAFETY: By the contract, `clips` is null or has `count` entries, and the rest is live.
        let (framebuffer, file, clips) = unsafe {
            let clips = NonNull::new(clips).map_or(&[][..], |clips| {
                core::slice::from_raw_parts(clips.as_ptr(), count as usize)
            });
            (
                Framebuffer::<T>::from_raw(framebuffer),
                File::from_raw(file),
                clips,
            )
        };
        // Copies come in pairs, of which the first is where the pixels changed.
        let step = if flags & bindings::DRM_MODE_FB_DIRTY_ANNOTATE_COPY != 0 {
            2
        } else {
            1
        };
        from_result(|| {
            let (framebuffer, clips) = (framebuffer.ok_or(ENOENT)?, clips.iter().step_by(step));
            T::dirty(framebuffer.device(), framebuffer, file, clips.copied()).map(|()| 0)
        })
    }
}

impl<T: Driver> File<T> {
    /// Passes the framebuffer with `id`, whoever made it, to `task`, or gives `ENOENT`.
    pub(crate) fn with_framebuffer<R>(
        &self,
        id: u32,
        task: impl FnOnce(&Framebuffer<T>) -> Result<R>,
    ) -> Result<R> {
        let device = self.device().core().as_raw();
        // SAFETY: The file is open, and belongs to that device.
        let raw = unsafe { bindings::drm_framebuffer_lookup(device, self.as_raw(), id) };
        // SAFETY: The lookup took a reference, and the file keeps the device alive.
        let result = task(unsafe { Framebuffer::from_raw(raw) }.ok_or(ENOENT)?);
        // SAFETY: This drops the lookup's reference, after its last use.
        unsafe { bindings::drm_mode_object_put(&raw mut (*raw).base) };
        result
    }

    /// Takes one of the file's framebuffers from it: the one with `id`, or else any. It lives on
    /// while a plane has it, as after `CLOSEFB`. `last_look` runs before the file's reference goes.
    ///
    /// Gives `ENOENT` if the file has no such framebuffer.
    pub(crate) fn close_framebuffer(
        &self,
        id: Option<u32>,
        last_look: impl FnOnce(&Framebuffer<T>),
    ) -> Result {
        let file = self.as_raw();
        let mut found = null_mut();
        // SAFETY: The file is open, and the lock protects its list. Each entry holds a reference,
        // which passes to this function with the entry that it unlinks.
        unsafe {
            {
                let _lock = list::lock(&raw mut (*file).fbs_lock);
                let link = offset_of!(bindings::drm_framebuffer, filp_head);
                if let Some(raw) =
                    list::entries::<bindings::drm_framebuffer>(&raw mut (*file).fbs, link)
                        .find(|raw| id.is_none_or(|id| (**raw).base.id == id))
                {
                    bindings::ochre_list_del_init(&raw mut (*raw).filp_head);
                    found = raw;
                }
            }
            last_look(Framebuffer::from_raw(found).ok_or(ENOENT)?);
            bindings::drm_mode_object_put(&raw mut (*found).base);
        }
        Ok(())
    }
}
