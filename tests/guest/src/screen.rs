// SPDX-License-Identifier: GPL-2.0

//! Checks of what the host shows. A head must be one that the device's owner listed.

use harness::{host, machine};

use crate::{Format, Head, Outcome, Picture, paint};

/// Waits until a viewer sees exactly this picture, at the depth of the machine's screen.
#[track_caller]
pub fn expect(head: &Head, picture: &Picture) -> Outcome {
    match machine().depth {
        16 => host::expect_screen(head.index, &paint::quantize(picture, Format::Rgb565))?,
        _ => host::expect_screen(head.index, picture)?,
    }
    Ok(())
}

/// Waits until a head that is off shows nothing: black, but for a virtio host's grey notice.
#[track_caller]
pub fn expect_off(head: &Head) -> Outcome {
    let notice = machine().device.is_virtio();
    host::wait_screen(head.index, "the head to go dark", |seen| {
        let lit = || seen.pixels.iter().filter(|&&pixel| pixel & 0xff_ffff != 0);
        let grey = |&pixel: &u32| (pixel ^ (pixel >> 8)) & 0xffff == 0;
        lit().count() <= if notice { seen.pixels.len() / 50 } else { 0 } && lit().all(grey)
    })?;
    Ok(())
}
