// SPDX-License-Identifier: GPL-2.0
//! The heads of other drivers' cards and of their proxies, where connectors share CRTCs, and come
//! and go.

use std::io;

use anyhow::{Context, Result};
use drm::control::{Device as _, connector, crtc};

use crate::card::{Card, Head, output_name};

/// Each connector's name and id.
pub fn outputs(card: &Card) -> Result<Vec<(String, connector::Handle)>> {
    let describe = |id| Ok((output_name(&card.get_connector(id, false)?), id));
    let list = || -> io::Result<_> {
        let connectors = card.resource_handles()?.connectors;
        connectors.into_iter().map(describe).collect()
    };
    list().context("cannot list the outputs")
}

/// Finds a connector a CRTC that is not `taken`: its present one, or else an idle one, or else one
/// that the console has. The kernel adds the primary and cursor planes to a lease of it.
pub fn wire(card: &Card, id: connector::Handle, taken: &[crtc::Handle]) -> Result<Head> {
    let resources = card.resource_handles()?;
    let info = card.get_connector(id, true)?;
    let name = output_name(&info);
    let present = card.crtc_of(&info);
    let mut crtcs = Vec::new();
    for &encoder in info.encoders() {
        crtcs.extend(resources.filter_crtcs(card.get_encoder(encoder)?.possible_crtcs()));
    }
    let is_lit = |crtc| card.get_crtc(crtc).is_ok_and(|crtc| crtc.mode().is_some());
    let crtc = crtcs
        .into_iter()
        .filter(|crtc| !taken.contains(crtc))
        .min_by_key(|&crtc| (Some(crtc) != present, is_lit(crtc)))
        .with_context(|| format!("the card has no free CRTC for {name}"))?;
    let mut planes = Vec::new();
    for plane in card.plane_handles()? {
        if resources.filter_crtcs(card.get_plane(plane)?.possible_crtcs()) == [crtc] {
            planes.push(plane);
        }
    }
    Ok(Head {
        name,
        connector: id,
        crtc,
        planes,
        margins: Vec::new(),
    })
}

/// Undoes the console's routing where a lessee's first mode set would need others' objects.
pub fn detach(card: &Card, head: &Head) -> io::Result<()> {
    for (_, id) in outputs(card).unwrap_or_default() {
        let crtc = card.crtc_of(&card.get_connector(id, false)?);
        if let Some(crtc) = crtc.filter(|&crtc| (id == head.connector) != (crtc == head.crtc)) {
            card.set_crtc(crtc, None, (0, 0), &[], None)?;
        }
    }
    Ok(())
}

/// With the legacy calls, which every driver has.
pub fn clear_upper_planes(card: &Card, head: &Head) -> io::Result<()> {
    for &plane in &head.planes {
        card.set_plane(plane, head.crtc, None, 0, (0, 0, 0, 0), (0, 0, 0, 0))?;
    }
    // Not every CRTC has a cursor.
    #[allow(deprecated)]
    let _ = card.set_cursor::<drm::control::dumbbuffer::DumbBuffer>(head.crtc, None);
    Ok(())
}

pub fn turn_off(card: &Card, head: &Head) -> io::Result<()> {
    clear_upper_planes(card, head)?;
    let properties = card.get_properties(head.crtc)?.as_hashmap(card)?;
    for name in ["GAMMA_LUT", "DEGAMMA_LUT", "CTM"] {
        if let Some(property) = properties.get(name) {
            card.set_property(head.crtc, property.handle(), 0)?;
        }
    }
    card.set_crtc(head.crtc, None, (0, 0), &[], None)
}
