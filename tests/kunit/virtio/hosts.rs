// SPDX-License-Identifier: GPL-2.0

//! A seeded client, whose every frame has to come out exact on every kind of host.

use super::{Bench, SCREEN, TIMEOUT};
use crate::{
    driver::{
        backend::virtio::{head::VirtioHead, host::Host, protocol::Command},
        display::{
            backend::Backend,
            compose::{blend, sampler::from_rgb565},
            damage::Damage,
            format::Format,
            frame::{Buffer, Frame, Layer, Pixels},
            rect::Rect,
            renderer::{RenderedImage, ScanoutSource, Shadow},
        },
    },
    kapi::drm::{gem::Mapping, kms::Size},
    tests::{
        fake_host::{profile::*, FakeHost, Fault},
        fixture::{crop, size, Random, CURSOR_SLOT},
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
    frame: Frame,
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
            let mut layer = bench
                .rig
                .layer(format, size(SCREEN.width + padding, SCREEN.height + 2))?;
            crop(&mut layer, (x, y), SCREEN);
            buffers.push(layer, GFP_KERNEL)?;
        }
        Ok(Self {
            bench,
            random: Random(0x4057),
            picture: KVVec::from_elem(0, WIDTH * HEIGHT, GFP_KERNEL)?,
            arrow: [0; ARROW.width as usize * ARROW.height as usize],
            buffers,
            frame: Frame::new()?,
        })
    }

    fn scribble(&mut self, rect: Rect) {
        for y in rect.rows() {
            for pixel in &mut self.picture[y * WIDTH..][rect.columns()] {
                *pixel = from_rgb565(self.random.word() as u16);
            }
        }
    }

    /// Changes a few patches of the picture, and draws all of it into `buffer`.
    fn flip(&mut self, buffer: usize, damage: &mut Damage) -> Result {
        for _ in 0..self.random.below(5) {
            let [x, y] = [WIDTH, HEIGHT].map(|limit| self.random.below(limit) as i64 - 4);
            let rect = Rect::clipped([x, y, x + 9, y + 6], SCREEN);
            self.scribble(rect);
            damage.add(rect);
        }
        let layer = self.buffers[buffer].duplicate();
        let bytes = &mut [0; 4 * WIDTH][..layer.format.bytes() * WIDTH];
        for (y, row) in self.picture.chunks(WIDTH).enumerate() {
            layer.format.packing().ok_or(EINVAL)?.encode(row, bytes);
            layer
                .buffer
                .mapping()
                .ok_or(EINVAL)?
                .sink()
                .write(layer.offset_at(0, y), bytes)?;
        }
        self.frame.size = Some(SCREEN);
        self.frame.remove(layer.slot);
        self.frame.insert(layer);
        Ok(())
    }

    /// Moves, redraws or hides the cursor.
    fn point(&mut self, damage: &mut Damage) -> Result {
        let old = self.frame.remove(CURSOR_SLOT);
        if !self.random.one_in(3) {
            let mut layer = match old.as_ref().filter(|_| !self.random.one_in(3)) {
                Some(old) => old.duplicate(),
                None => {
                    let mut layer = self.bench.rig.cursor(ARROW)?;
                    self.arrow.fill_with(|| self.random.word());
                    layer
                        .buffer
                        .mapping()
                        .ok_or(EINVAL)?
                        .sink()
                        .write(0, self.arrow.as_mut_bytes())?;
                    layer.damage_all();
                    layer
                }
            };
            let [x, y] = [WIDTH, HEIGHT].map(|limit| self.random.below(limit) as i32 - 4);
            (layer.properties.position, layer.properties.hotspot) = ((x, y), (1, 2));
            self.frame.insert(layer);
        }
        if !self.bench.draws_cursor {
            for cursor in [old.as_ref(), self.frame.cursor()].into_iter().flatten() {
                damage.add(cursor.destination(SCREEN));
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
        let seen =
            |over: Option<u32>, under: u32| over.map_or(under, |over| blend::over(over, under));
        let model = self.bench.host.model.lock();
        let position = self.frame.cursor().map(|cursor| cursor.properties.position);
        match (&model.screen, self.frame.size) {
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

    fn present(&mut self, damage: &Damage) -> Result {
        let Bench {
            head, host, rig, ..
        } = &mut self.bench;
        host.state.lock().log.clear();
        head.present(rig.device.drm(), &self.frame, damage.rects())?;
        self.frame
            .layers_mut()
            .iter_mut()
            .for_each(|layer| layer.damage.clear());
        head.wait_until_shown()
    }

    /// Plays the sequence, and says what went wrong first.
    fn play(&mut self) -> Result<Option<&'static str>> {
        self.scribble(Rect::whole(SCREEN));
        let mut buffer = 0;
        for _ in 0..120 {
            let mut damage = Damage::default();
            match self.random.below(16) {
                0 => self.frame.clear(),
                1..=5 if self.frame.size.is_some() => self.point(&mut damage)?,
                choice => {
                    if choice > 9 {
                        buffer = self.random.below(self.buffers.len());
                    }
                    self.flip(buffer, &mut damage)?;
                }
            }
            let (presented, host) = (self.present(&damage), &self.bench.host);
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
    client.flip(0, &mut Damage::default())?;
    client.present(&Damage::default())?;
    let (stats, mut damage) = (client.bench.gpu.stats.clone(), Damage::default());
    for edges in [[10, 10, 14, 14], [96, 76, 100, 80]] {
        damage.add(Rect::clipped(edges, SCREEN));
    }
    let before = stats.transferred_bytes.get();
    client.present(&damage)?;
    let count = |command| client.bench.count(command);
    Ok((
        count(Command::TransferToHost2d),
        count(Command::Flush),
        stats.transferred_bytes.get() - before,
    ))
}

/// A resource that the host can show, and cannot read back.
struct Unreadable(u32);

impl RenderedImage for Unreadable {
    fn scanout(&self, _: &Buffer, _: Format, area: Rect) -> Option<ScanoutSource> {
        Some(ScanoutSource {
            id: self.0,
            area,
            layout: None,
        })
    }

    fn wait_until_created(&self) -> Result {
        Ok(())
    }

    fn refuse_scanout(&self) {}

    fn is_readable(&self) -> bool {
        false
    }

    fn read_back<'a>(
        &self,
        _: &Buffer,
        _: Format,
        _: Rect,
        _: &'a mut Shadow,
    ) -> Result<&'a Mapping> {
        Err(ENXIO)
    }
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
                let gpu = fake.probe(TIMEOUT)?;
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
            let mut gpu = fake.probe(TIMEOUT)?;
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
        let mut damage = Damage::default();
        client.flip(0, &mut damage)?;
        client.present(&damage)?;
        client.bench.host.cursor_queue()?.set_fault(Fault::Silence);
        while client.frame.cursor().is_none() {
            client.point(&mut damage)?;
        }
        assert_eq!(client.present(&damage), Err(ETIMEDOUT));

        client.flip(1, &mut damage)?;
        let start = Instant::<Monotonic>::now();
        assert_eq!(client.present(&damage), Err(ETIMEDOUT));
        assert!(start.elapsed() < TIMEOUT);
        assert_eq!(client.bench.count(Command::Create2d), 0);
        assert!(client.bench.host.model.lock().screen.as_deref() == Some(&client.picture[..]));

        client.bench.host.cursor_queue()?.set_fault(Fault::None);
        client.present(&damage)?;
        assert!(client.is_seen());
        Ok(())
    }

    #[test]
    fn fence_ids_rise_across_heads() -> Result {
        let fake = FakeHost::new(Profile {
            scanouts: 2,
            ..CROSVM
        })?;
        let gpu = Arc::new(fake.probe(TIMEOUT)?, GFP_KERNEL)?;
        let mut heads = [0, 1].map(|head| VirtioHead::new(gpu.clone(), head));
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
            let mut damage = Damage::default();
            client.flip(0, &mut damage)?;
            while client.frame.cursor().is_none() {
                client.point(&mut damage)?;
            }
            client.present(&damage)?;
            assert!(client.is_seen());
            assert_eq!(fake.model.lock().resources.len(), 2);

            drop(client);
            client = Client::new(Bench::with(fake.clone(), fake.probe(TIMEOUT)?)?)?;
        }
        Ok(())
    }

    #[test]
    fn a_layer_that_only_the_host_has_is_shown_without_a_transfer() -> Result {
        const ID: u32 = 99;
        let mut client = Client::new(Bench::on(QEMU)?)?;
        let mut damage = Damage::default();
        client.flip(0, &mut damage)?;
        client.present(&damage)?;

        client.scribble(Rect::whole(SCREEN));
        client
            .bench
            .host
            .model
            .lock()
            .render(ID, WIDTH, &client.picture)?;
        let buffer = &mut client.frame.layers_mut()[0].buffer;
        buffer.pixels = Pixels::Rendered(Arc::new(Unreadable(ID), GFP_KERNEL)?);
        client.present(&damage)?;
        assert!(client
            .bench
            .sent(&[Command::SetScanout, Command::Flush, Command::Unref]));
        assert!(client.is_seen());

        // Composing it takes a read-back, whose failure is not covered up.
        client.frame.layers_mut()[0].properties.alpha = 0x8000;
        assert_eq!(client.present(&damage), Err(ENXIO));
        client.flip(1, &mut damage)?;
        client.present(&damage)?;
        assert!(client.is_seen() && client.bench.host.model.lock().complaints == 0);
        Ok(())
    }
}
