// SPDX-License-Identifier: GPL-2.0

//! Reading a device tree's nodes. Without `CONFIG_OF`, no device has one.
//!
//! The `kernel` crate's `FwNode` cannot follow a phandle, or list a node's properties.
//!
//! ```
//! use crate::kapi::of::Node;
//!
//! fn panel_width(device: &kernel::device::Device) -> Option<u32> {
//!     Node::of(device)?.follow(c"panel")?.number(c"width-mm")
//! }
//! ```

use super::{bindings, raw_device};
use core::ptr::{null, NonNull};
use kernel::{
    device::Device,
    prelude::*,
    sync::aref::{ARef, AlwaysRefCounted},
    types::Opaque,
};

/// # Invariants
///
/// The node is live. Its properties are freed with it, even those that have been removed.
#[repr(transparent)]
pub(crate) struct Node(Opaque<bindings::device_node>);

// SAFETY: A node lives until its last reference has been put.
unsafe impl AlwaysRefCounted for Node {
    fn inc_ref(&self) {
        // SAFETY: By the type invariant, the node is live.
        unsafe { bindings::ochre_of_node_get(self.as_raw()) };
    }

    unsafe fn dec_ref(node: NonNull<Self>) {
        // SAFETY: The caller gives up a reference, and `Node` is transparent.
        unsafe { bindings::ochre_of_node_put(node.as_ptr().cast()) };
    }
}

impl Node {
    pub(crate) fn of(device: &Device) -> Option<&Self> {
        // SAFETY: The device is live, and its node is set before it is added.
        let raw = unsafe { (*raw_device(device)).of_node };
        // SAFETY: A device holds a reference to its node, and `Node` is transparent.
        unsafe { raw.cast::<Self>().as_ref() }
    }

    pub(crate) fn any_is_compatible(name: &CStr) -> bool {
        // SAFETY: The name is a C string.
        let raw = unsafe { bindings::ochre_of_find_compatible_node(name.as_char_ptr()) };
        // SAFETY: The result is null, which is ignored, or comes with a reference.
        unsafe { bindings::ochre_of_node_put(raw) };
        !raw.is_null()
    }

    pub(super) fn as_raw(&self) -> *mut bindings::device_node {
        self.0.get()
    }

    pub(crate) fn is_compatible(&self, name: &CStr) -> bool {
        // SAFETY: The node is live, and the name is a C string.
        unsafe { bindings::ochre_of_device_is_compatible(self.as_raw(), name.as_char_ptr()) }
    }

    pub(crate) fn number(&self, property: &CStr) -> Option<u32> {
        let (node, property, mut value) = (self.as_raw(), property.as_char_ptr(), 0);
        // SAFETY: The node is live, the name is a C string, and `value` has room.
        (unsafe { bindings::ochre_of_property_read_u32(node, property, &mut value) } == 0)
            .then_some(value)
    }

    pub(crate) fn text(&self, property: &CStr) -> Option<&CStr> {
        let (node, property, mut value) = (self.as_raw(), property.as_char_ptr(), null());
        // SAFETY: The node is live, the name is a C string, and `value` has room.
        let error = unsafe { bindings::ochre_of_property_read_string(node, property, &mut value) };
        // SAFETY: The core has checked that the value ends, and it lives as long as the node.
        (error == 0).then(|| unsafe { CStr::from_char_ptr(value) })
    }

    /// The node that a phandle names.
    pub(crate) fn follow(&self, property: &CStr) -> Option<ARef<Self>> {
        // SAFETY: The node is live, and the name is a C string.
        let raw =
            unsafe { bindings::ochre_of_parse_phandle(self.as_raw(), property.as_char_ptr()) };
        // SAFETY: The result comes with a reference, and `Node` is transparent.
        NonNull::new(raw).map(|raw| unsafe { ARef::from_raw(raw.cast()) })
    }

    /// How many phandles a list has. The property `cells` of each target counts its arguments.
    pub(crate) fn count_phandles(&self, list: &CStr, cells: &CStr) -> u32 {
        let (list, cells) = (list.as_char_ptr(), cells.as_char_ptr());
        // SAFETY: The node is live, and both names are C strings.
        let count =
            unsafe { bindings::ochre_of_count_phandle_with_args(self.as_raw(), list, cells) };
        count.try_into().unwrap_or(0)
    }

    pub(crate) fn property_names(&self) -> impl Iterator<Item = &CStr> {
        // SAFETY: By the type invariant, the node is live.
        let first = NonNull::new(unsafe { (*self.as_raw()).properties });
        let properties = core::iter::successors(first, |property| {
            // SAFETY: By the type invariant, so is every property that it has ever had.
            NonNull::new(unsafe { (*property.as_ptr()).next })
        });
        properties.map(|property| {
            // SAFETY: As above.
            let name = unsafe { (*property.as_ptr()).name };
            // SAFETY: That is a C string, which lives as long as its property.
            unsafe { CStr::from_char_ptr(name) }
        })
    }

    /// The start and the size of the reserved memory that `memory-region` names.
    pub(super) fn memory_region(&self) -> Option<(u64, u64)> {
        let mut range = bindings::resource::default();
        // SAFETY: The node is live, and `range` has room.
        let error =
            unsafe { bindings::ochre_of_reserved_mem_to_resource(self.as_raw(), &mut range) };
        (error == 0).then(|| {
            (
                range.start,
                range.end.wrapping_sub(range.start).wrapping_add(1),
            )
        })
    }
}
