// SPDX-License-Identifier: GPL-2.0

//! Copying a rectangle of 32-bit pixels while turning or mirroring it.

use super::{read, Sink, Source};
use kernel::prelude::*;

const PIXEL: isize = size_of::<u32>() as isize;

/// Where the pixels of a rectangle are, in bytes.
#[derive(Clone, Copy)]
pub(crate) struct Grid {
    /// The offset of the top left pixel.
    pub(crate) corner: usize,
    /// The distance from a pixel to the one on its right.
    pub(crate) across: isize,
    /// The distance from a pixel to the one below it.
    pub(crate) down: isize,
}

impl Grid {
    /// The offset and the length of the memory that a rectangle spans. It is not empty.
    fn span(&self, (width, height): (usize, usize)) -> Option<(usize, usize)> {
        let reach =
            |step: isize, count: usize| step.checked_mul(count.checked_sub(1)?.try_into().ok()?);
        let (across, down) = (reach(self.across, width)?, reach(self.down, height)?);
        let before = across.min(0).checked_add(down.min(0))?;
        let length = across.unsigned_abs().checked_add(down.unsigned_abs())?;
        Some((
            self.corner.checked_add_signed(before)?,
            length.checked_add(PIXEL as usize)?,
        ))
    }

    /// The offset of a pixel of a rectangle whose span has been checked.
    fn offset(&self, x: usize, y: usize) -> usize {
        let across = self.across.wrapping_mul(x as isize);
        let down = self.down.wrapping_mul(y as isize);
        self.corner.wrapping_add_signed(across.wrapping_add(down))
    }
}

/// A copy that is about to be made.
///
/// # Invariants
///
/// For a rectangle of `size`, every pixel of `to` is in `sink` and aligned, and every pixel of
/// `from` is in `source`. The rows of `to` have no gaps.
struct Turn<'a> {
    sink: Sink<'a>,
    to: Grid,
    source: Source<'a>,
    from: Grid,
    size: (usize, usize),
}

impl Sink<'_> {
    /// Fills `size` pixels from `corner` on, in rows of `pitch` bytes, with those that `from` places
    /// in `source`, or gives `ERANGE`.
    ///
    /// Returns whether it has, which it has not if the sink's pixels are not aligned.
    pub(crate) fn copy_turned(
        &self,
        (corner, pitch): (usize, usize),
        (source, from): (Source<'_>, Grid),
        size: (usize, usize),
    ) -> Result<bool> {
        let to = Grid {
            corner,
            across: PIXEL,
            down: pitch.try_into()?,
        };
        let (written, read) = to.span(size).zip(from.span(size)).ok_or(ERANGE)?;
        source.range(read.0, read.1)?;
        let first = self.range(written.0, written.1)?;
        if !first.cast::<u32>().is_aligned() || to.down % PIXEL != 0 {
            return Ok(false);
        }
        // INVARIANT: Both spans and the alignment were checked above.
        let turn = Turn {
            sink: *self,
            to,
            source,
            from,
            size,
        };
        let (columns, rows) = turn.copy_with_vectors();
        (0..size.1).for_each(|y| turn.finish_row(if y < rows { columns } else { 0 }, y));
        Ok(true)
    }
}

impl Turn<'_> {
    fn destination(&self, x: usize, y: usize) -> *mut u8 {
        self.sink.start.wrapping_add(self.to.offset(x, y))
    }

    fn origin(&self, x: usize, y: usize) -> *const u8 {
        self.source.start.wrapping_add(self.from.offset(x, y))
    }

    /// Copies row `y` from column `x` on.
    fn finish_row(&self, x: usize, y: usize) {
        let (mut to, mut from) = (self.destination(x, y).cast::<u32>(), self.origin(x, y));
        for _ in (x..self.size.0).filter(|_| y < self.size.1) {
            // SAFETY: The pixel is in the rectangle, so by the type invariant it is in the source.
            let pixel: u32 = unsafe { read(from.cast()) };
            // SAFETY: Likewise its place is in the sink, and is aligned.
            unsafe { to.write_volatile(pixel) };
            (to, from) = (to.wrapping_add(1), from.wrapping_offset(self.from.across));
        }
    }

    /// Copies what it can of the top left corner, and returns its size.
    #[cfg(not(CONFIG_X86_64))]
    fn copy_with_vectors(&self) -> (usize, usize) {
        (0, 0)
    }

    /// Copies what it can of the top left corner, and returns its size.
    #[cfg(CONFIG_X86_64)]
    fn copy_with_vectors(&self) -> (usize, usize) {
        use crate::kapi::bindings;
        let is_transposed = self.from.down.unsigned_abs() == PIXEL as usize;
        let blocks = self.size.0 / 8;
        // SAFETY: This only looks at the processor and at the current context.
        let has_avx = unsafe { bindings::ochre_may_use_avx() };
        if !has_avx || blocks == 0 || !(is_transposed || self.from.across == -PIXEL) {
            return (0, 0);
        }
        let band = if is_transposed { 4 } else { 1 };
        let rows = self.size.1 / band * band;
        // SAFETY: This context may use the vector registers.
        unsafe { bindings::ochre_kernel_fpu_begin() };
        for y in (0..rows).step_by(band) {
            match is_transposed {
                // SAFETY: The registers are ours, and the blocks are within the rectangle.
                true => unsafe { self.transpose(y, blocks) },
                // SAFETY: As above.
                false => unsafe { self.mirror(y, blocks) },
            }
        }
        // SAFETY: This ends the section that began above.
        unsafe { bindings::kernel_fpu_end() };
        (8 * blocks, rows)
    }

    /// Copies `blocks` of eight columns and four rows, from row `y` on.
    ///
    /// # Safety
    ///
    /// The AVX registers are the caller's. There is at least one block, and all are within the
    /// rectangle. A column's pixels are adjacent in the source.
    #[cfg(CONFIG_X86_64)]
    unsafe fn transpose(&self, y: usize, blocks: usize) {
        // A load starts at a column's lowest address.
        let (y, pitch) = match self.from.down > 0 {
            true => (y, self.to.down),
            false => (y + 3, self.to.down.wrapping_neg()),
        };
        // SAFETY: Each load is four rows of one of a block's columns, and each store one of its
        // rows. Kernel code is compiled to keep nothing in the vector registers.
        unsafe {
            core::arch::asm!(
                "2:",
                "lea {half}, [{from} + {step} * 4]",
                "vmovups xmm0, [{from}]",
                "vmovups xmm1, [{from} + {step}]",
                "vmovups xmm2, [{from} + {step} * 2]",
                "vmovups xmm3, [{from} + {steps3}]",
                "vinsertf128 ymm0, ymm0, [{half}], 1",
                "vinsertf128 ymm1, ymm1, [{half} + {step}], 1",
                "vinsertf128 ymm2, ymm2, [{half} + {step} * 2], 1",
                "vinsertf128 ymm3, ymm3, [{half} + {steps3}], 1",
                "vunpcklps ymm4, ymm0, ymm1",
                "vunpckhps ymm5, ymm0, ymm1",
                "vunpcklps ymm6, ymm2, ymm3",
                "vunpckhps ymm7, ymm2, ymm3",
                "vunpcklpd ymm0, ymm4, ymm6",
                "vunpckhpd ymm1, ymm4, ymm6",
                "vunpcklpd ymm2, ymm5, ymm7",
                "vunpckhpd ymm3, ymm5, ymm7",
                "vmovups [{to}], ymm0",
                "vmovups [{to} + {pitch}], ymm1",
                "vmovups [{to} + {pitch} * 2], ymm2",
                "vmovups [{to} + {pitches3}], ymm3",
                "lea {from}, [{half} + {step} * 4]",
                "add {to}, 32",
                "dec {blocks}",
                "jnz 2b",
                from = inout(reg) self.origin(0, y) => _,
                half = out(reg) _,
                step = in(reg) self.from.across,
                steps3 = in(reg) self.from.across.wrapping_mul(3),
                to = inout(reg) self.destination(0, y) => _,
                pitch = in(reg) pitch,
                pitches3 = in(reg) pitch.wrapping_mul(3),
                blocks = inout(reg) blocks => _,
                options(nostack),
            )
        };
    }

    /// Copies `blocks` of eight pixels of row `y`.
    ///
    /// # Safety
    ///
    /// As for [`Turn::transpose`], but a row's pixels are adjacent in the source, from right to left.
    #[cfg(CONFIG_X86_64)]
    unsafe fn mirror(&self, y: usize, blocks: usize) {
        // SAFETY: Each load and each store is one block. Kernel code is compiled to keep nothing in
        // the vector registers.
        unsafe {
            core::arch::asm!(
                "2:",
                "vpermilps ymm0, [{from}], 0x1b",
                "vperm2f128 ymm0, ymm0, ymm0, 1",
                "vmovups [{to}], ymm0",
                "sub {from}, 32",
                "add {to}, 32",
                "dec {blocks}",
                "jnz 2b",
                from = inout(reg) self.origin(7, y) => _,
                to = inout(reg) self.destination(0, y) => _,
                blocks = inout(reg) blocks => _,
                options(nostack),
            )
        };
    }
}
