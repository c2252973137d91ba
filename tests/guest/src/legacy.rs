// SPDX-License-Identifier: GPL-2.0

//! The KMS ioctls from before atomic commits.

use drm_sys::*;

use crate::ioctl::{self, address};
use crate::{Card, Framebuffer, Head, Mode, Rect, Result};

impl Card {
    /// SETCRTC, showing the framebuffer from `(x, y)` on.
    pub fn set_crtc(&self, head: &Head, mode: &Mode, fb_id: u32, (x, y): (u32, u32)) -> Result<()> {
        let connectors = [head.connector];
        let request = with!(drm_mode_crtc {
            set_connectors_ptr: address(&connectors),
            count_connectors: 1,
            crtc_id: head.crtc,
            fb_id,
            x,
            y,
            mode_valid: 1,
            mode: *mode,
        });
        ioctl::SETCRTC.call(self, request).map(drop)
    }

    pub fn disable_crtc(&self, head: &Head) -> Result<()> {
        let request = with!(drm_mode_crtc { crtc_id: head.crtc });
        ioctl::SETCRTC.call(self, request).map(drop)
    }

    pub fn page_flip(&self, head: &Head, fb_id: u32, flags: u32, user_data: u64) -> Result<()> {
        let request = with!(drm_mode_crtc_page_flip {
            crtc_id: head.crtc,
            fb_id,
            flags,
            user_data
        });
        ioctl::PAGE_FLIP.call(self, request).map(drop)
    }

    /// Flips, and waits for the event.
    pub fn flip(&self, head: &Head, fb_id: u32) -> Result<()> {
        self.page_flip(head, fb_id, DRM_MODE_PAGE_FLIP_EVENT, 0)?;
        self.next_flip();
        Ok(())
    }

    /// DIRTYFB. No clips means the whole framebuffer.
    pub fn dirty(&self, fb_id: u32, clips: &[Rect]) -> Result<()> {
        let narrow = |clip: &Rect| drm_clip_rect {
            x1: clip.x as u16,
            y1: clip.y as u16,
            x2: (clip.x + clip.width) as u16,
            y2: (clip.y + clip.height) as u16,
        };
        let clips: Vec<_> = clips.iter().map(narrow).collect();
        let request = with!(drm_mode_fb_dirty_cmd {
            fb_id,
            num_clips: clips.len() as u32,
            clips_ptr: address(&clips),
        });
        ioctl::DIRTYFB.call(self, request).map(drop)
    }

    /// Shows a buffer as the cursor, where the cursor last was.
    pub fn set_cursor(&self, head: &Head, image: &Framebuffer, hotspot: (i32, i32)) -> Result<()> {
        let request = with!(drm_mode_cursor2 {
            flags: DRM_MODE_CURSOR_BO,
            crtc_id: head.crtc,
            width: image.layout.size.0,
            height: image.layout.size.1,
            handle: image.handle,
            hot_x: hotspot.0,
            hot_y: hotspot.1,
        });
        ioctl::CURSOR2.call(self, request).map(drop)
    }

    pub fn hide_cursor(&self, head: &Head) -> Result<()> {
        let request = with!(drm_mode_cursor {
            flags: DRM_MODE_CURSOR_BO,
            crtc_id: head.crtc
        });
        ioctl::CURSOR.call(self, request).map(drop)
    }

    /// Moves the cursor's top left corner.
    pub fn move_cursor(&self, head: &Head, (x, y): (i32, i32)) -> Result<()> {
        let flags = DRM_MODE_CURSOR_MOVE;
        let request = with!(drm_mode_cursor {
            flags,
            crtc_id: head.crtc,
            x,
            y
        });
        ioctl::CURSOR.call(self, request).map(drop)
    }

    /// SETGAMMA, with a ramp each for red, green and blue.
    pub fn set_gamma(&self, head: &Head, [red, green, blue]: &[Vec<u16>; 3]) -> Result<()> {
        let request = drm_mode_crtc_lut {
            crtc_id: head.crtc,
            gamma_size: red.len() as u32,
            red: address(red),
            green: address(green),
            blue: address(blue),
        };
        ioctl::SETGAMMA.call(self, request).map(drop)
    }

    pub fn set_dpms(&self, head: &Head, state: u32) -> Result<()> {
        let request = drm_mode_connector_set_property {
            value: state.into(),
            prop_id: self.property_id(head.connector, "DPMS")?,
            connector_id: head.connector,
        };
        ioctl::SETPROPERTY.call(self, request).map(drop)
    }

    pub fn set_property(&self, obj_id: u32, name: &str, value: u64) -> Result<()> {
        let prop_id = self.property_id(obj_id, name)?;
        let request = with!(drm_mode_obj_set_property {
            value,
            prop_id,
            obj_id
        });
        ioctl::OBJ_SETPROPERTY.call(self, request).map(drop)
    }
}
