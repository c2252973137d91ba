// SPDX-License-Identifier: GPL-2.0

//! The C objects of one head, and its deferred work.

use super::{panic::PanicSlot, vblank, Callbacks, Config, Kind, Kms, GAMMA_SIZE, MAX_HEADS};
use crate::kapi::{
    bindings,
    drm::{Core, Device},
    signal::jiffies,
};
use core::{mem::offset_of, ptr::null};
use kernel::{
    error::to_result,
    prelude::*,
    sync::atomic::{Atomic, Full, Relaxed},
    time::Delta,
    types::Opaque,
};

/// How many kinds of deferred work each head has.
const CHORES: usize = 3;

/// One head.
///
/// # Invariants
///
/// Outside [`Device::new`], the head is pinned and [`Head::init`] has succeeded.
pub(crate) struct Head {
    index: usize,
    crtc: Opaque<bindings::drm_crtc>,
    encoder: Opaque<bindings::drm_encoder>,
    connector: Opaque<bindings::drm_connector>,
    planes: [Opaque<bindings::drm_plane>; 2],
    chores: [Opaque<bindings::delayed_work>; CHORES],
    pub(super) clock: vblank::Clock,
    pub(super) panic: PanicSlot,
    pub(super) non_desktop: Atomic<bool>,
    /// The framebuffer in each plane's current state, for a look without the plane's lock.
    shown: [Atomic<*mut bindings::drm_framebuffer>; 2],
    /// Counts the calls of [`Head::hurry`].
    pub(super) hurried: Atomic<u32>,
}

// SAFETY: The core's locks protect the C objects, and the rest is constant, atomic or locked.
unsafe impl Send for Head {}
// SAFETY: As above.
unsafe impl Sync for Head {}

/// The core refuses async flips on any other plane than the primary.
///
/// # Safety
///
/// Called by the core, as `drm_plane_funcs::format_mod_supported_async`.
unsafe extern "C" fn flips_async(plane: *mut bindings::drm_plane, _: u32, _: u64) -> bool {
    // SAFETY: By the contract, the plane is live. Its type is set before the first call.
    unsafe { (*plane).type_ == bindings::drm_plane_type_DRM_PLANE_TYPE_PRIMARY }
}

const PLANE: &bindings::drm_plane_funcs = &bindings::drm_plane_funcs {
    update_plane: Some(bindings::drm_atomic_helper_update_plane),
    disable_plane: Some(bindings::drm_atomic_helper_disable_plane),
    destroy: Some(bindings::drm_plane_cleanup),
    atomic_create_state: Some(bindings::drm_atomic_helper_plane_create_state),
    atomic_duplicate_state: Some(bindings::drm_atomic_helper_plane_duplicate_state),
    atomic_destroy_state: Some(bindings::drm_atomic_helper_plane_destroy_state),
    format_mod_supported_async: Some(flips_async),
    // SAFETY: Every other field is an optional callback.
    ..unsafe { core::mem::zeroed() }
};

const CRTC: &bindings::drm_crtc_funcs = &bindings::drm_crtc_funcs {
    set_config: Some(bindings::drm_atomic_helper_set_config),
    page_flip: Some(bindings::drm_atomic_helper_page_flip),
    destroy: Some(bindings::drm_crtc_cleanup),
    atomic_create_state: Some(bindings::drm_atomic_helper_crtc_create_state),
    atomic_duplicate_state: Some(bindings::drm_atomic_helper_crtc_duplicate_state),
    atomic_destroy_state: Some(bindings::drm_atomic_helper_crtc_destroy_state),
    enable_vblank: Some(vblank::enable),
    disable_vblank: Some(vblank::disable),
    get_vblank_timestamp: Some(vblank::timestamp),
    // SAFETY: Every other field is an optional callback.
    ..unsafe { core::mem::zeroed() }
};

const ENCODER: &bindings::drm_encoder_funcs = &bindings::drm_encoder_funcs {
    destroy: Some(bindings::drm_encoder_cleanup),
    // SAFETY: Every other field is an optional callback.
    ..unsafe { core::mem::zeroed() }
};

impl Head {
    pub(in crate::kapi::drm) fn allocate(count: usize) -> Result<KVec<Pin<KBox<Self>>>> {
        if !(1..=MAX_HEADS).contains(&count) {
            return Err(EINVAL);
        }
        let mut heads = KVec::with_capacity(count, GFP_KERNEL)?;
        for index in 0..count {
            let mut memory = KBox::<Self>::new_uninit(GFP_KERNEL | __GFP_ZERO)?;
            // SAFETY: Zeroes are valid for every other field, and are what C objects start from.
            let head = unsafe {
                let head = memory.as_mut_ptr();
                (&raw mut (*head).index).write(index);
                (&raw mut (*head).panic).write(PanicSlot::new(None));
                memory.assume_init()
            };
            heads.push(KBox::into_pin(head), GFP_KERNEL)?;
        }
        Ok(heads)
    }

    /// # Safety
    ///
    /// This is the only call for this head, which belongs to `device`, a `Device<T>` that no one
    /// else is using yet. The heads before it have been initialised.
    pub(super) unsafe fn init<T: Kms>(&self, device: &Core, config: &Config<'_>) -> Result {
        const MODIFIERS: [u64; 2] = [super::Layout::LINEAR, (1 << 56) - 1];
        let (device, mask) = (device.as_raw(), 1 << self.index);
        // SAFETY: By the contract. The objects are zeroed, and stay in place until the mode
        // configuration has been cleaned up. The core copies the formats and the modifiers, whose
        // list ends in `DRM_FORMAT_MOD_INVALID`.
        unsafe {
            for (kind, formats, role) in [
                (
                    Kind::Primary,
                    config.primary_formats,
                    bindings::drm_plane_type_DRM_PLANE_TYPE_PRIMARY,
                ),
                (
                    Kind::Cursor,
                    config.cursor_formats,
                    bindings::drm_plane_type_DRM_PLANE_TYPE_CURSOR,
                ),
            ] {
                let (plane, count) = (self.plane(kind), u32::try_from(formats.len())?);
                to_result(bindings::drm_universal_plane_init(
                    device,
                    plane,
                    mask,
                    PLANE,
                    formats.as_ptr(),
                    count,
                    MODIFIERS.as_ptr(),
                    role,
                    null(),
                ))?;
                (*plane).helper_private = if kind == Kind::Primary {
                    super::change::PRIMARY_HELPER
                } else {
                    super::change::CURSOR_HELPER
                };
                bindings::drm_plane_enable_fb_damage_clips(plane);
                to_result(bindings::drm_plane_create_blend_mode_property(
                    plane,
                    1 << bindings::DRM_MODE_BLEND_PREMULTI,
                ))?;
            }
            // The core does not report a failure to create these.
            if config.host_cursor && (*self.plane(Kind::Cursor)).hotspot_y_property.is_null() {
                return Err(ENOMEM);
            }

            let (primary, cursor) = (self.plane(Kind::Primary), self.plane(Kind::Cursor));
            to_result(bindings::drm_crtc_init_with_planes(
                device,
                self.crtc(),
                primary,
                cursor,
                CRTC,
                null(),
            ))?;
            to_result(bindings::drm_mode_crtc_set_gamma_size(
                self.crtc(),
                GAMMA_SIZE as c_int,
            ))?;
            bindings::drm_crtc_enable_color_mgmt(self.crtc(), 0, false, GAMMA_SIZE as c_uint);

            let (encoder, connector) = (self.encoder.get(), self.connector());
            to_result(bindings::drm_encoder_init(
                device,
                encoder,
                ENCODER,
                bindings::DRM_MODE_ENCODER_VIRTUAL as c_int,
                null(),
            ))?;
            (*encoder).possible_crtcs = mask;

            to_result(bindings::drm_connector_init(
                device,
                connector,
                Callbacks::<T>::CONNECTOR,
                config.connector_type as c_int,
            ))?;
            (*connector).helper_private = Callbacks::<T>::CONNECTOR_HELPER;
            bindings::drm_connector_attach_edid_property(connector);
            if let Some(panel) = config.panel {
                to_result(bindings::drm_connector_set_panel_orientation_with_quirk(
                    connector,
                    panel.orientation as bindings::drm_panel_orientation,
                    panel.size.width.into(),
                    panel.size.height.into(),
                ))?;
            }
            to_result(bindings::drm_connector_attach_encoder(connector, encoder))?;
            self.non_desktop
                .store(config.non_desktop & mask != 0, Relaxed);

            self.clock.init();
            let [first, second, third] = &self.chores;
            bindings::ochre_init_delayed_work(first.get(), Some(Self::run_chore::<T, 0>));
            bindings::ochre_init_delayed_work(second.get(), Some(Self::run_chore::<T, 1>));
            bindings::ochre_init_delayed_work(third.get(), Some(Self::run_chore::<T, 2>));
        }
        Ok(())
    }

    /// # Safety
    ///
    /// `field` is `offset` bytes into a head that is live throughout `'a`.
    unsafe fn from_field<'a, F>(field: *mut F, offset: usize) -> &'a Self {
        // SAFETY: By the contract.
        unsafe { &*field.byte_sub(offset).cast() }
    }

    /// # Safety
    ///
    /// `crtc` belongs to a head that is live throughout `'a`.
    pub(super) unsafe fn from_crtc<'a>(crtc: *mut bindings::drm_crtc) -> &'a Self {
        // SAFETY: By the contract.
        unsafe { Self::from_field(crtc, offset_of!(Self, crtc)) }
    }

    /// # Safety
    ///
    /// `connector` belongs to a head that is live throughout `'a`.
    pub(super) unsafe fn from_connector<'a>(connector: *mut bindings::drm_connector) -> &'a Self {
        // SAFETY: By the contract.
        unsafe { Self::from_field(connector, offset_of!(Self, connector)) }
    }

    /// # Safety
    ///
    /// `plane` is the primary or cursor plane of a head that is live throughout `'a`.
    pub(super) unsafe fn from_plane<'a>(plane: *mut bindings::drm_plane) -> &'a Self {
        // SAFETY: By the contract. Each head adds its primary plane first, then its cursor.
        unsafe {
            Self::from_field(
                plane.sub((*plane).index as usize % 2),
                offset_of!(Self, planes),
            )
        }
    }

    /// # Safety
    ///
    /// `timer` is the vblank timer of a head that is live throughout `'a`.
    pub(super) unsafe fn from_timer<'a>(timer: *mut bindings::hrtimer) -> &'a Self {
        // SAFETY: By the contract.
        unsafe { Self::from_field(timer, offset_of!(Self, clock.timer)) }
    }

    pub(crate) fn index(&self) -> usize {
        self.index
    }

    pub(super) fn device(&self) -> &Core {
        // SAFETY: By the type invariant, the CRTC points to the device that owns this head.
        unsafe { Core::from_raw((*self.crtc()).dev) }
    }

    pub(in crate::kapi::drm) fn crtc(&self) -> *mut bindings::drm_crtc {
        self.crtc.get()
    }

    pub(super) fn connector(&self) -> *mut bindings::drm_connector {
        self.connector.get()
    }

    /// The cursor plane for [`Kind::Cursor`], and otherwise the primary plane.
    pub(super) fn plane(&self, kind: Kind) -> *mut bindings::drm_plane {
        self.planes[usize::from(kind == Kind::Cursor)].get()
    }

    pub(super) fn shown(&self, kind: Kind) -> &Atomic<*mut bindings::drm_framebuffer> {
        &self.shown[usize::from(kind == Kind::Cursor)]
    }

    /// The commit that made an object's current state, or null.
    ///
    /// # Safety
    ///
    /// This task holds the lock of that state.
    pub(super) unsafe fn latest_commit(&self, kind: Kind) -> *mut bindings::drm_crtc_commit {
        match kind {
            // SAFETY: The lock keeps the CRTC's state in place.
            Kind::Crtc => unsafe { (*(*self.crtc()).state).commit },
            // SAFETY: The lock keeps the connector's state in place.
            Kind::Connector => unsafe { (*(*self.connector()).state).commit },
            // SAFETY: The lock keeps the plane's state in place.
            Kind::Primary | Kind::Cursor => unsafe { (*(*self.plane(kind)).state).commit },
        }
    }

    pub(super) fn object_id(&self, kind: Kind) -> u32 {
        // SAFETY: By the type invariant, the objects are registered, and their ids are constant.
        unsafe {
            match kind {
                Kind::Crtc => (*self.crtc()).base.id,
                Kind::Connector => (*self.connector()).base.id,
                Kind::Primary | Kind::Cursor => (*self.plane(kind)).base.id,
            }
        }
    }

    pub(crate) fn encoder_id(&self) -> u32 {
        // SAFETY: By the type invariant, the encoder is registered, and its id is constant.
        unsafe { (*self.encoder.get()).base.id }
    }

    /// Makes the commits that have been submitted to this head stop waiting for their fences.
    pub(crate) fn hurry(&self) {
        self.hurried.fetch_add(1, Full);
        self.device().fences.raise();
    }

    /// Has [`Kms::run_chore`] called after `delay`, unless that chore is already due to run. It
    /// does nothing while the device is not registered.
    pub(crate) fn schedule<const CHORE: usize>(&self, delay: Delta) {
        const { assert!(CHORE < CHORES) };
        self.device().with_queue(|queue| {
            // SAFETY: The queue is live, and unplugging cancels the work before the head can go.
            unsafe {
                bindings::ochre_queue_delayed_work(queue, self.chores[CHORE].get(), jiffies(delay))
            };
        });
    }

    pub(in crate::kapi::drm) fn cancel_chores(&self) {
        for chore in &self.chores {
            // SAFETY: By the type invariant, the work is initialised.
            unsafe { bindings::cancel_delayed_work_sync(chore.get()) };
        }
    }

    /// # Safety
    ///
    /// `work` is the chore `CHORE` of a head of a `Device<T>`.
    unsafe extern "C" fn run_chore<T: Kms, const CHORE: usize>(work: *mut bindings::work_struct) {
        let offset = offset_of!(Self, chores)
            + CHORE * size_of::<bindings::delayed_work>()
            + offset_of!(bindings::delayed_work, work);
        // SAFETY: By the contract; the registration holds the device until the work is cancelled.
        let (head, device) = unsafe {
            let head = Self::from_field(work, offset);
            (head, Device::<T>::from_raw(head.device().as_raw()))
        };
        T::run_chore(device, head.index, CHORE);
    }
}
