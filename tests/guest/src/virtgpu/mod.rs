// SPDX-License-Identifier: GPL-2.0

//! Renders on a 3D host with no Mesa in between. It all works on `virtio_gpu` too.

mod submission;
mod uapi;
pub mod venus;
pub mod virgl;

pub use submission::Submission;
pub use uapi::*;

use crate::ioctl::{address, address_mut};
use crate::{Card, Format, Framebuffer, Layout, Mapping, Picture, Rect, Result};

/// A flat resource of 32-bit pixels. It lasts until its handle is closed.
#[derive(Clone, Copy, Debug)]
pub struct Texture {
    pub handle: u32,
    /// What the host knows it by.
    pub id: u32,
    pub size: (u32, u32),
    pub format: u32,
}

impl Texture {
    pub fn bytes(&self) -> u64 {
        u64::from(self.size.0) * u64::from(self.size.1) * 4
    }

    pub fn whole(&self) -> Rect {
        Rect::of_size(self.size)
    }

    /// The transfer of an area to or from its own place in the buffer.
    pub fn transfer(&self, area: Rect) -> Transfer {
        with!(Transfer {
            bo_handle: self.handle,
            corner: [area.x, area.y, 0],
            extent: [area.width, area.height, 1],
            offset: (area.y * self.size.0 + area.x) * 4,
        })
    }
}

impl Card {
    pub fn host_param(&self, param: u64) -> Result<u32> {
        let mut room = [0];
        let value = address_mut(&mut room);
        // SAFETY: the value has 32 bits.
        unsafe { GETPARAM.call(self, GetParam { param, value }) }?;
        Ok(room[0])
    }

    /// Reads as much of a capset as fits.
    pub fn capset(&self, cap_set_id: u32, cap_set_ver: u32, room: &mut [u8]) -> Result<()> {
        let request = with!(GetCaps {
            cap_set_id,
            cap_set_ver,
            size: room.len() as u32,
            addr: address_mut(room),
        });
        // SAFETY: the size is that of the slice.
        unsafe { GET_CAPS.call(self, request) }.map(drop)
    }

    /// CONTEXT_INIT, with pairs of a parameter and its value.
    pub fn init_context(&self, params: &[[u64; 2]]) -> Result<()> {
        let request = with!(ContextInit {
            num_params: params.len() as u32,
            ctx_set_params: address(params),
        });
        CONTEXT_INIT.call(self, request).map(drop)
    }

    pub fn create_resource(&self, wanted: ResourceCreate) -> Result<Texture> {
        let reply = RESOURCE_CREATE.call(self, wanted)?;
        Ok(Texture {
            handle: reply.bo_handle,
            id: reply.res_handle,
            size: (wanted.width, wanted.height),
            format: wanted.format,
        })
    }

    /// A texture whose pixels are laid out as in XRGB8888.
    pub fn texture(&self, size: (u32, u32)) -> Result<Texture> {
        self.create_resource(virgl::texture(size, virgl::FORMAT_BGRX))
    }

    pub fn blob_resource(&self, blob_mem: u32, blob_flags: u32, size: u64) -> Result<CreateBlob> {
        let request = with!(CreateBlob {
            blob_mem,
            blob_flags,
            size
        });
        RESOURCE_CREATE_BLOB.call(self, request)
    }

    pub fn resource_info(&self, bo_handle: u32) -> Result<ResourceInfo> {
        RESOURCE_INFO.call(self, with!(ResourceInfo { bo_handle }))
    }

    pub fn map_resource(&self, handle: u32, length: u64) -> Result<Mapping> {
        Mapping::new(self, MAP.call(self, with!(Map { handle }))?.offset, length)
    }

    pub fn wait_idle(&self, handle: u32) -> Result<()> {
        WAIT.call(self, with!(Wait { handle })).map(drop)
    }

    /// Gives EBUSY where `wait_idle` would sleep.
    pub fn check_idle(&self, handle: u32) -> Result<()> {
        let flags = WAIT_NOWAIT;
        WAIT.call(self, Wait { handle, flags }).map(drop)
    }

    /// Gives the host a picture by way of the texture's pages, and waits until it has it.
    pub fn upload(&self, texture: &Texture, picture: &Picture) -> Result<()> {
        self.map_resource(texture.handle, texture.bytes())?
            .copy_from_slice(&picture.to_bytes());
        TRANSFER_TO_HOST.call(self, texture.transfer(texture.whole()))?;
        self.wait_idle(texture.handle)
    }

    /// What the texture's pages hold, whatever the host has.
    pub fn pages(&self, texture: &Texture) -> Result<Picture> {
        let memory = self.map_resource(texture.handle, texture.bytes())?;
        Ok(Picture::from_bytes(texture.size.0, texture.size.1, &memory).expect("a whole texture"))
    }

    /// What the host has.
    pub fn download(&self, texture: &Texture) -> Result<Picture> {
        TRANSFER_FROM_HOST.call(self, texture.transfer(texture.whole()))?;
        self.wait_idle(texture.handle)?;
        self.pages(texture)
    }

    /// Has the host fill a texture with a colour, and does not wait for that.
    pub fn fill(&self, texture: &Texture, colour: u32) -> Result<()> {
        self.submission(&virgl::clear(texture, colour))
            .using(&[texture.handle])
            .send()
    }

    /// Has the host draw an area of a picture in a texture, whose own pages stay as they are. It
    /// does not wait for the drawing.
    pub fn render(&self, texture: &Texture, picture: &Picture, area: Rect) -> Result<()> {
        let source = self.create_resource(virgl::texture(texture.size, texture.format))?;
        self.upload(&source, picture)?;
        self.submission(&virgl::copy(source.id, texture.id, area))
            .using(&[source.handle, texture.handle])
            .send()?;
        self.close_buffer(source.handle)
    }

    pub fn framebuffer_on(&self, texture: &Texture, format: Format) -> Result<Framebuffer> {
        let layout = Layout::packed(texture.size, format);
        Ok(Framebuffer {
            id: self.add_framebuffer(texture.handle, &layout)?,
            handle: texture.handle,
            layout,
            memory: self.map_resource(texture.handle, texture.bytes())?,
        })
    }
}
