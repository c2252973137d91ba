// SPDX-License-Identifier: GPL-2.0

//! Starting QEMU, and connecting to its sockets.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};
use std::thread;

use anyhow::Context;
use harness::protocol::Link;
use harness::{Device, Result};
use serde_json::json;
use tempfile::TempDir;

use super::process::Process;
use super::{Event, Vm};
use crate::board::raspi;
use crate::display::{ramfb, vhost_user};
use crate::log::KernelLog;
use crate::options::Setup;
use crate::qmp::Qmp;
use crate::trace::Trace;
use crate::vnc::Viewer;
use crate::{display, qemu};

impl Vm {
    /// Starts the machine with all its heads connected.
    pub fn boot(setup: &Setup) -> Result<Self> {
        let machine = setup.machine.clone();
        let dir = TempDir::with_prefix("ochre-vm-")?;
        let mut child = qemu::command(setup, dir.path())?
            .spawn()
            .context("cannot run QEMU")?;
        let trace = Trace::default();
        let stderr = child.stderr.take().map(|stderr| trace.follow(stderr));
        let mut process = Process::new(child, stderr);
        let mut device = None;
        if machine.device == Device::VhostUser {
            let socket = process.connect(&dir.path().join(vhost_user::SOCKET))?;
            let child = vhost_user::spawn(socket, dir.path())?;
            device = Some(Process::new(child, None));
        }

        let (sender, events) = mpsc::channel();
        let from_qmp = sender.clone();
        let unplugged = Arc::new(AtomicBool::new(false));
        let deleted = Arc::clone(&unplugged);
        let qmp = Qmp::new(
            process.connect(&dir.path().join(qemu::QMP))?,
            move |name, data| {
                if name == "DEVICE_DELETED" && data["device"] == display::card_id(0) {
                    deleted.store(true, Ordering::Relaxed);
                }
                let reason = data["reason"].as_str().unwrap_or_default();
                let _ = match name {
                    "SUSPEND" => from_qmp.send(Event::Suspended),
                    "SHUTDOWN" => from_qmp.send(Event::Down(reason.into())),
                    _ => Ok(()),
                };
            },
        )
        .context("QEMU did not start")?;
        if machine.device == Device::Simplefb {
            ramfb::light(
                process.connect(&dir.path().join(ramfb::SOCKET))?,
                machine.size,
            )?;
        }
        let port = process.connect(&dir.path().join(qemu::LINK))?;
        // A guest that has stopped reading must not block the host for ever.
        port.set_write_timeout(Some(machine.kernel.patience() * 6))?;
        let end = |port| -> Result<_> {
            let memory = (machine.device == Device::Raspi).then(|| raspi::memory(dir.path()));
            Ok(Link {
                port,
                memory: memory.transpose()?,
            })
        };
        let (mut from_guest, link) = (end(port.try_clone()?)?, end(port)?);
        thread::spawn(move || {
            while let Ok(frame) = from_guest.receive() {
                let _ = sender.send(Event::Request(frame));
            }
            let _ = sender.send(Event::Gone);
        });

        let viewers = qemu::vnc_heads(setup)
            .map(|head| Viewer::new(process.connect(&qemu::vnc_socket(dir.path(), head))?))
            .collect::<Result<Vec<_>>>()?;
        // Only the first head of each card starts out connected.
        let first = |head| {
            if head % machine.heads == 0 {
                machine.size
            } else {
                (0, 0)
            }
        };
        let windows = (0..machine.cards * machine.heads).map(first).collect();
        let mut log = KernelLog::open(&dir.path().join(qemu::LOG))?;
        if device.is_some() {
            log.add_device(&dir.path().join(vhost_user::LOG))?;
        }
        let name = setup.name();
        let mut vm = Self {
            machine,
            name,
            qmp,
            link,
            events,
            log,
            viewers,
            windows,
            trace,
            follows_cursor: false,
            unplugged,
            process,
            _device: device,
            dir,
        };
        vm.restore()?;
        vm.qmp.run("cont", json!({}))?;
        Ok(vm)
    }
}
