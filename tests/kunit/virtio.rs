// SPDX-License-Identifier: GPL-2.0

//! The virtio backend, against a host that fails in every way that a host can.

mod at_once;
mod hosts;

use super::{
    fake_host::{
        profile::{self, Profile},
        FakeHost, Fault,
    },
    fixture::{frame_of, size, Rig},
};
use crate::{
    driver::{
        backend::virtio::{
            self,
            gpu::Gpu,
            head::VirtioHead,
            protocol::{self, Command, Command::*},
        },
        display::{backend::Backend, format::Format, frame::Frame, rect::Rect},
    },
    kapi::drm::kms::Size,
};
use kernel::{
    prelude::*,
    sync::Arc,
    time::{Delta, Instant, Monotonic},
};

const TIMEOUT: Delta = Delta::from_millis(200);
const SCREEN: Size = size(128, 128);

/// One head, driven directly.
struct Bench {
    head: VirtioHead,
    gpu: Arc<Gpu>,
    host: Arc<FakeHost>,
    rig: Rig,
    draws_cursor: bool,
}

impl Bench {
    fn new() -> Result<Self> {
        Self::on(profile::QEMU)
    }

    fn on(profile: Profile) -> Result<Self> {
        let host = FakeHost::new(profile)?;
        Self::with(host.clone(), host.probe(TIMEOUT)?)
    }

    fn with(host: Arc<FakeHost>, gpu: Gpu) -> Result<Self> {
        let gpu = Arc::new(gpu, GFP_KERNEL)?;
        let heads = [VirtioHead::new(gpu.clone(), 0)].into_iter();
        Ok(Self {
            head: VirtioHead::new(gpu.clone(), 0),
            rig: Rig::new(virtio::hardware(&gpu)?, heads)?,
            host,
            draws_cursor: gpu.draws_cursor,
            gpu,
        })
    }

    fn frame(&self, format: Format, size: Size) -> Result<Frame> {
        frame_of(size, [self.rig.layer(format, size)?])
    }

    fn present(&mut self, frame: &Frame) -> Result {
        self.start(frame)?;
        self.head.wait_until_shown()
    }

    /// Starts presenting a frame, with damage in its corner.
    fn start(&mut self, frame: &Frame) -> Result {
        self.host.state.lock().log.clear();
        self.head
            .present(self.rig.device.drm(), frame, &[Rect::whole(size(8, 8))])
            .map(drop)
    }

    fn sent(&self, commands: &[Command]) -> bool {
        self.host
            .state
            .lock()
            .log
            .iter()
            .copied()
            .eq(commands.iter().map(|command| *command as u32))
    }

    fn count(&self, command: Command) -> usize {
        let state = self.host.state.lock();
        state
            .log
            .iter()
            .filter(|sent| **sent == command as u32)
            .count()
    }

    /// Whether the host shows a picture, and has no resource but that one.
    fn is_tidy(&self) -> bool {
        let model = self.host.model.lock();
        model.screen.is_some() && model.resources.len() == 1
    }
}

fn reply(kind: u32, body: &[u32]) -> Result<KVec<u8>> {
    let mut bytes = KVec::new();
    for word in [&[kind, 0, 0, 0, 0, 0], body].into_iter().flatten() {
        bytes.extend_from_slice(&word.to_le_bytes(), GFP_KERNEL)?;
    }
    Ok(bytes)
}

#[kunit_tests(ochre_virtio)]
mod tests {
    use super::*;

    #[test]
    fn replies_are_not_trusted() -> Result {
        let display = |body: &[u32], scanout| {
            protocol::display_info(&reply(protocol::OK_DISPLAY_INFO, body)?, scanout)
        };
        assert!(display(&[0, 0, 640, 480, 1, 0], 0) == Ok((true, Some(size(640, 480)))));
        assert!(display(&[0, 0, 0, 480, 1, 0], 0) == Ok((true, None)));
        assert!(display(&[0, 0, 640, u32::MAX, 0, 0], 0) == Ok((false, None)));
        assert!(display(&[0, 0, 640, 480], 0) == Err(EIO));
        assert!(display(&[0, 0, 640, 480, 1, 0], 1) == Err(EIO));
        let second = reply(
            protocol::OK_DISPLAY_INFO,
            &[0, 0, 640, 480, 1, 0, 640, 20, 64, 64, 1, 0],
        )?;
        assert!(protocol::display_position(&second, 1) == Ok((640, 20)));
        assert!(protocol::display_info(&reply(protocol::OK_EDID, &[0; 6])?, 0) == Err(EIO));

        assert_eq!(
            protocol::edid(&reply(protocol::OK_EDID, &[3, 0, 0x0403_0201])?),
            Ok(&[1, 2, 3][..])
        );
        for length in [5, 1025, u32::MAX] {
            assert_eq!(
                protocol::edid(&reply(protocol::OK_EDID, &[length, 0, 0])?),
                Err(EIO)
            );
        }
        assert_eq!(protocol::body(&[], protocol::OK_NODATA), Err(EIO));
        assert_eq!(
            protocol::body(
                &reply(protocol::ERR_OUT_OF_MEMORY, &[])?,
                protocol::OK_NODATA
            ),
            Err(ENOMEM)
        );
        Ok(())
    }

    #[test]
    fn a_flip_is_four_commands_and_one_notification() -> Result {
        let mut bench = Bench::new()?;
        let (front, back) = (
            bench.frame(Format::Xrgb, SCREEN)?,
            bench.frame(Format::Xrgb, SCREEN)?,
        );
        bench.present(&front)?;
        assert!(bench.sent(&[Create2d, AttachBacking, TransferToHost2d, SetScanout, Flush]));

        let stats = bench.gpu.stats.clone();
        let before = (stats.notifications.get(), stats.transferred_bytes.get());
        bench.present(&back)?;
        assert!(bench.sent(&[DetachBacking, AttachBacking, TransferToHost2d, Flush]));
        assert_eq!(
            (stats.notifications.get(), stats.transferred_bytes.get()),
            (before.0 + 1, before.1 + 8 * 8 * 4)
        );
        bench.present(&back)?;
        assert!(bench.sent(&[TransferToHost2d, Flush]));

        bench.present(&Frame::default())?;
        assert!(bench.sent(&[SetScanout, Unref]));
        assert_eq!(stats.host_bytes.get(), 0);
        Ok(())
    }

    #[test]
    fn a_batch_may_be_larger_than_the_queue() -> Result {
        let mut bench = Bench::new()?;
        bench.host.state.lock().queue_size = 1;
        bench.present(&bench.frame(Format::Rgb565, SCREEN)?)?;
        assert!(bench.is_tidy());
        Ok(())
    }

    #[test]
    fn a_silent_host_keeps_no_task_waiting() -> Result {
        let mut bench = Bench::new()?;
        let (front, back) = (
            bench.frame(Format::Xrgb, SCREEN)?,
            bench.frame(Format::Xrgb, SCREEN)?,
        );
        bench.present(&front)?;
        bench.host.set_fault(Fault::Silence);
        let start = Instant::<Monotonic>::now();
        assert_eq!(bench.present(&back), Err(ETIMEDOUT));
        assert!(start.elapsed() >= TIMEOUT);

        // From then on nothing is even sent, let alone waited for.
        let commands = bench.gpu.stats.commands.get();
        assert_eq!(bench.present(&front), Err(ETIMEDOUT));
        assert_eq!(bench.present(&Frame::default()), Err(ETIMEDOUT));
        assert_eq!(bench.head.monitor().err(), Some(ETIMEDOUT));
        assert_eq!(bench.gpu.stats.commands.get(), commands);

        bench.host.set_fault(Fault::None);
        bench.present(&front)?;
        assert!(bench.is_tidy());
        assert_eq!(bench.gpu.stats.late_answers.get(), 1);
        Ok(())
    }

    #[test]
    fn an_answer_with_no_interrupt_is_counted() -> Result {
        let mut bench = Bench::new()?;
        let frame = bench.frame(Format::Xrgb, SCREEN)?;
        bench.present(&frame)?;
        assert_eq!(bench.gpu.stats.late_answers.get(), 0);
        bench.host.set_fault(Fault::Silence);
        bench.start(&frame)?;
        bench.host.state.lock().fault = Fault::LosesInterrupt;
        assert_eq!(bench.head.wait_until_shown(), Ok(()));
        assert_eq!(bench.gpu.stats.late_answers.get(), 1);
        Ok(())
    }

    #[test]
    fn a_flip_waits_only_for_the_one_before() -> Result {
        let mut bench = Bench::new()?;
        let (front, back) = (
            bench.frame(Format::Xrgb, SCREEN)?,
            bench.frame(Format::Xrgb, SCREEN)?,
        );
        bench.present(&front)?;
        bench.host.set_fault(Fault::Silence);
        assert_eq!(bench.start(&back), Ok(()));
        assert!(bench.host.state.lock().interrupts_declined);
        assert_eq!(bench.start(&front), Err(ETIMEDOUT));
        assert!(!bench.host.state.lock().interrupts_declined);
        Ok(())
    }

    #[test]
    fn a_buffer_stays_mapped_until_the_host_has_let_go() -> Result {
        // What the host does with the flip, whether it is asked, and if the old buffer is free.
        for (fault, settled, released) in [
            (Fault::None, false, false),
            (Fault::None, true, true),
            (Fault::Refuses(DetachBacking), true, false),
            (Fault::Silence, true, false),
        ] {
            let mut bench = Bench::new()?;
            let front = bench.frame(Format::Xrgb, SCREEN)?;
            bench.present(&front)?;
            bench.host.set_fault(fault);
            bench.start(&bench.frame(Format::Xrgb, SCREEN)?)?;
            if settled {
                assert_eq!(bench.head.wait_until_shown().is_ok(), released);
            }
            let pixels = front.layers()[0].buffer.mapping().ok_or(EINVAL)?.clone();
            drop(front);
            assert_eq!(Arc::into_unique_or_drop(pixels).is_some(), released);
        }
        Ok(())
    }

    #[test]
    fn the_next_flip_makes_up_for_one_that_failed() -> Result {
        let mut bench = Bench::new()?;
        let (front, back) = (
            bench.frame(Format::Xrgb, SCREEN)?,
            bench.frame(Format::Xrgb, SCREEN)?,
        );
        bench.present(&front)?;
        bench.host.set_fault(Fault::Refuses(AttachBacking));
        bench.start(&back)?;
        bench.host.set_fault(Fault::None);
        bench.start(&front)?;
        assert!(bench.is_tidy());
        assert!(bench.host.state.lock().log.contains(&(Create2d as u32)));
        Ok(())
    }

    #[test]
    fn one_garbled_answer_fails_no_commit() -> Result {
        let mut bench = Bench::new()?;
        let frame = bench.frame(Format::Xrgb, SCREEN)?;
        bench.host.set_fault(Fault::ShortReply(Create2d));
        assert_eq!(bench.head.prepare(bench.rig.device.drm(), &frame), Ok(()));
        bench.host.set_fault(Fault::None);
        bench.present(&frame)?;
        assert!(bench.is_tidy());
        Ok(())
    }

    #[test]
    fn no_one_waits_for_a_host_that_was_reset() -> Result {
        let mut bench = Bench::new()?;
        bench.host.set_fault(Fault::Silence);
        bench.host.state.lock().stopped = true;
        assert_eq!(bench.head.monitor().err(), Some(ENODEV));
        Ok(())
    }

    #[test]
    fn the_picture_returns_after_any_command_fails() -> Result {
        for command in [
            Create2d,
            AttachBacking,
            DetachBacking,
            TransferToHost2d,
            SetScanout,
            Flush,
            Unref,
        ] {
            for fault in [Fault::Refuses(command), Fault::ShortReply(command)] {
                let mut bench = Bench::new()?;
                let frames = [
                    bench.frame(Format::Xrgb, SCREEN)?,
                    bench.frame(Format::Xrgb, SCREEN)?,
                    bench.frame(Format::Xbgr, SCREEN)?,
                ];
                bench.present(&frames[0])?;
                bench.host.set_fault(fault);
                assert_eq!(
                    bench
                        .present(&frames[1])
                        .and_then(|()| bench.present(&frames[2])),
                    Err(EIO)
                );
                bench.host.set_fault(Fault::None);
                bench.present(&frames[2])?;
                assert!(bench.is_tidy());
            }
        }
        Ok(())
    }

    #[test]
    fn a_full_host_gives_an_error_or_a_picture() -> Result {
        let mut bench = Bench::new()?;
        bench.host.model.lock().memory = 128 * 128;
        bench.present(&bench.frame(Format::Xrgb, SCREEN)?)?;

        let larger = bench.frame(Format::Xrgb, size(128, 129))?;
        assert_eq!(
            bench.head.prepare(bench.rig.device.drm(), &larger),
            Err(ENOMEM)
        );
        assert!(bench.is_tidy());

        let as_large = bench.frame(Format::Xbgr, SCREEN)?;
        bench.head.prepare(bench.rig.device.drm(), &as_large)?;
        bench.present(&as_large)?;
        assert!(bench.is_tidy());
        Ok(())
    }
}
