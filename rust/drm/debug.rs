// SPDX-License-Identifier: GPL-2.0

//! Saying why something was refused, under `drm.debug`.
//!
//! ```
//! use crate::kapi::drm::refuse;
//!
//! fn check_width(width: u32) -> Result {
//!     if width > 64 {
//!         return Err(refuse!(Atomic, EINVAL, "a width of {} is above 64", width));
//!     }
//!     Ok(())
//! }
//! ```

use crate::kapi::bindings;
use core::ptr::{null, null_mut};
use kernel::{fmt::Arguments, prelude::*};

/// The bit of `drm.debug` that turns a message on.
#[derive(Clone, Copy)]
#[repr(u32)]
pub(crate) enum Category {
    /// 0x02
    Driver = bindings::drm_debug_category_DRM_UT_DRIVER,
    /// 0x04
    Kms = bindings::drm_debug_category_DRM_UT_KMS,
    /// 0x10
    Atomic = bindings::drm_debug_category_DRM_UT_ATOMIC,
    /// 0x80
    Lease = bindings::drm_debug_category_DRM_UT_LEASE,
}

impl Category {
    /// Inlined, because the core logs the name of the function that a message comes from.
    #[inline(always)]
    pub(crate) fn log(self, message: Arguments<'_>) {
        let (format, message) = (c"%pA\n".as_char_ptr(), core::ptr::from_ref(&message));
        // SAFETY: `%pA` takes a pointer to `Arguments`. The descriptor and the device are optional.
        unsafe { bindings::__drm_dev_dbg(null_mut(), null(), self as u32, format, message) };
    }
}

/// Logs a reason in a [`Category`], and evaluates to the error.
macro_rules! refuse {
    ($category:ident, $error:expr, $($reason:tt)+) => {{
        $crate::kapi::drm::Category::$category.log(::kernel::prelude::fmt!($($reason)+));
        $error
    }};
}

pub(crate) use refuse;
