// SPDX-License-Identifier: GPL-2.0

//! A renderer on a fake host, and clients of it that have no file.

use super::super::{
    fake_host::{
        profile::{Profile, QEMU_VIRGL},
        FakeHost,
    },
    fixture::{size, Rig},
};
use crate::{
    driver::{
        backend::virtio::{
            self,
            gpu::Gpu,
            protocol::Commands,
            render::{
                context::Settings, submit::Submission, Context, Engine, Features, VirtioRenderer,
            },
        },
        display::{
            format::Format,
            frame::{Layer, Pixels},
            renderer::Renderer,
        },
    },
    kapi::{
        drm::gem,
        fence::{Fence, Origin, Signaller, Timeline},
        uapi::virtgpu::drm_virtgpu_resource_create,
        wait_queue::WaitQueue,
    },
};
use core::num::NonZeroU32;
use kernel::{
    page::PAGE_SIZE,
    prelude::*,
    sync::Arc,
    time::{delay::fsleep, Delta, Instant, Monotonic},
};

/// More than any test takes.
pub(super) const ENDLESS: Delta = Delta::from_secs(600);

/// Whether the renderer's thread brings something about, however busy the machine is.
pub(super) fn soon(mut is_so: impl FnMut() -> bool) -> bool {
    let start = Instant::<Monotonic>::now();
    while !is_so() {
        if start.elapsed() > Delta::from_secs(20) {
            return false;
        }
        fsleep(Delta::from_millis(1));
    }
    true
}

/// Whether something is still so after the thread has had time for all that it defers.
pub(super) fn stays(is_so: impl Fn() -> bool) -> bool {
    fsleep(Delta::from_millis(30));
    is_so()
}

/// Waits for a fence to signal.
pub(super) fn outcome(fence: &Fence) -> Option<Result> {
    soon(|| fence.is_signaled());
    fence.outcome()
}

/// The work of some other device.
pub(super) fn foreign_work() -> Result<Signaller> {
    let timeline = Timeline::allocate(NonZeroU32::MIN);
    let origin = Origin {
        device: timeline,
        timeline,
    };
    Signaller::new(origin, 1, Arc::pin_init(WaitQueue::new(), GFP_KERNEL)?)
}

/// What a client submits. The host notes the label, and wants the resource attached.
#[derive(Default)]
pub(super) struct Work<'a> {
    pub(super) label: u32,
    pub(super) resource: u32,
    pub(super) ring: Option<u8>,
    pub(super) after: &'a [Fence],
}

impl Work<'_> {
    pub(super) fn labelled(label: u32) -> Self {
        Self {
            label,
            ..Self::default()
        }
    }

    pub(super) fn submit(self, context: &Context) -> Result<Fence> {
        let words = [self.label, self.resource];
        let commands = Commands::read(size_of_val(&words), |part, _| {
            Ok(part.extend_from_slice(words.as_bytes(), GFP_KERNEL)?)
        })?;
        let submission = Submission {
            after: self.after,
            ring: self.ring,
            needs_fence: true,
            ..Submission::default()
        };
        context.submit(commands, submission, |work| {
            Ok(work.ok_or(EINVAL)?.fence().clone())
        })
    }
}

pub(super) struct Bench {
    /// Taking it is the unplug.
    pub(super) engine: Option<Engine>,
    pub(super) renderer: Arc<VirtioRenderer>,
    pub(super) gpu: Arc<Gpu>,
    pub(super) host: Arc<FakeHost>,
    pub(super) rig: Rig,
}

impl Bench {
    pub(super) fn new(timeout: Delta) -> Result<Self> {
        Self::with_capsets(timeout, &[])
    }

    pub(super) fn with_capsets(timeout: Delta, capsets: &'static [[u32; 3]]) -> Result<Self> {
        Self::on(QEMU_VIRGL, timeout, capsets)
    }

    pub(super) fn on(
        profile: Profile,
        timeout: Delta,
        capsets: &'static [[u32; 3]],
    ) -> Result<Self> {
        let host = FakeHost::new(profile)?;
        host.model.lock().renderer.capsets = capsets;
        let gpu = Arc::new(host.probe(virtio::TIMEOUT)?, GFP_KERNEL)?;
        let features = Features {
            // A host may claim any number.
            capsets: if capsets.is_empty() { 0 } else { u32::MAX },
            ..Features::default()
        };
        let engine = Engine::start(gpu.clone(), features, None, timeout)?;
        Ok(Self {
            renderer: engine.renderer.clone(),
            engine: Some(engine),
            gpu,
            host,
            rig: Rig::blank()?,
        })
    }

    /// A context with two rings.
    pub(super) fn context(&self) -> Result<Arc<Context>> {
        let context = Context::new(self.renderer.clone(), false)?;
        let settings = Settings {
            rings: 2,
            ..Settings::default()
        };
        context.init(settings, None)?;
        Ok(context)
    }

    /// Passes `task` a new texture and its resource's id.
    pub(super) fn with_texture<R>(
        &self,
        task: impl FnOnce(&gem::Object, u32) -> Result<R>,
    ) -> Result<R> {
        let wanted = drm_virtgpu_resource_create {
            // An XRGB picture.
            target: 2,
            format: 2,
            width: 8,
            height: 8,
            ..Default::default()
        };
        gem::with_new_object(self.rig.device.drm(), PAGE_SIZE, |buffer| {
            VirtioRenderer::create_texture(&self.renderer, buffer, &wanted)?;
            task(buffer, self.renderer.resource(buffer).ok_or(EINVAL)?.id())
        })
    }

    /// A primary layer that shows all of a new texture.
    pub(super) fn rendered_layer(&self) -> Result<Layer> {
        let mut layer = self.rig.layer(Format::Xrgb, size(8, 8))?;
        let image = self.with_texture(|buffer, _| self.renderer.rendered_image(buffer))?;
        layer.buffer.pixels = Pixels::Rendered(image.ok_or(EINVAL)?);
        Ok(layer)
    }

    pub(super) fn hold_fences(&self) {
        self.host.state.lock().holds_fences = true;
    }

    pub(super) fn held(&self) -> usize {
        self.host.state.lock().held.len()
    }

    /// Answers all that was held, and holds no more.
    pub(super) fn finish_all(&self) {
        self.host.state.lock().holds_fences = false;
        while self.host.finish(0).is_ok() {}
    }

    pub(super) fn has_run(&self, labels: &[u32]) -> bool {
        self.host.model.lock().renderer.labels.as_slice() == labels
    }

    /// How many contexts and resources the driver has not given up.
    pub(super) fn ids_in_use(&self) -> (u64, u64) {
        let stats = &self.gpu.stats;
        (stats.contexts.get(), stats.resources.get())
    }

    /// Whether neither side is left with anything.
    pub(super) fn ends_empty(&self) -> bool {
        soon(|| self.ids_in_use() == (0, 0)) && {
            let model = self.host.model.lock();
            model.resources.is_empty() && model.renderer.contexts.is_empty()
        }
    }

    pub(super) fn complaints(&self) -> usize {
        self.host.model.lock().complaints
    }
}
