// SPDX-License-Identifier: GPL-2.0

//! Finds display devices, and reads what Ochre says of them in debugfs.

use std::fs;
use std::path::{Path, PathBuf};

use harness::{Driver, machine};

use crate::Card;

/// A DRM device with connectors, by its primary minor.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Node(pub u32);

/// The names in a directory; none if it is missing.
pub fn names_in(directory: impl AsRef<Path>) -> Vec<String> {
    let entries = fs::read_dir(directory).into_iter().flatten().flatten();
    entries
        .map(|entry| entry.file_name().to_string_lossy().into_owned())
        .collect()
}

/// Reads a file that must be there.
pub fn read(path: impl AsRef<Path>) -> String {
    let path = path.as_ref();
    fs::read_to_string(path).unwrap_or_else(|error| panic!("{}: {error}", path.display()))
}

/// Writes to a file that must take it.
pub fn write(path: impl AsRef<Path>, text: impl ToString) {
    let path = path.as_ref();
    fs::write(path, text.to_string()).unwrap_or_else(|error| panic!("{}: {error}", path.display()));
}

/// The number after `name` in text of lines such as `name 3` or `name: 3 kB`.
pub fn field(text: &str, name: &str) -> u64 {
    let value = text.lines().find_map(|line| {
        let mut words = line.split_whitespace();
        (words.next()?.trim_end_matches(':') == name).then(|| words.next()?.parse().ok())?
    });
    value.unwrap_or_else(|| panic!("no number for {name} in:\n{text}"))
}

impl Node {
    /// Every display device, in the order of their minors. A proxy stands in for its native card.
    pub fn all() -> Vec<Node> {
        let in_use = |node: Node| match machine().driver {
            Driver::Proxy => node.with_proxy(),
            _ => node.proxy().unwrap_or(node),
        };
        Self::with_connectors().into_iter().map(in_use).collect()
    }

    /// The cards that have connectors in sysfs, as no proxy has.
    pub fn with_connectors() -> Vec<Node> {
        let minor = |name: &String| name.strip_prefix("card")?.split_once('-')?.0.parse().ok();
        let connectors = names_in("/sys/class/drm");
        let mut nodes: Vec<_> = connectors.iter().filter_map(minor).map(Node).collect();
        nodes.sort();
        nodes.dedup();
        nodes
    }

    /// The first display device.
    pub fn first() -> Node {
        *Self::all().first().expect("no display device")
    }

    pub fn primary_path(self) -> PathBuf {
        format!("/dev/dri/card{}", self.0).into()
    }

    pub fn render_path(self) -> PathBuf {
        self.find_render_path().expect("no render node")
    }

    pub(crate) fn find_render_path(self) -> Option<PathBuf> {
        let minors = names_in(self.sysfs().join("device/drm"));
        let name = minors.iter().find(|name| name.starts_with("renderD"))?;
        Some(Path::new("/dev/dri").join(name))
    }

    pub fn sysfs(self) -> PathBuf {
        format!("/sys/class/drm/card{}", self.0).into()
    }

    /// Opens the primary node as an atomic client that sees every plane.
    pub fn open(self) -> Card {
        let card = self.open_legacy();
        card.enable_atomic().expect("atomic client caps");
        card
    }

    /// Opens the primary node, and sets no client cap.
    pub fn open_legacy(self) -> Card {
        Card::open_path(self.primary_path()).expect("open the primary node")
    }

    pub fn open_render(self) -> Card {
        Card::open_path(self.render_path()).expect("open the render node")
    }

    /// The render node or, on a card that has none, the primary one.
    pub fn bystander_path(self) -> PathBuf {
        self.find_render_path()
            .unwrap_or_else(|| self.primary_path())
    }

    /// Opens that node, and leaves the master role to others.
    pub fn open_bystander(self) -> Card {
        let card = Card::open_path(self.bystander_path()).expect("open the card");
        // Either may fail: a render node allows neither, and only the master can drop the role.
        let _ = (card.drop_master(), card.enable_atomic());
        card
    }

    pub fn debugfs(self, file: &str) -> String {
        read(format!("/sys/kernel/debug/dri/{}/{file}", self.0))
    }

    /// A counter of `ochre_stats`.
    pub fn stat(self, name: &str) -> u64 {
        field(&self.debugfs("ochre_stats"), name)
    }

    /// How often a lifecycle hook has run.
    pub fn hook_count(self, hook: &str) -> u64 {
        field(&self.debugfs("ochre_hooks"), hook)
    }

    /// The last `count` hooks that ran, oldest first.
    pub fn recent_hooks(self, count: usize) -> Vec<String> {
        let text = self.debugfs("ochre_hooks");
        let (_, recent) = text.split_once("recent").expect("a list of recent hooks");
        let names: Vec<_> = recent.split_whitespace().map(String::from).collect();
        names[names.len().saturating_sub(count)..].to_vec()
    }
}
