// SPDX-License-Identifier: GPL-2.0

//! What the pipeline asks of hardware. A backend knows nothing of files, leases or DRM states.

use super::{
    frame::{Frame, PlaneMask},
    monitor::{ModeRange, Monitor},
    rect::Rect,
};
use crate::{
    driver::{render::Renderer, stats::Stats},
    kapi::drm::{gem::DmaTarget, kms::PanicScreen, Core},
};
use kernel::{prelude::*, sync::Arc};

/// The hardware of one head. It is dropped when the hardware goes away.
///
/// Every method returns within a bounded time, whatever the hardware does. Each takes any frame:
/// what the hardware cannot show goes through a [`Composer`](super::compose::Composer). The device
/// is there to allocate buffers from.
pub(crate) trait Backend: Send {
    /// Finds out what is attached.
    fn monitor(&mut self) -> Result<Monitor>;

    /// Which layers the hardware shows itself, on planes of its own, over the composed rest.
    fn check(&self, _frame: &Frame) -> PlaneMask {
        PlaneMask::NONE
    }

    /// Gets what presenting `frame` would need, while a commit can still fail. The next
    /// [`Backend::present`] gives back what it has no use for.
    fn prepare(&mut self, _device: &Core, _frame: &Frame) -> Result {
        Ok(())
    }

    /// Starts showing `frame`, and stops reading the buffers of the one before.
    ///
    /// `damage` is where the composed layers differ from those of the last frame; the others have
    /// their own. A frame that is off also readies the hardware for losing power. After an error,
    /// this is called again with everything damaged.
    fn present(&mut self, device: &Core, frame: &Frame, damage: &[Rect]) -> Result;

    /// Like [`Backend::present`], for a client's own thread. If that would take any waiting, or
    /// more than a moment of work, this gives `EAGAIN`, and the same damage comes again.
    fn try_present(&mut self, _device: &Core, _frame: &Frame, _damage: &[Rect]) -> Result {
        Err(EAGAIN)
    }

    /// Waits until the last frame is shown. An error counts as one from [`Backend::present`].
    fn wait_until_shown(&mut self) -> Result {
        Ok(())
    }

    /// Where a panic can be drawn until the next call of any method.
    fn panic_screen(&self) -> Option<PanicScreen>;
}

/// Stands in for the hardware of a head that another seat has.
pub(crate) struct Vacant;

impl Backend for Vacant {
    fn monitor(&mut self) -> Result<Monitor> {
        Ok(Monitor::default())
    }

    fn present(&mut self, _: &Core, _: &Frame, _: &[Rect]) -> Result {
        Ok(())
    }

    fn panic_screen(&self) -> Option<PanicScreen> {
        None
    }
}

/// What all heads of a device have in common.
#[derive(Clone)]
pub(crate) struct Hardware {
    /// One of `DRM_OCHRE_BACKEND_*`.
    pub(crate) kind: u32,
    pub(crate) modes: ModeRange,
    /// The colour depth that needs no conversion.
    pub(crate) depth: u32,
    /// Whether the cursor plane has a hotspot, for a host that draws the cursor.
    pub(crate) cursor_hotspot: bool,
    /// How the hardware reads clients' buffers, if it does.
    pub(crate) dma: Option<DmaTarget>,
    pub(crate) renderer: Option<Arc<Renderer>>,
    pub(crate) stats: Arc<Stats>,
}
