// SPDX-License-Identifier: GPL-2.0

//! Passing events on to the handlers that are to hear them.
//!
//! The core lets a filter hide an event from all later handlers, or from none. So this filter hides
//! each event from all of them, and calls the chosen handlers itself.

use super::{Audience, Event, Handle, Router};
use crate::kapi::bindings;
use core::mem::offset_of;
use kernel::prelude::*;

/// Never called. A handler that has this callback is a filter, which the core puts first.
pub(super) extern "C" fn keep(
    _: *mut bindings::input_handle,
    _: c_uint,
    _: c_uint,
    _: c_int,
) -> bool {
    false
}

/// # Safety
///
/// Called by the core, as `input_handle::handle_events` of a `Handle<T>`: under RCU and the
/// device's event lock, with `count` values.
pub(super) unsafe extern "C" fn handle_events<T: Router>(
    raw: *mut bindings::input_handle,
    values: *mut bindings::input_value,
    count: c_uint,
) -> c_uint {
    // SAFETY: The C handle is the first field, and RCU keeps the whole alive.
    let handle = unsafe { Handle::<T>::around(raw, 0) };
    if handle.is_idle() {
        return count;
    }
    let device = handle.device();
    // SAFETY: The device is passing events on, so it is live.
    let head = unsafe { &raw mut (*device).h_list };
    // SAFETY: The list is read under RCU.
    if unsafe { bindings::ochre_list_next_rcu(head) } != handle.link() {
        handle.move_to_front_soon();
    }
    // SAFETY: The core passes `count` values, and leaves them alone meanwhile.
    for value in unsafe { core::slice::from_raw_parts(values, count as usize) } {
        let event = match (u32::from(value.type_), value.value) {
            (bindings::EV_KEY, 0) => Event::Release(value.code),
            (bindings::EV_KEY, 2) => Event::Repeat(value.code),
            (bindings::EV_KEY, _) => Event::Press(value.code),
            _ => Event::Other,
        };
        // SAFETY: The link is in that list, or was when this RCU section began. The lock is held.
        if unsafe { deliver(handle.link(), head, value, handle.route(event)) } {
            // SAFETY: The device is live, and its event lock is held.
            unsafe { time_repeats(device, event) };
        }
    }
    0
}

/// Gives a value to the handles after `link`, and returns whether no other filter kept it.
///
/// # Safety
///
/// `link` leads along a device's list of handles to its `head`. RCU and the event lock are held.
unsafe fn deliver(
    mut link: *mut bindings::list_head,
    head: *mut bindings::list_head,
    value: &bindings::input_value,
    audience: Audience,
) -> bool {
    // A filter may write to what it is given.
    let mut value = bindings::input_value { ..*value };
    loop {
        // SAFETY: RCU keeps every link on the way valid.
        link = unsafe { bindings::ochre_list_next_rcu(link) };
        if link == head {
            return true;
        }
        let handle = link
            .wrapping_byte_sub(offset_of!(bindings::input_handle, d_node))
            .cast::<bindings::input_handle>();
        // SAFETY: RCU keeps the handle alive.
        let open = unsafe { &raw const (*handle).open };
        // SAFETY: The count is live. The core too reads it while another task may change it.
        if unsafe { open.read_volatile() } == 0 {
            continue;
        }
        // SAFETY: The handle is live, and its handler is constant.
        let handler = unsafe { (*handle).handler };
        // SAFETY: A handler outlives its handles.
        if !unsafe { belongs_to(audience, handler) } {
            continue;
        }
        // SAFETY: The handle is live, and this is constant while it is open.
        let callback = unsafe { (*handle).handle_events };
        // SAFETY: The core would call it in the same way, under the same locks.
        if callback.is_some_and(|callback| unsafe { callback(handle, &mut value, 1) } == 0) {
            return false;
        }
    }
}

/// # Safety
///
/// `handler` is registered.
unsafe fn belongs_to(audience: Audience, handler: *const bindings::input_handler) -> bool {
    match audience {
        Audience::All => true,
        Audience::AllButConsole => {
            // SAFETY: The handler is live, and its name is constant.
            let name = unsafe { (*handler).name };
            // SAFETY: A name is a C string that lives as long as its handler.
            name.is_null() || unsafe { CStr::from_char_ptr(name) } != c"kbd"
        }
        // Only the handlers that make nodes have minor numbers: evdev, mousedev and joydev.
        // SAFETY: The handler is live, and the flag is constant.
        Audience::UserSpace => unsafe { (*handler).legacy_minors },
    }
}

/// Runs the device's timer for repeating keys, as the core does for events that no filter keeps.
///
/// # Safety
///
/// `device` is live, and its event lock is held.
unsafe fn time_repeats(device: *mut bindings::input_dev, event: Event) {
    // SAFETY: The device is live.
    let timer = unsafe { &raw mut (*device).timer };
    // SAFETY: The device is live, and its kinds of event are constant.
    let [kinds] = unsafe { (*device).evbit };
    // Hardware that repeats by itself leaves the timer without a function.
    // SAFETY: The timer is live, and its function is set before the device is registered.
    if kinds & (1 << bindings::EV_REP) == 0 || unsafe { (*timer).function }.is_none() {
        return;
    }
    // SAFETY: The event lock protects these.
    let [delay, period] = unsafe { (*device).rep };
    match event {
        Event::Press(code) if delay > 0 && period > 0 => {
            // SAFETY: The event lock protects this.
            unsafe { (*device).repeat_key = code.into() };
            // SAFETY: The timer is initialised. The core stops it after the last disconnect.
            unsafe { bindings::ochre_mod_timer_msecs(timer, delay.unsigned_abs()) };
        }
        Event::Release(_) => {
            // SAFETY: The timer is initialised.
            unsafe { bindings::timer_delete(timer) };
        }
        _ => (),
    }
}
