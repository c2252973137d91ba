// SPDX-License-Identifier: GPL-2.0

//! Reads KMS objects and their properties.

use std::collections::BTreeMap;

use drm_sys::*;

use crate::ioctl::{self, address, address_mut};
use crate::{Card, Errno, Result};

pub type Mode = drm_mode_modeinfo;

/// An upper bound on a card's fixed lists: planes, properties, modes and formats.
pub(crate) const ROOM: usize = 128;

const PLANE_OVERLAY: u64 = 0;
const PLANE_PRIMARY: u64 = 1;
const PLANE_CURSOR: u64 = 2;

/// The objects that a file may see.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Resources {
    pub crtcs: Vec<u32>,
    pub connectors: Vec<u32>,
    pub encoders: Vec<u32>,
    pub planes: Vec<u32>,
    pub max_size: (u32, u32),
}

#[derive(Clone, Debug)]
pub struct Connector {
    pub connected: bool,
    pub modes: Vec<Mode>,
    pub encoders: Vec<u32>,
    /// `DRM_MODE_CONNECTOR_*`, and the N of `Virtual-N`.
    pub kind: (u32, u32),
    pub millimetres: (u32, u32),
}

#[derive(Clone, Debug)]
pub struct Plane {
    pub crtc: u32,
    pub framebuffer: u32,
    pub possible_crtcs: u32,
    pub formats: Vec<u32>,
}

/// The objects of one output.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Head {
    /// Its place among the heads that the listing file sees: for the owner, the host's number.
    pub index: u32,
    pub crtc: u32,
    pub connector: u32,
    pub primary: u32,
    pub cursor: u32,
}

impl Head {
    /// What a lease of this head holds, in ascending order.
    pub fn objects(&self) -> Vec<u32> {
        Self::objects_of(&[*self])
    }

    pub fn objects_of(heads: &[Head]) -> Vec<u32> {
        let ids = |head: &Head| [head.crtc, head.connector, head.primary, head.cursor];
        let mut objects: Vec<_> = heads.iter().flat_map(ids).collect();
        objects.sort();
        objects
    }
}

pub fn mode_size(mode: &Mode) -> (u32, u32) {
    (mode.hdisplay.into(), mode.vdisplay.into())
}

/// A 60 Hz mode of any size, as a client might make up.
pub fn custom_mode((width, height): (u32, u32)) -> Mode {
    let (hdisplay, vdisplay) = (width as u16, height as u16);
    with!(Mode {
        clock: (width + 160) * (height + 30) * 60 / 1000,
        hdisplay,
        hsync_start: hdisplay + 48,
        hsync_end: hdisplay + 80,
        htotal: hdisplay + 160,
        vdisplay,
        vsync_start: vdisplay + 3,
        vsync_end: vdisplay + 9,
        vtotal: vdisplay + 30,
        vrefresh: 60,
    })
}

impl Connector {
    pub fn preferred_mode(&self) -> Option<Mode> {
        let preferred = |mode: &&Mode| mode.type_ & DRM_MODE_TYPE_PREFERRED != 0;
        self.modes.iter().find(preferred).copied()
    }
}

impl Card {
    pub fn resources(&self) -> Result<Resources> {
        let [mut crtcs, mut connectors, mut encoders, mut planes] = [[0u32; ROOM]; 4];
        let request = with!(drm_mode_card_res {
            crtc_id_ptr: address_mut(&mut crtcs),
            connector_id_ptr: address_mut(&mut connectors),
            encoder_id_ptr: address_mut(&mut encoders),
            count_crtcs: ROOM as u32,
            count_connectors: ROOM as u32,
            count_encoders: ROOM as u32,
        });
        // SAFETY: each array has `ROOM` items.
        let card = unsafe { ioctl::GETRESOURCES.call(self, request) }?;
        let request = drm_mode_get_plane_res {
            plane_id_ptr: address_mut(&mut planes),
            count_planes: ROOM as u32,
        };
        // SAFETY: the array has `ROOM` items.
        let count_planes = unsafe { ioctl::GETPLANERESOURCES.call(self, request) }?.count_planes;
        Ok(Resources {
            crtcs: crtcs[..card.count_crtcs as usize].to_vec(),
            connectors: connectors[..card.count_connectors as usize].to_vec(),
            encoders: encoders[..card.count_encoders as usize].to_vec(),
            planes: planes[..count_planes as usize].to_vec(),
            max_size: (card.max_width, card.max_height),
        })
    }

    /// Probes a connector, if the caller is master, and describes it.
    pub fn connector(&self, connector_id: u32) -> Result<Connector> {
        let probe = with!(drm_mode_get_connector { connector_id });
        // SAFETY: every count is zero, which is also what asks for a probe.
        unsafe { ioctl::GETCONNECTOR.call(self, probe) }?;
        let (mut modes, mut encoders) = ([Mode::default(); ROOM], [0u32; ROOM]);
        let request = with!(drm_mode_get_connector {
            connector_id,
            modes_ptr: address_mut(&mut modes),
            encoders_ptr: address_mut(&mut encoders),
            count_modes: ROOM as u32,
            count_encoders: ROOM as u32,
        });
        // SAFETY: each array has `ROOM` items.
        let reply = unsafe { ioctl::GETCONNECTOR.call(self, request) }?;
        Ok(Connector {
            connected: reply.connection == 1,
            modes: modes[..reply.count_modes as usize].to_vec(),
            encoders: encoders[..reply.count_encoders as usize].to_vec(),
            kind: (reply.connector_type, reply.connector_type_id),
            millimetres: (reply.mm_width, reply.mm_height),
        })
    }

    pub fn encoder(&self, encoder_id: u32) -> Result<drm_mode_get_encoder> {
        ioctl::GETENCODER.call(self, with!(drm_mode_get_encoder { encoder_id }))
    }

    pub fn crtc(&self, crtc_id: u32) -> Result<drm_mode_crtc> {
        ioctl::GETCRTC.call(self, with!(drm_mode_crtc { crtc_id }))
    }

    pub fn plane(&self, plane_id: u32) -> Result<Plane> {
        let mut formats = [0u32; ROOM];
        let request = with!(drm_mode_get_plane {
            plane_id,
            format_type_ptr: address_mut(&mut formats),
            count_format_types: ROOM as u32,
        });
        // SAFETY: the array has `ROOM` items.
        let reply = unsafe { ioctl::GETPLANE.call(self, request) }?;
        Ok(Plane {
            crtc: reply.crtc_id,
            framebuffer: reply.fb_id,
            possible_crtcs: reply.possible_crtcs,
            formats: formats[..reply.count_format_types as usize].to_vec(),
        })
    }

    /// The heads that an atomic client sees. A plane that it does not see has the id 0.
    pub fn heads(&self) -> Vec<Head> {
        let resources = self.resources().expect("list the resources");
        let plane = |index: u32, kind: u64| {
            let fits = |&id: &u32| {
                self.plane(id).expect("GETPLANE").possible_crtcs == 1 << index
                    && self.property(id, "type") == Ok(kind)
            };
            resources.planes.iter().copied().find(fits).unwrap_or(0)
        };
        (0..)
            .zip(resources.crtcs.iter().zip(&resources.connectors))
            .map(|(index, (&crtc, &connector))| Head {
                index,
                crtc,
                connector,
                primary: plane(index, PLANE_PRIMARY),
                cursor: plane(index, PLANE_CURSOR),
            })
            .collect()
    }

    /// A head's overlay planes, in the order of their ids.
    pub fn overlays(&self, head: &Head) -> Vec<u32> {
        let mut planes = self.resources().expect("list the resources").planes;
        planes.retain(|&id| {
            self.plane(id).expect("GETPLANE").possible_crtcs == 1 << head.index
                && self.property(id, "type") == Ok(PLANE_OVERLAY)
        });
        planes
    }

    pub fn preferred_mode(&self, head: &Head) -> Mode {
        let connector = self.connector(head.connector).expect("GETCONNECTOR");
        connector.preferred_mode().expect("a preferred mode")
    }

    /// The smallest mode from 640x480 up, which keeps a test quick under emulation.
    pub fn small_mode(&self, head: &Head) -> Mode {
        // Its other modes are scaled.
        if harness::machine().device.is_firmware() {
            return self.preferred_mode(head);
        }
        let modes = self.connector(head.connector).expect("GETCONNECTOR").modes;
        let usable = modes
            .iter()
            .filter(|mode| mode.hdisplay >= 640 && mode.vdisplay >= 480);
        let cost = |mode: &&Mode| (mode_size(mode), mode.vrefresh.abs_diff(60));
        *usable.min_by_key(cost).expect("a mode of 640x480 or more")
    }

    fn property_values(&self, obj_id: u32) -> Result<Vec<(u32, u64)>> {
        let (mut ids, mut values) = ([0u32; ROOM], [0u64; ROOM]);
        let request = with!(drm_mode_obj_get_properties {
            obj_id,
            props_ptr: address_mut(&mut ids),
            prop_values_ptr: address_mut(&mut values),
            count_props: ROOM as u32,
        });
        // SAFETY: each array has `ROOM` items.
        let count = unsafe { ioctl::OBJ_GETPROPERTIES.call(self, request) }?.count_props;
        Ok(ids.into_iter().zip(values).take(count as usize).collect())
    }

    fn property_name(&self, prop_id: u32) -> Result<String> {
        let request = with!(drm_mode_get_property { prop_id });
        // SAFETY: every count is zero.
        let name = unsafe { ioctl::GETPROPERTY.call(self, request) }?.name;
        let letters = name.iter().take_while(|&&letter| letter != 0);
        Ok(letters.map(|&letter| char::from(letter as u8)).collect())
    }

    /// An object's property values, by name.
    pub fn properties(&self, object: u32) -> Result<BTreeMap<String, u64>> {
        let named = |(id, value)| Ok((self.property_name(id)?, value));
        self.property_values(object)?
            .into_iter()
            .map(named)
            .collect()
    }

    /// Panics if the object is there but has no such property.
    pub fn property_id(&self, object: u32, name: &str) -> Result<u32> {
        let mut known = self.property_ids.lock().unwrap();
        let key = (object, name.to_owned());
        if !known.contains_key(&key) {
            for (id, _) in self.property_values(object)? {
                known.insert((object, self.property_name(id)?), id);
            }
        }
        let id = known.get(&key);
        Ok(*id.unwrap_or_else(|| panic!("object {object} has no property {name}")))
    }

    pub fn property(&self, object: u32, name: &str) -> Result<u64> {
        let id = self.property_id(object, name)?;
        let values = self.property_values(object)?;
        let found = values.iter().find(|(other, _)| *other == id);
        found.map(|&(_, value)| value).ok_or(Errno::NOENT)
    }

    pub fn blob(&self, blob_id: u32) -> Result<Vec<u8>> {
        let request = with!(drm_mode_get_blob { blob_id });
        // SAFETY: the length is zero.
        let mut request = unsafe { ioctl::GETPROPBLOB.call(self, request) }?;
        let mut bytes = vec![0u8; request.length as usize];
        request.data = address_mut(&mut bytes);
        // SAFETY: the vector is as long as the request says.
        unsafe { ioctl::GETPROPBLOB.call(self, request) }?;
        Ok(bytes)
    }

    pub fn create_blob<T>(&self, items: &[T]) -> Result<u32> {
        let request = with!(drm_mode_create_blob {
            data: address(items),
            length: size_of_val(items) as u32,
        });
        Ok(ioctl::CREATEPROPBLOB.call(self, request)?.blob_id)
    }

    pub fn destroy_blob(&self, blob_id: u32) -> Result<()> {
        let request = drm_mode_destroy_blob { blob_id };
        ioctl::DESTROYPROPBLOB.call(self, request).map(drop)
    }
}
