// SPDX-License-Identifier: GPL-2.0
//! Calls to Ochre's own ioctls, and its events.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};

use drm::control::{LeaseId, RawResourceHandle, framebuffer};
pub use ochre_uapi::*;
use rustix::io::{Errno, retry_on_intr};
use rustix::ioctl::{Opcode, opcode};

use crate::card::{Card, Kind};

/// The terms of a lease, by bit position.
pub const TERM_NAMES: [&str; 6] = [
    "exclusive",
    "sublease",
    "keep-lessor",
    "notify",
    "hotplug",
    "keep-picture",
];
pub const USUAL_TERMS: u32 = LEASE_EXCLUSIVE | LEASE_SUBLEASE | LEASE_KEEP_LESSOR | LEASE_NOTIFY;

pub const MAX_SEATS: usize = 8;

type SeatName = [u8; SEAT_NAME_LEN as usize];

/// Issues the ioctl that takes a `T`, and returns the argument as the kernel left it. Refuses
/// another driver's card, on which the same number means something else.
///
/// # Safety
///
/// Each pointer in `argument` must be valid for as many items as its count says.
unsafe fn call<T: Argument>(card: &Card, argument: T) -> Result<T, Errno> {
    let opcode = match card.kind() {
        Kind::Ochre => T::OPCODE,
        Kind::Proxy => T::PROXY_OPCODE,
        Kind::Native => return Err(Errno::NOTTY),
    };
    // SAFETY: That is the number for this kind of card. The caller vouches for the pointers.
    unsafe { issue(card.as_fd(), opcode, argument) }
}

/// # Safety
///
/// As for [`call`]. On `file`, `opcode` reads and writes one `T`, or is unknown.
unsafe fn issue<T>(file: BorrowedFd, opcode: Opcode, mut argument: T) -> Result<T, Errno> {
    retry_on_intr(|| {
        // SAFETY: The caller vouches for all that the kernel reads and writes.
        match unsafe { libc::ioctl(file.as_raw_fd(), opcode as _, &raw mut argument) } {
            -1 => Err(Errno::from_io_error(&io::Error::last_os_error()).unwrap_or(Errno::IO)),
            _ => Ok(()),
        }
    })?;
    Ok(argument)
}

pub fn get_param(card: &Card, param: u32) -> io::Result<u64> {
    let argument = GetParam {
        param,
        ..GetParam::default()
    };
    // SAFETY: The argument holds no pointer.
    Ok(unsafe { call(card, argument) }?.value)
}

pub fn reclaim(card: &Card) -> io::Result<()> {
    // SAFETY: The argument holds no pointer.
    unsafe { call(card, Reclaim::default()) }?;
    Ok(())
}

pub fn change_lease(
    card: &Card,
    lessee: LeaseId,
    objects: &[RawResourceHandle],
    terms: u32,
) -> Result<(), Errno> {
    let argument = ChangeLease {
        object_ids: objects.as_ptr() as u64,
        object_count: objects.len().try_into().map_err(|_| Errno::INVAL)?,
        lessee_id: lessee.get(),
        flags: terms,
        pad: 0,
    };
    // SAFETY: The kernel reads `object_count` ids from `objects`, which outlives the call.
    unsafe { call(card, argument) }.map(drop)
}

/// The file of the card's master, if that has exited and only its leases keep it open.
pub fn adopt_lessor(card: &Card) -> Result<OwnedFd, Errno> {
    // SAFETY: The argument holds no pointer.
    let number = unsafe { call(card, AdoptLessor::default()) }?.fd;
    // SAFETY: The kernel has just made this descriptor, and nothing else owns it.
    Ok(unsafe { OwnedFd::from_raw_fd(number as i32) })
}

pub fn set_mount(card: &Card, request: SetMount) -> Result<(), Errno> {
    // SAFETY: The argument holds no pointer.
    unsafe { call(card, request) }.map(drop)
}

pub fn get_mount(card: &Card, head: usize, flags: u32) -> Result<GetMount, Errno> {
    let argument = GetMount {
        head: head as u32,
        flags,
        ..GetMount::default()
    };
    // SAFETY: The argument holds no pointer.
    unsafe { call(card, argument) }
}

/// Returns the size of the picture, and fills `pixels` if they are enough.
pub fn get_picture(card: &Card, head: usize, pixels: &mut [u8]) -> Result<(u32, u32), Errno> {
    let argument = GetPicture {
        pixels: pixels.as_mut_ptr() as u64,
        size: pixels.len() as u64,
        head: head as u32,
        ..GetPicture::default()
    };
    // SAFETY: The kernel writes at most `size` bytes to `pixels`, which outlives the call.
    unsafe { call(card, argument) }.map(|reply| (reply.width, reply.height))
}

/// The core's `CLOSEFB`, which the `drm` crate lacks.
pub fn close_framebuffer(card: &Card, framebuffer: framebuffer::Handle) -> Result<(), Errno> {
    const CLOSEFB: Opcode = opcode::read_write::<[u32; 2]>(b'd', 0xd0);
    // SAFETY: The argument is an id and its padding, on any driver's card.
    unsafe { issue(card.as_fd(), CLOSEFB, [u32::from(framebuffer), 0]) }.map(drop)
}

/// Keeps just these input devices from the console, while `card` is open.
pub fn mute_console(card: &Card, nodes: &[BorrowedFd]) -> Result<(), Errno> {
    let argument = MuteConsole {
        fds: nodes.as_ptr() as u64,
        count: nodes.len().try_into().map_err(|_| Errno::INVAL)?,
        flags: 0,
    };
    // SAFETY: The kernel reads `count` descriptors from `nodes`, which outlives the call. A
    // `BorrowedFd` is just the number.
    unsafe { call(card, argument) }.map(drop)
}

fn seat_name(name: &str) -> Result<SeatName, Errno> {
    let mut bytes = SeatName::default();
    let room = bytes.get_mut(..name.len()).ok_or(Errno::INVAL)?;
    room.copy_from_slice(name.as_bytes());
    Ok(bytes)
}

pub fn text_of(name: &SeatName) -> String {
    String::from_utf8_lossy(name).trim_end_matches('\0').into()
}

pub fn add_seat(card: &Card, name: &str, heads: u32) -> Result<(), Errno> {
    let argument = AddSeat {
        name: seat_name(name)?,
        heads,
        ..AddSeat::default()
    };
    // SAFETY: The argument holds no pointer.
    unsafe { call(card, argument) }.map(drop)
}

pub fn move_heads(card: &Card, name: &str, heads: u32) -> Result<(), Errno> {
    let argument = MoveHeads {
        name: seat_name(name)?,
        heads,
        flags: 0,
    };
    // SAFETY: The argument holds no pointer.
    unsafe { call(card, argument) }.map(drop)
}

pub fn remove_seat(card: &Card, name: &str) -> Result<(), Errno> {
    let argument = RemoveSeat {
        name: seat_name(name)?,
        ..RemoveSeat::default()
    };
    // SAFETY: The argument holds no pointer.
    unsafe { call(card, argument) }.map(drop)
}

pub fn list_seats(card: &Card) -> Result<Vec<SeatEntry>, Errno> {
    let mut seats = vec![SeatEntry::default(); MAX_SEATS];
    let argument = ListSeats {
        seats: seats.as_mut_ptr() as u64,
        count: MAX_SEATS as u32,
        pad: 0,
    };
    // SAFETY: The kernel writes at most `count` entries to `seats`, which outlives the call. It
    // changes `count` only on success, so a retry has the same limit.
    let count = unsafe { call(card, argument) }?.count;
    seats.truncate(count as usize);
    Ok(seats)
}

/// For each bit in a proxy's masks of heads, the id of its connector.
pub fn list_heads(card: &Card) -> Result<[u32; MAX_PROXY_HEADS as usize], Errno> {
    // SAFETY: The argument holds no pointer.
    Ok(unsafe { call(card, ListHeads::default()) }?.connector_ids)
}

/// `control` is `/dev/ochre`. The others are `O_PATH` descriptors.
pub fn attach(
    control: impl AsFd,
    card: BorrowedFd,
    render_node: Option<BorrowedFd>,
) -> Result<(), Errno> {
    let argument = Attach {
        card_fd: card.as_raw_fd() as u32,
        render_fd: render_node.map_or(NO_RENDER_NODE, |node| node.as_raw_fd() as u32),
        ..Attach::default()
    };
    // SAFETY: The argument holds no pointer, and the number is Ochre's alone.
    unsafe { issue(control.as_fd(), Attach::PROXY_OPCODE, argument) }.map(drop)
}

/// Here and below, `control` is `/dev/ochre-monitors`.
pub fn add_card(control: impl AsFd) -> Result<u32, Errno> {
    // SAFETY: The argument holds no pointer, and the number is Ochre's alone.
    Ok(unsafe { issue(control.as_fd(), AddCard::PROXY_OPCODE, AddCard::default()) }?.card)
}

pub fn set_monitor(
    control: impl AsFd,
    name: &str,
    edid: &[u8],
    rest: SetMonitor,
) -> Result<(), Errno> {
    let argument = SetMonitor {
        name: seat_name(name)?,
        edid: edid.as_ptr() as u64,
        edid_size: edid.len().try_into().map_err(|_| Errno::INVAL)?,
        ..rest
    };
    // SAFETY: The kernel reads `edid_size` bytes from `edid`. The number is Ochre's alone.
    unsafe { issue(control.as_fd(), SetMonitor::PROXY_OPCODE, argument) }.map(drop)
}

pub fn remove_monitor(control: impl AsFd, name: &str) -> Result<(), Errno> {
    let argument = RemoveMonitor {
        name: seat_name(name)?,
        ..RemoveMonitor::default()
    };
    // SAFETY: The argument holds no pointer, and the number is Ochre's alone.
    unsafe { issue(control.as_fd(), RemoveMonitor::PROXY_OPCODE, argument) }.map(drop)
}

pub fn list_monitors(control: impl AsFd) -> Result<Vec<MonitorEntry>, Errno> {
    let mut monitors = vec![MonitorEntry::default(); MAX_MONITORS as usize];
    let argument = ListMonitors {
        monitors: monitors.as_mut_ptr() as u64,
        count: MAX_MONITORS,
        pad: 0,
    };
    // SAFETY: The kernel writes at most `count` entries to `monitors`. The number is Ochre's alone.
    let reply = unsafe { issue(control.as_fd(), ListMonitors::PROXY_OPCODE, argument) }?;
    monitors.truncate(reply.count as usize);
    Ok(monitors)
}

/// The lessees whose closing is reported in `events`, as read from a card.
pub fn closed_lessees(mut events: &[u8]) -> Vec<u32> {
    let word = |bytes: &[u8], index: usize| {
        Some(u32::from_ne_bytes(*bytes.get(index * 4..)?.first_chunk()?))
    };
    let mut closed = Vec::new();
    while let Some((event, rest)) =
        word(events, 1).and_then(|length| events.split_at_checked(length.max(8) as usize))
    {
        if word(event, 0) == Some(EVENT_LESSEE_CLOSED) {
            closed.extend(word(event, 2));
        }
        events = rest;
    }
    closed
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn closings_are_found_among_other_and_cut_events() {
        let closed = EVENT_LESSEE_CLOSED;
        let words = [closed, 16, 7, 0, 2, 12, 8, closed, 16, 9, 0, closed, 16, 5];
        let bytes: Vec<u8> = words.iter().flat_map(|word| word.to_ne_bytes()).collect();
        assert_eq!(closed_lessees(&bytes), [7, 9]);
    }
}
