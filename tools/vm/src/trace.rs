// SPDX-License-Identifier: GPL-2.0

//! Sorting QEMU's standard error into trace events that we asked for, and the rest, which is passed on.

use std::collections::HashMap;
use std::io::{BufRead, BufReader, Write};
use std::process::ChildStderr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};

use crate::display::virgl;

/// The only place where QEMU tells where the cursor is.
pub const CURSOR_EVENT: &str = "virtio_gpu_update_cursor";
/// An event triggered on purpose, as a barrier: once it is read, so are all earlier ones.
pub const MARK_EVENT: &str = "qmp_enter_query_name";
/// What QEMU says whenever Linux tells a virtio keyboard its rate of repeats.
const KEY_REPEAT_NOTICE: &str = "virtio_input_hid_handle_status: unknown type 20";
/// QEMU has refused an access to a device's registers. x86 reads zeros then, and arm64 aborts.
const REFUSAL: &str = "Blocked re-entrant IO";

/// Whether the cursor is visible, and where.
type CursorPlace = (bool, (i32, i32));

#[derive(Default)]
pub struct Events {
    /// Names or patterns being recorded.
    pub wanted: Vec<String>,
    pub recorded: Vec<String>,
    pub marks: u64,
    /// The last cursor state of each scanout.
    pub cursors: HashMap<u32, CursorPlace>,
    /// QEMU's message about a rejected register access. It reports only the first.
    pub refusal: Option<String>,
}

#[derive(Clone, Default)]
pub struct Trace(Arc<Mutex<Events>>);

impl Trace {
    pub fn events(&self) -> MutexGuard<'_, Events> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Reads `stderr` to its end on another thread.
    pub fn follow(&self, stderr: ChildStderr) -> JoinHandle<()> {
        let trace = self.clone();
        thread::spawn(move || {
            let lines = BufReader::new(stderr).split(b'\n').map_while(Result::ok);
            let others = lines
                .map(|line| String::from_utf8_lossy(&line).into_owned())
                .filter(|line| !trace.events().take_in(line));
            for line in virgl::without_recognition(others) {
                let _ = writeln!(std::io::stderr(), "{line}");
            }
        })
    }
}

impl Events {
    /// Returns whether the line was ours.
    fn take_in(&mut self, line: &str) -> bool {
        let (name, details) = line.split_once(' ').unwrap_or((line, ""));
        let wanted = self
            .wanted
            .iter()
            .any(|pattern| match pattern.split_once('*') {
                Some((start, _)) => name.starts_with(start),
                None => name == pattern,
            });
        if wanted {
            self.recorded.push(line.to_owned());
        }
        if line.contains(REFUSAL) {
            self.refusal = Some(line.to_owned());
        }
        match name {
            MARK_EVENT => self.marks += 1,
            CURSOR_EVENT => self.cursors.extend(parse_cursor(details)),
            // QEMU notes our own request to end, and its wait for a device that we start.
            _ => {
                return wanted
                    || line.ends_with("(ochre-vm)")
                    || line.contains("info: QEMU waiting for connection")
                    || line == KEY_REPEAT_NOTICE
                    || line == virgl::NO_GPU_NOTICE;
            }
        }
        true
    }
}

fn parse_cursor(details: &str) -> Option<(u32, CursorPlace)> {
    let field = |name| {
        details
            .split(", ")
            .find_map(|field| field.strip_prefix(name))
    };
    let position = (field("x ")?.parse().ok()?, field("y ")?.parse().ok()?);
    Some((
        field("scanout ")?.parse().ok()?,
        (field("res ")? != "0x0", position),
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_was_asked_for_is_kept_back() {
        let mut events = Events {
            wanted: vec!["virtio_gpu_cmd_*".into()],
            ..Events::default()
        };
        assert!(events.take_in("virtio_gpu_update_cursor scanout 1, x -3, y 40, move, res 0x5"));
        assert!(events.take_in("virtio_gpu_cmd_res_unref res 0x2"));
        assert!(!events.take_in("qemu-system-x86_64: warning: something"));
        assert_eq!(events.cursors[&1], (true, (-3, 40)));
        assert_eq!(events.recorded, ["virtio_gpu_cmd_res_unref res 0x2"]);
    }
}
