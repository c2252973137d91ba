// SPDX-License-Identifier: GPL-2.0

//! The kinds of hardware. A backend knows nothing of files, leases or DRM states.

#[cfg(CONFIG_DRM_OCHRE_BOCHS)]
mod bochs;
#[cfg(CONFIG_DRM_OCHRE_FIRMWARE)]
pub(crate) mod firmware;
mod linear;
#[cfg(CONFIG_DRM_OCHRE_VIRTIO)]
pub(crate) mod virtio;

use super::{
    display::{
        monitor::{ModeRange, Monitor},
        scene::{Changes, Scene},
    },
    stats::Stats,
    NAME,
};
use crate::{
    kapi::{
        self,
        drm::{gem::DmaTarget, kms::PanicScreen, Core},
    },
    module_parameters,
};
use kernel::{
    driver::{Registration, RegistrationOps},
    prelude::*,
    sync::Arc,
};

/// The hardware of one head. It is dropped when the hardware goes away.
///
/// Every method returns within a bounded time, whatever the hardware does. Each takes all formats:
/// what the hardware cannot show is converted. The device is there to allocate buffers from.
pub(crate) trait Backend: Send {
    /// Finds out what is attached.
    fn monitor(&mut self) -> Result<Monitor>;

    /// Gets what presenting `scene` would need, while a commit can still fail. The next
    /// [`Backend::present`] gives back what it has no use for.
    fn reserve(&mut self, _device: &Core, _scene: &Scene) -> Result {
        Ok(())
    }

    /// Starts showing `scene`, and stops reading the buffers of the one before.
    ///
    /// A scene that is off also readies the hardware for losing power. After an error, this is
    /// called again with everything changed.
    fn present(&mut self, device: &Core, scene: &Scene, changes: &Changes) -> Result;

    /// Waits until the last scene is shown. An error counts as one from [`Backend::present`].
    fn settle(&mut self) -> Result {
        Ok(())
    }

    /// Where a panic can be drawn until the next call of any method.
    fn panic_screen(&self) -> Option<PanicScreen>;
}

/// What all heads of a device have in common.
pub(crate) struct Hardware {
    /// One of `DRM_OCHRE_BACKEND_*`.
    pub(crate) kind: u32,
    pub(crate) modes: ModeRange,
    /// The colour depth that needs no conversion.
    pub(crate) depth: u32,
    /// Whether a host draws the cursor. If not, it counts as damage.
    pub(crate) host_cursor: bool,
    /// How the hardware reads clients' buffers, if it does.
    pub(crate) dma: Option<DmaTarget>,
    pub(crate) stats: Arc<Stats>,
}

type Bus<A> = Option<Pin<KBox<Registration<A>>>>;

fn register<A: RegistrationOps + 'static>(
    wanted: bool,
    module: &'static ThisModule,
) -> Result<Bus<A>> {
    wanted
        .then(|| KBox::pin_init(Registration::new(NAME, module), GFP_KERNEL))
        .transpose()
}

/// The driver's registrations with the buses.
pub(crate) struct Buses {
    #[cfg(CONFIG_DRM_OCHRE_VIRTIO)]
    _virtio: Bus<kapi::virtio::Adapter<virtio::Driver>>,
    #[cfg(CONFIG_DRM_OCHRE_BOCHS)]
    _bochs: Bus<kapi::power::WithPower<kernel::pci::Adapter<bochs::Driver>>>,
    #[cfg(CONFIG_DRM_OCHRE_FIRMWARE)]
    _firmware: Bus<kapi::power::WithPower<kapi::sysfb::Adapter<firmware::Driver>>>,
}

impl Buses {
    /// The firmware's framebuffer comes last, so that it is gone if a native backend has its GPU.
    pub(crate) fn register(module: &'static ThisModule) -> Result<Self> {
        // `nomodeset` allows only drivers that leave the firmware's mode alone.
        let native = !kapi::drm::firmware_drivers_only();
        Ok(Self {
            #[cfg(CONFIG_DRM_OCHRE_VIRTIO)]
            _virtio: register(native && module_parameters::virtio.value(), module)?,
            #[cfg(CONFIG_DRM_OCHRE_BOCHS)]
            _bochs: register(native && module_parameters::bochs.value(), module)?,
            #[cfg(CONFIG_DRM_OCHRE_FIRMWARE)]
            _firmware: register(module_parameters::firmware.value(), module)?,
        })
    }
}
