// SPDX-License-Identifier: GPL-2.0

//! 3D, against a host that is slow, silent, wrong or gone.

mod bench;
mod read_back;
mod sequence;

use super::fake_host::{contexts::CAPSET_BYTE, Fault};
use crate::driver::{
    backend::virtio::{
        protocol::{Command, HEADER_SIZE},
        render::{context::Settings, Context},
    },
    display::renderer::RenderFile,
};
use bench::{foreign_work, outcome, soon, stays, Bench, Work, ENDLESS};
use kernel::{
    prelude::*,
    time::{delay::fsleep, Delta},
};

/// For the tests that wait for it to run out.
const TIMEOUT: Delta = Delta::from_secs(1);

#[kunit_tests(ochre_render)]
mod tests {
    use super::*;

    #[test]
    fn fences_signal_in_order_though_the_answers_do_not() -> Result {
        let bench = Bench::new(ENDLESS)?;
        let context = bench.context()?;
        bench.hold_fences();
        let first = Work::labelled(1).submit(&context)?;
        let second = Work::labelled(2).submit(&context)?;
        assert!(soon(|| bench.held() == 2));

        bench.host.finish(1)?;
        assert!(stays(|| !second.is_signaled()));
        bench.host.finish(0)?;
        assert_eq!(outcome(&second), Some(Ok(())));
        assert_eq!(first.outcome(), Some(Ok(())));
        Ok(())
    }

    #[test]
    fn rings_and_contexts_do_not_wait_for_one_another() -> Result {
        let bench = Bench::new(ENDLESS)?;
        let (context, other) = (bench.context()?, bench.context()?);
        let on = |ring| Work {
            ring: Some(ring),
            ..Work::default()
        };
        bench.hold_fences();
        let stuck = on(0).submit(&context)?;
        let (beside, elsewhere) = (on(1).submit(&context)?, on(0).submit(&other)?);
        assert!(soon(|| bench.held() == 3));

        bench.host.finish(2)?;
        bench.host.finish(1)?;
        assert_eq!(outcome(&beside), Some(Ok(())));
        assert_eq!(outcome(&elsewhere), Some(Ok(())));
        assert!(!stuck.is_signaled());
        Ok(())
    }

    #[test]
    fn work_waits_for_the_end_of_another_contexts() -> Result {
        let bench = Bench::new(ENDLESS)?;
        let (painter, reader) = (bench.context()?, bench.context()?);
        bench.hold_fences();
        let after = &[Work::labelled(1).submit(&painter)?];
        let read = Work {
            after,
            ..Work::labelled(2)
        }
        .submit(&reader)?;
        assert!(soon(|| bench.held() != 0) && stays(|| bench.has_run(&[1])));
        bench.finish_all();
        assert_eq!(outcome(&read), Some(Ok(())));
        Ok(())
    }

    #[test]
    fn a_seat_that_is_out_of_contexts_leaves_the_others_theirs() -> Result {
        let bench = Bench::new(ENDLESS)?;
        let seat = bench.renderer.duplicate()?;
        let mut contexts = KVec::new();
        for _ in 0..1024 {
            let context = Context::new(seat.clone(), false)?;
            context.init(Settings::default(), None)?;
            contexts.push(context, GFP_KERNEL)?;
        }
        let refused = Context::new(seat.clone(), false)?.init(Settings::default(), None);
        assert_eq!(refused, Err(ENOSPC));

        // It has been removed, but its files are open. The host refuses an id that is taken.
        drop(seat);
        let next = bench.renderer.duplicate()?;
        let others = [
            Context::new(bench.renderer.clone(), false)?,
            Context::new(next.clone(), false)?,
        ];
        for context in &others {
            assert_eq!(outcome(&Work::labelled(1).submit(context)?), Some(Ok(())));
        }
        assert!(soon(
            || bench.host.model.lock().renderer.contexts.len() == 1026
        ));
        Ok(())
    }

    #[test]
    fn a_foreign_fence_holds_back_its_context_alone() -> Result {
        let bench = Bench::new(ENDLESS)?;
        let (context, other, mut foreign) = (bench.context()?, bench.context()?, foreign_work()?);
        let after = &[foreign.fence().clone()];
        Work {
            after,
            ..Work::labelled(1)
        }
        .submit(&context)?;
        let behind = Work::labelled(2).submit(&context)?;
        assert_eq!(outcome(&Work::labelled(3).submit(&other)?), Some(Ok(())));
        assert!(stays(|| bench.has_run(&[3])));

        foreign.signal(Ok(()));
        assert_eq!(outcome(&behind), Some(Ok(())));
        assert!(bench.has_run(&[3, 1, 2]));
        Ok(())
    }

    #[test]
    fn closing_a_context_cancels_what_waits_for_a_fence() -> Result {
        let bench = Bench::new(ENDLESS)?;
        let (context, foreign) = (bench.context()?, foreign_work()?);
        let after = &[foreign.fence().clone()];
        let fence = bench.with_texture(|buffer, resource| {
            context.open_buffer(buffer)?;
            Work {
                after,
                resource,
                ..Work::default()
            }
            .submit(&context)
        })?;
        drop(context);
        assert_eq!(outcome(&fence), Some(Err(ECANCELED)));
        assert!(bench.ends_empty());
        assert!(bench.has_run(&[]));
        assert_eq!(bench.complaints(), 0);
        Ok(())
    }

    #[test]
    fn the_last_frame_of_a_closed_context_is_drawn() -> Result {
        let bench = Bench::new(ENDLESS)?;
        let (context, mut foreign) = (bench.context()?, foreign_work()?);
        let after = &[foreign.fence().clone()];
        let fence = Work {
            after,
            ..Work::labelled(1)
        }
        .submit(&context)?;
        drop(context);
        assert!(stays(|| !fence.is_signaled()));
        foreign.signal(Ok(()));
        assert_eq!(outcome(&fence), Some(Ok(())));
        assert!(bench.ends_empty());
        Ok(())
    }

    #[test]
    fn an_import_does_not_wait_for_a_full_queue() -> Result {
        let bench = Bench::new(ENDLESS)?;
        let (context, mut foreign) = (bench.context()?, foreign_work()?);
        let after = &[foreign.fence().clone()];
        for _ in 0..256 {
            Work {
                after,
                ..Work::default()
            }
            .submit(&context)?;
        }
        let resource = bench.with_texture(|buffer, id| context.open_buffer(buffer).map(|()| id))?;
        foreign.signal(Ok(()));
        let fence = Work {
            resource,
            ..Work::default()
        }
        .submit(&context)?;
        assert_eq!(outcome(&fence), Some(Ok(())));
        Ok(())
    }

    #[test]
    fn no_one_waits_for_another_clients_resources_to_be_freed() -> Result {
        const COUNT: usize = 50;
        let bench = Bench::new(ENDLESS)?;
        bench.host.state.lock().queue_size = 16;
        let (context, mut resources) = (bench.context()?, KVec::new());
        for _ in 0..COUNT {
            let resource = bench
                .with_texture(|buffer, _| bench.renderer.resource(buffer).cloned().ok_or(EINVAL))?;
            resources.push(resource, GFP_KERNEL)?;
        }
        assert_eq!(outcome(&Work::default().submit(&context)?), Some(Ok(())));

        bench.host.set_fault(Fault::Silence);
        drop(resources);
        let fence = Work::default().submit(&context)?;
        bench.host.state.lock().log.clear();
        bench.host.set_fault(Fault::None);
        assert_eq!(outcome(&fence), Some(Ok(())));
        let state = bench.host.state.lock();
        let place = state
            .log
            .iter()
            .position(|sent| *sent == Command::Submit as u32);
        assert!(place.is_some_and(|place| place <= 4));
        Ok(())
    }

    #[test]
    fn a_flood_leaves_room_for_another_context_and_the_display() -> Result {
        let bench = Bench::new(ENDLESS)?;
        bench.host.state.lock().queue_size = 16;
        let (flooder, other) = (bench.context()?, bench.context()?);
        bench.hold_fences();
        let mut last = Work::default().submit(&flooder)?;
        for _ in 0..100 {
            last = Work::default().submit(&flooder)?;
        }
        assert!(soon(|| bench.held() == 4) && stays(|| bench.held() == 4));

        let fence = Work::default().submit(&other)?;
        assert!(soon(|| bench.held() == 5));
        bench.host.finish(4)?;
        assert_eq!(outcome(&fence), Some(Ok(())));

        // Not even many contexts get the last quarter.
        let crowd = [bench.context()?, bench.context()?, bench.context()?];
        for context in crowd.iter().cycle().take(30) {
            Work::default().submit(context)?;
        }
        assert!(soon(|| bench.held() == 12) && stays(|| bench.held() == 12));
        assert!(bench.gpu.monitor(0).is_ok());

        bench.finish_all();
        assert_eq!(outcome(&last), Some(Ok(())));
        Ok(())
    }

    #[test]
    fn a_silent_host_loses_no_context() -> Result {
        let bench = Bench::new(TIMEOUT)?;
        // Most of the jobs cannot even enter the ring.
        bench.host.state.lock().queue_size = 4;
        bench.host.set_fault(Fault::Silence);
        let mut clients = KVec::new();
        for _ in 0..5 {
            let context = bench.context()?;
            clients.push((Work::default().submit(&context)?, context), GFP_KERNEL)?;
        }
        fsleep(TIMEOUT + TIMEOUT);
        assert!(clients.iter().all(|(fence, _)| !fence.is_signaled()));

        bench.host.set_fault(Fault::None);
        for (fence, context) in &clients {
            assert_eq!(outcome(fence), Some(Ok(())));
            assert_eq!(outcome(&Work::default().submit(context)?), Some(Ok(())));
        }
        Ok(())
    }

    #[test]
    fn a_silent_host_has_nothing_freed_under_it() -> Result {
        let bench = Bench::new(TIMEOUT)?;
        bench.host.set_fault(Fault::Silence);
        let context = bench.context()?;
        let fence = bench.with_texture(|buffer, resource| {
            context.open_buffer(buffer)?;
            Work {
                resource,
                ..Work::default()
            }
            .submit(&context)
        })?;
        drop(context);
        fsleep(TIMEOUT + TIMEOUT);
        assert_eq!(bench.ids_in_use(), (1, 1));

        bench.host.set_fault(Fault::None);
        assert_eq!(outcome(&fence), Some(Ok(())));
        assert!(bench.ends_empty());
        Ok(())
    }

    #[test]
    fn a_fence_that_waits_for_events_delays_no_destruction() -> Result {
        let bench = Bench::new(ENDLESS)?;
        let context = Context::new(bench.renderer.clone(), false)?;
        let cross_domain = Settings {
            capset: 5,
            rings: 2,
            ..Settings::default()
        };
        context.init(cross_domain, None)?;
        bench.hold_fences();
        let poll = Work {
            ring: Some(1),
            ..Work::default()
        };
        let fence = poll.submit(&context)?;
        assert!(soon(|| bench.held() == 1));
        drop(context);
        assert_eq!(outcome(&fence), Some(Err(ECANCELED)));
        assert!(bench.ends_empty());

        // The answer comes when a later context has the same id, and is not that one's.
        let context = bench.context()?;
        let later = Work::default().submit(&context)?;
        assert!(soon(|| bench.held() == 2));
        bench.host.finish(0)?;
        assert!(stays(|| !later.is_signaled()));
        bench.host.finish(0)?;
        assert_eq!(outcome(&later), Some(Ok(())));
        Ok(())
    }

    #[test]
    fn a_closed_context_goes_though_its_work_never_ends() -> Result {
        let bench = Bench::new(TIMEOUT)?;
        bench.host.state.lock().queue_size = 16;
        let (context, mut fences) = (bench.context()?, KVec::new());
        bench.hold_fences();
        for _ in 0..20 {
            let work = Work {
                ring: Some(1),
                ..Work::default()
            };
            fences.push(work.submit(&context)?, GFP_KERNEL)?;
        }
        assert!(soon(|| bench.held() == 4));
        drop(context);
        for fence in &fences {
            assert_eq!(outcome(fence), Some(Err(ECANCELED)));
        }
        assert!(bench.ends_empty() && bench.held() == 4);
        Ok(())
    }

    #[test]
    fn a_refusal_or_a_cut_reply_fails_only_its_own_fence() -> Result {
        let bench = Bench::new(ENDLESS)?;
        let context = bench.context()?;
        let refused = Work {
            resource: 12345,
            ..Work::default()
        };
        assert_eq!(outcome(&refused.submit(&context)?), Some(Err(EIO)));
        for length in [0, 3, HEADER_SIZE - 1] {
            bench.host.model.lock().renderer.longest_reply = Some(length);
            assert_eq!(outcome(&Work::default().submit(&context)?), Some(Err(EIO)));
        }
        bench.host.model.lock().renderer.longest_reply = None;
        assert_eq!(outcome(&Work::default().submit(&context)?), Some(Ok(())));
        Ok(())
    }

    #[test]
    fn capsets_are_not_trusted() -> Result {
        const CLAIMED: [[u32; 3]; 5] = [
            [0, 1, 8],
            [2, 3, 8],
            [64, 1, 8],
            [u32::MAX, 1, 8],
            [4, 1, u32::MAX],
        ];
        let bench = Bench::with_capsets(ENDLESS, &CLAIMED)?;
        let read = |id, version, expected: &[u8]| {
            let capset = bench.renderer.capset(id, version);
            capset.map(|bytes| bytes.as_slice() == expected)
        };
        assert_eq!(bench.renderer.capset_mask(), 1 << 2);
        assert_eq!(read(2, 3, &[CAPSET_BYTE; 8]), Ok(true));
        assert_eq!(read(2, 4, &[]), Err(EINVAL));
        assert_eq!(read(4, 1, &[]), Err(EINVAL));

        bench.host.model.lock().renderer.longest_reply = Some(HEADER_SIZE + 1);
        assert_eq!(read(2, 3, &[CAPSET_BYTE, 0, 0, 0, 0, 0, 0, 0]), Ok(true));
        Ok(())
    }

    #[test]
    fn an_unplug_signals_every_fence() -> Result {
        let mut bench = Bench::new(ENDLESS)?;
        let (context, foreign) = (bench.context()?, foreign_work()?);
        bench.hold_fences();
        bench.with_texture(|buffer, _| context.open_buffer(buffer))?;
        let running = Work::default().submit(&context)?;
        let after = &[foreign.fence().clone()];
        let waiting = Work {
            after,
            ..Work::default()
        }
        .submit(&context)?;
        assert!(soon(|| bench.held() == 1));

        bench.engine = None;
        assert_eq!(running.outcome(), Some(Err(ENODEV)));
        assert_eq!(waiting.outcome(), Some(Err(ENODEV)));
        assert!(Work::default().submit(&context).err() == Some(ENODEV));
        drop(context);
        assert_eq!(bench.ids_in_use(), (0, 0));
        Ok(())
    }

    #[test]
    fn a_suspend_holds_jobs_back_and_loses_none() -> Result {
        let bench = Bench::new(ENDLESS)?;
        let (context, engine) = (bench.context()?, bench.engine.as_ref().ok_or(EINVAL)?);
        engine.suspend();
        let fence = Work::labelled(1).submit(&context)?;
        assert!(!engine.is_unused());
        assert!(stays(|| bench.has_run(&[])));
        engine.resume();
        assert_eq!(outcome(&fence), Some(Ok(())));
        Ok(())
    }

    #[test]
    fn a_reset_waits_for_what_is_being_freed() -> Result {
        let bench = Bench::new(ENDLESS)?;
        let (context, engine) = (bench.context()?, bench.engine.as_ref().ok_or(EINVAL)?);
        bench.with_texture(|buffer, _| context.open_buffer(buffer))?;
        engine.suspend();
        drop(context);
        assert_eq!(bench.ids_in_use(), (1, 1));
        assert!(engine.is_unused() && bench.ends_empty());

        bench.host.reset();
        bench.gpu.forget_requests();
        engine.forget_jobs();
        engine.resume();
        let fresh = bench.context()?;
        assert_eq!(outcome(&Work::default().submit(&fresh)?), Some(Ok(())));
        Ok(())
    }

    #[test]
    fn random_clients_give_the_host_no_cause_to_complain() -> Result {
        for seed in 1..=4 {
            assert_eq!(sequence::run(seed), Ok(true));
        }
        Ok(())
    }
}
