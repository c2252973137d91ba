// SPDX-License-Identifier: GPL-2.0
//! The monitors as the kernel has them, and the nodes of their cameras.

use std::fs::{self, File, Permissions};
use std::io::ErrorKind;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::thread::sleep;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use rustix::io::Errno;
use serde::Serialize;

use super::Monitor;
use crate::boot::files;
use crate::mode::Mode;
use crate::node::{Node, node_path};
use crate::seat::udev;
use crate::{handover, uapi};

const CONTROL_NODE: &str = "/dev/ochre-monitors";
const CARD_PARENT: &str = "/sys/devices/platform/ochre.monitors";
const LINKS: &str = "/dev/v4l/by-id";
/// The packages install the same file, but `ochrectl` also runs without them.
const RULES_FILE: &str = "/run/udev/rules.d/72-ochre.rules";
const RULES: &str = include_str!("../../72-ochre.rules");

/// A monitor that is plugged in.
#[derive(Serialize)]
pub struct Plugged {
    pub name: String,
    pub output: String,
    pub mode: Mode,
    pub user: u32,
    pub card: PathBuf,
    pub camera: PathBuf,
    #[serde(skip)]
    pub head: u32,
    #[serde(skip)]
    node: PathBuf,
}

fn link_of(name: &str) -> PathBuf {
    Path::new(LINKS).join(format!("ochre-{name}"))
}

pub fn list() -> Result<Vec<Plugged>> {
    let control = match File::open(CONTROL_NODE) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
        control => control.with_context(|| format!("cannot open {CONTROL_NODE}"))?,
    };
    let describe = |entry: uapi::MonitorEntry| {
        let (name, card) = (uapi::text_of(&entry.name), node_path(entry.card));
        let mut outputs = Node::find(Some(&card), None)?.connectors().into_iter();
        let (_, output) = outputs
            .nth(entry.head as usize)
            .context("sysfs lacks its output")?;
        Ok(Plugged {
            camera: link_of(&name),
            name,
            output,
            mode: Mode {
                width: entry.width,
                height: entry.height,
                rate: entry.refresh_hz,
            },
            user: entry.user,
            card,
            head: entry.head,
            node: format!("/dev/video{}", entry.camera).into(),
        })
    };
    let entries = uapi::list_monitors(&control).context("cannot list the monitors")?;
    entries.into_iter().map(describe).collect()
}

pub struct Control(File);

impl Control {
    /// Loads the module if need be.
    pub fn open() -> Result<Self> {
        handover::load_without_hardware(false)?;
        match File::open(CONTROL_NODE) {
            Err(error) if error.kind() == ErrorKind::NotFound => Err(anyhow!(
                "this Ochre was built without virtual monitors (CONFIG_DRM_OCHRE_MONITORS)"
            )),
            file => file
                .map(Self)
                .with_context(|| format!("cannot open {CONTROL_NODE}")),
        }
    }

    /// Mutter lights no monitor that a new card already has. So the card is made first, and a desktop
    /// gets a moment to open it and find it empty.
    fn make_card(&self) -> Result<()> {
        const MOMENT: Duration = Duration::from_secs(1);
        if Path::new(CARD_PARENT).exists() || !udev::is_running() {
            return Ok(());
        }
        let number = uapi::add_card(&self.0).context("cannot make the monitors' card")?;
        udev::settle();
        let card = Node::find(Some(&node_path(number)), None)?;
        sleep(MOMENT);
        if !card.users().is_empty() {
            sleep(2 * MOMENT);
        }
        Ok(())
    }

    /// `flags` are those of `SET_MONITOR`.
    pub fn set(&self, monitor: &Monitor, flags: u32) -> Result<()> {
        if files::read(RULES_FILE)?.as_deref() != Some(RULES) {
            files::set(RULES_FILE, Some(RULES))?;
            udev::reload()?;
        }
        self.make_card()?;
        let Monitor { name, mode, .. } = monitor;
        let request = uapi::SetMonitor {
            width: mode.width,
            height: mode.height,
            refresh_hz: mode.rate,
            user: monitor.user,
            head: monitor.head,
            flags,
            ..Default::default()
        };
        uapi::set_monitor(&self.0, name, &monitor.edid(), request).map_err(
            |error| match error {
                Errno::NOSPC => anyhow!(
                    "another monitor has head {}, which is {name}'s",
                    monitor.head
                ),
                _ => anyhow::Error::new(error).context(format!("cannot plug {name} in")),
            },
        )?;
        if udev::is_running() {
            udev::settle();
            return Ok(());
        }
        let own = list()?.into_iter().find(|it| it.name == *name);
        let Plugged { node, camera, .. } = own.with_context(|| format!("{name} has gone"))?;
        let _ = fs::remove_file(&camera);
        fs::set_permissions(&node, Permissions::from_mode(0o666))
            .and_then(|()| fs::create_dir_all(LINKS))
            .and_then(|()| symlink(&node, &camera))
            .with_context(|| format!("cannot make {}", camera.display()))
    }

    pub fn remove(&self, name: &str) -> Result<()> {
        match uapi::remove_monitor(&self.0, name) {
            Ok(()) | Err(Errno::NOENT) => {}
            Err(error) => return Err(error).context(format!("cannot unplug {name}")),
        }
        udev::settle();
        files::remove(&link_of(name).to_string_lossy()).map(drop)
    }
}
