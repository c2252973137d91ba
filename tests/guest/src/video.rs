// SPDX-License-Identifier: GPL-2.0

//! Framebuffers in the formats that hold no RGB: NV12, YUYV and C8.

use drm_sys::*;

use crate::{Card, Result, ioctl};

/// Y, Cb and Cr.
pub type Yuv = [u8; 3];

impl Card {
    /// Makes a framebuffer in one buffer, from each plane's pitch and bytes. Returns its id.
    pub fn raw_framebuffer(
        &self,
        (width, height): (u32, u32),
        fourcc: &[u8; 4],
        planes: &[(u32, Vec<u8>)],
    ) -> Result<u32> {
        let size: usize = planes.iter().map(|(_, bytes)| bytes.len()).sum();
        let dumb = self.create_dumb((1024, size.div_ceil(4096) as u32), 32)?;
        let mut memory = self.map_dumb(dumb.handle, dumb.size)?;
        let mut request = with!(drm_mode_fb_cmd2 {
            width,
            height,
            pixel_format: u32::from_le_bytes(*fourcc)
        });
        let mut offset = 0;
        for (index, (pitch, bytes)) in planes.iter().enumerate() {
            (request.handles[index], request.pitches[index]) = (dumb.handle, *pitch);
            request.offsets[index] = offset as u32;
            memory[offset..][..bytes.len()].copy_from_slice(bytes);
            offset += bytes.len();
        }
        Ok(ioctl::ADDFB2.call(self, request)?.fb_id)
    }

    /// Each block of two by two takes its chroma from its top left pixel.
    pub fn nv12_framebuffer(
        &self,
        (width, height): (u32, u32),
        pixel: impl Fn(u32, u32) -> Yuv,
    ) -> Result<u32> {
        let grid = |step| {
            (0..height)
                .step_by(step)
                .flat_map(move |y| (0..width).step_by(step).map(move |x| (x, y)))
        };
        let luma = grid(1).map(|(x, y)| pixel(x, y)[0]).collect();
        let chroma = grid(2)
            .map(|(x, y)| pixel(x, y))
            .flat_map(|[_, cb, cr]| [cb, cr])
            .collect();
        self.raw_framebuffer(
            (width, height),
            b"NV12",
            &[(width, luma), (width.next_multiple_of(2), chroma)],
        )
    }

    /// Each pair takes its chroma from its left pixel.
    pub fn yuyv_framebuffer(
        &self,
        (width, height): (u32, u32),
        pixel: impl Fn(u32, u32) -> Yuv,
    ) -> Result<u32> {
        let pairs = (0..height).flat_map(|y| (0..width).step_by(2).map(move |x| (x, y)));
        let bytes = pairs.flat_map(|(x, y)| {
            let [luma, cb, cr] = pixel(x, y);
            [luma, cb, pixel(x + 1, y)[0], cr]
        });
        self.raw_framebuffer(
            (width, height),
            b"YUYV",
            &[(width.next_multiple_of(2) * 2, bytes.collect())],
        )
    }
}
