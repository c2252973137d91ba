// SPDX-License-Identifier: GPL-2.0

//! Putting a C driver's card behind a proxy.

use std::fs::{self, File};
use std::os::fd::{AsRawFd, OwnedFd};
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use rustix::fs::{Mode, OFlags};

use crate::{Card, Node, Outcome, Result, process, uapi};

static IS_IN_USE: AtomicBool = AtomicBool::new(false);

/// Whether this process takes every card for a proxy, on which Ochre's ioctls have other numbers.
pub(crate) fn is_in_use() -> bool {
    IS_IN_USE.load(Relaxed)
}

/// `/dev/ochre`. While it is open, no card is given back.
pub struct Control(pub File);

/// Names a node without opening it.
pub fn path_file(path: impl AsRef<Path>) -> Result<OwnedFd> {
    rustix::fs::open(path.as_ref(), OFlags::PATH | OFlags::CLOEXEC, Mode::empty())
}

impl Control {
    /// Loads the module if need be, with no backend.
    pub fn open() -> Outcome<Self> {
        let module = ["ochre", "virtio=0", "bochs=0", "firmware=0"];
        process::run("modprobe", &module)?;
        IS_IN_USE.store(true, Relaxed);
        Ok(Self(File::open("/dev/ochre")?))
    }

    /// Returns the first seat's proxy.
    pub fn attach(&self, native: Node) -> Result<Node> {
        let card = path_file(native.primary_path())?;
        let render_node = native.find_render_path().map(path_file).transpose()?;
        let descriptor = |file: &OwnedFd| file.as_raw_fd() as u32;
        let request = with!(uapi::Attach {
            card_fd: descriptor(&card),
            render_fd: render_node
                .as_ref()
                .map_or(uapi::NO_RENDER_NODE, descriptor),
        });
        Ok(Node(uapi::ATTACH.call(&self.0, request)?.card))
    }
}

impl Node {
    /// The first seat's proxy of this native card, if it has one.
    pub fn proxy(self) -> Option<Node> {
        let link = fs::read_link(self.sysfs().join("ochre_proxy")).ok()?;
        let name = link.file_name()?.to_str()?;
        name.strip_prefix("card")?.parse().ok().map(Node)
    }

    /// Attaches this native card until the process ends, unless something else has.
    pub(crate) fn with_proxy(self) -> Node {
        if let Some(proxy) = self.proxy().filter(|_| is_in_use()) {
            return proxy;
        }
        let control = Control::open().expect("open /dev/ochre");
        let proxy = control.attach(self).expect("attach the card");
        std::mem::forget(control);
        proxy
    }
}

impl Card {
    /// For each bit in a mask of heads, the id of its connector.
    pub fn head_connectors(&self) -> Result<[u32; uapi::MAX_PROXY_HEADS as usize]> {
        let reply = uapi::LIST_HEADS.call(self, uapi::ListHeads::default())?;
        Ok(reply.connector_ids)
    }
}
