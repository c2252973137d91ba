// SPDX-License-Identifier: GPL-2.0

//! The three instruments: the guest's clock, QEMU's CPU time, and QEMU's trace of the device.

use std::collections::HashMap;
use std::fs::File;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use guest::Outcome;
use harness::host;

use crate::table::median;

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

/// The mean time of `step` in µs, over long enough to include what waits for the next tick.
fn slice(batch: u32, mut step: impl FnMut() -> Outcome) -> Outcome<f64> {
    const SPAN: Duration = Duration::from_millis(10);
    let start = Instant::now();
    // Batches hide the cost of the clock.
    let batches = repeat(SPAN, || (0..batch).try_for_each(|_| step()))?;
    Ok(micros(start.elapsed()) / batches / f64::from(batch))
}

/// The time of two system calls that no driver has a part in, which shows the host's speed.
fn yardstick() -> Outcome<f64> {
    slice(20, || Ok(File::open("/dev/null").map(drop)?))
}

/// The yardstick while the host leaves the machine alone.
static BEST_YARDSTICK: LazyLock<f64> = LazyLock::new(|| {
    let times = (0..200).map(|_| yardstick().expect("open /dev/null"));
    times.fold(f64::INFINITY, f64::min)
});

/// The time of `step` in µs, at the host's full speed.
///
/// A shared host halves the speed of a core for seconds at a time. So slices of the work alternate
/// with slices of the yardstick, and each is scaled by the one after it.
pub fn time_each(batch: u32, mut step: impl FnMut() -> Outcome) -> Outcome<f64> {
    let (unit, mut times) = (*BEST_YARDSTICK, Vec::new());
    repeat(WARM_UP, &mut step)?;
    repeat(TIMED, || {
        times.push(slice(batch, &mut step)? / yardstick()? * unit);
        Ok(())
    })?;
    Ok(median(&times).expect("a slice"))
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
