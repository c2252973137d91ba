// SPDX-License-Identifier: GPL-2.0

//! What the pipeline asks of hardware. A backend knows nothing of files, leases or DRM states.

use super::{
    format::Format,
    frame::{Frame, PlaneMask},
    monitor::Monitor,
    rect::Rect,
};
use crate::kapi::drm::{
    kms::{ConnectorType, HeadConfig, ModeRange, PanicScreen, PlaneConfig, Size},
    DrmDevice,
};
use kernel::prelude::*;

/// How far [`Backend::present`] has got with a frame.
#[derive(Clone, Copy, PartialEq, Debug)]
pub(crate) enum Completion {
    /// The frame is on the screen.
    Shown,
    /// The hardware is still working. [`Backend::wait_until_shown`] gives the outcome.
    Pending,
}

/// The hardware of one head. It is dropped when the hardware goes away.
///
/// Only one method runs at a time. Each may sleep, but returns within a bounded time whatever the
/// hardware does. What the hardware cannot show goes through a
/// [`Composer`](super::compose::Composer). The device is there to allocate buffers from.
pub(crate) trait Backend: Send {
    /// Says what the head can do, given how many `overlays` the user has asked for. This is called
    /// once, first. Most backends start from [`composed_head`].
    fn describe(&self, overlays: usize) -> HeadConfig;

    /// Finds out what is attached.
    fn monitor(&mut self) -> Result<Monitor>;

    /// Which layers the hardware shows itself, on planes of its own, over the composed rest.
    fn own_planes(&self, _frame: &Frame) -> PlaneMask {
        PlaneMask::NONE
    }

    /// Allocates what presenting `frame` would need, while the commit can still fail. The next
    /// [`Backend::present`] frees whatever it does not use.
    fn prepare(&mut self, _device: &DrmDevice, _frame: &Frame) -> Result {
        Ok(())
    }

    /// Whether [`Backend::present`] would need no waiting and little work. If so, that call
    /// follows at once, on the client's own thread, and may still give `EAGAIN`. If not, or after
    /// `EAGAIN`, a worker presents the same damage.
    fn is_quick(&mut self, _frame: &Frame, _damage: &[Rect]) -> bool {
        false
    }

    /// Starts showing `frame`, and stops reading the buffers of the one before.
    ///
    /// `damage` is where the composed layers differ from those of the last frame; the others have
    /// their own. A frame that is off also readies the hardware for losing power. After an error,
    /// this is called again with everything damaged. The last frame may still be pending.
    fn present(&mut self, device: &DrmDevice, frame: &Frame, damage: &[Rect])
        -> Result<Completion>;

    /// Waits for a frame that is pending. An error counts as one from [`Backend::present`].
    fn wait_until_shown(&mut self) -> Result {
        Ok(())
    }

    /// Where a panic can be drawn until the next call of any method.
    fn panic_screen(&self) -> Option<PanicScreen> {
        None
    }
}

/// A head whose planes the composer draws: a primary plane, `overlays` overlays, and a cursor.
///
/// Compositors would hand slow work to planes that scale, rotate or blend, so the planes offer
/// those features only if the user has asked for overlays.
pub(crate) fn composed_head(
    connector_type: ConnectorType,
    modes: ModeRange,
    overlays: usize,
) -> HeadConfig {
    let with_deep = crate::parameters::deep_color.value();
    let mut plane = PlaneConfig::new(Format::fourccs(with_deep, overlays != 0));
    let mut cursor = PlaneConfig::new(&[Format::Argb as u32]);
    if overlays != 0 {
        (plane.max_upscale, plane.max_downscale) = (256, 16);
        (plane.rotates, plane.blends, plane.converts_yuv) = (true, true, true);
        cursor.rotates = true;
    }
    HeadConfig {
        has_gamma: true,
        has_ctm: overlays != 0,
        has_margins: true,
        overlays: core::array::from_fn(|index| (index < overlays).then_some(plane)),
        cursor: Some(cursor),
        ..HeadConfig::new(connector_type, modes, plane)
    }
}

/// Stands in for the hardware of a head that another seat has.
pub(crate) struct Vacant;

impl Backend for Vacant {
    fn describe(&self, overlays: usize) -> HeadConfig {
        let modes = ModeRange::between(Size::new(1, 1), super::MAX_FRAMEBUFFER);
        composed_head(ConnectorType::Virtual, modes, overlays)
    }

    fn monitor(&mut self) -> Result<Monitor> {
        Ok(Monitor::default())
    }

    fn present(&mut self, _: &DrmDevice, _: &Frame, _: &[Rect]) -> Result<Completion> {
        Ok(Completion::Shown)
    }
}
