// SPDX-License-Identifier: GPL-2.0

//! A head's monitor changing, and its hardware moving to another seat or going away.

use super::{Head, HOTPLUG_WORK};
use crate::driver::{
    display::{backend::Backend, monitor::Monitor},
    Device,
};
use kernel::{
    prelude::*,
    time::{delay::fsleep, Delta},
};

const RETRY_PAUSE: Delta = Delta::from_secs(1);
const REPLUG_PAUSE: Delta = Delta::from_secs(1);

impl Head {
    /// Asks the hardware about the monitor, and returns whether it has changed.
    pub(crate) fn rescan(&self, device: &Device) -> bool {
        let mut presenter = self.presenter.lock();
        let Some(presenter) = &mut *presenter else {
            return false;
        };
        let answer = presenter.backend.monitor();
        let failed_before = core::mem::replace(&mut presenter.monitor_unknown, answer.is_err());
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
                        device.drm().parent(),
                        "head {}: cannot read the monitor: {error:?}\n",
                        self.index
                    );
                }
                // The hardware announces a change only once.
                self.with_crtc(device, |crtc| crtc.queue_work::<HOTPLUG_WORK>(RETRY_PAUSE));
                false
            }
        }
    }

    pub(crate) fn is_connected(&self) -> bool {
        let is_replugging = self.state.lock().is_replugging;
        !is_replugging && self.monitor.lock().connected
    }

    /// Has the monitor seem unplugged for a moment, since some desktops read its modes only when it
    /// is plugged in. The caller announces its return.
    pub(crate) fn replug(&self, device: &Device) {
        self.state.lock().is_replugging = true;
        device.drm().announce_hotplug();
        fsleep(REPLUG_PAUSE);
        self.state.lock().is_replugging = false;
    }

    /// Has a worker rescan, and announce any change.
    pub(crate) fn queue_rescan(&self, device: &Device) {
        self.with_crtc(device, |crtc| crtc.queue_work::<HOTPLUG_WORK>(Delta::ZERO));
    }

    /// Swaps the head's backend and monitor with the arguments. The old backend is turned off.
    ///
    /// As when a monitor is replugged, the frame stays, and is shown on whatever is attached.
    pub(crate) fn exchange(
        &self,
        device: &Device,
        backend: &mut KBox<dyn Backend>,
        monitor: &mut Monitor,
    ) {
        let mut presenter = self.presenter.lock();
        let Some(presenter) = presenter.as_deref_mut() else {
            return;
        };
        self.with_crtc(device, |crtc| crtc.set_panic_screen(None));
        // If this fails, the next head to have the backend presents until it succeeds.
        let _ = presenter
            .backend
            .present(device.drm(), &presenter.frame, &[])
            .and_then(|_| presenter.backend.wait_until_shown());
        core::mem::swap(&mut presenter.backend, backend);
        presenter.failures = 0;
        core::mem::swap(&mut *self.monitor.lock(), monitor);

        let mut state = self.state.lock();
        state.pending.damage_all();
        self.queue_refresh(device, state);
    }

    /// Lets go of the hardware, and of every buffer.
    pub(crate) fn unplug(&self, device: &Device) {
        let mut presenter = self.presenter.lock();
        self.with_crtc(device, |crtc| crtc.set_panic_screen(None));
        *presenter = None;
        let mut state = self.state.lock();
        state.pending.clear();
        state.listener = None;
        state.unplugged = true;
    }
}
