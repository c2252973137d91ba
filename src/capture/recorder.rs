// SPDX-License-Identifier: GPL-2.0

//! Bringing a reader's buffers up to date with what a head shows.

use super::yuv;
use crate::driver::display::{
    compose::{Canvas, Composer},
    damage::Damage,
    frame::{Frame, PlaneMask},
    packing::Packing,
    rect::Rect,
};
use crate::kapi::{
    memory::Sink,
    v4l2::{Encoding, Format, Target, MAX_BUFFERS},
};
use kernel::prelude::*;

pub(super) struct Recorder {
    format: Format,
    composer: Composer,
    /// For each buffer that has been filled, what has changed since.
    stale: KVec<Option<Damage>>,
    yuv: Option<Conversion>,
}

/// For YUV, the picture is copied here first, so that no flip waits for the conversion.
struct Conversion {
    pixels: KVVec<u32>,
    stale: Damage,
    /// Room for the bytes of two rows.
    rows: KVVec<u8>,
}

impl Recorder {
    pub(super) fn new(format: Format) -> Result<Self> {
        let whole = Rect::whole(format.size);
        let conversion = || -> Result<_> {
            Ok(Conversion {
                pixels: KVVec::zeroed(whole.area(), GFP_KERNEL_ACCOUNT)?,
                stale: Damage::default(),
                rows: KVVec::zeroed(4 * whole.columns().len(), GFP_KERNEL_ACCOUNT)?,
            })
        };
        let is_yuv = matches!(format.encoding, Encoding::Yuyv | Encoding::Nv12);
        let mut stale = KVec::with_capacity(MAX_BUFFERS, GFP_KERNEL)?;
        while stale.len() < MAX_BUFFERS && stale.push_within_capacity(None).is_ok() {}
        Ok(Self {
            format,
            composer: Composer::new()?,
            stale,
            yuv: is_yuv.then(conversion).transpose()?,
        })
    }

    /// Notes what has changed on the screen.
    pub(super) fn note(&mut self, damage: &[Rect]) {
        // Neighbours share their chroma.
        let (whole, block) = (
            Rect::whole(self.format.size),
            1 + usize::from(self.yuv.is_some()),
        );
        let widen = |span: core::ops::Range<usize>| {
            span.start / block * block..span.end.next_multiple_of(block)
        };
        let rects = damage.iter().map(|rect| rect.intersection(whole));
        let rects = rects.filter(|rect| !rect.is_empty());
        let rects = rects.map(|rect| Rect::spanning(widen(rect.columns()), widen(rect.rows())));
        let own = self.yuv.as_mut().map(|conversion| &mut conversion.stale);
        for stale in Iterator::chain(self.stale.iter_mut().flatten(), own) {
            stale.extend(rects.clone().map(|rect| rect.intersection(whole)));
        }
    }

    /// Lets `draw` bring a buffer up to date. After a failure, all of it counts as stale.
    fn refresh(
        &mut self,
        buffer: &Target<'_>,
        draw: impl FnOnce(&mut Self, &[Rect], Sink<'_>) -> Result,
    ) -> Result {
        let known = self.stale.get_mut(buffer.index()).ok_or(EINVAL)?.take();
        let (known, whole) = (
            known.filter(|_| !buffer.is_new()),
            [Rect::whole(self.format.size)],
        );
        let rects = known.as_ref().map_or(&whole[..], Damage::rects);
        draw(self, rects, buffer.sink()?)?;
        self.stale[buffer.index()] = Some(Damage::default());
        Ok(())
    }

    /// Does all that needs the frame. [`Recorder::convert`] has to follow.
    pub(super) fn copy(&mut self, frame: &Frame, buffer: &Target<'_>) -> Result {
        let (format, composer) = (self.format, &mut self.composer);
        if let Some(Conversion { pixels, stale, .. }) = &mut self.yuv {
            copy_screen(
                composer,
                frame,
                stale.rects(),
                pixels.as_mut_bytes().into(),
                format,
            )?;
            stale.clear();
            return Ok(());
        }
        self.refresh(buffer, |this, rects, memory| {
            copy_screen(&mut this.composer, frame, rects, memory, format)
        })
    }

    pub(super) fn convert(&mut self, buffer: &Target<'_>) -> Result {
        if self.yuv.is_none() {
            return Ok(());
        }
        self.refresh(buffer, |this, rects, memory| {
            let Conversion { pixels, rows, .. } = this.yuv.as_mut().ok_or(EINVAL)?;
            let mut rects = rects.iter();
            rects.try_for_each(|rect| yuv::convert(pixels, *rect, rows, memory, this.format))
        })
    }
}

/// Fills `rects` with the screen's top left corner, and with black where the screen ends.
fn copy_screen(
    composer: &mut Composer,
    frame: &Frame,
    rects: &[Rect],
    memory: Sink<'_>,
    format: Format,
) -> Result {
    let canvas = Canvas {
        memory: &memory,
        pitch: usize::from(format.size.width) * Packing::XRGB.bytes(),
        packing: match format.encoding {
            Encoding::Argb2101010 => Packing::ARGB2101010,
            _ => Packing::XRGB,
        },
    };
    // No layer reaches past the screen's edges, so what lies beyond is composed of none.
    composer.compose(frame, PlaneMask::ALL, rects, &canvas)
}
