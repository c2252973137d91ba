// SPDX-License-Identifier: GPL-2.0

//! The display calls of the Raspberry Pi's firmware, and the memory that it gives out for frames.
//!
//! ```
//! use crate::kapi::raspberrypi::{Firmware, Message, Tag};
//!
//! fn blank(firmware: &Firmware) -> Result {
//!     firmware.exchange(&mut Message::new(&[(Tag::Blank, &[1])])?)
//! }
//! ```

use super::{
    bindings,
    memory::{Drawable, ScanoutMemory, Sink},
    of::Node,
    vram::{Caching, Region},
};
use core::{ops::Range, ptr::NonNull};
use kernel::{device::Bound, error::to_result, platform, prelude::*};

/// The tags of the property interface that concern the display. Others can have the firmware write
/// to any address, or run code.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u32)]
pub(crate) enum Tag {
    GetVideoMemory = bindings::rpi_firmware_property_tag_RPI_FIRMWARE_GET_VC_MEMORY,
    GetEdidBlock = bindings::rpi_firmware_property_tag_RPI_FIRMWARE_GET_EDID_BLOCK,
    Allocate = bindings::rpi_firmware_property_tag_RPI_FIRMWARE_FRAMEBUFFER_ALLOCATE,
    Blank = bindings::rpi_firmware_property_tag_RPI_FIRMWARE_FRAMEBUFFER_BLANK,
    GetPhysicalSize =
        bindings::rpi_firmware_property_tag_RPI_FIRMWARE_FRAMEBUFFER_GET_PHYSICAL_WIDTH_HEIGHT,
    GetPitch = bindings::rpi_firmware_property_tag_RPI_FIRMWARE_FRAMEBUFFER_GET_PITCH,
    TestPhysicalSize =
        bindings::rpi_firmware_property_tag_RPI_FIRMWARE_FRAMEBUFFER_TEST_PHYSICAL_WIDTH_HEIGHT,
    TestVirtualSize =
        bindings::rpi_firmware_property_tag_RPI_FIRMWARE_FRAMEBUFFER_TEST_VIRTUAL_WIDTH_HEIGHT,
    TestDepth = bindings::rpi_firmware_property_tag_RPI_FIRMWARE_FRAMEBUFFER_TEST_DEPTH,
    SetPhysicalSize =
        bindings::rpi_firmware_property_tag_RPI_FIRMWARE_FRAMEBUFFER_SET_PHYSICAL_WIDTH_HEIGHT,
    SetVirtualSize =
        bindings::rpi_firmware_property_tag_RPI_FIRMWARE_FRAMEBUFFER_SET_VIRTUAL_WIDTH_HEIGHT,
    SetDepth = bindings::rpi_firmware_property_tag_RPI_FIRMWARE_FRAMEBUFFER_SET_DEPTH,
    SetPixelOrder = bindings::rpi_firmware_property_tag_RPI_FIRMWARE_FRAMEBUFFER_SET_PIXEL_ORDER,
    SetAlphaMode = bindings::rpi_firmware_property_tag_RPI_FIRMWARE_FRAMEBUFFER_SET_ALPHA_MODE,
    SetVirtualOffset =
        bindings::rpi_firmware_property_tag_RPI_FIRMWARE_FRAMEBUFFER_SET_VIRTUAL_OFFSET,
    WaitForVsync = bindings::rpi_firmware_property_tag_RPI_FIRMWARE_FRAMEBUFFER_SET_VSYNC,
}

/// Before its values, a tag has its number, the bytes that they have room for, and a status.
const HEADER: usize = 3;
/// The bit of the status that marks an answer. The others count its bytes.
const ANSWERED: u32 = 1 << 31;
/// Enough for a mode, and for a block of an EDID.
const MAX_WORDS: usize = 48;
const MAX_TAGS: usize = 8;

/// Tags that the firmware takes as one operation, and overwrites with its answers.
pub(crate) struct Message {
    words: [u32; MAX_WORDS],
    length: usize,
    /// Each tag with the place of its values, which the firmware has no say in.
    tags: [Option<(Tag, Range<usize>)>; MAX_TAGS],
    is_sent: bool,
}

impl Message {
    /// The values of each tag must be padded to the length of its answer.
    pub(crate) fn new(tags: &[(Tag, &[u32])]) -> Result<Self> {
        let mut message = Self {
            words: [0; MAX_WORDS],
            length: 0,
            tags: Default::default(),
            is_sent: false,
        };
        for (index, (tag, values)) in tags.iter().enumerate() {
            let header: [u32; HEADER] = [*tag as u32, size_of_val(*values).try_into()?, 0];
            for word in Iterator::chain(header.iter(), *values) {
                *message.words.get_mut(message.length).ok_or(E2BIG)? = *word;
                message.length += 1;
            }
            let place = message.length - values.len()..message.length;
            *message.tags.get_mut(index).ok_or(E2BIG)? = Some((*tag, place));
        }
        Ok(message)
    }

    /// The first `N` words of the answer to `tag`, if there is one that long.
    pub(crate) fn answer<const N: usize>(&self, tag: Tag) -> Option<[u32; N]> {
        let (_, place) = self.tags.iter().flatten().find(|(own, _)| *own == tag)?;
        let words = self.words.get(place.start - HEADER..place.end)?;
        let ([number, _, status], values) = words.split_first_chunk::<HEADER>()?;
        let is_whole = (status & !ANSWERED) as usize >= size_of::<[u32; N]>();
        (*number == tag as u32 && status & ANSWERED != 0 && is_whole)
            .then_some(*values.first_chunk()?)
    }

    /// For a simulated firmware: the words to answer in. No real one gets the message after this.
    #[cfg(CONFIG_DRM_OCHRE_KUNIT_TEST)]
    pub(crate) fn intercept(&mut self) -> &mut [u32] {
        self.is_sent = true;
        &mut self.words[..self.length]
    }
}

/// # Invariants
///
/// This owns a reference to `raw`. The firmware has named `memory` as its own.
pub(crate) struct Firmware {
    raw: NonNull<bindings::rpi_firmware>,
    memory: Range<u64>,
}

// SAFETY: The firmware's driver serialises calls.
unsafe impl Send for Firmware {}

impl Firmware {
    /// Finds the firmware that a device's node names. Gives `EPROBE_DEFER` until it has a driver.
    pub(crate) fn new(device: &platform::Device<Bound>) -> Result<Self> {
        let node = Node::of(device.as_ref()).and_then(|node| node.follow(c"firmware"));
        // The core assumes that the node's driver data is the firmware's, so check the node.
        let node = node
            .filter(|node| node.is_compatible(c"raspberrypi,bcm2835-firmware"))
            .ok_or(ENODEV)?;
        // SAFETY: The node is live, and is the firmware's.
        let raw = unsafe { bindings::ochre_rpi_firmware_get(node.as_raw()) };
        // INVARIANT: The result owns the new reference.
        let mut this = Self {
            raw: NonNull::new(raw).ok_or(EPROBE_DEFER)?,
            memory: 0..0,
        };
        let mut message = Message::new(&[(Tag::GetVideoMemory, &[0; 2])])?;
        this.exchange(&mut message)?;
        let [start, size] = message.answer(Tag::GetVideoMemory).ok_or(EIO)?;
        this.memory = start.into()..u64::from(start) + u64::from(size);
        Ok(this)
    }

    /// The physical addresses of the memory that the firmware keeps for itself and for frames.
    pub(crate) fn memory(&self) -> Range<u64> {
        self.memory.clone()
    }

    /// Sends a message, which cannot be sent again, and waits at most a second for the answers.
    pub(crate) fn exchange(&self, message: &mut Message) -> Result {
        // The answers overwrite the message, so sending it again could send arbitrary tags.
        if core::mem::replace(&mut message.is_sent, true) {
            return Err(EINVAL);
        }
        let words = message.words.get_mut(..message.length).ok_or(EINVAL)?;
        let (size, data) = (size_of_val(words), words.as_mut_ptr().cast());
        // SAFETY: The firmware is live. The `size` bytes are whole tags, none of which gives it an
        // address, and any bytes that it puts in their place are valid words.
        to_result(unsafe {
            bindings::ochre_rpi_firmware_property_list(self.raw.as_ptr(), data, size)
        })
    }

    /// Removes the drivers of the framebuffer that the firmware set up at boot, and takes their
    /// place: `vc4` will unbind this device when it takes over.
    pub(crate) fn claim(&self, device: &platform::Device<Bound>, name: &CStr) -> Result {
        let (start, size) = (self.memory.start, self.memory.end - self.memory.start);
        // SAFETY: The name is a C string.
        to_result(unsafe {
            bindings::ochre_aperture_remove_conflicting_devices(start, size, name.as_char_ptr())
        })?;
        let device = core::ptr::from_ref(device).cast_mut().cast();
        // SAFETY: `platform::Device` is transparent. The device is bound, so the aperture is
        // released when it is unbound.
        to_result(unsafe { bindings::ochre_devm_aperture_acquire(device, start, size) })
    }

    /// Maps a part of the firmware's memory that it has allocated. Any other range gives `ERANGE`.
    pub(crate) fn map(&self, start: u64, size: usize) -> Result<Buffer> {
        let end = start.checked_add(size.try_into()?).ok_or(ERANGE)?;
        // On a Pi 3, the registers of the peripherals hide the top of that memory.
        // SAFETY: This only searches the resource tree.
        let is_taken = unsafe { bindings::ochre_region_is_busy(start, size) };
        if start < self.memory.start || end > self.memory.end || is_taken {
            return Err(ERANGE);
        }
        // SAFETY: By the type invariant, the range is the firmware's memory.
        unsafe { Region::map(start, size, Caching::WriteCombined, None) }.map(Buffer)
    }
}

impl Drop for Firmware {
    fn drop(&mut self) {
        // SAFETY: This gives up the reference that `self` owns.
        unsafe { bindings::ochre_rpi_firmware_put(self.raw.as_ptr()) };
    }
}

/// A write-only mapping of frames. The firmware sees all writes that precede a message.
pub(crate) struct Buffer(Region);

impl Drawable for Buffer {
    fn draw(&self, draw: &mut dyn FnMut(Sink<'_>) -> Result) -> Result {
        draw(self.0.sink())
    }
}

// SAFETY: The region stays mapped for as long as `self` lives.
unsafe impl ScanoutMemory for Buffer {}
