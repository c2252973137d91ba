// SPDX-License-Identifier: GPL-2.0

//! Heads as V4L2 cameras.

mod camera;
pub(crate) mod pace;
mod recorder;
mod screen;
pub(crate) mod yuv;

pub(crate) use screen::{Audience, Screen};

use super::Device;
use crate::kapi::{drm::kms::Timing, v4l2::Registration};
use camera::Camera;
use kernel::{device, prelude::*};

/// The node of one camera. Dropping this unplugs it.
pub(crate) struct CameraNode(Registration<Camera>);

impl CameraNode {
    pub(crate) fn new(
        parent: &device::Device,
        label: &CStr,
        screen: Screen,
        audience: Audience,
    ) -> Result<Self> {
        let node = Registration::new(parent, label, Camera::new(screen, audience)?)?;
        node.node().source().start_listening(node.node().clone());
        Ok(Self(node))
    }

    /// Takes on the size and the rate of a monitor.
    pub(crate) fn follow(&self, monitor: Timing) {
        self.0.node().source().follow(monitor);
    }

    /// The N of `/dev/videoN`.
    pub(crate) fn number(&self) -> u32 {
        self.0.node().number()
    }
}

impl Drop for CameraNode {
    fn drop(&mut self) {
        self.0.node().source().stop_listening();
    }
}

/// The nodes of a device. Dropping this unplugs them.
pub(super) struct Cameras {
    _nodes: KVec<CameraNode>,
}

impl Cameras {
    /// Gives each head a node, if the module was asked to. A virtual monitor brings its own.
    pub(super) fn new(device: &Device) -> Result<Self> {
        let (mut nodes, drm) = (KVec::new(), device.drm());
        let wanted = crate::parameters::capture.value() && !device.hardware.is_virtual;
        for (head, connector) in drm.connectors().enumerate().filter(|_| wanted) {
            let (label, screen) = (connector.name(), Screen::of(device, head));
            let node = CameraNode::new(drm.parent(), label, screen, Audience::Anyone)?;
            nodes.push(node, GFP_KERNEL)?;
        }
        Ok(Self { _nodes: nodes })
    }
}
