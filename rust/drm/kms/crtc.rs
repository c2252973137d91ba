// SPDX-License-Identifier: GPL-2.0

//! CRTCs, and their deferred work.

use super::{
    crc::Crc, modes, panic::PanicSlot, vblank, Callbacks, HeadConfig, KmsDriver, ModeRange, Plane,
    PlaneType, GAMMA_SIZE,
};
use crate::kapi::{
    bindings,
    drm::{Device, DrmDevice},
    wait_queue::jiffies,
};
use core::{
    mem::offset_of,
    ops::Range,
    ptr::{null, null_mut},
};
use kernel::{
    error::to_result,
    prelude::*,
    sync::atomic::{Atomic, Full},
    time::Delta,
    types::Opaque,
};

/// How many kinds of deferred work each CRTC has.
const WORK_ITEMS: usize = 3;

/// A CRTC.
///
/// # Invariants
///
/// Outside [`Device::new`], it is pinned and has been initialised.
#[repr(C)]
pub(crate) struct Crtc {
    raw: Opaque<bindings::drm_crtc>,
    head: usize,
    /// The indices of its planes.
    pub(super) planes: Range<usize>,
    pub(super) modes: ModeRange,
    work: [Opaque<bindings::delayed_work>; WORK_ITEMS],
    pub(super) clock: vblank::Clock,
    pub(super) crc: Crc,
    pub(super) panic: PanicSlot,
    /// Counts the calls of [`Crtc::cancel_fence_waits`].
    pub(super) cancellations: Atomic<u32>,
}

// SAFETY: The core's locks protect the C objects, and the rest is constant, atomic or locked.
unsafe impl Send for Crtc {}
// SAFETY: As above.
unsafe impl Sync for Crtc {}

impl<T: KmsDriver> Callbacks<T> {
    const CRTC: &'static bindings::drm_crtc_funcs = &bindings::drm_crtc_funcs {
        set_config: Some(bindings::drm_atomic_helper_set_config),
        page_flip: Some(bindings::drm_atomic_helper_page_flip),
        destroy: Some(bindings::drm_crtc_cleanup),
        atomic_create_state: Some(bindings::drm_atomic_helper_crtc_create_state),
        atomic_duplicate_state: Some(bindings::drm_atomic_helper_crtc_duplicate_state),
        atomic_destroy_state: Some(bindings::drm_atomic_helper_crtc_destroy_state),
        enable_vblank: Some(vblank::enable),
        disable_vblank: Some(vblank::disable),
        get_vblank_timestamp: Some(vblank::timestamp),
        verify_crc_source: Some(super::crc::verify_source),
        // The core offers CRCs only if it has both callbacks.
        set_crc_source: T::OPTIONS.set_crc_source,
        // SAFETY: Every other field is an optional callback.
        ..unsafe { core::mem::zeroed() }
    };

    const CRTC_HELPER: &'static bindings::drm_crtc_helper_funcs =
        &bindings::drm_crtc_helper_funcs {
            mode_valid: Some(modes::size_valid::<T>),
            // SAFETY: Every other field is an optional callback.
            ..unsafe { core::mem::zeroed() }
        };
}

impl Crtc {
    pub(super) fn new(
        head: usize,
        planes: Range<usize>,
        modes: ModeRange,
    ) -> Result<Pin<KBox<Self>>> {
        let crtc = init!(Self {
            raw <- pin_init::init_zeroed(),
            head,
            planes,
            modes,
            work <- pin_init::init_zeroed(),
            clock: vblank::Clock::new(),
            crc: Crc::new(),
            panic: PanicSlot::new(None),
            cancellations: Atomic::new(0),
        });
        KBox::init(crtc, GFP_KERNEL).map(KBox::into_pin)
    }

    /// # Safety
    ///
    /// This is the only call for this CRTC, which belongs to `device`, a `Device<T>` that no one
    /// else is using yet. Its planes have been initialised.
    pub(super) unsafe fn init<T: KmsDriver>(
        &self,
        device: &DrmDevice,
        config: &HeadConfig,
    ) -> Result {
        let raw = self.as_raw();
        let [primary, cursor] = [PlaneType::Primary, PlaneType::Cursor].map(|plane_type| {
            device
                .plane_of(self.head, plane_type)
                .map_or(null_mut(), Plane::as_raw)
        });
        // SAFETY: The CRTC is zeroed, and stays in place until the mode configuration has been
        // cleaned up. The planes are initialised.
        to_result(unsafe {
            bindings::drm_crtc_init_with_planes(
                device.as_raw(),
                raw,
                primary,
                cursor,
                Callbacks::<T>::CRTC,
                null(),
            )
        })?;
        // SAFETY: No one else is using the CRTC, and the table is static.
        unsafe { (*raw).helper_private = Callbacks::<T>::CRTC_HELPER };
        let gamma_size = if config.has_gamma { GAMMA_SIZE } else { 0 };
        if config.has_gamma {
            // SAFETY: The CRTC is initialised, and has no legacy table yet.
            to_result(unsafe { bindings::drm_mode_crtc_set_gamma_size(raw, gamma_size as c_int) })?;
        }
        // SAFETY: The CRTC is initialised, and its device is not registered.
        unsafe {
            bindings::drm_crtc_enable_color_mgmt(raw, 0, config.has_ctm, gamma_size as c_uint)
        };
        // SAFETY: The clock is part of this CRTC, which is pinned.
        unsafe { self.clock.init() };
        let functions = [
            Self::run_work::<T, 0>,
            Self::run_work::<T, 1>,
            Self::run_work::<T, 2>,
        ];
        for (work, run) in self.work.iter().zip(functions) {
            // SAFETY: The work is pinned and unused, and `run` is the function for its place.
            unsafe { bindings::ochre_init_delayed_work(work.get(), Some(run)) };
        }
        Ok(())
    }

    /// # Safety
    ///
    /// `raw` belongs to a CRTC that is live throughout `'a`.
    pub(super) unsafe fn from_raw<'a>(raw: *mut bindings::drm_crtc) -> &'a Self {
        // SAFETY: The C object is the first field.
        unsafe { &*raw.cast() }
    }

    pub(in crate::kapi::drm) fn as_raw(&self) -> *mut bindings::drm_crtc {
        self.raw.get()
    }

    pub(crate) fn head(&self) -> usize {
        self.head
    }

    pub(super) fn device(&self) -> &DrmDevice {
        // SAFETY: The CRTC is initialised, and its device never changes.
        let device = unsafe { (*self.as_raw()).dev };
        // SAFETY: That is the `DrmDevice` which owns the CRTC.
        unsafe { DrmDevice::from_raw(device) }
    }

    pub(super) fn lock(&self) -> *mut bindings::drm_modeset_lock {
        // SAFETY: The CRTC is live.
        unsafe { &raw mut (*self.as_raw()).mutex }
    }

    /// The current state. The commit that made it may still write its event.
    ///
    /// # Safety
    ///
    /// This task holds the CRTC's lock for as long as it uses the result.
    pub(super) unsafe fn state(&self) -> *const bindings::drm_crtc_state {
        // SAFETY: The lock protects the pointer.
        unsafe { (*self.as_raw()).state }
    }

    /// Makes the commits that have been submitted to this CRTC stop waiting for their fences.
    pub(crate) fn cancel_fence_waits(&self) {
        self.cancellations.fetch_add(1, Full);
        self.device().fences.wake_all();
    }

    /// Has [`DeferredWork::run_work`](super::DeferredWork::run_work) called after `delay`, unless
    /// that item is already queued. It does nothing while the device is not registered.
    pub(crate) fn queue_work<const ITEM: usize>(&self, delay: Delta) {
        const { assert!(ITEM < WORK_ITEMS) };
        let work = self.work[ITEM].get();
        self.device().with_queue(|queue| {
            // SAFETY: The queue is live, and unplugging cancels the work before the CRTC can go.
            unsafe { bindings::ochre_queue_delayed_work(queue, work, jiffies(delay)) };
        });
    }

    pub(in crate::kapi::drm) fn cancel_work(&self) {
        for work in &self.work {
            // SAFETY: By the type invariant, the work is initialised.
            unsafe { bindings::cancel_delayed_work_sync(work.get()) };
        }
    }

    /// # Safety
    ///
    /// `work` is the item `ITEM` of a CRTC of a `Device<T>`.
    unsafe extern "C" fn run_work<T: KmsDriver, const ITEM: usize>(
        work: *mut bindings::work_struct,
    ) {
        let offset = offset_of!(Self, work)
            + ITEM * size_of::<bindings::delayed_work>()
            + offset_of!(bindings::delayed_work, work);
        // SAFETY: That is where the item is. Unplugging cancels it before the device can go.
        let crtc = unsafe { Self::from_raw(work.wrapping_byte_sub(offset).cast()) };
        // SAFETY: The caller vouches for the type of the device.
        let device = unsafe { Device::<T>::from_raw(crtc.device().as_raw()) };
        (T::OPTIONS.run_work)(device, crtc.head, ITEM);
    }
}
