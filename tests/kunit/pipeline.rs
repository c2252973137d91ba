// SPDX-License-Identifier: GPL-2.0

//! The way from an update to a backend, with a fake one that repaints only what it is told to.

use super::fixture::{size, Random, Rig};
use crate::{
    driver::{
        backend::{Backend, Hardware},
        display::{
            damage::Damage,
            direct,
            format::{Format, Packing},
            monitor::{ModeRange, Monitor},
            paint::{blend, Canvas, Painter},
            rect::Rect,
            scene::{Changes, Cursor, Layer, Scene},
            Update,
        },
        stats::Stats,
    },
    kapi::{
        drm::{
            gem::Mapping,
            kms::{Due, PanicScreen, Size},
            Core,
        },
        memory::Drawable,
    },
};
use kernel::{
    prelude::*,
    sync::{
        atomic::{Atomic, Relaxed},
        Arc, SetOnce,
    },
};

const SCREEN: Size = size(45, 30);
const WIDTH: usize = SCREEN.width as usize;
const HEIGHT: usize = SCREEN.height as usize;

struct Glass {
    memory: SetOnce<Arc<Mapping>>,
    broken: Atomic<bool>,
}

struct Fake(Arc<Glass>, Painter);

impl Backend for Fake {
    fn monitor(&mut self) -> Result<Monitor> {
        Monitor::connected(Some(SCREEN), &[])
    }

    fn present(&mut self, _: &Core, scene: &Scene, changes: &Changes) -> Result {
        let memory = self
            .0
            .memory
            .as_ref()
            .filter(|_| !self.0.broken.load(Relaxed))
            .ok_or(EAGAIN)?;
        let canvas = Canvas {
            memory: memory.sink(),
            pitch: WIDTH * 4,
            packing: Packing::XRGB,
        };
        self.1.paint(scene, true, changes.damage.rects(), &canvas)
    }

    fn panic_screen(&self) -> Option<PanicScreen> {
        None
    }
}

/// A rig, its screen's switch, and the screen as a layer.
fn rig() -> Result<(Rig, Arc<Glass>, Layer)> {
    let glass = Arc::new(
        Glass {
            memory: SetOnce::new(),
            broken: Atomic::new(false),
        },
        GFP_KERNEL,
    )?;
    let stats = Arc::new(Stats::default(), GFP_KERNEL)?;
    let hardware = Hardware {
        kind: 0,
        modes: ModeRange::only(SCREEN),
        depth: 24,
        host_cursor: false,
        dma: None,
        stats,
    };
    let mut backends = KVec::<KBox<dyn Backend>>::new();
    backends.push(
        KBox::new(Fake(glass.clone(), Painter::new()?), GFP_KERNEL)?,
        GFP_KERNEL,
    )?;
    let rig = Rig::new(hardware, backends)?;
    let screen = rig.layer(Format::Xrgb, SCREEN, 0)?;
    glass.memory.populate(screen.pixels.clone());
    Ok((rig, glass, screen))
}

fn pixel(layer: &Layer, x: usize, y: usize) -> Result<u32> {
    let (mut bytes, mut pixel) = ([0; 4], [0]);
    let bytes = &mut bytes[..layer.format.bytes()];
    layer
        .pixels
        .read(|source| source.read(layer.offset(x, y), bytes))?;
    layer.format.decode(bytes, &mut pixel);
    Ok(pixel[0])
}

fn scribble(random: &mut Random, layer: &Layer, rect: Rect) -> Result {
    for (x, y) in rect
        .rows()
        .flat_map(|y| rect.columns().map(move |x| (x, y)))
    {
        layer.pixels.sink().write(
            layer.offset(x, y),
            &random.word().to_le_bytes()[..layer.format.bytes()],
        )?;
    }
    Ok(())
}

/// Works out every pixel of the scene afresh, and compares it with the screen.
fn shows(screen: &Layer, scene: &Scene) -> Result<bool> {
    for (x, y) in (0..HEIGHT).flat_map(|y| (0..WIDTH).map(move |x| (x, y))) {
        let mut expected = scene
            .primary
            .as_ref()
            .map_or(Ok(0), |layer| pixel(layer, x, y))?;
        if let Some(cursor) = &scene.cursor {
            let (across, down) = (x as i32 - cursor.position.0, y as i32 - cursor.position.1);
            if (0..cursor.size.width.into()).contains(&across)
                && (0..cursor.size.height.into()).contains(&down)
            {
                expected = blend(
                    pixel(&cursor.layer, across as usize, down as usize)?,
                    expected,
                );
            }
        }
        if (pixel(screen, x, y)? ^ expected) & 0xff_ffff != 0 {
            return Ok(false);
        }
    }
    Ok(true)
}

/// A flip to `next`, which differs from `shown` in one rectangle if that is possible at all.
fn flip(random: &mut Random, shown: Option<&Layer>, next: &Layer) -> Result<Update> {
    let [x, y] = [WIDTH, HEIGHT].map(|limit| random.below(limit) as i64);
    let rect = Rect::clipped([x, y, x + 9, y + 5], SCREEN);
    if let Some(shown) = shown.filter(|shown| shown.format == next.format) {
        shown
            .pixels
            .read(|source| next.pixels.sink().copy(0, source, 0, shown.pixels.size()))?;
    }
    scribble(random, next, rect)?;
    let mut damage = KBox::new(Damage::default(), GFP_KERNEL)?;
    damage.add(rect);
    Ok(Update {
        primary: Some(Some(next.clone())),
        damage: Some(damage),
        ..Update::default()
    })
}

#[kunit_tests(ochre_pipeline)]
mod tests {
    use super::*;

    #[test]
    fn damage_keeps_the_screen_exact() -> Result {
        let ((rig, glass, screen), mut random) = (rig()?, Random(0x5ce4e));
        let (head, mut buffers) = (&rig.device.heads[0], KVec::new());
        for (surface, format) in (1..).zip([
            Format::Xrgb,
            Format::Xrgb,
            Format::Xrgb,
            Format::Bgrx,
            Format::Rgb565,
        ]) {
            let layer = rig.layer(format, size(SCREEN.width + 3, SCREEN.height + 3), surface)?;
            scribble(
                &mut random,
                &layer,
                Rect::whole(size(SCREEN.width + 3, SCREEN.height + 3)),
            )?;
            buffers.push(layer, GFP_KERNEL)?;
        }
        let arrow = rig.layer(Format::Xrgb, size(7, 9), 9)?;
        scribble(&mut random, &arrow, Rect::whole(size(7, 9)))?;
        head.present(
            &rig.device,
            Update {
                size: Some(Some(SCREEN)),
                ..Update::default()
            },
            Due::Now,
        );

        let mut corner = (0, 0);
        for _ in 0..200 {
            let update = match random.below(12) {
                0 => Update {
                    primary: Some(None),
                    ..Update::default()
                },
                1 => Update {
                    cursor: Some(None),
                    ..Update::default()
                },
                2..=5 => {
                    let position = (
                        random.below(WIDTH + 6) as i32 - 6,
                        random.below(HEIGHT + 8) as i32 - 8,
                    );
                    let cursor = Cursor {
                        layer: arrow.clone(),
                        size: size(7, 9),
                        position,
                        hotspot: (0, 0),
                    };
                    Update {
                        cursor: Some(Some(cursor)),
                        cursor_undrawn: true,
                        ..Update::default()
                    }
                }
                _ => {
                    if random.one_in(8) {
                        corner = (random.below(4) as u16, random.below(4) as u16);
                    }
                    let next = &buffers[random.below(buffers.len())];
                    let next = Layer {
                        corner,
                        origin: next.offset(corner.0.into(), corner.1.into()),
                        ..next.clone()
                    };
                    flip(&mut random, head.scene().primary.as_ref(), &next)?
                }
            };
            // Changes that were put off, or that failed, have to be shown with the next ones.
            let (late, broken) = (random.one_in(5), random.one_in(10));
            glass.broken.store(broken, Relaxed);
            head.present(&rig.device, update, if late { Due::Soon } else { Due::Now });
            assert!(late || broken || shows(&screen, &head.scene())?);
        }
        Ok(())
    }

    #[test]
    fn one_pass_gives_what_two_would() -> Result {
        let ((_rig, _glass, layer), mut random) = (rig()?, Random(2));
        scribble(&mut random, &layer, Rect::whole(SCREEN))?;
        let rgb888 = Packing::new(3, [(16, 8), (8, 8), (0, 8)])?;
        let mut bytes = KVec::<u8>::zeroed(256, GFP_KERNEL)?;
        for packing in [
            Packing::XRGB,
            Format::Xbgr.packing(),
            Packing::RGB565,
            rgb888,
        ] {
            for (to, x, count) in [(0, 0, 45), (8, 1, 43), (3, 2, 40), (5, 0, 0)] {
                bytes.fill(0);
                let done = layer.pixels.read(|source| {
                    let sink = bytes.as_mut_slice().into();
                    let from = layer.offset(x, 1);
                    direct::transfer((sink, to, packing), (source, from, Format::Xrgb), count)
                })?;
                assert!(done <= count && (to % 8 != 0 || done >= count / 8 * 8));

                let mut expected = [0; 256];
                let places = expected[to..].chunks_exact_mut(packing.bytes());
                for (column, place) in (x..x + done).zip(places) {
                    packing.encode(&[pixel(&layer, column, 1)?], place);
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

    #[test]
    fn a_flip_repaints_its_damage_only() -> Result {
        let ((rig, _glass, _screen), mut random) = (rig()?, Random(1));
        let (head, damaged) = (
            &rig.device.heads[0],
            &rig.device.hardware.stats.damaged_pixels,
        );
        let (front, back) = (
            rig.layer(Format::Xrgb, SCREEN, 1)?,
            rig.layer(Format::Xrgb, SCREEN, 2)?,
        );
        head.present(
            &rig.device,
            Update {
                size: Some(Some(SCREEN)),
                ..flip(&mut random, None, &front)?
            },
            Due::Now,
        );
        assert_eq!(damaged.get(), 45 * 30);

        let update = flip(&mut random, Some(&front), &back)?;
        let area = update.damage.as_ref().map_or(0, |damage| damage.area()) as u64;
        head.present(&rig.device, update, Due::Now);
        head.refresh(&rig.device);
        assert_eq!(damaged.get(), 45 * 30 + area);
        Ok(())
    }
}
