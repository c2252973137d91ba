// SPDX-License-Identifier: GPL-2.0

//! Keeping framebuffers and buffer names, of which the native device has one set, in their seat.

use super::{file::FileState, ioctl::Handler, Card, File, Request};
use crate::driver::{
    lease::{
        framebuffers::{describe, FramebufferCommand2},
        rules::{self, Terms},
    },
    seat::Name,
};
use crate::kapi::{
    drm::{file::is_admin, proxy::Framebuffer, refuse},
    uapi::{drm_gem_open, drm_mode_fb_cmd},
};
use kernel::prelude::*;

/// The framebuffer with this id, if it is of the file's seat, and whether the file may use it. It
/// may not if the framebuffer belongs to an exclusive lease of another.
pub(super) fn find(file: &File, id: u32) -> Result<Option<(Framebuffer<'_>, bool)>> {
    let card = file.card();
    let Some(framebuffer) = card.gpu.native.framebuffer(id) else {
        return Ok(None);
    };
    let may_use = match file.native().owns(&framebuffer) {
        true => Some(true),
        false => may_borrow(card, file.state(), &framebuffer)?,
    };
    Ok(may_use.map(|may_use| (framebuffer, may_use)))
}

/// For a framebuffer that the file does not own. `None` says that it is not the seat's.
fn may_borrow(
    card: &Card,
    file: &FileState,
    framebuffer: &Framebuffer<'_>,
) -> Result<Option<bool>> {
    // Programs put the console's framebuffer back when they end.
    if card.gpu.lock().console == Some(framebuffer.id()) {
        return Ok((card.name == Name::FIRST).then_some(true));
    }
    let rights = card.rights(file)?;
    let planes = framebuffer.planes_among((rights.usable | rights.excluded).planes);
    // That can wait for a plane's lock, and another plane can change hands meanwhile.
    let (rights, dormant) = {
        let mut state = card.gpu.lock();
        let (seat, _) = state.seat_of(card)?;
        (seat.rights(file), seat.dormant(file))
    };
    let planes = planes & (rights.usable | rights.excluded).planes;
    if planes != 0 {
        // The next holder of a plane copies what it finds there, for a smooth handover.
        return Ok(Some(planes & (rights.excluded | dormant).planes == 0));
    }
    let files = card.primary_files()?;
    let Some(creator) = files.iter().find(|other| other.native.owns(framebuffer)) else {
        return Ok(None);
    };
    let ((tree, creator), (own_tree, asker)) = (creator.member(), file.member());
    let asker = (tree == own_tree).then_some(asker);
    let mut state = card.gpu.lock();
    let lessees = state.seat_of(card)?.0.trees.get(&tree);
    Ok(Some(!lessees.is_some_and(|lessees| {
        rules::shuts_out(lessees, creator, asker)
    })))
}

/// Passes `task` a framebuffer of the seat, and its handles, or zeroes if the file may have none.
fn with_handles(
    file: &File,
    id: u32,
    describe: impl FnOnce(&Framebuffer<'_>) -> Result,
) -> Result<[u32; 4]> {
    let found = find(file, id)?;
    let (framebuffer, may_use) =
        found.ok_or_else(|| refuse!(Kms, ENOENT, "the seat has no framebuffer {id}"))?;
    describe(&framebuffer)?;
    match (may_use && file.is_current_master()) || is_admin() {
        true => file.native().create_handles(&framebuffer),
        false => Ok([0; 4]),
    }
}

impl Handler for drm_mode_fb_cmd {
    fn handle(&mut self, file: &File) -> Result {
        [self.handle, ..] = with_handles(file, self.fb_id, |found| {
            describe(
                self,
                &found.layout(),
                found.format_planes(),
                found.depth_and_bpp(),
            )
        })?;
        Ok(())
    }
}

impl Handler for FramebufferCommand2 {
    fn handle(&mut self, file: &File) -> Result {
        let has_modifiers = file.card().gpu.native.has_modifiers();
        self.handles = with_handles(file, self.fb_id, |found| {
            self.describe(&found.layout(), found.format_planes(), has_modifiers);
            Ok(())
        })?;
        Ok(())
    }
}

/// A name opens a buffer only if a file of the same seat has a handle to it.
impl Handler for drm_gem_open {
    fn handle(&mut self, file: &File) -> Result {
        let (card, name) = (file.card(), self.name);
        let files = card.primary_files()?;
        let buffer = card.gpu.native.named_buffer(name);
        let buffer = buffer.filter(|buffer| files.iter().any(|other| other.native.has(buffer)));
        let buffer =
            buffer.ok_or_else(|| refuse!(Driver, ENOENT, "the seat has no buffer {name}"))?;
        (self.handle, self.size) = (file.native().create_handle(&buffer)?, buffer.size() as u64);
        Ok(())
    }
}

/// The planes that the file must not turn off by removing a framebuffer: those that it has leased
/// out exclusively, or has had to hand over.
fn spared_planes(card: &Card, file: &FileState) -> Result<u32> {
    let mut state = card.gpu.lock();
    let (seat, _) = state.seat_of(card)?;
    let (rights, (tree, id)) = (seat.rights(file), file.member());
    let lessee = seat.trees.get(&tree).and_then(|lessees| lessees.lessee(id));
    Ok(match lessee.is_some_and(|lessee| lessee.was_changed) {
        true => seat.objects - rights.usable,
        false => rights.excluded,
    }
    .planes)
}

/// Whether one of the file's framebuffers is shown, and only on planes that it has handed over.
pub(super) fn is_handed_over(file: &File, id: u32) -> Result<bool> {
    let (card, spared) = (file.card(), spared_planes(file.card(), file.state())?);
    let framebuffer = (spared != 0).then(|| card.gpu.native.framebuffer(id));
    Ok(framebuffer.flatten().is_some_and(|shown| {
        let planes = shown.planes_among(!0);
        planes != 0 && planes & !spared == 0 && file.native().owns(&shown)
    }))
}

/// Takes a framebuffer from the file if one of `planes` shows it, and returns whether it did.
fn spare(card: &Card, file: &FileState, id: u32, planes: u32) -> bool {
    let framebuffer = (planes != 0)
        .then(|| card.gpu.native.framebuffer(id))
        .flatten();
    framebuffer.is_some_and(|shown| shown.planes_among(planes) != 0 && file.native.disown(&shown))
}

/// As [`spared_planes`], or all planes for a lessee that has the term `KEEP_PICTURE`.
fn kept_planes(card: &Card, file: &FileState) -> Result<u32> {
    let (tree, id) = file.member();
    let terms = |lessees| rules::terms_of(lessees, id);
    let terms = card.gpu.lock().seat_of(card)?.0.trees.get(&tree).map(terms);
    match terms.is_some_and(|terms| terms.has(Terms::KEEP_PICTURE)) {
        true => Ok(!0),
        false => spared_planes(card, file),
    }
}

pub(super) fn remove_framebuffer(request: &Request<'_>) -> Result {
    let (card, file) = (request.file().card(), request.file().state());
    match spare(card, file, request.peek()?, kept_planes(card, file)?) {
        true => Ok(()),
        false => request.forward().map(drop),
    }
}

/// Keeps the pictures that a closing file has handed over from going with it.
pub(super) fn spare_handed_over(card: &Card, file: &FileState) {
    if let (Ok(_visit), Ok(planes @ 1..)) = (card.gpu.visit(), kept_planes(card, file)) {
        // If memory is short they go, as on any other driver.
        for id in file.native.framebuffer_ids().unwrap_or_default() {
            spare(card, file, id, planes);
        }
    }
}
