// SPDX-License-Identifier: GPL-2.0

//! A seeded random client, checked through VNC, which shows only what was flushed.
//!
//! It draws as a compositor does: it brings a buffer up to date by that buffer's age, and reports
//! as damage only what differs from the previous frame.

use fastrand::Rng;

use crate::fixture::*;

pub fn tests() -> Vec<Test> {
    vec![
        test("speed/damage/random_sequence", || play(1, 4, 60))
            .on(Machine::has_own_pixel_path)
            .everywhere(),
        test("speed/damage/random_sequence_of_two_buffers", || {
            play(2, 2, 40)
        })
        .once(),
        test("speed/damage/long_random_sequences", || {
            (3..9).try_for_each(|seed| play(seed, 2 + seed as usize % 3, 150))
        })
        .soak()
        .limit(900)
        .on(|m| m.kernel == Kernel::Fast),
    ]
}

const MARGIN: u32 = 48;

struct Buffer {
    framebuffer: Framebuffer,
    /// What has changed since it was last drawn.
    stale: Vec<Rect>,
}

struct Client {
    card: Card,
    head: Head,
    random: Rng,
    /// In colours that every format holds exactly, so a change of format changes no pixel.
    scene: Picture,
    window: Rect,
    buffers: Vec<Buffer>,
    front: usize,
    cursor: (Picture, Framebuffer),
    cursor_at: Option<(i32, i32)>,
}

impl Client {
    fn new_buffer(&mut self) -> Outcome<Buffer> {
        let format = match self.random.bool() {
            true => Format::Xrgb8888,
            false => Format::ALL[self.random.usize(..Format::ALL.len())],
        };
        let packed = Layout::packed(self.scene.size(), format);
        let (padding, offset) = (4 * self.random.u32(..3), 4 * self.random.u32(..2000));
        let framebuffer = self.card.framebuffer(Layout {
            pitch: packed.pitch + padding,
            offset,
            ..packed
        })?;
        Ok(Buffer {
            framebuffer,
            stale: vec![Rect::of_size(self.scene.size())],
        })
    }

    /// Changes the scene, brings one buffer up to date, and returns the damage.
    fn draw(&mut self, index: usize) -> Vec<Rect> {
        let (random, (width, height)) = (&mut self.random, self.scene.size());
        let count = [1, 1, 2, 5, 40][random.usize(..5)];
        let mut damage = Vec::new();
        for _ in 0..count {
            let (x, y, reach) = (random.u32(..width), random.u32(..height), 400 / count);
            let size = (
                random.u32(1..=reach.min(width - x)),
                random.u32(1..=reach.min(height - y)),
            );
            let (area, colour) = (Rect::new((x, y), size), random.u32(..));
            for (x, y) in (y..y + size.1).flat_map(|y| (x..x + size.0).map(move |x| (x, y))) {
                self.scene
                    .set(x, y, Format::Rgb565.quantize(colour ^ (x << 3) ^ (y << 10)));
            }
            damage.push(area);
        }
        self.buffers
            .iter_mut()
            .for_each(|buffer| buffer.stale.extend(&damage));
        let Buffer { framebuffer, stale } = &mut self.buffers[index];
        stale
            .drain(..)
            .for_each(|area| framebuffer.draw_area(&self.scene, area));
        damage
    }

    fn flip(&mut self) -> Outcome {
        self.front = self.random.usize(..self.buffers.len());
        let damage = self.draw(self.front);
        let id = self.buffers[self.front].framebuffer.id;
        let commit = self.card.commit().primary(&self.head, id, self.window);
        Ok(commit.damage(&self.head, &damage).apply()?)
    }

    fn step(&mut self) -> Outcome<&'static str> {
        match self.random.u32(..12) {
            0 | 1 => {
                let damage = self.draw(self.front);
                self.card
                    .dirty(self.buffers[self.front].framebuffer.id, &damage)?;
                Ok("DIRTYFB")
            }
            2 => {
                (self.window.x, self.window.y) =
                    (self.random.u32(..=MARGIN), self.random.u32(..=MARGIN));
                self.flip().map(|()| "pan")
            }
            3 => {
                let back = (self.front + 1) % self.buffers.len();
                let new = self.new_buffer()?;
                self.card
                    .destroy(std::mem::replace(&mut self.buffers[back], new).framebuffer)?;
                self.flip().map(|()| "new buffer")
            }
            4 | 5 => {
                let mut within = |side| self.random.i32(-40..side as i32);
                let at = (within(self.window.width), within(self.window.height));
                self.card.move_cursor(&self.head, at)?;
                if self.cursor_at.replace(at).is_none() {
                    self.card.set_cursor(&self.head, &self.cursor.1, (0, 0))?;
                }
                Ok("cursor move")
            }
            6 if self.cursor_at.take().is_some() => {
                Ok(self.card.hide_cursor(&self.head).map(|()| "no cursor")?)
            }
            _ => self.flip().map(|()| "flip"),
        }
    }

    fn check(&self) -> Outcome {
        let visible = paint::crop(&self.scene, self.window);
        match self.cursor_at {
            _ if !machine().device.has_vnc() => screen::expect(&self.head, &visible),
            Some(at) => expect_cursor(&self.head, &visible, &self.cursor.0, at),
            None => expect_no_cursor(&self.head, &visible),
        }
    }
}

pub fn play(seed: u64, buffers: usize, steps: u32) -> Outcome {
    let (card, Lit { head, picture, .. }) = Lit::first(520)?;
    let scene = paint::pattern((picture.width + MARGIN, picture.height + MARGIN), 521);
    let mut client = Client {
        cursor: cursor_image(&card, (64, 64), 522),
        cursor_at: None,
        card,
        head,
        random: Rng::with_seed(seed),
        scene: paint::quantize(&scene, Format::Rgb565),
        window: Rect::new((1, 1), picture.size()),
        buffers: Vec::new(),
        front: 0,
    };
    for _ in 0..buffers {
        let buffer = client.new_buffer()?;
        client.buffers.push(buffer);
    }
    // The window has moved, so the kernel takes this first frame as wholly damaged.
    client.flip()?;
    for step in 1..=steps {
        println!("seed {seed}, step {step}: {}", client.step()?);
        // Steps that go unchecked let damage pile up behind work that is still under way.
        if step == steps || client.random.bool() {
            client.check()?;
        }
    }
    Ok(())
}
