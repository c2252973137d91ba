// SPDX-License-Identifier: GPL-2.0

//! Cards that pass their calls on to another driver's device, the *native* one.
//!
//! A [`Card`] is a DRM device with no objects of its own. The core keeps its masters and checks its
//! ioctl flags. Each of its files has a [`NativeFile`], which does the work, and which sees the
//! objects of a [`View`]. Like `kms::internals`, this folder works on the core's own structs.
//!
//! ```
//! use crate::kapi::drm::proxy::{Proxy, Request};
//!
//! /// Lets through every ioctl that the native driver would allow this file.
//! fn pass<T: Proxy>(request: &Request<'_, T>) -> Result<c_long> {
//!     request.permit(request.flags().ok_or(EINVAL)?)?;
//!     request.forward()
//! }
//! ```

mod card;
mod client;
mod connector;
mod file;
mod fops;
mod framebuffer;
mod modeset;
mod native;
mod native_file;
mod parent;
mod request;
mod view;

pub(crate) use card::{Card, Registration};
pub(crate) use client::{Client, Console};
pub(crate) use connector::Connector;
pub(crate) use file::File;
pub(crate) use framebuffer::Framebuffer;
pub(crate) use native::{CrtcInfo, Master, Native, Properties};
pub(crate) use native_file::NativeFile;
pub(crate) use parent::{Bus, Link, Parent};
pub(crate) use request::Request;
pub(crate) use view::View;

use super::file::Opener;
use kernel::{prelude::*, seq_file::SeqFile, sync::Arc};

/// The data of one [`Card`], and what happens to its files.
pub(crate) trait Proxy: Send + Sync + Sized + 'static {
    /// The state of each open file. Reads, polls and mappings go straight to its native file.
    type File: AsRef<NativeFile> + Send + Sync;

    /// A file in the card's debugfs folder: its name, and what prints it.
    const DEBUG_FILE: (&'static CStr, fn(&Card<Self>, &SeqFile));

    /// `flags` are those of `open()`.
    fn open(card: &Card<Self>, opener: Opener, flags: u32) -> Result<Arc<Self::File>>;

    fn ioctl(request: &Request<'_, Self>) -> Result<c_long>;

    /// The last descriptor of a file is gone. If it was the card's master, it still is.
    fn preclose(card: &Card<Self>, file: &Self::File);

    /// The core has released a file, which `was_master` or a lessee of the master.
    fn postclose(card: &Card<Self>, was_master: bool);
}
