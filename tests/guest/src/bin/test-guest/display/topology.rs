// SPDX-License-Identifier: GPL-2.0

//! What the device says it is and has.

use std::path::Path;

use crate::fixture::*;

pub fn tests() -> Vec<Test> {
    vec![
        case!(is_ochre_alone).everywhere(),
        case!(desktops_may_follow_the_hosts_windows),
        case!(has_every_head).everywhere(),
        case!(lists_formats_with_the_linear_modifier),
        case!(reports_capabilities),
        case!(a_firmware_framebuffer_has_a_size)
            .on(|m| m.device == Device::Uefi && m.arch == Arch::X86_64),
        case!(reads_the_edid).on(|m| m.device.is_virtio() || m.device.is_bochs()),
        case!(shows_the_hosts_cursor_only_to_clients_that_ask).once(),
    ]
}

/// OVMF passes no EDID on. `efidrm` too takes 96 pixels to the inch.
fn a_firmware_framebuffer_has_a_size() -> Outcome {
    let (card, (width, height)) = (Card::open(), machine().size);
    let millimetres = card.connector(card.heads()[0].connector)?.millimetres;
    assert_eq!(millimetres, (width * 254 / 960, height * 254 / 960));
    Ok(())
}

/// A second device would be a firmware framebuffer that was not evicted.
fn is_ochre_alone() -> Outcome {
    let nodes = Node::all();
    assert_eq!(nodes.len() as u32, machine().cards);
    assert_eq!(node::read("/proc/fb").lines().count(), nodes.len());
    for card in nodes
        .iter()
        .flat_map(|node| [node.open(), node.open_bystander()])
    {
        let version = card.version()?;
        assert_eq!(version.name, machine().card_name());
        assert_eq!(version.description, "Ochre display driver");
        assert_ne!(version.number, (0, 0, 0));
    }
    for module in ["virtio_gpu", "bochs", "efidrm", "vesadrm"] {
        assert!(
            !Path::new("/sys/module").join(module).exists(),
            "{module} is loaded"
        );
    }
    Ok(())
}

fn has_every_head() -> Outcome {
    let card = Card::open();
    let (resources, count) = (card.resources()?, machine().heads as usize);
    let lists = [
        resources.crtcs,
        resources.connectors,
        resources.encoders,
        resources.planes,
    ];
    assert_eq!(
        lists.map(|list| list.len()),
        [count, count, count, 2 * count]
    );
    for head in card.heads() {
        assert!(
            head.primary != 0 && head.cursor != 0,
            "{head:?} lacks a plane"
        );
        let connector = card.connector(head.connector)?;
        assert!(connector.connected, "{head:?}");
        let kind = match machine().device.is_firmware() {
            true => DRM_MODE_CONNECTOR_Unknown,
            false => DRM_MODE_CONNECTOR_VIRTUAL,
        };
        assert_eq!(connector.kind.0, kind);
        assert_eq!(mode_size(&card.preferred_mode(&head)), machine().size);
        assert_eq!(connector.encoders.len(), 1);
        let encoder = card.encoder(connector.encoders[0])?;
        assert_eq!(encoder.encoder_type, DRM_MODE_ENCODER_VIRTUAL);
        assert_eq!(encoder.possible_crtcs, 1 << head.index);
        assert_eq!(card.property(head.connector, "non-desktop")?, 0);
    }
    Ok(())
}

fn lists_formats_with_the_linear_modifier() -> Outcome {
    let card = Card::open();
    let head = card.heads()[0];
    let mut wanted = Format::ALL.map(Format::fourcc).to_vec();
    wanted.push(u32::from_le_bytes(*b"C8  "));
    let mut listed = card.plane(head.primary)?.formats;
    wanted.sort();
    listed.sort();
    assert_eq!(listed, wanted);
    assert_eq!(
        card.plane(head.cursor)?.formats,
        [Format::Argb8888.fourcc()]
    );

    for (plane, property, formats, linear) in [
        (head.primary, "IN_FORMATS", 10, 0x3ff),
        (head.primary, "IN_FORMATS_ASYNC", 10, 0x3ff),
        (head.cursor, "IN_FORMATS", 1, 1),
        (head.cursor, "IN_FORMATS_ASYNC", 1, 0),
    ] {
        // A struct drm_format_modifier_blob, which points at its struct drm_format_modifier.
        let blob = card.blob(card.property(plane, property)? as u32)?;
        let word = |at: usize| u32::from_ne_bytes(blob[at..at + 4].try_into().unwrap());
        assert_eq!((word(8), word(16)), (formats, 1), "formats and modifiers");
        let modifier = word(20) as usize;
        assert_eq!(word(modifier), linear, "the formats in {property}");
        assert_eq!(blob[modifier + 16..modifier + 24], [0; 8], "LINEAR");
    }
    Ok(())
}

fn reports_capabilities() -> Outcome {
    let card = Card::open();
    for (capability, value) in [
        (DRM_CAP_DUMB_BUFFER, 1),
        (
            DRM_CAP_PRIME,
            u64::from(DRM_PRIME_CAP_IMPORT | DRM_PRIME_CAP_EXPORT),
        ),
        (DRM_CAP_TIMESTAMP_MONOTONIC, 1),
        (DRM_CAP_ASYNC_PAGE_FLIP, 1),
        (DRM_CAP_ATOMIC_ASYNC_PAGE_FLIP, 1),
        (DRM_CAP_CURSOR_WIDTH, 64),
        (DRM_CAP_CURSOR_HEIGHT, 64),
        (DRM_CAP_ADDFB2_MODIFIERS, 1),
        (DRM_CAP_SYNCOBJ, 1),
        (DRM_CAP_SYNCOBJ_TIMELINE, 1),
        (
            DRM_CAP_DUMB_PREFERRED_DEPTH,
            if machine().depth == 16 { 16 } else { 24 },
        ),
        // Buffers are ordinary cached memory on every backend, so a shadow would gain nothing.
        (DRM_CAP_DUMB_PREFER_SHADOW, 0),
    ] {
        assert_eq!(card.cap(capability)?, value, "capability {capability:#x}");
    }
    Ok(())
}

fn reads_the_edid() -> Outcome {
    let card = Card::open();
    for head in card.heads() {
        assert!(card.connector(head.connector)?.modes.len() > 1);
        let edid = card.blob(card.property(head.connector, "EDID")? as u32)?;
        assert_eq!(edid[..8], [0, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0]);
        assert_eq!(edid.len(), 128 * (1 + usize::from(edid[126])));
        assert!(edid.windows(12).any(|text| text == b"QEMU Monitor"));
    }
    Ok(())
}

fn shows_the_hosts_cursor_only_to_clients_that_ask() -> Outcome {
    let card = Node::first().open_legacy();
    card.set_client_cap(DRM_CLIENT_CAP_ATOMIC, 1)?;
    assert_eq!(card.heads()[0].cursor, 0);
    card.set_client_cap(DRM_CLIENT_CAP_CURSOR_PLANE_HOTSPOT, 1)?;
    let properties = card.properties(card.heads()[0].cursor)?;
    assert!(properties.contains_key("HOTSPOT_X") && properties.contains_key("HOTSPOT_Y"));
    Ok(())
}

fn desktops_may_follow_the_hosts_windows() -> Outcome {
    let card = Card::open();
    for head in card.heads() {
        let properties = card.properties(head.connector)?;
        let values = ["hotplug_mode_update", "suggested X", "suggested Y"]
            .map(|name| properties.get(name).copied());
        assert_eq!(
            values,
            [1, 0, 0].map(|value| virtio(machine()).then_some(value))
        );
    }
    Ok(())
}
