// SPDX-License-Identifier: GPL-2.0

//! The host's side of the display. Any process of any user may call these at any time.
//!
//! After each test the host reconnects every head at its first size, plugs the device back in and
//! stops tracing.

use std::os::unix::net::UnixStream;
use std::time::Duration;

use anyhow::{Context, anyhow};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
pub use serde_json::{Value, json};

use crate::protocol::{Frame, Reply, Request, SOCKET, View};
use crate::{Picture, Result};

fn relay() -> Result<UnixStream> {
    UnixStream::connect(SOCKET).context("cannot reach the host")
}

/// Sends a request with its payload, and returns the answer with its own.
pub fn exchange<T: DeserializeOwned>(request: &Request, payload: Vec<u8>) -> Result<(T, Vec<u8>)> {
    exchange_on(&mut relay()?, request, payload)
}

fn exchange_on<T: DeserializeOwned>(
    relay: &mut UnixStream,
    request: &Request,
    payload: Vec<u8>,
) -> Result<(T, Vec<u8>)> {
    Frame::new(request, payload)?.write(relay)?;
    let frame = Frame::read(relay).context("the host did not answer")?;
    let reply: Reply = serde_json::from_slice(&frame.header)?;
    let value = reply.map_err(|message| anyhow!(message))?;
    Ok((serde_json::from_value(value)?, frame.payload))
}

/// Sends a request that carries no pixels either way.
pub fn call<T: DeserializeOwned>(request: &Request) -> Result<T> {
    Ok(exchange(request, Vec::new())?.0)
}

fn look(head: u32, view: View) -> Result<Picture> {
    let ((width, height), bytes) = exchange(&Request::Screen { head, view }, Vec::new())?;
    Picture::from_bytes(width, height, &bytes)
}

/// What a viewer of `head` sees now: only what was flushed, and without the host's cursor.
///
/// A virtio head that is off shows QEMU's notice, in grey on black.
pub fn screen(head: u32) -> Result<Picture> {
    look(head, View::Flushed)
}

/// The host's copy of `head`, flushed or not. QEMU cannot dump the heads of a 3D host.
pub fn screendump(head: u32) -> Result<Picture> {
    look(head, View::Stored)
}

/// Waits until a viewer of `head` sees exactly `expected`. The host does the comparing, so this is
/// the cheapest check; on failure it saves both pictures.
pub fn expect_screen(head: u32, expected: &Picture) -> Result {
    let (size, limit) = (expected.size(), crate::patience());
    exchange::<()>(
        &Request::ExpectScreen { head, size, limit },
        expected.to_bytes(),
    )
    .map(drop)
}

/// Waits until what a viewer of `head` sees satisfies `accept`. On failure the host saves it.
pub fn wait_screen(
    head: u32,
    what: &str,
    mut accept: impl FnMut(&Picture) -> bool,
) -> Result<Picture> {
    crate::wait_for(what, || Ok(Some(screen(head)?).filter(&mut accept))).map_err(|error| {
        match save_screen(head, "seen") {
            Ok(path) => anyhow!("{error:#}; head {head} is saved as {path}"),
            Err(_) => error,
        }
    })
}

/// Saves what `head` shows as a PNG on the host, and returns its path there.
pub fn save_screen(head: u32, name: &str) -> Result<String> {
    call(&Request::SaveScreen {
        head,
        name: name.into(),
    })
}

/// The cursor that a virtio host draws over a head.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
pub struct Cursor {
    /// Whether the last cursor command named a resource.
    pub visible: bool,
    /// The position in the last cursor command.
    pub position: (i32, i32),
    pub hotspot: (u32, u32),
    /// The last image sent, as `0xAARRGGBB`; empty if there was none.
    #[serde(skip)]
    pub image: Picture,
}

/// The host's cursor on `head` now.
pub fn cursor(head: u32) -> Result<Cursor> {
    let ((cursor, (width, height)), bytes): ((Cursor, _), _) =
        exchange(&Request::Cursor { head }, Vec::new())?;
    let image = Picture::from_bytes(width, height, &bytes)?;
    Ok(Cursor { image, ..cursor })
}

/// Whether an item of the kernel's own workqueue is running. Its worker's name says so.
fn is_event_running() -> Result<bool> {
    let mut tasks = std::fs::read_dir("/proc")?.flatten();
    Ok(tasks.any(|task| {
        std::fs::read(task.path().join("comm")).is_ok_and(|name| name.ends_with(b"+events\n"))
    }))
}

/// Resizes the window of a virtio head, which also connects it. The guest hears of it a moment later.
pub fn resize(head: u32, width: u32, height: u32) -> Result {
    if crate::machine().driver == crate::Driver::Upstream {
        // virtio_gpu clears the device's event after announcing it, and loses a change in between.
        crate::wait_until("the last change", || Ok(!is_event_running()?))?;
    }
    call(&Request::Resize {
        head,
        size: (width, height),
    })
}

/// Connects a virtio head at the machine's size.
pub fn connect(head: u32) -> Result {
    let (width, height) = crate::machine().size;
    resize(head, width, height)
}

/// Disconnects a virtio head.
pub fn disconnect(head: u32) -> Result {
    resize(head, 0, 0)
}

/// Types letters at a viewer of `head` for about `span`, each once the one before has been shown.
/// Returns the time from each key press to the first changed pixel.
pub fn type_letters(head: u32, span: Duration) -> Result<Vec<Duration>> {
    call(&Request::Type { head, span })
}

/// Views `head` for `span`, and returns how often the picture changed.
pub fn watch(head: u32, span: Duration) -> Result<u64> {
    call(&Request::Watch { head, span })
}

/// Pulls the first card out of its slot, where [`crate::Device::is_pluggable`], and waits until it is gone.
pub fn unplug() -> Result {
    call(&Request::Unplug)
}

/// Puts it back. The guest probes it a moment later.
pub fn plug() -> Result {
    call(&Request::Plug)
}

/// Runs a QMP command. The cards' ids are `gpu0`, `gpu1` and so on.
pub fn qmp(command: &str, arguments: Value) -> Result<Value> {
    call(&Request::Qmp {
        command: command.into(),
        arguments,
    })
}

/// Suspends the machine to RAM, and returns once the host has woken it.
pub fn suspend() -> Result {
    std::fs::write("/sys/power/mem_sleep", "deep").context("this machine has no S3")?;
    enter_sleep_state("mem")
}

/// Writes `state` to `/sys/power/state`.
pub fn enter_sleep_state(state: &str) -> Result {
    with_link_idle(false, || std::fs::write("/sys/power/state", state))?
        .with_context(|| format!("cannot sleep in state {state}"))
}

/// Keeps the link idle while `sleep` runs, since a reset loses what is under way. The host wakes
/// the machine from S3 unasked. With `wake_by_key`, it also presses Shift if the machine falls idle.
pub fn with_link_idle<T>(wake_by_key: bool, sleep: impl FnOnce() -> T) -> Result<T> {
    let mut held = relay()?;
    let request = if wake_by_key {
        Request::HoldUntilKey
    } else {
        Request::Hold
    };
    exchange_on::<()>(&mut held, &request, Vec::new())?;
    // A resume restores every BAR.
    with_second_cpu_off(sleep)
}

/// If one emulated CPU moves a PCI BAR while another touches its APIC, QEMU can abort, or lose the
/// end of an interrupt, after which that CPU takes no more from devices.
pub fn with_second_cpu_off<T>(work: impl FnOnce() -> T) -> Result<T> {
    const SWITCH: &str = "/sys/devices/system/cpu/cpu1/online";
    std::fs::write(SWITCH, "0")?;
    let result = work();
    std::fs::write(SWITCH, "1")?;
    Ok(result)
}

/// The CPU time that QEMU has used, the guest's included.
pub fn cpu_time() -> Result<Duration> {
    call(&Request::CpuTime)
}

/// Starts recording QEMU's trace events with these names or patterns, such as `virtio_gpu_cmd_*`
/// and `virtio_queue_notify`. They count what any driver asks of the device.
pub fn trace_start(events: &[&str]) -> Result {
    let events = events.iter().map(|&event| event.into()).collect();
    call(&Request::TraceStart { events })
}

/// Stops recording, and returns a line per event: its name, then its details.
pub fn trace_stop() -> Result<Vec<String>> {
    call(&Request::TraceStop)
}
