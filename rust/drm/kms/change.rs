// SPDX-License-Identifier: GPL-2.0

//! A read-only view of a proposed commit, and the atomic check.

use super::{
    panic, unlocked::CrtcCommit, Callbacks, Framebuffer, Head, Kind, Kms, Object, ObjectSet, Size,
};
use crate::kapi::{
    bindings,
    drm::{Caller, Device, Driver},
    uapi,
};
use core::ptr::NonNull;
use kernel::{
    error::{from_result, to_result},
    prelude::*,
    sync::atomic::Acquire,
};

/// Where a plane shows which part of a framebuffer, unscaled. The part lies within the
/// framebuffer, and some of it is on the screen.
pub(crate) struct Placement<'a, T: Driver> {
    pub(crate) framebuffer: &'a Framebuffer<T>,
    /// The part's left, top, width and height, in 16.16 fixed point.
    pub(crate) source: [u32; 4],
    /// Where the part's top left corner is on the screen.
    pub(crate) position: (i32, i32),
    pub(crate) hotspot: (i32, i32),
}

/// What a commit does to a plane.
pub(crate) struct PlaneChange<'a, T: Driver> {
    /// What the plane will show. A primary plane covers the whole screen.
    pub(crate) placement: Option<Placement<'a, T>>,
    /// What differs from the previous frame, in the framebuffer, if the client has said.
    pub(crate) damage: Option<&'a [uapi::drm_mode_rect]>,
}

/// What a commit does to one head.
pub(crate) struct Change<'a, T: Driver> {
    pub(crate) head: usize,
    /// The size of the mode, if the head will be on.
    pub(crate) size: Option<Size>,
    /// Whether the head is switched on, off or to another mode. Every plane in use is then part
    /// of the change.
    pub(crate) modeset: bool,
    /// The gamma table that the head will have.
    pub(crate) gamma: Option<&'a [uapi::drm_color_lut]>,
    pub(crate) gamma_changed: bool,
    pub(crate) primary: Option<PlaneChange<'a, T>>,
    pub(crate) cursor: Option<PlaneChange<'a, T>>,
    /// Whether this comes from a legacy cursor ioctl, which changes the image only by replacing
    /// the framebuffer.
    pub(crate) legacy_cursor: bool,
}

/// The whole `E`s in a blob.
///
/// # Safety
///
/// `blob` is null, or live throughout `'a`. Any bytes are an `E`, which needs no more alignment
/// than a pointer.
unsafe fn blob_entries<'a, E>(blob: *mut bindings::drm_property_blob) -> Option<&'a [E]> {
    // SAFETY: By the contract. A blob's data follows its header, and never changes.
    NonNull::new(blob).map(|_| unsafe {
        core::slice::from_raw_parts((*blob).data.cast(), (*blob).length / size_of::<E>())
    })
}

/// A commit whose new states have not replaced the old ones yet.
///
/// # Invariants
///
/// `raw` is a commit of `device` that this task holds the locks of, and that is neither changed
/// nor swapped while anything borrowed from this is in use.
pub(super) struct Proposal<'a, T: Driver> {
    pub(super) device: &'a Device<T>,
    pub(super) raw: *mut bindings::drm_atomic_commit,
}

impl<T: Driver> Proposal<'_, T> {
    /// # Safety
    ///
    /// `raw` satisfies the type invariant, for a `Device<T>`.
    pub(super) unsafe fn new(raw: *mut bindings::drm_atomic_commit) -> Self {
        // SAFETY: By the contract; a commit holds a reference to its device.
        let device = unsafe { Device::from_raw((*raw).dev) };
        Self { device, raw }
    }

    pub(super) fn crtc_state(&self, head: &Head) -> *mut bindings::drm_crtc_state {
        // SAFETY: The commit is live, and every head that is passed here is of its device.
        unsafe { bindings::ochre_drm_atomic_get_new_crtc_state(self.raw, head.crtc()) }
    }

    pub(super) fn plane_state(&self, head: &Head, kind: Kind) -> *mut bindings::drm_plane_state {
        // SAFETY: The commit is live, and every head that is passed here is of its device.
        unsafe { bindings::ochre_drm_atomic_get_new_plane_state(self.raw, head.plane(kind)) }
    }

    /// The objects that are part of the commit, whether the client named them or not.
    pub(super) fn objects(&self) -> ObjectSet {
        let involves = |head: &Head, kind| match kind {
            Kind::Crtc => !self.crtc_state(head).is_null(),
            // SAFETY: The commit is live, and the connector is of its device.
            Kind::Connector => !unsafe {
                bindings::ochre_drm_atomic_get_new_connector_state(self.raw, head.connector())
            }
            .is_null(),
            Kind::Primary | Kind::Cursor => !self.plane_state(head, kind).is_null(),
        };
        let all = self
            .device
            .core()
            .heads()
            .flat_map(|head| Kind::ALL.map(|kind| (head, kind)));
        all.filter(|(head, kind)| involves(head, *kind))
            .map(|(head, kind)| Object {
                head: head.index(),
                kind,
            })
            .collect()
    }

    /// The latest commits of the objects that are part of this one.
    pub(super) fn predecessors(&self, objects: ObjectSet) -> impl Iterator<Item = CrtcCommit> + '_ {
        objects.iter().filter_map(|Object { head, kind }| {
            let head = self.device.core().head(head)?;
            // SAFETY: The object is part of the commit, so this task holds the lock of its state.
            let latest = unsafe { head.latest_commit(kind) };
            // SAFETY: That state holds a reference to it.
            unsafe { CrtcCommit::get(latest) }
        })
    }

    /// The framebuffers that the commit puts on planes which do not have them yet.
    fn new_framebuffers(&self, objects: ObjectSet) -> impl Iterator<Item = &Framebuffer<T>> {
        let planes = objects
            .iter()
            .filter(|object| Kind::PLANES.contains(&object.kind));
        planes.filter_map(|Object { head, kind }| {
            let head = self.device.core().head(head)?;
            // SAFETY: By the type invariant, the new state is ours.
            let new = unsafe { self.plane_state(head, kind).as_ref() }?.fb;
            // SAFETY: That state holds a reference to its framebuffer.
            unsafe { Framebuffer::from_raw(new) }.filter(|_| head.shown(kind).load(Acquire) != new)
        })
    }

    fn plane_change(&self, head: &Head, kind: Kind) -> Option<PlaneChange<'_, T>> {
        // SAFETY: By the type invariant, the state is ours, and keeps its framebuffer and its
        // blob of rectangles alive.
        let (state, framebuffer, damage) = unsafe {
            let state = self.plane_state(head, kind).as_ref()?;
            (
                state,
                Framebuffer::from_raw(state.fb),
                blob_entries(state.fb_damage_clips),
            )
        };
        let placement = framebuffer
            .filter(|_| state.visible)
            .map(|framebuffer| Placement {
                framebuffer,
                source: [state.src_x, state.src_y, state.src_w, state.src_h],
                position: (state.crtc_x, state.crtc_y),
                hotspot: (state.hotspot_x, state.hotspot_y),
            });
        Some(PlaneChange { placement, damage })
    }

    /// What the commit does to a head, if its CRTC is part of it. A plane that is or will be in
    /// use always brings its CRTC in.
    pub(super) fn change(&self, head: &Head) -> Option<Change<'_, T>> {
        // SAFETY: By the type invariant, the state is ours, and keeps its blob alive.
        let (state, modeset, gamma, legacy_cursor) = unsafe {
            let state = self.crtc_state(head).as_ref()?;
            (
                state,
                bindings::ochre_drm_atomic_crtc_needs_modeset(state),
                blob_entries(state.gamma_lut),
                (*self.raw).legacy_cursor_update(),
            )
        };
        Some(Change {
            head: head.index(),
            size: state.active.then_some(Size {
                width: state.mode.hdisplay,
                height: state.mode.vdisplay,
            }),
            modeset,
            gamma,
            gamma_changed: state.color_mgmt_changed(),
            primary: self.plane_change(head, Kind::Primary),
            cursor: self.plane_change(head, Kind::Cursor),
            legacy_cursor,
        })
    }

    fn changes(&self) -> impl Iterator<Item = Change<'_, T>> {
        self.device
            .core()
            .heads()
            .filter_map(|head| self.change(head))
    }
}

/// Refuses scaling, and a primary plane that does not cover the screen, and works out `visible`.
///
/// # Safety
///
/// Called by the helpers, as `drm_plane_helper_funcs::atomic_check`.
unsafe extern "C" fn check_plane<const MOVABLE: bool>(
    plane: *mut bindings::drm_plane,
    commit: *mut bindings::drm_atomic_commit,
) -> c_int {
    let unscaled = bindings::DRM_PLANE_NO_SCALING as c_int;
    // SAFETY: By the contract, the plane is part of the commit, and so is its CRTC if it has one.
    unsafe {
        let state = bindings::ochre_drm_atomic_get_new_plane_state(commit, plane);
        if (*state).crtc.is_null() {
            (*state).visible = false;
            return 0;
        }
        let crtc = bindings::ochre_drm_atomic_get_new_crtc_state(commit, (*state).crtc);
        bindings::drm_atomic_helper_check_plane_state(
            state, crtc, unscaled, unscaled, MOVABLE, true,
        )
    }
}

pub(super) const PRIMARY_HELPER: &bindings::drm_plane_helper_funcs =
    &bindings::drm_plane_helper_funcs {
        atomic_check: Some(check_plane::<false>),
        get_scanout_buffer: Some(panic::get_scanout_buffer),
        panic_flush: Some(panic::flush),
        // SAFETY: Every other field is an optional callback.
        ..unsafe { core::mem::zeroed() }
    };

pub(super) const CURSOR_HELPER: &bindings::drm_plane_helper_funcs =
    &bindings::drm_plane_helper_funcs {
        atomic_check: Some(check_plane::<true>),
        // SAFETY: Every other field is an optional callback.
        ..unsafe { core::mem::zeroed() }
    };

impl<T: Kms> Callbacks<T> {
    /// # Safety
    ///
    /// Called by the core, as `drm_mode_config_funcs::atomic_check` of a `Device<T>`.
    pub(super) unsafe extern "C" fn atomic_check(
        device: *mut bindings::drm_device,
        commit: *mut bindings::drm_atomic_commit,
    ) -> c_int {
        // SAFETY: By the contract. The helper has added all that it will before the view is made.
        let (checked, proposal) = unsafe {
            (
                to_result(bindings::drm_atomic_helper_check(device, commit)),
                Proposal::<T>::new(commit),
            )
        };
        let (device, core) = (proposal.device, proposal.device.core());
        from_result(|| {
            // The caller has to back off and try again, whatever else is wrong.
            if checked == Err(EDEADLK) {
                return Err(EDEADLK);
            }
            let call = core.calls.current();
            // Once unplugged, all that is left to do is for the kernel to switch things off.
            if core.is_unplugged()
                && (call.is_some()
                    || proposal
                        .changes()
                        .any(|change| change.size.is_some() && change.modeset))
            {
                return Err(ENODEV);
            }
            if let Some((file, moved)) = call {
                // SAFETY: This task is in an ioctl on that file, which is one of this device's.
                let caller = unsafe { Caller::<T>::from_raw(file) };
                let objects = proposal.objects();
                T::authorize(caller, objects, moved)?;
                proposal
                    .new_framebuffers(objects)
                    .try_for_each(|framebuffer| T::authorize_framebuffer(caller, framebuffer))?;
            }
            checked?;
            proposal
                .changes()
                .try_for_each(|change| T::check(device, &change))?;
            Ok(0)
        })
    }
}
