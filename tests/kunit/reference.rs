// SPDX-License-Identifier: GPL-2.0

//! What a frame shows, worked out for one pixel at a time, as plainly as the formulas allow.

use crate::{
    driver::display::{
        compose::yuv::YuvMatrix,
        format::Format,
        frame::{Buffer, Frame, Layer},
    },
    kapi::drm::kms::{BlendMode, PlaneProperties},
};
use kernel::prelude::*;

fn bytes<const N: usize>(buffer: &Buffer, byte: usize, row: usize) -> Result<[u8; N]> {
    let mut bytes = [0; N];
    let access = buffer.mapping().ok_or(EINVAL)?.begin_read();
    access
        .source()
        .read(buffer.offset + row * buffer.pitch + byte, &mut bytes)?;
    Ok(bytes)
}

/// The pixel of the framebuffer under the centre of a pixel of the screen, if the layer is there.
fn locate(properties: &PlaneProperties, x: usize, y: usize) -> Option<(usize, usize)> {
    let (width, height) = (i64::from(properties.size.0), i64::from(properties.size.1));
    let (x, y) = (
        x as i64 - i64::from(properties.position.0),
        y as i64 - i64::from(properties.position.1),
    );
    if !(0..width).contains(&x) || !(0..height).contains(&y) {
        return None;
    }
    // How far across and down the centre is, as fractions. Turning back is turning clockwise.
    let (mut across, mut down) = ((2 * x + 1, 2 * width), (2 * y + 1, 2 * height));
    let mirror = |(part, whole): (i64, i64)| (whole - part, whole);
    for _ in 0..properties.rotation.quarter_turns {
        (across, down) = (mirror(down), across);
    }
    across = if properties.rotation.reflect_x {
        mirror(across)
    } else {
        across
    };
    down = if properties.rotation.reflect_y {
        mirror(down)
    } else {
        down
    };
    let [left, top, source_width, source_height] = properties.source.map(i64::from);
    let pixel = |start: i64, length: i64, (part, whole): (i64, i64)| {
        ((start * whole + length * part) / (whole << 16)) as usize
    };
    Some((
        pixel(left, source_width, across),
        pixel(top, source_height, down),
    ))
}

/// Red, green, blue and alpha.
fn color(frame: &Frame, layer: &Layer, (x, y): (usize, usize)) -> Result<[u8; 4]> {
    let word = || bytes::<4>(&layer.buffer, 4 * x, y);
    let opaque = |color: u32| {
        let [_, red, green, blue] = color.to_be_bytes();
        [red, green, blue, 255]
    };
    let matrix = YuvMatrix::new(
        layer.properties.color_encoding,
        layer.properties.color_range,
    );
    let mut color = match layer.format {
        Format::Xrgb | Format::Argb => word().map(|[b, g, r, a]| [r, g, b, a])?,
        Format::Xbgr | Format::Abgr => word()?,
        Format::Rgbx | Format::Rgba => word().map(|[a, b, g, r]| [r, g, b, a])?,
        Format::Bgrx | Format::Bgra => word().map(|[a, r, g, b]| [r, g, b, a])?,
        Format::Xrgb2101010 => {
            let word = u32::from_le_bytes(word()?);
            let level = |shift: u32| ((word >> shift) % 1024 / 4) as u8;
            [level(20), level(10), level(0), 255]
        }
        Format::Rgb565 => {
            let word = u16::from_le_bytes(bytes(&layer.buffer, 2 * x, y)?);
            [
                (word >> 11) * 33 / 4,
                ((word >> 5) & 63) * 65 / 16,
                (word & 31) * 33 / 4,
                255,
            ]
            .map(|level| level as u8)
        }
        Format::C8 => {
            let mut pixel =
                bytes::<1>(&layer.buffer, x, y)?.map(|index: u8| u32::from(index) * 0x01_0101);
            frame
                .color
                .gamma
                .as_ref()
                .inspect(|table| table.apply(&mut pixel));
            opaque(pixel[0])
        }
        Format::Nv12 => {
            let ([luma], [cb, cr]) = (
                bytes(&layer.buffer, x, y)?,
                bytes(layer.chroma.as_ref().ok_or(EINVAL)?, x & !1, y / 2)?,
            );
            opaque(matrix.to_rgb(luma, cb, cr))
        }
        Format::Yuyv => {
            let ([luma], [_, cb, _, cr]) = (
                bytes(&layer.buffer, 2 * x, y)?,
                bytes(&layer.buffer, 2 * (x & !1), y)?,
            );
            opaque(matrix.to_rgb(luma, cb, cr))
        }
    };
    if matches!(
        layer.format,
        Format::Xrgb | Format::Xbgr | Format::Rgbx | Format::Bgrx
    ) {
        color[3] = 255;
    }
    Ok(color)
}

fn times(level: u8, factor: u8) -> u8 {
    ((u32::from(level) * u32::from(factor) + 127) / 255) as u8
}

/// The `0x00RRGGBB` of a pixel. It takes the layers in the order of their `zpos`, not the frame's.
pub(super) fn pixel(frame: &Frame, x: usize, y: usize) -> Result<u32> {
    let mut screen = [0u8; 3];
    let mut done = None;
    let height = |layer: &&Layer| Some((layer.properties.zpos, layer.slot));
    while let Some(layer) = frame
        .layers()
        .iter()
        .filter(|layer| height(layer) > done)
        .min_by_key(height)
    {
        done = height(&layer);
        let Some(source) = locate(&layer.properties, x, y) else {
            continue;
        };
        let [red, green, blue, alpha] = color(frame, layer, source)?;
        let premultiplied = match layer.properties.blend_mode {
            BlendMode::None => [red, green, blue, 255],
            BlendMode::Premultiplied => [red, green, blue, alpha],
            BlendMode::Coverage => [red, green, blue, 255].map(|level| times(level, alpha)),
        };
        let plane_alpha = ((u32::from(layer.properties.alpha) + 128) / 257) as u8;
        let top = premultiplied.map(|level| times(level, plane_alpha));
        screen = core::array::from_fn(|channel| {
            top[channel].saturating_add(times(screen[channel], 255 - top[3]))
        });
    }
    let mut pixel = [u32::from_be_bytes([0, screen[0], screen[1], screen[2]])];
    frame.color.ctm.inspect(|ctm| ctm.apply(&mut pixel));
    if frame
        .layers()
        .iter()
        .all(|layer| layer.format != Format::C8)
    {
        frame
            .color
            .gamma
            .as_ref()
            .inspect(|table| table.apply(&mut pixel));
    }
    Ok(pixel[0])
}
