// SPDX-License-Identifier: GPL-2.0

//! Getting a head's frame to its backend: now, at a steady pace, or again after a failure.

use super::{Head, Presenter, State, IDLE_WORK, REFRESH_WORK};
use crate::driver::{
    display::{
        backend::Completion,
        crc::CrcScreen,
        frame::{Frame, Layer},
        mapping_cache, Update,
    },
    Device,
};
use crate::kapi::drm::kms::Crtc;
use kernel::{
    prelude::*,
    sync::MutexGuard,
    time::{Delta, Instant},
};

/// The pause after a failure to present. It doubles with each one in a row, up to 64 times this.
const RETRY_MS: i64 = 16;
/// The number of failures in a row at which an error is logged.
const FAILURES_TO_REPORT: u32 = 3;
/// The longest rest between two async flips that are shown.
const MAX_REST: Delta = Delta::from_millis(25);

impl Presenter {
    /// Gives a frame to the backend, and returns how many pixels of the screen were damaged.
    ///
    /// A caller that cannot wait passes the pending frame itself as `direct`, which saves a copy.
    /// It gets `EAGAIN` if the backend would not be quick, and the damage is then kept.
    fn present(&mut self, device: &Device, direct: Option<&Frame>) -> Result<usize> {
        let frame = direct.unwrap_or(&self.frame);
        let damage = self.tracker.advance(frame, !self.backend.own_planes(frame));
        let (damaged, damage) = (damage.area(), damage.rects());
        let started = match direct {
            Some(_) if !self.backend.is_quick(frame, damage) => Err(EAGAIN),
            _ => self.backend.present(device.drm(), frame, damage),
        };
        if started == Err(EAGAIN) {
            self.tracker.postpone();
        }
        // The hardware may have started on the frame even if this has failed.
        self.completion = started.unwrap_or(Completion::Pending);
        started.map(|_| damaged)
    }

    fn wait_until_shown(&mut self) -> Result {
        match core::mem::replace(&mut self.completion, Completion::Shown) {
            Completion::Shown => Ok(()),
            Completion::Pending => self.backend.wait_until_shown(),
        }
    }

    fn count_frame(&mut self, device: &Device, damaged: usize) {
        self.failures = 0;
        device.hardware.stats.frames.add((damaged != 0).into());
        device.hardware.stats.damaged_pixels.add(damaged);
    }
}

impl State {
    /// A refresh is due at once after an idle period, and twice a frame under constant changes.
    fn time_to_refresh(&self, crtc: &Crtc) -> Delta {
        Delta::from_nanos(crtc.refresh_period().as_nanos() / 2) - self.last_refresh.elapsed()
    }
}

impl Head {
    /// Brings the hardware up to date. If that fails, it is tried again later.
    pub(crate) fn refresh(&self, device: &Device) {
        self.present(device, true);
    }

    /// Refreshes the head. The host needs time to render async flips as well as to show them, so a
    /// deferred flip first waits for as long as the last refresh took.
    pub(super) fn refresh_when_rested(&self, device: &Device) {
        let (mut state, start) = (self.state.lock(), Instant::now());
        let rest = state.rested_at - start;
        if state.has_deferred_flip && rest > Delta::ZERO {
            return self.with_crtc(device, |crtc| crtc.queue_work::<REFRESH_WORK>(rest));
        }
        (state.last_refresh, state.has_deferred_flip) = (start, false);
        drop(state);
        self.refresh(device);
        self.state.lock().rested_at = Instant::now() + start.elapsed().min(MAX_REST);
    }

    /// Whether a change outside a flip may be shown now, or is to be merged with those that follow.
    pub(super) fn is_refresh_due(&self, device: &Device) -> bool {
        let crtc = device.drm().crtc(self.index);
        crtc.is_some_and(|crtc| self.state.lock().time_to_refresh(crtc) <= Delta::ZERO)
    }

    /// Has the worker refresh when that is due.
    pub(super) fn queue_refresh(&self, device: &Device, state: MutexGuard<'_, State>) {
        if !state.pending.is_stale() {
            return;
        }
        self.with_crtc(device, |crtc| {
            // The client assumes that the change is shown, so it must not read the old CRC.
            crtc.set_crc(None);
            let delay = state.time_to_refresh(crtc);
            // The work starts by taking this lock.
            drop(state);
            crtc.queue_work::<REFRESH_WORK>(delay);
        });
    }

    pub(super) fn queue_idle_work(&self, device: &Device) {
        self.with_crtc(device, |crtc| {
            crtc.queue_work::<IDLE_WORK>(mapping_cache::LIFETIME)
        });
    }

    pub(super) fn present(&self, device: &Device, wait: bool) {
        let mut presenter = self.presenter.lock();
        let (Some(presenter), Some(crtc)) =
            (presenter.as_deref_mut(), device.drm().crtc(self.index))
        else {
            return;
        };
        let presenting = self.presenting.lock();
        let mut state = self.state.lock();
        state.tell_watcher();
        let taken = state.pending.take(&mut presenter.frame);
        state.place(self, &mut presenter.frame);
        drop(state);
        if taken == Some(true) {
            // A new mode may free the memory of the old one.
            crtc.set_panic_screen(None);
            presenter.tracker.reset();
            presenter.crc.iter_mut().for_each(|crc| crc.tracker.reset());
        }
        let mut shown = taken.map(|_| presenter.present(device, None)).transpose();
        drop(presenting);
        if shown != Ok(None) {
            crtc.set_panic_screen(presenter.backend.panic_screen());
        }
        if wait {
            shown = shown.and_then(|damaged| presenter.wait_until_shown().map(|()| damaged));
        }
        match shown {
            Ok(None) => return,
            Ok(Some(damaged)) => {
                presenter.count_frame(device, damaged);
                if let Some(source) = &mut presenter.crc {
                    let crc = source.advance(&presenter.frame);
                    let state = self.state.lock();
                    crtc.set_crc(crc.filter(|_| !state.pending.is_stale()));
                }
            }
            Err(error) => self.retry_later(device, presenter, error),
        }
        presenter.frame.clear();
    }

    /// Takes `update` unless the head is busy, and presents it if that takes no waiting. Returns
    /// whether the backend has it. If not, the pending frame stays stale.
    pub(crate) fn try_commit(&self, device: &Device, update: &mut Update) -> bool {
        let mut presenter = self.presenter.try_lock();
        // The client may draw into the old picture after the event, so no one may be reading it.
        let (Some(Some(presenter)), Some(_reading)) =
            (presenter.as_deref_mut(), self.reading.try_lock())
        else {
            return false;
        };
        let mut state = self.state.lock();
        state.pending.apply(core::mem::take(update));
        state.tell_watcher();
        // Only a copy of the frame can be mounted.
        let is_plain = (state.mounts.current()).keeps(&self.config.modes, &state.pending.frame);
        let pending = &mut state.pending;
        let is_local = pending.frame.layers().iter().all(Layer::is_local);
        if pending.is_lost() || presenter.crc.is_some() || !is_local || !is_plain {
            return false;
        }
        let damaged = match presenter.present(device, Some(&pending.frame)) {
            Ok(damaged) => damaged,
            Err(error) if error == EAGAIN => return false,
            Err(_) => {
                pending.damage_all();
                return false;
            }
        };
        self.with_crtc(device, |crtc| {
            crtc.set_panic_screen(presenter.backend.panic_screen())
        });
        presenter.count_frame(device, damaged);
        pending.caught_up();
        self.queue_idle_work(device);
        true
    }

    pub(super) fn finish_flips(&self, device: &Device) {
        if let Some(presenter) = &mut *self.presenter.lock() {
            if let Err(error) = presenter.wait_until_shown() {
                self.retry_later(device, presenter, error);
            }
        }
        let mut state = self.state.lock();
        state.pending.cache.release_idle();
        if state.pending.cache.mappings().next().is_some() {
            self.queue_idle_work(device);
        }
    }

    fn retry_later(&self, device: &Device, presenter: &mut Presenter, error: Error) {
        self.state.lock().pending.damage_all();
        let pause = Delta::from_millis(RETRY_MS << presenter.failures.min(6));
        self.with_crtc(device, |crtc| crtc.queue_work::<REFRESH_WORK>(pause));
        presenter.failures = presenter.failures.saturating_add(1);
        // `ENODEV` is expected while the hardware is being unbound.
        if presenter.failures == FAILURES_TO_REPORT && error != ENODEV {
            dev_err!(
                device.drm().parent(),
                "head {}: cannot update the screen: {error:?}\n",
                self.index
            );
        }
    }

    pub(crate) fn enable_crc(&self, device: &Device, enabled: bool) -> Result {
        let source = enabled.then(CrcScreen::new).transpose()?;
        if let Some(presenter) = &mut *self.presenter.lock() {
            presenter.crc = source;
        }
        if enabled {
            self.state.lock().pending.touch();
            self.refresh(device);
        }
        Ok(())
    }
}
