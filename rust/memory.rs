// SPDX-License-Identifier: GPL-2.0

//! Memory that user space or a device can reach at any moment.
//!
//! No Rust reference may point into such memory, so it is only ever copied in or out.
//!
//! ```
//! use crate::kapi::memory::{Drawable, Source};
//!
//! /// Copies the first row of a picture to the screen, or gives `ERANGE`.
//! fn copy_row(screen: &dyn Drawable, picture: Source<'_>, pitch: usize) -> Result {
//!     screen.draw(&mut |sink| sink.copy(0, picture, 0, pitch))
//! }
//! ```

mod turn;

pub(crate) use turn::Grid;

use core::marker::PhantomData;
use kernel::prelude::*;

/// For reading only: the compiler passes a volatile write of this through the stack.
#[derive(Clone, Copy)]
#[repr(C, packed)]
struct Unaligned<T: Copy>(T);

/// Reads a value that may be anywhere, and that others may write meanwhile.
///
/// # Safety
///
/// The value is in ordinary memory that is mapped for reading, and any bytes are a `T`.
#[inline(always)]
unsafe fn read<T: Copy>(from: *const Unaligned<T>) -> T {
    // On arm64, kernel Rust is built for strict alignment, and would read byte by byte.
    #[cfg(CONFIG_ARM64)]
    if matches!(size_of::<T>(), 4 | 8) {
        let word: u64;
        if size_of::<T>() == 8 {
            // SAFETY: This reads only the value. Ordinary memory takes unaligned loads.
            unsafe { core::arch::asm!("ldr {:x}, [{}]", lateout(reg) word, in(reg) from) };
        } else {
            // SAFETY: As above.
            unsafe { core::arch::asm!("ldr {:w}, [{}]", lateout(reg) word, in(reg) from) };
        }
        // SAFETY: The word is little-endian, so it starts with the value's bytes.
        return unsafe { core::mem::transmute_copy(&word) };
    }
    // SAFETY: The caller vouches for the memory, and `Unaligned` may be anywhere.
    unsafe { from.read_volatile() }.0
}

/// Copies as many whole runs of `N` `T`s as fit between `done` and `length`, and returns the
/// offset that it reached.
///
/// # Safety
///
/// As for [`copy`], and `done` is at most `length`. `T` is an integer, for which `to` is aligned
/// at `done` unless that is `length`.
#[inline(always)]
unsafe fn copy_runs<T: Copy, const N: usize>(
    to: *mut u8,
    from: *const u8,
    done: usize,
    length: usize,
) -> usize {
    let run = size_of::<[T; N]>();
    let runs = (length - done) / run;
    // SAFETY: `done` is at most `length`, so it is within the destination, or at its end.
    let mut to = unsafe { to.add(done) }.cast::<T>();
    // SAFETY: The source is as long.
    let mut from = unsafe { from.add(done) }.cast::<Unaligned<T>>();
    for _ in 0..runs {
        for _ in 0..N {
            // SAFETY: `runs * N` words fit in what is left of the source, and `Unaligned` may be
            // anywhere. Whatever others write meanwhile, a volatile read gives a valid integer.
            let word = unsafe { read(from) };
            // SAFETY: As many fit in the destination, where they are aligned.
            unsafe { to.write_volatile(word) };
            // SAFETY: This is the end of the word that was just written.
            to = unsafe { to.add(1) };
            // SAFETY: This is the end of the word that was just read.
            from = unsafe { from.add(1) };
        }
    }
    done + runs * run
}

/// Like [`copy_runs`] for 64-bit words, but skips a copy that is too short to be worth the start-up
/// cost of a string instruction.
///
/// # Safety
///
/// As for [`copy_runs`].
#[cfg(CONFIG_X86_64)]
#[inline(always)]
unsafe fn copy_string(to: *mut u8, from: *const u8, done: usize, length: usize) -> usize {
    const FEWEST_WORDS: usize = 128;
    let words = (length - done) / size_of::<u64>();
    if words < FEWEST_WORDS {
        return done;
    }
    // SAFETY: That many words fit in what is left of both areas, and the direction flag is clear.
    unsafe {
        core::arch::asm!(
            "rep movsq",
            inout("rdi") to.wrapping_add(done) => _,
            inout("rsi") from.wrapping_add(done) => _,
            inout("rcx") words => _,
            options(nostack, preserves_flags),
        )
    };
    done + words * size_of::<u64>()
}

/// Copies with aligned stores, as uncached video memory needs.
///
/// # Safety
///
/// `from` is mapped for reading, and `to` for writing, for `length` bytes.
unsafe fn copy(to: *mut u8, from: *const u8, length: usize) {
    let misaligned = to.addr().wrapping_neg() % size_of::<u64>();
    // SAFETY: Both areas have at least this many bytes, which need no alignment.
    let done = unsafe { copy_runs::<u8, 1>(to, from, 0, misaligned.min(length)) };
    #[cfg(CONFIG_X86_64)]
    // SAFETY: `done` is now `length`, or less than that and where `to` is aligned.
    let done = unsafe { copy_string(to, from, done, length) };
    // SAFETY: Only whole words within `length` were added to `done`, so that still holds.
    let done = unsafe { copy_runs::<u64, 32>(to, from, done, length) };
    // SAFETY: As above.
    let done = unsafe { copy_runs::<u64, 1>(to, from, done, length) };
    // SAFETY: `done` is at most `length`, and bytes need no alignment.
    unsafe { copy_runs::<u8, 1>(to, from, done, length) };
}

fn check(size: usize, offset: usize, length: usize) -> Result {
    match offset.checked_add(length) {
        Some(end) if end <= size => Ok(()),
        _ => Err(ERANGE),
    }
}

/// Shared memory that can be read.
///
/// # Invariants
///
/// `size` bytes at `start` stay mapped for reading throughout `'a`.
#[derive(Clone, Copy)]
pub(crate) struct Source<'a> {
    start: *const u8,
    size: usize,
    _mapping: PhantomData<&'a ()>,
}

impl<'a> Source<'a> {
    /// # Safety
    ///
    /// The arguments satisfy the type invariant.
    pub(super) unsafe fn new(start: *const u8, size: usize) -> Self {
        Self {
            start,
            size,
            _mapping: PhantomData,
        }
    }

    /// The address of `length` bytes at `offset`, or `ERANGE`.
    #[inline(always)]
    fn range(&self, offset: usize, length: usize) -> Result<*const u8> {
        check(self.size, offset, length)?;
        Ok(self.start.wrapping_add(offset))
    }

    /// The integer at `offset`, or `ERANGE`.
    #[inline(always)]
    pub(crate) fn load<T: FromBytes + Copy + 'a>(&self, offset: usize) -> Result<T> {
        self.load_run(offset, 1)?.next().ok_or(ERANGE)
    }

    /// The `count` integers from `offset` on, or `ERANGE`.
    #[inline(always)]
    pub(crate) fn load_run<T: FromBytes + Copy + 'a>(
        &self,
        offset: usize,
        count: usize,
    ) -> Result<impl Iterator<Item = T> + 'a> {
        let length = count.checked_mul(size_of::<T>()).ok_or(ERANGE)?;
        let first = self.range(offset, length)?.cast::<Unaligned<T>>();
        // SAFETY: The range was checked, and is mapped throughout `'a`. Any bytes are a `T`.
        Ok((0..count).map(move |index| unsafe { read(first.wrapping_add(index)) }))
    }

    /// Fills `bytes` from `offset` on, or gives `ERANGE`.
    pub(crate) fn read(&self, offset: usize, bytes: &mut [u8]) -> Result {
        let from = self.range(offset, bytes.len())?;
        // SAFETY: The range was checked, and is mapped by the type invariant.
        unsafe { copy(bytes.as_mut_ptr(), from, bytes.len()) };
        Ok(())
    }
}

/// Shared memory that can be written, and not read: reading video memory is very slow.
///
/// # Invariants
///
/// `size` bytes at `start` stay mapped for writing throughout `'a`, and no Rust reference to them
/// is in use.
#[derive(Clone, Copy)]
pub(crate) struct Sink<'a> {
    start: *mut u8,
    size: usize,
    _mapping: PhantomData<&'a ()>,
}

impl Sink<'_> {
    /// # Safety
    ///
    /// The arguments satisfy the type invariant.
    pub(super) unsafe fn new(start: *mut u8, size: usize) -> Self {
        Self {
            start,
            size,
            _mapping: PhantomData,
        }
    }

    /// The address of `length` bytes at `offset`, or `ERANGE`.
    pub(super) fn range(&self, offset: usize, length: usize) -> Result<*mut u8> {
        check(self.size, offset, length)?;
        Ok(self.start.wrapping_add(offset))
    }

    /// What follows the first `offset` bytes, or `ERANGE`.
    pub(crate) fn skip(self, offset: usize) -> Result<Self> {
        // INVARIANT: The rest is within the range.
        Ok(Self {
            start: self.range(offset, 0)?,
            size: self.size - offset,
            ..self
        })
    }

    /// Stores `bytes` from `offset` on, or gives `ERANGE`.
    pub(crate) fn write(&self, offset: usize, bytes: &[u8]) -> Result {
        let to = self.range(offset, bytes.len())?;
        // SAFETY: The range was checked, and is mapped by the type invariant.
        unsafe { copy(to, bytes.as_ptr(), bytes.len()) };
        Ok(())
    }

    /// Stores at `offset` the `length` bytes that `source` has at `from`, or gives `ERANGE`.
    pub(crate) fn copy(
        &self,
        offset: usize,
        source: Source<'_>,
        from: usize,
        length: usize,
    ) -> Result {
        let to = self.range(offset, length)?;
        let from = source.range(from, length)?;
        // SAFETY: Both ranges were checked, and are mapped by the types' invariants.
        unsafe { copy(to, from, length) };
        Ok(())
    }

    /// Like [`Sink::copy`], but has `convert` turn each of `runs` runs of `IN` words into `OUT`.
    ///
    /// Returns how many runs it did, which is none if `offset` is not aligned to a word.
    #[inline(always)]
    pub(crate) fn convert<const IN: usize, const OUT: usize>(
        &self,
        offset: usize,
        source: Source<'_>,
        from: usize,
        runs: usize,
        convert: impl Fn(&[u64; IN]) -> [u64; OUT],
    ) -> Result<usize> {
        let bytes = |run: usize| runs.checked_mul(run).ok_or(ERANGE);
        let to = self.range(offset, bytes(size_of::<[u64; OUT]>())?)?;
        let from = source.range(from, bytes(size_of::<[u64; IN]>())?)?;
        let (mut to, mut from) = (to.cast::<u64>(), from.cast::<Unaligned<u64>>());
        if !to.is_aligned() {
            return Ok(0);
        }
        for _ in 0..runs {
            let words = core::array::from_fn(|index| {
                // SAFETY: The word is in this run, which was checked to lie in the source.
                let place = unsafe { from.add(index) };
                // SAFETY: The source is mapped, `Unaligned` may be anywhere, and any bits will do.
                unsafe { read(place) }
            });
            for (index, word) in convert(&words).into_iter().enumerate() {
                // SAFETY: The word is in this run, which was checked to lie in the sink.
                let place = unsafe { to.add(index) };
                // SAFETY: The sink is mapped for writing, and `to` was checked to be aligned.
                unsafe { place.write_volatile(word) };
            }
            // SAFETY: This is the end of the run that was just written.
            to = unsafe { to.add(OUT) };
            // SAFETY: This is the end of the run that was just read.
            from = unsafe { from.add(IN) };
        }
        Ok(runs)
    }
}

impl<'a> From<&'a mut [u8]> for Sink<'a> {
    fn from(bytes: &'a mut [u8]) -> Self {
        // SAFETY: The slice is borrowed exclusively throughout `'a`.
        unsafe { Self::new(bytes.as_mut_ptr(), bytes.len()) }
    }
}

/// Memory that a picture can be drawn into.
pub(crate) trait Drawable {
    /// Passes the memory to `draw`, which must not sleep. Gives `ENODEV` if it has gone.
    fn draw(&self, draw: &mut dyn FnMut(Sink<'_>) -> Result) -> Result;
}

impl Drawable for Sink<'_> {
    fn draw(&self, draw: &mut dyn FnMut(Sink<'_>) -> Result) -> Result {
        draw(*self)
    }
}

/// Owns memory that a device shows.
///
/// # Safety
///
/// The memory that [`Drawable::draw`] has passed on stays mapped for as long as `self` lives and
/// interrupts stay off.
pub(crate) unsafe trait ScanoutMemory: Drawable + Send + Sync {
    /// Makes what the CPU has written visible to the device. It does not sleep.
    fn sync_for_device(&self) {}
}
