// SPDX-License-Identifier: GPL-2.0

//! Changing a head's frame, by a commit or by `DIRTYFB`.

use super::{Head, Presenter};
use crate::driver::{
    display::{
        color::Color,
        frame::{Layer, Pixels},
        Update,
    },
    Device, Framebuffer, Ochre,
};
use crate::kapi::{
    drm::{
        gem::{self, Mapping},
        kms::{CommitMode, CrtcState, Plane, PlaneType},
        refuse,
    },
    uapi,
};
use kernel::{
    prelude::*,
    sync::{Arc, MutexGuard},
    time::{delay::fsleep, Delta, Instant, Monotonic},
};

/// About two frames.
const PRESENTER_TIMEOUT: Delta = Delta::from_millis(30);

impl Head {
    /// Gives up if the backend is busy for long. The caller holds modeset locks, for which other
    /// heads may be waiting, and a client can make a frame take seconds to compose.
    fn lock_presenter_briefly(&self) -> Option<MutexGuard<'_, Option<KBox<Presenter>>>> {
        let start = Instant::<Monotonic>::now();
        loop {
            match self.presenter.try_lock() {
                None if start.elapsed() < PRESENTER_TIMEOUT => fsleep(Delta::from_micros(200)),
                presenter => return presenter,
            }
        }
    }

    pub(super) fn map(&self, device: &Device, buffer: &gem::Object) -> Result<Pixels> {
        if let Some(renderer) = &device.hardware.renderer {
            if let Some(image) = renderer.rendered_image(buffer)? {
                return Ok(Pixels::Rendered(image));
            }
        }
        if let Some(known) = self.state.lock().pending.mapping(buffer) {
            return Ok(Pixels::Mapped(known));
        }
        let dma = device.hardware.dma.as_ref();
        let mapping = Mapping::new(buffer, dma)
            .inspect_err(|error| refuse!(Atomic, (), "cannot map a buffer: {error:?}"))?;
        Ok(Pixels::Mapped(Arc::new(mapping, GFP_KERNEL)?))
    }

    pub(crate) fn forget(&self, framebuffer: &Framebuffer) {
        self.state.lock().pending.forget(framebuffer);
    }

    pub(crate) fn prepare(
        &self,
        device: &Device,
        state: &CrtcState<'_, Ochre>,
        mode: CommitMode,
    ) -> Result<Update> {
        let update = Update::new(state, |buffer| self.map(device, buffer))?;
        // Removing a picture must not fail, and a cursor must not wait for the hardware.
        let mut layers = update.frame.layers().iter();
        let adds = layers.any(|layer| layer.plane_type != PlaneType::Cursor)
            || update.frame.color != Color::default();
        if adds && mode == CommitMode::Blocking {
            if let Some(Some(presenter)) = self.lock_presenter_briefly().as_deref_mut() {
                let mut frame = self.frame()?;
                update.duplicate()?.apply(&mut frame, drop);
                self.state.lock().place(self, &mut frame);
                let (prepared, head) =
                    (presenter.backend.prepare(device.drm(), &frame), self.index);
                prepared.map_err(|error| {
                    refuse!(
                        Atomic,
                        error,
                        "head {head}: the hardware refuses: {error:?}"
                    )
                })?;
            }
        }
        Ok(update)
    }

    /// Has the backend give back what it prepared for a commit that failed.
    pub(crate) fn cleanup(&self, device: &Device) {
        let mut state = self.state.lock();
        state.pending.touch();
        self.queue_refresh(device, state);
    }

    pub(crate) fn commit(&self, device: &Device, mut update: Update, mode: CommitMode) {
        if mode == CommitMode::AsyncCursor
            && self.is_refresh_due(device)
            && self.try_commit(device, &mut update)
        {
            self.state.lock().last_refresh = Instant::now();
            return;
        }
        let mut state = self.state.lock();
        if state.unplugged {
            return;
        }
        state.pending.apply(update);
        let size = state.pending.frame.size;
        if size.is_some() && size != state.last_size {
            state.last_size = size;
            state.listener.iter().for_each(|camera| camera.resized());
        }
        if mode == CommitMode::AsyncCursor {
            self.queue_idle_work(device);
            return self.queue_refresh(device, state);
        }
        let is_rendered = |layer: &Layer| layer.buffer.image().is_some();
        if mode == CommitMode::AsyncFlip && state.pending.frame.layers().iter().any(is_rendered) {
            state.has_deferred_flip = true;
            self.queue_refresh(device, state);
            // Wait for a refresh that has the old picture, so the host gets it before new drawing.
            drop(self.presenting.lock());
        } else {
            drop(state);
            self.present(device, mode == CommitMode::Blocking);
        }
        self.queue_idle_work(device);
        // The client may draw into the old picture as soon as this returns.
        drop(self.reading.lock());
    }

    /// Returns whether the frame has a cursor to move.
    pub(crate) fn move_cursor(&self, device: &Device, position: (i32, i32)) -> bool {
        let has_moved = self.state.lock().pending.move_cursor(position);
        if has_moved {
            self.commit(device, Update::default(), CommitMode::AsyncCursor);
        }
        has_moved
    }

    /// Records damage from outside a commit. `allowed` is called under the lock, so a racing lease
    /// change either sees the damage or is seen by `allowed`.
    pub(crate) fn dirty(
        &self,
        device: &Device,
        plane: &Plane,
        framebuffer: &Framebuffer,
        clips: impl ExactSizeIterator<Item = uapi::drm_clip_rect>,
        allowed: impl FnOnce() -> bool,
    ) {
        let mut state = self.state.lock();
        if allowed() {
            // The new holder is drawing into the former holder's buffer, so show the buffer itself.
            let snapshot = state.pending.snapshot(plane.slot());
            if snapshot.is_some_and(|snapshot| snapshot.framebuffer == framebuffer.serial) {
                state.pending.remove_snapshot(plane.slot());
            }
            state.pending.dirty(plane.slot(), framebuffer.serial, clips);
            self.queue_refresh(device, state);
        }
    }
}
