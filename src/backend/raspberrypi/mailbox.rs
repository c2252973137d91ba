// SPDX-License-Identifier: GPL-2.0

//! What is asked of the firmware, and the checks on its answers.
//!
//! The firmware may leave any tag unanswered, or answer with other values than were requested.

use crate::driver::display::packing::{Packing, OPAQUE};
use crate::kapi::{
    drm::kms::{Size, EDID_BLOCK},
    memory::ScanoutMemory,
    raspberrypi::{Firmware, Message, Tag},
};
use core::ops::Range;
use kernel::{page::PAGE_SIZE, prelude::*, sync::Arc};

pub(super) const PIXEL: usize = 4;
const DEPTH: u32 = 8 * PIXEL as u32;
/// Pixel orders, by the first byte in memory.
const BLUE_FIRST: u32 = 0;
const RED_FIRST: u32 = 1;
/// Alpha modes.
const ZERO_IS_OPAQUE: u32 = 0;
const ZERO_IS_CLEAR: u32 = 1;
const ALPHA_IGNORED: u32 = 2;
/// The top bits of the VideoCore's addresses choose how it caches them.
const CACHE_ALIAS: u32 = 0xc000_0000;

const MAX_EDID_BLOCKS: u32 = 8;
/// The number of a block, a status, and the block.
const EDID_WORDS: usize = 2 + EDID_BLOCK / size_of::<u32>();

/// Memory for one frame, or for two, one below the other.
pub(super) struct Frames {
    pub(super) memory: Arc<dyn ScanoutMemory>,
    pub(super) size: Size,
    pub(super) pitch: usize,
    pub(super) packing: Packing,
    pub(super) is_pair: bool,
}

/// The firmware. See [`Firmware`], which is the real one.
pub(crate) trait Mailbox: Send + 'static {
    fn exchange(&self, message: &mut Message) -> Result;
    fn memory(&self) -> Range<u64>;
    fn map(&self, start: u64, size: usize) -> Result<Arc<dyn ScanoutMemory>>;
}

impl Mailbox for Firmware {
    fn exchange(&self, message: &mut Message) -> Result {
        Firmware::exchange(self, message)
    }

    fn memory(&self) -> Range<u64> {
        Firmware::memory(self)
    }

    fn map(&self, start: u64, size: usize) -> Result<Arc<dyn ScanoutMemory>> {
        Ok(Arc::new(Firmware::map(self, start, size)?, GFP_KERNEL)?)
    }
}

fn ask(mailbox: &dyn Mailbox, tags: &[(Tag, &[u32])]) -> Result<Message> {
    let mut message = Message::new(tags)?;
    mailbox.exchange(&mut message)?;
    Ok(message)
}

fn words(size: Size) -> [u32; 2] {
    [size.width.into(), size.height.into()]
}

/// The size of the frame that is being shown, if it has one.
pub(super) fn current_size(mailbox: &dyn Mailbox) -> Result<Option<Size>> {
    let answers = ask(mailbox, &[(Tag::GetPhysicalSize, &[0; 2])])?;
    let [width, height] = answers.answer(Tag::GetPhysicalSize).ok_or(EIO)?;
    let sides = width.try_into().ok().zip(height.try_into().ok());
    Ok(sides.map(|(width, height)| Size { width, height }))
}

/// As much of the monitor's EDID as the firmware gives, unchecked.
pub(super) fn edid(mailbox: &dyn Mailbox) -> Result<KVec<u8>> {
    let mut edid = KVec::new();
    for block in 0..MAX_EDID_BLOCKS {
        let mut request = [0; EDID_WORDS];
        request[0] = block;
        let answers = ask(mailbox, &[(Tag::GetEdidBlock, &request)]).ok();
        match answers.and_then(|answers| answers.answer::<EDID_WORDS>(Tag::GetEdidBlock)) {
            Some([number, 0, bytes @ ..]) if number == block => {
                edid.extend_from_slice(bytes.as_bytes(), GFP_KERNEL)?
            }
            _ => break,
        }
    }
    Ok(edid)
}

/// Gives `EINVAL` if the firmware says that it cannot show frames of `size`. It changes nothing.
pub(super) fn test(mailbox: &dyn Mailbox, size: Size) -> Result {
    let size = words(size);
    let tags = [
        (Tag::TestPhysicalSize, &size[..]),
        (Tag::TestVirtualSize, &size),
        (Tag::TestDepth, &[DEPTH]),
    ];
    let answers = ask(mailbox, &tags)?;
    let is_refused = answers
        .answer(Tag::TestPhysicalSize)
        .is_some_and(|given| given != size)
        || answers
            .answer(Tag::TestDepth)
            .is_some_and(|given| given != [DEPTH]);
    if is_refused {
        return Err(EINVAL);
    }
    Ok(())
}

fn packing(answers: &Message) -> Option<Packing> {
    let colours = match answers.answer(Tag::SetPixelOrder) {
        None | Some([BLUE_FIRST]) => Packing::XRGB,
        Some([RED_FIRST]) => Packing::XBGR,
        _ => return None,
    };
    match answers.answer(Tag::SetAlphaMode) {
        Some([ALPHA_IGNORED]) => Some(colours),
        None | Some([ZERO_IS_CLEAR]) => Some(colours.with_alpha(OPAQUE)),
        Some([ZERO_IS_OPAQUE]) => Some(colours.with_alpha(0)),
        _ => None,
    }
}

/// Replaces the frames, and shows the first. The firmware may allocate one instead of a pair.
pub(super) fn allocate(mailbox: &dyn Mailbox, size: Size, wants_pair: bool) -> Result<Frames> {
    let [width, height] = words(size);
    // QEMU ignores the offset unless the buffer is both wider and taller than a frame.
    let buffer = if wants_pair {
        [(width + 1).next_multiple_of(16), 2 * height]
    } else {
        [width, height]
    };
    let tags = [
        (Tag::SetPhysicalSize, &[width, height][..]),
        (Tag::SetVirtualSize, &buffer),
        (Tag::SetDepth, &[DEPTH]),
        (Tag::SetPixelOrder, &[BLUE_FIRST]),
        (Tag::SetAlphaMode, &[ALPHA_IGNORED]),
        (Tag::SetVirtualOffset, &[0, 0]),
        (Tag::Allocate, &[PAGE_SIZE as u32, 0]),
        (Tag::GetPitch, &[0]),
    ];
    let answers = ask(mailbox, &tags)?;
    let [address, room] = answers.answer(Tag::Allocate).ok_or(EIO)?;
    let [pitch] = answers.answer(Tag::GetPitch).ok_or(EIO)?;
    let (pitch, packing) = (pitch as usize, packing(&answers).ok_or(EIO)?);
    let frame = pitch * usize::from(size.height);
    let is_as_asked = answers.answer(Tag::SetPhysicalSize) == Some([width, height])
        && answers.answer(Tag::SetDepth) == Some([DEPTH])
        && answers
            .answer(Tag::SetVirtualOffset)
            .is_none_or(|offset| offset == [0, 0]);
    let holds_a_frame = pitch >= usize::from(size.width) * PIXEL && frame <= room as usize;
    if !is_as_asked || !holds_a_frame {
        return Err(EIO);
    }
    let is_pair = wants_pair
        && answers.answer(Tag::SetVirtualSize) == Some(buffer)
        && 2 * frame <= room as usize;
    let bytes = if is_pair { 2 * frame } else { frame };
    Ok(Frames {
        memory: mailbox.map((address & !CACHE_ALIAS).into(), bytes)?,
        size,
        pitch,
        packing,
        is_pair,
    })
}

/// Shows the buffer from `row` down, from the next vsync on. Returns whether the firmware agreed.
pub(super) fn pan(mailbox: &dyn Mailbox, row: u32) -> Result<bool> {
    let answers = ask(mailbox, &[(Tag::SetVirtualOffset, &[0, row])])?;
    Ok(answers.answer(Tag::SetVirtualOffset) == Some([0, row]))
}

/// Returns whether later calls are worthwhile: the firmware may not support vsync.
pub(super) fn wait_for_vsync(mailbox: &dyn Mailbox) -> bool {
    match ask(mailbox, &[(Tag::WaitForVsync, &[0])]) {
        Ok(answers) => answers.answer::<0>(Tag::WaitForVsync).is_some(),
        // Any other failure is logged, and may have taken a second.
        Err(error) => error == ENOMEM,
    }
}

pub(super) fn set_blanked(mailbox: &dyn Mailbox, blanked: bool) -> Result {
    ask(mailbox, &[(Tag::Blank, &[blanked.into()])]).map(drop)
}
