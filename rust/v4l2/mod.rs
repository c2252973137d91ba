// SPDX-License-Identifier: GPL-2.0

//! V4L2 capture nodes whose frames are drawn by software.
//!
//! C headers: `include/media/v4l2-dev.h`, `v4l2-fh.h` and `videobuf2-v4l2.h`.
//!
//! ```
//! use crate::kapi::v4l2::{Registration, Source};
//!
//! /// Gives user space a `/dev/video*` with the frames of `source`, until the result is dropped.
//! fn publish<T: Source>(parent: &kernel::device::Device, source: T) -> Result<Registration<T>> {
//!     Registration::new(parent, c"Screen", source)
//! }
//! ```

mod budget;
pub(crate) mod file;
mod fops;
mod ioctl;
mod node;
mod queue;

pub(crate) use node::{Node, Registration};
pub(crate) use queue::{Buffers, Stamp, Target, MAX_BUFFERS};

use super::{bindings, drm::kms::Size};
use kernel::{prelude::*, time::Delta};

/// How a frame's pixels are stored.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Encoding {
    /// The bytes blue, green, red and one to ignore.
    Xbgr32,
    /// Two pixels in four bytes: BT.601, limited range.
    Yuyv,
    /// A plane of luma, and one of chroma for each square of four pixels: BT.601, limited range.
    Nv12,
    /// Words of ten bits each for blue, green and red, from the lowest up, and two that are set.
    Argb2101010,
}

impl Encoding {
    const ALL: [Self; 4] = [Self::Xbgr32, Self::Yuyv, Self::Nv12, Self::Argb2101010];

    fn fourcc(self) -> u32 {
        match self {
            Self::Xbgr32 => bindings::OCHRE_V4L2_PIX_FMT_XBGR32,
            Self::Yuyv => bindings::OCHRE_V4L2_PIX_FMT_YUYV,
            Self::Nv12 => bindings::OCHRE_V4L2_PIX_FMT_NV12,
            Self::Argb2101010 => bindings::OCHRE_V4L2_PIX_FMT_ARGB2101010,
        }
    }

    fn from_fourcc(fourcc: u32) -> Option<Self> {
        Self::ALL.into_iter().find(|known| known.fourcc() == fourcc)
    }
}

/// The layout of a frame, whose rows have no padding.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Format {
    pub(crate) encoding: Encoding,
    pub(crate) size: Size,
}

impl Format {
    /// The smallest that holds a picture, given which pixels share their chroma.
    pub(crate) fn holding(encoding: Encoding, Size { width, height }: Size) -> Self {
        let even = |side: u16| side.saturating_add(1) & !1;
        let size = match encoding {
            Encoding::Xbgr32 | Encoding::Argb2101010 => Size::new(width, height),
            Encoding::Yuyv => Size::new(even(width), height),
            Encoding::Nv12 => Size::new(even(width), even(height)),
        };
        Self { encoding, size }
    }

    pub(crate) fn pitch(self) -> usize {
        usize::from(self.size.width)
            * match self.encoding {
                Encoding::Xbgr32 | Encoding::Argb2101010 => 4,
                Encoding::Yuyv => 2,
                Encoding::Nv12 => 1,
            }
    }

    pub(crate) fn bytes(self) -> usize {
        let first_plane = self.pitch() * usize::from(self.size.height);
        match self.encoding {
            Encoding::Nv12 => first_plane * 3 / 2,
            _ => first_plane,
        }
    }
}

/// What is behind a node.
///
/// Every method but [`Source::tick`] runs under the node's lock.
pub(crate) trait Source: Send + Sync + Sized + 'static {
    /// The module that open files keep loaded.
    type Module: kernel::ModuleMetadata;
    /// The state of an open file.
    type File: Send + Sync;
    /// The state of a running stream.
    type Stream: Send + Unpin;

    const DRIVER: &'static CStr;
    /// The most memory that a node's buffers may take together.
    const MAX_BUFFER_BYTES: usize;

    /// Builds the state of a file. Only then is the file listed.
    fn open(&self) -> Result<Self::File>;

    /// Follows [`Source::open`] when no other file is open. An error fails the open.
    fn firstopen(&self) -> Result;

    /// Follows the close of the only file, if [`Source::firstopen`] succeeded.
    fn lastclose(&self);

    /// The format that suits the picture at this moment.
    fn natural_format(&self, encoding: Encoding) -> Format;

    fn format(&self) -> Format;

    /// Takes a result of [`Source::natural_format`], while there are no buffers.
    fn set_format(&self, format: Format);

    /// The frame rates on offer, per second.
    fn rates(&self) -> impl Iterator<Item = u32>;

    fn rate(&self) -> u32;

    /// Takes the rate that is nearest to a frame in `numerator / denominator` seconds.
    fn set_interval(&self, numerator: u32, denominator: u32);

    fn start(&self) -> Result<Self::Stream>;

    /// Runs in a worker: at once when a stream starts, and then after each pause that it returns
    /// or after [`Node::tick_soon`]. It does not while the reader could not open the node again.
    fn tick(&self, stream: &mut Self::Stream, buffers: &Buffers) -> Delta;
}
