// SPDX-License-Identifier: GPL-2.0

//! The Raspberry Pi's firmware as its documentation has it, with the vsync, the EDID, the blanking
//! and the refusals that QEMU's model lacks. The numbers of the tags are from there too.

use crate::{
    driver::{backend::raspberrypi::mailbox::Mailbox, device::Ochre},
    kapi::{
        drm::{gem::Mapping, Device},
        memory::ScanoutMemory,
        raspberrypi::Message,
    },
    tests::fixture::Random,
};
use core::ops::Range;
use kernel::{
    prelude::*,
    sync::{aref::ARef, new_mutex, Arc, Mutex},
    time::{Delta, Instant, Monotonic},
};

const MEMORY: Range<u64> = 0x3b40_0000..0x3b50_0000;
/// A frame at 24 Hz.
const REFRESH: Delta = Delta::from_millis(42);
pub(super) const BOOT_SIZE: [u32; 2] = [96, 72];

#[derive(Clone, Copy)]
pub(super) struct Profile {
    /// The most bytes that it allocates.
    pub(super) room: u32,
    pub(super) widest: u32,
    pub(super) pans: bool,
    pub(super) has_vsync: bool,
    pub(super) edid_blocks: u32,
    /// What it answers, whatever is asked for.
    pub(super) pixel_order: u32,
    pub(super) alpha_mode: u32,
}

pub(super) const CAPABLE: Profile = Profile {
    room: 1 << 19,
    widest: 3840,
    pans: true,
    has_vsync: true,
    edid_blocks: 2,
    pixel_order: 0,
    alpha_mode: 2,
};

/// A frame that the monitor is reading, or will from the next vsync on.
#[derive(Clone, Copy)]
struct Viewed {
    row: u32,
    /// Of its pixels, once they should no longer change.
    digest: Option<u32>,
}

pub(super) struct State {
    profile: Profile,
    pub(super) size: [u32; 2],
    buffer_size: [u32; 2],
    /// The bytes that it has allocated.
    allocation: Range<u64>,
    memory: Option<Arc<Mapping>>,
    viewed: Viewed,
    next: Option<(Viewed, Instant<Monotonic>)>,
    pub(super) is_blanked: bool,
    pub(super) pans: u32,
    pub(super) vsync_calls: u32,
    /// Whether a frame changed while the monitor was reading it.
    pub(super) has_torn: bool,
    /// Whether a message broke the documented rules.
    pub(super) is_misused: bool,
    /// While this is set, it fails calls and changes words of its answers.
    pub(super) lies: Option<Random>,
}

impl State {
    fn pitch(&self) -> u32 {
        (self.buffer_size[0] * 4).next_multiple_of(128)
    }

    fn word(&self, row: u32, x: u32, y: u32) -> Result<u32> {
        let access = self.memory.as_ref().ok_or(ENODEV)?.begin_read();
        access
            .source()
            .load(((row + y) * self.pitch() + 4 * x) as usize)
    }

    fn digest(&self, row: u32) -> Option<u32> {
        let [width, height] = self.size;
        (0..width * height).try_fold(0u32, |digest, index| {
            let word = self.word(row, index % width, index / width).ok()?;
            Some(digest.wrapping_mul(31) ^ word)
        })
    }

    /// The `0x00RRGGBB` that the monitor shows once it has caught up, if the pixel is opaque.
    pub(super) fn pixel(&self, x: u32, y: u32) -> Option<u32> {
        let row = self.next.map_or(self.viewed.row, |(next, _)| next.row);
        let [first, green, third, alpha] = self.word(row, x, y).ok()?.to_le_bytes();
        let (red, blue) = match self.profile.pixel_order {
            0 => (third, first),
            _ => (first, third),
        };
        matches!((self.profile.alpha_mode, alpha), (0, 0) | (1, 255) | (2, _))
            .then(|| u32::from_be_bytes([0, red, green, blue]))
    }

    fn vsync(&mut self) {
        self.viewed = self.next.take().map_or(self.viewed, |(next, _)| next);
    }

    fn watch_for_tearing(&mut self) {
        if self
            .next
            .is_some_and(|(_, since)| since.elapsed() > REFRESH)
        {
            self.vsync();
        }
        let frames = [Some(self.viewed), self.next.map(|(next, _)| next)];
        self.has_torn |= frames.into_iter().flatten().any(|Viewed { row, digest }| {
            digest.is_some_and(|digest| self.digest(row) != Some(digest))
        });
    }

    fn allocate(&mut self) -> [u32; 2] {
        let bytes = self.pitch() * self.buffer_size[1];
        let bytes = if bytes <= self.profile.room { bytes } else { 0 };
        // No two buffers in a row are in one place.
        let start = MEMORY.start + (self.allocation.start + 0x4000) % 0x2_0000;
        (self.allocation, self.memory) = (start..start + u64::from(bytes), None);
        (self.viewed, self.next) = (
            Viewed {
                row: 0,
                digest: None,
            },
            None,
        );
        match bytes {
            0 => [0, 0],
            _ => [start as u32 | 0xc000_0000, bytes],
        }
    }

    fn pan(&mut self, row: u32) -> [u32; 2] {
        if self.profile.pans && row + self.size[1] <= self.buffer_size[1] {
            let digest = self.digest(row);
            self.next = Some((Viewed { row, digest }, Instant::now()));
            self.pans += 1;
            return [0, row];
        }
        [0, self.viewed.row]
    }

    /// Acts on a tag, and returns how many of `values` it has answered in.
    fn answer(&mut self, tag: u32, values: &mut [u32], allocates: bool) -> Option<usize> {
        let [first, second] = [0, 1].map(|index| values.get(index).copied().unwrap_or(0));
        let narrowed = [first.min(self.profile.widest), second];
        let answer: &[u32] = match tag {
            0x3_0020 => {
                values.fill(u32::from_le_bytes([0x00, 0xff, 0xff, first as u8]));
                &[first, (first >= self.profile.edid_blocks).into()]
            }
            0x4_0001 => &self.allocate(),
            0x4_0002 => {
                self.is_blanked = first == 1;
                &[first]
            }
            0x4_0003 => &self.size,
            0x4_0008 => &[self.pitch()],
            0x4_4003 | 0x4_4004 => &narrowed,
            0x4_4005 | 0x4_8005 => &[32],
            0x4_8003 => {
                self.size = narrowed;
                &narrowed
            }
            0x4_8004 => {
                self.buffer_size = narrowed;
                &narrowed
            }
            0x4_8006 => &[self.profile.pixel_order],
            0x4_8007 => &[self.profile.alpha_mode],
            0x4_8009 if allocates => &[0, 0],
            0x4_8009 => &self.pan(second),
            0x4_800e => {
                self.vsync_calls += 1;
                self.is_misused |= self.is_blanked;
                self.profile.has_vsync.then(|| self.vsync())?;
                &[]
            }
            _ => return None,
        };
        values.get_mut(..answer.len())?.copy_from_slice(answer);
        Some(if tag == 0x3_0020 { 34 } else { answer.len() })
    }

    fn exchange(&mut self, words: &mut [u32]) -> Result {
        let mut tags = KVec::new();
        let mut start = 0;
        while let Some([tag, bytes, status]) = words.get(start..start + 3) {
            self.is_misused |= *status != 0 || tags.iter().any(|(other, _)| other == tag);
            tags.push(
                (*tag, start + 2..start + 3 + *bytes as usize / 4),
                GFP_KERNEL,
            )?;
            start += 3 + *bytes as usize / 4;
        }
        let tests = tags.iter().filter(|(tag, _)| tag >> 12 == 0x44).count();
        self.is_misused |= start != words.len() || (tests != 0 && tests != tags.len());
        let allocates = tags.iter().any(|(tag, _)| *tag == 0x4_0001);
        self.watch_for_tearing();
        for (tag, place) in &tags {
            let (status, values) = words[place.clone()].split_first_mut().ok_or(EINVAL)?;
            if let Some(count) = self.answer(*tag, values, allocates) {
                *status = (1 << 31) | (4 * count as u32);
            }
        }
        let Some(random) = &mut self.lies else {
            return Ok(());
        };
        let word = &mut words[random.below(words.len())];
        match random.below(8) {
            0 => return Err(EINVAL),
            1 => *word = 0,
            2 => *word = u32::MAX,
            3 => *word ^= 1 << random.below(32),
            4 => *word = random.word(),
            _ => (),
        }
        Ok(())
    }
}

#[derive(Clone)]
pub(super) struct FakeFirmware {
    device: ARef<Device<Ochre>>,
    pub(super) state: Arc<Mutex<State>>,
}

impl FakeFirmware {
    pub(super) fn new(device: &Device<Ochre>, profile: Profile) -> Result<Self> {
        let state = State {
            profile,
            size: BOOT_SIZE,
            buffer_size: BOOT_SIZE,
            allocation: 0..0,
            memory: None,
            viewed: Viewed {
                row: 0,
                digest: None,
            },
            next: None,
            is_blanked: false,
            pans: 0,
            vsync_calls: 0,
            has_torn: false,
            is_misused: false,
            lies: None,
        };
        Ok(Self {
            device: device.into(),
            state: Arc::pin_init(new_mutex!(state), GFP_KERNEL)?,
        })
    }
}

impl Mailbox for FakeFirmware {
    fn exchange(&self, message: &mut Message) -> Result {
        self.state.lock().exchange(message.intercept())
    }

    fn memory(&self) -> Range<u64> {
        MEMORY
    }

    fn map(&self, start: u64, size: usize) -> Result<Arc<dyn ScanoutMemory>> {
        let mut state = self.state.lock();
        if start != state.allocation.start || start + size as u64 > state.allocation.end {
            return Err(ERANGE);
        }
        let memory = Mapping::allocate(self.device.drm(), size, None)?;
        let memory = Arc::new(memory, GFP_KERNEL)?;
        state.memory = Some(memory.clone());
        Ok(memory)
    }
}
