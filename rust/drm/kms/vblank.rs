// SPDX-License-Identifier: GPL-2.0

//! Vertical blanking, from a timer.
//!
//! The core's timer helper starts a new phase each time that it is enabled, so it has to keep
//! running to stay regular. Here vblanks lie on a fixed grid from the moment of the mode set. The
//! core can then count those that it did not see, and the timer runs only while someone waits.

use super::Head;
use crate::kapi::bindings;
use kernel::{
    prelude::*,
    sync::atomic::{Atomic, Relaxed},
    time::{ClockSource, Delta, Monotonic},
    types::Opaque,
};

/// The grid of a head's vblanks, in nanoseconds. It changes only while vblanks are off.
pub(super) struct Clock {
    pub(super) timer: Opaque<bindings::hrtimer>,
    epoch: Atomic<i64>,
    period: Atomic<i64>,
}

impl Clock {
    /// # Safety
    ///
    /// This is the only call, and the clock is part of a pinned head.
    pub(super) unsafe fn init(&self) {
        let (clock, mode) = (Monotonic::ID, bindings::hrtimer_mode_HRTIMER_MODE_ABS);
        // SAFETY: By the contract.
        unsafe { bindings::hrtimer_setup(self.timer.get(), Some(tick), clock, mode) };
    }

    fn period(&self) -> i64 {
        // No valid mode is faster, and this is what a head has before its first one.
        self.period
            .load(Relaxed)
            .max(Delta::from_millis(1).as_nanos())
    }

    fn last_vblank(&self) -> i64 {
        let now = Monotonic::ktime_get();
        now - (now - self.epoch.load(Relaxed)).max(0) % self.period()
    }

    fn arm(&self) {
        // SAFETY: The timer is initialised, and is cancelled before its head is freed.
        unsafe {
            bindings::ochre_hrtimer_start_abs(self.timer.get(), self.last_vblank() + self.period())
        };
    }
}

/// # Safety
///
/// `timer` belongs to a live head.
unsafe extern "C" fn tick(timer: *mut bindings::hrtimer) -> bindings::hrtimer_restart {
    // SAFETY: By the contract.
    let head = unsafe { Head::from_timer(timer) };
    // SAFETY: The CRTC is live, and has vblank support.
    if unsafe { bindings::drm_crtc_handle_vblank(head.crtc()) } {
        // Starting the timer, unlike forwarding it, may race with `enable()` doing the same.
        head.clock.arm();
    }
    bindings::hrtimer_restart::HRTIMER_NORESTART
}

/// # Safety
///
/// Called by the core, as `drm_crtc_funcs::enable_vblank` of a head.
pub(super) unsafe extern "C" fn enable(crtc: *mut bindings::drm_crtc) -> c_int {
    // SAFETY: By the contract.
    unsafe { Head::from_crtc(crtc) }.clock.arm();
    0
}

/// The core holds locks that [`tick`] takes, so this cannot wait for the timer. The next tick
/// finds vblanks disabled, and is the last.
pub(super) extern "C" fn disable(_: *mut bindings::drm_crtc) {}

/// # Safety
///
/// Called by the core, as `drm_crtc_funcs::get_vblank_timestamp` of a head.
pub(super) unsafe extern "C" fn timestamp(
    crtc: *mut bindings::drm_crtc,
    _max_error: *mut c_int,
    time: *mut bindings::ktime_t,
    _in_interrupt: bool,
) -> bool {
    // SAFETY: By the contract.
    unsafe { *time = Head::from_crtc(crtc).clock.last_vblank() };
    true
}

impl Head {
    /// The time between vblanks in the latest mode.
    pub(crate) fn refresh_period(&self) -> Delta {
        Delta::from_nanos(self.clock.period())
    }

    /// # Safety
    ///
    /// Vblanks are off, and `mode` is the valid mode of the commit that is being carried out.
    pub(super) unsafe fn start_vblank(&self, mode: *const bindings::drm_display_mode) {
        // Any positive delay, with `disable_immediate`, stops them at the first unwanted one.
        let config = bindings::drm_vblank_crtc_config {
            offdelay_ms: 1,
            disable_immediate: true,
        };
        // SAFETY: By the contract.
        unsafe {
            bindings::drm_calc_timestamping_constants(self.crtc(), mode);
            // The core counts with this value, so the grid has to use the very same.
            let period = (*bindings::drm_crtc_vblank_crtc(self.crtc())).framedur_ns;
            self.clock.period.store(period.into(), Relaxed);
            self.clock.epoch.store(Monotonic::ktime_get(), Relaxed);
            bindings::drm_crtc_vblank_on_config(self.crtc(), &config);
        }
    }

    /// Delivers the events that are pending, and stops the timer. Vblanks may be off already.
    pub(in crate::kapi::drm) fn stop_vblank(&self) {
        // SAFETY: The CRTC and the timer are initialised. With vblanks off, nothing starts it.
        unsafe {
            bindings::drm_crtc_vblank_off(self.crtc());
            bindings::hrtimer_cancel(self.clock.timer.get());
        }
    }

    /// Sends a commit's event: at the next vblank if `wait` and there will be one, or else now.
    ///
    /// # Safety
    ///
    /// The caller hands `event` over.
    pub(super) unsafe fn complete(
        &self,
        event: *mut bindings::drm_pending_vblank_event,
        wait: bool,
    ) {
        let crtc = self.crtc();
        // SAFETY: By the contract. An armed event takes over the vblank reference.
        unsafe {
            let lock = &raw mut (*self.device().as_raw()).event_lock;
            bindings::ochre_spin_lock_irq(lock);
            if bindings::drm_crtc_vblank_get(crtc) != 0 {
                bindings::drm_crtc_send_vblank_event(crtc, event);
            } else if wait {
                bindings::drm_crtc_arm_vblank_event(crtc, event);
            } else {
                bindings::drm_crtc_send_vblank_event(crtc, event);
                bindings::drm_crtc_vblank_put(crtc);
            }
            bindings::ochre_spin_unlock_irq(lock);
        }
    }
}
