// SPDX-License-Identifier: GPL-2.0

//! A head's planes changing hands.

use super::Head;
use crate::driver::{
    display::{
        snapshot::{self, Snapshot},
        update,
    },
    Device, Framebuffer,
};
use crate::kapi::drm::Category;
use kernel::prelude::*;

impl Head {
    /// Shows a snapshot of a plane's `framebuffer`, unless its creator `may_draw` on the plane.
    pub(crate) fn guard_picture(
        &self,
        device: &Device,
        slot: usize,
        framebuffer: Option<&Framebuffer>,
        may_draw: impl Fn(Option<u64>) -> bool,
    ) {
        // If two lease changes race, the second to take this lock sees the result of both.
        let presenter = self.presenter.lock();
        if presenter.is_none() {
            return;
        }
        let describe = |snapshot: &Snapshot| (snapshot.framebuffer, snapshot.creator);
        let old = self.state.lock().pending.snapshot(slot).map(describe);
        let kept = old.filter(|(_, creator)| !may_draw(*creator));
        if kept != old {
            self.state.lock().pending.remove_snapshot(slot);
        }
        let is_guarded =
            |shown: &Framebuffer| kept.is_some_and(|(serial, _)| serial == shown.serial);
        let Some(shown) =
            framebuffer.filter(|shown| !is_guarded(shown) && !may_draw(shown.creator))
        else {
            return;
        };
        let copy = update::buffers(shown, |buffer| self.map(device, buffer))
            .and_then(|buffers| snapshot::copy(device, shown, buffers))
            .inspect_err(|error| {
                Category::Lease.log(fmt!("[FB:{}] cannot be copied: {error:?}", shown.id()))
            });
        let snapshot = Snapshot::new(slot, shown, copy.ok());
        self.state.lock().pending.add_snapshot(snapshot);
    }
}
