// SPDX-License-Identifier: GPL-2.0

//! Turning what a head shows into a frame.

use super::yuyv;
use crate::driver::display::{
    compose::{Canvas, Composer},
    frame::{Frame, PlaneMask},
    packing::Packing,
    rect::Rect,
    Head,
};
use crate::kapi::{
    drm::kms::Size,
    memory::Sink,
    v4l2::{Encoding, Format},
};
use kernel::prelude::*;

pub(super) struct Recorder {
    size: Size,
    /// For YUYV, the picture is copied here first, so that no flip waits for the conversion.
    snapshot: Option<KVVec<u32>>,
}

impl Recorder {
    pub(super) fn new(Format { encoding, size }: Format) -> Result<Self> {
        let snapshot = (encoding == Encoding::Yuyv)
            .then(|| KVVec::zeroed(Rect::whole(size).area(), GFP_KERNEL_ACCOUNT))
            .transpose()?;
        Ok(Self { size, snapshot })
    }

    pub(super) fn record(
        &mut self,
        head: &Head,
        composer: &mut Composer,
        frame: Sink<'_>,
    ) -> Result {
        let Some(snapshot) = &mut self.snapshot else {
            return copy_screen(head, composer, frame, self.size);
        };
        copy_screen(head, composer, snapshot.as_mut_bytes().into(), self.size)?;
        frame.write(0, yuyv::encode(snapshot).as_mut_bytes())
    }
}

/// Fills `size` pixels with the screen's top left corner, and with black where the screen ends.
fn copy_screen(head: &Head, composer: &mut Composer, memory: Sink<'_>, size: Size) -> Result {
    let canvas = Canvas {
        memory: &memory,
        pitch: usize::from(size.width) * Packing::XRGB.bytes(),
        packing: Packing::XRGB,
    };
    let (width, height) = head.read_frame(|frame| {
        let (width, height) = frame
            .size
            .map_or((0, 0), |screen| (screen.width.into(), screen.height.into()));
        composer.compose(
            frame,
            PlaneMask::ALL,
            &[Rect::clipped([0, 0, width, height], size)],
            &canvas,
        )?;
        Ok((width, height))
    })?;
    let margins = [
        [width, 0, i64::MAX, height],
        [0, height, i64::MAX, i64::MAX],
    ];
    let margins = margins.map(|edges| Rect::clipped(edges, size));
    composer.compose(&Frame::default(), PlaneMask::NONE, &margins, &canvas)
}
