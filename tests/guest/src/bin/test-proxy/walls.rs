// SPDX-License-Identifier: GPL-2.0

//! One seat cannot read, show or change what is another's.

use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed};
use std::thread;

use guest::process::Child;

use crate::fixture::*;
use crate::two_desktops;

pub fn tests() -> Vec<Test> {
    vec![
        case!(no_call_draws_on_another_seat),
        case!(no_name_or_id_reaches_its_pictures),
        case!(nor_does_a_call_that_changes_meanwhile),
        case!(a_checked_copy_cannot_be_written),
        case!(leases_stay_in_their_seat),
        case!(a_commit_has_a_limit),
    ]
}

fn no_call_draws_on_another_seat() -> Outcome {
    let (_shared, _, first, second) = two_desktops()?;
    for (ours, theirs) in [(&first, &second), (&second, &first)] {
        let (card, picture, head) = (&ours.card, &ours.lit.framebuffer, &theirs.lit.head);
        refused!(card.show(head, &ours.lit.mode, picture), NOENT);
        card.set_crtc(head, &ours.lit.mode, picture.id, (0, 0))?;
        let stolen = card
            .commit()
            .set(ours.lit.head.connector, "CRTC_ID", head.crtc);
        refused!(stolen.modeset(), INVAL);
        let dpms = drm_mode_connector_set_property {
            value: DRM_MODE_DPMS_OFF.into(),
            prop_id: theirs.card.property_id(head.connector, "DPMS")?,
            connector_id: head.connector,
        };
        ioctl::SETPROPERTY.call(card, dpms)?;
        card.flip(head, picture.id)?;
        card.commit().flip(head, picture).apply()?;
        card.set_property(head.crtc, "ACTIVE", 0)?;
        card.set_cursor(head, &cursor_image(card, (64, 64), 820).1, (0, 0))?;
        card.disable_crtc(head)?;
        card.commit().detach(head.primary).modeset()?;
        linger();
        expect_no_cursor(head, &theirs.lit.picture)?;
        assert_eq!(card.plane(head.primary)?.framebuffer, 0);
        assert_eq!(card.crtc(head.crtc)?.mode_valid, 0);
        assert_eq!(card.property(head.primary, "CRTC_W")?, 0);
    }
    Ok(())
}

fn no_name_or_id_reaches_its_pictures() -> Outcome {
    let (_shared, seat, first, second) = two_desktops()?;
    let (card, head, foreign) = (&second.card, &second.lit.head, &first.lit.framebuffer);
    refused!(card.open_name(first.card.flink(foreign.handle)?), NOENT);
    let map = with!(drm_mode_map_dumb {
        handle: foreign.handle
    });
    let offset = ioctl::MAP_DUMB.call(&first.card, map)?.offset;
    refused!(Mapping::new(card, offset, 4096), ACCESS);
    let own = second.lit.framebuffer.id;
    for fb_id in (0..=2 * own).filter(|id| *id != own) {
        refused!(
            ioctl::GETFB.call(card, with!(drm_mode_fb_cmd { fb_id })),
            NOENT
        );
        refused!(
            ioctl::GETFB2.call(card, with!(drm_mode_fb_cmd2 { fb_id })),
            NOENT
        );
    }
    refused!(card.flip(head, foreign.id), NOENT);
    refused!(
        card.set_crtc(head, &second.lit.mode, foreign.id, (0, 0)),
        NOENT
    );
    refused!(card.commit().flip(head, foreign).apply(), INVAL);
    refused!(
        card.set_property(head.primary, "FB_ID", foreign.id.into()),
        INVAL
    );
    refused!(card.dirty(foreign.id, &[]), NOENT);
    refused!(card.remove_framebuffer(foreign.id), NOENT);

    // Within a seat, they work as on the native card.
    let (client, name) = (seat.open(), card.flink(second.lit.framebuffer.handle)?);
    card.authenticate(&client)?;
    client.open_name(name)?;
    assert_ne!(
        ioctl::GETFB
            .call(card, with!(drm_mode_fb_cmd { fb_id: own }))?
            .handle,
        0
    );
    first.lit.expect_unchanged()?;
    second.lit.expect()
}

/// Another thread keeps swapping the plane and the framebuffer in a commit for the first seat's.
fn nor_does_a_call_that_changes_meanwhile() -> Outcome {
    let (_shared, _, first, second) = two_desktops()?;
    let planes = [&second, &first].map(|desktop| desktop.lit.head.primary);
    let pictures = [&second, &first].map(|desktop| desktop.lit.framebuffer.id);
    let (plane, value) = (AtomicU32::new(planes[0]), AtomicU64::new(0));
    let (counts, properties) = ([1u32], [second.card.property_id(planes[0], "FB_ID")?]);
    let request = with!(drm_mode_atomic {
        count_objs: 1,
        objs_ptr: plane.as_ptr() as u64,
        count_props_ptr: ioctl::address(&counts),
        props_ptr: ioctl::address(&properties),
        prop_values_ptr: value.as_ptr() as u64,
    });
    let (is_done, mut outcomes) = (AtomicBool::new(false), [0; 2]);
    thread::scope(|scope| {
        scope.spawn(|| {
            for turn in (0..4).cycle().take_while(|_| !is_done.load(Relaxed)) {
                plane.store(planes[turn / 2], Relaxed);
                value.store(pictures[turn % 2].into(), Relaxed);
            }
        });
        let shown = || [&second, &first].map(|it| it.card.plane(it.lit.head.primary));
        let mut is_intact = true;
        while is_intact && outcomes.iter().any(|count| *count < 40) {
            // SAFETY: the commit sets no property that is written through.
            let outcome = unsafe { ioctl::ATOMIC.call(&second.card, request) };
            outcomes[usize::from(outcome.is_ok())] += 1;
            is_intact = shown().map(|plane| plane.map(|it| it.framebuffer)) == pictures.map(Ok);
        }
        is_done.store(true, Relaxed);
        assert!(is_intact, "after {outcomes:?} refusals and commits");
    });
    first.lit.expect()?;
    second.lit.expect()
}

/// The native driver reads checked arguments from a mapping in the caller.
fn a_checked_copy_cannot_be_written() -> Outcome {
    use std::os::unix::fs::FileExt;
    let (_shared, _, _first, mut second) = two_desktops()?;
    let maps = node::read("/proc/self/smaps");
    let mut start = None;
    let mut sealed = Vec::new();
    for line in maps.lines() {
        let first_word = line.split(['-', ' ']).next().unwrap_or_default();
        start = u64::from_str_radix(first_word, 16).ok().or(start);
        if line.starts_with("VmFlags:") && line.contains(" sl") {
            sealed.extend(start);
        }
    }
    assert_eq!(sealed.len(), 1, "{maps}");
    let (address, page) = (sealed[0] as *mut libc::c_void, page_size() as usize);
    let writable = libc::PROT_READ | libc::PROT_WRITE;
    let fixed = libc::MAP_FIXED | libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;
    // SAFETY: nothing in this program uses the mapping.
    assert_eq!(unsafe { libc::mprotect(address, page, writable) }, -1);
    // SAFETY: as above.
    assert_eq!(unsafe { libc::munmap(address, page) }, -1);
    // SAFETY: as above.
    let replaced = unsafe { libc::mmap(address, page, writable, fixed, -1, 0) };
    assert_eq!(replaced, libc::MAP_FAILED);
    let memory = std::fs::File::options()
        .write(true)
        .open("/proc/self/mem")?;
    assert!(memory.write_at(&[1], sealed[0]).is_err());
    // A child has a mapping of its own.
    Child::fork(|| second.advance(821))?.join()
}

fn leases_stay_in_their_seat() -> Outcome {
    let (_shared, _, first, second) = two_desktops()?;
    let lease = |desktop: &crate::Desktop, seed| -> Outcome<_> {
        let head = desktop.lit.head;
        let lease = desktop
            .card
            .lease_with(&head.objects(), uapi::LEASE_EXCLUSIVE)?;
        Ok((Lit::new(&lease, head, seed)?, lease))
    };
    let [(_, revoked), (mut lit, kept)] = [lease(&first, 822)?, lease(&second, 823)?];
    refused!(first.card.create_lease(&lit.head.objects()), NOENT);
    refused!(
        first.card.change_lease(revoked.id, &lit.head.objects(), 0),
        NOENT
    );
    refused!(first.card.move_heads(0b10, seat::FIRST), BUSY);
    refused!(first.card.remove_seat("seat1"), BUSY);
    first.card.reclaim()?;
    assert!(revoked.leased()?.is_empty());
    lit.advance(&kept, 824)
}

fn a_commit_has_a_limit() -> Outcome {
    let (_shared, _, _first, second) = two_desktops()?;
    let (head, picture) = (&second.lit.head, &second.lit.framebuffer);
    let commit = |entries| (0..entries).fold(second.card.commit(), |it, _| it.flip(head, picture));
    commit(3072).apply()?;
    refused!(commit(3073).apply(), TOOBIG);
    Ok(())
}
