// SPDX-License-Identifier: GPL-2.0

//! The nodes, and the files that are open on them.

use std::thread;

use guest::camera::{self, Camera, PRIORITY_DEFAULT, PRIORITY_RECORD, XBGR32, YUYV};

use super::switch_on;
use crate::fixture::*;

pub fn tests() -> Vec<Test> {
    vec![
        case!(nodes_exist_only_when_asked_for).once(),
        case!(the_first_size_is_the_edids)
            .once()
            .on(|_| std::fs::exists(edid::FIRMWARE_PARAMETER).unwrap_or(false)),
        case!(compliance).limit(300).once(),
        case!(the_first_frame_takes_no_waiting).once(),
        case!(priorities_and_ownership).once(),
        case!(buffer_memory_is_limited).once(),
        case!(freed_buffers_count_while_they_are_held).once(),
        case!(unplugging_gives_enodev),
    ]
}

fn nodes_exist_only_when_asked_for() -> Outcome {
    refused!(Camera::open(0), NOENT);
    switch_on()?;
    assert_eq!(
        node::names_in("/sys/class/video4linux").len() as u32,
        machine().heads
    );
    assert_eq!(
        node::read("/sys/class/video4linux/video1/name"),
        "Virtual-2\n"
    );
    Ok(())
}

/// A further seat has no console that would set a mode.
fn the_first_size_is_the_edids() -> Outcome {
    edid::supply("Virtual-2", &edid::with_one_mode((720, 400)))?;
    let format = switch_on().and_then(|()| {
        let _seat = seat::Seat::add("seat1", 0b10)?;
        Ok(Camera::open(machine().heads + 1)?.format()?)
    });
    edid::withdraw();
    let format = format?;
    assert_eq!((format.width, format.height), (720, 400));
    Ok(())
}

fn compliance() -> Outcome {
    switch_on()?;
    let (_card, _lit) = Lit::alone(1)?;
    camera::check_compliance("/dev/video0", 10)
}

/// `v4l2-compliance` expects two such reads to give the same result.
fn the_first_frame_takes_no_waiting() -> Outcome {
    switch_on()?;
    let (_card, _lit) = Lit::alone(1)?;
    for _ in 0..10 {
        let camera = Camera::open(0)?;
        rustix::fs::fcntl_setfl(&camera, rustix::fs::OFlags::NONBLOCK)?;
        assert_eq!(rustix::io::read(&camera, &mut [0]), Ok(1));
    }
    Ok(())
}

fn priorities_and_ownership() -> Outcome {
    switch_on()?;
    let (recorder, bystander, elsewhere) = (Camera::open(0)?, Camera::open(0)?, Camera::open(1)?);
    assert_eq!(Node::first().stat("capture_files"), 3);
    recorder.set_priority(PRIORITY_RECORD)?;
    assert_eq!(bystander.priority()?, PRIORITY_RECORD);
    refused!(bystander.set_format(YUYV), BUSY);
    assert_eq!(bystander.format()?.fourcc, XBGR32);
    assert_eq!(elsewhere.priority()?, PRIORITY_DEFAULT);
    assert_eq!(recorder.set_format(YUYV)?.fourcc, YUYV);
    drop(recorder);

    assert_eq!(bystander.set_format(0)?.fourcc, YUYV);
    let stream = bystander.stream()?;
    refused!(bystander.set_format(XBGR32), BUSY);
    refused!(Camera::open(0)?.read(), BUSY);
    stream.fresh_frame()?;
    drop(stream);
    drop((bystander, elsewhere));
    assert_eq!(Node::first().stat("capture_files"), 0);
    Ok(())
}

fn buffer_memory_is_limited() -> Outcome {
    switch_on()?;
    let camera = Camera::open(0)?;
    let frame = camera.format()?.bytes;
    refused!(camera.create_buffers(1, frame - 1), INVAL);
    refused!(camera.create_buffers(1, u32::MAX), NOMEM);
    assert_eq!(camera.create_buffers(1, frame)?, 1);
    refused!(camera.create_buffers(1, 768 << 20), NOMEM);
    Ok(())
}

fn freed_buffers_count_while_they_are_held() -> Outcome {
    const SMALL: u32 = 4 << 20;
    const LIMIT: u32 = 768 << 20;
    switch_on()?;
    let camera = Camera::open(0)?;
    assert_eq!(camera.create_buffers(2, SMALL)?, 2);
    let (mapping, dma_buf) = (camera.map_buffer(0)?, camera.export_buffer(1)?);
    camera.free_buffers()?;
    refused!(camera.create_buffers(1, LIMIT - SMALL), NOMEM);
    drop(mapping);
    assert_eq!(camera.create_buffers(1, LIMIT - SMALL)?, 1);
    refused!(camera.create_buffers(1, SMALL), NOMEM);
    drop(dma_buf);
    assert_eq!(camera.create_buffers(1, SMALL)?, 1);
    Ok(())
}

fn unplugging_gives_enodev() -> Outcome {
    switch_on()?;
    let (camera, listener) = (Camera::open(0)?, Camera::open(0)?);
    listener.subscribe_to_source_changes()?;
    let stream = camera.stream()?;
    stream.frame()?;
    thread::scope(|scope| {
        let reader =
            scope.spawn(|| std::iter::repeat_with(|| stream.frame()).find_map(Result::err));
        let waiter = scope.spawn(|| listener.next_event_is_resize());
        linger();
        Binding::find().unbind()?;
        assert_eq!(reader.join().unwrap(), Some(Errno::NODEV));
        assert!(matches!(
            waiter.join().unwrap(),
            Ok(true) | Err(Errno::NODEV)
        ));
        Outcome::Ok(())
    })?;
    refused!(camera.format(), NODEV);
    refused!(rustix::io::read(&listener, &mut [0; 4]), NODEV);
    refused!(Camera::open(0), NOENT);
    // The mappings stay readable.
    assert!(
        stream
            .mappings
            .iter()
            .all(|pixels| !pixels.to_vec().is_empty())
    );
    Ok(())
}
