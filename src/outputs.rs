// SPDX-License-Identifier: GPL-2.0

//! The ioctls that mount an output, and that read what it shows.

use super::{
    display::{
        compose::{Canvas, Composer},
        frame::PlaneMask,
        mount::Mount,
        packing::Packing,
        rect::Rect,
        Head, Mounts, MAX_FRAMEBUFFER,
    },
    ioctl::{must_be_zero, user_slice},
    lease, Caller, Device, File, Ochre,
};
use crate::kapi::{
    drm::{
        file::is_admin,
        ioctl::Handler,
        kms::{internals::lease::Tree, Margins, ModeObject, ModeRange, ObjectSet, Size},
        refuse,
    },
    memory::Sink,
    uapi::*,
};
use kernel::{prelude::*, sync::atomic::Relaxed};

const MODES: ModeRange = ModeRange::between(Size::new(64, 64), MAX_FRAMEBUFFER);

fn find_head(caller: &Caller, index: u32) -> Result<&Head> {
    let head = caller.device().head(index as usize);
    head.ok_or_else(|| refuse!(Driver, ENXIO, "there is no head {index}"))
}

impl drm_ochre_set_mount {
    fn parse(&self, head: &Head) -> Result<Mount> {
        let invalid = |fault: &str| refuse!(Driver, EINVAL, "head {}: {fault}", self.head);
        if ![0, 90, 180, 270].contains(&self.degrees) {
            return Err(invalid("the angle is not 0, 90, 180 or 270"));
        }
        let narrow = |value: u32| u16::try_from(value).unwrap_or(u16::MAX);
        let mode = Size::new(narrow(self.width), narrow(self.height));
        let mode = Some(mode).filter(|mode| *mode != Size::default());
        if mode.is_some_and(|mode| !MODES.contains(mode)) {
            return Err(invalid("the mode is not from 64x64 to 8192x8192"));
        }
        let [left, right, top, bottom] = [self.left, self.right, self.top, self.bottom].map(narrow);
        let monitor = head.native_size();
        if left.max(right) >= monitor.width / 2 || top.max(bottom) >= monitor.height / 2 {
            return Err(refuse!(
                Driver,
                ERANGE,
                "a margin reaches the middle of the monitor"
            ));
        }
        Ok(Mount {
            quarter_turns: ((360 - self.degrees) / 90 % 4) as u8,
            mode,
            margins: Margins {
                left,
                right,
                top,
                bottom,
            },
        })
    }
}

impl Handler<Ochre> for drm_ochre_set_mount {
    fn handle(&mut self, caller: &Caller) -> Result {
        let known = DRM_OCHRE_MOUNT_TEMPORARY | DRM_OCHRE_MOUNT_TEST_ONLY;
        must_be_zero(self.flags & !known | self.pad)?;
        let (device, head) = (caller.device(), find_head(caller, self.head)?);
        if self.flags & DRM_OCHRE_MOUNT_TEST_ONLY != 0 {
            return self.parse(head).map(drop);
        }
        let objects = device.drm().objects_of(head.index());
        let crtc = ObjectSet::from(ModeObject::Crtc(head.index()));
        let is_temporary = self.flags == DRM_OCHRE_MOUNT_TEMPORARY;
        let is_allowed = match is_temporary {
            true => caller.is_current_master() && lease::usable(caller, crtc) == crtc,
            false => is_admin(),
        };
        if !is_allowed {
            return Err(refuse!(Driver, EACCES, "the caller may not mount the head"));
        }
        if !is_temporary && lease::leased(device).intersects(objects) {
            return Err(refuse!(Driver, EBUSY, "the head is leased"));
        }
        let mount = self.parse(head)?;
        head.check_mount(device, &mount)?;

        let client = caller.state();
        client.has_mounted.store(true, Relaxed);
        let has_other_modes = head.remount(device, |mounts| match is_temporary {
            true => {
                let entry = (client.opener.client, mount);
                mounts.temporary = Some(entry).filter(|_| mount != mounts.lasting);
            }
            false => *mounts = Mounts::lasting(mount),
        });
        if has_other_modes && !is_temporary {
            head.replug(device);
        }
        if !is_temporary {
            device.seats.with_registration(device, |display| {
                if has_other_modes {
                    display.stop_console();
                }
                display.start_console();
            });
        }
        if has_other_modes {
            device.drm().announce_hotplug();
        }
        Ok(())
    }
}

/// Ends a temporary mount whose setter has lost the head, as after a VT switch. Whoever has the head
/// now probes it before using it.
pub(super) fn end_stale_mount(device: &Device, head: &Head) {
    let Some((client, _)) = head.mounts().temporary else {
        return;
    };
    let crtc = ObjectSet::from(ModeObject::Crtc(head.index()));
    let setter = device
        .drm()
        .member_of_client(client)
        .filter(|it| it.is_current());
    if setter.is_none_or(|it| it.records().held(it.id(), crtc).is_empty()) {
        head.remount(device, |all| {
            _ = all.temporary.take_if(|(setter, _)| *setter == client)
        });
    }
}

/// Ends a closing file's temporary mounts.
pub(super) fn close(file: &File) {
    let (device, client) = (file.device(), file.state());
    if !client.has_mounted.load(Relaxed) {
        return;
    }
    let is_own = |(setter, _): &mut (u64, Mount)| *setter == client.opener.client;
    let heads = device.heads.iter();
    let changed = heads.filter(|it| it.remount(device, |all| _ = all.temporary.take_if(is_own)));
    if changed.count() != 0 {
        device.drm().announce_hotplug();
    }
}

impl Handler<Ochre> for drm_ochre_get_mount {
    fn handle(&mut self, caller: &Caller) -> Result {
        must_be_zero(self.flags & !DRM_OCHRE_MOUNT_TEMPORARY | self.pad)?;
        let mounts = find_head(caller, self.head)?.mounts();
        let mount = match self.flags {
            DRM_OCHRE_MOUNT_TEMPORARY => mounts.current(),
            _ => &mounts.lasting,
        };
        let (mode, margins) = (mount.mode.unwrap_or_default(), mount.margins);
        self.degrees = (360 - 90 * u32::from(mount.quarter_turns)) % 360;
        (self.width, self.height) = (mode.width.into(), mode.height.into());
        (self.left, self.right) = (margins.left.into(), margins.right.into());
        (self.top, self.bottom) = (margins.top.into(), margins.bottom.into());
        Ok(())
    }
}

impl Handler<Ochre> for drm_ochre_get_picture {
    fn handle(&mut self, caller: &Caller) -> Result {
        must_be_zero(self.flags)?;
        let (head, is_admin) = (find_head(caller, self.head)?, is_admin());
        let (size, mut pixels) = head.read(|frame| {
            if !is_admin && !lease::may_watch(caller, head.index(), frame) {
                return Err(refuse!(Driver, EACCES, "the file does not hold the head"));
            }
            let size = frame.size.unwrap_or_default();
            let (whole, packing) = (Rect::whole(size), Packing::XRGB);
            let bytes = whole.area() * packing.bytes();
            if bytes as u64 > self.size {
                return Ok((size, KVVec::new()));
            }
            let mut pixels = KVVec::<u32>::zeroed(whole.area(), GFP_KERNEL_ACCOUNT)?;
            let canvas = Canvas {
                memory: &Sink::from(pixels.as_mut_bytes()),
                pitch: whole.columns().len() * packing.bytes(),
                packing,
            };
            Composer::new()?.compose(frame, PlaneMask::ALL, &[whole], &canvas)?;
            Ok((size, pixels))
        })?;
        (self.width, self.height) = (size.width.into(), size.height.into());
        let bytes = pixels.as_mut_bytes();
        user_slice(self.pixels, bytes.len())?
            .writer()
            .write_slice(bytes)
    }
}
