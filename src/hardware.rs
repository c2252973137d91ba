// SPDX-License-Identifier: GPL-2.0

//! What all heads of a card have in common, and how the card presents itself to user space.

use super::{
    display::renderer::Renderer,
    ioctl,
    stats::{Counters, Stats},
    Ochre, NAME,
};
use crate::kapi::drm::{gem::DmaTarget, DriverInfo, Interface};
use kernel::{prelude::*, sync::Arc};

pub(crate) const INFO: DriverInfo = DriverInfo {
    name: NAME,
    // Programs recognise Ochre by this, under any name.
    desc: c"Ochre display driver",
    version: [1, 0, 0],
    // wlroots falls back to software rendering only on a card that has no render node.
    render_node: false,
};

#[derive(Clone)]
pub(crate) struct Hardware {
    /// One of `DRM_OCHRE_BACKEND_*`.
    pub(crate) kind: u32,
    /// Desktops, Mesa and GStreamer check a driver's name and its nodes. So a card needs the name
    /// and nodes of the C driver that it replaces, if any program is known to look for them.
    pub(crate) interface: &'static Interface<Ochre>,
    /// The colour depth that needs no conversion.
    pub(crate) depth: u32,
    /// How the hardware reads clients' buffers, if it does.
    pub(crate) dma: Option<DmaTarget>,
    pub(crate) renderer: Option<Arc<dyn Renderer>>,
    /// The backend's own counters, which debugfs shows after `stats`.
    pub(crate) counters: Option<Arc<dyn Counters>>,
    pub(crate) stats: Arc<Stats>,
    /// Whether there is none. Only recorders see such a card, so it shows no console.
    pub(crate) is_virtual: bool,
}

impl Hardware {
    /// A display that shows 24 bits of colour, and never reads a client's buffer itself.
    pub(crate) fn new(kind: u32) -> Result<Self> {
        Ok(Self {
            kind,
            interface: const { &Interface::new(INFO, &ioctl::TABLE) },
            depth: 24,
            dma: None,
            renderer: None,
            counters: None,
            stats: Arc::new(Stats::default(), GFP_KERNEL)?,
            is_virtual: false,
        })
    }
}
