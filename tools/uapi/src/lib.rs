// SPDX-License-Identifier: GPL-2.0

//! `uapi/ochre_drm.h` in Rust, for `ochrectl` and the tests. A guest test compares the two.

use rustix::ioctl::{Opcode, opcode};

const DRM_IOCTL_BASE: u8 = b'd';
const DRM_COMMAND_BASE: u8 = 0x40;

/// The struct that one of Ochre's ioctls reads and writes.
pub trait Argument {
    /// That ioctl's `DRM_IOCTL_OCHRE_*` number.
    const OPCODE: Opcode;
    /// Its number on a proxy, and on `/dev/ochre`.
    const PROXY_OPCODE: Opcode;
}

macro_rules! constants {
    ($($name:ident = $value:expr,)*) => {
        $(pub const $name: u32 = $value;)*
        /// Every constant, by its name in the header less `DRM_OCHRE_`.
        pub const CONSTANTS: &[(&str, u32)] = &[$((stringify!($name), $value)),*];
    };
}

macro_rules! field_type {
    ($kind:ty) => {
        $kind
    };
    ($kind:ty, $length:ident) => {
        [$kind; $length as usize]
    };
}

macro_rules! requests {
    ($(
        $request:ident = $nr:literal,
        $name:ident { $($field:ident: $kind:ty $([$length:ident])?),* }
    )*) => {
        $(
            #[repr(C)]
            #[derive(Clone, Copy, Debug, Default)]
            pub struct $name { $(pub $field: field_type!($kind $(, $length)?)),* }
            impl Argument for $name {
                const OPCODE: Opcode =
                    opcode::read_write::<Self>(DRM_IOCTL_BASE, DRM_COMMAND_BASE + $nr);
                const PROXY_OPCODE: Opcode =
                    opcode::read_write::<Self>(PROXY_IOCTL_BASE as u8, DRM_COMMAND_BASE + $nr);
            }
        )*
        /// Every ioctl: its name, its number, and its struct's fields as C declares them.
        pub const REQUESTS: &[(&str, u32, &[&str])] = &[$((
            stringify!($request),
            $nr,
            &[$(concat!(
                "__", stringify!($kind), " ", stringify!($field),
                $("[DRM_OCHRE_", stringify!($length), "]",)? ";"
            )),*],
        )),*];
    };
}

constants! {
    PARAM_UAPI_VERSION = 0,
    PARAM_BACKEND = 1,
    PARAM_HEADS = 2,
    PARAM_MAX_BUFFER_SIZE = 3,
    PARAM_MAX_WIDTH = 4,
    PARAM_MAX_HEIGHT = 5,
    PARAM_MAX_LEASE_DEPTH = 6,
    PARAM_OPEN_HANDLES = 7,
    PARAM_IS_SINGULAR = 8,
    PARAM_MAX_SEATS = 9,
    UAPI_VERSION = 4,
    BACKEND_VIRTIO = 1,
    BACKEND_BOCHS = 2,
    BACKEND_FIRMWARE = 3,
    BACKEND_RASPBERRYPI = 4,
    BACKEND_PROXY = 5,
    BACKEND_VIRTUAL = 6,
    LEASE_EXCLUSIVE = 1,
    LEASE_SUBLEASE = 2,
    LEASE_KEEP_LESSOR = 4,
    LEASE_NOTIFY = 8,
    LEASE_HOTPLUG = 16,
    LEASE_KEEP_PICTURE = 32,
    SEAT_NAME_LEN = 32,
    EVENT_LESSEE_CLOSED = 0x8000_0000,
    PROXY_IOCTL_BASE = 0xdc,
    NO_RENDER_NODE = 0xffff_ffff,
    MAX_PROXY_HEADS = 32,
    MAX_MONITORS = 16,
    ANY_HEAD = 0xffff_ffff,
    MONITOR_REPLACE = 1,
    MONITOR_WHILE_OPEN = 2,
    MOUNT_TEMPORARY = 1,
    MOUNT_TEST_ONLY = 2,
}

requests! {
    GET_PARAM = 0x20, GetParam { param: u32, pad: u32, value: u64 }
    GEM_CREATE = 0x21, GemCreate { size: u64, flags: u32, handle: u32 }
    GEM_MMAP_OFFSET = 0x22, GemMmapOffset { handle: u32, pad: u32, offset: u64 }
    RECLAIM = 0x23, Reclaim { flags: u32, pad: u32 }
    CHANGE_LEASE = 0x24, ChangeLease {
        object_ids: u64, object_count: u32, lessee_id: u32, flags: u32, pad: u32
    }
    ADD_SEAT = 0x25, AddSeat {
        name: u8[SEAT_NAME_LEN], heads: u32, flags: u32, card: u32, pad: u32
    }
    MOVE_HEADS = 0x26, MoveHeads { name: u8[SEAT_NAME_LEN], heads: u32, flags: u32 }
    REMOVE_SEAT = 0x27, RemoveSeat { name: u8[SEAT_NAME_LEN], flags: u32, pad: u32 }
    LIST_SEATS = 0x28, ListSeats { seats: u64, count: u32, pad: u32 }
    MUTE_CONSOLE = 0x29, MuteConsole { fds: u64, count: u32, flags: u32 }
    ATTACH = 0x2a, Attach { card_fd: u32, render_fd: u32, flags: u32, card: u32 }
    LIST_HEADS = 0x2b, ListHeads { connector_ids: u32[MAX_PROXY_HEADS] }
    SET_MONITOR = 0x2c, SetMonitor {
        name: u8[SEAT_NAME_LEN], edid: u64, edid_size: u32, width: u32, height: u32,
        refresh_hz: u32, user: u32, flags: u32, head: u32, card: u32
    }
    REMOVE_MONITOR = 0x2d, RemoveMonitor { name: u8[SEAT_NAME_LEN], flags: u32, pad: u32 }
    LIST_MONITORS = 0x2e, ListMonitors { monitors: u64, count: u32, pad: u32 }
    ADOPT_LESSOR = 0x2f, AdoptLessor { flags: u32, fd: u32 }
    SET_MOUNT = 0x30, SetMount {
        head: u32, flags: u32, degrees: u32, width: u32, height: u32,
        left: u32, right: u32, top: u32, bottom: u32, pad: u32
    }
    GET_MOUNT = 0x31, GetMount {
        head: u32, flags: u32, degrees: u32, width: u32, height: u32,
        left: u32, right: u32, top: u32, bottom: u32, pad: u32
    }
    GET_PICTURE = 0x32, GetPicture {
        pixels: u64, size: u64, head: u32, flags: u32, width: u32, height: u32
    }
    ADD_CARD = 0x33, AddCard { flags: u32, card: u32 }
}

/// `struct drm_ochre_seat`.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SeatEntry {
    pub name: [u8; SEAT_NAME_LEN as usize],
    pub heads: u32,
    pub leased_heads: u32,
    pub card: u32,
    pub pad: u32,
}

/// `struct drm_ochre_monitor`.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct MonitorEntry {
    pub name: [u8; SEAT_NAME_LEN as usize],
    pub width: u32,
    pub height: u32,
    pub refresh_hz: u32,
    pub user: u32,
    pub head: u32,
    pub card: u32,
    pub camera: u32,
    pub pad: u32,
}
