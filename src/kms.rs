// SPDX-License-Identifier: GPL-2.0

//! The mode-setting callbacks. Each passes its work to the head that it is about.

use super::{
    display::{check, Head, Update},
    Device, File, Framebuffer, Ochre,
};
use crate::kapi::{
    drm::kms::{
        CommitMode, CrcSource, CrtcState, DeferredWork, DirectUpdates, KmsDriver, ModeRange, Modes,
        Options, Plane, Size, FENCE_TIMEOUT,
    },
    uapi,
};
use kernel::{
    prelude::*,
    time::{Instant, Monotonic},
};

impl KmsDriver for Ochre {
    type Update = Update;

    const OPTIONS: Options<Self> = {
        let options = Options::NONE;
        #[cfg(CONFIG_DRM_OCHRE_LEASES)]
        let options = options.with_lease_terms();
        options
            .with_crc_source()
            .with_deferred_work()
            .with_direct_updates()
    };

    fn is_connected(device: &Device, head: usize) -> bool {
        device.head(head).is_some_and(Head::is_connected)
    }

    fn accepts_mode(device: &Device, head: usize, _: &ModeRange, size: Size) -> bool {
        device.head(head).is_some_and(|it| it.accepts_mode(size))
    }

    fn list_modes(device: &Device, head: usize, modes: &mut Modes<'_>) {
        if let Some(head) = device.head(head) {
            #[cfg(CONFIG_DRM_OCHRE_LEASES)]
            super::outputs::end_stale_mount(device, head);
            head.list_modes(modes);
        }
    }

    fn check(device: &Device, state: &CrtcState<'_, Self>) -> Result {
        check::check(device, state)
    }

    fn prepare(device: &Device, state: &CrtcState<'_, Self>, mode: CommitMode) -> Result<Update> {
        let head = device.head(state.head).ok_or(EINVAL)?;
        head.prepare(device, state, mode)
    }

    fn cleanup(device: &Device, head: usize) {
        device.head(head).inspect(|head| head.cleanup(device));
    }

    fn commit(device: &Device, head: usize, update: Update, mode: CommitMode) {
        if let Some(head) = device.head(head) {
            head.commit(device, update, mode);
        }
    }
}

impl DirectUpdates for Ochre {
    fn try_commit(device: &Device, head: usize, update: &mut Update) -> bool {
        let head = device.head(head);
        head.is_some_and(|head| head.try_commit(device, update))
    }

    fn move_cursor(device: &Device, head: usize, position: (i32, i32)) -> bool {
        let head = device.head(head);
        head.is_some_and(|head| head.move_cursor(device, position))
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
        let start = Instant::<Monotonic>::now();
        for buffer in framebuffer.buffers() {
            if buffer.wait_idle(false, FENCE_TIMEOUT - start.elapsed()) == Err(ERESTARTSYS) {
                return Err(ERESTARTSYS);
            }
        }
        for plane in device.drm().planes_in(framebuffer.planes()) {
            let allowed = || file.is_none_or(|file| may_draw_on(file, plane));
            if let Some(head) = device.head(plane.head()) {
                head.dirty(device, plane, framebuffer, clips.clone(), allowed);
            }
        }
        Ok(())
    }
}

fn may_draw_on(file: &File, plane: &Plane) -> bool {
    #[cfg(CONFIG_DRM_OCHRE_LEASES)]
    if super::lease::usable(file, plane.object().into()).is_empty() {
        return false;
    }
    true
}

impl CrcSource for Ochre {
    fn enable_crc(device: &Device, head: usize, enabled: bool) -> Result {
        device.head(head).ok_or(EINVAL)?.enable_crc(device, enabled)
    }
}

impl DeferredWork for Ochre {
    fn run_work(device: &Device, head: usize, item: usize) {
        if let Some(head) = device.head(head) {
            head.run_work(device, item);
        }
    }
}
