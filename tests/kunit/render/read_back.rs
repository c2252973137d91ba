// SPDX-License-Identifier: GPL-2.0

//! Fetching rendered pictures, and doing without on a host that cannot.

use super::{
    super::{
        fake_host::{profile::*, Fault},
        fixture::{crop, frame_of, size},
    },
    bench::{outcome, Bench, Work, ENDLESS},
};
use crate::driver::{
    backend::virtio::protocol::Command::{AttachBacking, DetachBacking, TransferFromHost},
    display::{
        frame::Layer,
        renderer::{Renderer, Shadow},
    },
};
use kernel::prelude::*;

fn read(layer: &Layer) -> Result {
    let mut shadow = Shadow::default();
    let access = layer
        .buffer
        .begin_read(layer.format, layer.source(), &mut shadow);
    access.map(drop)
}

#[kunit_tests(ochre_render_read_back)]
mod tests {
    use super::*;

    #[test]
    fn no_job_runs_while_the_backing_is_the_drivers() -> Result {
        let bench = Bench::new(ENDLESS)?;
        bench.host.state.lock().queue_size = 16;
        let (context, layer) = (bench.context()?, bench.rendered_layer()?);
        let mut last = Work::default().submit(&context)?;
        assert_eq!(outcome(&last), Some(Ok(())));
        // Most of these are still waiting for their turn when the driver's come.
        bench.host.set_fault(Fault::Silence);
        for _ in 0..20 {
            last = Work::default().submit(&context)?;
        }
        assert_eq!(read(&layer), Err(ETIMEDOUT));
        bench.host.set_fault(Fault::None);
        assert_eq!(outcome(&last), Some(Ok(())));

        let (attach, detach) = (AttachBacking as u32, DetachBacking as u32);
        let exchange = [detach, attach, TransferFromHost as u32, detach, attach];
        let state = bench.host.state.lock();
        assert!(state.log.windows(5).any(|sent| sent == exchange));
        Ok(())
    }

    #[test]
    fn libkrun_is_never_asked_for_pixels() -> Result {
        let bench = Bench::on(LIBKRUN, ENDLESS, &[])?;
        let mut frame = frame_of(size(8, 8), [bench.rendered_layer()?])?;
        assert!(bench.renderer.can_show(&frame));
        frame.insert(bench.rig.cursor(size(4, 4))?);
        assert!(!bench.renderer.can_show(&frame));
        assert_eq!(read(&frame.layers()[0]), Err(EOPNOTSUPP));
        assert!(!bench
            .host
            .state
            .lock()
            .log
            .contains(&(TransferFromHost as u32)));
        Ok(())
    }

    #[test]
    fn a_host_that_may_ignore_the_crop_is_given_none() -> Result {
        for (profile, crops) in [(QEMU_VIRGL, true), (CROSVM, false)] {
            let bench = Bench::on(profile, ENDLESS, &[])?;
            let mut layer = bench.rendered_layer()?;
            crop(&mut layer, (2, 2), size(4, 4));
            let image = layer.buffer.image().ok_or(EINVAL)?;
            let scanout = image.scanout(&layer.buffer, layer.format, layer.source());
            assert_eq!(scanout.is_some(), crops);
            assert!(bench.renderer.can_show(&frame_of(size(4, 4), [layer])?));
        }
        Ok(())
    }
}
