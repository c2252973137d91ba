// SPDX-License-Identifier: GPL-2.0

//! What every call that can change a picture goes through, atomic or not.

use super::{buffers, gpu::Gpu, objects::Objects, seat::Rights, File};
use crate::kapi::{
    drm::{
        event::Reserved,
        kms::{indices, ModeObject, ObjectSet},
        proxy::{Framebuffer, Native},
        refuse,
    },
    uapi::DRM_EVENT_FLIP_COMPLETE,
};
use kernel::{
    prelude::*,
    sync::Arc,
    time::{delay::fsleep, ClockSource, Delta, Instant, Monotonic},
};

/// How long a change of hands waits for the former holder's calls.
const CALL_TIMEOUT: Delta = Delta::from_secs(10);
/// How long a mode set may go on holding up the CRTCs that the driver has pulled into it.
const MODESET_SPAN: Delta = Delta::from_secs(5);
/// A client that flips only on outputs that it has lost gets about this long a frame.
const IGNORED_FRAME: Delta = Delta::from_millis(16);

/// The calls that have passed their check, and have not returned.
#[derive(Default)]
pub(super) struct Running {
    /// The number of each, and the objects that it uses.
    calls: KVec<(u64, ObjectSet)>,
    next_number: u64,
    /// When a nonblocking mode set last began, and the CRTCs that were their makers' own for all the
    /// recent ones.
    modeset: Option<(Instant<Monotonic>, u32)>,
}

impl Running {
    /// The CRTCs that no other client's mode set can be holding up.
    fn undisturbed(&self) -> u32 {
        let recent = self
            .modeset
            .filter(|(start, _)| start.elapsed() < MODESET_SPAN);
        recent.map_or(!0, |(_, own)| own)
    }
}

impl Gpu {
    /// Waits for the running calls that use any of `objects`. Later ones see who has them now.
    pub(super) fn wait_for_calls(&self, objects: ObjectSet) -> Result {
        let (later, deadline) = (
            self.lock().running.next_number,
            Instant::now() + CALL_TIMEOUT,
        );
        let is_awaited =
            |&(number, used): &(u64, ObjectSet)| number < later && used.intersects(objects);
        loop {
            let seen = self.call_ended.wake_count();
            if !self.lock().running.calls.iter().any(is_awaited) {
                return Ok(());
            }
            self.call_ended
                .wait_killable(seen, deadline)
                .map_err(|error| match error {
                    error if error == ETIMEDOUT => {
                        refuse!(Kms, EBUSY, "a client's call does not end")
                    }
                    error => error,
                })?;
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    /// It expects its CRTCs to be on.
    Flip,
    Modeset,
    NonblockingModeset,
    /// It works whether they are on or off, and changes nothing about that.
    Other,
}

/// Looks at the objects that a call names.
pub(super) struct Check<'a> {
    pub(super) objects: &'a Objects,
    pub(super) rights: Rights,
    used: ObjectSet,
}

impl Check<'_> {
    /// Returns whether the call has an effect on `object`.
    pub(super) fn name(&mut self, object: ModeObject) -> Result<bool> {
        if self.rights.usable.contains(object) {
            self.used = self.used | object;
            Ok(true)
        } else if self.rights.ignored.contains(object) {
            Ok(false)
        } else if self.rights.excluded.contains(object) {
            Err(refuse!(
                Lease,
                EACCES,
                "an object is leased exclusively to another"
            ))
        } else {
            Err(refuse!(Lease, ENOENT, "an object is not in the lease"))
        }
    }

    /// For an object that the call cannot do without.
    pub(super) fn require(&mut self, object: ModeObject) -> Result {
        match self.name(object) {
            Ok(true) => Ok(()),
            // KWin tries another CRTC after `EINVAL`, but gives up after `EACCES`.
            Ok(false) => Err(refuse!(
                Kms,
                EINVAL,
                "an object is another seat's or lessee's"
            )),
            Err(_) => Err(EACCES),
        }
    }

    /// For the CRTC that a plane or connector is put on. A plane that left its home could stay on
    /// a CRTC that moves to another seat.
    pub(super) fn require_for(&mut self, object: Option<ModeObject>, crtc: ModeObject) -> Result {
        self.require(crtc)?;
        let plane = object.filter(|object| matches!(object, ModeObject::Plane(_)));
        let home = |object: ModeObject| self.objects.crtcs_of(object.into());
        match plane.is_none_or(|plane| home(plane) == home(crtc)) {
            true => Ok(()),
            false => Err(refuse!(Kms, EINVAL, "the plane is another CRTC's")),
        }
    }

    /// The CRTC that a value of `CRTC_ID` stands for. The core refuses any other but zero.
    pub(super) fn crtc_in(&self, value: u64) -> Option<ModeObject> {
        // The core cuts the value down in the same way.
        let object = self.objects.find(value as u32);
        object.filter(|object| matches!(object, ModeObject::Crtc(_)))
    }
}

/// A call that has passed its check. Until this is dropped, none of its objects changes hands.
pub(super) struct Commit<'a> {
    file: &'a File,
    number: u64,
    kind: Kind,
    crtcs: u32,
    was_disturbed: bool,
    framebuffers: KVec<Framebuffer<'a>>,
}

impl<'a> Commit<'a> {
    /// `check` runs under the lock of the state.
    pub(super) fn admit<R>(
        file: &'a File,
        kind: Kind,
        check: impl FnOnce(&mut Check<'_>) -> Result<R>,
    ) -> Result<(Self, R)> {
        let mut state = file.card().gpu.lock();
        let (seat, objects) = state.seat_of(file.card())?;
        let mut rights = seat.rights(file.state());
        if kind == Kind::Flip && seat.stale != 0 {
            let stale = objects.of_crtcs(seat.stale) & rights.usable;
            (rights.usable, rights.ignored) = (rights.usable - stale, rights.ignored | stale);
        }
        let used = ObjectSet::EMPTY;
        let mut checked = Check {
            objects,
            rights,
            used,
        };
        let result = check(&mut checked)?;
        let (used, crtcs) = (checked.used, objects.crtcs_of(checked.used));
        if matches!(kind, Kind::Modeset | Kind::NonblockingModeset) {
            // The native driver would add the planes to the commit.
            if rights.excluded.planes != 0
                && objects.of_crtcs(used.crtcs).intersects(rights.excluded)
            {
                return Err(refuse!(
                    Lease,
                    EACCES,
                    "a plane of the CRTC is leased exclusively"
                ));
            }
            seat.stale &= !crtcs;
        }

        let running = &mut state.running;
        let (number, undisturbed) = (running.next_number, running.undisturbed());
        running
            .calls
            .push((number, used | ObjectSet::new(crtcs, 0, 0)), GFP_KERNEL)?;
        running.next_number += 1;
        if kind == Kind::NonblockingModeset {
            running.modeset = Some((Instant::now(), undisturbed & rights.usable.crtcs));
        }
        let commit = Self {
            file,
            number,
            kind,
            crtcs,
            was_disturbed: crtcs & !undisturbed != 0,
            framebuffers: KVec::new(),
        };
        Ok((commit, result))
    }

    /// Checks that the file may show a framebuffer, and keeps its id from being reused. To a seat,
    /// another seat's framebuffer is `missing`.
    pub(super) fn use_framebuffer(&mut self, id: u32, missing: Error) -> Result {
        match buffers::find(self.file, id)? {
            Some((framebuffer, true)) => Ok(self.framebuffers.push(framebuffer, GFP_KERNEL)?),
            Some(_) => Err(refuse!(
                Lease,
                EACCES,
                "[FB:{id}] belongs to an exclusive lease"
            )),
            None => Err(refuse!(Kms, missing, "the seat has no framebuffer {id}")),
        }
    }

    /// Passes on a nonblocking call. `send` is told whether to make it a blocking one.
    ///
    /// A mode set can pull in a neighbour's CRTC, and whichever call comes second then gets `EBUSY`.
    /// Desktops take that for their own fault, so such a call waits for its turn instead.
    pub(super) fn send_in_turn(&self, mut send: impl FnMut(bool) -> Result) -> Result {
        let gpu = &self.file.card().gpu;
        let is_disturbed = || self.crtcs & !gpu.lock().running.undisturbed() != 0;
        let mut result = send(false);
        if result == Err(EBUSY)
            && (self.was_disturbed || is_disturbed() || !gpu.native.is_flipping(self.crtcs))
        {
            let start = Instant::<Monotonic>::now();
            // The neighbour may begin another mode set while this waits.
            loop {
                gpu.native.wait_for_flips(self.crtcs);
                result = send(self.kind == Kind::NonblockingModeset);
                if result != Err(EBUSY) || !is_disturbed() || start.elapsed() > MODESET_SPAN {
                    break;
                }
                fsleep(Delta::from_millis(1));
            }
        }
        result
    }
}

impl Drop for Commit<'_> {
    fn drop(&mut self) {
        let card = self.file.card();
        let mut state = card.gpu.lock();
        state
            .running
            .calls
            .retain(|(number, _)| *number != self.number);
        let is_modeset = matches!(self.kind, Kind::Modeset | Kind::NonblockingModeset);
        // A connector that has gone is let go once it is off.
        if is_modeset && super::hotplug::gone_connectors(&state) != 0 {
            card.proxies.worker.wake();
        }
        drop(state);
        card.gpu.call_ended.wake_all();
    }
}

/// The flip events of the CRTCs on which a call is ignored.
#[derive(Default)]
pub(super) struct IgnoredFlips(KVec<Reserved<Arc<Native>>>);

impl IgnoredFlips {
    pub(super) fn reserve(file: &File, crtcs: u32, user_data: u64) -> Result<Self> {
        let mut events = KVec::new();
        for crtc in indices(crtcs) {
            let id = file.card().gpu.lock().objects.id(ModeObject::Crtc(crtc));
            let micros = Monotonic::ktime_get() / 1000;
            let (seconds, micros) = ((micros / 1_000_000) as u32, (micros % 1_000_000) as u32);
            let (low, high) = (user_data as u32, (user_data >> 32) as u32);
            let payload = [low, high, seconds, micros, 0, id.unwrap_or(0)];
            events.push(
                file.native()
                    .reserve_event(DRM_EVENT_FLIP_COMPLETE, payload)?,
                GFP_KERNEL,
            )?;
        }
        Ok(Self(events))
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// `is_all` says that the call has nothing else to pace it.
    pub(super) fn send(mut self, is_all: bool) {
        if is_all && !self.is_empty() {
            fsleep(IGNORED_FRAME);
        }
        self.0.iter_mut().for_each(Reserved::send);
    }
}
