// SPDX-License-Identifier: GPL-2.0

//! What the pipeline asks of a GPU that renders, and of the pictures that only the GPU has.

use super::{
    format::Format,
    frame::{Buffer, Frame},
    rect::Rect,
};
use crate::kapi::drm::{
    gem::{self, DmaTarget, Mapping, Pinned},
    DrmDevice,
};
use core::any::Any;
use kernel::{prelude::*, sizes::SZ_64M, sync::Arc};

/// The rendering half of a card.
pub(crate) trait Renderer: Send + Sync {
    /// Makes a renderer for the same GPU, with limits of its own.
    fn for_further_seat(&self) -> Result<Arc<dyn Renderer>>;

    /// Makes the state of a file that is being opened.
    fn open(self: Arc<Self>, is_render_node: bool) -> Result<Arc<dyn RenderFile>>;

    /// Readies a buffer for a framebuffer, or refuses it. This may wait for the GPU.
    fn accept_buffer(&self, buffer: &gem::Object) -> Result;

    /// The GPU's picture, or `None` if the picture is in the buffer's own pages.
    fn rendered_image(&self, buffer: &gem::Object) -> Result<Option<Arc<dyn RenderedImage>>>;

    /// Whether the CPU can get at the buffer's picture.
    fn is_readable(&self, buffer: &gem::Object) -> bool;

    /// Whether the CPU can read all that it would have to compose of `frame`.
    fn can_show(&self, frame: &Frame) -> bool;
}

/// A renderer's state for one open file.
pub(crate) trait RenderFile: Send + Sync {
    fn as_any(&self) -> &dyn Any;

    /// The file is getting a handle to a buffer, to which it may have other handles.
    fn open_buffer(&self, buffer: &gem::Object) -> Result;

    fn close_buffer(&self, buffer: &gem::Object);
}

/// How the GPU shows a picture by itself.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct ScanoutSource {
    /// The GPU's name for the picture.
    pub(crate) id: u32,
    pub(crate) area: Rect,
    /// The GPU's code for the format, the pitch and the offset, if it knows only the bytes.
    pub(crate) layout: Option<(u32, usize, usize)>,
}

/// A picture that only the GPU has. The methods take a framebuffer's view of it, and an area.
pub(crate) trait RenderedImage: Send + Sync {
    /// Gives `None` if the picture has to be read back and composed.
    fn scanout(&self, buffer: &Buffer, format: Format, area: Rect) -> Option<ScanoutSource>;

    /// Waits until the resource's creation is queued ahead of any further command.
    fn wait_until_created(&self) -> Result;

    /// Records that the host failed to show the picture, so that it is not asked again.
    fn refuse_scanout(&self);

    /// Whether [`RenderedImage::read_back`] can work.
    fn is_readable(&self) -> bool;

    /// Copies at least `area` to `shadow`, in the buffer's layout, and returns that memory.
    fn read_back<'a>(
        &self,
        buffer: &Buffer,
        format: Format,
        area: Rect,
        shadow: &'a mut Shadow,
    ) -> Result<&'a Mapping>;
}

/// The driver's own memory for what it reads back. A buffer's pages cannot be used, since they may
/// hold what its client is about to transfer.
#[derive(Default)]
pub(crate) struct Shadow {
    mapping: Option<KBox<Mapping>>,
    pages: Option<Arc<Pinned>>,
}

impl Shadow {
    /// Memory of at least `size` bytes.
    pub(crate) fn reserve(&mut self, device: &DrmDevice, size: usize) -> Result<&Mapping> {
        // Pictures of different sizes may alternate, and must not each cost an allocation.
        let fitting = size..=size.saturating_mul(2).max(SZ_64M);
        if !matches!(&self.mapping, Some(old) if fitting.contains(&old.size())) {
            *self = Self::default();
            let mapping = Mapping::allocate(device, size, None)?;
            self.mapping = Some(KBox::new(mapping, GFP_KERNEL)?);
        }
        self.mapping.as_deref().ok_or(EINVAL)
    }

    /// The reserved memory, for the host to write to.
    pub(crate) fn pages(&mut self, target: &DmaTarget) -> Result<Arc<Pinned>> {
        if self.pages.is_none() {
            let pages = self.mapping.as_ref().ok_or(EINVAL)?.pin(target)?;
            self.pages = Some(Arc::new(pages, GFP_KERNEL)?);
        }
        self.pages.clone().ok_or(EINVAL)
    }
}
