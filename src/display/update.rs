// SPDX-License-Identifier: GPL-2.0

//! Checking a commit, and turning it into an update of a scene.

use super::{
    damage::Damage,
    format::Format,
    gamma::Gamma,
    scene::{Cursor, Layer, Scene},
    MAX_CURSOR,
};
use crate::{
    driver::Ochre,
    kapi::drm::{
        gem::{Mapping, Object},
        kms::{Change, Placement, PlaneChange, Size, GAMMA_SIZE},
    },
};
use kernel::{prelude::*, sync::Arc};

/// More clips than this count as damage everywhere, which bounds the time spent merging them.
const MAX_CLIPS: usize = 1024;

/// The left, top, width and height of a placement's source, which must be whole pixels.
fn source(placement: &Placement<'_, Ochre>) -> Result<[u16; 4]> {
    if placement.source.iter().any(|edge| edge & 0xffff != 0) {
        return Err(EINVAL);
    }
    Ok(placement.source.map(|edge| (edge >> 16) as u16))
}

fn placement<'a>(plane: &'a Option<PlaneChange<'a, Ochre>>) -> Option<&'a Placement<'a, Ochre>> {
    plane.as_ref()?.placement.as_ref()
}

pub(super) fn check(change: &Change<'_, Ochre>) -> Result {
    if change
        .gamma
        .is_some_and(|entries| entries.len() != GAMMA_SIZE)
    {
        return Err(EINVAL);
    }
    placement(&change.primary).map(source).transpose()?;
    match placement(&change.cursor).map(source).transpose()? {
        Some([_, _, width, height]) if width > MAX_CURSOR.width || height > MAX_CURSOR.height => {
            Err(EINVAL)
        }
        _ => Ok(()),
    }
}

/// What a commit does to a scene. An outer `None` leaves that part as it is.
#[derive(Default)]
pub(crate) struct Update {
    pub(crate) size: Option<Option<Size>>,
    pub(crate) gamma: Option<Option<Arc<Gamma>>>,
    pub(crate) primary: Option<Option<Layer>>,
    /// Where the new primary layer differs from the old one, if the client has said.
    pub(crate) damage: Option<KBox<Damage>>,
    pub(crate) cursor: Option<Option<Cursor>>,
    /// Whether the cursor's pixels are known to be the same if its framebuffer is.
    pub(crate) cursor_undrawn: bool,
}

impl Update {
    /// Builds the update for a checked change. `pin` maps a buffer.
    pub(super) fn new(
        change: &Change<'_, Ochre>,
        pin: impl Fn(&Object) -> Result<Arc<Mapping>>,
    ) -> Result<Self> {
        let mut update = Self {
            size: change.modeset.then_some(change.size),
            ..Self::default()
        };
        let Some(size) = change.size else {
            return Ok(update);
        };
        let layer = |placement: &Placement<'_, Ochre>, corner: (u16, u16)| -> Result<Layer> {
            let layout = placement.framebuffer.layout();
            let format = Format::from_fourcc(layout.fourcc).ok_or(EINVAL)?;
            Ok(Layer {
                pixels: pin(placement.framebuffer.buffer())?,
                format,
                pitch: layout.pitch as usize,
                origin: layout.offset as usize
                    + usize::from(corner.1) * layout.pitch as usize
                    + usize::from(corner.0) * format.bytes(),
                corner,
                surface: placement.framebuffer.serial,
            })
        };

        if change.modeset || change.gamma_changed {
            update.gamma = Some(change.gamma.map(Gamma::new).transpose()?.flatten());
        }
        if let Some(plane) = &change.primary {
            let primary = plane.placement.as_ref().map(|placement| {
                // The plane may reach beyond the screen on any side.
                let ([left, top, ..], (x, y)) = (source(placement)?, placement.position);
                let visible = |start: u16, position: i32| {
                    u16::try_from(i64::from(start) - i64::from(position))
                };
                layer(placement, (visible(left, x)?, visible(top, y)?))
            });
            let primary = primary.transpose()?;
            if let Some((layer, clips)) = primary.as_ref().zip(
                plane
                    .damage
                    .filter(|clips| (1..=MAX_CLIPS).contains(&clips.len())),
            ) {
                let damage = update
                    .damage
                    .insert(KBox::new(Damage::default(), GFP_KERNEL)?);
                clips.iter().for_each(|clip| {
                    damage.add(layer.on_screen([clip.x1, clip.y1, clip.x2, clip.y2], size))
                });
            }
            update.primary = Some(primary);
        }
        if let Some(plane) = &change.cursor {
            let cursor = plane.placement.as_ref().map(|placement| -> Result<Cursor> {
                let [left, top, width, height] = source(placement)?;
                let Placement {
                    position, hotspot, ..
                } = *placement;
                Ok(Cursor {
                    layer: layer(placement, (left, top))?,
                    size: Size { width, height },
                    position,
                    hotspot,
                })
            });
            update.cursor = Some(cursor.transpose()?);
            update.cursor_undrawn = change.legacy_cursor;
        }
        Ok(update)
    }

    /// What `scene` would become.
    pub(super) fn applied_to(&self, scene: &Scene) -> Scene {
        match self.size.unwrap_or(scene.size) {
            None => Scene::default(),
            size => Scene {
                size,
                primary: self.primary.as_ref().unwrap_or(&scene.primary).clone(),
                cursor: self.cursor.as_ref().unwrap_or(&scene.cursor).clone(),
                gamma: self.gamma.as_ref().unwrap_or(&scene.gamma).clone(),
            },
        }
    }
}
