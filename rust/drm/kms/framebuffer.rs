// SPDX-License-Identifier: GPL-2.0

//! Framebuffers: pictures in buffers.

use super::{Callbacks, DirectUpdates, KmsDriver, ObjectSet, Plane};
use crate::kapi::{
    bindings,
    drm::{gem, refuse, Device, Driver, File},
};
use core::{ops::Deref, ptr::NonNull};
use kernel::{
    error::{from_result, to_result},
    prelude::*,
    sync::atomic::Acquire,
    types::Opaque,
};

/// The most planes that a format can have.
const FORMAT_PLANES: usize = bindings::DRM_FORMAT_MAX_PLANES as usize;

/// How a framebuffer's picture is laid out. All of it lies within the buffers.
pub(crate) struct Layout {
    pub(crate) fourcc: u32,
    pub(crate) modifier: u64,
    pub(crate) width: u32,
    pub(crate) height: u32,
    /// For each plane of the format.
    pub(crate) pitches: [u32; FORMAT_PLANES],
    pub(crate) offsets: [u32; FORMAT_PLANES],
}

impl Layout {
    /// The modifier of rows that follow one another.
    pub(crate) const LINEAR: u64 = 0;

    /// # Safety
    ///
    /// `raw` is a live framebuffer of any driver.
    pub(in crate::kapi::drm) unsafe fn of(raw: *mut bindings::drm_framebuffer) -> Self {
        // SAFETY: The framebuffer is live, and its format never changes.
        let format = unsafe { (*raw).format };
        Self {
            // SAFETY: Formats are static.
            fourcc: unsafe { (*format).format },
            // SAFETY: The framebuffer is live, and the field is constant.
            modifier: unsafe { (*raw).modifier },
            // SAFETY: As above.
            width: unsafe { (*raw).width },
            // SAFETY: As above.
            height: unsafe { (*raw).height },
            // SAFETY: As above.
            pitches: unsafe { (*raw).pitches },
            // SAFETY: As above.
            offsets: unsafe { (*raw).offsets },
        }
    }
}

/// The driver's data for one framebuffer.
pub(crate) trait DriverFramebuffer<T: Driver>: Send + Sync {
    /// The console has no `file`.
    fn new(device: &Device<T>, file: Option<&File<T>>) -> Self;

    /// Accepts or refuses `buffer` for a new framebuffer. No lock is held.
    fn accept_buffer(_device: &Device<T>, _buffer: &gem::Object) -> Result {
        Ok(())
    }

    /// A framebuffer is being destroyed. This is not called after an unplug.
    fn destroy(_device: &Device<T>, _framebuffer: &Framebuffer<T>) {}
}

impl<T: Driver> DriverFramebuffer<T> for () {
    fn new(_: &Device<T>, _: Option<&File<T>>) {}
}

/// A framebuffer, with the driver's data.
///
/// # Invariants
///
/// `raw` is a framebuffer of a live `Device<T>`, and owns a reference to the buffer of each
/// plane of its format, which holds all of that plane.
#[repr(C)]
pub(crate) struct Framebuffer<T: Driver> {
    raw: Opaque<bindings::drm_framebuffer>,
    /// Keeps imported buffers where the CPU can read them, so that no commit fails for that.
    imports: [Opaque<bindings::iosys_map>; FORMAT_PLANES],
    /// Whether the kernel created the framebuffer, rather than a file.
    pub(super) is_console: bool,
    data: T::Framebuffer,
}

// SAFETY: What is used of the C struct never changes, and the data is `Sync`.
unsafe impl<T: Driver> Sync for Framebuffer<T> {}

impl<T: Driver> Framebuffer<T> {
    /// # Safety
    ///
    /// `raw` is null, or a framebuffer of a `Device<T>`; both are live throughout `'a`.
    pub(super) unsafe fn from_raw<'a>(raw: *mut bindings::drm_framebuffer) -> Option<&'a Self> {
        // SAFETY: The C struct is the first field, and `fb_create` makes every framebuffer.
        unsafe { raw.cast::<Self>().as_ref() }
    }

    pub(super) fn as_raw(&self) -> *mut bindings::drm_framebuffer {
        self.raw.get()
    }

    pub(super) fn device(&self) -> &Device<T> {
        // SAFETY: The framebuffer is live, and its device never changes.
        let device = unsafe { (*self.as_raw()).dev };
        // SAFETY: By the type invariant, it is a live `Device<T>`.
        unsafe { Device::from_raw(device) }
    }

    fn raw_buffers(&self) -> impl Iterator<Item = *mut bindings::drm_gem_object> {
        // SAFETY: The framebuffer is live, and its buffers never change.
        let buffers = unsafe { (*self.as_raw()).obj };
        buffers.into_iter().take_while(|buffer| !buffer.is_null())
    }

    /// The buffer of each plane of the format. They may be the same.
    pub(crate) fn buffers(&self) -> impl Iterator<Item = &gem::Object> {
        self.raw_buffers()
            // SAFETY: By the type invariant, the framebuffer holds a reference to each.
            .map(|buffer| unsafe { gem::Object::from_raw(buffer) })
    }

    fn format(&self) -> &'static bindings::drm_format_info {
        // SAFETY: The framebuffer is live, and its format never changes.
        let format = unsafe { (*self.as_raw()).format };
        // SAFETY: The core's table of formats is static.
        unsafe { &*format }
    }

    /// The number by which user space knows the framebuffer.
    pub(crate) fn id(&self) -> u32 {
        // SAFETY: The framebuffer is live, and keeps its id until its last reference has gone.
        unsafe { (*self.as_raw()).base.id }
    }

    pub(crate) fn layout(&self) -> Layout {
        // SAFETY: The framebuffer is live.
        unsafe { Layout::of(self.as_raw()) }
    }

    /// The colour depth and the bits per pixel, as `GETFB` reports them.
    pub(crate) fn depth_and_bpp(&self) -> (u32, u32) {
        let format = self.format();
        // SAFETY: Every format has a first plane.
        (format.depth.into(), unsafe {
            bindings::drm_format_info_bpp(format, 0)
        })
    }

    /// The planes whose latest commit has this framebuffer, whether it is on the screen yet or not.
    pub(crate) fn planes(&self) -> ObjectSet {
        let planes = self.device().drm().planes();
        planes
            .filter(|plane| plane.framebuffer.load(Acquire) == self.as_raw())
            .map(Plane::object)
            .collect()
    }
}

/// # Safety
///
/// Someone holds a reference to `framebuffer`.
pub(super) unsafe fn get(framebuffer: *mut bindings::drm_framebuffer) {
    // SAFETY: That reference keeps the framebuffer alive.
    let object = unsafe { &raw mut (*framebuffer).base };
    // SAFETY: So the count is not zero.
    unsafe { bindings::drm_mode_object_get(object) };
}

/// # Safety
///
/// The caller gives up a reference to `framebuffer`.
pub(super) unsafe fn put(framebuffer: *mut bindings::drm_framebuffer) {
    // SAFETY: The caller's reference keeps the framebuffer alive until here.
    let object = unsafe { &raw mut (*framebuffer).base };
    // SAFETY: That reference is not used again.
    unsafe { bindings::drm_mode_object_put(object) };
}

impl<T: Driver> Deref for Framebuffer<T> {
    type Target = T::Framebuffer;

    fn deref(&self) -> &T::Framebuffer {
        &self.data
    }
}

impl<T: KmsDriver> Callbacks<T> {
    const FRAMEBUFFER: &'static bindings::drm_framebuffer_funcs =
        &bindings::drm_framebuffer_funcs {
            destroy: Some(Self::destroy_framebuffer),
            create_handle: Some(bindings::drm_gem_fb_create_handle),
            dirty: Some(T::OPTIONS.dirty),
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
        let creator = unsafe { File::from_raw(file) };
        let framebuffer = Framebuffer::<T> {
            raw: Opaque::zeroed(),
            imports: pin_init::zeroed(),
            is_console: creator.is_none(),
            data: T::Framebuffer::new(owner, creator),
        };
        let Ok(this) = KBox::new(framebuffer, GFP_KERNEL_ACCOUNT).map(KBox::into_raw) else {
            return ENOMEM.to_ptr();
        };
        let raw = this.cast::<bindings::drm_framebuffer>();
        let functions = Self::FRAMEBUFFER;
        // SAFETY: The arguments are the core's, and the zeroed struct stays in place until
        // `destroy_framebuffer()`. The helper checks the format, and the size of the buffer.
        let published = to_result(unsafe {
            bindings::drm_gem_fb_init_with_funcs(device, raw, file, format, request, functions)
        });
        if let Err(error) = published {
            // SAFETY: This came from a box, and the core kept no pointer to it.
            drop(unsafe { KBox::from_raw(this) });
            return error.to_ptr();
        }
        // SAFETY: The framebuffer is initialised, and the first reference is ours.
        let framebuffer = unsafe { &*this };
        for (buffer, import) in framebuffer.buffers().zip(&framebuffer.imports) {
            match T::Framebuffer::accept_buffer(owner, buffer).and_then(|()| buffer.vmap_import()) {
                // SAFETY: Only `destroy_framebuffer()` uses the field, once our reference is gone.
                Ok(map) => unsafe { import.get().write(map) },
                Err(error) => {
                    // SAFETY: This gives up the first reference.
                    unsafe { put(raw) };
                    return refuse!(Kms, error, "the CPU cannot read the imported buffer").to_ptr();
                }
            }
        }
        raw
    }

    /// # Safety
    ///
    /// Called by the core, as `drm_framebuffer_funcs::destroy`.
    unsafe extern "C" fn destroy_framebuffer(raw: *mut bindings::drm_framebuffer) {
        let this = raw.cast::<Framebuffer<T>>();
        // SAFETY: Only a `Framebuffer<T>` has this callback, and it is freed only below.
        let framebuffer = unsafe { &*this };
        // The device may be in the middle of being freed, but only if it is unplugged.
        let device = framebuffer.device();
        if !device.drm().is_unplugged() {
            T::Framebuffer::destroy(device, framebuffer);
        }
        // SAFETY: The last reference has gone, so no one else uses the framebuffer.
        unsafe { bindings::drm_framebuffer_cleanup(raw) };
        for (buffer, import) in framebuffer.raw_buffers().zip(&framebuffer.imports) {
            // SAFETY: The map is of this buffer, or is null, which does nothing.
            unsafe { bindings::drm_gem_vunmap(buffer, import.get()) };
            // SAFETY: This gives up the framebuffer's reference.
            unsafe { bindings::ochre_drm_gem_object_put(buffer) };
        }
        // SAFETY: `create_framebuffer()` got the pointer from a box.
        drop(unsafe { KBox::from_raw(this) });
    }
}

impl<T: DirectUpdates> Callbacks<T> {
    /// # Safety
    ///
    /// Called by the core, as `drm_framebuffer_funcs::dirty`.
    pub(super) unsafe extern "C" fn dirty(
        framebuffer: *mut bindings::drm_framebuffer,
        file: *mut bindings::drm_file,
        flags: c_uint,
        _color: c_uint,
        clips: *mut bindings::drm_clip_rect,
        count: c_uint,
    ) -> c_int {
        // SAFETY: Only a `Framebuffer<T>` has this callback, and the core holds a reference.
        let framebuffer = unsafe { Framebuffer::<T>::from_raw(framebuffer) };
        // SAFETY: The core passes null, or an open file of the same device.
        let file = unsafe { File::from_raw(file) };
        let clips = NonNull::new(clips).map_or(&[][..], |clips| {
            // SAFETY: The core passes its own copy, with `count` entries.
            unsafe { core::slice::from_raw_parts(clips.as_ptr(), count as usize) }
        });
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
