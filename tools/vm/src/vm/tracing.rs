// SPDX-License-Identifier: GPL-2.0

//! Turning QEMU's trace events on and off, and collecting them.

use harness::Result;
use serde_json::json;

use super::Vm;
use crate::trace::{CURSOR_EVENT, MARK_EVENT};

impl Vm {
    /// What QEMU said, if it has refused the guest an access to a register.
    pub fn take_refusal(&self) -> Option<String> {
        self.trace.events().refusal.take()
    }

    /// Starts following the cursor. It costs QEMU time, so only tests have it.
    pub fn follow_cursor(&mut self) -> Result {
        self.follows_cursor = true;
        self.set_tracing(CURSOR_EVENT, true)
    }

    fn set_tracing(&self, name: &str, enable: bool) -> Result {
        self.qmp
            .run(
                "trace-event-set-state",
                json!({ "name": name, "enable": enable }),
            )
            .map(drop)
    }

    /// Waits until every event so far has been read.
    pub(super) fn catch_up_on_trace(&self) -> Result {
        let before = self.trace.events().marks;
        self.set_tracing(MARK_EVENT, true)?;
        self.qmp.run("query-name", json!({}))?;
        self.wait_until("QEMU's trace", || Ok(self.trace.events().marks > before))
    }

    pub fn trace_start(&self, events: &[String]) -> Result {
        self.trace.events().wanted.extend_from_slice(events);
        events
            .iter()
            .try_for_each(|event| self.set_tracing(event, true))
    }

    pub fn trace_stop(&self) -> Result<Vec<String>> {
        let wanted = self.trace.events().wanted.clone();
        for event in &wanted {
            // A name that could not be enabled has been reported already.
            let _ = self.set_tracing(event, false);
        }
        self.set_tracing(CURSOR_EVENT, self.follows_cursor)?;
        self.catch_up_on_trace()?;
        let mut events = self.trace.events();
        events.wanted.clear();
        Ok(std::mem::take(&mut events.recorded))
    }
}
