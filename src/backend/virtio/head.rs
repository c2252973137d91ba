// SPDX-License-Identifier: GPL-2.0

//! One head of a virtio GPU.
//!
//! The host has one resource for each head, and needs none for a dumb buffer. A flip swaps the
//! resource's backing for the new buffer, and has the host copy the damage from there. The
//! resource therefore always holds the previous frame, which is what damage is relative to.
//!
//! A flip is posted, and its answers are collected before the next one is. So the host has copied
//! a buffer by the time that its client gets it back, and a flip costs no sleep and no interrupt.

mod rendered;

use super::{
    channel::Messages,
    cursor::HostCursor,
    gpu::{all_succeeded, Gpu, HostMemory},
    protocol::{self, Batch},
    resource::{Backing, FrameResource, Shape, PIXEL},
    staging::Staging,
};
use crate::driver::display::{
    backend::{composed_head, Backend, Completion},
    frame::{Frame, PlaneMask},
    monitor::Monitor,
    packing::Packing,
    rect::Rect,
    MAX_FRAMEBUFFER,
};
use crate::kapi::{
    drm::{
        gem::Mapping,
        kms::{ConnectorType, HeadConfig, ModeRange, PanicScreen, Size},
        DrmDevice,
    },
    memory::ScanoutMemory,
};
use kernel::{prelude::*, sync::Arc};
use rendered::Borrowed;

/// A head has two ids for frames, so that a new resource can replace the old without a gap, and
/// one for its cursor.
const IDS_PER_HEAD: u32 = 3;
/// QEMU refuses smaller scanouts.
const SMALLEST: Size = Size::new(16, 16);

pub(crate) struct VirtioHead {
    gpu: Arc<Gpu>,
    head: usize,
    shown: Option<Arc<FrameResource>>,
    /// The backing of `shown`.
    backing: Option<Backing>,
    /// A layer's own resource, if that is shown in place of the head's.
    borrowed: Option<Borrowed>,
    /// A resource that has been created, and has no backing yet.
    reserved: Option<Arc<FrameResource>>,
    staging: Option<Staging>,
    cursor: HostCursor,
    /// Whether a command failed, so that the host's state may differ from all of the above.
    in_doubt: bool,
    /// Whether the host's answers to the last frame are still to be collected.
    posted: bool,
    /// False from the moment that `is_quick` accepts a frame until the frame has been presented.
    may_wait: bool,
    /// The last answers, whose memory the next frame uses.
    spare: Messages,
    /// A buffer that the host may have in place of `backing`, while a batch is posted or in doubt.
    doubtful_backing: Option<Arc<Mapping>>,
}

impl Gpu {
    /// The planes that the host draws over the rest of `frame`.
    fn own_planes(&self, frame: &Frame) -> PlaneMask {
        let cursor = frame
            .cursor()
            .filter(|cursor| self.draws_cursor && HostCursor::takes(cursor));
        cursor.map_or(PlaneMask::NONE, |cursor| PlaneMask::NONE.with(cursor.slot))
    }
}

impl VirtioHead {
    pub(crate) fn new(gpu: Arc<Gpu>, head: usize) -> Self {
        let cursor = HostCursor::new(head, Self::ids(head)[2]);
        Self {
            gpu,
            head,
            shown: None,
            backing: None,
            borrowed: None,
            reserved: None,
            staging: None,
            cursor,
            in_doubt: false,
            posted: false,
            may_wait: true,
            spare: KVec::new(),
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
        let messages = self.gpu.seal(batch);
        let sent = self.gpu.control.post(self.head, messages, self.may_wait);
        self.posted = sent.is_ok();
        sent.inspect_err(|error| self.in_doubt |= *error != EAGAIN)
    }

    /// Records whether the host accepted the last frame.
    fn settle(&mut self, collected: Result<Messages>) -> Result {
        self.posted = false;
        self.spare = collected.and_then(all_succeeded).inspect_err(|error| {
            self.in_doubt = true;
            if let Some((image, _)) = self.borrowed.as_ref().filter(|_| *error == EIO) {
                image.refuse_scanout();
            }
        })?;
        self.doubtful_backing = None;
        Ok(())
    }

    /// Waits for the host's answers to the last frame.
    fn collect(&mut self) -> Result {
        match self.posted {
            true => self.settle(self.gpu.control.collect(self.head)),
            false => Ok(()),
        }
    }

    /// Frees all that the host has, or may have, for this head.
    fn clear(&mut self) -> Result {
        let [first, second, cursor] = Self::ids(self.head);
        let frames =
            [&self.shown, &self.reserved].map(|frame| frame.as_ref().map(|frame| frame.id));
        let known =
            |id: &u32| frames.contains(&Some(*id)) || (*id == cursor && self.cursor.has_resource());
        let mut batch = Batch::new();
        if self.in_doubt || self.shown.is_some() || self.borrowed.is_some() {
            batch.push(protocol::set_scanout(self.head as u32, 0, Rect::default()))?;
        }
        [first, second, cursor]
            .into_iter()
            .filter(|id| self.in_doubt || known(id))
            .try_for_each(|id| batch.push(protocol::unref(id)))?;

        // A refusal means that there was no such resource, which is just as good.
        self.in_doubt = true;
        self.gpu.control.exchange(self.head, self.gpu.seal(batch))?;
        (self.shown, self.reserved, self.borrowed) = (None, None, None);
        (self.backing, self.doubtful_backing, self.in_doubt) = (None, None, false);
        self.cursor.forget_resource();
        Ok(())
    }

    fn drop_reserved(&mut self) -> Result {
        if let Some(resource) = &self.reserved {
            let mut batch = Batch::new();
            batch.push(protocol::unref(resource.id))?;
            self.run(batch)?;
            self.reserved = None;
        }
        Ok(())
    }

    fn is_shown(&self, shape: Shape) -> bool {
        matches!(&self.shown, Some(shown) if shown.shape == shape)
    }

    /// Makes sure that a resource of `shape` is shown or reserved.
    fn reserve_resource(&mut self, shape: Shape) -> Result {
        if self.is_shown(shape) || matches!(&self.reserved, Some(ready) if ready.shape == shape) {
            return Ok(());
        }
        self.drop_reserved()?;
        let [first, second, _] = Self::ids(self.head);
        let has_first = matches!(&self.shown, Some(shown) if shown.id == first);
        let id = if has_first { second } else { first };
        let resource = FrameResource {
            gpu: self.gpu.clone(),
            id,
            shape,
            memory: HostMemory::new(&self.gpu, shape.bytes()),
        };
        let resource = Arc::new(resource, GFP_KERNEL)?;

        let size = ((shape.pitch / PIXEL).try_into()?, shape.size.height.into());
        // Only `ENOMEM`, from either side, guarantees that the resource was not created.
        self.gpu
            .create(self.head, id, shape.format, size)
            .inspect_err(|error| self.in_doubt |= *error != ENOMEM)?;
        self.reserved = Some(resource);
        Ok(())
    }

    fn reserve_staging(&mut self, device: &DrmDevice, shape: Shape) -> Result<&mut Staging> {
        // A buffer that is too small may still be attached. `backing` then keeps it alive.
        self.staging
            .take_if(|staging| staging.memory.size() < shape.bytes());
        match &mut self.staging {
            Some(staging) => Ok(staging),
            none => Ok(none.insert(Staging::new(&self.gpu, device, shape.bytes())?)),
        }
    }

    fn show_frame(&mut self, device: &DrmDevice, frame: &Frame, damage: &[Rect]) -> Result {
        let Some(size) = frame.size else {
            return Ok(());
        };
        if let Some(image) = self.gpu.lone_image(frame) {
            return self.show_image(image, damage);
        }
        let composed = !self.own_planes(frame);
        let (shape, direct) = Shape::of(&self.gpu, frame, composed)?;
        let is_same = |new: &Backing| {
            self.backing
                .as_ref()
                .is_some_and(|old| Arc::ptr_eq(&old.0, &new.0) && old.1 == new.1)
        };
        if damage.is_empty() && direct.as_ref().is_some_and(is_same) && self.is_shown(shape) {
            self.staging = None;
            return self.drop_reserved();
        }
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
        let is_attached = |new: &Arc<Mapping>| attached.iter().any(|old| Arc::ptr_eq(&old.0, new));
        let (memory, origin) = match direct {
            Some((memory, origin)) => {
                self.staging = None;
                if !rects.is_empty() {
                    memory.sync_for_device();
                }
                (memory, origin)
            }
            None => {
                let staging = self.reserve_staging(device, shape)?;
                let is_current = is_attached(&staging.memory);
                let stale = if is_current { rects } else { &whole };
                staging.compose(frame, composed, stale, shape.pitch)?;
                (staging.memory.clone(), 0)
            }
        };

        let mut batch = Batch::reusing(core::mem::take(&mut self.spare));
        let swapped = !is_attached(&memory);
        let (transfers, flushes) = (gpu.host.transfers(rects), gpu.host.flushes(rects));
        if swapped {
            if !fresh {
                batch.push(protocol::detach_backing(resource.id))?;
            }
            batch.attach(resource.id, &memory)?;
        }
        for rect in transfers.rects() {
            let corner = origin + rect.rows().start * shape.pitch + rect.columns().start * PIXEL;
            batch.push(protocol::transfer_2d(resource.id, *rect, corner))?;
        }
        if fresh {
            batch.push(protocol::set_scanout(
                self.head as u32,
                resource.id,
                whole[0],
            ))?;
        }
        for rect in flushes.rects() {
            batch.push(protocol::flush(resource.id, *rect))?;
        }
        if let (Some(old), true) = (&self.shown, fresh) {
            batch.push(protocol::unref(old.id))?;
        }

        if swapped || !rects.is_empty() {
            // The old resource is forgotten below, so wait to see that a new one was accepted.
            let send = if fresh { Self::run } else { Self::post };
            send(self, batch).inspect_err(|_| self.doubtful_backing = Some(memory.clone()))?;
            gpu.stats.transferred_bytes.add(transfers.area() * PIXEL);
            gpu.stats.flushed_pixels.add(flushes.area());
        }
        if fresh {
            (self.shown, self.borrowed) = (self.reserved.take(), None);
        }
        let replaced = self.backing.replace((memory, origin));
        if self.posted {
            self.doubtful_backing = replaced.map(|(memory, _)| memory);
        }
        self.drop_reserved()
    }

    fn show_cursor(&mut self, device: &DrmDevice, frame: &Frame) -> Result {
        if !self.gpu.draws_cursor {
            return Ok(());
        }
        let cursor = frame.layers_of(self.own_planes(frame)).next();
        // A quick frame has the cursor image that the host has already.
        if self.may_wait {
            self.cursor
                .upload(&self.gpu, device, cursor, &frame.correction())
                .inspect_err(|_| self.in_doubt = true)?;
        }
        // The cursor queue has no effect on resources, so its failures leave no doubt about them.
        self.cursor.place(&self.gpu, cursor, self.may_wait)
    }
}

impl Backend for VirtioHead {
    fn describe(&self, overlays: usize) -> HeadConfig {
        let modes = ModeRange::between(SMALLEST, MAX_FRAMEBUFFER);
        let mut config = composed_head(ConnectorType::Virtual, modes, overlays);
        config.follows_host = true;
        // Mutter expects hotspots on any `virtio_gpu` card, even if the cursor is composed.
        if let Some(cursor) = &mut config.cursor {
            cursor.has_hotspot = true;
        }
        config
    }

    fn monitor(&mut self) -> Result<Monitor> {
        self.gpu.monitor(self.head)
    }

    fn own_planes(&self, frame: &Frame) -> PlaneMask {
        self.gpu.own_planes(frame)
    }

    fn prepare(&mut self, device: &DrmDevice, frame: &Frame) -> Result {
        // A head that is in doubt is cleared by `present()`, which would drop the reservation.
        if self.in_doubt || frame.size.is_none() || self.gpu.lone_image(frame).is_some() {
            return Ok(());
        }
        let (shape, direct) = Shape::of(&self.gpu, frame, !self.own_planes(frame))?;
        if direct.is_none() {
            self.reserve_staging(device, shape)?;
        }
        let fits_in_place = matches!(&self.shown, Some(old) if old.memory.bytes >= shape.bytes());
        match self.reserve_resource(shape) {
            // A garbled answer leaves the head in doubt, and `present()` recovers from that.
            Err(error) if error == EIO => Ok(()),
            // There will be room once the old resource is freed.
            Err(error) if error == ENOMEM && fits_in_place => Ok(()),
            result => result,
        }
    }

    /// Only two things are quick: moving the cursor, and flipping to a buffer that needs no copy.
    fn is_quick(&mut self, frame: &Frame, _damage: &[Rect]) -> bool {
        if self.posted {
            let Some(answers) = self.gpu.control.poll(self.head) else {
                return false;
            };
            // A failure leaves the head in doubt.
            let _ = self.settle(Ok(answers));
        }
        let (gpu, own) = (&*self.gpu, self.own_planes(frame));
        let cursor = frame.layers_of(own).next();
        let shape = Shape::of(gpu, frame, !own);
        let is_quick = matches!(shape, Ok((shape, Some(_))) if self.is_shown(shape))
            && !self.in_doubt
            && self.reserved.is_none()
            && gpu.dma.is_coherent()
            && (!gpu.draws_cursor || self.cursor.is_quick(gpu, cursor, &frame.correction()));
        self.may_wait = !is_quick;
        is_quick
    }

    fn present(
        &mut self,
        device: &DrmDevice,
        frame: &Frame,
        damage: &[Rect],
    ) -> Result<Completion> {
        // If the last frame failed, the head is in doubt, and is redrawn from scratch.
        let _ = self.collect();
        if self.in_doubt {
            self.clear()?;
        }
        let shown = self.show_frame(device, frame, damage);
        let cursor = shown.and_then(|()| self.show_cursor(device, frame));
        self.may_wait = true;
        if frame.size.is_none() {
            self.staging = None;
            self.clear()?;
        }
        cursor.map(|()| match self.posted || self.cursor.posted {
            true => Completion::Pending,
            false => Completion::Shown,
        })
    }

    fn wait_until_shown(&mut self) -> Result {
        self.collect().and(self.cursor.collect(&self.gpu))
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
