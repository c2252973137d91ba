// SPDX-License-Identifier: GPL-2.0

//! Keeping a virtio host at work, so that its interrupts arrive at any moment.

use std::time::Duration;
use std::{fs, thread};

use rustix::thread::{CpuSet, sched_setaffinity};

use crate::sys::{DRM_MODE_PAGE_FLIP_ASYNC, DRM_MODE_PAGE_FLIP_EVENT};
use crate::{Card, Format, Outcome, Result, mode_size, paint};

fn stay_on(cpu: usize) -> Result<()> {
    let mut cpus = CpuSet::new();
    cpus.set(cpu);
    sched_setaffinity(None, &cpus)
}

fn interrupt_the_first_cpu() -> Outcome {
    for irq in fs::read_dir("/proc/irq")? {
        // Some interrupts cannot be moved.
        let _ = fs::write(irq?.path().join("smp_affinity"), "1");
    }
    Ok(())
}

/// Flips whole frames without a pause on the first CPU, which takes the interrupts, while the
/// second runs `remove`. That has to take the device away.
pub fn amid_flips(remove: impl FnOnce() -> Outcome) -> Outcome {
    let card = Card::open();
    let head = card.heads()[0];
    let mode = card.preferred_mode(&head);
    let framebuffer = card.framebuffer_of(&paint::pattern(mode_size(&mode), 1), Format::Xrgb8888);
    card.show(&head, &mode, &framebuffer)?;
    let flip = || {
        let flags = DRM_MODE_PAGE_FLIP_ASYNC | DRM_MODE_PAGE_FLIP_EVENT;
        (card.page_flip(&head, framebuffer.id, flags, 0)).map(|()| card.next_flip())
    };
    interrupt_the_first_cpu()?;
    flip()?;
    stay_on(1)?;
    thread::scope(|scope| {
        scope.spawn(|| {
            stay_on(0).expect("move to the first CPU");
            while flip().is_ok() {}
        });
        thread::sleep(Duration::from_millis(30));
        remove()
    })
}
