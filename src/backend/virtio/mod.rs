// SPDX-License-Identifier: GPL-2.0

//! virtio-gpu: its heads, and 3D on hosts that render.

pub(crate) mod channel;
mod cursor;
pub(crate) mod gpu;
pub(crate) mod head;
pub(crate) mod host;
mod identify;
pub(crate) mod protocol;
pub(crate) mod render;
mod resource;
mod staging;
mod stats;

use crate::driver::{
    device::Card,
    hardware::{self, Hardware},
    Ochre, NAME,
};
use crate::kapi::{
    drm::{kms::MAX_HEADS, DriverInfo, Interface},
    power::Power,
    uapi,
    virtio::{self, Device, Queue},
};
use gpu::{Gpu, Offer};
use head::VirtioHead;
use kernel::{prelude::*, sync::Arc, time::Delta};
use protocol::{config, feature};
use render::Engine;

/// Without the option, the 3D code is unreachable, and the compiler leaves it out.
const HAS_3D: bool = cfg!(CONFIG_DRM_OCHRE_3D);

/// How long the host has for a batch of commands. With the wait for fences, it stays below the
/// 10 s after which the atomic helpers give up on a commit.
pub(crate) const TIMEOUT: Delta = Delta::from_secs(3);

/// Mutter and KWin ask for a cursor plane with hotspots only from drivers that they know by name.
const INFO: DriverInfo = DriverInfo {
    name: c"virtio_gpu",
    version: [0, 1, 0],
    render_node: true,
    ..hardware::INFO
};
const INTERFACE: &Interface<Ochre> = &Interface::new(INFO, &render::TABLE);

/// Describes the device, except for its renderer.
pub(crate) fn hardware(gpu: &Gpu) -> Result<Hardware> {
    Ok(Hardware {
        interface: INTERFACE,
        // The pool of bounce buffers is too small for clients' buffers, and each would be copied
        // whole. So their damage is copied to the head's staging buffer instead.
        dma: Some(gpu.dma.clone()).filter(|dma| !dma.is_bounced()),
        counters: Some(gpu.stats.clone()),
        ..Hardware::new(uapi::DRM_OCHRE_BACKEND_VIRTIO)?
    })
}

/// A bound device.
pub(super) struct Driver {
    /// Dropped first, so that unplugging the card waits for no fence.
    engine: Option<Engine>,
    card: Card,
    gpu: Arc<Gpu>,
}

impl virtio::Driver for Driver {
    const DEVICE_ID: u32 = virtio::ID_GPU;
    const QUEUE_NAMES: [&'static CStr; 2] = [c"control", c"cursor"];
    const CONFIG_SIZE: u32 = config::SIZE;

    fn features() -> &'static [u32] {
        use feature::*;
        match HAS_3D {
            true => &[
                EDID,
                VIRGL,
                RESOURCE_UUID,
                RESOURCE_BLOB,
                CONTEXT_INIT,
                BLOB_ALIGNMENT,
            ],
            false => &[EDID],
        }
    }

    fn probe(device: &Device<Self>, [control, cursor]: [Arc<Queue>; 2]) -> Result<Self> {
        // A device with no scanouts only renders.
        let count = MAX_HEADS.min(device.read_config::<{ config::NUM_SCANOUTS }>() as usize);
        device.evict_firmware(NAME)?;
        let capsets = device.read_config::<{ config::NUM_CAPSETS }>();
        let offer = Offer {
            scanouts: count,
            has_edid: device.has_feature(feature::EDID),
            has_3d: capsets != 0,
            on_qemu: device.is_on_qemu() && crate::parameters::virtio_shortcuts.value(),
            dma: device.dma_target(),
        };
        let gpu = Arc::new(Gpu::new([control, cursor], offer, TIMEOUT)?, GFP_KERNEL)?;
        dev_info!(
            device.transport(),
            "host: {}, cursor: {}\n",
            gpu.host.name(),
            match (count, gpu.draws_cursor) {
                (0, _) => "none",
                (_, true) => "the host's",
                (_, false) => "composed",
            }
        );
        let (mut hardware, engine) = (hardware(&gpu)?, Engine::probe(device, &gpu, capsets)?);
        if let Some(engine) = &engine {
            hardware.renderer = Some(engine.renderer.clone());
        }
        let heads = (0..count).map(|head| VirtioHead::new(gpu.clone(), head));
        // libdrm and Mesa describe a GPU by the bus of the DRM device's parent.
        Ok(Self {
            engine,
            card: Card::new(device.transport(), hardware, heads)?,
            gpu,
        })
    }

    fn unbinding(&self) {
        self.engine.iter().for_each(Engine::shut_down);
    }

    /// Refuses while 3D is in use: the host's state cannot be saved, and no program rebuilds it.
    fn freeze(&self, device: &Device<Self>) -> Result {
        if self.engine.iter().all(Engine::is_unused) {
            return Ok(());
        }
        dev_err!(
            device.transport(),
            "refusing to sleep: the device would be reset, and lose {} 3D contexts and {} resources\n",
            self.gpu.stats.contexts.get(),
            self.gpu.stats.resources.get()
        );
        Err(EBUSY)
    }

    fn restore(&self) {
        self.gpu.forget_requests();
        self.engine.iter().for_each(Engine::forget_jobs);
    }

    fn config_changed(&self, device: &Device<Self>) {
        // Clearing comes first, so that a change during the scan is announced again.
        device.write_config::<{ config::EVENTS_CLEAR }>(
            device.read_config::<{ config::EVENTS_READ }>(),
        );
        self.card.rescan();
    }
}

impl Power for Driver {
    fn suspend(&self) -> Result {
        self.card.suspend()?;
        self.engine.iter().for_each(Engine::suspend);
        Ok(())
    }

    fn resume(&self) -> Result {
        self.engine.iter().for_each(Engine::resume);
        self.card.resume()?;
        self.card.rescan();
        Ok(())
    }
}
