// SPDX-License-Identifier: GPL-2.0

//! What someone at a VNC viewer feels: typing in a terminal, and a video in a window.

use std::fs;
use std::process::Stdio;
use std::thread::sleep;
use std::time::Duration;

use anyhow::anyhow;
use guest::program::Program;
use guest::session::Session;
use guest::{Outcome, vt};
use harness::{host, poll};
use rustix::process::Signal;

use crate::measure::{cost_over, traffic};
use crate::table::{Sample, median};

/// A frame takes the emulated compositor far longer than a flip takes the driver.
const WARM_UP: Duration = Duration::from_secs(2);
const TIMED: Duration = Duration::from_secs(6);
const TRACED: Duration = Duration::from_secs(2);
const STARTUP: Duration = Duration::from_secs(120);

/// The name of the socket that both compositors choose.
const DISPLAY: &str = "wayland-1";

/// A clock in a bar would be drawn during the measurements.
pub fn weston() -> Outcome<Vec<Sample>> {
    let config = "[shell]\npanel-position=none\nstartup-animation=none\n[input-method]\npath=\n";
    measure("weston", config)
}

/// With llvmpipe's threads, sway shows half-drawn frames on either driver.
pub fn sway() -> Outcome<Vec<Sample>> {
    let config = "xwayland disable\nfor_window [app_id=\".\"] floating enable\n";
    measure("env LP_NUM_THREADS=0 sway", config)
}

fn start(session: &Session, line: &str) -> Outcome<Program> {
    let mut command = session.command(line);
    Program::start(command.stdout(Stdio::null()).stderr(Stdio::null()))
}

fn measure(compositor: &str, config: &str) -> Outcome<Vec<Sample>> {
    let session = Session::new()?;
    let path = session.path("config");
    fs::write(&path, config)?;
    vt::switch_to(2)?;
    let line = format!("{compositor} --config={}", path.display());
    let mut compositor = start(&session, &line)?;
    poll(STARTUP, "the compositor", || {
        Ok(fs::exists(session.path(DISPLAY))?.then_some(()))
    })?;
    let client = |line: &str| start(&session, &format!("env WAYLAND_DISPLAY={DISPLAY} {line}"));

    let mut terminal = client("foot")?;
    let mut samples = typing()?;
    terminal.end(Signal::TERM)?;
    wait_until_idle()?;

    let clip = session.path("clip.y4m");
    fs::write(&clip, moving_bars())?;
    let options = "--no-config --load-scripts=no --osc=no --vo=wlshm --loop";
    let mut player = client(&format!("mpv {options} {}", clip.display()))?;
    samples.extend(video()?);
    player.end(Signal::KILL)?;
    compositor.end(Signal::TERM)?;
    Ok(samples)
}

/// Programs have finished starting once the machine has nothing to do.
fn wait_until_idle() -> Outcome {
    const SPAN: Duration = Duration::from_millis(500);
    Ok(poll(STARTUP, "the machine to fall idle", || {
        let before = host::cpu_time()?;
        sleep(SPAN);
        Ok((host::cpu_time()? - before < SPAN / 5).then_some(()))
    })?)
}

fn millis(duration: &Duration) -> f64 {
    duration.as_secs_f64() * 1e3
}

/// The CPU time in ms, the pixels flushed, and the rate of the steps that `work` makes and counts.
fn per_step(mut work: impl FnMut(Duration) -> Outcome<f64>) -> Outcome<[f64; 3]> {
    let mut steps = 0.0;
    work(WARM_UP)?;
    let traffic = traffic(|| work(TRACED).map(|count| steps = count))?;
    if steps == 0.0 {
        Err(anyhow!("the screen stands still"))?;
    }
    let cost = cost_over(TIMED, work)?;
    let pixels = f64::from(traffic.flushed_pixels) / steps;
    Ok([millis(&cost.cpu), pixels, cost.wall.as_secs_f64().recip()])
}

fn typing() -> Outcome<Vec<Sample>> {
    wait_until_idle()?;
    let mut latencies = Vec::new();
    let [cpu, pixels, _] = per_step(|span| {
        latencies = host::type_letters(0, span)?.iter().map(millis).collect();
        Ok(latencies.len() as f64)
    })?;
    Ok(vec![
        ("CPU ms a key", cpu),
        ("pixels flushed a key", pixels),
        ("ms from key to pixel", median(&latencies).expect("a key")),
    ])
}

fn video() -> Outcome<Vec<Sample>> {
    poll(STARTUP, "the video to play", || {
        Ok((host::watch(0, WARM_UP)? > 3).then_some(()))
    })?;
    let [cpu, pixels, rate] = per_step(|span| Ok(host::watch(0, span)? as f64))?;
    Ok(vec![
        ("CPU ms a video frame", cpu),
        ("pixels flushed a frame", pixels),
        ("video frames/s", rate),
    ])
}

/// Ten seconds of grey bars that move, at ten frames a second, in the YUV4MPEG2 format.
fn moving_bars() -> Vec<u8> {
    const SIZE: (usize, usize) = (320, 180);
    let mut clip = format!("YUV4MPEG2 W{} H{} F10:1 Ip A1:1 C420\n", SIZE.0, SIZE.1).into_bytes();
    for frame in 0..100 {
        let row: Vec<_> = (0..SIZE.0)
            .map(|x| (16 + (x + 2 * frame) % 200) as u8)
            .collect();
        clip.extend(b"FRAME\n");
        clip.extend(row.repeat(SIZE.1));
        clip.extend(vec![128; SIZE.0 * SIZE.1 / 2]);
    }
    clip
}
