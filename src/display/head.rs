// SPDX-License-Identifier: GPL-2.0

//! One head: keeping its backend up to date with its scene.

use super::{
    monitor::Monitor,
    pins,
    scene::{Changes, Scene},
    stage::Stage,
    Update,
};
use crate::{
    driver::{backend::Backend, Device, Framebuffer, Ochre},
    kapi::{
        drm::{
            gem::{Mapping, Object},
            kms::{Change, Due, Kind, Size},
        },
        uapi,
    },
};
use kernel::{
    prelude::*,
    sync::{new_mutex, Arc, Mutex, MutexGuard},
    time::{Delta, Instant, Monotonic},
};

/// The chore of showing what changed outside a commit, or failed to be shown.
const REFRESH: usize = 0;
/// The chore of making sure of the last flip, and unmapping buffers that are no longer in use.
const TIDY: usize = 1;
/// The chore of asking about the monitor again, after the hardware failed to answer.
const RESCAN: usize = 2;

/// The pause after a failure to present. It doubles with each one in a row, up to 64 times this.
const RETRY_MS: i64 = 16;
const RESCAN_PAUSE: Delta = Delta::from_secs(1);
/// The number of failures in a row at which the log is told.
const FAILURES_TO_REPORT: u32 = 3;

/// Something that follows a head's picture.
pub(crate) trait Watcher: Send + Sync {
    /// The head has been given a mode of another size. This runs under one of its locks.
    fn resized(&self);
}

/// A backend, and what is used only while talking to it.
struct Output {
    backend: KBox<dyn Backend>,
    changes: Changes,
    failures: u32,
    monitor_unknown: bool,
}

/// A stage, and its part in pacing the refreshes.
struct Pending {
    stage: Stage,
    last_refresh: Instant<Monotonic>,
    /// The size of the latest mode, even if the head is off now.
    last_size: Option<Size>,
    watcher: Option<Arc<dyn Watcher>>,
    unplugged: bool,
}

impl Pending {
    fn note_size(&mut self) {
        let Some(size) = self.stage.scene.size else {
            return;
        };
        if let (true, Some(watcher)) = (self.last_size.replace(size) != Some(size), &self.watcher) {
            watcher.resized();
        }
    }
}

/// A head. Its locks nest in the order of the fields.
#[pin_data]
pub(crate) struct Head {
    index: usize,
    /// Held for as long as the hardware takes. It is emptied when the hardware goes.
    #[pin]
    output: Mutex<Option<Output>>,
    /// Held while a copy is made of the scene's pixels.
    #[pin]
    reading: Mutex<()>,
    /// Never held while waiting for the hardware.
    #[pin]
    pending: Mutex<Pending>,
    #[pin]
    pub(crate) monitor: Mutex<Monitor>,
}

impl Head {
    pub(crate) fn new(index: usize, mut backend: KBox<dyn Backend>) -> Result<Pin<KBox<Self>>> {
        let monitor = backend.monitor()?;
        let head = pin_init!(Self {
            index,
            output <- new_mutex!(Some(Output {
                backend,
                changes: Changes::default(),
                failures: 0,
                monitor_unknown: false,
            })),
            reading <- new_mutex!(()),
            pending <- new_mutex!(Pending {
                stage: Stage::default(),
                last_refresh: Instant::now(),
                last_size: None,
                watcher: None,
                unplugged: false,
            }),
            monitor <- new_mutex!(monitor),
        });
        KBox::pin_init(head, GFP_KERNEL)
    }

    pub(crate) fn index(&self) -> usize {
        self.index
    }

    /// What the head is showing, or is about to.
    pub(crate) fn scene(&self) -> Scene {
        self.pending.lock().stage.scene.clone()
    }

    /// Passes the scene to `read`. No client gets the buffer in it back until that has returned.
    pub(crate) fn read_scene<R>(&self, read: impl FnOnce(&Scene) -> R) -> R {
        let _reading = self.reading.lock();
        read(&self.scene())
    }

    /// The size of the latest mode or, before the first, the one that the monitor prefers.
    pub(crate) fn nominal_size(&self, device: &Device) -> Size {
        let last_size = self.pending.lock().last_size;
        last_size.unwrap_or_else(|| device.hardware.modes.nearest(self.monitor.lock().preferred))
    }

    /// Keeps `watcher` informed until the head is unplugged.
    pub(crate) fn set_watcher(&self, watcher: Arc<dyn Watcher>) {
        self.pending.lock().watcher = Some(watcher);
    }

    /// Asks the hardware about the monitor, and returns whether it has changed.
    pub(crate) fn rescan(&self, device: &Device) -> bool {
        let mut output = self.output.lock();
        let (Some(output), Some(head)) = (&mut *output, device.core().head(self.index)) else {
            return false;
        };
        let answer = output.backend.monitor();
        let failed_before = core::mem::replace(&mut output.monitor_unknown, answer.is_err());
        match answer {
            Ok(monitor) => {
                let mut known = self.monitor.lock();
                let changed = *known != monitor;
                *known = monitor;
                changed
            }
            Err(error) => {
                if !failed_before && error != ENODEV {
                    dev_err!(
                        device.core().parent(),
                        "head {}: cannot read the monitor: {:?}\n",
                        self.index,
                        error
                    );
                }
                // The hardware announces a change only once.
                head.schedule::<RESCAN>(RESCAN_PAUSE);
                false
            }
        }
    }

    /// Lets go of the hardware, and of every buffer.
    pub(crate) fn unplug(&self, device: &Device) {
        let mut output = self.output.lock();
        if let Some(head) = device.core().head(self.index) {
            head.set_panic_screen(None);
        }
        *output = None;
        let mut pending = self.pending.lock();
        pending.stage = Stage::default();
        pending.watcher = None;
        pending.unplugged = true;
    }

    pub(super) fn unpin(&self, buffer: &Object) {
        self.pending.lock().stage.pins.release_buffer(buffer);
    }

    pub(super) fn prepare(
        &self,
        device: &Device,
        change: &Change<'_, Ochre>,
        due: Due,
    ) -> Result<Update> {
        let update = Update::new(change, |buffer| {
            let known = self.pending.lock().stage.mapping(buffer);
            known.map_or_else(
                || {
                    Ok(Arc::new(
                        Mapping::new(buffer, device.hardware.dma.as_ref())?,
                        GFP_KERNEL,
                    )?)
                },
                Ok,
            )
        })?;
        // Taking a picture away must not fail, and a cursor must not wait for the hardware.
        let shows =
            matches!(update.primary, Some(Some(_))) || matches!(update.gamma, Some(Some(_)));
        if shows && due == Due::Now {
            if let Some(output) = &mut *self.output.lock() {
                output
                    .backend
                    .reserve(device.core(), &update.applied_to(&self.scene()))?;
            }
        }
        Ok(update)
    }

    /// Has the backend give back what it reserved for a commit that failed.
    pub(super) fn abandon(&self, device: &Device) {
        let mut pending = self.pending.lock();
        pending.stage.touch();
        self.refresh_soon(device, pending);
    }

    pub(crate) fn present(&self, device: &Device, update: Update, due: Due) {
        {
            let mut pending = self.pending.lock();
            if pending.unplugged {
                return;
            }
            pending.stage.apply(update, device.hardware.host_cursor);
            pending.note_size();
            if due == Due::Soon {
                self.tidy_later(device);
                return self.refresh_soon(device, pending);
            }
        }
        self.show(device, due);
        self.tidy_later(device);
        // The client may draw into the old picture as soon as this returns.
        drop(self.reading.lock());
    }

    /// Takes damage from outside a commit. `allowed` is asked under the lock, so that a lease
    /// change either sees the damage or is seen.
    pub(super) fn dirty(
        &self,
        device: &Device,
        plane: Kind,
        framebuffer: &Framebuffer,
        clips: impl ExactSizeIterator<Item = uapi::drm_clip_rect>,
        allowed: impl FnOnce() -> bool,
    ) {
        let mut pending = self.pending.lock();
        if allowed() {
            pending.stage.dirty(
                plane,
                framebuffer.serial,
                clips,
                device.hardware.host_cursor,
            );
            self.refresh_soon(device, pending);
        }
    }

    pub(super) fn run_chore(&self, device: &Device, chore: usize) {
        match chore {
            REFRESH => {
                self.pending.lock().last_refresh = Instant::now();
                self.refresh(device);
            }
            TIDY => {
                if let Some(output) = &mut *self.output.lock() {
                    if let Err(error) = output.backend.settle() {
                        self.retry_later(device, output, error);
                    }
                }
                let mut pending = self.pending.lock();
                pending.stage.pins.release_idle();
                if pending.stage.pins.mappings().next().is_some() {
                    self.tidy_later(device);
                }
            }
            RESCAN if self.rescan(device) => device.core().announce_hotplug(),
            _ => (),
        }
    }

    fn tidy_later(&self, device: &Device) {
        if let Some(head) = device.core().head(self.index) {
            head.schedule::<TIDY>(pins::LINGER);
        }
    }

    /// Refreshes at once after a quiet spell, and at most twice a frame under a stream of changes.
    fn refresh_soon(&self, device: &Device, pending: MutexGuard<'_, Pending>) {
        if let (Some(head), true) = (device.core().head(self.index), pending.stage.is_stale()) {
            let pause = Delta::from_nanos(head.refresh_period().as_nanos() / 2);
            let delay = pause - pending.last_refresh.elapsed();
            // The chore starts by taking this lock.
            drop(pending);
            head.schedule::<REFRESH>(delay);
        }
    }

    /// Brings the hardware up to date. If that fails, it is tried again later.
    pub(crate) fn refresh(&self, device: &Device) {
        self.show(device, Due::Now);
    }

    fn show(&self, device: &Device, due: Due) {
        let mut output = self.output.lock();
        let (Some(output), Some(head)) = (&mut *output, device.core().head(self.index)) else {
            return;
        };
        let scene = self.pending.lock().stage.take(&mut output.changes);
        let mut shown = scene.as_ref().map_or(Ok(()), |scene| {
            output
                .backend
                .present(device.core(), scene, &output.changes)
        });
        if due == Due::Now {
            shown = shown.and_then(|()| output.backend.settle());
        }
        match shown {
            Ok(()) if scene.is_none() => return,
            Ok(()) => {
                output.failures = 0;
                let (stats, damaged) = (&device.hardware.stats, output.changes.damage.area());
                stats.frames.add((damaged != 0).into());
                stats.damaged_pixels.add(damaged);
            }
            Err(error) => self.retry_later(device, output, error),
        }
        head.set_panic_screen(output.backend.panic_screen());
    }

    fn retry_later(&self, device: &Device, output: &mut Output, error: Error) {
        self.pending.lock().stage.damage_all();
        if let Some(head) = device.core().head(self.index) {
            head.schedule::<REFRESH>(Delta::from_millis(RETRY_MS << output.failures.min(6)));
        }
        output.failures = output.failures.saturating_add(1);
        // Hardware that is being unbound is no news.
        if output.failures == FAILURES_TO_REPORT && error != ENODEV {
            dev_err!(
                device.core().parent(),
                "head {}: cannot update the screen: {:?}\n",
                self.index,
                error
            );
        }
    }
}
