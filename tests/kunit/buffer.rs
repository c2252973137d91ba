// SPDX-License-Identifier: GPL-2.0

//! The arithmetic of buffer and framebuffer sizes.

use crate::{
    driver::{buffer::*, display::Surface},
    kapi::drm::kms::Layout,
};
use kernel::{page::PAGE_SIZE, prelude::*};

fn fits(fourcc: &[u8; 4], [width, height, pitch, offset]: [u32; 4], size: usize) -> bool {
    let layout = Layout {
        fourcc: u32::from_le_bytes(*fourcc),
        modifier: Layout::LINEAR,
        width,
        height,
        pitch,
        offset,
    };
    Surface::new(0, &layout, size).is_ok()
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
    fn a_framebuffer_ends_within_its_buffer() {
        assert!(fits(b"XR24", [10, 10, 100, 7], 947));
        assert!(!fits(b"XR24", [10, 10, 100, 7], 946));
        assert!(fits(b"RG16", [10, 10, 20, 0], 200));
        assert!(!fits(b"XR24", [10, 10, 39, 0], 4096));
        assert!(!fits(b"RG24", [10, 10, 40, 0], 4096));
        // Each of these wraps around in 32 bits.
        assert!(!fits(b"XR24", [1, 3, 1 << 31, 0], 4096));
        assert!(!fits(b"XR24", [1, 1, 4, u32::MAX], 4096));
    }
}
