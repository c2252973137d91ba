// SPDX-License-Identifier: GPL-2.0
//! Finding cards through sysfs, without opening any.

use std::collections::BTreeSet;
use std::fs::{self, Metadata};
use std::os::fd::AsFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};

use crate::card::find_outputs;
use crate::cli::Cli;
use crate::hardware::KINDS;
use crate::seat::{self, FIRST_SEAT};

pub const DRIVER: &str = "ochre";
pub const SYSTEM_RUNTIME_DIR: &str = "/run/ochrectl";
/// How the kernel begins the name of the parent of a seat's card.
pub const SEAT_PARENT_PREFIX: &str = "ochre-";
/// The parent of the virtual monitors' card.
const MONITORS_PARENT: &str = "ochre.monitors";
pub const DRM_CLASS: &str = "/sys/class/drm";
const FBDEV_MAJOR: u32 = 29;

/// The primary node of a device, not yet opened.
///
/// The first seat's proxy comes and goes, so it is known by its native card.
#[derive(Clone)]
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
        let name = name_of_node(number)
            .filter(|name| metadata.file_type().is_char_device() && card_index(name).is_some())
            .with_context(|| format!("{shown} is not a DRM card node, such as /dev/dri/card0"))?;
        let native = native_of(&name).filter(|native| proxy_of(native).as_ref() == Some(&name));
        if let Some(index) = native.as_deref().and_then(card_index) {
            return Self::find(Some(&node_path(index)), runtime_dir);
        }
        let runtime_dir = runtime_dir.map(std::path::absolute).transpose()?;
        Ok(Self {
            path,
            name,
            number,
            runtime_dir,
        })
    }

    /// The card that `--device` names, or else the one that has the first of `outputs`. Ochre's
    /// cards are preferred, and among the seats of one GPU, the card that has that output.
    pub fn with_outputs(cli: &Cli, outputs: &[String]) -> Result<Self> {
        let wanted = outputs.first().map_or("", |output| output.trim());
        Self::holding(wanted, cli.device.as_deref(), cli.runtime_dir.as_deref())
    }

    /// As [`Node::with_outputs`], with what [`Node::find_head`] says of each output or monitor.
    pub fn with_heads(cli: &Cli, outputs: &[String]) -> Result<(Self, Vec<(usize, String)>)> {
        let mut outputs = outputs.to_vec();
        crate::monitor::resolve(&mut outputs);
        let node = Self::with_outputs(cli, &outputs)?;
        let heads: Result<_> = outputs.iter().map(|it| node.find_head(it)).collect();
        Ok((node, heads?))
    }

    /// An output's place among the card's, and the card's own name for it.
    pub fn find_head(&self, output: &str) -> Result<(usize, String)> {
        let names = Vec::from_iter(self.connectors().into_iter().map(|(_, name)| name));
        let found = find_outputs(&names, &[output.into()])?.pop_first();
        let head = found.context("no output was named")?;
        Ok((head, names[head].clone()))
    }

    pub fn with_output(output: &str) -> Result<Self> {
        Self::holding(output, None, None)
    }

    fn holding(wanted: &str, device: Option<&Path>, runtime_dir: Option<&Path>) -> Result<Self> {
        let rank = |entry: &String| {
            let (card, output) = entry.split_once('-')?;
            let status = fs::read_to_string(format!("{DRM_CLASS}/{entry}/status"));
            let is_other = !output.eq_ignore_ascii_case(wanted);
            let is_dark = !is_other && status.is_ok_and(|status| status.trim() != "connected");
            Some((
                is_other,
                !is_ochre(card) && proxy_of(card).is_none(),
                is_dark,
                is_seat_card(card),
                card_index(card)?,
            ))
        };
        let best = names_in(DRM_CLASS).iter().filter_map(rank).min();
        let found = best.map(|(.., index)| node_path(index));
        let path = device.or(found.as_deref());
        let node = Self::find(path, runtime_dir)?;
        // Proxies have no connectors in sysfs.
        let is_shared = device.is_none() && proxy_of(&node.name).is_some();
        match is_shared.then(|| seat::card_with(&node, wanted)).flatten() {
            Some(path) => Self::find(Some(&path), runtime_dir),
            None => Ok(node),
        }
    }

    /// The first card of all hardware that has outputs.
    pub fn of_each_gpu() -> Result<Vec<Self>> {
        let names = names_in(DRM_CLASS);
        let cards = names
            .iter()
            .filter_map(|name| Some(name.split_once('-')?.0));
        let mut all = ochre_cards();
        all.extend(cards.filter(|it| !is_seat_card(it)).filter_map(card_index));
        let paths = all.into_iter().map(node_path);
        paths.map(|path| Self::find(Some(&path), None)).collect()
    }

    pub fn of_file(file: impl AsFd) -> Result<Self> {
        let minor = rustix::fs::minor(rustix::fs::fstat(file)?.st_rdev);
        Self::find(Some(&node_path(minor)), None)
    }

    /// Whether Ochre drives it, or has put a proxy in its place.
    pub fn is_ochres(&self) -> bool {
        is_ochre(&self.name) || self.has_proxy()
    }

    pub fn has_proxy(&self) -> bool {
        proxy_of(&self.name).is_some()
    }

    /// The number of the card that programs use for it: its proxy's, while it has one.
    fn number_in_use(&self) -> u64 {
        self.number_of(proxy_of(&self.name)).unwrap_or(self.number)
    }

    fn number_of(&self, card: Option<String>) -> Option<u64> {
        let major = rustix::fs::major(self.number);
        Some(rustix::fs::makedev(major, card_index(&card?)?))
    }

    pub fn path_in_use(&self) -> PathBuf {
        match self.has_proxy() {
            true => node_path(self.minor()),
            false => self.path.clone(),
        }
    }

    pub fn require_ochre(&self) -> Result<()> {
        ensure!(
            self.is_ochres(),
            "{} is driven by {}, not by Ochre. `run` and `serve` work on it, and so does `seat`; \
             the other commands need Ochre, which joins in when root starts one of those",
            self.path.display(),
            driver_of(&self.name).as_deref().unwrap_or("another driver")
        );
        Ok(())
    }

    /// The render nodes of this card and of its seats.
    pub fn render_nodes(&self) -> Vec<PathBuf> {
        let parent = Path::new(DRM_CLASS).join(&self.name).join("device");
        let mut seats = names_in(&parent);
        seats.retain(|name| name.starts_with(SEAT_PARENT_PREFIX));
        let own = (!self.has_proxy()).then(|| ".".into());
        let dirs = own.into_iter().chain(seats);
        Vec::from_iter(dirs.filter_map(|dir| render_node_of(&parent.join(dir))))
    }

    /// That of another driver's card, if it has one.
    pub fn native_render_node(&self) -> Option<PathBuf> {
        render_node_of(&Path::new(DRM_CLASS).join(&self.name).join("device"))
    }

    /// The seat that udev has put it on, unless that is the first.
    pub fn further_seat(&self) -> Option<String> {
        further_seat_of(self.number_in_use())
    }

    fn is_drm_node(&self, file: &Metadata) -> bool {
        file.file_type().is_char_device()
            && rustix::fs::major(file.rdev()) == rustix::fs::major(self.number)
    }

    /// Whether `file` is this card, its proxy, or the native card behind it.
    pub fn is(&self, file: &Metadata) -> bool {
        self.is_drm_node(file)
            && (file.rdev() == self.number
                || file.rdev() == self.number_in_use()
                || Some(file.rdev()) == self.number_of(native_of(&self.name)))
    }

    /// Whether `file` is the card of another seat of this card's hardware.
    pub fn is_another_seat(&self, file: &Metadata) -> bool {
        let hardware = |number: u64| {
            let name = name_of_node(number).filter(|name| card_index(name).is_some())?;
            let mut parent = fs::canonicalize(sysfs_link(number).join("device")).ok()?;
            if is_seat_card(&name) {
                parent.pop();
            }
            Some(parent)
        };
        self.is_drm_node(file)
            && !self.is(file)
            && hardware(file.rdev()).is_some_and(|it| Some(it) == hardware(self.number))
    }

    /// Whether `file` is a `/dev/fbN` of this card's hardware.
    pub fn shares_hardware_with_fbdev(&self, file: &Metadata) -> bool {
        let hardware = |number: u64| fs::canonicalize(sysfs_link(number).join("device")).ok();
        file.file_type().is_char_device()
            && rustix::fs::major(file.rdev()) == FBDEV_MAJOR
            // A seat's card lies below the hardware.
            && Option::zip(hardware(self.number), hardware(file.rdev()))
                .is_some_and(|(card, fbdev)| card.starts_with(fbdev))
    }

    /// The other programs that have it open, as far as this user may see. The kernel's own list
    /// would name logind, which opens the card for a desktop.
    pub fn users(&self) -> Vec<String> {
        describe_processes(|pid| has_open(pid, "/dev/dri/", |file| self.is(file)))
    }

    pub fn fbdev_users(&self) -> Vec<String> {
        let is_wanted = |file: &Metadata| self.shares_hardware_with_fbdev(file);
        let has_mapped = |pid| {
            let maps = fs::read(format!("/proc/{pid}/maps")).unwrap_or_default();
            let maps = String::from_utf8_lossy(&maps);
            let paths = maps
                .split_whitespace()
                .filter(|it| it.starts_with("/dev/fb"));
            paths.flat_map(fs::metadata).any(|file| is_wanted(&file))
        };
        describe_processes(|pid| has_open(pid, "/dev/fb", is_wanted) || has_mapped(pid))
    }

    pub fn minor(&self) -> u32 {
        rustix::fs::minor(self.number_in_use())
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

    pub fn journal_in(&self, dir: &Path) -> PathBuf {
        dir.join(format!("{}.programs", self.name))
    }

    /// The card that has its connectors in sysfs.
    fn name_with_connectors(&self) -> String {
        native_of(&self.name).unwrap_or_else(|| self.name.clone())
    }

    /// The id and name of each connector in sysfs, by id. A writeback connector is no output.
    pub fn connectors(&self) -> Vec<(u32, String)> {
        let prefix = self.name_with_connectors() + "-";
        let with_id = |entry: String| {
            let name = entry.strip_prefix(&prefix)?;
            let id = self.output_attribute(name, "connector_id").ok()?;
            Some((id.parse().ok()?, name.to_owned()))
        };
        let mut all = Vec::from_iter(names_in(DRM_CLASS).into_iter().filter_map(with_id));
        all.retain(|(_, name)| !name.starts_with("Writeback-"));
        all.sort();
        all
    }

    /// Reads a connector's attribute from sysfs, which an exclusive lease does not mask.
    pub fn output_attribute(&self, output: &str, attribute: &str) -> Result<String> {
        let bytes = self.output_bytes(output, attribute)?;
        Ok(String::from_utf8_lossy(&bytes).trim_end().to_owned())
    }

    pub fn output_bytes(&self, output: &str, attribute: &str) -> Result<Vec<u8>> {
        let card = self.name_with_connectors();
        let path = format!("{DRM_CLASS}/{card}-{output}/{attribute}");
        fs::read(&path).with_context(|| format!("cannot read {path}"))
    }

    /// The node of each camera on this card's parent, by its label.
    pub fn cameras(&self) -> Vec<(String, PathBuf)> {
        let dir = Path::new(DRM_CLASS)
            .join(&self.name)
            .join("device/video4linux");
        let describe = |name: String| {
            let label = fs::read_to_string(dir.join(&name).join("name")).ok()?;
            Some((label.trim_end().to_owned(), Path::new("/dev").join(name)))
        };
        names_in(&dir).into_iter().filter_map(describe).collect()
    }
}

/// Whether a process has such a node open. Its path starts with `prefix`.
fn has_open(pid: u32, prefix: &str, is_wanted: impl Fn(&Metadata) -> bool) -> bool {
    let files = fs::read_dir(format!("/proc/{pid}/fd")).into_iter();
    // Following a link to another file system could block.
    let nodes = files
        .flatten()
        .flat_map(|file| fs::read_link(file?.path()))
        .filter(|path| path.to_string_lossy().starts_with(prefix));
    nodes.flat_map(fs::metadata).any(|file| is_wanted(&file))
}

/// Leaves out this one, and those that open nodes for others.
fn describe_processes(is_wanted: impl Fn(u32) -> bool) -> Vec<String> {
    const BROKERS: [&str; 3] = ["systemd", "systemd-logind", "seatd"];
    let describe = |pid: u32| {
        let name = fs::read_to_string(format!("/proc/{pid}/comm")).ok()?;
        let name = name.trim_end().replace(char::is_control, "?");
        (!BROKERS.contains(&name.as_str())).then(|| format!("{name} (pid {pid})"))
    };
    let pids = names_in("/proc").into_iter().flat_map(|name| name.parse());
    pids.filter(|&pid| pid != std::process::id() && is_wanted(pid))
        .filter_map(describe)
        .collect()
}

/// The link to a character device's folder in sysfs.
fn sysfs_link(number: u64) -> PathBuf {
    let (major, minor) = (rustix::fs::major(number), rustix::fs::minor(number));
    format!("/sys/dev/char/{major}:{minor}").into()
}

/// The kernel's name for a character device.
pub fn name_of_node(number: u64) -> Option<String> {
    link_name(sysfs_link(number))
}

fn render_node_of(parent: &Path) -> Option<PathBuf> {
    let mut names = names_in(parent.join("drm")).into_iter();
    Some(Path::new("/dev/dri").join(names.find(|name| name.starts_with("renderD"))?))
}

/// The native card behind a proxy's card or render node.
pub fn native_of(node: &str) -> Option<String> {
    link_name(Path::new(DRM_CLASS).join(node).join("device/native"))
}

/// The first seat's proxy of a native card.
fn proxy_of(card: &str) -> Option<String> {
    link_name(Path::new(DRM_CLASS).join(card).join("ochre_proxy"))
}

/// What udev has recorded of a character device.
pub fn udev_property(number: u64, key: &str) -> Option<String> {
    let (major, minor) = (rustix::fs::major(number), rustix::fs::minor(number));
    let record = fs::read_to_string(format!("/run/udev/data/c{major}:{minor}")).ok()?;
    let start = format!("E:{key}=");
    let mut lines = record.lines();
    lines.find_map(|line| Some(line.strip_prefix(&start)?.to_owned()))
}

pub fn further_seat_of(number: u64) -> Option<String> {
    udev_property(number, "ID_SEAT").filter(|seat| seat != FIRST_SEAT)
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

pub fn card_index(name: &str) -> Option<u32> {
    name.strip_prefix("card")?.parse().ok()
}

/// The bus driver behind a card. The name that a card reports will not do: on virtio,
/// Ochre reports that of the C driver.
pub fn driver_of(card: &str) -> Option<String> {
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

pub fn is_ochre(card: &str) -> bool {
    let is_ours = |driver: String| KINDS.iter().any(|kind| kind.driver == driver);
    let is_virtual = parent_of(card).is_some_and(|parent| parent == MONITORS_PARENT);
    is_virtual || is_seat_card(card) || driver_of(card).is_some_and(is_ours)
}

fn is_seat_card(card: &str) -> bool {
    parent_of(card).is_some_and(|parent| parent.starts_with(SEAT_PARENT_PREFIX))
}

fn parent_of(card: &str) -> Option<String> {
    link_name(Path::new(DRM_CLASS).join(card).join("device"))
}

/// Asks sysfs, because opening another driver's card could make us its master.
fn ochre_cards() -> BTreeSet<u32> {
    let is_ochres = |card: &str| is_ochre(card) || proxy_of(card).is_some();
    let cards = names_in(DRM_CLASS).into_iter();
    let cards = cards.filter(|card| is_ochres(card) && !is_seat_card(card));
    cards.filter_map(|name| card_index(&name)).collect()
}

pub fn node_path(index: u32) -> PathBuf {
    format!("/dev/dri/card{index}").into()
}

fn first_ochre_node() -> Result<PathBuf> {
    match ochre_cards().first() {
        Some(&index) => Ok(node_path(index)),
        None => bail!(
            "Ochre drives no device here. `seat`, `run` and `serve` work on any driver's card; \
             `ochrectl take-over` hands Ochre the hardware itself"
        ),
    }
}
