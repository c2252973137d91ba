// SPDX-License-Identifier: GPL-2.0

//! If a commit names a head that the lessee does not hold, that part is ignored.
//!
//! A compositor turns off the heads that it does not use, and keeps flipping on a monitor until it
//! learns of the unplug. Neither commit may fail, and neither may affect another client's head.
//!
//! The helpers find a commit's states through each entry's `ptr` and `new_state`, so clearing both
//! hides a state. They are restored after the check and after a failure, when the core needs them.

use crate::kapi::{
    bindings,
    drm::{
        kms::{Connector, Crtc, ModeObject, ObjectSet},
        refuse, DrmDevice,
    },
};
use core::ptr::null_mut;
use kernel::prelude::*;

impl DrmDevice {
    /// The objects of each head that lies wholly within `objects`.
    pub(super) fn whole_heads(&self, objects: ObjectSet) -> ObjectSet {
        self.crtcs_in(objects)
            .map(|crtc| self.objects_of(crtc.head()))
            .filter(|head| (*head - objects).is_empty())
            .fold(ObjectSet::EMPTY, |all, head| all | head)
    }
}

/// Hides the states of some heads from a commit. Dropping this shows them again.
///
/// # Invariants
///
/// `commit` is a commit of `device` that this task holds the locks of. It has a state that has not
/// been swapped for each of `objects`, which no other of its states refers to.
pub(super) struct Ignored<'a> {
    device: &'a DrmDevice,
    commit: *mut bindings::drm_atomic_commit,
    objects: ObjectSet,
}

/// The fields that the entries of all three kinds of object have.
struct Entry<O, S> {
    ptr: *mut *mut O,
    new_state: *mut *mut S,
    state_to_destroy: *mut *mut S,
}

/// The `$index`th entry in one of the arrays of a commit.
macro_rules! entry {
    ($commit:expr, $array:ident, $index:expr) => {{
        let (commit, index) = ($commit, $index);
        // SAFETY: The commit is live, and only this task moves its arrays.
        let entry = unsafe { (*commit).$array }.wrapping_add(index);
        Entry {
            // SAFETY: The commit has a state for the object, so the array reaches that far.
            ptr: unsafe { &raw mut (*entry).ptr },
            // SAFETY: As above.
            new_state: unsafe { &raw mut (*entry).new_state },
            // SAFETY: As above.
            state_to_destroy: unsafe { &raw mut (*entry).state_to_destroy },
        }
    }};
}

impl<O, S> Entry<O, S> {
    /// Shows the entry as that of `object`, or hides it.
    ///
    /// # Safety
    ///
    /// The entry is that of `object`, has a state that has not been swapped, and is this task's.
    unsafe fn show(&self, object: *mut O, shown: bool) {
        // SAFETY: The entry is this task's. Until the swap, this is the new state.
        let state = unsafe { *self.state_to_destroy };
        // SAFETY: The entry is this task's.
        unsafe { *self.ptr = if shown { object } else { null_mut() } };
        // SAFETY: As above.
        unsafe { *self.new_state = if shown { state } else { null_mut() } };
    }

    /// Takes the state over.
    ///
    /// # Safety
    ///
    /// The entry is hidden, so that no other task reads this field, and it is not shown again.
    unsafe fn take(&self) -> *mut S {
        // SAFETY: No other task uses the field.
        unsafe { self.state_to_destroy.replace(null_mut()) }
    }
}

impl<'a> Ignored<'a> {
    /// Hides `objects`, unless the commit joins a connector to another head's CRTC.
    ///
    /// # Safety
    ///
    /// `commit` is a commit of `device` that this task holds the locks of. It has passed the core's
    /// own checks, and is not swapped. `objects` are all that it has of some heads.
    pub(super) unsafe fn new(
        device: &'a DrmDevice,
        commit: *mut bindings::drm_atomic_commit,
        objects: ObjectSet,
    ) -> Result<Self> {
        // The core has checked the planes' CRTCs, but leaves the connectors' to the helpers.
        let is_astray = |(crtc, connector): (&Crtc, &Connector)| {
            // SAFETY: The commit is live, and the connector is of its device.
            let state = unsafe {
                bindings::ochre_drm_atomic_get_new_connector_state(commit, connector.as_raw())
            };
            // SAFETY: The new state, if there is one, is this task's.
            let state = unsafe { state.as_ref() };
            state.is_some_and(|state| !state.crtc.is_null() && state.crtc != crtc.as_raw())
        };
        if !objects.is_empty() && device.crtcs().zip(device.connectors()).any(is_astray) {
            return Err(refuse!(
                Atomic,
                EINVAL,
                "a connector is on another head's CRTC"
            ));
        }
        // INVARIANT: Every state refers only to objects of its own head.
        let this = Self {
            device,
            commit,
            objects,
        };
        this.show(false);
        Ok(this)
    }

    fn connectors(&self) -> impl Iterator<Item = (usize, &'a Connector)> + '_ {
        let connectors = self.device.connectors().enumerate();
        connectors.filter(|(head, _)| self.objects.contains(ModeObject::Connector(*head)))
    }

    fn show(&self, shown: bool) {
        for crtc in self.device.crtcs_in(self.objects) {
            let entry = entry!(self.commit, crtcs, crtc.head());
            // SAFETY: By the type invariant. The core numbers each kind of object as we do.
            unsafe { entry.show(crtc.as_raw(), shown) };
        }
        for (head, connector) in self.connectors() {
            let entry = entry!(self.commit, connectors, head);
            // SAFETY: As above.
            unsafe { entry.show(connector.as_raw(), shown) };
        }
        for plane in self.device.planes_in(self.objects) {
            let entry = entry!(self.commit, planes, plane.index());
            // SAFETY: As above.
            unsafe { entry.show(plane.as_raw(), shown) };
        }
    }

    /// The rest of the commit has gone ahead. Frees the states, and sends their events.
    pub(super) fn discard(mut self) {
        for crtc in self.device.crtcs_in(self.objects) {
            let entry = entry!(self.commit, crtcs, crtc.head());
            // SAFETY: The entry is hidden, and `objects` is emptied below.
            let state = unsafe { entry.take() };
            // SAFETY: The state is ours.
            let event = unsafe { (*state).event };
            if !event.is_null() {
                // SAFETY: The event is ours with the state, whose destructor leaves it alone.
                unsafe { crtc.send_event(event, true) };
            }
            // SAFETY: The state is ours, and this is the destructor of the CRTC's states.
            unsafe { bindings::drm_atomic_helper_crtc_destroy_state(crtc.as_raw(), state) };
        }
        for (head, connector) in self.connectors() {
            let (entry, raw) = (entry!(self.commit, connectors, head), connector.as_raw());
            // SAFETY: The entry is hidden, and `objects` is emptied below.
            let state = unsafe { entry.take() };
            // SAFETY: The state is ours, and this is the destructor of the connector's states.
            unsafe { bindings::drm_atomic_helper_connector_destroy_state(raw, state) };
            // SAFETY: The connector is live.
            let object = unsafe { &raw mut (*raw).base };
            // SAFETY: This gives up the reference that the entry had.
            unsafe { bindings::drm_mode_object_put(object) };
        }
        for plane in self.device.planes_in(self.objects) {
            let entry = entry!(self.commit, planes, plane.index());
            // SAFETY: The entry is hidden, and `objects` is emptied below.
            let state = unsafe { entry.take() };
            // SAFETY: The state is ours, and this is the destructor of the plane's states.
            unsafe { bindings::drm_atomic_helper_plane_destroy_state(plane.as_raw(), state) };
        }
        self.objects = ObjectSet::EMPTY;
    }
}

impl Drop for Ignored<'_> {
    fn drop(&mut self) {
        self.show(true);
    }
}
