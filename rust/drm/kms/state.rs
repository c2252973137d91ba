// SPDX-License-Identifier: GPL-2.0

//! A read-only view of the states that a commit proposes.

use super::{
    crtc_commit::CrtcCommit, Crtc, Framebuffer, Margins, ModeObject, ObjectSet, Plane,
    PlaneProperties, Rotation, Size,
};
use crate::kapi::{
    bindings,
    drm::{Device, Driver},
    uapi,
};
use kernel::sync::atomic::Acquire;

/// The new state of a plane.
pub(crate) struct PlaneState<'a, T: Driver> {
    pub(crate) plane: &'a Plane,
    /// What the plane shows, if any of that is on the screen. The source lies within it.
    pub(crate) framebuffer: Option<&'a Framebuffer<T>>,
    pub(crate) properties: PlaneProperties,
    /// What differs from the previous frame, in the framebuffer, if the client has said.
    pub(crate) damage: Option<&'a [uapi::drm_mode_rect]>,
}

impl<'a, T: Driver> PlaneState<'a, T> {
    /// # Safety
    ///
    /// `raw` is null, or a state of `plane` that stays as it is throughout `'a`. The plane is of a
    /// `Device<T>`.
    unsafe fn from_raw(plane: &'a Plane, raw: *const bindings::drm_plane_state) -> Option<Self> {
        // SAFETY: The caller vouches for the state.
        let state = unsafe { raw.as_ref() }?;
        // SAFETY: The state holds a reference to its framebuffer.
        let framebuffer = unsafe { Framebuffer::from_raw(state.fb) };
        Some(Self {
            plane,
            framebuffer: framebuffer.filter(|_| state.visible),
            properties: PlaneProperties {
                rotation: Rotation::from_bits(
                    plane.console_rotation.apply(state.rotation, framebuffer),
                ),
                ..PlaneProperties::load(state)
            },
            // SAFETY: The state holds a reference to the blob, and a rectangle is four integers.
            damage: unsafe { blob_entries(state.fb_damage_clips) },
        })
    }
}

/// The new state of a CRTC.
pub(crate) struct CrtcState<'a, T: Driver> {
    commit: &'a AtomicCommit<'a, T>,
    /// The planes that are on it, by their indices.
    plane_mask: u32,
    pub(crate) head: usize,
    /// The size of the mode, if the CRTC is active.
    pub(crate) size: Option<Size>,
    /// Whether it is switched on, off or to another mode. Every plane in use is then in the commit.
    pub(crate) modeset: bool,
    pub(crate) gamma_lut: Option<&'a [uapi::drm_color_lut]>,
    /// Rows of three coefficients, in S31.32 with a sign bit.
    pub(crate) ctm: Option<&'a [u64]>,
    pub(crate) color_changed: bool,
    /// Those of its connector, if that is part of the commit, as it is of any mode set.
    pub(crate) margins: Option<Margins>,
    /// Whether this comes from a legacy cursor ioctl, which changes the image only by replacing
    /// the framebuffer.
    pub(crate) legacy_cursor: bool,
}

impl<'a, T: Driver> CrtcState<'a, T> {
    /// The states of those planes of the CRTC that are part of the commit.
    pub(crate) fn planes(&self) -> impl Iterator<Item = PlaneState<'a, T>> + 'a {
        let commit = self.commit;
        let planes = commit.device.drm().planes_of(self.head);
        planes.filter_map(|plane| commit.plane_state(plane))
    }

    /// The states that the CRTC's planes will have, be they part of the commit or not.
    pub(crate) fn all_planes(&self) -> impl Iterator<Item = PlaneState<'a, T>> + 'a {
        let (commit, in_use) = (self.commit, self.plane_mask);
        let planes = commit.device.drm().planes_of(self.head);
        planes
            .filter(move |plane| in_use & (1 << plane.index()) != 0)
            .filter_map(|plane| {
                commit.plane_state(plane).or_else(|| {
                    // SAFETY: The plane is on the CRTC, whose lock this task holds. Its state is
                    // replaced or changed only under that lock too.
                    let current = unsafe { (*plane.as_raw()).state };
                    // SAFETY: So the state stays as it is, and is of the commit's device.
                    unsafe { PlaneState::from_raw(plane, current) }
                })
            })
    }
}

/// The whole `E`s in a blob.
///
/// # Safety
///
/// `blob` is null, or live throughout `'a`. Any bytes are an `E`, which needs no more alignment
/// than a pointer.
unsafe fn blob_entries<'a, E>(blob: *mut bindings::drm_property_blob) -> Option<&'a [E]> {
    if blob.is_null() {
        return None;
    }
    // SAFETY: The blob is live, and its length never changes.
    let count = unsafe { (*blob).length } / size_of::<E>();
    // SAFETY: Nor does the place of its data.
    let data = unsafe { (*blob).data };
    // SAFETY: The data is that long and constant. It follows the header, so it is aligned.
    Some(unsafe { core::slice::from_raw_parts(data.cast(), count) })
}

/// A commit whose new states have not replaced the old ones yet.
///
/// # Invariants
///
/// `raw` is a commit of `device` that this task holds the locks of, and that is neither changed
/// nor swapped while anything borrowed from this is in use. `objects` are part of it. Every CRTC
/// and plane that is passed to a method is of `device`.
pub(super) struct AtomicCommit<'a, T: Driver> {
    pub(super) device: &'a Device<T>,
    pub(super) raw: *mut bindings::drm_atomic_commit,
    /// The objects in the commit, whether or not the client named them.
    pub(super) objects: ObjectSet,
}

impl<'a, T: Driver> AtomicCommit<'a, T> {
    /// # Safety
    ///
    /// `raw` satisfies the type invariant, for a `Device<T>`.
    pub(super) unsafe fn new(device: &'a Device<T>, raw: *mut bindings::drm_atomic_commit) -> Self {
        let mut this = Self {
            device,
            raw,
            objects: ObjectSet::EMPTY,
        };
        let drm = device.drm();
        let crtcs = drm
            .crtcs()
            .filter(|crtc| !this.new_crtc_state(crtc).is_null());
        let planes = drm
            .planes()
            .filter(|plane| !this.new_plane_state(plane).is_null());
        // SAFETY: The commit is live, and only this task moves its arrays.
        let entries = unsafe { (*raw).connectors };
        // SAFETY: As above.
        let count = unsafe { (*raw).num_connector } as usize;
        let connectors = (0..count).filter(|head| {
            let entry = entries.wrapping_add(*head);
            // SAFETY: The array has that many entries. The core numbers connectors as we do.
            !unsafe { (*entry).new_state }.is_null()
        });
        this.objects = crtcs
            .map(|crtc| ModeObject::Crtc(crtc.head()))
            .chain(connectors.map(ModeObject::Connector))
            .chain(planes.map(Plane::object))
            .collect();
        this
    }

    /// Reads the array directly: each commit visits every object, and calls into C would be slow.
    fn new_crtc_state(&self, crtc: &Crtc) -> *mut bindings::drm_crtc_state {
        // SAFETY: The commit is live, and the place of the array is constant.
        let entry = unsafe { (*self.raw).crtcs }.wrapping_add(crtc.head());
        // SAFETY: It has an entry for each CRTC of its device, which the core numbers as we do.
        unsafe { (*entry).new_state }
    }

    /// Null if the plane is not part of the commit.
    pub(super) fn new_plane_state(&self, plane: &Plane) -> *mut bindings::drm_plane_state {
        // SAFETY: The commit is live, and the place of the array is constant.
        let entry = unsafe { (*self.raw).planes }.wrapping_add(plane.index());
        // SAFETY: It has an entry for each plane of its device, which the core numbers as we do.
        unsafe { (*entry).new_state }
    }

    /// The latest commits of those of `objects` that are part of this one.
    pub(super) fn predecessors(&self, objects: ObjectSet) -> impl Iterator<Item = CrtcCommit> + '_ {
        let drm = self.device.drm();
        (objects & self.objects).iter().filter_map(|object| {
            let latest = match object {
                ModeObject::Crtc(head) => {
                    // SAFETY: The CRTC is part of the commit, so this task holds its lock.
                    let state = unsafe { drm.crtc(head)?.state() };
                    // SAFETY: The lock keeps the state in place.
                    unsafe { (*state).commit }
                }
                ModeObject::Connector(head) => {
                    // SAFETY: The connector is part of the commit, so this task holds its lock.
                    let state = unsafe { (*drm.connector(head)?.as_raw()).state };
                    // SAFETY: The lock keeps the state in place.
                    unsafe { (*state).commit }
                }
                // SAFETY: The plane is part of the commit, so this task holds its lock.
                plane => unsafe { drm.planes_in(plane.into()).next()?.state() }.commit,
            };
            // SAFETY: The state holds a reference to it.
            unsafe { CrtcCommit::get(latest) }
        })
    }

    /// The framebuffers that the commit puts on planes which do not have them yet.
    pub(super) fn new_framebuffers(&self) -> impl Iterator<Item = &Framebuffer<T>> {
        let planes = self.device.drm().planes_in(self.objects);
        planes.filter_map(|plane| {
            // SAFETY: By the type invariant, the new state is ours and does not change.
            let new = unsafe { self.new_plane_state(plane).as_ref() }?.fb;
            // SAFETY: That state holds a reference to its framebuffer.
            unsafe { Framebuffer::from_raw(new) }.filter(|_| plane.framebuffer.load(Acquire) != new)
        })
    }

    fn plane_state<'b>(&'b self, plane: &'b Plane) -> Option<PlaneState<'b, T>> {
        // SAFETY: By the type invariant, the new state is ours and does not change.
        unsafe { PlaneState::from_raw(plane, self.new_plane_state(plane)) }
    }

    fn margins(&self, head: usize) -> Option<Margins> {
        if !self.objects.intersects(ModeObject::Connector(head).into()) {
            return None;
        }
        // SAFETY: The commit is live, and only this task moves its arrays.
        let entry = unsafe { (*self.raw).connectors }.wrapping_add(head);
        // SAFETY: The connector is part of the commit, so it has an entry.
        let state = unsafe { (*entry).new_state };
        // SAFETY: By the type invariant, the new state is ours and does not change.
        let margins = unsafe { &(*state).tv.margins };
        let narrow = |margin: u32| u16::try_from(margin).unwrap_or(u16::MAX);
        Some(Margins {
            left: narrow(margins.left),
            right: narrow(margins.right),
            top: narrow(margins.top),
            bottom: narrow(margins.bottom),
        })
    }

    /// A plane that is or will be in use always brings its CRTC into the commit.
    pub(super) fn crtc_state(&self, crtc: &Crtc) -> Option<CrtcState<'_, T>> {
        // SAFETY: By the type invariant, the new state is ours and does not change.
        let state = unsafe { self.new_crtc_state(crtc).as_ref() }?;
        Some(CrtcState {
            commit: self,
            plane_mask: state.plane_mask,
            head: crtc.head(),
            size: state.active.then_some(Size {
                width: state.mode.hdisplay,
                height: state.mode.vdisplay,
            }),
            // SAFETY: This only reads the state.
            modeset: unsafe { bindings::ochre_drm_atomic_crtc_needs_modeset(state) },
            // SAFETY: The state holds a reference to the blob, and an entry is four integers.
            gamma_lut: unsafe { blob_entries(state.gamma_lut) },
            // SAFETY: The state holds a reference to the blob, and a coefficient is an integer.
            ctm: unsafe { blob_entries(state.ctm) },
            color_changed: state.color_mgmt_changed(),
            margins: self.margins(crtc.head()),
            // SAFETY: By the type invariant, the commit is ours.
            legacy_cursor: unsafe { &*self.raw }.legacy_cursor_update(),
        })
    }

    pub(super) fn crtc_states(&self) -> impl Iterator<Item = CrtcState<'_, T>> {
        let crtcs = self.device.drm().crtcs_in(self.objects);
        crtcs.filter_map(|crtc| self.crtc_state(crtc))
    }
}
