// SPDX-License-Identifier: GPL-2.0

//! Unplugging the first card, and plugging it back in.

use std::sync::atomic::Ordering;

use anyhow::ensure;
use harness::Result;
use serde_json::json;

use super::Vm;
use crate::display;

impl Vm {
    pub(super) fn is_unplugged(&self) -> bool {
        self.unplugged.load(Ordering::Relaxed)
    }

    pub fn unplug(&self) -> Result {
        self.qmp
            .run("device_del", json!({ "id": display::card_id(0) }))?;
        self.wait_until(
            "the guest to let go of the card",
            || Ok(self.is_unplugged()),
        )
    }

    pub fn plug(&self) -> Result {
        let line = format!("device_add {}", display::device(&self.machine, 0));
        let said = self
            .qmp
            .run("human-monitor-command", json!({ "command-line": line }))?;
        ensure!(said == "", "{line}: {said}");
        self.unplugged.store(false, Ordering::Relaxed);
        Ok(())
    }
}
