// SPDX-License-Identifier: GPL-2.0

//! Learning when the text console is due on the screen.
//!
//! ```
//! use crate::kapi::vt::{self, Alarm};
//!
//! /// Whether the console is due now. If it is not, `alarm` goes off when it is.
//! fn is_due(alarm: &Alarm) -> bool {
//!     alarm.arm();
//!     vt::is_in_text_mode()
//! }
//! ```

use super::{bindings, worker::Worker};
use kernel::{
    error::to_result,
    prelude::*,
    sync::{
        atomic::{Atomic, Full, Relaxed},
        Arc,
    },
    types::Opaque,
};

/// # Safety
///
/// `terminal` is null or live.
unsafe fn shows_text(terminal: *const bindings::vc_data) -> bool {
    // SAFETY: The terminal is live, and its mode changes only under the console's lock.
    !terminal.is_null() && u32::from(unsafe { (*terminal).vc_mode }) == bindings::KD_TEXT
}

/// Whether no program has claimed the foreground terminal for graphics.
pub(crate) fn is_in_text_mode() -> bool {
    if cfg!(not(CONFIG_VT)) {
        return false;
    }
    // SAFETY: This has no precondition.
    unsafe { bindings::console_lock() };
    // SAFETY: The lock protects the variable.
    let foreground = unsafe { bindings::fg_console } as usize;
    let slot = (&raw const bindings::vc_cons).cast::<bindings::vc>();
    let slot = slot.wrapping_add(foreground);
    // SAFETY: The foreground terminal has a slot, which the lock protects.
    let terminal = unsafe { (*slot).d };
    // SAFETY: A terminal is freed only under the lock.
    let is_text = unsafe { shows_text(terminal) };
    // SAFETY: This task took the lock above.
    unsafe { bindings::console_unlock() };
    is_text
}

/// Once it is armed, wakes a worker when a terminal in text mode is next drawn or switched to.
///
/// # Invariants
///
/// `block` is registered.
#[pin_data(PinnedDrop)]
#[repr(C)]
pub(crate) struct Alarm {
    #[pin]
    block: Opaque<bindings::notifier_block>,
    is_armed: Atomic<bool>,
    worker: Arc<Worker>,
}

// SAFETY: The chain locks the block, which belongs to no thread.
unsafe impl Send for Alarm {}

impl Alarm {
    pub(crate) fn new(worker: Arc<Worker>) -> Result<Pin<KBox<Self>>> {
        let alarm = pin_init!(Self {
            block: Opaque::new(bindings::notifier_block {
                notifier_call: Some(Self::notify),
                ..Default::default()
            }),
            is_armed: Atomic::new(false),
            worker,
        });
        let alarm = KBox::pin_init(alarm, GFP_KERNEL)?;
        if cfg!(CONFIG_VT) {
            // SAFETY: The block is pinned, and is unregistered before it is freed.
            to_result(unsafe { bindings::register_vt_notifier(alarm.block.get()) })?;
        }
        Ok(alarm)
    }

    pub(crate) fn arm(&self) {
        self.is_armed.xchg(true, Full);
    }

    /// # Safety
    ///
    /// Called by the chain, in any context, with the block of an [`Alarm`].
    unsafe extern "C" fn notify(
        block: *mut bindings::notifier_block,
        event: c_ulong,
        details: *mut c_void,
    ) -> c_int {
        // SAFETY: The block is the first field, and unregistering waits for this function.
        let this = unsafe { &*block.cast::<Self>() };
        // SAFETY: Every event of this chain comes with such a struct.
        let terminal = unsafe { (*details.cast::<bindings::vt_notifier_param>()).vc };
        if event == bindings::VT_UPDATE as c_ulong
            // SAFETY: The terminal that has been updated is live.
            && unsafe { shows_text(terminal) }
            && this.is_armed.xchg(false, Relaxed)
        {
            this.worker.wake();
        }
        bindings::NOTIFY_DONE as c_int
    }
}

#[pinned_drop]
impl PinnedDrop for Alarm {
    fn drop(self: Pin<&mut Self>) {
        if cfg!(CONFIG_VT) {
            // SAFETY: The block is initialised. The chain ignores one that it does not have.
            unsafe { bindings::unregister_vt_notifier(self.block.get()) };
        }
    }
}
