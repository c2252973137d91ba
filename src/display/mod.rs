// SPDX-License-Identifier: GPL-2.0

//! The display pipeline: from a commit to what a backend is asked to show.

pub(crate) mod damage;
pub(crate) mod direct;
pub(crate) mod format;
pub(crate) mod gamma;
mod head;
pub(crate) mod monitor;
pub(crate) mod paint;
mod pins;
pub(crate) mod rect;
pub(crate) mod scene;
mod stage;
mod surface;
mod update;

pub(crate) use format::{CURSOR_FORMAT, PRIMARY_FORMATS};
pub(crate) use head::{Head, Watcher};
pub(crate) use surface::Surface;
pub(crate) use update::Update;

use super::{lease, Device, File, Framebuffer, Ochre};
use crate::kapi::{
    drm::{
        gem,
        kms::{Change, Due, Kms, Modes, ObjectSet, Size, FENCE_TIMEOUT},
    },
    uapi,
};
use kernel::{prelude::*, sync::atomic::Relaxed};

pub(crate) const MAX_FRAMEBUFFER: Size = Size {
    width: 8192,
    height: 8192,
};
pub(crate) const MAX_CURSOR: Size = Size {
    width: 64,
    height: 64,
};

impl Kms for Ochre {
    type Update = Update;

    fn is_connected(device: &Device, head: usize) -> bool {
        device
            .heads
            .get(head)
            .is_some_and(|head| head.monitor.lock().connected)
    }

    fn list_modes(device: &Device, head: usize, modes: &mut Modes<'_>) {
        if let Some(head) = device.heads.get(head) {
            head.monitor
                .lock()
                .list_modes(&device.hardware.modes, modes);
        }
    }

    fn can_show(device: &Device, size: Size) -> bool {
        device.hardware.modes.contains(size)
    }

    fn create_framebuffer(device: &Device, file: Option<&File>) -> Surface {
        let creator = file.map(|file| file.state().opener.client);
        Surface::new(device.surfaces_ever.fetch_add(1, Relaxed), creator)
    }

    fn framebuffer_gone(device: &Device, buffer: &gem::Object) {
        device.heads.iter().for_each(|head| head.unpin(buffer));
    }

    fn dirty(
        device: &Device,
        framebuffer: &Framebuffer,
        file: Option<&File>,
        clips: impl ExactSizeIterator<Item = uapi::drm_clip_rect> + Clone,
    ) -> Result {
        if framebuffer.planes().is_empty() {
            return Ok(());
        }
        // As in a commit, a buffer that stays busy is shown as it is.
        if framebuffer.buffer().wait_idle(false, FENCE_TIMEOUT) == Err(ERESTARTSYS) {
            return Err(ERESTARTSYS);
        }
        for plane in framebuffer.planes().iter() {
            let set = ObjectSet::of(plane.head, plane.kind);
            let allowed = || file.is_none_or(|file| lease::reach(file, set) == set);
            if let Some(head) = device.heads.get(plane.head) {
                head.dirty(device, plane.kind, framebuffer, clips.clone(), allowed);
            }
        }
        Ok(())
    }

    fn authorize(file: &File, objects: ObjectSet, moved: ObjectSet) -> Result {
        lease::authorize(file, objects, moved)
    }

    fn authorize_framebuffer(file: &File, framebuffer: &Framebuffer) -> Result {
        lease::may_show(file, framebuffer)
            .then_some(())
            .ok_or(EACCES)
    }

    fn check(_: &Device, change: &Change<'_, Self>) -> Result {
        update::check(change)
    }

    fn prepare(device: &Device, change: &Change<'_, Self>, due: Due) -> Result<Update> {
        device
            .heads
            .get(change.head)
            .ok_or(EINVAL)?
            .prepare(device, change, due)
    }

    fn abandon(device: &Device, head: usize) {
        if let Some(head) = device.heads.get(head) {
            head.abandon(device);
        }
    }

    fn present(device: &Device, head: usize, update: Update, due: Due) {
        if let Some(head) = device.heads.get(head) {
            head.present(device, update, due);
        }
    }

    fn run_chore(device: &Device, head: usize, chore: usize) {
        if let Some(head) = device.heads.get(head) {
            head.run_chore(device, chore);
        }
    }
}
