// SPDX-License-Identifier: GPL-2.0

//! The ioctl that keeps input devices from the text console.

use super::Mute;
use crate::driver::{
    ioctl::{at_most, must_be_zero, user_slice},
    Caller, Ochre,
};
use crate::kapi::{
    drm::{ioctl::Handler, refuse},
    uapi::drm_ochre_mute_console,
};
use kernel::prelude::*;

const MAX_DEVICES: usize = 256;

impl Handler<Ochre> for drm_ochre_mute_console {
    fn handle(&mut self, caller: &Caller) -> Result {
        must_be_zero(self.flags)?;
        let count = at_most(self.count, MAX_DEVICES, "input devices")?;
        let mut fds = user_slice(self.fds, count * size_of::<u32>())?.reader();
        let mut mutes = KVec::with_capacity(count, GFP_KERNEL_ACCOUNT)?;
        for _ in 0..count {
            let fd = fds.read()?;
            let mute = Mute::new(fd).map_err(|error| {
                refuse!(Driver, error, "fd {fd} is no input device of the caller's")
            })?;
            if let Some(mute) = mute {
                mutes.push(mute, GFP_KERNEL_ACCOUNT)?;
            }
        }
        let client = caller.state().opener.client;
        caller.device().mutes.lock().replace(client, mutes)
    }
}
