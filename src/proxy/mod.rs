// SPDX-License-Identifier: GPL-2.0

//! Seats and changing leases on another driver's device.
//!
//! Ochre becomes the master of that *native* device, and gives each seat a *proxy*: a card and a
//! render node that pass their calls on. Rendering goes straight through. A call that could reach
//! another seat is copied, checked, and passed on as that copy, so the caller cannot change it
//! after the check.

mod atomic;
mod attachment;
mod buffers;
mod commit;
mod console;
mod copies;
mod file;
mod gpu;
pub(crate) mod heads;
mod hotplug;
mod ioctl;
mod lease;
mod legacy;
mod lessees;
mod objects;
mod queries;
mod route;
mod seat;
mod transfer;
pub(crate) mod wiring;

use super::ioctl::must_be_zero;
use crate::kapi::{
    control::{Access, Control, ControlNode, FileId},
    drm::{
        file::is_admin,
        proxy::{self as kapi, Bus},
        Argument,
    },
    uapi::{drm_ochre_attach, DRM_OCHRE_ATTACH, DRM_OCHRE_NO_RENDER_NODE},
    worker::{Job, Running, Worker},
};
use attachment::Attachment;
use copies::Copies;
use file::SeatCard;
use gpu::Gpu;
use kernel::{
    prelude::*,
    sync::{
        atomic::{Atomic, Full},
        new_mutex, Arc, Mutex,
    },
};

type Card = kapi::Card<SeatCard>;
type File = kapi::File<SeatCard>;
type Request<'a> = kapi::Request<'a, SeatCard>;

/// `/dev/ochre`, and all that was made through it. Dropping this gives every device back.
pub(crate) struct Service {
    proxies: Arc<Proxies>,
    _control: Pin<KBox<ControlNode<Proxies>>>,
    _worker: Running,
}

impl Service {
    pub(crate) fn start() -> Result<Self> {
        let proxies = try_pin_init!(Proxies {
            attachments <- new_mutex!(KVec::new()),
            open_controls: Atomic::new(0),
            copies <- Copies::new(),
            bus: Arc::new(Bus::register()?, GFP_KERNEL)?,
            worker: Worker::new()?,
        });
        let proxies = Arc::pin_init(proxies, GFP_KERNEL)?;
        Ok(Self {
            _worker: Running::new(proxies.worker.clone(), proxies.clone()),
            _control: ControlNode::new(super::NAME, Access::Root, proxies.clone())?,
            proxies,
        })
    }
}

impl Drop for Service {
    fn drop(&mut self) {
        self.proxies.attachments.lock().clear();
    }
}

/// What the proxies of all devices share.
#[pin_data]
struct Proxies {
    /// Held across every change to the seats.
    #[pin]
    attachments: Mutex<KVec<Attachment>>,
    /// While `/dev/ochre` is open, a device may be about to get its seats.
    open_controls: Atomic<i32>,
    #[pin]
    copies: Copies,
    bus: Arc<Bus>,
    worker: Arc<Worker>,
}

impl Proxies {
    /// Returns the number of the first seat's card.
    fn attach(this: &Arc<Self>, card: u32, render_node: Option<u32>) -> Result<u32> {
        let mut all = this.attachments.lock();
        this.give_back(&mut all);
        if let Some(known) = all.iter().find(|known| known.gpu.native.is_at(card)) {
            return known.first_card().map(Card::number);
        }
        let new = Attachment::new(this, card, render_node)?;
        let number = new.first_card()?.number();
        all.push(new, GFP_KERNEL)?;
        Ok(number)
    }

    /// Lets `task` change the seats of a device, which is given back if that leaves it unused.
    fn change<R>(
        &self,
        gpu: &Arc<Gpu>,
        task: impl FnOnce(&mut Attachment) -> Result<R>,
    ) -> Result<R> {
        let mut all = self.attachments.lock();
        let own = all.iter_mut().find(|known| Arc::ptr_eq(&known.gpu, gpu));
        let result = own.ok_or(ENODEV).and_then(task);
        self.give_back(&mut all);
        self.worker.wake();
        result
    }

    /// Drops the attachments whose device is going, or is no longer used.
    fn give_back(&self, all: &mut KVec<Attachment>) {
        let is_wanted = self.open_controls.fetch_add(0, Full) != 0;
        all.retain(|known| {
            !known.client.is_unregistering() && (is_wanted || !known.gpu.end_if_unused())
        });
    }
}

impl Job for Proxies {
    fn run(&self) {
        let mut all = self.attachments.lock();
        self.give_back(&mut all);
        for attachment in all.iter() {
            hotplug::follow(attachment);
            console::follow(attachment);
        }
    }
}

impl Control for Proxies {
    fn open(&self) -> Result {
        is_admin().then_some(()).ok_or(EACCES)?;
        self.open_controls.fetch_add(1, Full);
        Ok(())
    }

    fn ioctl(this: &Arc<Self>, _: FileId, argument: Argument) -> Result {
        if argument.ochre_number() != Some(DRM_OCHRE_ATTACH) {
            return Err(ENOTTY);
        }
        let mut call = argument.peek::<drm_ochre_attach>()?;
        must_be_zero(call.flags)?;
        let render_node = Some(call.render_fd).filter(|fd| *fd != DRM_OCHRE_NO_RENDER_NODE);
        call.card = Self::attach(this, call.card_fd, render_node)?;
        argument.amend(0, call.as_mut_bytes())
    }

    fn close(&self, _: FileId) {
        self.open_controls.fetch_add(-1, Full);
        self.give_back(&mut self.attachments.lock());
    }
}
