// SPDX-License-Identifier: GPL-2.0

//! Refusing what cannot be shown. The core has checked the formats and the scaling.

use super::{
    format::Format,
    frame::{Frame, Pixels},
    update, MAX_DESTINATION,
};
use crate::driver::{Device, Ochre};
use crate::kapi::drm::{
    kms::{CrtcState, Margins, PlaneState, PlaneType, GAMMA_SIZE},
    refuse,
};
use kernel::prelude::*;

/// The longest side of a cursor.
const MAX_CURSOR: u32 = 256;

pub(crate) fn check(device: &Device, state: &CrtcState<'_, Ochre>) -> Result {
    let entries = state.gamma_lut.map_or(GAMMA_SIZE, <[_]>::len);
    if entries != GAMMA_SIZE {
        return Err(refuse!(
            Atomic,
            EINVAL,
            "head {}: the gamma table has {entries} entries, not {GAMMA_SIZE}",
            state.head
        ));
    }
    state.planes().try_for_each(|plane| {
        check_plane(&plane).map_err(|(error, fault)| {
            let id = device.drm().object_id(plane.plane.object()).unwrap_or(0);
            refuse!(Atomic, error, "[PLANE:{id}] {fault}")
        })
    })?;
    check_rendered(device, state)
}

/// Refuses a frame that needs a picture that cannot be read back. The client then composes.
fn check_rendered(device: &Device, state: &CrtcState<'_, Ochre>) -> Result {
    let Some(renderer) = &device.hardware.renderer else {
        return Ok(());
    };
    let shown = || {
        state
            .all_planes()
            .filter_map(|plane| Some((plane.framebuffer?, plane)))
    };
    let mut buffers = shown().flat_map(|(framebuffer, _)| framebuffer.buffers());
    // A commit that only removes a picture must not fail.
    let adds = state.planes().any(|plane| plane.framebuffer.is_some())
        || state
            .margins
            .is_some_and(|margins| margins != Margins::default())
        || (state.color_changed && (state.gamma_lut.is_some() || state.ctm.is_some()));
    if state.size.is_none() || !adds || buffers.all(|buffer| renderer.is_readable(buffer)) {
        return Ok(());
    }
    let mut frame = Frame::new()?;
    (frame.size, frame.color) = (state.size, update::color(state)?);
    for (framebuffer, plane) in shown() {
        frame.insert(update::layer(&plane, framebuffer, |buffer| {
            Ok(renderer
                .rendered_image(buffer)?
                .map_or(Pixels::Unmapped, Pixels::Rendered))
        })?);
    }
    let head = device.head(state.head).ok_or(EINVAL)?;
    head.place(&mut frame, state.margins);
    if !renderer.can_show(&frame) {
        return Err(refuse!(
            Atomic,
            EINVAL,
            "head {}: a rendered buffer would have to be composed, and cannot be read back",
            state.head
        ));
    }
    Ok(())
}

fn check_plane(state: &PlaneState<'_, Ochre>) -> Result<(), (Error, &'static str)> {
    let Some(layout) = state.framebuffer.map(|framebuffer| framebuffer.layout()) else {
        return Ok(());
    };
    let is_cursor = state.plane.plane_type() == PlaneType::Cursor;
    let (width, height) = state.properties.size;
    let source = state.properties.source;
    let has_fractions = source.iter().any(|edge| edge & 0xffff != 0);
    if has_fractions && state.plane.config().max_upscale <= 1 {
        Err((
            EINVAL,
            "a plane that cannot scale needs a source of whole pixels",
        ))
    } else if is_cursor && width.max(height) > MAX_CURSOR {
        Err((EINVAL, "the cursor is larger than 256x256"))
    } else if width > MAX_DESTINATION || height > MAX_DESTINATION {
        Err((ERANGE, "the destination is larger than 32768x32768"))
    } else if layout.fourcc == Format::Yuyv as u32 && layout.width % 2 != 0 {
        Err((EINVAL, "a YUYV framebuffer needs an even width"))
    } else {
        Ok(())
    }
}
