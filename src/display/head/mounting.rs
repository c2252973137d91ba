// SPDX-License-Identifier: GPL-2.0

//! A head's mount, and the modes that follow from it.

use super::{Head, State};
use crate::driver::{
    display::{frame::Frame, mount::Mount},
    Device,
};
use crate::kapi::drm::kms::{Margins, Modes, Size};
use kernel::prelude::*;

#[derive(Clone, Copy, Default)]
pub(crate) struct Mounts {
    /// It belongs to the monitor, and goes with that from seat to seat.
    pub(crate) lasting: Mount,
    /// It takes the place of the other while the file with this client id is open.
    pub(crate) temporary: Option<(u64, Mount)>,
}

impl Mounts {
    pub(crate) fn lasting(lasting: Mount) -> Self {
        Self {
            lasting,
            temporary: None,
        }
    }

    pub(crate) fn current(&self) -> &Mount {
        let temporary = self.temporary.as_ref();
        temporary.map_or(&self.lasting, |(_, mount)| mount)
    }
}

impl State {
    pub(super) fn place(&self, head: &Head, frame: &mut Frame) {
        let mount = self.mounts.current();
        mount.place(&head.config.modes, self.native_size, frame);
    }
}

impl Head {
    pub(crate) fn mounts(&self) -> Mounts {
        self.state.lock().mounts
    }

    /// The size that the monitor prefers, as the hardware scans it out.
    pub(crate) fn native_size(&self) -> Size {
        self.state.lock().native_size
    }

    /// Makes `frame` what the backend would get. Without `margins` it has the head's.
    pub(crate) fn place(&self, frame: &mut Frame, margins: Option<Margins>) {
        let state = self.state.lock();
        frame.margins = margins.unwrap_or(state.pending.frame.margins);
        state.place(self, frame);
    }

    /// Changes the mounts, and returns whether clients are now offered other modes.
    pub(crate) fn remount(&self, device: &Device, change: impl FnOnce(&mut Mounts)) -> bool {
        let mut state = self.state.lock();
        let before = *state.mounts.current();
        change(&mut state.mounts);
        let after = *state.mounts.current();
        if after != before {
            state.pending.damage_all();
            self.queue_refresh(device, state);
        }
        !after.has_modes_of(&before)
    }

    /// Refuses a mount that would have the CPU compose a picture that it cannot read.
    pub(crate) fn check_mount(&self, device: &Device, mount: &Mount) -> Result {
        let (mut frame, renderer) = (self.frame()?, &device.hardware.renderer);
        mount.place(&self.config.modes, self.native_size(), &mut frame);
        let can_show = renderer.as_ref().is_none_or(|it| it.can_show(&frame));
        can_show.then_some(()).ok_or(EBUSY)
    }

    /// The latest mode stays valid under any mount, since a resume sets it again.
    pub(crate) fn accepts_mode(&self, size: Size) -> bool {
        let state = self.state.lock();
        state.last_size == Some(size) || state.mounts.current().offers(&self.config.modes, size)
    }

    pub(crate) fn list_modes(&self, modes: &mut Modes<'_>) {
        let (mount, hardware) = (*self.mounts().current(), &self.config.modes);
        let size = self.monitor.lock().list_modes(hardware, &mount, modes);
        self.state.lock().native_size = size;
    }
}
