// SPDX-License-Identifier: GPL-2.0

//! Showing a picture that the host has rendered, in place of the head's own resource.

use super::{protocol, Batch, Gpu, VirtioHead};
use crate::driver::display::{
    frame::{Frame, Layer, PlaneMask},
    rect::Rect,
    renderer::{RenderedImage, ScanoutSource},
};
use kernel::{prelude::*, sync::Arc};

/// A picture that the host has rendered, and how the host scans it out.
pub(super) type Borrowed = (Arc<dyn RenderedImage>, ScanoutSource);

impl Gpu {
    /// The rendered picture of a layer that fills the screen, if the host can show it by itself.
    pub(super) fn lone_image(&self, frame: &Frame) -> Option<Borrowed> {
        let layer = frame.lone_layer(!self.own_planes(frame))?;
        let image = layer.buffer.image()?;
        let area = layer.source_for(Rect::whole(frame.size?));
        Some((
            image.clone(),
            image.scanout(&layer.buffer, layer.format, area)?,
        ))
    }

    /// Whether the CPU can read all that it has to for `frame`, which includes the host's cursor.
    pub(crate) fn can_show(&self, frame: &Frame) -> bool {
        let read = match self.lone_image(frame) {
            Some(_) => self.own_planes(frame),
            None => PlaneMask::ALL,
        };
        frame.layers_of(read).all(Layer::is_readable)
    }
}

impl VirtioHead {
    /// Shows a picture that the host has the pixels of already.
    pub(super) fn show_image(&mut self, (image, scanout): Borrowed, damage: &[Rect]) -> Result {
        let mut batch = Batch::new();
        let fresh = !matches!(&self.borrowed, Some((_, shown)) if *shown == scanout);
        if fresh {
            image.wait_until_created()?;
            let head = self.head as u32;
            match scanout.layout {
                Some(_) => batch.push(protocol::set_scanout_blob(head, &scanout)?),
                None => batch.push(protocol::set_scanout(head, scanout.id, scanout.area)),
            }?;
        }
        // A flush uses the resource's coordinates, which match the screen's only without an offset.
        let (whole, [x, y, ..]) = ([scanout.area], scanout.area.to_xywh());
        let is_whole = fresh || ((x, y) != (0, 0) && !damage.is_empty());
        let damage = if is_whole { &whole } else { damage };
        let flushes = self.gpu.host.flushes(damage);
        for rect in flushes.rects() {
            batch.push(protocol::flush(scanout.id, *rect))?;
        }
        // The old picture is released only after the host has been told of the change.
        let sent = match &self.shown {
            Some(own) => {
                batch.push(protocol::unref(own.id))?;
                self.run(batch)
            }
            None if flushes.rects().is_empty() => Ok(()),
            None => self.post(batch),
        };
        if sent == Err(EIO) {
            image.refuse_scanout();
        }
        sent?;
        self.gpu.stats.flushed_pixels.add(flushes.area());
        (self.shown, self.backing, self.staging, self.borrowed) =
            (None, None, None, Some((image, scanout)));
        self.drop_reserved()
    }
}
