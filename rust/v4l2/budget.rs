// SPDX-License-Identifier: GPL-2.0

//! How much memory the buffers of a node take.
//!
//! A buffer that user space has mapped or exported outlives its place in the queue, and videobuf2
//! does not say when it is freed. So the budget keeps a reference to each buffer's first page. Once
//! that is the page's only reference, the buffer has been freed.

use crate::kapi::bindings;
use core::ptr::NonNull;
use kernel::prelude::*;

/// The size of one buffer.
///
/// # Invariants
///
/// This owns a reference to `first_page`.
struct Charge {
    first_page: NonNull<bindings::page>,
    bytes: usize,
}

// SAFETY: Any thread may read and drop the reference count of a page.
unsafe impl Send for Charge {}

impl Charge {
    fn is_in_use(&self) -> bool {
        // SAFETY: By the type invariant, the page is live.
        unsafe { bindings::ochre_page_count(self.first_page.as_ptr()) > 1 }
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        // SAFETY: This gives up the reference that `self` owns.
        unsafe { bindings::ochre_put_page(self.first_page.as_ptr()) };
    }
}

#[derive(Default)]
pub(super) struct Budget(KVVec<Charge>);

impl Budget {
    /// Counts a buffer until its memory is freed.
    ///
    /// # Safety
    ///
    /// `start` is a live allocation of `vmalloc_user()`.
    pub(super) unsafe fn charge(&mut self, start: *const c_void, bytes: usize) -> Result {
        // SAFETY: The address is mapped, in the vmalloc area.
        let page = NonNull::new(unsafe { bindings::vmalloc_to_page(start) }).ok_or(EFAULT)?;
        // SAFETY: The allocation holds a reference to each page, since user space may map them.
        unsafe { bindings::ochre_get_page(page.as_ptr()) };
        // INVARIANT: The charge owns the new reference.
        let charge = Charge {
            first_page: page,
            bytes,
        };
        Ok(self.0.push(charge, GFP_KERNEL)?)
    }

    /// Forgets the buffers that have been freed.
    pub(super) fn settle(&mut self) {
        self.0.retain(|charge| charge.is_in_use());
    }

    /// The size of all buffers that are left.
    pub(super) fn spent(&mut self) -> usize {
        self.settle();
        self.0.iter().map(|charge| charge.bytes).sum()
    }
}
