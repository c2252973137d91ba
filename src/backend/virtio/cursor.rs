// SPDX-License-Identifier: GPL-2.0

//! The cursor that the host draws.

use super::{
    gpu::{Gpu, HostMemory},
    protocol::{self, Batch, Command},
};
use crate::{
    driver::display::{rect::Rect, scene::Cursor, MAX_CURSOR},
    kapi::{
        drm::{gem::Mapping, Core},
        memory::Drawable,
    },
};
use kernel::prelude::*;

/// The specification fixes the size of a cursor resource at 64 by 64.
const SIDE: usize = 64;
const PITCH: usize = SIDE * size_of::<u32>();
static_assert!(MAX_CURSOR.width as usize == SIDE && MAX_CURSOR.height as usize == SIDE);

/// The image that the host has a resource for.
struct Image {
    backing: Mapping,
    /// What `backing` holds. Compositors commit an unchanged cursor with every frame.
    copy: KVec<u8>,
    _memory: HostMemory,
}

impl Image {
    /// Takes a cursor's pixels, padded with transparent ones, and returns whether any differ.
    fn load(&mut self, cursor: &Cursor) -> Result<bool> {
        let width = usize::from(cursor.size.width) * size_of::<u32>();
        cursor.layer.pixels.read(|source| {
            let mut changed = false;
            for (y, known) in self.copy.chunks_exact_mut(PITCH).enumerate() {
                let mut row = [0; PITCH];
                if y < cursor.size.height.into() {
                    source.read(
                        cursor.layer.offset(0, y),
                        row.get_mut(..width).ok_or(EINVAL)?,
                    )?;
                }
                if *known != row {
                    known.copy_from_slice(&row);
                    self.backing.sink().write(y * PITCH, &row)?;
                    changed = true;
                }
            }
            Ok(changed)
        })
    }
}

#[derive(Clone, Copy, Default, PartialEq)]
struct Place {
    position: (i32, i32),
    hotspot: (u32, u32),
}

/// One head's cursor, as the host has it.
pub(super) struct HostCursor {
    head: usize,
    resource: u32,
    image: Option<Image>,
    /// Where it is, if it may be visible.
    place: Option<Place>,
}

impl HostCursor {
    pub(super) fn new(head: usize, resource: u32) -> Self {
        Self {
            head,
            resource,
            image: None,
            // The cursor of the previous driver outlasts a reset of the device.
            place: Some(Place::default()),
        }
    }

    pub(super) fn has_resource(&self) -> bool {
        self.image.is_some()
    }

    /// Notes that the host's resource is gone.
    pub(super) fn forget_resource(&mut self) {
        self.image = None;
    }

    fn send(&mut self, gpu: &Gpu, command: Command, place: Option<Place>) -> Result {
        let Place { position, hotspot } = place.or(self.place).ok_or(EINVAL)?;
        let mut batch = Batch::new();
        batch.cursor(
            command,
            self.head as u32,
            place.map_or(0, |_| self.resource),
            position,
            hotspot,
        )?;
        // Until the host has answered, it may be showing a cursor.
        self.place = place.or(self.place);
        gpu.cursor.exchange(self.head, batch.finish())?;
        self.place = place;
        Ok(())
    }

    /// Shows `cursor`. After an error, the state of the host's resource is not known.
    pub(super) fn show(
        &mut self,
        gpu: &Gpu,
        device: &Core,
        cursor: Option<&Cursor>,
        redrawn: bool,
    ) -> Result {
        let Some(cursor) = cursor else {
            return self
                .place
                .map_or(Ok(()), |_| self.send(gpu, Command::UpdateCursor, None));
        };

        let mut batch = Batch::new();
        let created = self.image.is_none();
        let image = match &mut self.image {
            Some(image) => image,
            none => {
                let backing = Mapping::allocate(device, SIDE * PITCH, Some(&gpu.dma))?;
                batch.create(
                    self.resource,
                    protocol::CURSOR_FORMAT,
                    SIDE as u32,
                    SIDE as u32,
                )?;
                batch.attach(self.resource, &backing)?;
                let copy = KVec::zeroed(SIDE * PITCH, GFP_KERNEL)?;
                none.insert(Image {
                    backing,
                    copy,
                    _memory: HostMemory::new(gpu, SIDE * PITCH),
                })
            }
        };
        let differs = (created || redrawn) && image.load(cursor)?;
        let changed = created || differs;
        if changed {
            image.backing.sync_for_device();
            batch.transfer(self.resource, Rect::whole(MAX_CURSOR), 0)?;
            gpu.run(self.head, batch)?;
            gpu.stats.transferred_bytes.add(SIDE * PITCH);
        }

        let within = |offset: i32| offset.clamp(0, SIDE as i32 - 1) as u32;
        let place = Place {
            position: cursor.position,
            hotspot: (within(cursor.hotspot.0), within(cursor.hotspot.1)),
        };
        match self.place {
            Some(old) if !changed && old == place => Ok(()),
            Some(old) if !changed && old.hotspot == place.hotspot => {
                self.send(gpu, Command::MoveCursor, Some(place))
            }
            _ => self.send(gpu, Command::UpdateCursor, Some(place)),
        }
    }
}
