// SPDX-License-Identifier: GPL-2.0

//! Showing the native driver's text console, on the first seat's outputs alone.

use super::{attachment::Attachment, gpu::Gpu, legacy::contested_heads, wiring::Share};
use crate::kapi::{
    drm::{
        kms::{bit, indices},
        proxy::Console,
    },
    vt,
};
use kernel::{
    prelude::*,
    sync::atomic::{Acquire, Full},
};

/// Stops fbdev from setting modes. It may be set up after the card appears, so this is repeated.
pub(super) fn take_over(attachment: &Attachment) {
    let note =
        |console: Console<'_>| attachment.gpu.lock().console = Some(console.framebuffer.id());
    attachment.client.with_console(note);
}

/// Shows the console if it is due: a terminal is in text mode, and the first seat has no master.
pub(super) fn follow(attachment: &Attachment) {
    take_over(attachment);
    let (gpu, client) = (&attachment.gpu, &attachment.client);
    let Ok(card) = attachment.first_card() else {
        return;
    };
    let show = |console: &Console<'_>| {
        gpu.is_console_due.xchg(false, Full);
        if let Err(error) = show(gpu, console) {
            dev_dbg!(gpu.native.parent(), "cannot show the console: {error:?}\n");
        }
    };
    if client.take_forced_restore() {
        client.with_console(|console| show(&console));
    } else if gpu.is_console_due.load(Acquire)
        && card.without_master(|| attachment.alarm.arm()).is_some()
        && vt::is_in_text_mode()
    {
        client.with_console(|console| card.without_master(|| show(&console)));
    }
}

fn show(gpu: &Gpu, console: &Console<'_>) -> Result {
    let [share, ..] = gpu.lock().shares();
    let connectors = gpu.lock().objects.connectors(share.heads)?;
    connectors
        .iter()
        .for_each(|(_, connector)| connector.probe());
    let wiring = gpu.wiring()?;
    let heads = share.heads & wiring.connected;
    let heads = heads & !contested_heads(gpu, heads, share.heads)?;
    let pairs = || wiring.assign(Share { heads, ..share });

    let kept = pairs().filter(|(head, crtc)| wiring.current[*head] == bit(*crtc));
    let kept: u32 = kept.map(|(_, crtc)| bit(crtc)).sum();
    // Each CRTC has its own commit, so that one output's failure does not keep the others dark.
    let mut result = Ok(());
    let objects_of = |crtc| gpu.lock().objects.of_crtcs(bit(crtc));
    for crtc in indices(share.crtcs) {
        result = result.and(gpu.native.clear(objects_of(crtc)));
    }
    for crtc in indices(share.crtcs & !kept) {
        result = result.and(gpu.native.turn_off(objects_of(crtc)));
    }
    for (head, crtc) in pairs() {
        for (_, connector) in connectors.iter().filter(|(other, _)| *other == head) {
            result = result.and(connector.show(crtc, &console.framebuffer));
        }
    }
    result
}
