// SPDX-License-Identifier: GPL-2.0

//! Suspending through logind, which tells the desktop before and after.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;

use guest::{Outcome, node};
use harness::{host, machine, wait_until};

use crate::ochrectl::succeeds;
use crate::program::{command, patiently};

const HOOKS: &str = "/usr/lib/systemd/system-sleep";
const SET_ALARM: &str = "#!/bin/sh\n[ $1 = post ] || echo +20 >/sys/class/rtc/rtc0/wakealarm\n";

/// Returns once the machine has slept and woken.
pub fn suspend() -> Outcome {
    // S3 resets the adapter behind a firmware framebuffer, and only its own driver could set it up.
    if machine().device.is_firmware() {
        fs::write("/sys/power/mem_sleep", "s2idle")?;
        // The host cannot tell that a guest is in that state, so the guest's clock wakes it.
        let hook = format!("{HOOKS}/alarm");
        fs::create_dir_all(HOOKS)?;
        fs::write(&hook, SET_ALARM)?;
        fs::set_permissions(hook, Permissions::from_mode(0o755))?;
    } else {
        fs::write("/sys/power/mem_sleep", "deep")?;
    }
    let sleeps = || node::read("/sys/power/suspend_stats/success");
    let before = sleeps();
    host::with_link_idle(|| {
        succeeds(&mut command("systemctl suspend"));
        patiently(|| wait_until("the machine to sleep and wake", || Ok(sleeps() != before)))
    })?
}
