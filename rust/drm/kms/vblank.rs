// SPDX-License-Identifier: GPL-2.0

//! Vertical blanking, from a timer.
//!
//! The core's timer helper starts a new phase each time that it is enabled, so it has to keep
//! running to stay regular. Here vblanks lie at the multiples of the refresh period. The core can
//! then count those that it did not see, and the timer runs only while someone waits. Heads with
//! the same rate also share their interrupts.

use super::Crtc;
use crate::kapi::bindings;
use core::mem::offset_of;
use kernel::{
    prelude::*,
    sync::atomic::{Atomic, Relaxed},
    time::{ClockSource, Delta, Monotonic},
    types::Opaque,
};

/// The grid of a head's vblanks, in nanoseconds. It changes only while vblanks are off.
pub(super) struct Clock {
    timer: Opaque<bindings::hrtimer>,
    /// The mode set counts as a vblank, so that no timestamp goes back behind the old mode's.
    start: Atomic<i64>,
    period: Atomic<i64>,
    /// Whether the core wants vblanks.
    enabled: Atomic<bool>,
}

impl Clock {
    pub(super) fn new() -> Self {
        Self {
            timer: Opaque::zeroed(),
            start: Atomic::new(0),
            period: Atomic::new(0),
            enabled: Atomic::new(false),
        }
    }

    /// # Safety
    ///
    /// This is the only call, and the clock is part of a pinned CRTC.
    pub(super) unsafe fn init(&self) {
        let (clock, mode) = (Monotonic::ID, bindings::hrtimer_mode_HRTIMER_MODE_ABS);
        // SAFETY: The timer is unused, and stays where `tick()` can find its CRTC.
        unsafe { bindings::hrtimer_setup(self.timer.get(), Some(tick), clock, mode) };
    }

    fn period(&self) -> i64 {
        // No valid mode is faster than 1 ms, which is also the period before the first mode.
        self.period
            .load(Relaxed)
            .max(Delta::from_millis(1).as_nanos())
    }

    fn last_vblank(&self) -> i64 {
        let now = Monotonic::ktime_get();
        now - now % self.period()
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
/// `timer` belongs to a live CRTC.
unsafe extern "C" fn tick(timer: *mut bindings::hrtimer) -> bindings::hrtimer_restart {
    let raw = timer.wrapping_byte_sub(offset_of!(Crtc, clock.timer));
    // SAFETY: That is where a CRTC has its timer.
    let crtc = unsafe { Crtc::from_raw(raw.cast()) };
    // SAFETY: The CRTC is live, and has vblank support.
    if unsafe { bindings::drm_crtc_handle_vblank(crtc.as_raw()) } {
        crtc.report_crc();
    }
    // The core has just disabled vblanks if no one wanted this one.
    if crtc.clock.enabled.load(Relaxed) {
        // Starting the timer, unlike forwarding it, may race with `enable()` doing the same.
        crtc.clock.arm();
    }
    bindings::hrtimer_restart::HRTIMER_NORESTART
}

/// # Safety
///
/// Called by the core, as `drm_crtc_funcs::enable_vblank`.
pub(super) unsafe extern "C" fn enable(crtc: *mut bindings::drm_crtc) -> c_int {
    // SAFETY: Only a `Crtc` has this callback.
    let clock = &unsafe { Crtc::from_raw(crtc) }.clock;
    clock.enabled.store(true, Relaxed);
    clock.arm();
    0
}

/// The core holds locks that [`tick`] takes, so this cannot wait for the timer. A tick that is
/// under way or due is the last.
///
/// # Safety
///
/// Called by the core, as `drm_crtc_funcs::disable_vblank`.
pub(super) unsafe extern "C" fn disable(crtc: *mut bindings::drm_crtc) {
    // SAFETY: Only a `Crtc` has this callback.
    let clock = &unsafe { Crtc::from_raw(crtc) }.clock;
    clock.enabled.store(false, Relaxed);
}

/// # Safety
///
/// Called by the core, as `drm_crtc_funcs::get_vblank_timestamp`.
pub(super) unsafe extern "C" fn timestamp(
    crtc: *mut bindings::drm_crtc,
    _max_error: *mut c_int,
    time: *mut bindings::ktime_t,
    _in_interrupt: bool,
) -> bool {
    // SAFETY: Only a `Crtc` has this callback.
    let clock = &unsafe { Crtc::from_raw(crtc) }.clock;
    let last = clock.last_vblank().max(clock.start.load(Relaxed));
    // SAFETY: The core passes a place for the time.
    unsafe { time.write(last) };
    true
}

impl Crtc {
    /// The time between vblanks in the latest mode.
    pub(crate) fn refresh_period(&self) -> Delta {
        Delta::from_nanos(self.clock.period())
    }

    /// # Safety
    ///
    /// Vblanks are off, and `mode` is the valid mode of the commit that is being carried out.
    pub(super) unsafe fn start_vblank(&self, mode: &bindings::drm_display_mode) {
        // A client's interlaced mode has its lines halved already, and the core would halve again.
        let mut whole = bindings::drm_display_mode::default();
        // SAFETY: Both modes are valid, and the copy is ours.
        unsafe { bindings::drm_mode_copy(&mut whole, mode) };
        // SAFETY: The copy is ours.
        unsafe { bindings::drm_mode_set_crtcinfo(&mut whole, 0) };
        // SAFETY: With vblanks off, and one commit at a time, nothing else uses the constants.
        unsafe { bindings::drm_calc_timestamping_constants(self.as_raw(), &whole) };
        // SAFETY: The CRTC is live, and has vblank support.
        let vblank = unsafe { bindings::drm_crtc_vblank_crtc(self.as_raw()) };
        // The core counts with this value, so the grid has to use the very same.
        // SAFETY: The struct lives as long as the device, and only the call above writes the field.
        let period = unsafe { (*vblank).framedur_ns };
        self.clock.period.store(period.into(), Relaxed);
        self.clock.start.store(Monotonic::ktime_get(), Relaxed);
        // With `disable_immediate`, any positive delay stops vblanks at the first unwanted one.
        let config = bindings::drm_vblank_crtc_config {
            offdelay_ms: 1,
            disable_immediate: true,
        };
        // SAFETY: Vblanks are off, and the core copies the configuration.
        unsafe { bindings::drm_crtc_vblank_on_config(self.as_raw(), &config) };
    }

    /// Delivers the events that are pending, and stops the timer. Vblanks may be off already.
    pub(in crate::kapi::drm) fn stop_vblank(&self) {
        // SAFETY: The CRTC is live, and has vblank support.
        unsafe { bindings::drm_crtc_vblank_off(self.as_raw()) };
        // SAFETY: The timer is initialised. With vblanks off, nothing starts it again.
        unsafe { bindings::hrtimer_cancel(self.clock.timer.get()) };
    }

    /// Sends a commit's event: at the next vblank if `wait` and there will be one, or else now.
    ///
    /// # Safety
    ///
    /// The caller hands `event` over.
    pub(super) unsafe fn send_event(
        &self,
        event: *mut bindings::drm_pending_vblank_event,
        wait: bool,
    ) {
        let crtc = self.as_raw();
        let _lock = self.device().lock_events();
        // SAFETY: The CRTC is live, and has vblank support.
        let running = unsafe { bindings::drm_crtc_vblank_get(crtc) } == 0;
        if running && wait {
            // SAFETY: The lock is held. The event is ours, and takes the vblank reference over.
            unsafe { bindings::drm_crtc_arm_vblank_event(crtc, event) };
        } else {
            // SAFETY: The lock is held, and the event is ours.
            unsafe { bindings::drm_crtc_send_vblank_event(crtc, event) };
            if running {
                // SAFETY: This gives up the reference that was taken above.
                unsafe { bindings::drm_crtc_vblank_put(crtc) };
            }
        }
    }
}
