// SPDX-License-Identifier: GPL-2.0
//! Which input devices a program gets events from, and keeping those from the console.
//!
//! A program can open a device that is another's, since a compositor without one would not start.
//! That file gets no events until the device is the program's.

use std::collections::BTreeMap;
use std::fs::{File, Metadata};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::rc::{Rc, Weak};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use drm::Device as _;
use rustix::fs::{Mode, OFlags, inotify};
use rustix::io::Errno;

use super::claim::{Claim, Rank};
use super::lessor::Lessor;
use super::{descendants, evdev};
use crate::card::Card;
use crate::input::{self, Input};
use crate::{cli, uapi};

/// The kernel reports an open or a close before the matching lock and grab are taken or released.
/// So the devices are checked several times after each report, with exponential back-off.
const FIRST_PAUSE: Duration = Duration::from_millis(10);
const LAST_PAUSE: Duration = Duration::from_secs(5);

pub struct Inputs {
    /// The devices that the user named. If there are any, the program gets no others.
    named: Vec<Input>,
    pub is_refused_to_libseat: bool,
    rank: Rank,
    /// A claim for each device that the program has open and is allowed to use.
    claims: BTreeMap<Input, Claim>,
    /// The files handed out through libseat. One still queued on the socket is not yet in `/proc`.
    lent: Vec<Weak<File>>,
    /// Reports opens and closes of the claimed nodes.
    watcher: OwnedFd,
    /// When to look again, and the pause before that.
    next_look: Option<(Instant, Duration)>,
    /// Whether another file has the grab of a device that is the program's.
    awaits_grab: bool,
    had_outputs: bool,
    /// The file through which Ochre keeps the program's devices from the console.
    muting_card: Option<Card>,
}

fn path_of(file: &File) -> String {
    format!("/proc/self/fd/{}", file.as_raw_fd())
}

fn input_of(file: &File) -> Option<Input> {
    Input::of_node(&file.metadata().ok()?).filter(|_| evdev::is_live(file))
}

impl Inputs {
    pub fn new(options: &cli::Run) -> Result<Self> {
        let named = options.inputs.iter().map(|path| Input::find(path));
        let named = named.collect::<Result<Vec<_>>>()?;
        let flags = inotify::CreateFlags::CLOEXEC | inotify::CreateFlags::NONBLOCK;
        Ok(Self {
            rank: Rank::starting_now(!named.is_empty()),
            named,
            is_refused_to_libseat: options.no_input,
            claims: BTreeMap::new(),
            lent: Vec::new(),
            watcher: inotify::init(flags).context("cannot watch input devices with inotify")?,
            next_look: None,
            awaits_grab: false,
            had_outputs: true,
            muting_card: None,
        })
    }

    /// Whether the program may open this file, which is of an input device.
    pub fn allows(&self, file: &Metadata) -> bool {
        self.named.is_empty() || Input::of_node(file).is_some_and(|it| self.named.contains(&it))
    }

    /// Opens a file that is `pinned` with `O_PATH`, so that what is checked is what is opened.
    pub fn open(
        &mut self,
        pinned: &File,
        flags: OFlags,
        lessor: &Lessor,
    ) -> Result<Rc<File>, Errno> {
        let is_allowed = |file: Metadata| input::is_node(&file) && self.allows(&file);
        if !pinned.metadata().is_ok_and(is_allowed) {
            return Err(Errno::ACCESS);
        }
        let flags = flags & (OFlags::RWMODE | OFlags::NONBLOCK) | OFlags::NOCTTY | OFlags::CLOEXEC;
        let file = Rc::new(File::from(rustix::fs::open(
            path_of(pinned),
            flags,
            Mode::empty(),
        )?));
        let can_be_deaf = evdev::set_hearing(&file, false).is_ok();
        self.lent.push(Rc::downgrade(&file));
        self.look(lessor);
        self.look_soon();
        match can_be_deaf || input_of(&file).is_none_or(|input| self.holds(&input, lessor)) {
            true => Ok(file),
            false => Err(Errno::ACCESS),
        }
    }

    pub fn look_soon(&mut self) {
        self.next_look = Some((Instant::now() + FIRST_PAUSE, FIRST_PAUSE));
    }

    /// [`Self::serve`] is due when this file can be read, or after this long.
    pub fn wait_for(&self) -> (BorrowedFd<'_>, Option<Duration>) {
        let left = |(time, _): (Instant, _)| time.saturating_duration_since(Instant::now());
        (self.watcher.as_fd(), self.next_look.map(left))
    }

    pub fn serve(&mut self, lessor: &Lessor) {
        let was_reported = rustix::io::read(&self.watcher, &mut [0; 4096]).is_ok();
        let had_outputs = std::mem::replace(&mut self.had_outputs, lessor.has_outputs());
        if was_reported || had_outputs != self.had_outputs {
            self.look(lessor);
            self.look_soon();
        } else if let Some((_, pause)) = self.next_look.filter(|&(time, _)| time <= Instant::now())
        {
            self.look(lessor);
            let next = LAST_PAUSE.min(2 * pause);
            let goes_on = pause < LAST_PAUSE || self.awaits_grab;
            self.next_look = goes_on.then(|| (Instant::now() + next, next));
        }
    }

    /// Whether the program may have the device, unless another comes before it.
    fn may_claim(&self, input: &Input, lessor: &Lessor) -> bool {
        // A desktop was there first, and reads all but game controllers.
        let is_free = || !lessor.is_desktop() || input.property("ID_INPUT_JOYSTICK").is_some();
        let is_on_its_seat = || input.further_seat() == lessor.node.further_seat();
        lessor.has_outputs()
            && match self.named.is_empty() {
                true => is_on_its_seat() && is_free(),
                false => self.named.contains(input),
            }
    }

    fn holds(&self, input: &Input, lessor: &Lessor) -> bool {
        match self.claims.get(input) {
            Some(claim) => claim.is_first(),
            // Its user can open a joystick's node, say, and not the one that takes the lock.
            None => self.may_claim(input, lessor),
        }
    }

    /// Updates the claims, the console's muting, and which of the program's files get events.
    fn look(&mut self, lessor: &Lessor) {
        self.lent.retain(|file| file.strong_count() != 0);
        let lent = self.lent.iter().filter_map(Weak::upgrade);
        let mut open = BTreeMap::<Input, Vec<Rc<File>>>::new();
        for file in lent.chain(descendants::input_files().into_iter().map(Rc::new)) {
            if let Some(input) = input_of(&file) {
                open.entry(input).or_default().push(file);
            }
        }

        // Claims that end are dropped last, so that no one takes over before we have let go.
        let mut former = std::mem::take(&mut self.claims);
        for input in open.keys() {
            let claim = || former.remove(input).or_else(|| self.claim(input));
            let claim = self.may_claim(input, lessor).then(claim).flatten();
            self.claims
                .extend(claim.map(|claim| (input.clone(), claim)));
        }
        let (held, others): (BTreeMap<_, _>, _) = open
            .into_iter()
            .partition(|(input, _)| self.holds(input, lessor));
        others
            .iter()
            .for_each(|(input, files)| self.let_go(input, files));
        let is_muted = self.mute_console(held.keys(), lessor);
        self.awaits_grab = false;
        for (input, files) in &held {
            // A grab also starves logind of the power button, and a second file of the program's.
            let needs_grab = !self.named.is_empty() || (!is_muted && input.can_type());
            let hears = !needs_grab || self.grab(input, files);
            self.awaits_grab |= !hears;
            for file in files {
                let _ = evdev::set_hearing(file, hears);
            }
        }
    }

    /// Returns whether the program has the grab. Until then, the console could hear its keys.
    fn grab(&mut self, input: &Input, files: &[Rc<File>]) -> bool {
        let Some(claim) = self.claims.get_mut(input) else {
            return true;
        };
        let grab = |file: &Rc<File>| evdev::set_grab(file, true);
        // The refusal is the same if the program has taken the grab itself.
        let regrab = |file: &Rc<File>| evdev::set_grab(file, false) && grab(file);
        claim.has_grab = files.iter().any(grab) || claim.has_grab || files.iter().any(regrab);
        claim.has_grab
    }

    fn let_go(&mut self, input: &Input, files: &[Rc<File>]) {
        if let Some(claim) = self.claims.get_mut(input) {
            claim.has_grab = false;
        }
        for file in files {
            let _ = evdev::set_hearing(file, false);
            if evdev::set_grab(file, false) {
                // An open wakes the `run` that waits for the grab.
                let _ = File::open(path_of(file));
            }
        }
    }

    fn claim(&self, input: &Input) -> Option<Claim> {
        let claim = Claim::new(input, self.rank).ok()?;
        let reports = inotify::WatchFlags::OPEN | inotify::WatchFlags::CLOSE;
        if let Err(error) = inotify::add_watch(&self.watcher, path_of(&claim.node), reports) {
            crate::warn(&format!("cannot watch {:?}: {error}", input.name()));
        }
        Some(claim)
    }

    /// Returns whether Ochre keeps these devices from the console.
    fn mute_console<'a>(&mut self, held: impl Iterator<Item = &'a Input>, lessor: &Lessor) -> bool {
        let claims = held.filter_map(|input| self.claims.get(input));
        let nodes = Vec::from_iter(claims.map(|claim| claim.node.as_fd()));
        if nodes.is_empty() {
            self.muting_card = None;
        } else if self.muting_card.is_none() {
            self.muting_card = Card::open(&lessor.node).ok().inspect(|card| {
                // If the owner has just gone, this file has become the master.
                let _ = card.release_master_lock();
            });
        }
        let card = self.muting_card.as_ref();
        card.is_some_and(|card| uapi::mute_console(card, &nodes).is_ok())
    }
}

impl Drop for Inputs {
    /// What the program has left running must not keep a device.
    fn drop(&mut self) {
        for file in descendants::input_files() {
            let _ = evdev::set_hearing(&file, false);
            evdev::set_grab(&file, false);
        }
    }
}
