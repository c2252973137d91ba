// SPDX-License-Identifier: GPL-2.0

//! Ochre's own ioctls as typed requests, with their structs and constants.

pub use ochre_uapi::*;

use crate::ioctl::{Query, Request};

pub const GET_PARAM: Request<GetParam> = Request::ochre();
pub const GEM_CREATE: Request<GemCreate> = Request::ochre();
pub const GEM_MMAP_OFFSET: Request<GemMmapOffset> = Request::ochre();
pub const RECLAIM: Request<Reclaim> = Request::ochre();
pub const CHANGE_LEASE: Request<ChangeLease> = Request::ochre();
pub const ADD_SEAT: Request<AddSeat> = Request::ochre();
pub const MOVE_HEADS: Request<MoveHeads> = Request::ochre();
pub const REMOVE_SEAT: Request<RemoveSeat> = Request::ochre();
pub const LIST_SEATS: Query<ListSeats> = Query::ochre();
pub const MUTE_CONSOLE: Request<MuteConsole> = Request::ochre();
pub const ATTACH: Request<Attach> = Request::on_control_node();
pub const SET_MONITOR: Request<SetMonitor> = Request::on_control_node();
pub const LIST_HEADS: Request<ListHeads> = Request::ochre();
pub const ADOPT_LESSOR: Request<AdoptLessor> = Request::ochre();
pub const SET_MOUNT: Request<SetMount> = Request::ochre();
pub const GET_MOUNT: Request<GetMount> = Request::ochre();
pub const GET_PICTURE: Query<GetPicture> = Query::ochre();
pub const ADD_CARD: Request<AddCard> = Request::on_control_node();
