// SPDX-License-Identifier: GPL-2.0

//! Unmodified programs.

use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};

use rustix::process::{Pid, Signal};

use crate::fixture::*;

pub fn tests() -> Vec<Test> {
    vec![
        test("display/programs/kmscube", || kmscube(&[]))
            .limit(200)
            .once(),
        test("display/programs/kmscube_atomic", || kmscube(&["-A"]))
            .limit(200)
            .once(),
        test(
            "display/programs/kmscube_on_other_backends",
            || kmscube(&[]),
        )
        .on(|m| m.device != Device::Virtio)
        .slow(),
        case!(modetest_flips),
        case!(drm_info_reads_everything).once(),
    ]
}

/// Both programs run until their input has something to read.
fn start(program: &str, arguments: &[&str]) -> Outcome<Child> {
    let mut command = Command::new(program);
    Ok(command
        .args(arguments)
        .stdin(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()?)
}

/// Whether this is a colourful thing in the middle of kmscube's grey.
fn is_cube(seen: &Picture) -> bool {
    let grey = |x, y| matches!(seen.at(x, y) & 0xff_ffff, 0x7f_7f7f | 0x80_8080);
    let (right, bottom) = (seen.width - 1, seen.height - 1);
    seen.size() == machine().size
        && grey(0, 0)
        && grey(right, bottom)
        && !grey(right / 2, bottom / 2)
}

fn kmscube(options: &[&str]) -> Outcome {
    let mut child = start("kmscube", &[&["-D", "/dev/dri/card0"], options].concat())?;
    // Mesa compiles its shaders first. That takes long under emulation, and looking slows it down.
    let mut first = None;
    let turning = harness::poll(patience() * 5, "a turning cube", || {
        std::thread::sleep(Duration::from_millis(400));
        let seen = host::screen(0)?;
        let turned = is_cube(&seen) && *first.get_or_insert_with(|| seen.clone()) != seen;
        Ok((turned || child.try_wait()?.is_some()).then_some(()))
    });
    let ended = child.try_wait()?;
    let exact = (turning.is_ok() && ended.is_none() && !machine().device.has_3d())
        .then(|| stop_and_compare(&child));
    child.kill()?;
    println!(
        "{}",
        String::from_utf8_lossy(&child.wait_with_output()?.stderr)
    );
    assert_eq!(ended, None, "kmscube ended early");
    turning?;
    exact.unwrap_or(Ok(()))
}

/// Stops a program, and waits until the screen is just what its framebuffer holds.
fn stop_and_compare(child: &Child) -> Outcome {
    rustix::process::kill_process(Pid::from_child(child), Signal::STOP)?;
    std::thread::sleep(Duration::from_secs(1));
    let card = Card::open();
    let head = card.heads()[0];
    let fb_id = card.properties(head.primary)?["FB_ID"] as u32;
    let shown = ioctl::GETFB2.call(&card, with!(sys::drm_mode_fb_cmd2 { fb_id }))?;
    let pitch = shown.pitches[0];
    let memory = card.map_dumb(shown.handles[0], (pitch * shown.height).into())?;
    let picture = Picture::from_fn(shown.width, shown.height, |x, y| {
        let bytes = &memory[(y * pitch + 4 * x) as usize..];
        u32::from_le_bytes([bytes[0], bytes[1], bytes[2], 0])
    });
    assert!(is_cube(&picture));
    screen::expect(&head, &picture)
}

fn modetest_flips() -> Outcome {
    let card = Card::open();
    let head = card.heads()[0];
    let (width, height) = mode_size(&card.small_mode(&head));
    drop(card);
    let output = format!("{}:{width}x{height}", head.connector);
    let mut child = start(
        "modetest",
        &["-M", machine().card_name(), "-s", &output, "-v"],
    )?;
    // It flips between colour bars and a frame of 0x77, and prints the rate after 60 flips.
    host::wait_screen(0, "a frame of modetest", |seen| {
        seen.size() == (width, height) && matches!(seen.at(0, 0) & 0xff_ffff, 0x77_7777 | 0xc0_c0c0)
    })?;
    let mut lines = BufReader::new(child.stderr.take().expect("a pipe")).lines();
    let report = lines.next().expect("a line from modetest")?;
    assert!(report.starts_with("freq: "), "{report}");
    drop(child.stdin.take());
    assert!(child.wait()?.success());
    Ok(())
}

fn drm_info_reads_everything() -> Outcome {
    let report = process::run("drm_info", &["/dev/dri/card0"])?;
    for wanted in [
        "(Ochre display driver)",
        "DRM_CLIENT_CAP_ATOMIC supported",
        "RGB565",
        "FB_DAMAGE_CLIPS",
        "GAMMA_LUT",
    ] {
        assert!(report.contains(wanted), "no {wanted} in:\n{report}");
    }
    Ok(())
}
