// SPDX-License-Identifier: GPL-2.0

//! One head: a frame, and the backend that is kept up to date with it.

mod commit;
mod handover;
mod hotplug;
mod mounting;
mod present;
mod watch;

pub(crate) use mounting::Mounts;
pub(crate) use watch::Listener;

use super::{
    backend::{Backend, Completion},
    crc::CrcScreen,
    frame::Frame,
    monitor::Monitor,
    pending::PendingFrame,
    tracker::DamageTracker,
};
use crate::driver::Device;
use crate::kapi::drm::kms::{Crtc, HeadConfig, Size};
use kernel::{
    prelude::*,
    sync::{new_mutex, Arc, Mutex},
    time::{Instant, Monotonic},
};

/// The work item that shows what changed outside a commit, or failed to be shown.
const REFRESH_WORK: usize = 0;
/// The work item that waits for the last flip, and unmaps buffers that are no longer in use.
const IDLE_WORK: usize = 1;
/// The work item that asks about the monitor again, after the hardware failed to answer.
const HOTPLUG_WORK: usize = 2;

/// A backend, and what is used only while talking to it.
struct Presenter {
    backend: KBox<dyn Backend>,
    /// The frame that is being presented. In between it is empty, and keeps its allocation.
    frame: Frame,
    /// How far the backend has got with the last frame.
    completion: Completion,
    tracker: DamageTracker,
    crc: Option<KBox<CrcScreen>>,
    failures: u32,
    monitor_unknown: bool,
}

/// What commits change.
struct State {
    pending: PendingFrame,
    last_refresh: Instant<Monotonic>,
    /// The earliest time at which the refresh work may show a deferred async flip.
    rested_at: Instant<Monotonic>,
    has_deferred_flip: bool,
    /// The size of the latest mode, even if the head is off now.
    last_size: Option<Size>,
    /// The size that the monitor preferred when the connector was last probed.
    native_size: Size,
    mounts: Mounts,
    /// Whether the monitor is to seem unplugged for a moment.
    is_replugging: bool,
    listener: Option<Arc<dyn Listener>>,
    watch: Option<KBox<watch::Watch>>,
    unplugged: bool,
}

/// A head. Its locks nest in the order of the fields.
#[pin_data]
pub(crate) struct Head {
    index: usize,
    pub(crate) config: HeadConfig,
    /// Held for as long as the hardware takes. `None` once the hardware is gone.
    #[pin]
    presenter: Mutex<Option<KBox<Presenter>>>,
    /// Held from taking the pending frame until the backend has been given it.
    #[pin]
    presenting: Mutex<()>,
    /// Held while a copy is made of the frame's pixels.
    #[pin]
    reading: Mutex<()>,
    /// Never held while waiting for the hardware.
    #[pin]
    state: Mutex<State>,
    #[pin]
    pub(crate) monitor: Mutex<Monitor>,
}

impl Head {
    pub(crate) fn new(
        index: usize,
        config: HeadConfig,
        mut backend: KBox<dyn Backend>,
    ) -> Result<Pin<KBox<Self>>> {
        let monitor = backend.monitor()?;
        let presenter = Presenter {
            backend,
            frame: Frame::new()?,
            completion: Completion::Shown,
            tracker: DamageTracker::default(),
            crc: None,
            failures: 0,
            monitor_unknown: false,
        };
        let overlays = config.overlays.iter().flatten().count();
        let (presenter, pending) = (
            KBox::new(presenter, GFP_KERNEL)?,
            PendingFrame::new(overlays)?,
        );
        let head = pin_init!(Self {
            index,
            config,
            presenter <- new_mutex!(Some(presenter)),
            presenting <- new_mutex!(()),
            reading <- new_mutex!(()),
            state <- new_mutex!(State {
                pending,
                last_refresh: Instant::now(),
                rested_at: Instant::now(),
                has_deferred_flip: false,
                last_size: None,
                native_size: config.modes.nearest(None),
                mounts: Default::default(),
                is_replugging: false,
                listener: None,
                watch: None,
                unplugged: false,
            }),
            monitor <- new_mutex!(monitor),
        });
        KBox::pin_init(head, GFP_KERNEL)
    }

    pub(crate) fn index(&self) -> usize {
        self.index
    }

    fn with_crtc(&self, device: &Device, task: impl FnOnce(&Crtc)) {
        device.drm().crtc(self.index).map(task);
    }

    /// What the head is showing, or is about to.
    pub(crate) fn frame(&self) -> Result<Frame> {
        let mut frame = Frame::new()?;
        frame.copy_from(&self.state.lock().pending.frame);
        Ok(frame)
    }

    /// The size of the latest mode or, before the first, the one that the monitor prefers.
    pub(crate) fn nominal_size(&self) -> Size {
        let state = self.state.lock();
        let preferred = state.mounts.current().preferred(state.native_size);
        state.last_size.unwrap_or(preferred)
    }

    /// The size of the mode, unless the head is off.
    pub(crate) fn lit_size(&self) -> Option<Size> {
        self.state.lock().pending.frame.size
    }

    pub(crate) fn run_work(&self, device: &Device, item: usize) {
        match item {
            REFRESH_WORK => self.refresh_when_rested(device),
            IDLE_WORK => self.finish_flips(device),
            HOTPLUG_WORK if self.rescan(device) => device.drm().announce_hotplug(),
            _ => (),
        }
    }
}
