// SPDX-License-Identifier: GPL-2.0
//! An open card, and what its heads are made of.

use std::collections::BTreeSet;
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use drm::control::atomic::AtomicModeReq;
use drm::control::{
    AtomicCommitFlags, Device as _, RawResourceHandle, ResourceHandle, connector, crtc, plane,
    property,
};
use drm::{ClientCapability, Device as _};

use crate::node::{Node, is_ochre, name_of_node, native_of};

/// The indices in `names` of the `outputs` that the user asked for.
pub fn find_outputs(names: &[String], outputs: &[String]) -> Result<BTreeSet<usize>> {
    ensure!(!outputs.is_empty(), "no output was named");
    let find = |output: &String| {
        let position = names
            .iter()
            .position(|name| name.eq_ignore_ascii_case(output.trim()));
        position.with_context(|| {
            format!(
                "there is no output {output:?}; the device has {}",
                names.join(", ")
            )
        })
    };
    outputs.iter().map(find).collect()
}

pub fn output_name(connector: &connector::Info) -> String {
    let interface = connector.interface().as_str();
    format!("{interface}-{}", connector.interface_id())
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    /// Ochre drives the hardware.
    Ochre,
    /// Ochre passes the calls on to another driver's card.
    Proxy,
    /// It is another driver's.
    Native,
}

/// An open primary node. Reading it never blocks.
pub struct Card {
    file: File,
    kind: Kind,
    can_change_leases: bool,
}

impl AsFd for Card {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.file.as_fd()
    }
}

impl drm::Device for Card {}
impl drm::control::Device for Card {}

/// An output with the objects that drive it.
pub struct Head {
    pub name: String,
    pub connector: connector::Handle,
    pub crtc: crtc::Handle,
    pub planes: Vec<plane::Handle>,
    /// The margins that the connector had at first.
    pub margins: Vec<(property::Handle, u64)>,
}

impl Head {
    pub fn objects(&self) -> impl Iterator<Item = RawResourceHandle> + '_ {
        let planes = self.planes.iter().map(|&plane| plane.into());
        [self.connector.into(), self.crtc.into()]
            .into_iter()
            .chain(planes)
    }
}

impl Card {
    fn open_any(path: &Path) -> io::Result<Self> {
        let mut options = File::options();
        options.read(true).write(true);
        Self::of_file(options.custom_flags(libc::O_NONBLOCK).open(path)?)
    }

    pub fn of_file(file: File) -> io::Result<Self> {
        // Asked only now, since the open file keeps the node's number from passing to another.
        let name = name_of_node(file.metadata()?.rdev()).unwrap_or_default();
        let kind = match native_of(&name) {
            Some(_) => Kind::Proxy,
            None if is_ochre(&name) => Kind::Ochre,
            None => Kind::Native,
        };
        let mut card = Self {
            file,
            kind,
            can_change_leases: false,
        };
        let depth = crate::uapi::get_param(&card, ochre_uapi::PARAM_MAX_LEASE_DEPTH);
        card.can_change_leases = depth.is_ok_and(|depth| depth > 1);
        Ok(card)
    }

    /// How many connectors any driver's card has. They may not be in sysfs yet.
    pub fn count_connectors(path: &Path) -> usize {
        let resources = Self::open_any(path).and_then(|card| card.resource_handles());
        resources.map_or(0, |resources| resources.connectors().len())
    }

    /// Turns off every CRTC of any driver's card that has no master. The console stays off it
    /// until the result is dropped.
    pub fn hold_dark(path: &Path) -> io::Result<Self> {
        let card = Self::open_any(path)?;
        for &crtc in card.resource_handles()?.crtcs() {
            card.set_crtc(crtc, None, (0, 0), &[], None)?;
        }
        Ok(card)
    }

    /// Opens a card that Ochre drives, or a proxy.
    pub fn open(node: &Node) -> Result<Self> {
        // Opening another driver's card could make us its master.
        node.require_ochre()?;
        Self::open_for_leases(node)
    }

    /// Any node of the hardware will do. A render node is best: the first to open a primary one is
    /// its master, and would keep out a compositor that is just starting.
    pub fn open_for_seats(node: &Node) -> Result<Self> {
        node.require_ochre()?;
        let mut opened = node
            .render_nodes()
            .into_iter()
            .map(|path| Self::open_any(&path));
        let card = opened
            .find(Result::is_ok)
            .unwrap_or_else(|| Self::open_any(&node.path_in_use()));
        let card = card.with_context(|| format!("cannot open {}", node.path.display()))?;
        ensure!(
            card.can_change_leases(),
            "this Ochre was built without seats (CONFIG_DRM_OCHRE_LEASES)"
        );
        Ok(card)
    }

    /// Opens any driver's card.
    pub fn open_for_leases(node: &Node) -> Result<Self> {
        let path = node.path_in_use();
        let card = Self::open_any(&path);
        let card = card.with_context(|| format!("cannot open {}", path.display()))?;
        if !card.has_fixed_heads() {
            return Ok(card);
        }
        card.set_client_capability(ClientCapability::Atomic, true)
            .context("cannot use atomic mode setting")?;
        // Reveals virtio's cursor planes. Other backends refuse it and hide none.
        let _ = card.set_client_capability(ClientCapability::CursorPlaneHotspot, true);
        Ok(card)
    }

    /// The file of the last owner, as that left it.
    pub fn adopt_lessor(&self) -> io::Result<Self> {
        Self::of_file(crate::uapi::adopt_lessor(self)?.into())
    }

    /// Other drivers have only the core's leases, and so has an Ochre that was built without more.
    pub fn can_change_leases(&self) -> bool {
        self.can_change_leases
    }

    /// Whether [`Card::heads`] serves an owner. Otherwise it finds each output a CRTC when asked.
    pub fn has_fixed_heads(&self) -> bool {
        self.can_change_leases && self.kind == Kind::Ochre
    }

    pub fn kind(&self) -> Kind {
        self.kind
    }

    pub fn is_proxy(&self) -> bool {
        self.kind == Kind::Proxy
    }

    /// The CRTC that drives a connector now.
    pub fn crtc_of(&self, connector: &connector::Info) -> Option<crtc::Handle> {
        self.get_encoder(connector.current_encoder()?).ok()?.crtc()
    }

    /// Those of an Ochre card.
    pub fn heads(&self) -> Result<Vec<Head>> {
        let list = || -> io::Result<_> {
            let resources = self.resource_handles()?;
            let planes = self
                .plane_handles()?
                .into_iter()
                .map(|plane| self.get_plane(plane));
            let planes = planes.collect::<io::Result<Vec<_>>>()?;
            // Ochre wires each connector to the CRTC of the same index, and to no other.
            let pairs = resources.connectors().iter().zip(resources.crtcs());
            pairs
                .map(|(&connector, &crtc)| {
                    let info = self.get_connector(connector, true)?;
                    let own = planes
                        .iter()
                        .filter(|plane| resources.filter_crtcs(plane.possible_crtcs()) == [crtc]);
                    Ok(Head {
                        name: output_name(&info),
                        connector,
                        crtc,
                        planes: own.map(plane::Info::handle).collect(),
                        margins: self.margins(connector)?,
                    })
                })
                .collect()
        };
        list().context("cannot list the heads")
    }

    fn margins(&self, connector: connector::Handle) -> io::Result<Vec<(property::Handle, u64)>> {
        let is_margin = |id| {
            let property = self.get_property(id);
            property.is_ok_and(|it| it.name().to_bytes().ends_with(b" margin"))
        };
        let all = self.get_properties(connector)?.into_iter();
        Ok(all.filter(|(id, _)| is_margin(*id)).collect())
    }

    /// Turns a head off, so that its next holder inherits no picture, colours, margins or plane
    /// settings.
    pub fn turn_off(&self, head: &Head) -> io::Result<()> {
        const ROTATE_0: u64 = 1;
        const MAX_MARGIN: u64 = 100;
        let zero = |name| (name, 0);
        let mut request = AtomicModeReq::new();
        self.reset(&mut request, head.connector, &[zero("CRTC_ID")])?;
        let margins = self.margins(head.connector)?;
        for (margin, first) in head.margins.iter().filter(|it| !margins.contains(it)) {
            // `video=` can give more than the property takes.
            request.add_raw_property(head.connector.into(), *margin, MAX_MARGIN.min(*first));
        }
        self.reset(
            &mut request,
            head.crtc,
            &["ACTIVE", "MODE_ID", "GAMMA_LUT", "CTM"].map(zero),
        )?;
        for (zpos, &plane) in (0..).zip(&head.planes) {
            let zeroed = [
                "CRTC_ID",
                "FB_ID",
                "pixel blend mode",
                "COLOR_ENCODING",
                "COLOR_RANGE",
            ];
            self.reset(&mut request, plane, &zeroed.map(zero))?;
            self.reset(
                &mut request,
                plane,
                &[
                    ("zpos", zpos),
                    ("alpha", u16::MAX.into()),
                    ("rotation", ROTATE_0),
                ],
            )?;
        }
        self.atomic_commit(AtomicCommitFlags::ALLOW_MODESET, request)
    }

    /// Takes the cursor and overlays off a head, and leaves the primary plane's picture.
    pub fn clear_upper_planes(&self, head: &Head) -> io::Result<()> {
        let mut request = AtomicModeReq::new();
        for &plane in head.planes.iter().skip(1) {
            self.reset(&mut request, plane, &[("CRTC_ID", 0), ("FB_ID", 0)])?;
        }
        self.atomic_commit(AtomicCommitFlags::empty(), request)
    }

    /// Sets those of the properties that the object has, and that can be set.
    fn reset(
        &self,
        request: &mut AtomicModeReq,
        object: impl ResourceHandle,
        values: &[(&str, u64)],
    ) -> io::Result<()> {
        let properties = self.get_properties(object)?.as_hashmap(self)?;
        for &(name, value) in values {
            if let Some(property) = properties.get(name).filter(|property| property.mutable()) {
                request.add_raw_property(object.into(), property.handle(), value);
            }
        }
        Ok(())
    }
}
