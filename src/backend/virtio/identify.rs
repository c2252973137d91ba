// SPDX-License-Identifier: GPL-2.0

//! Telling hosts apart.
//!
//! A 2D device has no name, and no way to read pixels back. But implementations answer harmless
//! test commands differently. A host is recognised only if its transport is QEMU's and every answer
//! matches, including at least one error. No test changes what is on a screen.

use super::{
    channel::Channel,
    gpu::Offer,
    host::Host,
    protocol::{self, *},
};
use crate::driver::display::rect::Rect;
use crate::kapi::virtio::BlankPage;
use kernel::{prelude::*, time::Delta};

/// A resource id that no head uses, and that another driver will not have left behind.
const SCRATCH: u32 = 1 << 30;

/// How long an unknown host has to show that it serves the cursor queue. A host that is just slow
/// gets a composed cursor, which looks the same.
const CURSOR_TIMEOUT: Delta = Delta::from_millis(250);

/// Sends one command, and returns the type of its reply.
fn ask(control: &Channel, command: impl FnOnce(&mut Batch) -> Result) -> Result<u32> {
    let mut batch = Batch::new();
    command(&mut batch)?;
    let answers = control.exchange(0, batch.finish())?;
    protocol::reply_type(&answers.first().ok_or(EIO)?.reply)
}

fn create_scratch(batch: &mut Batch) -> Result {
    batch.push(create_2d(SCRATCH, CURSOR_FORMAT, (1, 1)))
}

pub(super) fn host(control: &Channel, offer: &Offer) -> Result<Host> {
    if !offer.on_qemu {
        return Ok(Host::Unknown);
    }
    let page = BlankPage::new(&offer.dma)?;
    if ask(control, create_scratch)? != OK_NODATA {
        return Ok(Host::Unknown);
    }
    let host = examine(control, offer, &page);
    ask(control, |batch| batch.push(unref(SCRATCH)))?;
    host
}

/// The commands are ordered so that `vhost-user-gpu` gets none that it would log.
fn examine(control: &Channel, offer: &Offer, page: &BlankPage) -> Result<Host> {
    // QEMU does not tell a device in another process how many scanouts it has.
    let beyond = ask(control, |batch| {
        batch.push(set_scanout(offer.scanouts as u32, 0, Rect::default()))
    })?;
    if offer.has_3d {
        // rutabaga, which is in most other hosts, has one error code for everything.
        let is_qemu = beyond == ERR_INVALID_SCANOUT_ID
            && ask(control, create_scratch)? == ERR_INVALID_RESOURCE_ID;
        return Ok(if is_qemu {
            Host::QemuVirgl
        } else {
            Host::Unknown
        });
    }

    // rutabaga lets one backing replace another.
    let attach = || {
        ask(control, |batch| {
            batch.attach_segments(SCRATCH, 1, [page.segment()].into_iter())
        })
    };
    if (attach()?, attach()?) != (OK_NODATA, ERR_UNSPEC) {
        return Ok(Host::Unknown);
    }
    let detach = || ask(control, |batch| batch.push(detach_backing(SCRATCH)));
    Ok(match beyond {
        OK_NODATA => Host::VhostUserGpu,
        // With 16 scanouts, both refuse one more.
        ERR_INVALID_SCANOUT_ID => match (detach()?, detach()?) {
            (OK_NODATA, ERR_UNSPEC) => Host::Qemu,
            (OK_NODATA, ERR_INVALID_RESOURCE_ID) => Host::VhostUserGpu,
            _ => Host::Unknown,
        },
        _ => Host::Unknown,
    })
}

/// Whether the host serves its cursor queue. An unknown one is asked to hide the first cursor.
pub(super) fn draws_cursor(cursor: &Channel, host: Host) -> Result<bool> {
    if host != Host::Unknown {
        return Ok(true);
    }
    let mut batch = Batch::new();
    let nowhere = CursorPlace::default();
    batch.push(protocol::cursor(Command::MoveCursor, 0, 0, nowhere))?;
    match cursor.exchange_within(CURSOR_TIMEOUT, 0, batch.finish()) {
        Err(error) if error == ETIMEDOUT => Ok(false),
        answers => answers.map(|_| true),
    }
}
