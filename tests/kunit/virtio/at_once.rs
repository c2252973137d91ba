// SPDX-License-Identifier: GPL-2.0

//! Presenting on a client's own thread, which must never wait for the host.

use super::*;

impl Bench {
    /// Presents as a client's own thread does, or gives `EAGAIN`.
    fn try_present(&mut self, frame: &Frame, damage: &[Rect]) -> Result {
        self.host.state.lock().log.clear();
        if !self.head.is_quick(frame, damage) {
            return Err(EAGAIN);
        }
        self.head
            .present(self.rig.device.drm(), frame, damage)
            .map(drop)
    }

    fn try_start(&mut self, frame: &Frame) -> Result {
        self.try_present(frame, &[Rect::whole(size(8, 8))])
    }

    /// Whether the head declines `frame`, and leaves the host alone.
    fn declines(&mut self, frame: &Frame) -> bool {
        let commands = self.gpu.stats.commands.get();
        self.try_start(frame) == Err(EAGAIN) && self.gpu.stats.commands.get() == commands
    }
}

/// A head that shows the first of two frames.
fn lit() -> Result<(Bench, Frame, Frame)> {
    let mut bench = Bench::new()?;
    let front = bench.frame(Format::Xrgb, SCREEN)?;
    let back = bench.frame(Format::Xrgb, SCREEN)?;
    bench.present(&front)?;
    Ok((bench, front, back))
}

#[kunit_tests(ochre_virtio_at_once)]
mod tests {
    use super::*;

    #[test]
    fn only_a_swap_of_the_backing_is_done_at_once() -> Result {
        let (mut bench, _, back) = lit()?;
        for (format, size) in [(Format::Rgb565, SCREEN), (Format::Xrgb, size(64, 64))] {
            assert!(bench.declines(&bench.frame(format, size)?));
        }
        assert!(bench.declines(&Frame::default()));
        assert_eq!(bench.try_start(&back), Ok(()));
        assert!(bench.sent(&[DetachBacking, AttachBacking, TransferToHost2d, Flush]));
        assert_eq!(bench.head.wait_until_shown(), Ok(()));
        Ok(())
    }

    #[test]
    fn an_unanswered_flip_and_a_full_queue_are_not_waited_for() -> Result {
        let (mut bench, front, back) = lit()?;
        bench.host.set_fault(Fault::Silence);
        assert_eq!(bench.try_start(&back), Ok(()));
        assert!(bench.declines(&front));
        bench.host.set_fault(Fault::None);
        bench.host.state.lock().queue_size = 3;
        assert!(bench.declines(&front));

        bench.present(&front)?;
        assert!(bench.sent(&[DetachBacking, AttachBacking, TransferToHost2d, Flush]));
        Ok(())
    }

    #[test]
    fn a_failed_flip_is_noticed_and_made_up_for() -> Result {
        let (mut bench, front, back) = lit()?;
        bench.host.set_fault(Fault::Refuses(AttachBacking));
        assert_eq!(bench.try_start(&back), Ok(()));
        bench.host.set_fault(Fault::None);
        assert!(bench.declines(&front) && bench.declines(&front));
        bench.present(&front)?;
        assert!(bench.is_tidy() && bench.count(Create2d) == 1);
        Ok(())
    }

    #[test]
    fn only_a_cursor_that_changes_needs_the_host() -> Result {
        let (mut bench, mut frame, _) = lit()?;
        let mut cursor = bench.rig.cursor(size(16, 16))?;
        let pixels = cursor.buffer.mapping().ok_or(EINVAL)?.clone();
        cursor.damage_all();
        frame.insert(cursor);
        assert!(bench.declines(&frame));
        bench.present(&frame)?;
        assert_eq!(bench.try_start(&frame), Ok(()));

        pixels.sink().write(0, &[0xff; 4])?;
        assert!(bench.declines(&frame) && bench.declines(&frame));
        bench.present(&frame)?;
        assert_eq!(bench.count(TransferToHost2d), 2);

        frame.layers_mut()[1].properties.hotspot = (1, 1);
        assert!(bench.declines(&frame));
        Ok(())
    }

    #[test]
    fn a_move_of_the_cursor_is_one_command_that_is_not_waited_for() -> Result {
        let (mut bench, mut frame, _) = lit()?;
        frame.insert(bench.rig.cursor(size(16, 16))?);
        bench.present(&frame)?;
        let commands = bench.gpu.stats.commands.get();
        for x in [1, 2, 2, 3] {
            frame.layers_mut()[1].properties.position = (x, 1);
            assert_eq!(bench.try_present(&frame, &[]), Ok(()));
        }
        assert_eq!(bench.gpu.stats.commands.get(), commands + 3);
        Ok(())
    }
}
