// SPDX-License-Identifier: GPL-2.0

//! One head of a virtio GPU.
//!
//! The host has one resource for each head, and none for a client's buffers. A flip swaps the
//! resource's backing for the new buffer, and has the host copy the damage from there. The
//! resource therefore always holds the previous frame, which is what damage is relative to.
//!
//! A flip is posted, and its answers are collected before the next one is. So the host has copied
//! a buffer by the time that its client gets it back, and a flip costs no sleep and no interrupt.

use super::{
    cursor::HostCursor,
    gpu::{Gpu, HostMemory},
    protocol::{self, Batch},
    staging::Staging,
};
use crate::{
    driver::{
        backend::Backend,
        display::{
            format::{Format, Packing},
            monitor::Monitor,
            rect::Rect,
            scene::{Changes, Layer, Scene},
        },
    },
    kapi::{
        drm::{
            gem::Mapping,
            kms::{PanicFlush, PanicScreen, Size},
            Core,
        },
        memory::Drawable,
    },
};
use kernel::{prelude::*, sync::Arc};

/// The size of a pixel in every format that the host knows.
const PIXEL: usize = 4;

/// A head has two ids for frames, so that a new resource can replace the old without a gap, and
/// one for its cursor.
const IDS_PER_HEAD: u32 = 3;

/// What a resource has to be like for a scene.
#[derive(Clone, Copy, PartialEq)]
struct Shape {
    format: u32,
    /// The host takes the pitch of a backing from the width of its resource.
    pitch: usize,
    size: Size,
}

impl Shape {
    /// The shape for a scene, and its primary layer if the host can read that as it is.
    fn of<'a>(gpu: &Gpu, scene: &'a Scene, size: Size) -> Result<(Self, Option<&'a Layer>)> {
        let row = usize::from(size.width) * PIXEL;
        let direct = scene.primary.as_ref().filter(|layer| {
            scene.gamma.is_none()
                && (scene.cursor.is_none() || gpu.draws_cursor)
                && protocol::host_format(layer.format).is_some()
                && gpu.host.shows(layer.format)
                && (gpu.host.takes_any_layout() || (layer.origin, layer.pitch) == (0, row))
                && layer.pitch % PIXEL == 0
                // The host allocates whole rows, shown or not.
                && layer.pitch <= 3 * row
                && protocol::can_attach(&layer.pixels)
        });
        let (format, pitch) =
            direct.map_or((Format::Xrgb, row), |layer| (layer.format, layer.pitch));
        Ok((
            Self {
                format: protocol::host_format(format).ok_or(EINVAL)?,
                pitch,
                size,
            },
            direct,
        ))
    }

    fn bytes(&self) -> usize {
        self.pitch * usize::from(self.size.height)
    }
}

/// A resource that the host has for frames.
struct Resource {
    gpu: Arc<Gpu>,
    id: u32,
    shape: Shape,
    memory: HostMemory,
}

impl PanicFlush for Resource {
    fn flush(&self, screen: &PanicScreen) {
        screen.memory.sync_for_device();
        let (mut batch, whole) = (Batch::with_flags(GFP_ATOMIC), Rect::whole(screen.size));
        if batch
            .transfer(self.id, whole, screen.origin)
            .and_then(|()| batch.flush(self.id, whole))
            .is_ok()
        {
            batch
                .finish()
                .into_iter()
                .for_each(|message| self.gpu.control.send_in_panic(message));
        }
    }
}

pub(crate) struct Scanout {
    gpu: Arc<Gpu>,
    head: usize,
    shown: Option<Arc<Resource>>,
    /// The backing of `shown`, and the offset of the top left pixel in it.
    backing: Option<(Arc<Mapping>, usize)>,
    /// A resource that has been created, and has no backing yet.
    reserved: Option<Arc<Resource>>,
    staging: Option<Staging>,
    cursor: HostCursor,
    /// Whether a command failed, so that the host's state may differ from all of the above.
    in_doubt: bool,
    /// Whether the host's answers to the last frame are still to be collected.
    posted: bool,
    /// A buffer that the host may have in place of `backing`, while a batch is posted or in doubt.
    doubtful_backing: Option<Arc<Mapping>>,
}

impl Scanout {
    pub(super) fn new(gpu: Arc<Gpu>, head: usize) -> Self {
        let cursor = HostCursor::new(head, Self::ids(head)[2]);
        Self {
            gpu,
            head,
            shown: None,
            backing: None,
            reserved: None,
            staging: None,
            cursor,
            in_doubt: false,
            posted: false,
            doubtful_backing: None,
        }
    }

    fn ids(head: usize) -> [u32; IDS_PER_HEAD as usize] {
        // Id 0 stands for no resource.
        [1, 2, 3].map(|id| head as u32 * IDS_PER_HEAD + id)
    }

    fn run(&mut self, batch: Batch) -> Result {
        self.gpu
            .run(self.head, batch)
            .inspect_err(|_| self.in_doubt = true)
    }

    fn post(&mut self, batch: Batch) -> Result {
        self.gpu
            .post(self.head, batch)
            .inspect(|()| self.posted = true)
            .inspect_err(|_| self.in_doubt = true)
    }

    /// Frees all that the host has, or may have, for this head.
    fn clear(&mut self) -> Result {
        let [first, second, cursor] = Self::ids(self.head);
        let frames =
            [&self.shown, &self.reserved].map(|frame| frame.as_ref().map(|frame| frame.id));
        let known =
            |id: &u32| frames.contains(&Some(*id)) || (*id == cursor && self.cursor.has_resource());
        let mut batch = Batch::new();
        if self.in_doubt || self.shown.is_some() {
            batch.set_scanout(self.head as u32, None)?;
        }
        [first, second, cursor]
            .into_iter()
            .filter(|id| self.in_doubt || known(id))
            .try_for_each(|id| batch.unref(id))?;

        // A refusal means that there was no such resource, which is just as good.
        self.in_doubt = true;
        self.gpu.control.exchange(self.head, batch.finish())?;
        (
            self.shown,
            self.backing,
            self.reserved,
            self.doubtful_backing,
            self.in_doubt,
        ) = (None, None, None, None, false);
        self.cursor.forget_resource();
        Ok(())
    }

    fn drop_reserved(&mut self) -> Result {
        if let Some(resource) = &self.reserved {
            let mut batch = Batch::new();
            batch.unref(resource.id)?;
            self.run(batch)?;
            self.reserved = None;
        }
        Ok(())
    }

    fn is_shown(&self, shape: Shape) -> bool {
        self.shown
            .as_ref()
            .is_some_and(|shown| shown.shape == shape)
    }

    /// Makes sure that a resource of `shape` is shown or reserved.
    fn reserve_resource(&mut self, shape: Shape) -> Result {
        if self.is_shown(shape)
            || self
                .reserved
                .as_ref()
                .is_some_and(|reserved| reserved.shape == shape)
        {
            return Ok(());
        }
        self.drop_reserved()?;
        let [first, second, _] = Self::ids(self.head);
        let id = if self.shown.as_ref().is_some_and(|shown| shown.id == first) {
            second
        } else {
            first
        };
        let resource = Resource {
            gpu: self.gpu.clone(),
            id,
            shape,
            memory: HostMemory::new(&self.gpu, shape.bytes()),
        };
        let resource = Arc::new(resource, GFP_KERNEL)?;

        let width = (shape.pitch / PIXEL).try_into()?;
        // Running out of memory, on either side, is the one failure that leaves no doubt.
        self.gpu
            .create(self.head, id, shape.format, width, shape.size.height.into())
            .inspect_err(|error| self.in_doubt |= *error != ENOMEM)?;
        self.reserved = Some(resource);
        Ok(())
    }

    fn reserve_staging(&mut self, device: &Core, shape: Shape) -> Result<&mut Staging> {
        // What is too small now may still be attached, and then `backing` keeps it alive.
        self.staging
            .take_if(|staging| staging.memory.size() < shape.bytes());
        match &mut self.staging {
            Some(staging) => Ok(staging),
            none => Ok(none.insert(Staging::new(&self.gpu, device, shape.bytes())?)),
        }
    }

    fn show_frame(&mut self, device: &Core, scene: &Scene, size: Size, damage: &[Rect]) -> Result {
        let (shape, direct) = Shape::of(&self.gpu, scene, size)?;
        if self.reserve_resource(shape) == Err(ENOMEM) {
            // The host may have room for the new resource once the old one has gone.
            self.clear()?;
        }
        if self.in_doubt {
            return Err(EIO);
        }
        self.reserve_resource(shape)?;
        let fresh = !self.is_shown(shape);
        let resource = if fresh { &self.reserved } else { &self.shown }
            .clone()
            .ok_or(EIO)?;
        let whole = [Rect::whole(size)];
        let rects = if fresh { &whole[..] } else { damage };

        let gpu = &*resource.gpu;
        let attached = self.backing.clone().filter(|_| !fresh);
        let is_attached = |memory: &Arc<Mapping>| {
            attached
                .as_ref()
                .is_some_and(|(backing, _)| Arc::ptr_eq(backing, memory))
        };
        let (memory, origin) = match direct {
            Some(layer) => {
                self.staging = None;
                if !rects.is_empty() {
                    layer.pixels.sync_for_device();
                }
                (layer.pixels.clone(), layer.origin)
            }
            None => {
                let staging = self.reserve_staging(device, shape)?;
                let stale = if is_attached(&staging.memory) {
                    rects
                } else {
                    &whole
                };
                staging.paint(gpu, scene, stale, shape.pitch)?;
                (staging.memory.clone(), 0)
            }
        };

        let mut batch = Batch::new();
        let swapped = !is_attached(&memory);
        let (transfers, flushes) = (gpu.host.transfers(rects), gpu.host.flushes(rects));
        if swapped {
            if !fresh {
                batch.detach(resource.id)?;
            }
            batch.attach(resource.id, &memory)?;
        }
        for rect in transfers.rects() {
            batch.transfer(
                resource.id,
                *rect,
                origin + rect.rows().start * shape.pitch + rect.columns().start * PIXEL,
            )?;
        }
        if fresh {
            batch.set_scanout(self.head as u32, Some((resource.id, size)))?;
        }
        flushes
            .rects()
            .iter()
            .try_for_each(|rect| batch.flush(resource.id, *rect))?;
        if let (Some(old), true) = (&self.shown, fresh) {
            batch.unref(old.id)?;
        }

        if swapped || !rects.is_empty() {
            // The old resource is forgotten below, so a new one cannot be left to chance.
            let send = if fresh { Self::run } else { Self::post };
            send(self, batch).inspect_err(|_| self.doubtful_backing = Some(memory.clone()))?;
            gpu.stats.transferred_bytes.add(transfers.area() * PIXEL);
            gpu.stats.flushed_pixels.add(flushes.area());
        }
        if fresh {
            self.shown = self.reserved.take();
        }
        let replaced = self.backing.replace((memory, origin));
        if self.posted {
            self.doubtful_backing = replaced.map(|(memory, _)| memory);
        }
        self.drop_reserved()
    }

    fn show_cursor(&mut self, device: &Core, scene: &Scene, redrawn: bool) -> Result {
        if !self.gpu.draws_cursor {
            return Ok(());
        }
        self.cursor
            .upload(&self.gpu, device, scene.cursor.as_ref(), redrawn)
            .inspect_err(|_| self.in_doubt = true)?;
        // The cursor queue has no effect on resources, so its failures leave no doubt about them.
        self.cursor.place(&self.gpu, scene.cursor.as_ref())
    }
}

impl Backend for Scanout {
    fn monitor(&mut self) -> Result<Monitor> {
        self.gpu.monitor(self.head)
    }

    fn reserve(&mut self, device: &Core, scene: &Scene) -> Result {
        // In doubt, presenting starts afresh, and would not use what was reserved.
        let Some(size) = scene.size.filter(|_| !self.in_doubt) else {
            return Ok(());
        };
        let (shape, direct) = Shape::of(&self.gpu, scene, size)?;
        if direct.is_none() {
            self.reserve_staging(device, shape)?;
        }
        match self.reserve_resource(shape) {
            // A garbled answer leaves the head in doubt, which presenting makes up for.
            Err(error) if error == EIO => Ok(()),
            // There will be room when the old resource makes way.
            Err(error)
                if error == ENOMEM
                    && self
                        .shown
                        .as_ref()
                        .is_some_and(|shown| shown.memory.bytes >= shape.bytes()) =>
            {
                Ok(())
            }
            result => result,
        }
    }

    fn present(&mut self, device: &Core, scene: &Scene, changes: &Changes) -> Result {
        // If the last frame failed, this one starts afresh, and makes up for it.
        let _ = self.settle();
        if self.in_doubt {
            self.clear()?;
        }
        if let Some(size) = scene.size {
            self.show_frame(device, scene, size, changes.damage.rects())?;
        }
        let cursor = self.show_cursor(device, scene, changes.cursor_image);
        if scene.size.is_none() {
            self.staging = None;
            self.clear()?;
        }
        cursor
    }

    fn settle(&mut self) -> Result {
        if core::mem::take(&mut self.posted) {
            self.gpu
                .collect(self.head)
                .inspect_err(|_| self.in_doubt = true)?;
            self.doubtful_backing = None;
        }
        Ok(())
    }

    fn panic_screen(&self) -> Option<PanicScreen> {
        let (resource, (memory, origin)) = self.shown.as_ref().zip(self.backing.as_ref())?;
        Some(PanicScreen {
            memory: memory.clone(),
            origin: *origin,
            pitch: resource.shape.pitch.try_into().ok()?,
            size: resource.shape.size,
            fourcc: Packing::XRGB.panic_fourcc(),
            flush: Some(resource.clone()),
        })
    }
}
