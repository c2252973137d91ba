// SPDX-License-Identifier: GPL-2.0

//! A seeded client, whose every frame has to come out exact on every kind of host.

use super::{Bench, PATIENCE, SCREEN};
use crate::{
    driver::{
        backend::virtio::{self, host::Host, protocol::Command},
        display::{
            format::Format,
            paint::blend,
            rect::Rect,
            scene::{Changes, Cursor, Layer, Scene},
        },
    },
    kapi::{drm::kms::Size, memory::Drawable},
    tests::{
        fake_host::{profile::*, FakeHost, Fault},
        fixture::{size, Random},
    },
};
use kernel::{
    prelude::*,
    sync::Arc,
    time::{Instant, Monotonic},
};

const WIDTH: usize = SCREEN.width as usize;
const HEIGHT: usize = SCREEN.height as usize;
const ARROW: Size = size(7, 9);

struct Client {
    bench: Bench,
    random: Random,
    /// In colours that every format holds exactly.
    picture: KVVec<u32>,
    arrow: [u32; ARROW.width as usize * ARROW.height as usize],
    buffers: KVec<Layer>,
    scene: Scene,
}

impl Client {
    fn new(bench: Bench) -> Result<Self> {
        let mut buffers = KVec::new();
        // The format, the padding of a row, and the first pixel that is shown.
        for (format, padding, (x, y)) in [
            (Format::Xrgb, 0, (0, 0)),
            (Format::Xrgb, 0, (0, 0)),
            (Format::Xrgb, 0, (0, 2)),
            (Format::Xrgb, 5, (0, 0)),
            (Format::Xrgb, 5, (3, 1)),
            (Format::Xbgr, 0, (0, 0)),
            (Format::Rgbx, 0, (0, 0)),
            (Format::Bgrx, 0, (0, 0)),
            (Format::Rgb565, 0, (0, 0)),
        ] {
            let mut layer =
                bench
                    .rig
                    .layer(format, size(SCREEN.width + padding, SCREEN.height + 2), 0)?;
            layer.origin = layer.offset(x, y);
            buffers.push(layer, GFP_KERNEL)?;
        }
        Ok(Self {
            bench,
            random: Random(0x4057),
            picture: KVVec::from_elem(0, WIDTH * HEIGHT, GFP_KERNEL)?,
            arrow: [0; ARROW.width as usize * ARROW.height as usize],
            buffers,
            scene: Scene::default(),
        })
    }

    fn scribble(&mut self, rect: Rect) {
        for y in rect.rows() {
            for pixel in self.picture[y * WIDTH..][rect.columns()].chunks_mut(1) {
                Format::Rgb565.decode(&self.random.word().to_le_bytes(), pixel);
            }
        }
    }

    /// Changes a few patches of the picture, and draws all of it into `buffer`.
    fn flip(&mut self, buffer: usize, changes: &mut Changes) -> Result {
        for _ in 0..self.random.below(5) {
            let [x, y] = [WIDTH, HEIGHT].map(|limit| self.random.below(limit) as i64 - 4);
            let rect = Rect::clipped([x, y, x + 9, y + 6], SCREEN);
            self.scribble(rect);
            changes.damage.add(rect);
        }
        let layer = self.buffers[buffer].clone();
        let bytes = &mut [0; 4 * WIDTH][..layer.format.bytes() * WIDTH];
        for (y, row) in self.picture.chunks(WIDTH).enumerate() {
            layer.format.packing().encode(row, bytes);
            layer.pixels.sink().write(layer.offset(0, y), bytes)?;
        }
        (self.scene.size, self.scene.primary) = (Some(SCREEN), Some(layer));
        Ok(())
    }

    /// Moves, redraws or hides the cursor.
    fn point(&mut self, changes: &mut Changes) -> Result {
        let old = self.scene.cursor.take();
        if !self.random.one_in(3) {
            let layer = match old.as_ref().filter(|_| !self.random.one_in(3)) {
                Some(old) => old.layer.clone(),
                None => {
                    let layer = self.bench.rig.layer(Format::Xrgb, ARROW, 0)?;
                    self.arrow.fill_with(|| self.random.word());
                    layer.pixels.sink().write(0, self.arrow.as_mut_bytes())?;
                    changes.cursor_image = true;
                    layer
                }
            };
            let [x, y] = [WIDTH, HEIGHT].map(|limit| self.random.below(limit) as i32 - 4);
            self.scene.cursor = Some(Cursor {
                layer,
                size: ARROW,
                position: (x, y),
                hotspot: (1, 2),
            });
        }
        if !self.bench.rig.device.hardware.host_cursor {
            for cursor in [&old, &self.scene.cursor].into_iter().flatten() {
                changes.damage.add(cursor.on_screen(SCREEN));
            }
        }
        Ok(())
    }

    /// Whether the host's screen, with the host's cursor over it, is the picture with the client's.
    fn is_seen(&self) -> bool {
        let over = |image: &[u32], width: usize, at: Option<(i32, i32)>, index: usize| {
            let (left, top) = at?;
            let x = usize::try_from((index % WIDTH) as i32 - left)
                .ok()
                .filter(|x| *x < width)?;
            let y = usize::try_from((index / WIDTH) as i32 - top).ok()?;
            image.get(y * width + x).copied()
        };
        let seen = |over: Option<u32>, under: u32| over.map_or(under, |over| blend(over, under));
        let model = self.bench.host.model.lock();
        let position = self.scene.cursor.as_ref().map(|cursor| cursor.position);
        match (&model.screen, self.scene.size) {
            (Some(screen), Some(_)) => {
                screen.len() == self.picture.len()
                    && (0..screen.len()).all(|index| {
                        seen(
                            over(&model.cursor_image, 64, model.cursor, index),
                            screen[index],
                        ) == seen(
                            over(&self.arrow, ARROW.width.into(), position, index),
                            self.picture[index],
                        )
                    })
            }
            (None, None) => {
                model.resources.is_empty()
                    && (model.cursor.is_none()
                        || model.cursor_image.iter().all(|pixel| *pixel == 0))
            }
            _ => false,
        }
    }

    fn present(&mut self, changes: &Changes) -> Result {
        let Bench {
            head, host, rig, ..
        } = &mut self.bench;
        host.state.lock().log.clear();
        head.present(rig.device.core(), &self.scene, changes)?;
        head.settle()
    }

    /// Plays the sequence, and says what went wrong first.
    fn play(&mut self) -> Result<Option<&'static str>> {
        self.scribble(Rect::whole(SCREEN));
        let mut buffer = 0;
        for _ in 0..120 {
            let mut changes = Changes::default();
            match self.random.below(16) {
                0 => self.scene = Scene::default(),
                1..=5 if self.scene.size.is_some() => self.point(&mut changes)?,
                choice => {
                    if choice > 9 {
                        buffer = self.random.below(self.buffers.len());
                    }
                    self.flip(buffer, &mut changes)?;
                }
            }
            let (presented, host) = (self.present(&changes), &self.bench.host);
            let (flushes, seen) = (self.bench.count(Command::Flush), self.is_seen());
            let model = host.model.lock();
            return Ok(Some(match () {
                () if presented.is_err() => "presenting failed",
                () if model.complaints != 0 => "the host complained",
                () if model.profile.presents_whole && flushes > 1 => "a frame was presented twice",
                () if !seen => "the picture is wrong",
                () => continue,
            }));
        }
        Ok(None)
    }
}

fn is_exact_on(profile: Profile) -> Result<bool> {
    let fault = Client::new(Bench::on(profile)?)?.play()?;
    Ok(fault
        .inspect(|fault| pr_info!("{}: {}\n", profile.name, fault))
        .is_none())
}

/// The commands of one kind, and the bytes transferred, for two patches that are far apart.
fn cost_on(profile: Profile) -> Result<(usize, usize, u64)> {
    let mut client = Client::new(Bench::on(profile)?)?;
    client.flip(0, &mut Changes::default())?;
    client.present(&Changes::default())?;
    let (stats, mut changes) = (
        client.bench.rig.device.hardware.stats.clone(),
        Changes::default(),
    );
    for edges in [[10, 10, 14, 14], [96, 76, 100, 80]] {
        changes.damage.add(Rect::clipped(edges, SCREEN));
    }
    let before = stats.transferred_bytes.get();
    client.present(&changes)?;
    let count = |command| client.bench.count(command);
    Ok((
        count(Command::TransferToHost2d),
        count(Command::Flush),
        stats.transferred_bytes.get() - before,
    ))
}

#[kunit_tests(ochre_virtio_hosts)]
mod tests {
    use super::*;

    #[test]
    fn only_qemus_own_code_is_recognised() -> Result {
        for (profile, host) in [
            (QEMU, Host::Qemu),
            (QEMU_VIRGL, Host::QemuVirgl),
            (VHOST_USER_GPU, Host::VhostUserGpu),
            (STRANGER, Host::Unknown),
            (CROSVM, Host::Unknown),
            (LIBKRUN, Host::Unknown),
            (VHOST_DEVICE_GPU, Host::Unknown),
            // crosvm's device can run behind QEMU's transport.
            (
                Profile {
                    on_qemu: true,
                    ..CROSVM
                },
                Host::Unknown,
            ),
        ] {
            for scanouts in [1, 16] {
                let fake = FakeHost::new(Profile {
                    scanouts,
                    ..profile
                })?;
                let gpu = fake.probe(PATIENCE)?;
                assert!(gpu.host == host);
                assert_eq!(gpu.draws_cursor, profile.serves_cursor);
                assert!(fake.model.lock().resources.is_empty());
            }
        }
        Ok(())
    }

    #[test]
    fn pixels_are_exact_on_each_host() -> Result {
        for profile in [
            QEMU,
            QEMU_VIRGL,
            VHOST_USER_GPU,
            CROSVM,
            LIBKRUN,
            VHOST_DEVICE_GPU,
        ] {
            assert!(is_exact_on(profile)?);
        }
        Ok(())
    }

    #[test]
    fn pixels_are_exact_with_each_difference() -> Result {
        for profile in ONE_DIFFERENCE {
            assert!(is_exact_on(profile)?);
        }
        Ok(())
    }

    /// Shows that the sequence meets each difference.
    #[test]
    fn each_difference_breaks_a_driver_that_assumes_too_much() -> Result {
        for profile in ONE_DIFFERENCE {
            let fake = FakeHost::new(profile)?;
            let mut gpu = fake.probe(PATIENCE)?;
            gpu.draws_cursor = true;
            gpu.host = match profile.hides {
                Hides::Update => Host::VhostUserGpu,
                _ => Host::Qemu,
            };
            let fault = Client::new(Bench::with(fake, gpu)?)?.play()?;
            pr_info!(
                "{}: {}\n",
                profile.name,
                fault.unwrap_or("nothing went wrong")
            );
            assert!(fault.is_some());
        }
        Ok(())
    }

    #[test]
    fn each_host_keeps_the_savings_that_are_safe() -> Result {
        assert_eq!(cost_on(QEMU)?, (2, 2, 2 * 16 * 4));
        assert_eq!(cost_on(QEMU_VIRGL)?, (2, 1, 2 * 16 * 4));
        assert_eq!(cost_on(VHOST_USER_GPU)?, (2, 1, 2 * 16 * 4));
        assert_eq!(cost_on(STRANGER)?, (1, 1, 100 * 80 * 4));
        Ok(())
    }

    #[test]
    fn a_cursor_queue_that_falls_silent_costs_no_frame() -> Result {
        let mut client = Client::new(Bench::on(QEMU)?)?;
        let mut changes = Changes::default();
        client.flip(0, &mut changes)?;
        client.present(&changes)?;
        client.bench.host.cursor_queue()?.set_fault(Fault::Silence);
        while client.scene.cursor.is_none() {
            client.point(&mut changes)?;
        }
        assert_eq!(client.present(&changes), Err(ETIMEDOUT));

        client.flip(1, &mut changes)?;
        let start = Instant::<Monotonic>::now();
        assert_eq!(client.present(&changes), Err(ETIMEDOUT));
        assert!(start.elapsed() < PATIENCE);
        assert_eq!(client.bench.count(Command::Create2d), 0);
        assert!(client.bench.host.model.lock().screen.as_deref() == Some(&client.picture[..]));

        client.bench.host.cursor_queue()?.set_fault(Fault::None);
        client.present(&changes)?;
        assert!(client.is_seen());
        Ok(())
    }

    #[test]
    fn fence_ids_rise_across_heads() -> Result {
        let fake = FakeHost::new(Profile {
            scanouts: 2,
            ..CROSVM
        })?;
        let mut heads = virtio::heads(&Arc::new(fake.probe(PATIENCE)?, GFP_KERNEL)?, 2)?.1;
        for head in [0, 1, 1, 0] {
            heads[head].monitor()?;
        }
        let model = fake.model.lock();
        assert_eq!((model.last_fence, model.complaints), (4, 0));
        Ok(())
    }

    #[test]
    fn resources_that_outlast_a_reset_are_replaced() -> Result {
        let mut client = Client::new(Bench::on(VHOST_USER_GPU)?)?;
        let fake = client.bench.host.clone();
        for _ in 0..2 {
            let mut changes = Changes::default();
            client.flip(0, &mut changes)?;
            while client.scene.cursor.is_none() {
                client.point(&mut changes)?;
            }
            client.present(&changes)?;
            assert!(client.is_seen());
            assert_eq!(fake.model.lock().resources.len(), 2);

            drop(client);
            client = Client::new(Bench::with(fake.clone(), fake.probe(PATIENCE)?)?)?;
        }
        Ok(())
    }
}
