// SPDX-License-Identifier: GPL-2.0

//! Waking a guest from suspend-to-idle, of which QEMU knows nothing.

use std::time::{Duration, Instant};

use harness::Result;
use serde_json::json;

use crate::vm::Vm;

/// A key press during suspend would abort it, so wait until the guest has used no more than `IDLE`
/// of CPU time in a whole `PERIOD`.
const PERIOD: Duration = Duration::from_secs(5);
const IDLE: Duration = Duration::from_millis(500);

pub struct Waker {
    since: Instant,
    cpu_time: Duration,
}

impl Waker {
    pub fn new(vm: &Vm) -> Result<Self> {
        Ok(Self {
            since: Instant::now(),
            cpu_time: vm.cpu_time()?,
        })
    }

    pub fn press_if_idle(&mut self, vm: &Vm) -> Result {
        if self.since.elapsed() < PERIOD {
            return Ok(());
        }
        let before = std::mem::replace(self, Self::new(vm)?);
        if self.cpu_time - before.cpu_time <= IDLE {
            let shift = json!({ "keys": [{ "type": "qcode", "data": "shift" }] });
            vm.qmp.run("send-key", shift)?;
        }
        Ok(())
    }
}
