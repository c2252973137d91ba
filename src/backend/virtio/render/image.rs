// SPDX-License-Identifier: GPL-2.0

//! Showing what the host has rendered.

use super::{
    protocol::{self, host_format, reply_type, ERR_UNSPEC},
    resource::{Resource, Storage, Texture},
    Context, VirtioRenderer,
};
use crate::driver::{
    backend::virtio::{host::Host, TIMEOUT},
    display::{
        format::Format,
        frame::{Buffer, Frame},
        rect::Rect,
        renderer::{RenderFile, RenderedImage, Renderer, ScanoutSource, Shadow},
    },
};
use crate::kapi::drm::{
    gem::{self, Mapping},
    DrmDevice,
};
use kernel::{
    prelude::*,
    sync::{aref::ARef, atomic::Relaxed, Arc},
};

/// Gallium's `PIPE_TEXTURE_2D` and `PIPE_TEXTURE_RECT`.
const FLAT_TARGETS: [u32; 2] = [2, 5];

impl Texture {
    /// Whether a framebuffer reads the texture as the host has it, and has all of `area` in it.
    pub(super) fn is_read_as(&self, buffer: &Buffer, format: Format, area: Rect) -> bool {
        // The numbers are those of `enum virgl_formats`.
        let own = match self.format {
            1 | 2 => Some(Format::Xrgb),
            67 | 134 => Some(Format::Xbgr),
            7 => Some(Format::Rgb565),
            _ => None,
        };
        own == Some(format.without_alpha())
            && FLAT_TARGETS.contains(&self.target)
            && self.samples <= 1
            && (buffer.offset, buffer.pitch) == (0, self.width as usize * format.bytes())
            && area.columns().end <= self.width as usize
            && area.rows().end <= self.height as usize
    }
}

impl Resource {
    /// Finds out, once, whether QEMU will refuse to show a blob. If QEMU has no dma-buf for the
    /// blob, it answers `ERR_UNSPEC` before it looks at the format.
    fn try_scanout(&self) -> Result {
        if self.renderer.gpu.host != Host::QemuVirgl || self.scanout_tried.is_set() {
            return Ok(());
        }
        let source = ScanoutSource {
            id: self.id(),
            area: Rect::spanning(0..16, 0..16),
            layout: None,
        };
        let mut job = self.job(protocol::set_scanout_blob(0, &source)?.message())?;
        job.verdict = |_| Ok(());
        if self.renderer.scheduler.call(job, None, reply_type)? == ERR_UNSPEC {
            self.scanout_refused.set();
        }
        self.scanout_tried.set();
        Ok(())
    }
}

/// A resource, on the planes of `device`.
struct Image {
    resource: Arc<Resource>,
    device: ARef<DrmDevice>,
}

impl RenderedImage for Image {
    fn scanout(&self, buffer: &Buffer, format: Format, area: Rect) -> Option<ScanoutSource> {
        let (resource, gpu) = (&self.resource, &self.resource.renderer.gpu);
        let [.., width, height] = area.to_xywh();
        let (blob_format, whole) = match resource.storage {
            Storage::Texture(texture) if texture.is_read_as(buffer, format, area) => {
                (None, [0, 0, texture.width, texture.height])
            }
            Storage::Blob(_) if !gpu.may_be_libkrun() => (
                Some(host_format(format.without_alpha())?),
                [0, 0, width, height],
            ),
            _ => return None,
        };
        let can_crop = gpu.host.takes_any_layout() || area.to_xywh() == whole;
        (can_crop && !resource.scanout_refused.is_set()).then(|| ScanoutSource {
            id: resource.id(),
            area,
            layout: blob_format.map(|format| (format, buffer.pitch, buffer.offset)),
        })
    }

    fn wait_until_created(&self) -> Result {
        let Resource {
            renderer, creation, ..
        } = &*self.resource;
        renderer
            .scheduler
            .wait_until_started(creation.load(Relaxed), TIMEOUT)
    }

    fn refuse_scanout(&self) {
        self.resource.scanout_refused.set();
    }

    fn is_readable(&self) -> bool {
        self.resource.is_readable()
    }

    fn read_back<'a>(
        &self,
        buffer: &Buffer,
        format: Format,
        area: Rect,
        shadow: &'a mut Shadow,
    ) -> Result<&'a Mapping> {
        self.resource
            .read_back(&self.device, buffer, format, area, shadow)
    }
}

impl VirtioRenderer {
    fn rendered<'a>(&self, buffer: &'a gem::Object) -> Option<&'a Arc<Resource>> {
        self.resource(buffer)
            .filter(|resource| resource.is_rendered())
    }
}

impl Renderer for VirtioRenderer {
    fn for_further_seat(&self) -> Result<Arc<dyn Renderer>> {
        Ok(self.duplicate()?)
    }

    fn open(self: Arc<Self>, is_render_node: bool) -> Result<Arc<dyn RenderFile>> {
        Ok(Context::new(self, is_render_node)?)
    }

    fn rendered_image(&self, buffer: &gem::Object) -> Result<Option<Arc<dyn RenderedImage>>> {
        let Some(resource) = self.rendered(buffer) else {
            return Ok(None);
        };
        let image = Image {
            resource: resource.clone(),
            device: buffer.device().into(),
        };
        Ok(Some(Arc::new(image, GFP_KERNEL)?))
    }

    /// The atomic check cannot wait for the host, so find out now how a blob can be shown.
    fn accept_buffer(&self, buffer: &gem::Object) -> Result {
        let Some(blob) = self
            .rendered(buffer)
            .filter(|resource| resource.blob().is_some())
        else {
            // Another host may have the only copy.
            return if buffer.is_in_device() {
                Err(EINVAL)
            } else {
                Ok(())
            };
        };
        if buffer.is_in_device() {
            match blob.map(None) {
                Err(error) if error != EINVAL && error != ENOSPC => return Err(error),
                _ => (),
            }
        }
        if blob.is_readable() {
            return Ok(());
        }
        blob.try_scanout()
    }

    fn is_readable(&self, buffer: &gem::Object) -> bool {
        self.rendered(buffer)
            .is_none_or(|resource| resource.is_readable())
    }

    fn can_show(&self, frame: &Frame) -> bool {
        self.gpu.can_show(frame)
    }
}
