// SPDX-License-Identifier: GPL-2.0

//! Reading a head's frames from outside, with what has changed between two readings.

use super::{Head, State};
use crate::driver::display::{
    damage::Damage,
    frame::{Frame, PlaneMask},
    rect::Rect,
    tracker::DamageTracker,
    MAX_FRAMEBUFFER,
};
use crate::kapi::drm::kms::Size;
use kernel::{prelude::*, sync::Arc};

/// Something that follows a head. Its methods run under one of the head's locks.
pub(crate) trait Listener: Send + Sync {
    /// The head has been given a mode of another size.
    fn resized(&self);

    /// A head that is watched has a new picture.
    fn changed(&self);
}

/// What has changed since the last reading.
#[derive(Default)]
pub(super) struct Watch {
    tracker: DamageTracker,
    size: Option<Size>,
    damage: Damage,
}

impl State {
    /// Returns whether the head is watched, and has anything new.
    fn collect_damage(&mut self) -> bool {
        let (Some(watch), frame) = (self.watch.as_deref_mut(), &self.pending.frame) else {
            return false;
        };
        let is_resized = core::mem::replace(&mut watch.size, frame.size) != frame.size;
        if is_resized || self.pending.is_lost() {
            watch.damage.add(Rect::whole(MAX_FRAMEBUFFER));
        }
        let rects = watch.tracker.advance(frame, PlaneMask::ALL).rects();
        watch.damage.extend(rects.iter().copied());
        !watch.damage.is_empty()
    }

    /// Call this before the backend takes the pending frame's damage.
    pub(super) fn tell_watcher(&mut self) {
        if self.collect_damage() {
            self.listener.iter().for_each(|camera| camera.changed());
        }
    }
}

impl Head {
    /// Keeps `listener` informed, until the head is unplugged or gets another.
    pub(crate) fn set_listener(&self, listener: Option<Arc<dyn Listener>>) {
        let mut state = self.state.lock();
        state.listener = listener.filter(|_| !state.unplugged);
    }

    /// Does nothing if the head has another listener by now.
    pub(crate) fn remove_listener(&self, listener: &Arc<dyn Listener>) {
        let mut state = self.state.lock();
        state.listener.take_if(|known| Arc::ptr_eq(known, listener));
    }

    /// Passes the frame to `read`, with what has changed since the last call. That is everything
    /// after [`Head::stop_watching`]. No buffer is returned to a client until `read` ends.
    pub(crate) fn watch<R>(&self, read: impl FnOnce(&Frame, &[Rect]) -> Result<R>) -> Result<R> {
        let (_reading, mut frame) = (self.reading.lock(), Frame::new()?);
        let mut state = self.state.lock();
        if state.watch.is_none() {
            let mut watch = KBox::new(Watch::default(), GFP_KERNEL)?;
            watch.damage.add(Rect::whole(MAX_FRAMEBUFFER));
            state.watch = Some(watch);
        }
        state.collect_damage();
        frame.copy_from(&state.pending.frame);
        let damage = state
            .watch
            .as_mut()
            .map(|it| core::mem::take(&mut it.damage));
        drop(state);
        read(&frame, damage.unwrap_or_default().rects())
    }

    /// As [`Head::watch`], for a single reading.
    pub(crate) fn read<R>(&self, read: impl FnOnce(&Frame) -> Result<R>) -> Result<R> {
        let _reading = self.reading.lock();
        read(&self.frame()?)
    }

    pub(crate) fn stop_watching(&self) {
        self.state.lock().watch = None;
    }
}
