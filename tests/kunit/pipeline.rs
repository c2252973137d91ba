// SPDX-License-Identifier: GPL-2.0

//! The way from an update to a backend, with a fake one that composes only what it is told to.

use super::{
    fixture::{crop, frame_of, size, Random, Rig, CURSOR_SLOT},
    reference,
};
use crate::{
    driver::display::{
        backend::{Backend, Completion, Vacant},
        color::{Color, Ctm, Gamma},
        compose::{direct, Canvas, Composer},
        format::Format,
        frame::{Frame, Layer, PlaneMask},
        monitor::Monitor,
        packing::Packing,
        rect::Rect,
        Update,
    },
    kapi::{
        drm::{
            kms::{
                BlendMode, ColorEncoding, ColorRange, CommitMode, HeadConfig, PlaneType, Rotation,
                Size,
            },
            DrmDevice,
        },
        memory::Sink,
    },
};
use kernel::{
    prelude::*,
    sync::{new_mutex, Arc, Mutex},
};

const SCREEN: Size = size(45, 30);
const WIDTH: usize = SCREEN.width as usize;
const HEIGHT: usize = SCREEN.height as usize;
/// The size of the framebuffers of random layers.
const IMAGE: Size = size(50, 33);

struct Screen {
    pixels: KVec<u32>,
    broken: bool,
    busy: bool,
}

struct Fake(Arc<Mutex<Screen>>, Composer);

impl Backend for Fake {
    fn describe(&self, overlays: usize) -> HeadConfig {
        Vacant.describe(overlays)
    }

    fn monitor(&mut self) -> Result<Monitor> {
        Monitor::connected(Some(SCREEN), &[])
    }

    fn present(&mut self, _: &DrmDevice, frame: &Frame, damage: &[Rect]) -> Result<Completion> {
        let mut screen = self.0.lock();
        if screen.broken {
            return Err(EIO);
        }
        let canvas = Canvas {
            memory: &Sink::from(screen.pixels.as_mut_bytes()),
            pitch: WIDTH * 4,
            packing: Packing::XRGB,
        };
        self.1.compose(frame, PlaneMask::ALL, damage, &canvas)?;
        Ok(Completion::Shown)
    }

    fn is_quick(&mut self, _: &Frame, _: &[Rect]) -> bool {
        !self.0.lock().busy
    }
}

/// A head that is on, and a client that commits to it.
struct Client {
    rig: Rig,
    screen: Arc<Mutex<Screen>>,
    random: Random,
}

fn replacing(layer: Layer) -> Result<Update> {
    Ok(Update {
        planes: PlaneMask::NONE.with(layer.slot),
        frame: frame_of(SCREEN, [layer])?,
        ..Update::default()
    })
}

impl Client {
    fn new(seed: u64) -> Result<Self> {
        let pixels = KVec::zeroed(WIDTH * HEIGHT, GFP_KERNEL)?;
        let screen = Arc::pin_init(
            new_mutex!(Screen {
                pixels,
                broken: false,
                busy: false,
            }),
            GFP_KERNEL,
        )?;
        let rig = Rig::with_backend(Fake(screen.clone(), Composer::new()?))?;
        let this = Self {
            rig,
            screen,
            random: Random(seed),
        };
        this.commit(
            Update {
                frame: frame_of(SCREEN, [])?,
                modeset: true,
                ..Update::default()
            },
            CommitMode::Blocking,
        );
        Ok(this)
    }

    fn commit(&self, update: Update, mode: CommitMode) {
        self.rig.device.heads[0].commit(&self.rig.device, update, mode);
    }

    /// Commits, and returns how many pixels that had composed.
    fn cost(&self, update: Update) -> u64 {
        let damaged = &self.rig.device.hardware.stats.damaged_pixels;
        let before = damaged.get();
        self.commit(update, CommitMode::Blocking);
        damaged.get() - before
    }

    fn frame(&self) -> Result<Frame> {
        self.rig.device.heads[0].frame()
    }

    fn is_exact(&self) -> Result<bool> {
        let (frame, screen) = (self.frame()?, self.screen.lock());
        for (index, seen) in screen.pixels.iter().enumerate() {
            let expected = reference::pixel(&frame, index % WIDTH, index / WIDTH)?;
            if seen & 0xff_ffff != expected {
                pr_info!("pixel {} is {:06x}, not {:06x}\n", index, seen, expected);
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.random.below(choices.len())]
    }

    /// Draws noise over a rectangle of a layer's framebuffer. Alpha is often at one of its ends.
    fn scribble(&mut self, layer: &Layer, rect: Rect) -> Result {
        let bytes = layer.format.bytes();
        for (x, y) in rect
            .rows()
            .flat_map(|y| rect.columns().map(move |x| (x, y)))
        {
            let noise = self.random.word();
            let noise = self
                .pick(&[noise, noise, noise | 0xff00_00ff, 0])
                .to_le_bytes();
            layer
                .buffer
                .mapping()
                .ok_or(EINVAL)?
                .sink()
                .write(y * layer.buffer.pitch + x * bytes, &noise[..bytes])?;
            if let Some(chroma) = &layer.chroma {
                chroma
                    .mapping()
                    .ok_or(EINVAL)?
                    .sink()
                    .write(y / 2 * chroma.pitch + (x & !1), &noise[2..])?;
            }
        }
        Ok(())
    }

    fn new_layer(&mut self, slot: usize) -> Result<Layer> {
        let mut layer = self.rig.cursor(IMAGE)?;
        if slot != CURSOR_SLOT {
            let format = self.pick(&Format::ALL);
            layer = Layer {
                slot,
                plane_type: PlaneType::Overlay,
                ..self.rig.layer(format, IMAGE)?
            };
        }
        self.scribble(&layer, Rect::whole(IMAGE))?;
        layer.damage_all();
        Ok(layer)
    }

    /// Changes one of a layer's properties.
    fn adjust(&mut self, layer: &mut Layer) {
        let [x, y, width, height] = [20, 12, 30, 21].map(|limit| self.random.below(limit) as u16);
        let properties = &mut layer.properties;
        match self
            .random
            .below(if layer.slot == CURSOR_SLOT { 3 } else { 10 })
        {
            0 | 1 => properties.position = (3 * i32::from(x) - 20, 3 * i32::from(y) - 10),
            2 => crop(layer, (x, y), size(width + 1, height + 1)),
            3 => properties.size = (3 * u32::from(width) + 1, 3 * u32::from(height) + 1),
            4 => {
                let edges = [20, 12, 29, 20].map(|limit| self.random.below(limit << 16) as u32);
                properties.source = [
                    edges[0],
                    edges[1],
                    edges[2] + (1 << 16),
                    edges[3] + (1 << 16),
                ];
            }
            5 => {
                properties.rotation = Rotation {
                    quarter_turns: x as u8 % 4,
                    reflect_x: y % 2 == 0,
                    reflect_y: width % 2 == 0,
                }
            }
            6 => properties.zpos = self.random.below(CURSOR_SLOT) as u32,
            7 => {
                let any = self.random.word() as u16;
                properties.alpha = self.pick(&[0, any, any, u16::MAX]);
            }
            8 => {
                properties.blend_mode = self.pick(&[
                    BlendMode::None,
                    BlendMode::Premultiplied,
                    BlendMode::Coverage,
                ])
            }
            _ => {
                properties.color_encoding = self.pick(&[
                    ColorEncoding::Bt601,
                    ColorEncoding::Bt709,
                    ColorEncoding::Bt2020,
                ]);
                properties.color_range = self.pick(&[ColorRange::Limited, ColorRange::Full]);
            }
        }
    }

    /// The same picture in another buffer, but for a patch that the layer has as its damage.
    fn flip(&mut self, shown: &Layer) -> Result<Layer> {
        let Layer { buffer, chroma, .. } = self.rig.layer(shown.format, IMAGE)?;
        let mut next = Layer {
            buffer,
            chroma,
            ..shown.duplicate()
        };
        for (to, from) in next.mappings().zip(shown.mappings()) {
            to.sink()
                .copy(0, from.begin_read().source(), 0, from.size())?;
        }
        // Chroma is shared by blocks of two by two, so a client of YUV redraws whole ones.
        let block = if shown.format.is_yuv() { 2 } else { 1 };
        let [x, y] = [WIDTH, HEIGHT].map(|limit| (self.random.below(limit) / block * block) as i32);
        let edges = [x, y, x + 8, y + 4];
        self.scribble(&next, Rect::clipped(edges.map(i64::from), IMAGE))?;
        next.add_damage(edges);
        Ok(next)
    }

    fn recolor(&mut self) -> Result<Update> {
        let table = super::format::table(|_| [(); 3].map(|()| self.random.word() as u16))?;
        let matrix = [(); 9]
            .map(|()| u64::from(self.random.word()) | (u64::from(self.random.one_in(4)) << 63));
        let mut update = Update {
            color_changed: true,
            ..Update::default()
        };
        update.frame.color = Color {
            ctm: Ctm::new(&matrix).filter(|_| self.random.one_in(3)),
            gamma: Gamma::new(&table)?.filter(|_| self.random.one_in(3)),
        };
        Ok(update)
    }

    fn random_update(&mut self) -> Result<Update> {
        let slot = self.random.below(CURSOR_SLOT + 1);
        match (self.frame()?.remove(slot), self.random.below(20)) {
            (_, 0) => self.recolor(),
            (_, 1 | 2) => Ok(Update {
                planes: PlaneMask::NONE.with(slot),
                ..Update::default()
            }),
            (None, _) | (_, 3) => {
                let mut layer = self.new_layer(slot)?;
                (0..self.random.below(5)).for_each(|_| self.adjust(&mut layer));
                replacing(layer)
            }
            (Some(mut layer), 4..=12) => {
                self.adjust(&mut layer);
                replacing(layer)
            }
            (Some(layer), _) => replacing(self.flip(&layer)?),
        }
    }
}

#[kunit_tests(ochre_pipeline)]
mod tests {
    use super::*;

    #[test]
    fn composing_the_damage_keeps_the_screen_exact() -> Result {
        for seed in [0x5ce4e, 0xbeef, 0x1a7e5] {
            let mut client = Client::new(seed)?;
            for _ in 0..300 {
                let update = client.random_update()?;
                // Changes that were put off, or that failed, have to be shown with the next ones.
                let (late, broken) = (client.random.one_in(5), client.random.one_in(20));
                client.screen.lock().broken = broken;
                client.commit(
                    update,
                    if late {
                        CommitMode::AsyncCursor
                    } else {
                        CommitMode::Blocking
                    },
                );
                assert!(late || broken || client.is_exact()?);
            }
        }
        Ok(())
    }

    #[test]
    fn what_is_not_shown_at_once_is_shown_later() -> Result {
        let (mut client, mut at_once) = (Client::new(0x7e57)?, 0);
        for _ in 0..300 {
            let mut update = client.random_update()?;
            let (busy, broken) = (client.random.one_in(2), client.random.one_in(20));
            client.screen.lock().busy = busy;
            client.screen.lock().broken = broken;
            let device = &client.rig.device;
            if device.heads[0].try_commit(device, &mut update) {
                assert!(!busy && !broken);
                at_once += 1;
            } else {
                client.screen.lock().broken = false;
                client.commit(update, CommitMode::Nonblocking);
            }
            assert!(client.is_exact()?);
        }
        assert!(at_once > 100);
        Ok(())
    }

    #[test]
    fn the_far_end_of_the_largest_plane_is_exact() -> Result {
        let mut client = Client::new(3)?;
        let mut layer = client.rig.layer(Format::Xrgb, size(8191, 1))?;
        client.scribble(&layer, Rect::whole(size(8191, 1)))?;
        for width in [32768, 32767, 24573, 513] {
            layer.properties.size = (width, 30);
            layer.properties.position = (45 - width as i32, 0);
            client.commit(replacing(layer.duplicate())?, CommitMode::Blocking);
            assert!(client.is_exact()?);
        }
        Ok(())
    }

    #[test]
    fn only_what_changes_is_composed() -> Result {
        let mut client = Client::new(1)?;
        let mut primary = client.rig.layer(Format::Xrgb, IMAGE)?;
        assert_eq!(client.cost(replacing(primary.duplicate())?), 45 * 30);
        primary.add_damage([3, 4, 10, 9]);
        assert_eq!(client.cost(replacing(primary)?), 7 * 5);

        let mut overlay = client.new_layer(1)?;
        crop(&mut overlay, (0, 0), size(4, 2));
        assert_eq!(client.cost(replacing(overlay.duplicate())?), 4 * 2);
        assert_eq!(client.cost(replacing(overlay.duplicate())?), 0);
        overlay.properties.position = (40, 27);
        assert_eq!(client.cost(replacing(overlay.duplicate())?), 2 * 4 * 2);
        assert!(client.is_exact()?);
        Ok(())
    }

    #[test]
    fn only_a_plain_layer_that_fills_the_screen_is_alone() -> Result {
        let rig = Rig::blank()?;
        let is_alone = |format, change: fn(&mut Layer), with_cursor: bool| -> Result<bool> {
            let mut layer = rig.layer(format, IMAGE)?;
            change(&mut layer);
            let frame = frame_of(SCREEN, [layer, rig.cursor(size(4, 4))?])?;
            let planes = if with_cursor {
                PlaneMask::ALL
            } else {
                PlaneMask::ALL.without(CURSOR_SLOT)
            };
            Ok(frame.lone_layer(planes).is_some())
        };
        assert!(is_alone(Format::Argb, |_| (), false)?);
        assert!(is_alone(
            Format::Xrgb,
            |layer| layer.properties.position = (-5, -3),
            false
        )?);
        assert!(!is_alone(Format::Xrgb, |_| (), true)?);
        assert!(!is_alone(Format::C8, |_| (), false)?);
        let changes: [fn(&mut Layer); 5] = [
            |layer| layer.properties.position = (-6, 0),
            |layer| layer.properties.size = (51, 33),
            |layer| layer.properties.rotation.reflect_y = true,
            |layer| layer.properties.alpha = 0x8000,
            |layer| layer.properties.blend_mode = BlendMode::Coverage,
        ];
        for change in changes {
            assert!(!is_alone(Format::Argb, change, false)?);
        }
        Ok(())
    }

    #[test]
    fn one_pass_gives_what_two_would() -> Result {
        let mut client = Client::new(2)?;
        let layer = client.rig.layer(Format::Xrgb, SCREEN)?;
        client.scribble(&layer, Rect::whole(SCREEN))?;
        let access = layer.buffer.mapping().ok_or(EINVAL)?.begin_read();
        let mut bytes = KVec::<u8>::zeroed(256, GFP_KERNEL)?;
        for packing in [
            Packing::XRGB,
            Packing::XBGR,
            Packing::RGB565,
            Packing::RGB888,
        ] {
            for (to, x, count) in [(0, 0, 45), (8, 1, 43), (3, 2, 40), (5, 0, 0)] {
                bytes.fill(0);
                let from = (access.source(), layer.offset_at(x, 1), Packing::XRGB);
                let done =
                    direct::transfer((bytes.as_mut_slice().into(), to, packing), from, count)?;
                assert!(done <= count && (to % 8 != 0 || done >= count / 8 * 8));

                let mut expected = [0; 256];
                let places = expected[to..].chunks_exact_mut(packing.bytes());
                for (column, place) in (x..x + done).zip(places) {
                    packing.encode(&[access.source().load(layer.offset_at(column, 1))?], place);
                }
                // Only a plain copy keeps the byte that XRGB does not use.
                if packing == Packing::XRGB {
                    bytes[to..]
                        .iter_mut()
                        .skip(3)
                        .step_by(4)
                        .for_each(|unused| *unused = 0);
                }
                assert_eq!(bytes[..], expected);
            }
        }
        Ok(())
    }
}
