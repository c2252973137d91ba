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
use kernel::{error::to_result, prelude::*, sync::atomic::Acquire, types::Opaque};

/// How a client says that a picture is laid out. Of these numbers, the core has checked only that
/// the size is within the device's limits and that a row fits in the pitch.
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
/// `raw` is a framebuffer of a live `Device<T>`, and owns a reference to its one buffer.
#[repr(C)]
pub(crate) struct Framebuffer<T: Driver> {
    raw: Opaque<bindings::drm_framebuffer>,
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
        // SAFETY: By the contract.
        let (planes, wanted) = unsafe { ((*format).num_planes, request.read_unaligned()) };
        if planes != 1 {
            return EINVAL.to_ptr();
        }
        // SAFETY: The file is open.
        let buffer = unsafe { bindings::drm_gem_object_lookup(file, wanted.handles[0]) };
        if buffer.is_null() {
            return ENOENT.to_ptr();
        }
        let layout = Layout {
            fourcc: wanted.pixel_format,
            modifier: wanted.modifier[0],
            width: wanted.width,
            height: wanted.height,
            pitch: wanted.pitches[0],
            offset: wanted.offsets[0],
        };
        // SAFETY: By the contract, and the lookup took a reference to the buffer. The framebuffer
        // takes that over, and stays in place until `destroy_framebuffer()`, unless the core
        // fails to register it and so keeps no pointer to it.
        let created = (|| unsafe {
            let data = T::create_framebuffer(
                Device::from_raw(device),
                &layout,
                gem::Object::from_raw(buffer).size(),
            )?;
            let framebuffer = KBox::new(
                Framebuffer::<T> {
                    raw: Opaque::zeroed(),
                    data,
                },
                GFP_KERNEL_ACCOUNT,
            )?;
            let raw = KBox::into_raw(framebuffer).cast::<bindings::drm_framebuffer>();
            bindings::drm_helper_mode_fill_fb_struct(device, raw, format, request);
            (*raw).obj[0] = buffer;
            to_result(bindings::drm_framebuffer_init(
                device,
                raw,
                Self::FRAMEBUFFER,
            ))
            .map(|()| raw)
            .inspect_err(|_| drop(KBox::from_raw(raw.cast::<Framebuffer<T>>())))
        })();
        created.unwrap_or_else(|error| {
            // SAFETY: No framebuffer took the reference over.
            unsafe { bindings::ochre_drm_gem_object_put(buffer) };
            error.to_ptr()
        })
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
        if let Some(framebuffer) = framebuffer {
            T::dirty(
                framebuffer.device(),
                framebuffer,
                file,
                clips.iter().step_by(step).copied(),
            );
        }
        0
    }
}

impl<T: Driver> File<T> {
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
