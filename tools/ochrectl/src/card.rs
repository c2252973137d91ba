// SPDX-License-Identifier: GPL-2.0
//! Finding and opening an Ochre card, and what its heads are made of.

use std::fs::{self, File, Metadata};
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use drm::control::atomic::AtomicModeReq;
use drm::control::{
    AtomicCommitFlags, Device as _, RawResourceHandle, ResourceHandle, connector, crtc, plane,
};
use drm::{ClientCapability, Device as _};

pub const DRIVER: &str = "ochre";
pub const SYSTEM_RUNTIME_DIR: &str = "/run/ochrectl";
const DRM_CLASS: &str = "/sys/class/drm";

/// The primary node of a device, not yet opened.
pub struct Node {
    pub path: PathBuf,
    /// The kernel's name for it, such as `card0`.
    pub name: String,
    number: u64,
    runtime_dir: Option<PathBuf>,
}

impl Node {
    pub fn find(path: Option<&Path>, runtime_dir: Option<&Path>) -> Result<Self> {
        let path = match path {
            Some(path) => std::path::absolute(path).context("the device path is empty")?,
            None => first_ochre_node()?,
        };
        let shown = path.display();
        let metadata = fs::metadata(&path).with_context(|| format!("cannot find {shown}"))?;
        let number = metadata.rdev();
        let (major, minor) = (rustix::fs::major(number), rustix::fs::minor(number));
        let name = link_name(format!("/sys/dev/char/{major}:{minor}"))
            .filter(|name| metadata.file_type().is_char_device() && card_index(name).is_some())
            .with_context(|| format!("{shown} is not a DRM card node, such as /dev/dri/card0"))?;
        let runtime_dir = runtime_dir.map(std::path::absolute).transpose()?;
        Ok(Self {
            path,
            name,
            number,
            runtime_dir,
        })
    }

    pub fn is(&self, file: &Metadata) -> bool {
        file.file_type().is_char_device() && file.rdev() == self.number
    }

    pub fn minor(&self) -> u32 {
        rustix::fs::minor(self.number)
    }

    /// Where an owner may be listening. One started by this user listens in the last.
    pub fn runtime_dirs(&self) -> Vec<PathBuf> {
        if let Some(chosen) = &self.runtime_dir {
            return vec![chosen.clone()];
        }
        let personal = std::env::var_os("XDG_RUNTIME_DIR")
            .map(|dir| Path::new(&dir).join("ochrectl"))
            .filter(|dir| dir.is_absolute() && !rustix::process::geteuid().is_root());
        [SYSTEM_RUNTIME_DIR.into()]
            .into_iter()
            .chain(personal)
            .collect()
    }

    pub fn own_runtime_dir(&self) -> PathBuf {
        self.runtime_dirs()
            .pop()
            .unwrap_or_else(|| SYSTEM_RUNTIME_DIR.into())
    }

    pub fn socket_in(&self, dir: &Path) -> PathBuf {
        dir.join(format!("{}.sock", self.name))
    }

    /// Reads a connector's attribute from sysfs, which an exclusive lease does not mask.
    pub fn output_attribute(&self, output: &str, attribute: &str) -> Result<String> {
        let path = format!("{DRM_CLASS}/{}-{output}/{attribute}", self.name);
        let text = fs::read_to_string(&path).with_context(|| format!("cannot read {path}"))?;
        Ok(text.trim_end().to_owned())
    }
}

/// The last component of a symbolic link's target.
pub fn link_name(link: impl AsRef<Path>) -> Option<String> {
    Some(fs::read_link(link).ok()?.file_name()?.to_str()?.to_owned())
}

/// The names in a directory, sorted; none if it cannot be read.
pub fn names_in(dir: impl AsRef<Path>) -> Vec<String> {
    let entries = fs::read_dir(dir).into_iter().flatten().flatten();
    let mut names: Vec<_> = entries
        .filter_map(|entry| entry.file_name().into_string().ok())
        .collect();
    names.sort();
    names
}

fn card_index(name: &str) -> Option<u32> {
    name.strip_prefix("card")?.parse().ok()
}

/// The bus driver behind a card. The name that a card reports will not do: with `drop_in`,
/// Ochre reports that of the C driver.
fn driver_of(card: &str) -> Option<String> {
    let device = Path::new(DRM_CLASS).join(card).join("device");
    // A virtio card may hang off its transport, one level above the virtio device.
    let children = names_in(&device)
        .into_iter()
        .filter(|name| name.starts_with("virtio"));
    children
        .map(|child| device.join(child))
        .chain([device.clone()])
        .find_map(|device| link_name(device.join("driver")))
}

/// Asks sysfs, because opening another driver's card could make us its master.
fn first_ochre_node() -> Result<PathBuf> {
    let is_ochre = |card: &String| driver_of(card).as_deref() == Some(DRIVER);
    let cards = names_in(DRM_CLASS).into_iter().filter(is_ochre);
    match cards.filter_map(|name| card_index(&name)).min() {
        Some(index) => Ok(format!("/dev/dri/card{index}").into()),
        None => bail!("Ochre drives no device here; `ochrectl take-over` hands it one"),
    }
}

/// An open primary node. Reading it never blocks.
pub struct Card(File);

impl AsFd for Card {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl drm::Device for Card {}
impl drm::control::Device for Card {}

/// An output with the objects that drive it.
pub struct Head {
    pub name: String,
    pub connector: connector::Handle,
    pub crtc: crtc::Handle,
    planes: Vec<plane::Handle>,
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
        File::options()
            .read(true)
            .write(true)
            .custom_flags(libc::O_NONBLOCK)
            .open(path)
            .map(Self)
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

    /// Opens a card that Ochre drives.
    pub fn open(node: &Node) -> Result<Self> {
        let shown = node.path.display();
        let card = Self::open_any(&node.path).with_context(|| format!("cannot open {shown}"))?;
        // Asked only now, since the open file keeps the card's number from passing to another.
        let driver = driver_of(&node.name);
        ensure!(
            driver.as_deref() == Some(DRIVER),
            "{shown} is driven by {}, not by Ochre; `ochrectl take-over` changes that",
            driver.as_deref().unwrap_or("another driver")
        );
        card.set_client_capability(ClientCapability::Atomic, true)
            .context("cannot use atomic mode setting")?;
        // Reveals virtio's cursor planes. Other backends refuse it and hide none.
        let _ = card.set_client_capability(ClientCapability::CursorPlaneHotspot, true);
        Ok(card)
    }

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
                        name: format!("{}-{}", info.interface().as_str(), info.interface_id()),
                        connector,
                        crtc,
                        planes: own.map(plane::Info::handle).collect(),
                    })
                })
                .collect()
        };
        list().context("cannot list the heads")
    }

    /// Turns a head off, so that its next holder inherits no picture, colours or plane settings.
    pub fn turn_off(&self, head: &Head) -> io::Result<()> {
        const ROTATE_0: u64 = 1;
        let zero = |name| (name, 0);
        let mut request = AtomicModeReq::new();
        self.reset(&mut request, head.connector, &[zero("CRTC_ID")])?;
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
