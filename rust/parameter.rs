// SPDX-License-Identifier: GPL-2.0

//! Module parameters that behave as those of a C module.
//!
//! The kernel's `module!` keeps its parameters out of sysfs, and answers one that is given twice
//! with `EEXIST`, which `modprobe` takes to mean that the module is loaded. Here the last one wins.
//!
//! [`parameters!`] declares them, in the crate's root, since it places statics in link sections.
//!
//! ```
//! fn has_overlays() -> bool {
//!     crate::parameters::overlays.value() != 0
//! }
//! ```

use super::bindings;
use core::cell::UnsafeCell;
use kernel::{prelude::*, str::as_char_ptr_in_const_context, ThisModule};

/// A type that the kernel can parse and print.
///
/// # Safety
///
/// `OPERATIONS` are static, work on a `Self`, and leave a valid one.
pub(crate) unsafe trait Value: Copy + Sync {
    const OPERATIONS: *const bindings::kernel_param_ops;
}

// SAFETY: They work on a C `bool`, which is Rust's.
unsafe impl Value for bool {
    const OPERATIONS: *const bindings::kernel_param_ops = &raw const bindings::param_ops_bool;
}

// SAFETY: They work on an `unsigned int`.
unsafe impl Value for u32 {
    const OPERATIONS: *const bindings::kernel_param_ops = &raw const bindings::param_ops_uint;
}

/// The value of a parameter.
///
/// # Invariants
///
/// It is written only while the kernel parses arguments, before any of the module's code runs.
pub(crate) struct Parameter<T>(UnsafeCell<T>);

// SAFETY: By the type invariant, it is constant whenever it is shared.
unsafe impl<T: Value> Sync for Parameter<T> {}

impl<T: Value> Parameter<T> {
    pub(crate) const fn new(default: T) -> Self {
        Self(UnsafeCell::new(default))
    }

    pub(crate) fn value(&self) -> T {
        // SAFETY: By the type invariant, nothing is writing it.
        unsafe { *self.0.get() }
    }

    pub(crate) const fn entry(&'static self, name: &'static [u8], module: &ThisModule) -> Entry {
        let Ok(name) = CStr::from_bytes_with_nul(name) else {
            build_error!("the name is no C string");
        };
        Entry(bindings::kernel_param {
            name: as_char_ptr_in_const_context(name),
            mod_: module.as_ptr(),
            ops: T::OPERATIONS,
            // INVARIANT: sysfs cannot write it.
            perm: 0o444,
            level: -1,
            flags: 0,
            __bindgen_anon_1: bindings::kernel_param__bindgen_ty_1 {
                arg: self.0.get().cast(),
            },
        })
    }
}

/// An entry in the kernel's table of parameters.
#[repr(transparent)]
pub(crate) struct Entry(bindings::kernel_param);

// SAFETY: It is constant, and Rust code cannot reach what it points to through it.
unsafe impl Sync for Entry {}

/// The bytes of a text, as an array that can be placed in a section.
pub(crate) const fn bytes<const N: usize>(text: &str) -> [u8; N] {
    match text.as_bytes().first_chunk() {
        Some(bytes) => *bytes,
        None => build_error!("the text is too short"),
    }
}

/// Declares the parameters of the named module. Each becomes a static [`Parameter`].
macro_rules! parameters {
    ($module:literal; $($name:ident: $type:ty = $default:expr, $description:literal;)*) => {$(
        #[allow(non_upper_case_globals)]
        pub(crate) static $name: $crate::kapi::parameter::Parameter<$type> =
            $crate::kapi::parameter::Parameter::new($default);

        // Built-in code shares its tables with the whole kernel, so names need the module's prefix.
        #[cfg(MODULE)]
        $crate::kapi::parameter::parameters!(@list "", $name, $type, $description);
        #[cfg(not(MODULE))]
        $crate::kapi::parameter::parameters!(
            @list concat!($module, "."), $name, $type, $description
        );
    )*};
    (@list $prefix:expr, $name:ident, $type:ty, $description:literal) => {
        const _: () = {
            #[link_section = "__param"]
            #[used(compiler)]
            static ENTRY: $crate::kapi::parameter::Entry = $name.entry(
                concat!($prefix, stringify!($name), "\0").as_bytes(),
                ::kernel::module::this_module::<$crate::LocalModule>(),
            );

            const TEXT: &str = concat!(
                $prefix, "parmtype=", stringify!($name), ":", stringify!($type), "\0",
                $prefix, "parm=", stringify!($name), ":", $description, "\0",
            );
            #[link_section = ".modinfo"]
            #[used(compiler)]
            static INFO: [u8; TEXT.len()] = $crate::kapi::parameter::bytes(TEXT);
        };
    };
}

pub(crate) use parameters;
