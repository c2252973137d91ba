// SPDX-License-Identifier: GPL-2.0

//! Monitors that exist only on demand, on a card that has no hardware.
//!
//! The card appears with the first monitor, and then stays: desktops follow a monitor that is
//! unplugged, but few survive losing a card.

mod card;
mod socket;

use super::{
    capture::Audience,
    display::{monitor::Monitor, MAX_FRAMEBUFFER},
    ioctl::{at_most, fill_array, must_be_zero, user_slice},
    seat::Name,
};
use crate::kapi::{
    control::{Access, Control, ControlNode, FileId},
    drm::{
        file::is_admin,
        kms::{ModeRange, Size, Timing, EDID_BLOCK},
        refuse, Argument,
    },
    uapi::{self, *},
    user::User,
};
use card::VirtualCard;
use kernel::{
    prelude::*,
    sync::{new_mutex, Arc, Mutex},
};

const MAX_MONITORS: usize = DRM_OCHRE_MAX_MONITORS as usize;
/// The format allows no more.
const MAX_EDID_BYTES: usize = 256 * EDID_BLOCK;
const MODES: ModeRange = ModeRange::between(Size::new(64, 64), MAX_FRAMEBUFFER);
const RATES: core::ops::RangeInclusive<u32> = 10..=1000;

/// `/dev/ochre-monitors`, and its card. Dropping this unplugs the card.
pub(crate) struct Service {
    _control: Pin<KBox<ControlNode<Monitors>>>,
}

impl Service {
    pub(crate) fn start() -> Result<Self> {
        let monitors = pin_init!(Monitors { card <- new_mutex!(None) });
        let monitors = Arc::pin_init(monitors, GFP_KERNEL)?;
        Ok(Self {
            _control: ControlNode::new(c"ochre-monitors", Access::Anyone, monitors)?,
        })
    }
}

#[pin_data]
struct Monitors {
    /// Held across every change. It is taken before any lock of the card.
    #[pin]
    card: Mutex<Option<VirtualCard>>,
}

/// A request for a monitor, once it has been checked.
struct Wish {
    name: Name,
    monitor: Monitor,
    timing: Timing,
    audience: Audience,
}

impl Wish {
    fn of(call: &drm_ochre_set_monitor) -> Result<Self> {
        let name = Name::parse(call.name)?;
        let side = |pixels: u32| u16::try_from(pixels).unwrap_or(0);
        let size = Size::new(side(call.width), side(call.height));
        if !MODES.contains(size) || !RATES.contains(&call.refresh_hz) {
            return Err(refuse!(Driver, ERANGE, "{name}: the mode is past a limit"));
        }
        let length = at_most(call.edid_size, MAX_EDID_BYTES, "bytes of EDID")?;
        let mut edid = KVec::new();
        user_slice(call.edid, length)?.read_all(&mut edid, GFP_KERNEL)?;
        let mut monitor = Monitor::connected(None, &edid)?;
        if monitor.edid != edid {
            return Err(refuse!(Driver, EINVAL, "{name}: that is no whole EDID"));
        }
        let timing = Timing {
            size,
            refresh_hz: call.refresh_hz as u16,
        };
        monitor.preferred = Some(timing);
        Ok(Self {
            name,
            monitor,
            timing,
            audience: Audience::Owner(User::from_uid(call.user)?),
        })
    }
}

impl Monitors {
    fn set(&self, call: &mut drm_ochre_set_monitor, file: FileId) -> Result {
        let known = DRM_OCHRE_MONITOR_REPLACE | DRM_OCHRE_MONITOR_WHILE_OPEN;
        must_be_zero(call.flags & !known)?;
        let wish = Wish::of(call)?;
        let head = (call.head != DRM_OCHRE_ANY_HEAD).then_some(call.head as usize);
        if head.is_some_and(|head| head >= MAX_MONITORS) {
            return Err(refuse!(Driver, ENXIO, "there are {MAX_MONITORS} heads"));
        }
        let holder = (call.flags & DRM_OCHRE_MONITOR_WHILE_OPEN != 0).then_some(file);
        let replaces = call.flags & DRM_OCHRE_MONITOR_REPLACE != 0;
        let mut slot = self.card.lock();
        let card = match &mut *slot {
            Some(card) => card,
            None if replaces => return Err(ENOENT),
            None => slot.insert(VirtualCard::new()?),
        };
        call.head = match replaces {
            true => card.replace(wish),
            false => card.add(wish, head, holder),
        }? as u32;
        call.card = card.number();
        Ok(())
    }

    fn add_card(&self, call: &mut drm_ochre_add_card) -> Result {
        must_be_zero(call.flags)?;
        call.card = match &mut *self.card.lock() {
            Some(card) => card.number(),
            none => none.insert(VirtualCard::new()?).number(),
        };
        Ok(())
    }

    fn remove(&self, call: &mut drm_ochre_remove_monitor) -> Result {
        must_be_zero(call.flags | call.pad)?;
        let name = Name::parse(call.name)?;
        let mut card = self.card.lock();
        let removed = (*card)
            .as_mut()
            .map(|card| card.remove(|it| it.name == name));
        match removed {
            Some(true) => Ok(()),
            _ => Err(refuse!(Driver, ENOENT, "there is no monitor {name}")),
        }
    }

    fn list(&self, call: &mut drm_ochre_list_monitors) -> Result {
        must_be_zero(call.pad)?;
        let entries = (*self.card.lock()).as_ref().map(VirtualCard::entries);
        let mut entries = entries.transpose()?.unwrap_or_default();
        fill_array(call.monitors, &mut call.count, &mut entries)
    }
}

fn serve<A: FromBytes + IntoBytes>(
    argument: &Argument,
    handle: impl FnOnce(&mut A) -> Result,
) -> Result {
    let mut call = argument.peek::<A>()?;
    handle(&mut call)?;
    argument.amend(0, call.as_mut_bytes())
}

impl Control for Monitors {
    fn ioctl(this: &Arc<Self>, file: FileId, argument: Argument) -> Result {
        match argument.ochre_number().ok_or(ENOTTY)? {
            uapi::DRM_OCHRE_LIST_MONITORS => serve(&argument, |call| this.list(call)),
            uapi::DRM_OCHRE_ADD_CARD
            | uapi::DRM_OCHRE_SET_MONITOR
            | uapi::DRM_OCHRE_REMOVE_MONITOR
                if !is_admin() =>
            {
                Err(EACCES)
            }
            uapi::DRM_OCHRE_ADD_CARD => serve(&argument, |call| this.add_card(call)),
            uapi::DRM_OCHRE_SET_MONITOR => serve(&argument, |call| this.set(call, file)),
            uapi::DRM_OCHRE_REMOVE_MONITOR => serve(&argument, |call| this.remove(call)),
            _ => Err(ENOTTY),
        }
    }

    fn close(&self, file: FileId) {
        if let Some(card) = &mut *self.card.lock() {
            card.remove(|plugged| plugged.holder == Some(file));
        }
    }
}
