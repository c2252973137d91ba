// SPDX-License-Identifier: GPL-2.0

//! The three instruments: the guest's clock, QEMU's CPU time, and QEMU's trace of the device.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use guest::Outcome;
use harness::host;

/// Long enough for work that a driver put off to the next refresh.
const SETTLE: Duration = Duration::from_millis(50);

pub fn micros(duration: Duration) -> f64 {
    duration.as_secs_f64() * 1e6
}

/// The emulator translates code when it first runs, and a module's is new after each load.
pub const WARM_UP: Duration = Duration::from_millis(500);
pub const TIMED: Duration = Duration::from_secs(2);

/// Runs `step` until `span` has passed, and returns how often that was.
pub fn repeat(span: Duration, mut step: impl FnMut() -> Outcome) -> Outcome<f64> {
    let (start, mut steps) = (Instant::now(), 0);
    while start.elapsed() < span {
        step()?;
        steps += 1;
    }
    Ok(steps.into())
}

/// The time of `step` in µs while the host leaves the machine alone.
///
/// A shared host halves the speed of a core for tenths of a second at a time, and often for more
/// than half of a run. So this is the mean of the slice that a tenth of all slices beat.
pub fn time_each(batch: u32, mut step: impl FnMut() -> Outcome) -> Outcome<f64> {
    /// Long enough to include what the kernel puts off to its next tick.
    const SLICE: Duration = Duration::from_millis(20);
    repeat(WARM_UP, &mut step)?;
    let mut times = Vec::new();
    repeat(TIMED, || {
        let start = Instant::now();
        // Batches hide the cost of the clock.
        let batches = repeat(SLICE, || (0..batch).try_for_each(|_| step()))?;
        times.push(micros(start.elapsed()) / batches / f64::from(batch));
        Ok(())
    })?;
    times.sort_by(f64::total_cmp);
    Ok(times[times.len() / 10])
}

/// The means for one step.
pub struct Cost {
    pub wall: Duration,
    /// Of the guest and of the emulated device together.
    pub cpu: Duration,
}

/// `work` is told how long to go on, and returns how many steps it made.
pub fn cost(mut work: impl FnMut(Duration) -> Outcome<f64>) -> Outcome<Cost> {
    work(WARM_UP)?;
    cost_over(TIMED, work)
}

/// Like [`cost`], for work that is warm.
pub fn cost_over(span: Duration, work: impl FnOnce(Duration) -> Outcome<f64>) -> Outcome<Cost> {
    let (cpu_before, start) = (host::cpu_time()?, Instant::now());
    let steps = work(span)?;
    Ok(Cost {
        wall: start.elapsed().div_f64(steps),
        cpu: host::cpu_time()?.saturating_sub(cpu_before).div_f64(steps),
    })
}

/// What a driver asked of a virtio GPU.
#[derive(Debug, Default, PartialEq)]
pub struct Traffic {
    pub commands: u32,
    pub notifications: u32,
    pub flushed_pixels: u32,
    pub resources_created: u32,
}

pub fn traffic(work: impl FnOnce() -> Outcome) -> Outcome<Traffic> {
    std::thread::sleep(SETTLE);
    host::trace_start(&[
        "virtio_gpu_cmd_*",
        "virtio_gpu_update_cursor",
        "virtio_queue_notify",
    ])?;
    work()?;
    std::thread::sleep(SETTLE);
    Ok(Traffic::parse(&host::trace_stop()?))
}

impl Traffic {
    fn parse(lines: &[String]) -> Self {
        let mut traffic = Self::default();
        // The trace names devices by address. The GPU is the one whose notifications are most
        // often followed by a GPU command. Each entry counts those, and then all of them.
        let mut devices = HashMap::<&str, (u32, u32)>::new();
        let mut just_notified = None;
        for line in lines {
            let words: Vec<_> = line
                .split([' ', ','])
                .filter(|word| !word.is_empty())
                .collect();
            let after = |key| {
                words
                    .iter()
                    .skip_while(|&&word| word != key)
                    .nth(1)
                    .copied()
            };
            let side = |key| {
                after(key)
                    .and_then(|word| word.parse::<u32>().ok())
                    .expect("a size")
            };
            match words.first().copied() {
                Some("virtio_queue_notify") => {
                    let device = after("vdev").expect("a device");
                    devices.entry(device).or_default().1 += 1;
                    just_notified = Some(device);
                    continue;
                }
                Some("virtio_gpu_cmd_res_flush") => traffic.flushed_pixels += side("w") * side("h"),
                Some("virtio_gpu_cmd_res_create_2d") => traffic.resources_created += 1,
                _ => {}
            }
            traffic.commands += 1;
            if let Some(device) = just_notified.take() {
                devices.entry(device).or_default().0 += 1;
            }
        }
        let gpu = devices
            .into_values()
            .filter(|&(followed, _)| followed > 0)
            .max();
        traffic.notifications = gpu.map_or(0, |(_, all)| all);
        traffic
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn other_devices_notifications_are_left_out() {
        let lines = [
            "virtio_queue_notify vdev 0xa n 3 vq 0x1",
            "virtio_queue_notify vdev 0xa n 3 vq 0x1",
            "virtio_queue_notify vdev 0xb n 0 vq 0x2",
            "virtio_gpu_cmd_res_xfer_toh_2d res 0x3",
            "virtio_gpu_cmd_res_flush res 0x3, w 64, h 32, x 7, y 9",
        ];
        let expected = Traffic {
            commands: 2,
            notifications: 1,
            flushed_pixels: 2048,
            resources_created: 0,
        };
        assert_eq!(Traffic::parse(&lines.map(String::from)), expected);
    }
}
