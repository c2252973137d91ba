// SPDX-License-Identifier: GPL-2.0

//! Refusing what cannot be shown. The core has checked the formats and the scaling.

use super::{format::Format, MAX_CURSOR, MAX_DESTINATION};
use crate::{
    driver::{Device, Ochre},
    kapi::drm::{
        kms::{CrtcState, PlaneState, PlaneType, GAMMA_SIZE},
        refuse,
    },
};
use kernel::prelude::*;

pub(super) fn check(device: &Device, state: &CrtcState<'_, Ochre>) -> Result {
    if let Some(entries) = state
        .gamma_lut
        .map(<[_]>::len)
        .filter(|entries| *entries != GAMMA_SIZE)
    {
        return Err(refuse!(
            Atomic,
            EINVAL,
            "head {}: the gamma table has {} entries, not {}",
            state.head,
            entries,
            GAMMA_SIZE
        ));
    }
    state.planes().try_for_each(|plane| {
        check_plane(device, &plane).map_err(|(error, fault)| {
            let id = device.core().object_id(plane.plane.object()).unwrap_or(0);
            refuse!(Atomic, error, "[PLANE:{}] {}", id, fault)
        })
    })
}

fn check_plane(
    device: &Device,
    state: &PlaneState<'_, Ochre>,
) -> Result<(), (Error, &'static str)> {
    let Some(layout) = state.framebuffer.map(|framebuffer| framebuffer.layout()) else {
        return Ok(());
    };
    let is_cursor = state.plane.plane_type() == PlaneType::Cursor;
    let (width, height) = state.properties.size;
    let has_fractions = state
        .properties
        .source
        .iter()
        .any(|edge| edge & 0xffff != 0);
    if has_fractions && (is_cursor || device.overlays == 0) {
        Err((
            EINVAL,
            "a plane that cannot scale needs a source of whole pixels",
        ))
    } else if is_cursor && (width > MAX_CURSOR.width.into() || height > MAX_CURSOR.height.into()) {
        Err((EINVAL, "the cursor is larger than 256x256"))
    } else if width > MAX_DESTINATION || height > MAX_DESTINATION {
        Err((ERANGE, "the destination is larger than 32768x32768"))
    } else if layout.fourcc == Format::Yuyv as u32 && layout.width % 2 != 0 {
        Err((EINVAL, "a YUYV framebuffer needs an even width"))
    } else {
        Ok(())
    }
}
