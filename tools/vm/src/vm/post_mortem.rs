// SPDX-License-Identifier: GPL-2.0

//! Saving the kernel's log with the state of the interrupt controllers.

use std::fs;

use harness::{Arch, Result};
use serde_json::json;

use super::Vm;
use crate::{output, qemu};

impl Vm {
    /// Saves the kernel's log, and says where.
    pub fn save_log(&self) -> Result<String> {
        let path = output::path(&format!("{}.log", self.name))?;
        let log = fs::read(self.file(qemu::LOG))?;
        fs::write(&path, [log, self.interrupt_controllers().into()].concat())?;
        Ok(output::outside(&path))
    }

    /// An interrupt that stays in service shows that QEMU has lost the write that ends it.
    fn interrupt_controllers(&self) -> String {
        let state = |cpu| {
            let line = json!({ "command-line": format!("info lapic {cpu}") });
            let said = self.qmp.run("human-monitor-command", line).ok()?;
            Some(said.as_str()?.to_owned())
        };
        let cpus = if self.machine.arch == Arch::X86_64 {
            0..2
        } else {
            0..0
        };
        cpus.filter_map(state).collect()
    }
}
