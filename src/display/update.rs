// SPDX-License-Identifier: GPL-2.0

//! What a commit does to a head's frame.

use super::{
    color::{Color, Ctm, Gamma},
    damage::Damage,
    format::Format,
    frame::{Buffer, Frame, Layer, Pixels, PlaneMask},
    rect::Rect,
    MAX_FRAMEBUFFER,
};
use crate::driver::{Framebuffer, Ochre};
use crate::kapi::drm::{
    gem,
    kms::{CrtcState, Margins, PlaneState, MAX_PLANES_PER_HEAD},
};
use kernel::prelude::*;

/// More clips than this count as damage everywhere, which bounds the time spent merging them.
const MAX_CLIPS: usize = 1024;

/// The parts of a frame that a commit replaces.
///
/// It is not a whole frame, because a cursor may move while a flip is waiting for its fence.
#[derive(Default)]
pub(crate) struct Update {
    pub(crate) frame: Frame,
    /// The planes that are replaced. Those without a layer in `frame` go off.
    pub(crate) planes: PlaneMask,
    /// Whether the size is replaced.
    pub(crate) modeset: bool,
    pub(crate) color_changed: bool,
    pub(crate) margins: Option<Margins>,
    /// Whether a layer's pixels are known to be the same if its framebuffer is.
    pub(crate) legacy_cursor: bool,
}

/// The first and any second plane of a framebuffer's format. `map` finds a buffer's pixels.
pub(super) fn buffers(
    framebuffer: &Framebuffer,
    map: impl Fn(&gem::Object) -> Result<Pixels>,
) -> Result<(Buffer, Option<Buffer>)> {
    let layout = framebuffer.layout();
    let places = Iterator::zip(layout.pitches.into_iter(), layout.offsets);
    // Each format with a second plane has half the rows in it.
    let places = places.zip([layout.height, layout.height.div_ceil(2)]);
    let mut buffers = framebuffer
        .buffers()
        .zip(places)
        .map(|(object, ((pitch, offset), rows))| {
            map(object).map(|pixels| Buffer {
                pixels,
                pitch: pitch as usize,
                offset: offset as usize,
                rows: rows as usize,
            })
        });
    Ok((buffers.next().ok_or(EINVAL)??, buffers.next().transpose()?))
}

pub(super) fn layer(
    state: &PlaneState<'_, Ochre>,
    framebuffer: &Framebuffer,
    map: impl Fn(&gem::Object) -> Result<Pixels>,
) -> Result<Layer> {
    let (buffer, chroma) = buffers(framebuffer, map)?;
    Ok(Layer {
        slot: state.plane.slot(),
        plane_type: state.plane.plane_type(),
        framebuffer: framebuffer.serial,
        creator: framebuffer.creator,
        author: framebuffer.author,
        format: Format::from_fourcc(framebuffer.layout().fourcc).ok_or(EINVAL)?,
        buffer,
        chroma,
        properties: state.properties,
        clip: Rect::whole(MAX_FRAMEBUFFER),
        damage: Damage::default(),
    })
}

pub(super) fn color(state: &CrtcState<'_, Ochre>) -> Result<Color> {
    Ok(Color {
        ctm: state.ctm.and_then(Ctm::new),
        gamma: state.gamma_lut.map(Gamma::new).transpose()?.flatten(),
    })
}

impl Update {
    /// Builds the update for a checked state. `map` maps a buffer.
    pub(super) fn new(
        state: &CrtcState<'_, Ochre>,
        map: impl Fn(&gem::Object) -> Result<Pixels>,
    ) -> Result<Self> {
        let mut update = Self {
            modeset: state.modeset,
            color_changed: state.modeset || state.color_changed,
            margins: state.margins,
            legacy_cursor: state.legacy_cursor,
            ..Self::default()
        };
        if state.size.is_none() {
            return Ok(update);
        }
        update.frame = Frame::with_capacity(state.planes().count())?;
        update.frame.size = state.size;
        if update.color_changed {
            update.frame.color = color(state)?;
        }
        for plane in state.planes() {
            update.planes = update.planes.with(plane.plane.slot());
            let Some(framebuffer) = plane.framebuffer else {
                continue;
            };
            let mut layer = layer(&plane, framebuffer, &map)?;
            match plane
                .damage
                .filter(|clips| (1..=MAX_CLIPS).contains(&clips.len()))
            {
                Some(clips) => clips
                    .iter()
                    .for_each(|clip| layer.add_damage([clip.x1, clip.y1, clip.x2, clip.y2])),
                None if state.legacy_cursor => (),
                None => layer.damage_all(),
            }
            update.frame.insert(layer);
        }
        Ok(update)
    }

    /// A copy that has no damage.
    pub(super) fn duplicate(&self) -> Result<Self> {
        let mut frame = Frame::with_capacity(self.frame.layers().len())?;
        frame.copy_from(&self.frame);
        Ok(Self { frame, ..*self })
    }

    /// Changes `frame`, and passes each layer that it loses to `replaced`.
    pub(super) fn apply(mut self, frame: &mut Frame, mut replaced: impl FnMut(Layer)) {
        if self.modeset {
            frame.size = self.frame.size;
        }
        if frame.size.is_none() {
            return frame.clear();
        }
        frame.margins = self.margins.unwrap_or(frame.margins);
        if self.color_changed {
            frame.color = self.frame.color.clone();
        }
        for slot in (0..MAX_PLANES_PER_HEAD).filter(|slot| self.planes.contains(*slot)) {
            let old = frame.remove(slot);
            if let Some(mut new) = self.frame.remove(slot) {
                // Damage is relative to the previous picture, whichever buffer held that, but only
                // while the same part of the framebuffer is read in the same way.
                let continues = |old: &&Layer| {
                    (old.format, old.properties.source) == (new.format, new.properties.source)
                        && (!self.legacy_cursor || old.framebuffer == new.framebuffer)
                };
                match old.as_ref().filter(continues) {
                    Some(old) => new.damage.extend(old.damage.rects().iter().copied()),
                    None => new.damage_all(),
                }
                frame.insert(new);
            }
            old.map(&mut replaced);
        }
    }
}
