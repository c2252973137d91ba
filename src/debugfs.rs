// SPDX-License-Identifier: GPL-2.0

//! The device's files in debugfs. They are no stable interface.

use super::{lifecycle::Hook, stats::Counters, Device, Ochre};
use crate::kapi::drm::DebugFile;
use kernel::{seq_file::SeqFile, seq_print};

pub(super) const FILES: &[DebugFile<Ochre>] = &[
    (c"ochre_handles", open_files),
    (c"ochre_hooks", hooks),
    #[cfg(CONFIG_DRM_OCHRE_LEASES)]
    (c"ochre_leases", super::lease::print),
    (c"ochre_stats", stats),
];

fn open_files(device: &Device, out: &SeqFile) {
    device.open_files().for_each(|client| {
        let opener = &client.opener;
        let node = if opener.render_node {
            "render"
        } else {
            "primary"
        };
        seq_print!(
            out,
            "client={} node={node} pid={}\n",
            opener.client,
            opener.pid
        );
    });
}

fn hooks(device: &Device, out: &SeqFile) {
    let log = device.hooks.lock();
    for hook in Hook::ALL {
        seq_print!(out, "{} {}\n", hook.name(), log.count(hook));
    }
    seq_print!(out, "recent");
    log.recent()
        .for_each(|hook| seq_print!(out, " {}", hook.name()));
    seq_print!(out, "\n");
}

fn stats(device: &Device, out: &SeqFile) {
    device.hardware.stats.print(out);
    if let Some(counters) = &device.hardware.counters {
        counters.print(out);
    }
}
