// SPDX-License-Identifier: GPL-2.0

//! Races in which the kernel warns unless the driver takes care. The host fails a test that warns.

use std::fs::File;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicUsize, Ordering::SeqCst};
use std::thread;
use std::time::Instant;

use rustix::mm::{MapFlags, ProtFlags, mmap};

use crate::fixture::*;

pub fn tests() -> Vec<Test> {
    vec![
        case!(an_unbind_meets_fbdev_waiting_for_a_vblank).once(),
        case!(a_huge_fault_meets_a_small_one).once(),
    ]
}

fn an_unbind_meets_fbdev_waiting_for_a_vblank() -> Outcome {
    const FBIO_WAITFORVSYNC: ioctl::Request<u32> = ioctl::Request::new(ioctl::IN, b'F', 0x20);
    // They wait one after the other, so some are still in the kernel long after the node has gone.
    const WAITERS: usize = 16;
    let binding = Binding::find();
    for _ in 0..2 {
        let fbdev = File::open("/dev/fb0")?;
        FBIO_WAITFORVSYNC.call(&fbdev, 0)?;
        thread::scope(|scope| {
            for _ in 0..WAITERS {
                scope.spawn(|| while FBIO_WAITFORVSYNC.call(&fbdev, 0).is_ok() {});
            }
            linger();
            binding.unbind()
        })?;
        drop(fbdev);
        binding.bind()?;
    }
    Ok(())
}

fn forbid_huge_pages(forbidden: bool) {
    let flag = libc::c_ulong::from(forbidden);
    // SAFETY: this call touches no memory.
    check(unsafe { libc::prctl(libc::PR_SET_THP_DISABLE, flag, 0u64, 0u64, 0u64) }).expect("prctl");
}

/// One thread is about to map a huge page when another preempts it, and puts a page table there.
fn a_huge_fault_meets_a_small_one() -> Outcome {
    const HUGE: usize = 2 << 20;
    const SIZE: usize = 16 * HUGE;
    let card = Node::first().open_render();
    let handle = card.create_buffer(SIZE as u64)?;
    let (offset, other_view) = (card.mmap_offset(handle)?, card.map(handle, SIZE as u64)?);
    let mut mapping = card.map(handle, SIZE as u64)?;
    let start = mapping.as_mut_ptr();
    // SAFETY: the range stays mapped, and both threads reach it only through these.
    let bytes = unsafe { std::slice::from_raw_parts(start.cast::<AtomicU8>(), SIZE) };
    let (faulting, done) = (AtomicUsize::new(0), AtomicBool::new(false));

    let preempt = || {
        system::run_before_all_others().unwrap();
        while !done.load(SeqCst) {
            thread::sleep(Duration::from_micros(500));
            forbid_huge_pages(true);
            bytes[faulting.load(SeqCst) + 1].store(2, SeqCst);
            forbid_huge_pages(false);
        }
    };
    let fault = || -> Outcome {
        let (access, flags) = (
            ProtFlags::READ | ProtFlags::WRITE,
            MapFlags::SHARED | MapFlags::FIXED,
        );
        let begun = Instant::now();
        while begun.elapsed() < Duration::from_secs(2) {
            // SAFETY: this replaces the mapping with one of the same pages, in one step.
            unsafe { mmap(start.cast(), SIZE, access, flags, &card, offset) }?;
            for place in (0..SIZE).step_by(HUGE) {
                faulting.store(place, SeqCst);
                bytes[place].store(1, SeqCst);
            }
        }
        Ok(())
    };
    host::with_second_cpu_off(|| {
        thread::scope(|scope| {
            scope.spawn(preempt);
            let outcome = fault();
            done.store(true, SeqCst);
            outcome
        })
    })??;
    assert!(other_view.chunks(HUGE).all(|page| page[0] == 1));
    assert!(other_view.chunks(HUGE).any(|page| page[1] == 2));
    Ok(())
}
