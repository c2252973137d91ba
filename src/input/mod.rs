// SPDX-License-Identifier: GPL-2.0

//! Keeping keys from the text console while they are meant for someone else.
//!
//! Linux feeds the console and SysRq from every keyboard. A device that is *muted* belongs to a
//! program on a lease, which has no VT to switch off. One that is *isolated* belongs to a further
//! seat, and must not reach SysRq either.

mod ioctl;

use crate::kapi::input::{Audience, Event, Filter, Handle, Router, KEY_COUNT};
use kernel::{
    fs::LocalFile,
    prelude::*,
    rbtree::RBTree,
    sync::{
        atomic::{Acquire, Atomic, Relaxed, Release},
        Arc,
    },
    time::{Delta, Instant, Monotonic},
};

pub(crate) static FILTER: Filter<InputDevice> = Filter::new(super::NAME);

/// How long udev has to say which seat a new device is on. Without udev, it is the first seat's.
const UDEV_TIMEOUT: Delta = Delta::from_secs(10);

static FURTHER_SEATS: Atomic<i32> = Atomic::new(0);

/// While one exists, new devices start isolated: they could type before udev has seen them.
pub(super) struct FurtherSeat(());

impl FurtherSeat {
    pub(super) fn new() -> Self {
        FURTHER_SEATS.add(1, Relaxed);
        Self(())
    }
}

impl Drop for FurtherSeat {
    fn drop(&mut self) {
        FURTHER_SEATS.add(-1, Relaxed);
    }
}

pub(crate) struct InputDevice {
    is_isolated: Atomic<bool>,
    /// Whether the device appeared while there were further seats, and udev has yet to assign it.
    is_unplaced: Atomic<bool>,
    plugged_in: Instant<Monotonic>,
    mutes: Atomic<i64>,
    /// A bit for each key that is down, and whose press the console did not get.
    withheld: [Atomic<u64>; KEY_COUNT.div_ceil(64)],
}

impl InputDevice {
    fn audience(&self) -> Audience {
        if self.attribute() {
            Audience::UserSpace
        } else if self.mutes.load(Relaxed) != 0 {
            Audience::AllButConsole
        } else {
            Audience::All
        }
    }

    /// Replaces a key's bit in `withheld`, if there is a `new` one, and returns the old.
    fn update_withheld(&self, key: u16, new: Option<bool>) -> bool {
        let Some(word) = self.withheld.get(usize::from(key / 64)) else {
            return false;
        };
        let (bits, bit) = (word.load(Relaxed), 1 << (key % 64));
        if let Some(new) = new {
            word.store(if new { bits | bit } else { bits & !bit }, Relaxed);
        }
        bits & bit != 0
    }
}

impl Router for InputDevice {
    const ATTRIBUTE: &'static CStr = c"ochre_isolated";

    fn new() -> Self {
        Self {
            is_isolated: Atomic::new(false),
            is_unplaced: Atomic::new(FURTHER_SEATS.load(Relaxed) != 0),
            plugged_in: Instant::now(),
            mutes: Atomic::new(0),
            withheld: core::array::from_fn(|_| Atomic::new(0)),
        }
    }

    fn attribute(&self) -> bool {
        (self.is_unplaced.load(Acquire) && self.plugged_in.elapsed() < UDEV_TIMEOUT)
            || self.is_isolated.load(Relaxed)
    }

    fn set_attribute(&self, is_isolated: bool) {
        self.is_isolated.store(is_isolated, Relaxed);
        // Ordered, so that no event sees the device as placed but not yet isolated.
        self.is_unplaced.store(false, Release);
    }

    fn is_idle(&self) -> bool {
        self.audience() == Audience::All && self.withheld.iter().all(|word| word.load(Relaxed) == 0)
    }

    /// The console gets a key's release if and only if it got the press. So no modifier sticks
    /// there, and the Enter that ends a program does not repeat into the shell.
    fn route(&self, event: Event) -> Audience {
        let audience = self.audience();
        let was_withheld = match event {
            Event::Press(key) => {
                self.update_withheld(key, Some(audience != Audience::All));
                false
            }
            Event::Release(key) if !self.update_withheld(key, Some(false)) => return Audience::All,
            Event::Release(_) => true,
            Event::Repeat(key) => self.update_withheld(key, None),
            Event::Other => false,
        };
        match audience {
            Audience::All if was_withheld => Audience::AllButConsole,
            audience => audience,
        }
    }
}

/// Keeps a device from the console until it is dropped.
pub(super) struct Mute(Arc<Handle<InputDevice>>);

impl Mute {
    /// Mutes the device of which `fd` is a node, unless that has been unplugged.
    pub(super) fn new(fd: u32) -> Result<Option<Self>> {
        let file = LocalFile::fget(fd)?;
        let device = FILTER.find(&file)?;
        Ok(device.map(|device| {
            device.mutes.add(1, Relaxed);
            Self(device)
        }))
    }
}

impl Drop for Mute {
    fn drop(&mut self) {
        self.0.mutes.add(-1, Relaxed);
    }
}

/// The devices that each of a card's files has muted, by its client id.
pub(crate) struct Mutes(RBTree<u64, KVec<Mute>>);

impl Mutes {
    pub(super) fn new() -> Self {
        Self(RBTree::new())
    }

    pub(super) fn replace(&mut self, client: u64, mutes: KVec<Mute>) -> Result {
        self.0
            .try_create_and_insert(client, mutes, GFP_KERNEL_ACCOUNT)?;
        Ok(())
    }

    pub(super) fn remove(&mut self, client: u64) {
        self.0.remove(&client);
    }
}
