// SPDX-License-Identifier: GPL-2.0

//! The cursor that the host draws.

use super::{
    channel::Messages,
    gpu::{Gpu, HostMemory},
    host::Hiding,
    protocol::{self, Batch, Command, CursorPlace},
};
use crate::driver::display::{color::Color, frame::Layer, rect::Rect, renderer::Shadow};
use crate::kapi::{
    drm::{gem::Mapping, kms::CURSOR_SIZE, DrmDevice},
    memory::ScanoutMemory,
};
use kernel::prelude::*;

/// The specification fixes the size of a cursor resource at 64 by 64.
const SIDE: usize = 64;
const PITCH: usize = SIDE * size_of::<u32>();
static_assert!(CURSOR_SIZE.width as usize == SIDE && CURSOR_SIZE.height as usize == SIDE);

/// The image that the host has a resource for.
struct Image {
    backing: Mapping,
    /// What `backing` holds. Compositors commit an unchanged cursor with every frame.
    copy: KVec<u8>,
    /// Whether `backing` has pixels that the host's resource lacks.
    is_unsent: bool,
    /// The colour correction applied to the pixels, since the host applies none to its cursor.
    color: Color,
    shadow: Shadow,
    _memory: HostMemory,
}

impl Image {
    fn new(gpu: &Gpu, device: &DrmDevice) -> Result<Self> {
        let backing = Mapping::allocate(device, SIDE * PITCH, Some(&gpu.dma))?;
        if !protocol::can_attach(&backing) {
            return Err(ENOMEM);
        }
        Ok(Self {
            backing,
            copy: KVec::zeroed(SIDE * PITCH, GFP_KERNEL)?,
            is_unsent: true,
            color: Color::default(),
            shadow: Shadow::default(),
            _memory: HostMemory::new(gpu, SIDE * PITCH),
        })
    }

    /// Whether loading `cursor` again would give the same pixels.
    fn has(&self, cursor: &Layer, color: &Color) -> bool {
        cursor.damage.is_empty() && self.color == *color
    }

    /// Takes a cursor's pixels, padded with transparent ones.
    fn load(&mut self, cursor: Option<&Layer>, color: &Color) -> Result {
        let source = cursor.map(Layer::source).unwrap_or_default();
        let buffer = cursor.map(|cursor| &cursor.buffer);
        let access = cursor.map(|cursor| {
            cursor
                .buffer
                .begin_read(cursor.format, source, &mut self.shadow)
        });
        let access = access.transpose()?;
        let left = source.columns().start * size_of::<u32>();
        let width = source.columns().len() * size_of::<u32>();
        for (y, known) in self.copy.chunks_exact_mut(PITCH).enumerate() {
            let mut row = [0u32; SIDE];
            if let (Some(buffer), Some(access), Some(y)) = (buffer, &access, source.rows().nth(y)) {
                let start = buffer.offset + y * buffer.pitch + left;
                access
                    .source()
                    .read(start, row.as_mut_bytes().get_mut(..width).ok_or(EINVAL)?)?;
                color.apply_premultiplied(&mut row);
            }
            let row = row.as_bytes();
            if known != row {
                known.copy_from_slice(row);
                self.backing.sink().write(y * PITCH, row)?;
                self.is_unsent = true;
            }
        }
        self.color = color.clone();
        Ok(())
    }
}

impl CursorPlace {
    fn of(cursor: &Layer) -> Self {
        let within = |offset: i32| offset.clamp(0, SIDE as i32 - 1) as u32;
        let (x, y) = cursor.properties.hotspot;
        Self {
            position: cursor.properties.position,
            hotspot: (within(x), within(y)),
        }
    }
}

/// What the host shows.
#[derive(Clone, Copy, PartialEq)]
enum Shown {
    /// Perhaps the previous driver's cursor, which outlasts a reset of the device.
    Inherited,
    Nothing,
    /// The resource's pixels.
    Current(CursorPlace),
    /// Perhaps something: the pixels have changed, or a command went unanswered.
    Outdated,
}

/// One head's cursor, as the host has it.
pub(super) struct HostCursor {
    head: usize,
    resource: u32,
    image: Option<Image>,
    shown: Shown,
    /// Where the cursor was last placed.
    place: CursorPlace,
    /// Whether the host's answers to the last commands are still to be collected.
    pub(super) posted: bool,
    /// The last answers, whose memory the next commands use.
    spare: Messages,
}

impl HostCursor {
    pub(super) fn new(head: usize, resource: u32) -> Self {
        Self {
            head,
            resource,
            image: None,
            shown: Shown::Inherited,
            place: CursorPlace::default(),

            posted: false,
            spare: Messages::new(),
        }
    }

    /// Whether the host's cursor can show the layer as it is.
    pub(super) fn takes(cursor: &Layer) -> bool {
        let (width, height) = cursor.properties.size;
        width.max(height) as usize <= SIDE && cursor.is_untransformed()
    }

    pub(super) fn has_resource(&self) -> bool {
        self.image.is_some()
    }

    /// Notes that the host's resource is gone.
    pub(super) fn forget_resource(&mut self) {
        self.image = None;
    }

    /// Whether hiding the cursor would take a transparent image.
    fn needs_blanking(&self, gpu: &Gpu) -> bool {
        gpu.host.hiding() == Hiding::Blank
            && matches!(self.shown, Shown::Current(_) | Shown::Outdated)
    }

    /// Whether the host already has this image, and a move could be posted without waiting.
    pub(super) fn is_quick(&mut self, gpu: &Gpu, cursor: Option<&Layer>, color: &Color) -> bool {
        let (Some(layer), Some(image), Shown::Current(old)) = (cursor, &mut self.image, self.shown)
        else {
            return cursor.is_none() && self.shown == Shown::Nothing;
        };
        let new = CursorPlace::of(layer);
        if new != old && self.posted {
            let Some(answers) = gpu.cursor.poll(self.head) else {
                return false;
            };
            (self.spare, self.posted) = (answers, false);
        }
        new.hotspot == old.hotspot
            && (image.has(layer, color) || image.load(cursor, color).is_ok())
            && !image.is_unsent
    }

    /// Waits for the host's answers to the last commands.
    pub(super) fn collect(&mut self, gpu: &Gpu) -> Result {
        if core::mem::take(&mut self.posted) {
            let answers = gpu.cursor.collect(self.head);
            self.spare = answers.inspect_err(|_| self.shown = Shown::Outdated)?;
        }
        Ok(())
    }

    /// Gives the host the pixels that [`HostCursor::place`] needs. After an error, the state of the
    /// host's resource is not known.
    pub(super) fn upload(
        &mut self,
        gpu: &Gpu,
        device: &DrmDevice,
        cursor: Option<&Layer>,
        color: &Color,
    ) -> Result {
        if cursor.is_none() && !self.needs_blanking(gpu) {
            return Ok(());
        }
        let mut batch = Batch::new();
        let created = self.image.is_none();
        let image = match &mut self.image {
            Some(image) => image,
            none => {
                let (image, side) = (none.insert(Image::new(gpu, device)?), SIDE as u32);
                let format = protocol::CURSOR_FORMAT;
                gpu.create(self.head, self.resource, format, (side, side))?;
                batch.attach(self.resource, &image.backing)?;
                image
            }
        };
        let is_loaded = !created
            && cursor.is_some_and(|cursor| image.has(cursor, color))
            && matches!(self.shown, Shown::Current(_));
        if !is_loaded {
            image.load(cursor, color)?;
        }
        if image.is_unsent {
            self.shown = Shown::Outdated;
            image.backing.sync_for_device();
            let whole = Rect::whole(CURSOR_SIZE);
            batch.push(protocol::transfer_2d(self.resource, whole, 0))?;
            gpu.run(self.head, batch)?;
            image.is_unsent = false;
            gpu.stats.transferred_bytes.add(SIDE * PITCH);
        }
        Ok(())
    }

    /// Shows, moves or hides the cursor that was uploaded.
    pub(super) fn place(&mut self, gpu: &Gpu, cursor: Option<&Layer>, may_wait: bool) -> Result {
        let wanted = cursor.map_or(Shown::Nothing, |cursor| {
            self.place = CursorPlace::of(cursor);
            Shown::Current(self.place)
        });
        let (update, shift) = (Command::UpdateCursor, Command::MoveCursor);
        let commands: &[(Command, u32)] = match (self.shown, wanted) {
            (old, new) if old == new => return Ok(()),
            (Shown::Current(old), Shown::Current(new)) if old.hotspot == new.hotspot => {
                &[(shift, self.resource)]
            }
            (_, Shown::Current(_)) => &[(update, self.resource)],
            _ if self.needs_blanking(gpu) => &[(update, self.resource), (shift, 0)],
            _ if gpu.host.hiding() == Hiding::Update => &[(update, 0)],
            _ => &[(shift, 0)],
        };
        self.collect(gpu)?;
        let (mut batch, head) = (Batch::reusing(core::mem::take(&mut self.spare)), self.head);
        for &(command, resource) in commands {
            batch.push(protocol::cursor(command, head as u32, resource, self.place))?;
        }
        let is_move = commands == [(shift, self.resource)];
        let before = core::mem::replace(&mut self.shown, Shown::Outdated);
        // The host reads the image on an update, so wait for that before the next upload.
        if is_move {
            let sent = gpu.cursor.post(head, batch.finish(), may_wait);
            if sent == Err(EAGAIN) {
                self.shown = before;
            }
            sent?;
        } else {
            gpu.cursor.exchange(head, batch.finish())?;
        }
        (self.shown, self.posted) = (wanted, is_move);
        Ok(())
    }
}
