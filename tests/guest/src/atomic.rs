// SPDX-License-Identifier: GPL-2.0

//! Builds and sends atomic commits.

use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};

use drm_sys::*;

use crate::ioctl::{self, address};
use crate::{Card, Framebuffer, Head, Mode, Rect, Result, mode_size};

/// A commit in the making. An error in building it is returned when it is sent.
#[must_use]
pub struct Commit<'a> {
    card: &'a Card,
    /// Object, property and value.
    changes: Result<Vec<(u32, u32, u64)>>,
    blobs: Vec<u32>,
    user_data: u64,
}

impl Card {
    pub fn commit(&self) -> Commit<'_> {
        Commit {
            card: self,
            changes: Ok(Vec::new()),
            blobs: Vec::new(),
            user_data: 0,
        }
    }

    /// Lights a head with the top left of a framebuffer, and waits for that.
    pub fn show(&self, head: &Head, mode: &Mode, framebuffer: &Framebuffer) -> Result<()> {
        self.commit().light(head, mode, framebuffer).modeset()
    }
}

impl Commit<'_> {
    pub fn set(mut self, object: u32, name: &str, value: impl Into<u64>) -> Self {
        assert_ne!(name, "OUT_FENCE_PTR", "use send_with_out_fence()");
        self.push(object, name, value.into());
        self
    }

    fn push(&mut self, object: u32, name: &str, value: u64) {
        match (&mut self.changes, self.card.property_id(object, name)) {
            (Ok(changes), Ok(property)) => changes.push((object, property, value)),
            (Ok(_), Err(error)) => self.changes = Err(error),
            (Err(_), _) => {}
        }
    }

    pub fn set_signed(self, object: u32, name: &str, value: i32) -> Self {
        self.set(object, name, i64::from(value) as u64)
    }

    /// Sets a property to a new blob, which lasts as long as the kernel uses it.
    pub fn set_blob<T>(mut self, object: u32, name: &str, items: &[T]) -> Self {
        match self.card.create_blob(items) {
            Ok(blob) => {
                self.blobs.push(blob);
                self.push(object, name, blob.into());
            }
            Err(error) => self.changes = Err(error),
        }
        self
    }

    /// Turns a head on in a mode, and says nothing of its planes.
    pub fn mode(self, head: &Head, mode: &Mode) -> Self {
        self.set(head.connector, "CRTC_ID", head.crtc)
            .set_blob(head.crtc, "MODE_ID", &[*mode])
            .set(head.crtc, "ACTIVE", true)
    }

    pub fn light(self, head: &Head, mode: &Mode, framebuffer: &Framebuffer) -> Self {
        let source = Rect::of_size(mode_size(mode));
        self.mode(head, mode).primary(head, framebuffer.id, source)
    }

    /// Turns a head off and detaches all from it.
    pub fn off(self, head: &Head) -> Self {
        self.set(head.connector, "CRTC_ID", 0u32)
            .set(head.crtc, "MODE_ID", 0u32)
            .set(head.crtc, "ACTIVE", false)
            .detach(head.primary)
            .detach(head.cursor)
    }

    /// Shows `source`, a part of a framebuffer, unscaled at a place on a CRTC.
    pub fn plane(self, plane: u32, crtc: u32, fb_id: u32, source: Rect, at: (i32, i32)) -> Self {
        self.set(plane, "FB_ID", fb_id)
            .set(plane, "CRTC_ID", crtc)
            .set(plane, "SRC_X", source.x << 16)
            .set(plane, "SRC_Y", source.y << 16)
            .set(plane, "SRC_W", source.width << 16)
            .set(plane, "SRC_H", source.height << 16)
            .set_signed(plane, "CRTC_X", at.0)
            .set_signed(plane, "CRTC_Y", at.1)
            .set(plane, "CRTC_W", source.width)
            .set(plane, "CRTC_H", source.height)
    }

    pub fn primary(self, head: &Head, fb_id: u32, source: Rect) -> Self {
        self.plane(head.primary, head.crtc, fb_id, source, (0, 0))
    }

    pub fn cursor(self, head: &Head, image: &Framebuffer, at: (i32, i32)) -> Self {
        self.plane(
            head.cursor,
            head.crtc,
            image.id,
            Rect::of_size(image.layout.size),
            at,
        )
    }

    pub fn detach(self, plane: u32) -> Self {
        self.set(plane, "FB_ID", 0u32).set(plane, "CRTC_ID", 0u32)
    }

    /// Changes the primary plane's framebuffer and nothing else.
    pub fn flip(self, head: &Head, framebuffer: &Framebuffer) -> Self {
        self.set(head.primary, "FB_ID", framebuffer.id)
    }

    /// Says what differs from the previous frame, in framebuffer coordinates.
    pub fn damage(self, head: &Head, clips: &[Rect]) -> Self {
        let corners = |clip: &Rect| drm_mode_rect {
            x1: clip.x as i32,
            y1: clip.y as i32,
            x2: (clip.x + clip.width) as i32,
            y2: (clip.y + clip.height) as i32,
        };
        let clips: Vec<_> = clips.iter().map(corners).collect();
        self.set_blob(head.primary, "FB_DAMAGE_CLIPS", &clips)
    }

    pub fn in_fence(self, head: &Head, fence: &OwnedFd) -> Self {
        self.set_signed(head.primary, "IN_FENCE_FD", fence.as_raw_fd())
    }

    pub fn user_data(mut self, user_data: u64) -> Self {
        self.user_data = user_data;
        self
    }

    /// Sends the commit with `DRM_MODE_ATOMIC_*` and `DRM_MODE_PAGE_FLIP_*` flags.
    pub fn send(&self, flags: u32) -> Result<()> {
        let changes = self.changes.as_ref().map_err(|&error| error)?;
        // An object may be named more than once, so each change gets an entry of its own.
        let objects: Vec<u32> = changes.iter().map(|change| change.0).collect();
        let properties: Vec<u32> = changes.iter().map(|change| change.1).collect();
        let values: Vec<u64> = changes.iter().map(|change| change.2).collect();
        let counts = vec![1u32; changes.len()];
        let request = with!(drm_mode_atomic {
            flags,
            count_objs: objects.len() as u32,
            objs_ptr: address(&objects),
            count_props_ptr: address(&counts),
            props_ptr: address(&properties),
            prop_values_ptr: address(&values),
            user_data: self.user_data,
        });
        // SAFETY: only OUT_FENCE_PTR is written through, and only `send_with_out_fence` sets it,
        // to a variable that outlives this call.
        unsafe { ioctl::ATOMIC.call(self.card, request) }.map(drop)
    }

    /// Sends the commit, and returns the fence that signals when it is on the screen.
    pub fn send_with_out_fence(mut self, head: &Head, flags: u32) -> Result<OwnedFd> {
        let mut fd = -1;
        self.push(head.crtc, "OUT_FENCE_PTR", (&raw mut fd) as u64);
        self.send(flags)?;
        assert!(fd >= 0, "the commit gave no out-fence");
        // SAFETY: the kernel has just made this descriptor for us.
        Ok(unsafe { OwnedFd::from_raw_fd(fd) })
    }

    /// Sends the commit and waits for it.
    pub fn apply(&self) -> Result<()> {
        self.send(0)
    }

    /// As `apply`, allowing a modeset.
    pub fn modeset(&self) -> Result<()> {
        self.send(DRM_MODE_ATOMIC_ALLOW_MODESET)
    }

    /// Sends the commit without waiting. A flip event follows.
    pub fn queue(&self) -> Result<()> {
        self.send(DRM_MODE_ATOMIC_NONBLOCK | DRM_MODE_PAGE_FLIP_EVENT)
    }

    /// Only checks the commit.
    pub fn test(&self) -> Result<()> {
        self.send(DRM_MODE_ATOMIC_TEST_ONLY | DRM_MODE_ATOMIC_ALLOW_MODESET)
    }
}

impl Drop for Commit<'_> {
    fn drop(&mut self) {
        for &blob in &self.blobs {
            // This fails only once the device is gone, and the blob with it.
            let _ = self.card.destroy_blob(blob);
        }
    }
}
