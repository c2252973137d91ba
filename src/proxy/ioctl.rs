// SPDX-License-Identifier: GPL-2.0

//! Ochre's own ioctls on a proxy. They have a type of their own there.

use super::{File, Request};
use crate::driver::{
    input::Mute,
    ioctl::{fill_array, must_be_zero},
    lease::rules::MAX_DEPTH,
    seat::{Name, MAX_SEATS},
};
use crate::kapi::{
    drm::{
        ioctl::{ANYONE, MASTER, RENDER_ALLOW, ROOT_ONLY},
        refuse,
    },
    uapi::{self, *},
};
use kernel::prelude::*;

/// The argument of an ioctl that Ochre serves on a proxy, and what the ioctl does with it.
pub(super) trait Handler: FromBytes + IntoBytes {
    fn handle(&mut self, file: &File) -> Result;
}

pub(super) fn serve<A: Handler>(request: &Request<'_>) -> Result {
    let mut argument = request.peek::<A>()?;
    argument.handle(request.file())?;
    request.amend(0, argument.as_mut_bytes())
}

pub(super) fn route(request: &Request<'_>) -> Result {
    const FOR_SEATS: u32 = ROOT_ONLY | RENDER_ALLOW;
    let (flags, serve): (_, fn(&Request<'_>) -> Result) =
        match request.ochre_number().ok_or(ENOTTY)? {
            uapi::DRM_OCHRE_GET_PARAM => (RENDER_ALLOW, serve::<drm_ochre_get_param>),
            uapi::DRM_OCHRE_RECLAIM => (ROOT_ONLY, serve::<drm_ochre_reclaim>),
            uapi::DRM_OCHRE_CHANGE_LEASE => (MASTER, serve::<drm_ochre_change_lease>),
            uapi::DRM_OCHRE_ADD_SEAT => (FOR_SEATS, serve::<drm_ochre_add_seat>),
            uapi::DRM_OCHRE_MOVE_HEADS => (FOR_SEATS, serve::<drm_ochre_move_heads>),
            uapi::DRM_OCHRE_REMOVE_SEAT => (FOR_SEATS, serve::<drm_ochre_remove_seat>),
            uapi::DRM_OCHRE_LIST_SEATS => (RENDER_ALLOW, serve::<drm_ochre_list_seats>),
            uapi::DRM_OCHRE_LIST_HEADS => (RENDER_ALLOW, serve::<drm_ochre_list_heads>),
            uapi::DRM_OCHRE_MUTE_CONSOLE => (ANYONE, serve::<drm_ochre_mute_console>),
            uapi::DRM_OCHRE_ADOPT_LESSOR => (ANYONE, serve::<drm_ochre_adopt_lessor>),
            unknown => return Err(refuse!(Driver, EINVAL, "a proxy has no ioctl {unknown:#x}")),
        };
    request.permit(flags)?;
    serve(request)
}

impl Handler for drm_ochre_get_param {
    fn handle(&mut self, file: &File) -> Result {
        must_be_zero(self.pad)?;
        let mut state = file.card().gpu.lock();
        let (seat, objects) = state.seat_of(file.card())?;
        self.value = match self.param {
            uapi::DRM_OCHRE_PARAM_UAPI_VERSION => DRM_OCHRE_UAPI_VERSION.into(),
            uapi::DRM_OCHRE_PARAM_BACKEND => DRM_OCHRE_BACKEND_PROXY.into(),
            uapi::DRM_OCHRE_PARAM_HEADS => objects.heads.iter().count() as u64,
            uapi::DRM_OCHRE_PARAM_MAX_LEASE_DEPTH => MAX_DEPTH as u64,
            uapi::DRM_OCHRE_PARAM_MAX_SEATS => MAX_SEATS as u64,
            uapi::DRM_OCHRE_PARAM_OPEN_HANDLES => seat.files.keys().count() as u64,
            uapi::DRM_OCHRE_PARAM_IS_SINGULAR => seat.files.keys().nth(1).is_none().into(),
            unknown => {
                return Err(refuse!(
                    Driver,
                    EINVAL,
                    "a proxy has no parameter {unknown}"
                ))
            }
        };
        Ok(())
    }
}

impl Handler for drm_ochre_add_seat {
    fn handle(&mut self, file: &File) -> Result {
        must_be_zero(self.flags | self.pad)?;
        let (card, name) = (file.card(), Name::parse(self.name)?);
        let proxies = &card.proxies;
        self.card = proxies.change(&card.gpu, |seats| seats.add(proxies, name, self.heads))?;
        Ok(())
    }
}

impl Handler for drm_ochre_move_heads {
    fn handle(&mut self, file: &File) -> Result {
        must_be_zero(self.flags)?;
        let (card, name) = (file.card(), Name::parse(self.name)?);
        card.proxies
            .change(&card.gpu, |seats| seats.move_heads(self.heads, name))
    }
}

impl Handler for drm_ochre_remove_seat {
    fn handle(&mut self, file: &File) -> Result {
        must_be_zero(self.flags | self.pad)?;
        let (card, name) = (file.card(), Name::parse(self.name)?);
        card.proxies.change(&card.gpu, |seats| seats.remove(name))
    }
}

impl Handler for drm_ochre_list_seats {
    fn handle(&mut self, file: &File) -> Result {
        must_be_zero(self.pad)?;
        let mut entries = KVec::new();
        for seat in file.card().gpu.lock().seats.iter() {
            let entry = drm_ochre_seat {
                name: seat.card.name.field(),
                heads: seat.objects.connectors,
                leased_heads: seat.leased().connectors,
                card: seat.card.number(),
                pad: 0,
            };
            entries.push(entry, GFP_KERNEL)?;
        }
        fill_array(self.seats, &mut self.count, &mut entries)
    }
}

impl Handler for drm_ochre_list_heads {
    fn handle(&mut self, file: &File) -> Result {
        let heads = &file.card().gpu.lock().objects.heads;
        for (number, id) in self.connector_ids.iter_mut().enumerate() {
            let head = heads.get(number).filter(|head| head.connector.is_some());
            *id = head.map_or(0, |head| head.id);
        }
        Ok(())
    }
}

impl Handler for drm_ochre_mute_console {
    fn handle(&mut self, file: &File) -> Result {
        let (card, mutes) = (file.card(), Mute::all(self)?);
        let mut state = card.gpu.lock();
        state
            .seat_of(card)?
            .0
            .mutes
            .replace(file.state().opener.client, mutes)
    }
}
