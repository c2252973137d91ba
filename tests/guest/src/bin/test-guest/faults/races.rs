// SPDX-License-Identifier: GPL-2.0

//! Races in which the kernel warns unless the driver takes care. The host fails a test that warns.

use std::fs::File;
use std::hint::spin_loop;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::thread;
use std::time::Instant;

use crate::fixture::*;

pub fn tests() -> Vec<Test> {
    vec![
        case!(an_unbind_meets_fbdev_waiting_for_a_vblank).once(),
        case!(a_huge_fault_meets_a_small_one)
            .once()
            .on(|m| m.arch == Arch::X86_64),
    ]
}

fn an_unbind_meets_fbdev_waiting_for_a_vblank() -> Outcome {
    const FBIO_WAITFORVSYNC: ioctl::Request<u32> = ioctl::Request::new(ioctl::IN, b'F', 0x20);
    let binding = Binding::find();
    for _ in 0..5 {
        let (fbdev, is_bound) = (File::open("/dev/fb0")?, AtomicU32::new(1));
        FBIO_WAITFORVSYNC.call(&fbdev, 0)?;
        thread::scope(|scope| {
            scope.spawn(|| {
                while is_bound.load(SeqCst) == 1 {
                    let _ = FBIO_WAITFORVSYNC.call(&fbdev, 0);
                }
            });
            linger();
            let unbound = binding.unbind();
            is_bound.store(0, SeqCst);
            unbound
        })?;
        drop(fbdev);
        binding.bind()?;
    }
    Ok(())
}

fn allow_huge_pages(allowed: bool) {
    // SAFETY: this call touches no memory.
    check(unsafe {
        libc::prctl(
            libc::PR_SET_THP_DISABLE,
            libc::c_ulong::from(!allowed),
            0,
            0,
            0,
        )
    })
    .expect("prctl");
}

fn spin_until(step: &AtomicU32, wanted: u32) {
    while step.load(SeqCst) < wanted {
        spin_loop();
    }
}

/// One thread's fault finds huge pages forbidden, and puts a page table where the other's is about
/// to put a huge page.
fn a_huge_fault_meets_a_small_one() -> Outcome {
    const HUGE: usize = 2 << 20;
    const SPAN: Duration = Duration::from_secs(3);
    let card = Node::first().open_render();
    let handle = card.create_buffer(HUGE as u64)?;
    let _keeps_the_pages = card.map(handle, HUGE as u64)?;
    let (start, mut random) = (Instant::now(), fastrand::Rng::with_seed(1));
    while start.elapsed() < SPAN {
        let mut mappings: Vec<_> = (0..64)
            .map(|_| card.map(handle, HUGE as u64))
            .collect::<Result<_>>()?;
        let (near, far): (Vec<_>, Vec<_>) = mappings
            .iter_mut()
            .map(|mapping| mapping.split_at_mut(HUGE / 2))
            .unzip();
        let (begun, ended) = (AtomicU32::new(0), AtomicU32::new(0));
        thread::scope(|scope| {
            scope.spawn(|| {
                for (turn, bytes) in (1..).zip(far) {
                    spin_until(&begun, turn);
                    bytes[0] = 2;
                    ended.store(turn, SeqCst);
                }
            });
            for (turn, bytes) in (1..).zip(near) {
                allow_huge_pages(false);
                let delay = random.u32(..2000);
                begun.store(turn, SeqCst);
                (0..delay).for_each(|step| _ = std::hint::black_box(step));
                allow_huge_pages(true);
                bytes[0] = 1;
                spin_until(&ended, turn);
            }
        });
        assert!(
            mappings
                .iter()
                .all(|bytes| (bytes[0], bytes[HUGE / 2]) == (1, 2))
        );
    }
    Ok(())
}
