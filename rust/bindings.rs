// SPDX-License-Identifier: GPL-2.0

//! Raw C declarations: those generated from `helpers.c`, on top of the kernel crate's.
//!
//! The kernel crate has the DRM structs only as far as a render driver needs them, with the KMS
//! types left opaque, so they are generated again here. None of them is passed to `kernel`.

#![allow(
    clippy::all,
    clippy::as_underscore,
    clippy::cast_lossless,
    clippy::ptr_as_ptr,
    clippy::multiple_unsafe_ops_per_block,
    clippy::ref_as_ptr,
    clippy::undocumented_unsafe_blocks,
    dead_code,
    improper_ctypes,
    missing_docs,
    non_camel_case_types,
    non_snake_case,
    non_upper_case_globals,
    unknown_lints,
    unnecessary_transmutes,
    unreachable_pub,
    unsafe_op_in_unsafe_fn
)]

pub(super) use kernel::bindings::*;
use kernel::ffi;
use zerocopy_derive::{FromBytes, Immutable, IntoBytes};

type __kernel_size_t = usize;

include!(env!("OCHRE_BINDINGS"));
