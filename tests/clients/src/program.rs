// SPDX-License-Identifier: GPL-2.0

//! What the tests of other people's programs share.

use std::fs::File;
use std::path::Path;

pub use guest::program::{Program, command};
use guest::{Card, Format, Outcome, Picture, paint, screen};
use harness::machine;

/// A picture that fills a head in its preferred mode.
pub fn wallpaper(seed: u32) -> Picture {
    paint::pattern(machine().size, seed)
}

pub fn save_png(picture: &Picture, path: &Path) -> Outcome {
    let mut encoder = png::Encoder::new(File::create(path)?, picture.width, picture.height);
    encoder.set_color(png::ColorType::Rgb);
    encoder.set_compression(png::Compression::Fast);
    let rgb = |pixel: &u32| [16, 8, 0].map(|shift| (pixel >> shift) as u8);
    let bytes: Vec<_> = picture.pixels.iter().flat_map(rgb).collect();
    Ok(encoder.write_header()?.write_image_data(&bytes)?)
}

pub fn load_png(bytes: &[u8]) -> Outcome<Picture> {
    let mut reader = png::Decoder::new(bytes).read_info()?;
    let mut rgb = vec![0; reader.output_buffer_size()];
    let info = reader.next_frame(&mut rgb)?;
    assert_eq!(info.color_type, png::ColorType::Rgb);
    Ok(Picture::from_fn(info.width, info.height, |x, y| {
        let pixel = &rgb[3 * (y * info.width + x) as usize..];
        u32::from_be_bytes([0, pixel[0], pixel[1], pixel[2]])
    }))
}

/// Gives a wait more time: a large program that compiles shaders under emulation is slow to start.
#[track_caller]
pub fn patiently<T>(wait: impl FnOnce() -> harness::Result<T>) -> Outcome<T> {
    Ok(harness::with_patience(6, wait)?)
}

/// Shows a wallpaper on the first head, and waits until the host has it.
pub fn show_wallpaper(card: &Card, seed: u32) -> Outcome {
    let (head, picture) = (card.heads()[0], wallpaper(seed));
    card.show(
        &head,
        &card.preferred_mode(&head),
        &card.framebuffer_of(&picture, Format::Xrgb8888),
    )?;
    screen::expect(&head, &picture)
}
