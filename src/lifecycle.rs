// SPDX-License-Identifier: GPL-2.0

//! What happens when files are opened and closed.

use super::{display::renderer::RenderFile, Device, File, Ochre};
use crate::kapi::drm::{
    file::{DriverFile, Opener},
    gem,
};
use kernel::{
    prelude::*,
    sync::{atomic::Atomic, Arc},
};

/// The state of one open file.
pub(crate) struct Client {
    pub(super) opener: Opener,
    pub(super) render: Option<Arc<dyn RenderFile>>,
    /// Spares most files a visit to every head when they close.
    pub(super) has_mounted: Atomic<bool>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Hook {
    Open,
    FirstOpen,
    PreClose,
    PostClose,
    LastClose,
}

impl Hook {
    pub(super) const ALL: [Self; 5] = [
        Self::Open,
        Self::FirstOpen,
        Self::PreClose,
        Self::PostClose,
        Self::LastClose,
    ];

    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Open => "open",
            Self::FirstOpen => "firstopen",
            Self::PreClose => "preclose",
            Self::PostClose => "postclose",
            Self::LastClose => "lastclose",
        }
    }
}

/// How often each hook has run, and which ran last.
#[derive(Default)]
pub(crate) struct HookLog {
    counts: [u64; Hook::ALL.len()],
    /// A ring, with the oldest at `next`.
    recent: [Option<Hook>; 16],
    next: usize,
}

impl HookLog {
    pub(crate) fn record(&mut self, hook: Hook) {
        self.counts[hook as usize] += 1;
        self.recent[self.next] = Some(hook);
        self.next = (self.next + 1) % self.recent.len();
    }

    pub(super) fn count(&self, hook: Hook) -> u64 {
        self.counts[hook as usize]
    }

    pub(crate) fn recent(&self) -> impl Iterator<Item = Hook> + '_ {
        let ring = self.recent.iter().cycle().skip(self.next);
        ring.take(self.recent.len()).copied().flatten()
    }
}

impl DriverFile<Ochre> for Client {
    fn open(device: &Device, opener: Opener) -> Result<Self> {
        let renderer = device.hardware.renderer.clone();
        let render = renderer
            .map(|renderer| renderer.open(opener.render_node))
            .transpose()?;
        device.hooks.lock().record(Hook::Open);
        Ok(Self {
            opener,
            render,
            has_mounted: Atomic::new(false),
        })
    }

    fn firstopen(device: &Device) {
        device.hooks.lock().record(Hook::FirstOpen);
        // A no-op, unless the last close ran out of memory while restoring the defaults.
        restore_defaults(device);
    }

    fn preclose(file: &File) {
        file.device().hooks.lock().record(Hook::PreClose);
        #[cfg(CONFIG_DRM_OCHRE_LEASES)]
        {
            super::lease::close(file);
            super::outputs::close(file);
        }
    }

    fn postclose(&self, device: &Device) {
        #[cfg(CONFIG_DRM_OCHRE_LEASES)]
        device.mutes.lock().remove(self.opener.client);
        device.hooks.lock().record(Hook::PostClose);
    }

    fn lastclose(device: &Device) {
        device.hooks.lock().record(Hook::LastClose);
        restore_defaults(device);
    }

    fn open_buffer(&self, buffer: &gem::Object) -> Result {
        self.render
            .iter()
            .try_for_each(|render| render.open_buffer(buffer))
    }

    fn close_buffer(&self, buffer: &gem::Object) {
        self.render
            .iter()
            .for_each(|render| render.close_buffer(buffer));
    }
}

fn restore_defaults(device: &Device) {
    if let Err(error) = device.drm().restore_defaults() {
        dev_dbg!(
            device.drm().parent(),
            "cannot restore the defaults: {error:?}\n"
        );
    }
}
