// SPDX-License-Identifier: GPL-2.0

//! The sizes of buffers, and which imports can be shown.

use super::fixture::Rig;
use crate::{
    driver::MAX_BUFFER_SIZE,
    kapi::drm::gem::{checked_size, exporter::Memory, DumbShape},
};
use kernel::{page::PAGE_SIZE, prelude::*};

fn size(bytes: u64) -> Result<usize> {
    checked_size(bytes, MAX_BUFFER_SIZE)
}

fn dumb_layout(width: u32, height: u32, bits_per_pixel: u32) -> Result<(u32, usize)> {
    DumbShape {
        width,
        height,
        bits_per_pixel,
    }
    .layout(MAX_BUFFER_SIZE)
}

#[kunit_tests(ochre_buffer)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_whole_pages_within_the_limit() {
        assert_eq!(size(1), Ok(PAGE_SIZE));
        assert_eq!(size(PAGE_SIZE as u64 + 1), Ok(2 * PAGE_SIZE));
        assert_eq!(size(1 << 30), Ok(1 << 30));
        for refused in [0, (1 << 30) + 1, 1 << 32, u64::MAX] {
            assert_eq!(size(refused), Err(EINVAL));
        }
    }

    #[test]
    fn dumb_buffers_have_no_padding() {
        for (bits, pitch) in [
            (1, 171),
            (4, 683),
            (8, 1366),
            (15, 2732),
            (16, 2732),
            (24, 4098),
            (30, 5464),
            (32, 5464),
            (64, 10928),
        ] {
            assert_eq!(
                dumb_layout(1366, 768, bits),
                Ok((pitch, (pitch as usize * 768).next_multiple_of(PAGE_SIZE)))
            );
        }
    }

    #[test]
    fn dumb_buffers_refuse_overflow() {
        let max = u32::MAX;
        for [width, height, bits] in [
            [0, 1, 32],
            [1, 0, 32],
            [1, 1, 0],
            [1, 1, 3],
            [1, 1, max],
            [max, 1, 32],
            [max, max, 8],
            [1 << 30, 4, 32],
            [16384, 16385, 32],
        ] {
            assert_eq!(dumb_layout(width, height, bits), Err(EINVAL));
        }
    }

    #[test]
    fn only_an_import_that_the_cpu_can_read_makes_a_framebuffer() -> Result {
        let rig = Rig::blank()?;
        for (memory, expected) in [
            (Memory::System, Ok(())),
            (Memory::Io, Err(EINVAL)),
            (Memory::Unmappable, Err(EINVAL)),
        ] {
            assert_eq!(memory.add_framebuffer(rig.device.drm())?, expected);
        }
        Ok(())
    }
}
