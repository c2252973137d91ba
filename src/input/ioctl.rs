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

impl Mute {
    /// Mutes each device that a call names.
    pub(in crate::driver) fn all(call: &drm_ochre_mute_console) -> Result<KVec<Self>> {
        must_be_zero(call.flags)?;
        let count = at_most(call.count, MAX_DEVICES, "input devices")?;
        let mut fds = user_slice(call.fds, count * size_of::<u32>())?.reader();
        let mut mutes = KVec::with_capacity(count, GFP_KERNEL_ACCOUNT)?;
        for _ in 0..count {
            let fd = fds.read()?;
            let mute = Self::new(fd).map_err(|error| {
                refuse!(Driver, error, "fd {fd} is no input device of the caller's")
            })?;
            if let Some(mute) = mute {
                mutes.push(mute, GFP_KERNEL_ACCOUNT)?;
            }
        }
        Ok(mutes)
    }
}

impl Handler<Ochre> for drm_ochre_mute_console {
    fn handle(&mut self, caller: &Caller) -> Result {
        let (client, mutes) = (caller.state().opener.client, Mute::all(self)?);
        caller.device().mutes.lock().replace(client, mutes)
    }
}
