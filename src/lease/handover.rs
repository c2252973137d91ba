// SPDX-License-Identifier: GPL-2.0

//! The pictures on planes that have changed hands.

use super::enforce;
use crate::driver::Device;
use crate::kapi::drm::kms::ObjectSet;
use kernel::time::{Delta, Instant, Monotonic};

/// How long a former holder's last frame may take to be rendered, before it is copied as it is.
const LAST_FRAME_TIMEOUT: Delta = Delta::from_millis(200);

/// Shows snapshots of the pictures that the former holders of `moved` left, so that they cannot
/// change them. The commits of those objects have been drained.
pub(super) fn finish(device: &Device, moved: ObjectSet) {
    guard_pictures(device, moved);
    for head in &device.heads {
        if moved.intersects(device.drm().objects_of(head.index())) {
            head.refresh(device);
        }
    }
}

/// Has each plane whose framebuffer is a former holder's show a snapshot of it.
fn guard_pictures(device: &Device, planes: ObjectSet) {
    let start = Instant::<Monotonic>::now();
    for plane in device.drm().planes_in(planes) {
        // The console has no client, and is on every head that no one has drawn on.
        let may_draw = |creator: Option<u64>| {
            creator.is_none_or(|client| enforce::may_client_use(device, client, plane))
        };
        device.with_framebuffer_of(plane.index(), |framebuffer| {
            let left = framebuffer.filter(|shown| !may_draw(shown.creator));
            for buffer in left.iter().flat_map(|shown| shown.buffers()) {
                let _ = buffer.wait_idle(false, LAST_FRAME_TIMEOUT - start.elapsed());
            }
            if let Some(head) = device.head(plane.head()) {
                head.guard_picture(device, plane.slot(), framebuffer, may_draw);
            }
        });
    }
}
