// SPDX-License-Identifier: GPL-2.0
//! Putting another driver's card behind a proxy, which seats and changing leases need.

use std::fs::File;
use std::os::fd::{AsFd, OwnedFd};
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;

use super::udev;
use crate::boot::files;
use crate::node::{Node, SEAT_PARENT_PREFIX};
use crate::{handover, uapi};

const CONTROL_NODE: &str = "/dev/ochre";
/// It sorts before the rules of the seats, and is left in place: it acts only while a proxy exists.
const RULES_FILE: &str = "/run/udev/rules.d/73-ochre-proxies.rules";
/// Whoever opens an unowned card is its master until it closes it.
const MASTER_WAIT: Duration = Duration::from_secs(2);

/// The native card goes to a seat that never exists, so that desktops find only the proxies. Its
/// connectors stay on the first seat, since a backlight takes its seat from them. GDM turns Wayland
/// off in a VM that has a card whose parent it does not know to be virtual.
fn rules() -> String {
    format!(
        r#"# Written by ochrectl, for this boot only.
SUBSYSTEM=="drm", TEST=="ochre_proxy", ENV{{ID_SEAT}}="seat-ochre", TAG-="master-of-seat"
SUBSYSTEM=="drm", TEST=="../ochre_proxy", ENV{{ID_SEAT}}="seat0", TAG-="master-of-seat"
SUBSYSTEM=="drm", KERNELS=="{SEAT_PARENT_PREFIX}*", OPTIONS+="link_priority=-10"
SUBSYSTEM!="drm", KERNEL=="{SEAT_PARENT_PREFIX}*", IMPORT{{parent}}="GDM_MACHINE_HAS_VIRTUAL_GPU"
"#
    )
}

/// While this lives, the kernel keeps the proxy even if nothing uses it.
pub struct Attachment {
    _control: File,
}

/// `is_at_boot` says that other drivers may be loading.
pub fn load_module(node: &Node, is_at_boot: bool) -> Result<()> {
    let load = || {
        handover::load_without_hardware(is_at_boot)?;
        let is_offered = Path::new(CONTROL_NODE).exists();
        anyhow::ensure!(
            is_offered,
            "this Ochre was built without CONFIG_DRM_OCHRE_PROXY"
        );
        Ok(())
    };
    load().with_context(|| format!("seats on {} need Ochre's module", node.path.display()))
}

/// The module has to be loaded.
pub fn attach(node: &Node) -> Result<Attachment> {
    let control =
        File::open(CONTROL_NODE).with_context(|| format!("cannot open {CONTROL_NODE}"))?;
    if files::read(RULES_FILE)? != Some(rules()) {
        files::set(RULES_FILE, Some(rules()))?;
        udev::reload()?;
    }
    let card = name(&node.path)?;
    let render_node = node.native_render_node();
    let render_node = render_node.as_deref().map(name).transpose()?;
    let (shown, deadline) = (node.path.display(), Instant::now() + MASTER_WAIT);
    loop {
        let render_node = render_node.as_ref().map(AsFd::as_fd);
        match uapi::attach(&control, card.as_fd(), render_node) {
            Ok(()) => return Ok(Attachment { _control: control }),
            Err(Errno::BUSY) if Instant::now() < deadline => std::thread::sleep(MASTER_WAIT / 20),
            Err(Errno::BUSY) => return Err(anyhow!("another program is the master of {shown}")),
            Err(error) => return Err(error).context(format!("Ochre cannot share {shown}")),
        }
    }
}

/// Names a node without opening it.
fn name(path: &Path) -> Result<OwnedFd> {
    rustix::fs::open(path, OFlags::PATH | OFlags::CLOEXEC, Mode::empty())
        .with_context(|| format!("cannot find {}", path.display()))
}

/// For an owner. With `None`, the card is as it was, and has the leases that it had.
pub fn attach_if_free(node: &Node) -> Option<Attachment> {
    let is_root = rustix::process::geteuid().is_root();
    if node.is_ochres() || !is_root || !node.users().is_empty() {
        return None;
    }
    let attachment = load_module(node, false).and_then(|()| attach(node)).ok()?;
    udev::settle();
    Some(attachment)
}
