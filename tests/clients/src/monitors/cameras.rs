// SPDX-License-Identifier: GPL-2.0

//! Who gets a monitor's frames, when, and in which forms.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::time::Duration;

use guest::camera::{ARGB2101010, Camera, NV12, check_compliance};
use guest::process::Unprivileged;
use guest::{Format, Layout, Outcome, Rect, case, fence, paint, readable, refused};
use harness::{Driver, Test, driver, patience};

use super::{Shown, Tidy, camera, card_node, monitor};

const NOBODY: u32 = 65534;
const SIZE: (u32, u32) = (321, 201);

pub fn tests() -> Vec<Test> {
    let tests = [
        case!(only_the_owner_opens_one),
        case!(another_users_desktop_is_not_recorded),
        case!(a_reader_that_loses_the_node_gets_no_frames),
        case!(a_buffer_gets_only_what_has_changed),
        case!(nv12_follows_any_damage),
        case!(ten_bits_stay_ten_bits),
        case!(the_reader_brings_its_own_buffers),
        case!(a_flip_brings_a_frame_at_once),
        case!(v4l2_compliance_passes),
    ];
    tests
        .map(|test| test.once().on(|m| m.driver == Driver::Ochre))
        .into()
}

fn one_monitor(options: &str) -> Outcome<(Tidy, Shown, Camera)> {
    monitor(&format!("add a --mode {}x{}@144 {options}", SIZE.0, SIZE.1));
    Ok((Tidy, Shown::new(card_node(), 0, 10)?, camera("a")?))
}

fn only_the_owner_opens_one() -> Outcome {
    let (_tidy, shown, _) = one_monitor(&format!("--user {NOBODY}"))?;
    monitor("add b --user 1000");
    let _nobody = Unprivileged::with_access_to(card_node())?;
    refused!(camera("b"), ACCESS);
    shown.expect_in(&camera("a")?)
}

/// Checks that the frames stop after `lose`, and go on after `regain`.
fn pauses(
    camera: &Camera,
    lose: impl FnOnce() -> Outcome,
    regain: impl FnOnce() -> Outcome,
) -> Outcome {
    let stream = camera.stream()?;
    stream.frame()?;
    lose()?;
    let mut late = 0;
    while readable(camera, Duration::from_millis(400)) {
        stream.frame()?;
        late += 1;
        assert!(late <= stream.mappings.len() + 1, "the frames go on");
    }
    regain()?;
    assert!(readable(camera, patience()));
    Ok(())
}

fn another_users_desktop_is_not_recorded() -> Outcome {
    let (_tidy, shown, recorder) = one_monitor("--user 1000")?;
    let foreign = {
        let _nobody = Unprivileged::with_access_to(card_node())?;
        shown.card.framebuffer_of(&shown.picture, Format::Xrgb8888)
    };
    let flip = |id| Ok(shown.card.flip(&shown.head, id)?);
    pauses(
        &recorder,
        || flip(foreign.id),
        || flip(shown.framebuffer.id),
    )
}

/// With `capture=1`, logind gives the node to whoever sits at the seat.
fn a_reader_that_loses_the_node_gets_no_frames() -> Outcome {
    driver::reload("capture=1")?;
    assert_eq!(
        fs::read_to_string("/sys/class/video4linux/video1/name")?,
        "Virtual-2\n"
    );
    let allow = |mode| {
        Ok(fs::set_permissions(
            "/dev/video0",
            Permissions::from_mode(mode),
        )?)
    };
    allow(0o666)?;
    let recorder = {
        let _nobody = Unprivileged::with_access_to(guest::Node::first())?;
        Camera::open(0)?
    };
    pauses(&recorder, || allow(0o600), || allow(0o666))
}

impl Shown {
    /// Draws over an area, and reports just that.
    fn repaint(&mut self, area: Rect, seed: u32) -> Outcome {
        paint::repaint(&mut self.picture, area, seed);
        self.framebuffer.draw_area(&self.picture, area);
        let commit = self.card.commit().flip(&self.head, &self.framebuffer);
        Ok(commit.damage(&self.head, &[area]).apply()?)
    }
}

fn a_buffer_gets_only_what_has_changed() -> Outcome {
    let (_tidy, mut shown, recorder) = one_monitor("")?;
    let mut stream = recorder.stream()?;
    stream.fresh_frame()?;
    stream
        .mappings
        .iter_mut()
        .for_each(|buffer| buffer[..3].fill(0x5a));
    shown.repaint(Rect::new((100, 100), (64, 64)), 11)?;
    shown.picture.set(0, 0, 0x5a_5a5a);
    stream.fresh_frame()?;
    for _ in 0..stream.mappings.len() {
        assert_eq!(stream.frame()?.picture().difference(&shown.picture), None);
    }
    Ok(())
}

/// Whatever is left to partial updates ends up as a new stream has it.
fn nv12_follows_any_damage() -> Outcome {
    let (_tidy, mut shown, recorder) = one_monitor("")?;
    let format = recorder.set_format(NV12)?;
    assert_eq!(
        (format.width, format.height, format.bytes),
        (322, 202, 322 * 303)
    );
    let (stream, mut rng) = (recorder.stream()?, fastrand::Rng::with_seed(1));
    let cursor = shown
        .card
        .framebuffer_of(&paint::cursor((64, 64), 12), Format::Argb8888);
    for seed in 0..40 {
        let (x, y) = (rng.u32(..SIZE.0), rng.u32(..SIZE.1));
        let size = (rng.u32(1..=SIZE.0 - x), rng.u32(1..=SIZE.1 - y));
        shown.repaint(Rect::new((x, y), size), seed)?;
        let at = (rng.i32(-40..330), rng.i32(30..210));
        shown
            .card
            .commit()
            .cursor(&shown.head, &cursor, at)
            .apply()?;
        (0..rng.u8(..3)).try_for_each(|_| stream.frame().map(drop))?;
    }
    // Red, as BT.601 has it.
    let corner = Rect::of_size((2, 2));
    (0..4).for_each(|pixel| shown.picture.set(pixel % 2, pixel / 2, 0xff_0000));
    shown.framebuffer.draw_area(&shown.picture, corner);
    shown.card.dirty(shown.framebuffer.id, &[corner])?;
    stream.fresh_frame()?;
    let updated = [stream.frame()?, stream.frame()?, stream.frame()?];
    drop(stream);
    drop(recorder);
    let whole = camera("a")?.read()?;
    assert_eq!(
        [0, 323, 322 * 202, 322 * 202 + 1].map(|at| whole[at]),
        [81, 81, 90, 240]
    );
    assert!(updated.iter().all(|frame| frame.bytes == whole));
    Ok(())
}

fn ten_bits_stay_ten_bits() -> Outcome {
    let (_tidy, Shown { card, head, .. }, recorder) = &one_monitor("")?;
    let layout = Layout::packed(SIZE, Format::Xrgb8888);
    let mut buffer = card.framebuffer(layout)?;
    let words = Vec::from_iter((0..SIZE.0 * SIZE.1).map(|index| index.wrapping_mul(0x9e37_79b9)));
    let bytes = Vec::from_iter(words.iter().flat_map(|word| word.to_le_bytes()));
    buffer.memory[..bytes.len()].copy_from_slice(&bytes);
    let mut request = layout.request(buffer.handle);
    request.pixel_format = u32::from_le_bytes(*b"XR30");
    let id = guest::ioctl::ADDFB2.call(card, request)?.fb_id;
    card.commit().set(head.primary, "FB_ID", id).apply()?;

    let recorded = |camera: &Camera| -> Outcome<Vec<u32>> {
        let word = |bytes: &[u8]| u32::from_le_bytes(bytes.try_into().expect("four bytes"));
        let bytes = camera.stream()?.frame()?.bytes;
        camera.stop()?;
        Ok(bytes.chunks(4).map(word).collect())
    };
    let eight = |word: &u32| {
        [22, 12, 2]
            .iter()
            .fold(0, |all, at| (all << 8) | ((word >> at) & 0xff))
    };
    let seen = recorded(recorder)?.into_iter().map(|word| word & 0xff_ffff);
    assert!(seen.eq(words.iter().map(eight)));
    recorder.set_format(ARGB2101010)?;
    assert!(
        recorded(recorder)?
            .into_iter()
            .eq(words.iter().map(|word| word | (3 << 30)))
    );
    Ok(())
}

fn the_reader_brings_its_own_buffers() -> Outcome {
    let (_tidy, shown, recorder) = one_monitor("")?;
    recorder.start_importing()?;
    // One index gets another buffer each time, which has none of the picture yet.
    for _ in 0..3 {
        let buffer = shown
            .card
            .framebuffer(Layout::packed(SIZE, Format::Xrgb8888))?;
        recorder.fill(&shown.card.export(buffer.handle)?)?;
        let bytes = &buffer.memory[..(SIZE.0 * SIZE.1 * 4) as usize];
        let seen = guest::Picture::from_bytes(SIZE.0, SIZE.1, bytes)?;
        assert_eq!(seen.difference(&shown.picture), None);
    }
    let small = shown
        .card
        .framebuffer(Layout::packed((64, 64), Format::Xrgb8888))?;
    refused!(recorder.fill(&shown.card.export(small.handle)?), INVAL);
    Ok(())
}

fn a_flip_brings_a_frame_at_once() -> Outcome {
    let (_tidy, mut shown, recorder) = one_monitor("")?;
    assert_eq!(recorder.set_rate(1000)?, (1, 144));
    recorder.set_rate(1)?;
    let stream = recorder.stream()?;
    let first = stream.frame()?;
    shown.repaint(Rect::of_size(SIZE), 13)?;
    let (flipped, next) = (fence::monotonic(), stream.frame()?);
    assert_eq!(next.picture().difference(&shown.picture), None);
    assert!(next.time.saturating_sub(flipped) < Duration::from_millis(300));
    // The rate still holds.
    shown.repaint(Rect::of_size(SIZE), 14)?;
    assert!(stream.frame()?.time - first.time > Duration::from_millis(950));
    Ok(())
}

fn v4l2_compliance_passes() -> Outcome {
    let (_tidy, _shown, _) = one_monitor("")?;
    check_compliance("/dev/v4l/by-id/ochre-a", 5)
}
