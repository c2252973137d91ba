// SPDX-License-Identifier: GPL-2.0

//! The card that has no hardware, and the monitors that are plugged into it.

use super::{socket::Socket, Wish, MAX_MONITORS};
use crate::driver::{
    capture::{Audience, CameraNode, Screen},
    device::Card,
    display::monitor::Monitor,
    hardware::Hardware,
    seat::Name,
    Device, Ochre,
};
use crate::kapi::{
    control::FileId,
    drm::{kms::Timing, refuse},
    platform::Child,
    uapi::{drm_ochre_monitor, DRM_OCHRE_BACKEND_VIRTUAL},
};
use kernel::{prelude::*, str::CString, sync::aref::ARef};

pub(super) struct Plugged {
    pub(super) name: Name,
    /// The file with which it goes.
    pub(super) holder: Option<FileId>,
    timing: Timing,
    audience: Audience,
    camera: CameraNode,
}

/// Dropping this unplugs it, in the order of the fields.
pub(super) struct VirtualCard {
    /// By head.
    heads: KVec<(Socket, Option<Plugged>)>,
    /// That of the first seat.
    device: ARef<Device>,
    card: Card,
    parent: Child,
}

impl VirtualCard {
    pub(super) fn new() -> Result<Self> {
        let mut heads = KVec::with_capacity(MAX_MONITORS, GFP_KERNEL)?;
        for _ in 0..MAX_MONITORS {
            heads.push((Socket::new()?, None), GFP_KERNEL)?;
        }
        let hardware = Hardware {
            is_virtual: true,
            ..Hardware::new(DRM_OCHRE_BACKEND_VIRTUAL)?
        };
        let parent = Child::of_platform(c"ochre.monitors")?;
        let sockets = heads.iter().map(|(socket, _)| socket.clone());
        let device = Ochre::create(parent.device(), hardware, sockets, 0)?;
        Ok(Self {
            card: Card::register(device.clone())?,
            heads,
            device,
            parent,
        })
    }

    pub(super) fn number(&self) -> u32 {
        self.device.drm().card_number()
    }

    fn head_of(&self, name: Name) -> Option<usize> {
        let mut heads = self.heads.iter();
        heads.position(|(_, plugged)| plugged.as_ref().is_some_and(|it| it.name == name))
    }

    /// Returns the head, which is `wanted` or else the first that is free.
    pub(super) fn add(
        &mut self,
        wish: Wish,
        wanted: Option<usize>,
        holder: Option<FileId>,
    ) -> Result<usize> {
        let name = wish.name;
        if self.head_of(name).is_some() {
            return Err(refuse!(Driver, EEXIST, "there is a monitor {name} already"));
        }
        let mut heads = self.heads.iter().enumerate();
        let (head, _) = heads
            .find(|(head, (_, plugged))| plugged.is_none() && wanted.is_none_or(|it| it == *head))
            .ok_or_else(|| refuse!(Driver, ENOSPC, "no head is free for {name}"))?;
        let plugged = Plugged {
            name,
            holder,
            timing: wish.timing,
            audience: wish.audience,
            camera: self.camera(head, &wish)?,
        };
        self.heads[head].1 = Some(plugged);
        self.plug(head, wish.monitor);
        Ok(head)
    }

    fn camera(&self, head: usize, wish: &Wish) -> Result<CameraNode> {
        let label = CString::try_from_fmt(fmt!("{}", wish.name))?;
        let screen = Screen::on_any_seat(&self.device, head);
        let camera = CameraNode::new(self.parent.device(), &label, screen, wish.audience)?;
        camera.follow(wish.timing);
        Ok(camera)
    }

    /// Gives a monitor another mode and EDID. Its camera stays, unless it gets another owner.
    pub(super) fn replace(&mut self, wish: Wish) -> Result<usize> {
        let name = wish.name;
        let head = self.head_of(name);
        let head = head.ok_or_else(|| refuse!(Driver, ENOENT, "there is no monitor {name}"))?;
        let is_kept = |plugged: &Plugged| plugged.audience == wish.audience;
        let is_kept = self.heads[head].1.as_ref().is_some_and(is_kept);
        let camera = (!is_kept).then(|| self.camera(head, &wish)).transpose()?;
        if let Some(plugged) = &mut self.heads[head].1 {
            (plugged.timing, plugged.audience) = (wish.timing, wish.audience);
            match camera {
                Some(camera) => plugged.camera = camera,
                None => plugged.camera.follow(wish.timing),
            }
        }
        self.plug(head, wish.monitor);
        Ok(head)
    }

    /// Unplugs the monitors that `is_chosen` picks, and returns whether there was one.
    pub(super) fn remove(&mut self, is_chosen: impl Fn(&Plugged) -> bool) -> bool {
        let mut has_removed = false;
        for head in 0..self.heads.len() {
            if self.heads[head].1.take_if(|it| is_chosen(it)).is_some() {
                self.plug(head, Monitor::default());
                has_removed = true;
            }
        }
        has_removed
    }

    fn plug(&self, head: usize, monitor: Monitor) {
        self.heads[head].0.plug(monitor);
        self.card.rescan_now(head);
    }

    pub(super) fn entries(&self) -> Result<KVec<drm_ochre_monitor>> {
        let mut entries = KVec::new();
        for (head, (_, plugged)) in (0..).zip(&self.heads) {
            let Some(plugged) = plugged else { continue };
            let entry = drm_ochre_monitor {
                name: plugged.name.field(),
                width: plugged.timing.size.width.into(),
                height: plugged.timing.size.height.into(),
                refresh_hz: plugged.timing.refresh_hz.into(),
                user: plugged.audience.owner().map_or(0, |user| user.uid()),
                head,
                card: self.number(),
                camera: plugged.camera.number(),
                pad: 0,
            };
            entries.push(entry, GFP_KERNEL)?;
        }
        Ok(entries)
    }
}
