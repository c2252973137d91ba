// SPDX-License-Identifier: GPL-2.0

//! A head's monitor changing, and its hardware going away.

use super::{Head, HOTPLUG_WORK};
use crate::driver::Device;
use kernel::{prelude::*, time::Delta};

const RETRY_PAUSE: Delta = Delta::from_secs(1);

impl Head {
    /// Asks the hardware about the monitor, and returns whether it has changed.
    pub(crate) fn rescan(&self, device: &Device) -> bool {
        let mut output = self.output.lock();
        let Some(output) = &mut *output else {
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
                self.with_crtc(device, |crtc| crtc.queue_work::<HOTPLUG_WORK>(RETRY_PAUSE));
                false
            }
        }
    }

    /// Lets go of the hardware, and of every buffer.
    pub(crate) fn unplug(&self, device: &Device) {
        let mut output = self.output.lock();
        self.with_crtc(device, |crtc| crtc.set_panic_screen(None));
        *output = None;
        let mut state = self.state.lock();
        state.pending.clear();
        state.listener = None;
        state.unplugged = true;
    }
}
