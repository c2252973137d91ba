// SPDX-License-Identifier: GPL-2.0

//! What a camera points at, and who may look through it.

use crate::driver::{display::frame::Frame, Device};
use crate::kapi::{drm::file::is_admin, user::User};
use kernel::sync::aref::ARef;

/// One head.
pub(crate) struct Screen {
    pub(super) device: ARef<Device>,
    pub(super) head: usize,
    follows_head: bool,
}

impl Screen {
    /// The head as this seat has it. It is dark while another seat has the hardware.
    pub(super) fn of(device: &Device, head: usize) -> Self {
        Self {
            device: device.into(),
            head,
            follows_head: false,
        }
    }

    pub(crate) fn on_any_seat(device: &Device, head: usize) -> Self {
        Self {
            follows_head: true,
            ..Self::of(device, head)
        }
    }

    /// The device whose head is to be read now.
    pub(super) fn holder(&self) -> ARef<Device> {
        let holder = self
            .follows_head
            .then(|| self.device.seats.holder_of(self.head));
        holder.flatten().unwrap_or_else(|| self.device.clone())
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Audience {
    /// Whoever may open the node.
    Anyone,
    /// This user alone, who sees no other user's desktop.
    Owner(User),
}

impl Audience {
    pub(crate) fn owner(self) -> Option<User> {
        match self {
            Self::Anyone => None,
            Self::Owner(owner) => Some(owner),
        }
    }

    pub(super) fn admits_caller(self) -> bool {
        let is_owner = self.owner().is_none_or(|owner| owner == User::current());
        is_owner || is_admin()
    }

    /// Root's pictures count as everyone's: it runs signs, and some X servers.
    pub(super) fn may_see(self, frame: &Frame) -> bool {
        let owner = self.owner().filter(|owner| *owner != User::root());
        let mut authors = frame.layers().iter().map(|layer| layer.author);
        owner.is_none_or(|owner| authors.all(|author| [owner, User::root()].contains(&author)))
    }
}
