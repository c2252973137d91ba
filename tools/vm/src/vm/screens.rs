// SPDX-License-Identifier: GPL-2.0

//! Reading what the heads show, and resizing their windows.

use std::fs;
use std::time::Duration;

use anyhow::{Context, ensure};
use harness::host::Cursor;
use harness::{Device, Picture, Result};
use serde_json::json;

use super::{Vm, ppm};
use crate::display;
use crate::vnc::Viewer;

impl Vm {
    pub fn viewer(&self, head: u32) -> Result<&Viewer> {
        self.viewers
            .get(head as usize)
            .with_context(|| format!("there is no head {head} with a VNC server"))
    }

    /// What a head shows: on virtio what was flushed, and elsewhere what video memory holds.
    pub fn screen(&self, head: u32) -> Result<Picture> {
        if self.machine.device.is_virtio() && self.machine.device.has_vnc() {
            return self.viewer(head)?.screen();
        }
        // QEMU has only what `vhost-user-gpu` has flushed, so a dump serves there too.
        // Under emulation, VNC can miss the stores to a page that race with its own refresh.
        // The pause is that of a refresh, so that polling leaves the guest its time.
        std::thread::sleep(Duration::from_millis(30));
        self.screendump(head)
    }

    pub fn screens(&self) -> Result<Vec<Picture>> {
        if self.viewers.is_empty() {
            return Ok(vec![self.screendump(0)?]);
        }
        self.viewers.iter().map(Viewer::screen).collect()
    }

    pub fn resize(&mut self, head: u32, size: (u32, u32)) -> Result {
        ensure!(
            self.machine.device.is_virtio(),
            "only virtio heads follow their windows"
        );
        if size == (0, 0) && self.windows.get(head as usize) != Some(&size) {
            // QEMU ignores a size that it believes the window has, and at first it believes 0x0.
            self.viewer(head)?.resize(self.windows[head as usize])?;
        }
        self.viewer(head)?.resize(size)?;
        self.windows[head as usize] = size;
        Ok(())
    }

    pub fn screendump(&self, head: u32) -> Result<Picture> {
        let path = self.file("dump.ppm");
        let arguments = match display::console(&self.machine, head) {
            Some((card, head)) => json!({ "filename": path, "device": card, "head": head }),
            None => json!({ "filename": path }),
        };
        // QEMU's Raspberry Pi forgets a pan that comes while it redraws, and stays on the old frame.
        let pauses = self.machine.device == Device::Raspi;
        if pauses {
            self.qmp.run("stop", json!({}))?;
        }
        let dumped = self.qmp.run("screendump", arguments);
        if pauses {
            self.qmp.run("cont", json!({}))?;
        }
        dumped?;
        ppm::parse(&fs::read(path)?).context("QEMU's screendump is not a PPM file")
    }

    pub fn cursor(&self, head: u32) -> Result<Cursor> {
        let (image, hotspot) = self.viewer(head)?.cursor()?;
        self.catch_up_on_trace()?;
        let last = self
            .trace
            .events()
            .cursors
            .get(&(head % self.machine.heads))
            .copied();
        let (visible, position) = last.unwrap_or_default();
        Ok(Cursor {
            visible,
            position,
            hotspot,
            image,
        })
    }
}
