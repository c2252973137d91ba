// SPDX-License-Identifier: GPL-2.0

//! Buffers, their mappings, and framebuffers to draw in.

use std::ops::{Deref, DerefMut};
use std::os::fd::{AsFd, AsRawFd, FromRawFd, OwnedFd};
use std::{ptr, slice};

use drm_sys::*;
use rustix::mm::{MapFlags, ProtFlags, mmap, munmap};

use crate::{Card, Format, Picture, Rect, Result, ioctl, uapi};

/// A shared, writable mapping.
#[derive(Debug)]
pub struct Mapping {
    start: *mut u8,
    length: usize,
}

// SAFETY: a mapping belongs to the process, not to the thread that made it.
unsafe impl Send for Mapping {}
// SAFETY: a shared reference only reads.
unsafe impl Sync for Mapping {}

impl Mapping {
    pub fn new(fd: impl AsFd, offset: u64, length: u64) -> Result<Self> {
        let (length, access) = (length as usize, ProtFlags::READ | ProtFlags::WRITE);
        // SAFETY: the kernel picks the address, so nothing in use is replaced.
        let start = unsafe {
            mmap(
                ptr::null_mut(),
                length,
                access,
                MapFlags::SHARED,
                fd,
                offset,
            )
        }?;
        Ok(Self {
            start: start.cast(),
            length,
        })
    }
}

impl Deref for Mapping {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        // SAFETY: the range is mapped until `drop`. Tests that map a buffer twice take turns.
        unsafe { slice::from_raw_parts(self.start, self.length) }
    }
}

impl DerefMut for Mapping {
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: as in `deref`, and `self` is borrowed exclusively.
        unsafe { slice::from_raw_parts_mut(self.start, self.length) }
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: `new` mapped this range, and no borrow of it is left.
        unsafe { munmap(self.start.cast(), self.length) }.expect("munmap");
    }
}

/// Where a framebuffer's pixels lie in its buffer.
#[derive(Clone, Copy, Debug)]
pub struct Layout {
    pub size: (u32, u32),
    pub format: Format,
    pub pitch: u32,
    pub offset: u32,
}

impl Layout {
    /// Rows without padding, from the start of the buffer.
    pub fn packed(size: (u32, u32), format: Format) -> Self {
        Self {
            size,
            format,
            pitch: size.0 * format.bytes(),
            offset: 0,
        }
    }

    pub fn bytes(&self) -> u64 {
        u64::from(self.offset) + u64::from(self.pitch) * u64::from(self.size.1)
    }

    /// The ADDFB2 request for this layout.
    pub fn request(&self, handle: u32) -> drm_mode_fb_cmd2 {
        with!(drm_mode_fb_cmd2 {
            width: self.size.0,
            height: self.size.1,
            pixel_format: self.format.fourcc(),
            handles: [handle, 0, 0, 0],
            pitches: [self.pitch, 0, 0, 0],
            offsets: [self.offset, 0, 0, 0],
        })
    }

    /// Copies an area of a picture to the same place in `memory`.
    pub fn draw(&self, memory: &mut [u8], picture: &Picture, area: Rect) {
        for y in area.y..area.y + area.height {
            let start = self.offset + y * self.pitch + area.x * self.format.bytes();
            self.format.encode(
                &picture.pixels[area.span(picture, y)],
                &mut memory[start as usize..],
            );
        }
    }
}

/// A mapped framebuffer. Dropping it only unmaps it: the ids last until their file closes.
#[derive(Debug)]
pub struct Framebuffer {
    pub id: u32,
    pub handle: u32,
    pub layout: Layout,
    pub memory: Mapping,
}

impl Framebuffer {
    pub fn draw(&mut self, picture: &Picture) {
        self.draw_area(picture, Rect::of_size(picture.size()));
    }

    pub fn draw_area(&mut self, picture: &Picture, area: Rect) {
        self.layout.draw(&mut self.memory, picture, area);
    }
}

impl Card {
    pub fn create_dumb(
        &self,
        (width, height): (u32, u32),
        bpp: u32,
    ) -> Result<drm_mode_create_dumb> {
        ioctl::CREATE_DUMB.call(self, with!(drm_mode_create_dumb { width, height, bpp }))
    }

    pub fn map_dumb(&self, handle: u32, length: u64) -> Result<Mapping> {
        let reply = ioctl::MAP_DUMB.call(self, with!(drm_mode_map_dumb { handle }))?;
        Mapping::new(self, reply.offset, length)
    }

    /// GEM_CREATE. Returns the handle.
    pub fn create_buffer(&self, size: u64) -> Result<u32> {
        Ok(uapi::GEM_CREATE
            .call(self, with!(uapi::GemCreate { size }))?
            .handle)
    }

    pub fn mmap_offset(&self, handle: u32) -> Result<u64> {
        let request = with!(uapi::GemMmapOffset { handle });
        Ok(uapi::GEM_MMAP_OFFSET.call(self, request)?.offset)
    }

    pub fn map(&self, handle: u32, length: u64) -> Result<Mapping> {
        Mapping::new(self, self.mmap_offset(handle)?, length)
    }

    pub fn close_buffer(&self, handle: u32) -> Result<()> {
        ioctl::GEM_CLOSE
            .call(self, with!(drm_gem_close { handle }))
            .map(drop)
    }

    pub fn flink(&self, handle: u32) -> Result<u32> {
        Ok(ioctl::GEM_FLINK
            .call(self, with!(drm_gem_flink { handle }))?
            .name)
    }

    pub fn open_name(&self, name: u32) -> Result<drm_gem_open> {
        ioctl::GEM_OPEN.call(self, with!(drm_gem_open { name }))
    }

    /// Exports a buffer as a writable dma-buf.
    pub fn export(&self, handle: u32) -> Result<OwnedFd> {
        let flags = (libc::O_CLOEXEC | libc::O_RDWR) as u32;
        let reply =
            ioctl::PRIME_HANDLE_TO_FD.call(self, with!(drm_prime_handle { handle, flags }))?;
        // SAFETY: the kernel has just made this descriptor for us.
        Ok(unsafe { OwnedFd::from_raw_fd(reply.fd) })
    }

    pub fn import(&self, dma_buf: impl AsFd) -> Result<u32> {
        let request = with!(drm_prime_handle {
            fd: dma_buf.as_fd().as_raw_fd()
        });
        Ok(ioctl::PRIME_FD_TO_HANDLE.call(self, request)?.handle)
    }

    pub fn add_framebuffer(&self, handle: u32, layout: &Layout) -> Result<u32> {
        Ok(ioctl::ADDFB2.call(self, layout.request(handle))?.fb_id)
    }

    pub fn remove_framebuffer(&self, fb_id: u32) -> Result<()> {
        ioctl::RMFB.call(self, fb_id).map(drop)
    }

    /// A zeroed framebuffer, in a dumb buffer that is large enough for the layout.
    pub fn framebuffer(&self, layout: Layout) -> Result<Framebuffer> {
        // Match the layout's pitch and height where possible: some drivers show no other buffer.
        let width = layout.pitch.div_ceil(4);
        let height = layout.bytes().div_ceil(u64::from(width) * 4) as u32;
        let dumb = self.create_dumb((width, height), 32)?;
        Ok(Framebuffer {
            id: self.add_framebuffer(dumb.handle, &layout)?,
            handle: dumb.handle,
            layout,
            memory: self.map_dumb(dumb.handle, dumb.size)?,
        })
    }

    /// A packed framebuffer that holds a picture.
    pub fn framebuffer_of(&self, picture: &Picture, format: Format) -> Framebuffer {
        let layout = Layout::packed(picture.size(), format);
        let mut framebuffer = self.framebuffer(layout).expect("create a framebuffer");
        framebuffer.draw(picture);
        framebuffer
    }

    /// Gives up a framebuffer and its buffer.
    pub fn destroy(&self, framebuffer: Framebuffer) -> Result<()> {
        self.remove_framebuffer(framebuffer.id)?;
        self.close_buffer(framebuffer.handle)
    }
}
