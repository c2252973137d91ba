// SPDX-License-Identifier: GPL-2.0

//! Unmodified programs that record a head through V4L2.

use std::fs;

use guest::{Card, Outcome, Picture, case};
use harness::{Test, driver, host, machine};

use crate::kmscube;
use crate::ochrectl::{ochrectl, succeeds};
use crate::program::{Program, command, show_wallpaper};

const RECORDING: &str = "/tmp/recording";

pub fn tests() -> Vec<Test> {
    let tests = [
        case!(ffmpeg_sees_what_the_host_shows),
        case!(gstreamer_sees_what_the_host_shows).once(),
        case!(ffmpeg_records_a_leased_kmscube).once(),
    ];
    tests.map(|test| test.slow().limit(300)).into()
}

/// Runs a command that writes raw BGRx frames to `RECORDING`.
fn record(line: &str, (width, height): (u32, u32)) -> Outcome<Vec<Picture>> {
    succeeds(&mut command(line));
    let bytes = fs::read(RECORDING)?;
    fs::remove_file(RECORDING)?;
    let frames = bytes.chunks((width * height * 4) as usize);
    let frames = frames.map(|frame| Picture::from_bytes(width, height, frame));
    Ok(frames.collect::<Result<_, _>>()?)
}

fn ffmpeg(input: &str) -> String {
    format!(
        "ffmpeg -nostdin -v error -f v4l2 {input} -fps_mode passthrough -pix_fmt bgr0 -f rawvideo {RECORDING}"
    )
}

fn sees_what_the_host_shows(line: &str) -> Outcome {
    driver::reload("capture=1")?;
    let card = Card::open();
    show_wallpaper(&card, 1)?;
    let (frames, shown) = (record(line, machine().size)?, host::screen(0)?);
    assert_eq!(frames.len(), 3);
    for frame in frames {
        assert_eq!(frame.difference(&shown), None);
    }
    Ok(())
}

fn ffmpeg_sees_what_the_host_shows() -> Outcome {
    sees_what_the_host_shows(&ffmpeg("-input_format bgr0 -i /dev/video0 -frames:v 3"))
}

fn gstreamer_sees_what_the_host_shows() -> Outcome {
    sees_what_the_host_shows(&format!(
        "gst-launch-1.0 v4l2src num-buffers=3 ! video/x-raw,format=BGRx ! filesink location={RECORDING}"
    ))
}

/// Left to itself, ffmpeg picks YUYV, and its way back to RGB is off by a few levels.
fn snap_to_grey(pixel: u32) -> u32 {
    let channels = &pixel.to_le_bytes()[..3];
    if channels.iter().all(|level| level.abs_diff(0x80) <= 3) {
        0x80_8080
    } else {
        pixel
    }
}

/// With no option, as a user would first try it.
fn ffmpeg_records_a_leased_kmscube() -> Outcome {
    let size = (640, 480);
    driver::reload("capture=1")?;
    let _cube = Program::start(&mut ochrectl(
        "run --output Virtual-2 -- kmscube -v 640x480",
    ))?;
    kmscube::expect_spinning(1, size)?;
    let frames = record(&ffmpeg("-i /dev/video1 -frames:v 20"), size)?;
    assert_eq!(frames.len(), 20);
    for frame in &frames {
        let cleaned = Picture::from_fn(size.0, size.1, |x, y| snap_to_grey(frame.at(x, y)));
        assert!(kmscube::is_cube(&cleaned, size), "{:#x}", frame.at(0, 0));
    }
    assert!(frames.iter().any(|frame| *frame != frames[0]));
    Ok(())
}
