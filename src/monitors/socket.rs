// SPDX-License-Identifier: GPL-2.0

//! The backend of a head that has no hardware.

use super::MODES;
use crate::driver::display::{
    backend::{composed_head, Backend, Completion},
    format::Format,
    frame::Frame,
    monitor::Monitor,
    rect::Rect,
};
use crate::kapi::drm::{
    kms::{ConnectorType, HeadConfig},
    DrmDevice,
};
use kernel::{
    prelude::*,
    sync::{new_mutex, Arc, Mutex},
};

/// Where a monitor is plugged in. Clones share it.
#[derive(Clone)]
pub(super) struct Socket(Arc<Mutex<Monitor>>);

impl Socket {
    pub(super) fn new() -> Result<Self> {
        Arc::pin_init(new_mutex!(Monitor::default()), GFP_KERNEL).map(Self)
    }

    pub(super) fn plug(&self, monitor: Monitor) {
        *self.0.lock() = monitor;
    }
}

impl Backend for Socket {
    /// With 32 planes to a card, sixteen heads leave no room for overlays.
    fn describe(&self, _overlays: usize) -> HeadConfig {
        let mut config = composed_head(ConnectorType::Virtual, MODES, 0);
        config.primary.formats = Format::fourccs(true, false);
        config.has_hdr = true;
        config
    }

    fn monitor(&mut self) -> Result<Monitor> {
        let (known, mut edid) = (self.0.lock(), KVec::new());
        edid.extend_from_slice(&known.edid, GFP_KERNEL)?;
        Ok(Monitor { edid, ..*known })
    }

    fn is_quick(&mut self, _: &Frame, _: &[Rect]) -> bool {
        true
    }

    /// Only a camera reads the pixels, and it takes them from the head.
    fn present(&mut self, _: &DrmDevice, _: &Frame, _: &[Rect]) -> Result<Completion> {
        Ok(Completion::Shown)
    }
}
