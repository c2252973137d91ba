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
        kms::{Change, Due, Kms, Layout, Modes, ObjectSet, Size},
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

    fn create_framebuffer(device: &Device, layout: &Layout, size: usize) -> Result<Surface> {
        Surface::new(device.surfaces_ever.fetch_add(1, Relaxed), layout, size)
    }

    fn framebuffer_gone(device: &Device, buffer: &gem::Object) {
        device.heads.iter().for_each(|head| head.unpin(buffer));
    }

    fn dirty(
        device: &Device,
        framebuffer: &Framebuffer,
        file: Option<&File>,
        clips: impl ExactSizeIterator<Item = uapi::drm_clip_rect> + Clone,
    ) {
        for plane in framebuffer.planes().iter() {
            let set = ObjectSet::of(plane.head, plane.kind);
            let allowed = || file.is_none_or(|file| lease::reach(file, set) == set);
            if let Some(head) = device.heads.get(plane.head) {
                head.dirty(device, plane.kind, framebuffer, clips.clone(), allowed);
            }
        }
    }

    fn authorize(file: &File, objects: ObjectSet, moved: ObjectSet) -> Result {
        lease::authorize(file, objects, moved)
    }

    fn check(_: &Device, change: &Change<'_, Self>) -> Result {
        update::check(change)
    }

    fn prepare(device: &Device, change: &Change<'_, Self>) -> Result<Update> {
        device
            .heads
            .get(change.head)
            .ok_or(EINVAL)?
            .prepare(device, change)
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
