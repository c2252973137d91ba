// SPDX-License-Identifier: GPL-2.0

//! Drives `/dev/dri` for tests: one thin call per ioctl, which returns the kernel's own errno.
//!
//! ```no_run
//! use guest::{Card, Format, Outcome, mode_size, paint, screen};
//!
//! fn shows_a_picture() -> Outcome {
//!     let card = Card::open();
//!     let head = card.heads()[0];
//!     let mode = card.small_mode(&head);
//!     let picture = paint::pattern(mode_size(&mode), 1);
//!     card.show(&head, &mode, &card.framebuffer_of(&picture, Format::Xrgb8888))?;
//!     screen::expect(&head, &picture)
//! }
//! ```

/// A struct with these fields set, and the rest zero.
#[macro_export]
macro_rules! with {
    ($($name:ident)::+ { $($field:ident $(: $value:expr)?),* $(,)? }) => {
        $($name)::+ { $($field $(: $value)?,)* ..Default::default() }
    };
}

mod atomic;
mod binding;
mod buffer;
pub mod busy;
pub mod camera;
mod card;
pub mod crc;
pub mod edid;
mod event;
pub mod fence;
mod format;
pub mod ioctl;
pub mod keyboard;
mod kms;
mod lease;
mod legacy;
pub mod node;
mod outcome;
pub mod paint;
pub mod process;
pub mod program;
pub mod proxy;
pub mod screen;
pub mod seat;
pub mod session;
pub mod system;
pub mod uapi;
pub mod video;
pub mod virtgpu;
pub mod vkms;
pub mod vt;

pub use atomic::Commit;
pub use binding::Binding;
pub use buffer::{Framebuffer, Layout, Mapping};
pub use card::{Backend, Card, Version};
pub use drm_sys as sys;
pub use event::{Event, Stamp, readable};
pub use format::Format;
pub use harness::Picture;
pub use kms::{Connector, Head, Mode, Plane, Resources, custom_mode, mode_size};
pub use lease::Lease;
pub use node::Node;
pub use outcome::{Failure, Outcome, test};
pub use paint::Rect;
pub use rustix::io::Errno;
pub use system::page_size;

/// What a system call gives.
pub type Result<T> = std::result::Result<T, Errno>;

/// Turns a C library function's -1 into the errno.
pub fn check(result: i32) -> Result<i32> {
    if result >= 0 {
        return Ok(result);
    }
    let error = std::io::Error::last_os_error();
    Err(Errno::from_io_error(&error).expect("an errno"))
}
