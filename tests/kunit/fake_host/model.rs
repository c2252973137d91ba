// SPDX-License-Identifier: GPL-2.0

//! What the commands do to a host's resources, to its first screen, and to that one's cursor.

use super::profile::{Dialect, Hides, Offset, Profile};
use crate::{
    driver::backend::virtio::protocol::*,
    kapi::virtio::{read_physical, Message},
};
use kernel::prelude::*;

/// A command's effect, or the type of the reply that refuses it.
pub(super) type Verdict<T = ()> = core::result::Result<T, u32>;

const ERR_INVALID_PARAMETER: u32 = 0x1205;

pub(crate) fn word(bytes: &[u8], index: usize) -> u32 {
    let word = bytes.get(4 * index..).and_then(<[u8]>::first_chunk);
    word.copied().map_or(0, u32::from_le_bytes)
}

pub(super) fn is_fenced(message: &Message) -> bool {
    word(&message.request, 1) & 1 != 0
}

fn zeros(count: usize) -> Verdict<KVVec<u32>> {
    KVVec::from_elem(0, count, GFP_KERNEL).map_err(|_| ERR_OUT_OF_MEMORY)
}

pub(crate) struct Resource {
    id: u32,
    format: u32,
    width: usize,
    pixels: KVVec<u32>,
    /// Addresses and lengths. It is empty while nothing is attached.
    backing: KVec<(u64, usize)>,
    /// Whether the host draws it, so that it needs no backing.
    rendered: bool,
}

impl Resource {
    fn check(&self, [x, y, width, height]: [usize; 4]) -> Verdict {
        let fits = x + width <= self.width && (y + height) * self.width <= self.pixels.len();
        fits.then_some(()).ok_or(ERR_INVALID_PARAMETER)
    }

    /// Copies `rect` from the backing, as far as that reaches.
    fn transfer(&mut self, rect: [usize; 4], first: usize) -> Verdict {
        self.check(rect)?;
        let [x, y, width, height] = rect;
        for row in 0..height {
            let mut to = self.pixels[(y + row) * self.width + x..][..width].as_mut_bytes();
            let mut skip = first + 4 * row * self.width;
            for (address, length) in &self.backing {
                let part;
                (part, to) = to.split_at_mut(length.saturating_sub(skip).min(to.len()));
                if !part.is_empty() {
                    read_physical(address + skip as u64, part).map_err(|_| ERR_UNSPEC)?;
                }
                skip = skip.saturating_sub(*length);
            }
        }
        Ok(())
    }
}

/// The colour of a pixel, by the order of the bytes in the names of the specification's formats.
fn colour(format: u32, pixel: u32) -> u32 {
    let [red, green, blue] = match (format, pixel.to_le_bytes()) {
        (3 | 4, [_, r, g, b]) | (68 | 121, [_, b, g, r]) => [r, g, b],
        (67 | 134, [r, g, b, _]) | (_, [b, g, r, _]) => [r, g, b],
    };
    u32::from_be_bytes([0, red, green, blue])
}

pub(crate) struct Model {
    pub(crate) profile: Profile,
    pub(crate) resources: KVec<Resource>,
    /// The most pixels in all resources, if not zero.
    pub(crate) memory: usize,
    /// The resource of the scanout, and the width that is shown of it.
    scanout: (u32, usize),
    /// What has been flushed, if anything has since the scanout was set.
    pub(crate) screen: Option<KVVec<u32>>,
    screen_pixels: usize,
    pub(crate) cursor_image: KVVec<u32>,
    /// Where the cursor is, unless it is hidden.
    pub(crate) cursor: Option<(i32, i32)>,
    #[cfg(CONFIG_DRM_OCHRE_3D)]
    pub(crate) renderer: super::contexts::Renderer,
    pub(crate) last_fence: u64,
    /// Counts refusals, failed assertions, and fence ids that did not rise.
    pub(crate) complaints: usize,
}

impl Model {
    pub(super) fn new(profile: Profile) -> Self {
        Self {
            profile,
            resources: KVec::new(),
            memory: 0,
            scanout: (0, 0),
            screen: None,
            screen_pixels: 0,
            cursor_image: KVVec::new(),
            cursor: None,
            #[cfg(CONFIG_DRM_OCHRE_3D)]
            renderer: Default::default(),
            last_fence: 0,
            complaints: 0,
        }
    }

    /// Makes an XRGB resource that has no backing, as a renderer on the host would.
    pub(crate) fn render(&mut self, id: u32, width: usize, picture: &[u32]) -> Result {
        let mut pixels = KVVec::new();
        pixels.extend_from_slice(picture, GFP_KERNEL)?;
        let resource = Resource {
            id,
            format: 2,
            width,
            pixels,
            backing: KVec::new(),
            rendered: true,
        };
        Ok(self.resources.push(resource, GFP_KERNEL)?)
    }

    pub(super) fn resource(&mut self, id: u32) -> Verdict<&mut Resource> {
        let found = self.resources.iter_mut().find(|resource| resource.id == id);
        found.ok_or(ERR_INVALID_RESOURCE_ID)
    }

    pub(super) fn check_fence(&mut self, message: &Message) {
        if is_fenced(message) {
            let [low, high] = [2, 3].map(|index| u64::from(word(&message.request, index)));
            let fence = low | (high << 32);
            self.complaints += usize::from(fence <= self.last_fence);
            self.last_fence = fence;
        }
    }

    /// Carries a command out, and returns the type of its reply.
    pub(super) fn execute(&mut self, message: &Message) -> u32 {
        self.check_fence(message);
        let header = |index| word(&message.request, index);
        let field = |index| header(HEADER_SIZE / 4 + index);
        let rect = [0, 1, 2, 3].map(|index| field(index) as usize);
        let is = |known: Command| header(0) == known as u32;
        let verdict = match () {
            () if is(Command::GetDisplayInfo) => return OK_DISPLAY_INFO,
            () if is(Command::Create2d) => self.create(field(0), field(1), rect[2], rect[3]),
            () if is(Command::Unref) => self.unref(field(0)),
            () if is(Command::AttachBacking) => self.attach(field(0), &message.payload),
            () if is(Command::DetachBacking) => self.detach(field(0)),
            () if is(Command::TransferToHost2d) => self.transfer(field(6), rect, field(4) as usize),
            () if is(Command::SetScanout) => self.set_scanout(field(4) as usize, field(5), rect),
            () if is(Command::Flush) => self.flush(field(4), rect),
            () => self.point(
                is(Command::UpdateCursor),
                field(4),
                (field(1) as i32, field(2) as i32),
            ),
        };
        self.complaints += usize::from(verdict.is_err());
        verdict.err().unwrap_or(OK_NODATA)
    }

    pub(super) fn create(&mut self, id: u32, format: u32, width: usize, height: usize) -> Verdict {
        if self.resource(id).is_ok() {
            return Err(match self.profile.dialect {
                Dialect::Rutabaga => ERR_UNSPEC,
                _ => ERR_INVALID_RESOURCE_ID,
            });
        }
        let used: usize = self
            .resources
            .iter()
            .map(|resource| resource.pixels.len())
            .sum();
        if self.memory != 0 && used + width * height > self.memory {
            return Err(ERR_OUT_OF_MEMORY);
        }
        let resource = Resource {
            id,
            format,
            width,
            pixels: zeros(width * height)?,
            backing: KVec::new(),
            rendered: false,
        };
        self.resources
            .push(resource, GFP_KERNEL)
            .map_err(|_| ERR_OUT_OF_MEMORY)
    }

    fn unref(&mut self, id: u32) -> Verdict {
        self.resource(id)?;
        self.resources.retain(|resource| resource.id != id);
        #[cfg(CONFIG_DRM_OCHRE_3D)]
        self.renderer.forget_resource(id);
        if self.scanout.0 == id {
            (self.scanout, self.screen) = ((0, 0), None);
        }
        Ok(())
    }

    fn attach(&mut self, id: u32, payload: &[KVec<u8>]) -> Verdict {
        let replaces = matches!(self.profile.dialect, Dialect::Rutabaga | Dialect::QemuVirgl);
        let backing = &mut self.resource(id)?.backing;
        if !backing.is_empty() && !replaces {
            return Err(ERR_UNSPEC);
        }
        backing.clear();
        for entry in payload.iter().flat_map(|part| part.chunks_exact(16)) {
            let address = u64::from(word(entry, 0)) | (u64::from(word(entry, 1)) << 32);
            backing
                .push((address, word(entry, 2) as usize), GFP_KERNEL)
                .map_err(|_| ERR_UNSPEC)?;
        }
        Ok(())
    }

    fn backed(&mut self, id: u32) -> Verdict<&mut Resource> {
        let refusal = match self.profile.dialect {
            Dialect::VhostUserGpu => ERR_INVALID_RESOURCE_ID,
            _ => ERR_UNSPEC,
        };
        Some(self.resource(id)?)
            .filter(|resource| resource.rendered || !resource.backing.is_empty())
            .ok_or(refusal)
    }

    fn detach(&mut self, id: u32) -> Verdict {
        self.backed(id).map(|resource| resource.backing.clear())
    }

    fn transfer(&mut self, id: u32, rect: [usize; 4], offset: usize) -> Verdict {
        let reading = self.profile.offset;
        let resource = self.backed(id)?;
        let first = match reading {
            Offset::AsGiven => offset,
            Offset::PlusCorner => offset + 4 * (rect[1] * resource.width + rect[0]),
            Offset::Dropped => 0,
        };
        resource.transfer(rect, first)
    }

    fn set_scanout(&mut self, scanout: usize, id: u32, rect: [usize; 4]) -> Verdict {
        let known = match self.profile.dialect {
            Dialect::VhostUserGpu => 16,
            _ => self.profile.scanouts,
        };
        if scanout >= known {
            return Err(ERR_INVALID_SCANOUT_ID);
        }
        let [_, _, mut width, height] = rect;
        if id != 0 {
            self.backed(id)?.check(rect)?;
            if self.profile.ignores_crop {
                width = self.resource(id)?.width;
            }
        }
        if scanout == 0 {
            (self.scanout, self.screen, self.screen_pixels) = ((id, width), None, width * height);
        }
        Ok(())
    }

    fn flush(&mut self, id: u32, rect: [usize; 4]) -> Verdict {
        self.resource(id)?.check(rect)?;
        let (
            Profile {
                presents_whole,
                assumes_xrgb,
                ..
            },
            (shown, pitch),
        ) = (self.profile, self.scanout);
        if id != shown {
            return Ok(());
        }
        let mut screen = self
            .screen
            .take()
            .map_or_else(|| zeros(self.screen_pixels), Ok)?;
        let resource = self.resource(id)?;
        let format = if assumes_xrgb { 2 } else { resource.format };
        let [left, top, width, height] = if presents_whole {
            [0, 0, pitch, screen.len().checked_div(pitch).unwrap_or(0)]
        } else {
            rect
        };
        for (x, y) in (top..top + height).flat_map(|y| (left..left + width).map(move |x| (x, y))) {
            let pixel = screen.get_mut(y * pitch + x).ok_or(ERR_INVALID_PARAMETER)?;
            *pixel = colour(format, resource.pixels[y * resource.width + x]);
        }
        self.screen = Some(screen);
        Ok(())
    }

    fn point(&mut self, update: bool, id: u32, position: (i32, i32)) -> Verdict {
        match (id, update, self.profile.hides) {
            (0, false, Hides::Update) => self.cursor = self.cursor.map(|_| position),
            (0, true, Hides::Move) => return Err(ERR_INVALID_RESOURCE_ID),
            (0, ..) => self.cursor = None,
            _ => self.cursor = Some(position),
        }
        if update && id != 0 {
            let mut image = KVVec::new();
            image
                .extend_from_slice(&self.resource(id)?.pixels, GFP_KERNEL)
                .map_err(|_| ERR_UNSPEC)?;
            self.cursor_image = image;
        }
        Ok(())
    }
}
